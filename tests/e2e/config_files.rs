//! Config and secret files as people save them, and as they get them wrong.

use crate::support::*;

fn checked(site: &Site) -> serde_json::Value {
    site.run("check --json").exits(0).json()["routes"].clone()
}

#[test]
fn a_secret_file_gives_the_same_key_however_it_was_saved_or_pasted() {
    let (site, text) = (site("secrets = { file = 'key' }"), secret("a"));
    let clean = checked(site.write("key", &text));
    let pasted = [
        format!("{text}\n"),
        format!("\u{feff}{text}\r\n"),
        format!(" {text} \n\n"),
        format!("v1,{text}"),
        text[6..].into(),
        text.replace('=', ""),
    ];
    for saved in pasted
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16(&format!("{text}\r\n"))])
    {
        assert_eq!(checked(site.write("key", &saved)), clean, "{saved:?}");
    }
    assert_eq!(site.serve().status(&signed("a")), 200);
    assert_ne!(checked(site.write("key", secret("b"))), clean);
}

#[test]
fn a_config_gives_the_same_result_however_it_was_saved_or_spelt() {
    let site = site(
        "scheme = 'stripe'\ntolerance = '10m'\nsecrets = { id = 'a', value = 's', expires_at = \
         2100-01-01T00:00:00Z }",
    );
    let (clean, text) = (checked(&site), site.read("hookvet.toml"));
    assert_eq!(clean[0]["tolerance_seconds"], 600);
    let respelt = [
        ("'10m'", "600"),
        ("'10m'", "'600'"),
        ("stripe", "Stripe"),
        ("2100-01-01T00:00:00Z", "'2100-01-01T00:00:00Z'"),
        ("T00:00:00Z", ""),
        ("\n", "\r\n"),
        ("[routes", "\u{feff}[routes"),
    ];
    for saved in respelt
        .map(|(from, to)| text.replace(from, to).into_bytes())
        .into_iter()
        .chain([utf16(&text)])
    {
        assert_eq!(
            checked(site.write("hookvet.toml", &saved)),
            clean,
            "{}",
            String::from_utf8_lossy(&saved)
        );
    }
}

#[test]
fn check_reports_every_problem_at_once_with_line_cause_and_remedy() {
    let site = site(
        "tolerence = '5m'
        max_body = 'lots'
        secrets = [{ file = 'absent' }, { env = 'UNSET' }]
        [routes.b]
        path = 'b'
        scheme = 'githb'
        reject_status = 200",
    );
    for command in ["check", "serve"] {
        site.run(command).exits(2).says(&[
            "hookvet.toml:4: routes.r: unknown key `tolerence`; the nearest known key is \
             `tolerance`",
            r#"hookvet.toml:5: routes.r.max_body: not a size; write it like "512KiB""#,
            "hookvet.toml:6: routes.r.secrets: secret `absent`: absent does not exist",
            "the variable UNSET is not set",
            "hookvet.toml:7: routes.b: a setting is missing; add upstream =",
            "hookvet.toml:8: routes.b.path: not a path",
            "hookvet.toml:9: routes.b.scheme: unknown scheme `githb`; the nearest is `github`",
            "hookvet.toml:10: routes.b.reject_status: use a status from 400 to 599",
        ]);
    }
}

#[test]
fn a_bad_secret_is_named_by_its_id_and_never_by_its_value() {
    for value in ["whsec_xyz!", "whsec_", ""] {
        let inline = site(&format!("secrets = {{ id = 'mine', value = '{value}' }}"));
        let in_file = site("secrets = { id = 'mine', file = 'key' }");
        for site in [&inline, in_file.write("key", value)] {
            assert_lacks(&site.run("check").exits(2).says(&["`mine`"]).all, &["xyz"]);
        }
    }
}

#[test]
fn a_secret_pasted_in_the_wrong_place_is_not_repeated_in_the_error() {
    for line in [
        "secrets = ['<a>']",
        "secrets = '<a>'",
        "secrets = { value = <a> }",
        "secrets = { value = '<a> }",
        "secrets = { value = “<a>” }",
        "secrets = { env = '<a>' }",
        "secrets = { file = '<a>' }",
        "secrets = { dir = '<a>' }",
        "secrets = { id = '<a>', value = '<a>' }",
        "secrets = { value = '<a>', encoding = '<a>' }",
        "secrets = { value = '<a>', expires_at = '<a>' }",
        "secrets = { '<a>' = 1 }",
        "secrets = { value = '<a>' }\nscheme = '<a>'",
        "secrets = { value = '<a>', value = '<a>' }",
    ] {
        let output = site(line)
            .run("check")
            .exits(2)
            .says(&["hookvet.toml:"])
            .all
            .to_lowercase();
        for part in secret("a")[6..]
            .to_lowercase()
            .split('/')
            .filter(|part| part.len() > 8)
        {
            assert_lacks(&output, &[&part[..8]]);
        }
    }
}

#[test]
fn settings_that_could_not_work_are_refused() {
    for (lines, cause) in [
        ("scheme = 'github'\ntolerance = '5m'", "signs no timestamp"),
        ("hold_undelivered = '1h'", "add [hold]"),
        (
            "verify_token = { value = 'x' }",
            "no handshake with a token",
        ),
        (
            "^limits = { max_body = '2MiB', max_buffered = '1MiB' }",
            "could never be read",
        ),
        ("listen = ':80'", "belongs at the top"),
        ("secrets = { value = '${SECRET}' }", "placeholder"),
        ("secrets = { env = 'hunter2' }", "the variable (hidden"),
        ("upstream_timeout = 0", "above zero"),
        ("allow_from = ['10.0.0.300']", "not an address"),
        (
            "^admin = { token = { value = 'short' } }",
            "shorter than 24",
        ),
        (
            "^replay = { redis = { value = 'hunter2' } }",
            "not a Redis URL",
        ),
        ("resign = { keyring = 'keys.toml' }", "a keyring of its own"),
        (
            "[routes.twin]\npath = '/hook'\nupstream = '<app>'\nkeyring = 'x'",
            "has this path already",
        ),
    ] {
        site(&format!("{KEYRING}\n{lines}"))
            .run("check")
            .exits(2)
            .says(&[cause]);
    }
}

#[test]
fn check_warns_of_what_is_allowed_but_weak() {
    for (lines, warning) in [
        ("scheme = 'bearer'", "does not protect the body"),
        ("tolerance = 'off'", "stays valid for ever"),
        ("scheme = 'twilio'", "public_url"),
        (
            "^admin = { listen = '0.0.0.0:1', token = { value = '<t>' } }",
            "beyond loopback without TLS",
        ),
    ] {
        site(&format!("{lines}\n{NEW_AND_OLD}"))
            .run("check")
            .exits(0)
            .says(&[warning, "1 warning"]);
    }
}

#[test]
fn relative_paths_start_at_the_configs_folder() {
    let site = site("");
    site.write("etc/proxy.toml", site.config("secrets = { file = 'key' }"))
        .write("etc/key", secret("a"));
    assert_eq!(
        site.serve_with(&["--config", "etc/proxy.toml"])
            .status(&signed("a")),
        200
    );
    site.env("HOOKVET_CONFIG", "absent.toml")
        .run("check")
        .exits(2)
        .says(&["absent.toml does not exist"]);
}

#[test]
fn in_a_folder_the_names_say_which_secret_is_current() {
    for names in [
        ["new", "old"],
        ["current", "previous"],
        ["v10", "v9"],
        ["2027-04", "2027-01"],
    ] {
        let site = site("secrets = { dir = 'keys' }");
        for name in names
            .iter()
            .chain(&[".hidden", "old~", "old.bak", "README", "below/x"])
        {
            site.write(&format!("keys/{name}"), secret(name));
        }
        site.run("check").exits(0).says(&[&format!(
            "secrets: {} (current), {} (overlapping);",
            names[0], names[1]
        )]);
    }
}
