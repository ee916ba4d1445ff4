//! The requests that go to a sender. Each goes to the host of the URL in the config or the scheme.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::freshness::refresh_after;
use crate::scheme::key_url::KID;
use crate::scheme::{Authorities, KeysAuth, Material, Scheme, base64, key_set, split_origin};
use crate::secret::remote::{agent, describe};
use crate::secret::value::SecretText;

/// For each request.
const DEADLINE: Duration = Duration::from_secs(5);
const MAX_DOCUMENT: usize = 2 << 20;
const MAX_KEYS: usize = 500;
const MAX_ENTRY: usize = 32 << 10;

/// What the route has for reaching the sender.
#[derive(Clone, Default)]
pub struct Credentials {
    pub client_id: Option<String>,
    pub secret: Option<SecretText>,
    /// Default: the system's.
    pub authorities: Option<Arc<Authorities>>,
}

/// One key as it was published.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Published {
    pub kid: Option<String>,
    /// Its entry, as JSON.
    pub text: String,
}

/// What a source has answered. Each time says when to ask again.
pub enum Fetched {
    Keys(Vec<Published>, Duration),
    Unchanged(Duration),
    /// It has no key with that id.
    Absent,
    /// With a status that a storage service has for a missing file, and a firewall for everything.
    Denied(u16),
}

/// Asks one source. Its errors are in our own words, never the source's.
pub struct Fetcher {
    url: String,
    scheme: Arc<Scheme>,
    /// With when it lapses.
    token: Option<(SecretText, Instant)>,
    etag: Option<HeaderValue>,
}

impl PartialEq for Credentials {
    fn eq(&self, other: &Self) -> bool {
        let [own, theirs] =
            [self, other].map(|it| it.authorities.as_ref().map(|it| &it.certificates));
        self.client_id == other.client_id && self.secret == other.secret && own == theirs
    }
}

impl Fetcher {
    pub fn new(url: String, scheme: Arc<Scheme>) -> Self {
        Self {
            url,
            scheme,
            token: None,
            etag: None,
        }
    }

    /// All keys, or with `kid` one. That must be plain, since it goes into the URL.
    pub fn fetch(
        &mut self,
        kid: Option<&str>,
        credentials: &Credentials,
    ) -> Result<Fetched, String> {
        let url = self.url.replace(KID, kid.unwrap_or_default());
        let mut reply = self.ask(&url, kid, credentials)?;
        let discovery = serde_json::from_slice::<Value>(reply.body())
            .ok()
            .filter(|_| kid.is_none());
        if let Some(named) = discovery
            .as_ref()
            .and_then(|it| it.get("jwks_uri")?.as_str())
        {
            if origin(named) != origin(&url) {
                return Err(
                    "names a `jwks_uri` on another host, which is not followed; if that is \
                     right, put it in `keys_url`"
                        .into(),
                );
            }
            reply = self.ask(named, None, credentials)?;
        }
        let (status, lasts) = (reply.status().as_u16(), refresh_after(reply.headers()));
        match status {
            200 => {
                let keys = self.read(reply.body(), kid)?;
                let is_direct =
                    kid.is_none() && discovery.is_none_or(|it| it.get("jwks_uri").is_none());
                self.etag = reply.headers().get(ETAG).filter(|_| is_direct).cloned();
                Ok(Fetched::Keys(keys, lasts))
            }
            304 if self.etag.is_some() => Ok(Fetched::Unchanged(lasts)),
            300..400 => Err(format!(
                "answered {status}, and redirects are not followed; put the final URL in `keys_url`"
            )),
            _ if kid.is_some() && self.says_absent(&reply) => Ok(Fetched::Absent),
            // Where credentials are sent, a refusal may be about those.
            400 | 403 if kid.is_some() && self.scheme.publication.auth.is_none() => {
                Ok(Fetched::Denied(status))
            }
            400 | 401 | 403 if credentials.secret.is_some() => {
                self.token = None;
                Err(format!(
                    "answered {status}; check `keys_secret`, and that `keys_url` is for its \
                     environment"
                ))
            }
            400..429 => Err(format!("answered {status}; check `keys_url`")),
            _ => Err(format!("answered {status}")),
        }
    }

    fn says_absent(&self, reply: &Response<Vec<u8>>) -> bool {
        let publication = &self.scheme.publication;
        let mentions =
            |text: &String| memchr::memmem::find(reply.body(), text.as_bytes()).is_some();
        match reply.status().as_u16() {
            400..500 if let Some(text) = &publication.unknown => mentions(text),
            404 | 410 => true,

            _ => false,
        }
    }

    fn ask(
        &mut self,
        url: &str,
        kid: Option<&str>,
        credentials: &Credentials,
    ) -> Result<Response<Vec<u8>>, String> {
        let (mut headers, mut body) = (HeaderMap::new(), None);
        headers.extend(self.etag.clone().map(|tag| (IF_NONE_MATCH, tag)));
        let secret = credentials.secret.as_ref();
        match self.scheme.publication.auth {
            Some(KeysAuth::Json) => {
                let fields = json!({ "client_id": credentials.client_id, "secret": secret.map(SecretText::expose), "key_id": kid });
                body = Some(("application/json", fields.to_string()));
            }
            Some(KeysAuth::Oauth) => {
                authorize(&mut headers, "Bearer", self.token(credentials)?.expose())?
            }
            Some(KeysAuth::Bearer) | None => {
                secret.map_or(Ok(()), |it| authorize(&mut headers, "Bearer", it.expose()))?
            }
        }
        exchange(url, headers, body, credentials.authorities.as_deref())
    }

    fn token(&mut self, credentials: &Credentials) -> Result<SecretText, String> {
        if let Some((token, _)) = self.token.as_ref().filter(|(_, end)| Instant::now() < *end) {
            return Ok(token.clone());
        }
        let (publication, mut headers) = (&self.scheme.publication, HeaderMap::new());
        let pair = [
            credentials.client_id.as_deref(),
            credentials.secret.as_ref().map(SecretText::expose),
        ];
        authorize(
            &mut headers,
            "Basic",
            &base64(pair.map(Option::unwrap_or_default).join(":")),
        )?;
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials")
            .extend_pairs(publication.scope.iter().map(|it| ("scope", it)));
        let url = format!(
            "{}{}",
            origin(&self.url),
            publication.token_path.as_deref().unwrap_or("/")
        );
        let body = Some(("application/x-www-form-urlencoded", form.finish()));
        let reply = exchange(&url, headers, body, credentials.authorities.as_deref())?;
        let granted = serde_json::from_slice::<Value>(reply.body())
            .ok()
            .filter(|_| reply.status() == StatusCode::OK)
            .unwrap_or_default();
        let token = granted["access_token"].as_str().map(SecretText::trimmed);
        let token = token.ok_or_else(|| {
            format!(
                "gave no token ({}); check `keys_client_id` and `keys_secret`",
                reply.status().as_u16()
            )
        })?;
        let lasts = granted["expires_in"]
            .as_u64()
            .unwrap_or(0)
            .min(86_400)
            .saturating_sub(60);
        self.token = Some((token.clone(), Instant::now() + Duration::from_secs(lasts)));
        Ok(token)
    }

    fn read(&self, body: &[u8], kid: Option<&str>) -> Result<Vec<Published>, String> {
        let text = std::str::from_utf8(body)
            .or(Err("gave something other than text; check `keys_url`"))?;
        let needs_certificate = !self.scheme.certificate.names.is_empty();
        let publish = |material: Material| {
            let facts = material.facts.as_ref().filter(|it| {
                it.entry.len() <= MAX_ENTRY && !(needs_certificate && it.chain.is_empty())
            })?;
            match kid {
                Some(kid) if facts.kid.as_ref().is_some_and(|own| own != kid) => None,
                Some(kid) => Some(Published {
                    kid: Some(kid.into()),
                    text: key_set::with_kid(&facts.entry, kid)?,
                }),
                None => Some(Published {
                    kid: facts.kid.clone(),
                    text: facts.entry.clone(),
                }),
            }
        };
        let materials = self
            .scheme
            .key
            .public_keys(text.trim_start_matches('\u{feff}'));
        let materials = materials.map_err(|fault| {
            format!(
                "gave no key that can be used: what it has {}",
                fault.split(';').next().unwrap_or_default()
            )
        })?;
        let mut keys: Vec<_> = materials.into_iter().filter_map(publish).collect();
        keys.dedup();
        match keys.len() {
            0 => Err("gave another key than the one that was asked for, or no certificate".into()),
            1..=MAX_KEYS => Ok(keys),
            _ => Err(format!("gave more than {MAX_KEYS} keys")),
        }
    }
}

/// Makes the GET by which a subscription is confirmed. `target` is a path and query on the host of
/// `keys_url`.
pub fn confirm(
    keys_url: &str,
    target: &str,
    authorities: Option<&Authorities>,
) -> Result<(), String> {
    let origin = origin(keys_url);
    match exchange(
        &format!("{origin}{target}"),
        HeaderMap::new(),
        None,
        authorities,
    )
    .map(|it| it.status())
    {
        Ok(status) if status.is_success() => Ok(()),
        Ok(status) => Err(format!("{origin} answered {}", status.as_u16())),
        Err(fault) => Err(format!("{origin} {fault}")),
    }
}

pub fn origin(url: &str) -> &str {
    split_origin(url).map_or("", |(origin, _)| origin)
}

fn authorize(headers: &mut HeaderMap, kind: &str, credential: &str) -> Result<(), &'static str> {
    let value = format!("{kind} {credential}").parse().or(Err(
        "cannot be sent `keys_secret`; give that one line of text",
    ))?;
    headers.insert(AUTHORIZATION, value);
    Ok(())
}

/// A POST if there is a body, which comes with its type.
fn exchange(
    url: &str,
    mut headers: HeaderMap,
    body: Option<(&'static str, String)>,
    authorities: Option<&Authorities>,
) -> Result<Response<Vec<u8>>, String> {
    headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
    headers.extend(
        body.as_ref()
            .map(|(kind, _)| (CONTENT_TYPE, HeaderValue::from_static(kind))),
    );
    let request = Request::builder()
        .method(if body.is_some() {
            Method::POST
        } else {
            Method::GET
        })
        .uri(url);
    let mut request = request.body(()).or(Err("cannot be asked for that URL"))?;
    *request.headers_mut() = headers;
    let roots = || {
        &authorities
            .unwrap_or_else(|| Authorities::of_the_system())
            .certificates[..]
    };
    let agent = agent(url.starts_with("https:").then(roots), DEADLINE);
    let reply = match body {
        Some((_, body)) => agent.run(request.map(|()| body)),
        None => agent.run(request),
    };
    let (head, body) = reply
        .map_err(|error| describe(error, "keys_ca"))?
        .into_parts();
    let mut bytes = Vec::new();
    let read = body
        .into_reader()
        .take(MAX_DOCUMENT as u64 + 1)
        .read_to_end(&mut bytes);
    if read.map_err(|error| describe(error.into(), "keys_ca"))? > MAX_DOCUMENT {
        return Err("gave more than 2 MiB".into());
    }
    Ok(Response::from_parts(head, bytes))
}
