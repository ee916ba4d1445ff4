//! Finding one scheme among hundreds.

use super::*;

#[test]
fn schemes_are_found_by_name_title_header_or_note() {
    let site = site(NEW_AND_OLD);
    let found = |words: &str| {
        let listed = Ran::of(
            &mut site.command(&["schemes", "--json", "--search", words]),
            b"",
        )
        .json();
        listed
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["name"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(found("HelloSign"), ["dropbox-sign"]);
    assert_eq!(found("X-Trello-Webhook"), ["trello"]);
    assert_eq!(found("sinch voice"), ["sinch-voice"]);
    site.run("schemes --search nosuchsender")
        .exits(1)
        .says(&["hookvet verify"]);
    site.run("schemes graphcms")
        .exits(2)
        .says(&["These mention it: hygraph"]);
}

#[test]
fn verify_without_a_scheme_names_those_that_fit_and_those_that_the_secret_has_signed() {
    let site = site(NEW_AND_OLD);
    site.write("secret", SECRET)
        .write("other", "another secret");
    site.write(
        "saved.http",
        post_json("{}").with("x-signature", hex_mac("{}")).bytes(),
    );
    site.run("verify --request saved.http").exits(2).says(&[
        "It has the form of",
        "clickup",
        "tebex",
    ]);
    site.run("verify --request saved.http --secret-file other")
        .says(&["It has the form of", "tebex"]);
    let told = site
        .run("verify --request saved.http --secret-file secret")
        .exits(1)
        .says(&["The secret has signed it as: clickup"]);
    assert_lacks(told.all.lines().last().unwrap(), &["tebex"]);

    site.write(
        "saved.http",
        post_json(json!({ "passcode": SECRET })).bytes(),
    );
    let verdict = site
        .run("verify --request saved.http --secret-file secret --json")
        .exits(1)
        .json();
    assert_eq!(
        verdict["schemes"],
        json!({ "fitting": ["figma"], "signed_in": ["figma"] })
    );
    site.write("saved.http", signed("new").bytes())
        .write("secret", secret("new"));
    assert_eq!(
        site.run("verify --request saved.http --secret-file secret")
            .exits(0)
            .stdout,
        "valid: signed with `secret`\n"
    );
}
