//! Ways in for the fuzz targets and the micro-benchmark. No promise covers these.

use http::{HeaderMap, HeaderValue, Method};
use jiff::Timestamp;

use crate::config::{Overrides, Settings};
use crate::input::{Named, Place, Problems, read_document, text};
use crate::scheme::{Catalog, Definition, Draft, Scheme, credentials_in};
use crate::secret::{Incoming, Origin, Secret, SecretSet, SecretSpec, SecretText};
use crate::verify::{Budget, Delivery, UnsignedId, Verifier, Via};

const NOW: Timestamp = Timestamp::constant(1_790_000_000, 0);

/// What a route gives where its scheme needs a value. SNS takes its region from it.
const EXPECTED: &str = "arn:aws:sns:eu-west-1:1:t";

/// A scheme with two secrets, or with public keys.
pub struct Route(Verifier);

/// A delivery to verify.
#[derive(Clone)]
pub struct Request(Box<Delivery>);

impl Route {
    pub fn builtin(name: &str) -> Option<Self> {
        Some(Self::new(Catalog::default().builtin(name)?))
    }

    pub fn all_builtin() -> Vec<Self> {
        Catalog::builtin_names()
            .into_iter()
            .filter_map(Self::builtin)
            .collect()
    }

    /// From the text of one `[NAME]` definition.
    pub fn defined(text: &str) -> Option<Self> {
        let read: Named<Definition> =
            read_document(&Place::default(), text, &mut Problems::default());
        let name = read.0.first()?.0.clone();
        Catalog::new(read.0)
            .get(&name, &Place::default())
            .ok()
            .map(Self::new)
    }

    fn new(scheme: std::sync::Arc<Scheme>) -> Self {
        let secret = |(id, text): (&str, String)| {
            let text = SecretText::trimmed(&text);
            let spec = SecretSpec::value(id, text.clone());
            Secret::new(&spec, text, Origin::Config, &scheme).ok()
        };
        let texts = if scheme.key.is_shared() {
            vec![("1", "1".repeat(64)), ("2", "2".repeat(64))]
        } else {
            vec![("k", public_keys())]
        };
        let secrets = SecretSet::new(texts.into_iter().filter_map(secret).collect());
        let values = scheme
            .expects
            .iter()
            .filter(|(_, it)| !it.optional.or(false));
        let values = values.map(|(name, need)| {
            let value = need.values.items().first().map_or(EXPECTED, String::as_str);
            (name.clone(), vec![value.to_owned()])
        });
        let expected = scheme.expected(values.collect(), None, str::to_owned);
        Self(Verifier {
            expected: expected.ok().map(Into::into),
            ..Verifier::new(scheme, secrets)
        })
    }

    pub fn has_envelope(&self) -> bool {
        self.0.scheme.envelope.is_some()
    }

    /// A request with `token` wherever the scheme looks for one.
    pub fn carry(&self, token: &str, body: &[u8]) -> Request {
        if self.0.scheme.has_signature_in_body() {
            let fields = serde_json::json!({ "signedPayload": token, "validationTokens": [token] });
            let whole = if body.is_empty() {
                token.into()
            } else {
                fields.to_string()
            };
            return self.fill(b"", whole.as_bytes());
        }
        let is_bearer = self.0.scheme.is_credential(&http::header::AUTHORIZATION);
        let prefix = if is_bearer { "Bearer " } else { "" };
        self.fill(format!("{prefix}{token}").as_bytes(), body)
    }

    pub fn protects_the_body(&self) -> bool {
        self.0.scheme.signs_body()
    }

    /// Signed with the first or the second secret.
    pub fn sign(&self, secret: usize, body: &[u8]) -> Option<Request> {
        let Request(mut delivery) = Request::new(HeaderMap::new(), body);
        let (
            Delivery {
                method,
                url,
                headers,
                ..
            },
            secret,
        ) = (&mut *delivery, self.0.secrets.get(secret)?);
        let mut draft = Draft {
            method,
            url,
            headers,
            body,
            endpoint_id: None,
            expected: self.0.expected(),
            private_key: None,
            id: "msg_1",
            time: NOW,
        };
        self.0
            .scheme
            .sign(&mut draft, &[(&secret.kid, &secret.materials[0])])
            .ok()?;
        Some(Request(delivery))
    }

    /// A request with one line of `lines` in each header that the scheme reads.
    pub fn fill(&self, lines: &[u8], body: &[u8]) -> Request {
        let values = lines
            .split(|&byte| byte == b'\n')
            .filter_map(|line| HeaderValue::from_bytes(line).ok());
        Request::new(
            self.0
                .scheme
                .headers
                .iter()
                .cloned()
                .cycle()
                .zip(values)
                .take(100)
                .collect(),
            body,
        )
    }

    pub fn reads_fields(&self) -> bool {
        let scheme = &self.0.scheme;
        scheme.signature_fields().next().is_some()
            || !scheme.handshakes.is_empty()
            || scheme.signs_url()
    }

    /// Answers it if it is a handshake, and looks for what to hide in it.
    pub fn look_into(&self, Request(delivery): &Request) {
        let (scheme, request) = (&self.0.scheme, self.0.request(delivery, &delivery.body));
        let asked = scheme.handshakes.find(request, false);
        std::hint::black_box(asked.map(|it| it.reply(None, self.0.expected())));
        std::hint::black_box(credentials_in(request.headers, request.body, Some(scheme)));
    }

    pub fn verifies(&self, Request(delivery): Request, diagnose: bool) -> bool {
        let Ok(claims) = self.0.screen(&delivery.headers, || NOW) else {
            return false;
        };
        match self.0.verify(delivery, claims, NOW) {
            Ok(verified) => self
                .0
                .replay_marks(&verified, UnsignedId::Ignored, |mark, _| {
                    std::hint::black_box(mark);
                }),
            Err(rejected) => {
                std::hint::black_box(diagnose.then(|| {
                    self.0.diagnose(
                        &rejected,
                        std::iter::empty(),
                        std::iter::empty(),
                        NOW,
                        &mut Budget(1 << 20),
                    )
                }));
                return false;
            }
        }
        true
    }

    /// Reads a secret as a file's contents and as a sender's reply.
    pub fn read_secret(&self, saved: &[u8]) {
        let Ok(text) = text::decode(saved) else {
            return;
        };
        for text in Incoming::read(&text, Some(&self.0.scheme))
            .map(|it| it.text)
            .into_iter()
            .chain([SecretText::trimmed(&text)])
        {
            std::hint::black_box(text.masked());
            let Ok(keys) = self.0.scheme.key.read(text.expose(), None) else {
                continue;
            };
            assert!(
                keys.iter().all(|key| !key.bytes.is_empty()),
                "an empty key would let anyone sign"
            );
            std::hint::black_box(self.0.scheme.keys(&keys));
        }
    }
}

fn public_keys() -> String {
    // The curve's base point.
    let x = "axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY";
    let y = "T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU";
    let keys = serde_json::json!([
        { "kid": "k", "kty": "RSA", "n": crate::scheme::base64([0xc5; 256]), "e": "AQAB" },
        { "kid": "k", "kty": "EC", "crv": "P-256", "x": x, "y": y },
        { "kid": "k", "kty": "OKP", "crv": "Ed25519", "x": "B".repeat(43) },
    ]);
    keys.to_string()
}

impl Request {
    fn new(headers: HeaderMap, body: &[u8]) -> Self {
        let (target, url) = (
            http::uri::PathAndQuery::from_static("/hook"),
            "https://hooks.example/hook".into(),
        );
        Self(Box::new(Delivery {
            method: Method::POST,
            target,
            url,
            headers,
            body: body.to_vec().into(),
            via: Via::local(),
        }))
    }

    pub fn with_query(mut self, query: &str) -> Self {
        self.0.url = format!("{}?{query}", self.0.url);
        self
    }

    pub fn with_type(mut self, content_type: &'static str) -> Self {
        self.0.headers.insert(
            http::header::CONTENT_TYPE,
            HeaderValue::from_static(content_type),
        );
        self
    }

    pub fn with_body(mut self, body: &[u8]) -> Self {
        self.0.body = body.to_vec().into();
        self
    }
}

/// The routes of a config.
pub struct Routes(Settings);

impl Routes {
    pub fn read(config: &str) -> Self {
        Self(
            Settings::read(
                &Place::default(),
                &crate::config::Texts {
                    main: config.to_owned().into(),
                    ..<_>::default()
                },
                "".as_ref(),
                Overrides::default(),
            )
            .0,
        )
    }

    pub fn find(&self, host: &str, path: &str) -> Option<&str> {
        let route = &self.0.routes[self.0.table.find(|| host, path).ok()?];
        std::hint::black_box(route.path.rebase(
            path,
            route.upstream.as_ref().and_then(|it| it.path.as_deref()),
        ));
        Some(&route.name)
    }
}

pub use crate::cli::saved_request::parse as parse_saved_request;
pub use crate::net::parse_proxy_header;
