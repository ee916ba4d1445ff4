//! A sender that signs with a private key, and the server where it publishes the public ones.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use base64::Engine;
use rcgen::{KeyPair, SigningKey};
use serde_json::{Value, json};
use x509_cert::der::Decode;
use x509_cert::der::asn1::UintRef;

use super::{App, Message, base64, now, request, time_in};

/// They take long to make, so all tests share them.
static RSA: LazyLock<[KeyPair; 3]> =
    LazyLock::new(|| [(); 3].map(|()| KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap()));
static NUMBER: AtomicUsize = AtomicUsize::new(0);

pub const PUBSUB: &str =
    "scheme = 'google-pubsub'\nexpect = { audience = 'ours', email = 'push@example.com' }";
pub const TOPIC: &str = "arn:aws:sns:eu-west-1:111122223333:orders";
pub const SNS_HOST: &str = "https://sns.eu-west-1.amazonaws.com";

/// One of three RSA keys, under an id.
#[derive(Clone, Copy)]
pub struct Rsa<'a>(pub usize, pub &'a str);

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)
}

pub fn fresh_id() -> String {
    format!("id-{}", NUMBER.fetch_add(1, Relaxed))
}

impl Rsa<'_> {
    pub fn pair(self) -> &'static KeyPair {
        &RSA[self.0]
    }

    pub fn sign(self, bytes: impl AsRef<[u8]>) -> Vec<u8> {
        self.pair().sign(bytes.as_ref()).unwrap()
    }

    pub fn certificate(self) -> String {
        rcgen::CertificateParams::default()
            .self_signed(self.pair())
            .unwrap()
            .pem()
    }

    pub fn jwk(self) -> Value {
        let pair = aws_lc_rs::rsa::KeyPair::from_pkcs8(self.pair().serialized_der()).unwrap();
        let public = aws_lc_rs::signature::KeyPair::public_key(&pair);
        let numbers = Vec::<UintRef>::from_der(public.as_ref()).unwrap();
        let [n, e] = [0, 1].map(|index| base64url(numbers[index].as_bytes()));
        json!({ "kty": "RSA", "kid": self.1, "n": n, "e": e })
    }

    pub fn jwt(self, claims: &Value) -> String {
        let header = json!({ "alg": "RS256", "kid": self.1 });
        let signed = format!(
            "{}.{}",
            base64url(header.to_string()),
            base64url(claims.to_string())
        );
        format!("{signed}.{}", base64url(self.sign(&signed)))
    }

    /// Google's, for this audience.
    pub fn token_for(self, audience: &str) -> String {
        self.jwt(&json!({
            "iss": "accounts.google.com", "aud": audience, "email": "push@example.com",
            "email_verified": true, "iat": now(), "exp": now() + 3600,
        }))
    }

    pub fn push(self) -> Message {
        push_with(&self.token_for("ours"))
    }

    /// A message of SNS's, signed once `change` has been made to it.
    pub fn sns(self, kind: &str, change: impl FnOnce(&mut Value)) -> Message {
        let mut message = json!({
            "Type": kind, "MessageId": fresh_id(), "TopicArn": TOPIC, "Message": "hello\nthere",
            "Timestamp": time_in(0), "SignatureVersion": "2",
            "SigningCertURL": format!("{SNS_HOST}/SimpleNotificationService-{}.pem", self.1),
        });
        if kind != "Notification" {
            message["Token"] = "token-of-sns".into();
            message["SubscribeURL"] =
                format!("{SNS_HOST}/?Action=ConfirmSubscription&Token=token-of-sns").into();
        }
        change(&mut message);
        let fields = [
            "Message",
            "MessageId",
            "SubscribeURL",
            "Timestamp",
            "Token",
            "TopicArn",
            "Type",
        ];
        let line = |name: &&str| Some(format!("{name}\n{}\n", message.get(*name)?.as_str()?));
        message["Signature"] =
            base64(self.sign(fields.iter().filter_map(line).collect::<String>())).into();
        request("POST", "/hook")
            .with("x-amz-sns-message-type", kind)
            .body(message.to_string())
    }
}

/// A new event each time.
pub fn push_with(token: &str) -> Message {
    let body = json!({ "message": { "messageId": fresh_id() } });
    request("POST", "/hook")
        .with("authorization", format!("Bearer {token}"))
        .body(body.to_string())
}

pub fn jwks(keys: &[Rsa]) -> String {
    json!({ "keys": keys.iter().map(|key| key.jwk()).collect::<Vec<_>>() }).to_string()
}

/// `headers` are whole lines.
pub fn reply(status: u16, headers: &str, body: &str, to: &mut dyn Write) -> io::Result<()> {
    to.write_all(
        format!(
            "HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n{body}",
            body.len()
        )
        .as_bytes(),
    )
}

impl App {
    pub fn publishing(keys: &[Rsa]) -> Self {
        let server = Self::start();
        server.publish(keys, 3600);
        server
    }

    pub fn publish(&self, keys: &[Rsa], max_age: u32) {
        let (set, headers) = (
            jwks(keys),
            format!("cache-control: public, max-age={max_age}\r\n"),
        );
        self.behave(move |_, to| reply(200, &headers, &set, to));
    }

    /// As SNS: it has these certificates, and confirms any subscription with `status`.
    pub fn serve_as_sns(&self, keys: &[Rsa], status: u16) {
        let certificates: Vec<_> = keys
            .iter()
            .map(|key| {
                (
                    format!("/SimpleNotificationService-{}.pem", key.1),
                    key.certificate(),
                )
            })
            .collect();
        self.behave(move |request, to| {
            match certificates
                .iter()
                .find(|(path, _)| path == request.target())
            {
                Some((_, pem)) => reply(200, "", pem, to),
                None if request.target().starts_with("/?Action=") => reply(status, "", "", to),
                None => reply(404, "", "", to),
            }
        });
    }

    /// The settings of a Pub/Sub route that fetches from here.
    pub fn for_pubsub(&self) -> String {
        format!("{PUBSUB}\nkeys_url = '{}/certs'", self.url)
    }

    /// With a rejection that can be told from the 503 for keys that cannot be had.
    pub fn for_sns(&self) -> String {
        format!(
            "scheme = 'sns'\nreject_status = 401\nexpect.topic_arn = '{TOPIC}'\nkeys_url = '{}'",
            self.url
        )
    }
}
