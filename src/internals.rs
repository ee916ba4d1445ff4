//! Ways in for the fuzz targets and the micro-benchmark. No promise covers these.

use http::{HeaderMap, HeaderValue, Method};
use jiff::Timestamp;

use crate::config::{Overrides, Settings};
use crate::input::{Named, Place, Problems, read_document, text};
use crate::scheme::{Catalog, Definition, Draft, Scheme};
use crate::secret::{Incoming, Origin, Secret, SecretSet, SecretSpec, SecretText};
use crate::verify::{Budget, Delivery, UnsignedId, Verifier, Via};

const NOW: Timestamp = Timestamp::constant(1_790_000_000, 0);

/// A scheme with two secrets.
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
        let secret = |digit: &str| {
            let text = SecretText::trimmed(&digit.repeat(64));
            Secret::new(
                &SecretSpec::value(digit, text.clone()),
                text,
                Origin::Config,
                &scheme,
            )
            .ok()
        };
        Self(Verifier::new(
            scheme.clone(),
            SecretSet::new(["1", "2"].into_iter().filter_map(secret).collect()),
        ))
    }

    pub fn protects_the_body(&self) -> bool {
        !self.0.scheme.is_token()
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
        for text in Incoming::read(&text)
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
        }
    }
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
