//! The senders' vectors, and properties that hold for every scheme.

use std::collections::BTreeMap;

use base64::Engine;
use http::{HeaderMap, Method};
use jiff::Timestamp;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::input::Place;
use crate::scheme::{Catalog, Draft};
use crate::secret::{Origin, Secret, SecretSet, SecretSpec, SecretText};

fn verifier(scheme: &str, secrets: &[&str]) -> Verifier {
    let scheme = Catalog::default().get(scheme, &Place::default()).unwrap();
    let secrets = secrets.iter().enumerate().map(|(index, text)| {
        let text = SecretText::trimmed(text);
        Secret::new(
            &SecretSpec::value(&format!("s{index}"), text.clone()),
            text,
            Origin::Config,
            &scheme,
        )
        .unwrap()
    });
    Verifier::new(scheme.clone(), SecretSet::new(secrets.collect()))
}

fn judge(verifier: &Verifier, delivery: Delivery, now: Timestamp) -> Result<Verified, Reason> {
    let claims = verifier
        .screen(&delivery.headers, || now)
        .map_err(|failure| failure.cause.reason())?;
    verifier
        .verify(delivery.into(), claims, now)
        .map_err(|rejected| rejected.failure.cause.reason())
}

#[derive(serde::Deserialize)]
struct Vector {
    scheme: String,
    name: String,
    secret: String,
    method: String,
    #[serde(default)]
    url: String,
    endpoint_id: Option<String>,
    headers: BTreeMap<String, String>,
    body_base64: String,
    now: i64,
    valid: bool,
}

impl Vector {
    fn all() -> Vec<Self> {
        let files =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/vectors")).unwrap();
        let read =
            |file: std::io::Result<std::fs::DirEntry>| std::fs::read(file.unwrap().path()).unwrap();
        files
            .map(read)
            .flat_map(|json| serde_json::from_slice::<Vec<Self>>(&json).unwrap())
            .collect()
    }

    fn delivery(&self) -> Delivery {
        Delivery {
            method: self.method.parse().unwrap(),
            target: "/".parse().unwrap(),
            url: self.url.clone(),
            via: Via::local(),
            headers: self
                .headers
                .iter()
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect(),
            body: base64::engine::general_purpose::STANDARD
                .decode(&self.body_base64)
                .unwrap()
                .into(),
        }
    }
}

#[test]
fn every_vector_gets_the_verdict_of_the_senders_sdk() {
    let vectors = Vector::all();
    assert!(vectors.len() >= 156);
    for vector in vectors {
        let mut verifier = verifier(&vector.scheme, &[&vector.secret]);
        verifier.endpoint_id = vector.endpoint_id.clone();
        verifier.inflate_limit = verifier.scheme.signed_before_gzip.then_some(1 << 20);
        let verdict = judge(
            &verifier,
            vector.delivery(),
            Timestamp::from_second(vector.now).unwrap(),
        );
        assert_eq!(
            verdict.is_ok(),
            vector.valid,
            "{} {}: {:?}",
            vector.scheme,
            vector.name,
            verdict.err()
        );
    }
}

#[test]
fn a_scheme_that_claims_an_sdk_check_has_vectors() {
    let vectors = Vector::all();
    for name in Catalog::builtin_names() {
        let scheme = Catalog::default().get(name, &Place::default()).unwrap();
        if scheme.checked.as_ref().unwrap().level.value == Some(crate::scheme::Evidence::Sdk) {
            let own = |vector: &&Vector| {
                vector.scheme == name || Catalog::alias_of(name).as_ref() == Some(&vector.scheme)
            };
            assert!(
                vectors.iter().filter(own).any(|vector| vector.valid),
                "{name}"
            );
        }
    }
}

#[test]
fn a_negated_ecdsa_signature_is_the_same_delivery() {
    const ORDER: [u128; 2] = [
        0xffffffff00000000ffffffffffffffff,
        0xbce6faada7179e84f3b9cac2fc632551,
    ];
    let vector = Vector::all()
        .into_iter()
        .find(|it| it.scheme == "sendgrid" && it.valid)
        .unwrap();
    let (verifier, now) = (
        verifier("sendgrid", &[&vector.secret]),
        Timestamp::from_second(vector.now).unwrap(),
    );
    let original = judge(&verifier, vector.delivery(), now).unwrap();

    let der = &original.claims.signatures[0].bytes;
    let half = |at: usize| u128::from_be_bytes(der[der.len() - at..][..16].try_into().unwrap());
    let (low, borrow) = ORDER[1].overflowing_sub(half(16));
    let mut s = [
        (ORDER[0] - half(32) - u128::from(borrow)).to_be_bytes(),
        low.to_be_bytes(),
    ]
    .concat();
    if s[0] >= 0x80 {
        s.insert(0, 0);
    }
    let fields = [&der[2..4 + usize::from(der[3])], &[2, s.len() as u8], &s].concat();
    let negated = base64::engine::general_purpose::STANDARD
        .encode([&[0x30, fields.len() as u8], &fields[..]].concat());
    let mut delivery = vector.delivery();
    delivery.headers.insert(
        verifier.scheme.primary().headers[0].clone(),
        negated.parse().unwrap(),
    );

    let replay = judge(&verifier, delivery, now).unwrap();
    assert_ne!(replay.claims.signatures[0].bytes, *der);
    let mut marks = Vec::new();
    [original, replay].iter().for_each(|verified| {
        verifier.replay_marks(verified, UnsignedId::Ignored, |mark, _| marks.push(mark))
    });
    assert_eq!(marks, [marks[0]; 2]);
}

const NOW: Timestamp = Timestamp::constant(1_790_000_000, 0);

fn signed(verifier: &Verifier, body: &[u8]) -> Delivery {
    let (mut url, mut headers) = ("https://hooks.example/in".to_owned(), HeaderMap::new());
    let mut draft = Draft {
        method: &Method::POST,
        url: &mut url,
        headers: &mut headers,
        body,
        endpoint_id: None,
        id: "msg_1",
        time: NOW,
    };
    verifier
        .scheme
        .sign(&mut draft, &[("s0", &verifier.secrets[0].materials[0])])
        .unwrap();
    Delivery {
        method: Method::POST,
        target: "/in".parse().unwrap(),
        url,
        headers,
        body: body.to_vec().into(),
        via: Via::local(),
    }
}

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn one_changed_bit_of_id_time_or_body_is_rejected(
        body in proptest::collection::vec(any::<u8>(), 1..300),
        part in 0..3usize,
        at: prop::sample::Index,
        bit in 0..8u8,
    ) {
        let verifier = verifier("standard", &["whsec_bmV3LWtleQ==", "whsec_b2xkLWtleQ=="]);
        let mut delivery = signed(&verifier, &body);
        prop_assert!(judge(&verifier, delivery.clone(), NOW).is_ok());
        let flip = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            *at.get_mut(&mut bytes) ^= 1 << bit;
            bytes
        };
        match ["webhook-id", "webhook-timestamp"].get(part) {
            Some(&name) => {
                let value = http::HeaderValue::from_bytes(&flip(delivery.headers[name].as_bytes()));
                prop_assume!(value.is_ok());
                delivery.headers.insert(name, value.unwrap());
            }
            None => delivery.body = flip(&body).into(),
        }
        prop_assert!(judge(&verifier, delivery, NOW).is_err());
    }

    #[test]
    fn a_wrong_signature_is_never_given_a_specific_cause(
        scheme in prop::sample::select(vec!["standard", "stripe", "github", "twilio", "hubspot", "hooksbase"]),
        body in r#"\{"a": ?\[?[0-9]{1,5}\]?\}\r?\n?"#,
        stranger in "[a-f0-9]{32}",
    ) {
        let (ours, neighbour) = (verifier(scheme, &["00112233", "44556677"]), verifier("github", &["8899aabb"]));
        let delivery = signed(&verifier(scheme, &[&stranger]), body.as_bytes());
        let claims = ours.screen(&delivery.headers, || NOW).unwrap();
        let rejected = ours.verify(delivery.into(), claims, NOW).err().unwrap();
        let neighbours = [Neighbour { name: "other", verifier: &neighbour }].into_iter();
        prop_assert_eq!(rejected.failure.cause.reason(), Reason::Mismatch);
        prop_assert!(matches!(ours.diagnose(&rejected, [].iter(), neighbours, NOW, &mut Budget(usize::MAX)), Ok(None)));
    }
}
