//! The senders' vectors, and properties that hold for every scheme.

use std::collections::BTreeMap;

use base64::Engine;
use http::{HeaderMap, Method};
use jiff::Timestamp;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

use super::*;
use crate::input::Place;
use crate::scheme::{Authorities, Catalog, Draft};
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
    #[serde(default)]
    expect: BTreeMap<String, Value>,
    trust_root: Option<String>,
    next_secret: Option<String>,
    /// In seconds: the SDK's, where the scheme's is longer to cover retries.
    tolerance: Option<u64>,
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

    fn verifier(&self) -> Verifier {
        let secrets: Vec<_> = [Some(&self.secret), self.next_secret.as_ref()]
            .into_iter()
            .flatten()
            .map(String::as_str)
            .collect();
        let mut verifier = verifier(&self.scheme, &secrets);
        let text = |value: &Value| value.as_str().map_or(value.to_string(), str::to_owned);
        let texts = |value: &Value| {
            value
                .as_array()
                .map_or(vec![text(value)], |all| all.iter().map(text).collect())
        };
        let given = self
            .expect
            .iter()
            .map(|(name, value)| (name.clone(), texts(value)));
        verifier.expected = Some(
            verifier
                .scheme
                .expected(given.collect(), None, str::to_owned)
                .unwrap()
                .into(),
        );
        verifier.secrets.authorities = self
            .trust_root
            .as_ref()
            .map(|pem| Authorities::read(pem).unwrap().into());
        verifier.endpoint_id = self.endpoint_id.clone();
        verifier.tolerance = self
            .tolerance
            .map(crate::input::Span::seconds)
            .or(verifier.tolerance);
        verifier.inflate_limit = verifier.scheme.signed_before_gzip.then_some(1 << 20);
        verifier
    }

    fn verdict(&self) -> Result<Verified, Reason> {
        judge(
            &self.verifier(),
            self.delivery(),
            Timestamp::from_second(self.now).unwrap(),
        )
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
    assert!(vectors.len() >= 573);
    let wrong = vectors.iter().filter(|it| it.verdict().is_ok() != it.valid);
    let wrong: Vec<_> = wrong
        .map(|it| (&it.scheme, &it.name, it.verdict().err()))
        .collect();
    assert_eq!(wrong, []);
}

#[test]
fn each_trap_is_refused_for_its_own_reason() {
    use Reason::*;
    let vectors = Vector::all();
    for (scheme, name, reason) in [
        ("sns", "other-topic", WrongClaim),
        ("sns", "fields-recut-into-type", MalformedBody),
        ("sns", "subject-recut-into-id", MalformedBody),
        ("sns", "repeated-member", MalformedBody),
        ("sns", "raw-delivery", MalformedBody),
        ("sns", "cert-url-other-host", UntrustedKey),
        ("paypal", "self-signed-certificate", UntrustedKey),
        ("paypal", "certificate-for-other-name", UntrustedKey),
        ("paypal", "expired-certificate", UntrustedKey),
        ("apple-app-store", "leaf-without-marker", UntrustedKey),
        ("apple-app-store", "intermediate-not-a-ca", UntrustedKey),
        ("apple-app-store", "sandbox-to-production", WrongClaim),
        ("google-pubsub", "other-audience", WrongClaim),
        ("google-pubsub", "unknown-kid", UnknownKey),
        ("google-pubsub", "expired", StaleTimestamp),
        ("google-pubsub", "issued-in-future", FutureTimestamp),
        ("google-pubsub", "alg-none", MalformedHeader),
        ("bot-framework", "channel-not-endorsed", WrongClaim),
        ("plaid", "expired-key", UntrustedKey),
        ("qstash", "changed-body", AlteredBody),
        ("livekit", "no-hash-claim", WrongClaim),
        ("kinde", "user-access-token", WrongClaim),
        ("rfc9421", "digest-not-covered", WrongClaim),
        ("rfc9421", "changed-body", AlteredBody),
    ] {
        let vector = vectors
            .iter()
            .find(|it| it.scheme == scheme && it.name == name)
            .unwrap();
        assert_eq!(vector.verdict().err(), Some(reason), "{scheme} {name}");
    }
}

/// Or one would be taken for a repeat of the other, and lost.
#[test]
fn two_vectors_of_a_scheme_with_different_bodies_and_ids_are_two_events() {
    let mut seen = std::collections::HashMap::new();
    for vector in Vector::all().iter().filter(|it| it.valid) {
        let (verifier, verified) = (vector.verifier(), vector.verdict().unwrap());
        let id = verifier
            .scheme
            .delivery_id(&verified.claims, &verified.content);
        let mark = verifier.event_mark(&verified, UnsignedId::Ignored);
        let own = (
            id.filter(|_| verifier.scheme.signs_id())
                .unwrap_or(verified.content.to_vec()),
            vector.name.clone(),
        );
        let first = seen
            .entry((vector.scheme.clone(), mark))
            .or_insert(own.clone());
        assert!(
            first.0 == own.0 || verifier.scheme.envelope.is_none(),
            "{} {} {}",
            vector.scheme,
            first.1,
            own.1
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
        expected: verifier.expected(),
        private_key: None,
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
