//! Amazon SNS, which signs chosen fields of its JSON, each on lines of its own.

use std::borrow::Cow;

use serde_json::{Map, Value};

use crate::scheme::material::decode_base64;
use crate::scheme::{
    Algorithm, Expected, Fault, HeaderFault, Request, Scheme, Seal, Signature, json,
};

/// Stands in a key's URL for the one host that may serve the route's topics.
pub const HOST: &str = "{sns_host}";
const TOPIC: &str = "topic_arn";
/// In the order in which they are signed, and then those that say how.
const FIELDS: [&str; 11] = [
    "Message",
    "MessageId",
    "Subject",
    "SubscribeURL",
    "Timestamp",
    "Token",
    "TopicArn",
    "Type",
    "Signature",
    "SignatureVersion",
    "SigningCertURL",
];
const SIGNED: usize = 8;
/// Apps go by these, though they are not signed.
const ECHOES: [(&str, &str); 2] = [
    ("x-amz-sns-message-type", "Type"),
    ("x-amz-sns-topic-arn", "TopicArn"),
];

pub fn open(scheme: &Scheme, request: Request) -> Result<Vec<Signature>, Fault> {
    if request.headers.contains_key("x-amz-sns-rawdelivery") {
        return Err(Fault::Body(
            "has no signature, since the subscription has raw message delivery on, which must be \
             off",
        ));
    }
    let unreadable = || Fault::Body("is not JSON, or has a field twice");
    let body = std::str::from_utf8(request.body).or(Err(unreadable()))?;
    let values = json::members(body, FIELDS).or(Err(unreadable()))?;
    let (fields, [signature, version, certificate]) = (
        &values[..SIGNED],
        [8, 9, 10].map(|at| values[at].and_then(json::string)),
    );
    let fields = FIELDS
        .into_iter()
        .zip(fields)
        .filter_map(|(name, value)| Some((name, json::string((*value)?))));
    let fields: Vec<_> = fields
        .map(|(name, text)| Some((name, text?)))
        .collect::<Option<_>>()
        .ok_or(Fault::Body("has a signed field that is not text"))?;
    check_fields(&fields).map_err(Fault::Body)?;
    let value = |field| {
        fields
            .iter()
            .find(|(name, _)| *name == field)
            .map(|(_, text)| text.as_ref())
    };
    // Another topic's message is refused for that, which tells the operator more.
    let is_ours = request.expected.allows(TOPIC, value("TopicArn"));
    for (header, field) in ECHOES.into_iter().filter(|_| is_ours) {
        let signed = value(field).map(str::as_bytes);
        if request
            .headers
            .get_all(header)
            .iter()
            .any(|it| Some(it.as_bytes()) != signed)
        {
            return Err(HeaderFault::Malformed(
                http::HeaderName::from_static(header),
                "says otherwise than the signed message",
            )
            .into());
        }
    }

    let algorithm = match version.as_deref() {
        Some("1") => Some(Algorithm::RsaSha1),
        Some("2") => Some(Algorithm::RsaSha256),
        _ => None,
    };
    let variant = scheme
        .variants
        .iter()
        .position(|it| Some(it.algorithm) == algorithm);
    let claims = fields.iter().filter(|(name, _)| *name != "Message");
    let seal = Seal {
        signed: signed_text(&fields),
        claims: Value::Object(
            claims
                .map(|(name, text)| (name.to_string(), text.as_ref().into()))
                .collect::<Map<_, _>>(),
        )
        .to_string(),
        kid: Some(
            certificate
                .ok_or(Fault::Body("names no certificate"))?
                .as_bytes()
                .to_vec(),
        ),
        ..Seal::default()
    };
    Ok(vec![Signature {
        variant: variant.ok_or(Fault::Body(
            "has a `SignatureVersion` that this scheme does not take",
        ))?,
        bytes: signature
            .and_then(|it| decode_base64(it.as_bytes()))
            .ok_or(Fault::Body("has no `Signature` in base64"))?,
        seal: Some(Box::new(seal)),
        item: 0,
    }])
}

/// Unless each type has exactly its fields, and only the first can have a line break, bytes that
/// were signed for a stranger's topic could be cut into fields anew so that they name ours.
fn check_fields(fields: &[(&str, Cow<str>)]) -> Result<(), &'static str> {
    let names: Vec<_> = fields.iter().map(|(name, _)| *name).collect();
    let is_complete =
        match fields.last().map(|(name, text)| (*name, text.as_ref())) {
            Some(("Type", "Notification")) => names
                .iter()
                .filter(|name| **name != "Subject")
                .eq(&["Message", "MessageId", "Timestamp", "TopicArn", "Type"]),
            Some(("Type", "SubscriptionConfirmation" | "UnsubscribeConfirmation")) => {
                names
                    == [
                        "Message",
                        "MessageId",
                        "SubscribeURL",
                        "Timestamp",
                        "Token",
                        "TopicArn",
                        "Type",
                    ]
            }
            _ => return Err("has no `Type` that SNS sends"),
        };
    if !is_complete {
        Err("does not have exactly the signed fields of its `Type`")
    } else if fields[1..].iter().any(|(_, text)| text.contains('\n')) {
        Err("has a line break in a signed field other than `Message`")
    } else {
        Ok(())
    }
}

pub fn signed_text(fields: &[(&str, Cow<str>)]) -> Vec<u8> {
    fields
        .iter()
        .flat_map(|(name, text)| [name, "\n", text, "\n"])
        .collect::<String>()
        .into_bytes()
}

/// From the topics' region. A pattern for any region would also fit a stranger's S3 bucket.
pub fn host(expected: &Expected) -> Result<String, &'static str> {
    let host_of = |arn: &String| {
        let ["arn", partition, "sns", region, _account, _name] =
            arn.split(':').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let is_plain = region
            .bytes()
            .all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'-');
        let is_region =
            is_plain && region.ends_with(|c: char| c.is_ascii_digit()) && !region.starts_with("s3");
        (is_region && !arn.contains('*')).then(|| {
            format!(
                "sns.{region}.amazonaws.com{}",
                if partition == "aws-cn" { ".cn" } else { "" }
            )
        })
    };
    let hosts: Option<Vec<_>> = expected.get(TOPIC).iter().map(host_of).collect();
    match hosts.as_deref() {
        Some([first, rest @ ..]) if rest.iter().all(|it| it == first) => Ok(first.clone()),
        Some([_, ..]) => Err(
            "the topics are in several regions, each with its own keys; use a route for each \
             region",
        ),
        _ => Err("`topic_arn` is not one topic's ARN; write it like \
             arn:aws:sns:us-east-1:111122223333:orders"),
    }
}

/// The path and query to GET, if this verified message asks for that. The error is for a URL on any
/// other host than SNS's own or the route's `keys_url`.
pub fn confirmation(seal: &Seal, expected: &Expected) -> Option<Result<String, &'static str>> {
    let [kind, url] = json::members(&seal.claims, ["Type", "SubscribeURL"])
        .ok()?
        .map(|it| it.and_then(json::string));
    kind.filter(|kind| kind == "SubscriptionConfirmation")?;
    let origin_of = |url| crate::scheme::split_origin(url).map(|(origin, _)| origin);
    let url = url?;
    let own = crate::scheme::split_origin(&url).filter(|(origin, _)| {
        expected
            .key_names
            .iter()
            .any(|form| origin_of(form) == Some(origin))
    });
    Some(
        own.map(|(_, target)| target.to_owned())
            .ok_or("its `SubscribeURL` is not on the topic's host"),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host_for(arns: &[&str]) -> Result<String, &'static str> {
        let values = vec![(TOPIC.into(), arns.iter().map(|it| it.to_string()).collect())];
        host(&Expected {
            values,
            ..Expected::default()
        })
    }

    #[test]
    fn the_host_is_the_topics_own_and_never_a_bucket() {
        assert_eq!(
            host_for(&["arn:aws:sns:eu-west-1:1:a", "arn:aws:sns:eu-west-1:2:b"]).unwrap(),
            "sns.eu-west-1.amazonaws.com"
        );
        assert_eq!(
            host_for(&["arn:aws-cn:sns:cn-north-1:1:a"]).unwrap(),
            "sns.cn-north-1.amazonaws.com.cn"
        );
        for arn in [
            "arn:aws:sns:s3-us-west-2:1:a",
            "arn:aws:sns:evil.example/1:1:a",
            "arn:aws:sqs:eu-west-1:1:a",
            "arn:aws:sns:eu-west-1:1:a:subscription",
            "arn:aws:sns:eu-west-1:1:*",
            "orders",
        ] {
            assert!(host_for(&[arn]).is_err(), "{arn}");
        }
        assert!(host_for(&["arn:aws:sns:eu-west-1:1:a", "arn:aws:sns:us-east-1:1:a"]).is_err());
    }
}
