//! Wraps a signature as the sender would: for a test delivery, or anew for the app.

use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{http_signature, jose, sns};
use crate::scheme::check::Spot;
use crate::scheme::compiled::{Binding, Carrier, Location};
use crate::scheme::definition::Envelope;
use crate::scheme::draft::SigningKey;
use crate::scheme::material::{base64, base64url};
use crate::scheme::{
    Claims, Draft, Message, Request, Scheme, Seal, Signature, Stamp, json, key_url, oddities,
};

/// In seconds, for a token that hookvet makes from nothing.
const LIFE: i64 = 300;
const UNFIT: &str = "the request is not in the form that this scheme signs";

/// A scheme with the key that is to sign.
struct Sealer<'a> {
    scheme: &'a Scheme,
    variant: usize,
    key: SigningKey<'a>,
}

impl Scheme {
    /// Returns the body, if the signature goes into that. `sent` has the sender's own token, whose
    /// claims are kept.
    pub(in crate::scheme) fn seal(
        &self,
        envelope: Envelope,
        draft: &mut Draft,
        claims: Claims,
        key: SigningKey,
        sent: Option<&HeaderMap>,
    ) -> Result<Option<Vec<u8>>, &'static str> {
        let sealer = Sealer {
            scheme: self,
            variant: self.variant_for(key.1, draft.expected),
            key,
        };
        let token = match envelope {
            Envelope::Jwt => sealer.jwt(draft, sent)?,
            Envelope::Jws | Envelope::JwsUnencoded => sealer.jws(draft, claims, envelope)?,
            Envelope::Base64Json => sealer.base64_json(draft, &claims)?,
            Envelope::Rfc9421 => sealer.http_signature(draft)?,
            Envelope::Sns => return sealer.sns(draft).map(Some),
        };
        match &self.carrier {
            Carrier::Header => {
                let variant = self.primary();
                insert(
                    draft,
                    variant.headers[0].clone(),
                    [&variant.prefixes[0], &token].map(String::as_str).concat(),
                )?;
                Ok(None)
            }
            Carrier::Body => Ok(Some(token.into_bytes())),
            Carrier::Json(path) => {
                let (mut body, token) = if self.is_unbound() {
                    (object(draft.body)?, json!([token]))
                } else {
                    (json!({}), json!(token))
                };
                json::set(&mut body, path, token);
                Ok(Some(body.to_string().into_bytes()))
            }
        }
    }
}

impl Sealer<'_> {
    fn sign(&self, draft: &Draft, message: &Message) -> Result<Vec<u8>, &'static str> {
        self.scheme.variants[self.variant].sign(message, self.key.1, draft.private_key)
    }

    fn kid(&self) -> &str {
        self.key.1.kid().unwrap_or(self.key.0)
    }

    /// Gives each place that a check looks at first a value that passes.
    fn satisfy(
        &self,
        object: &mut Value,
        draft: &Draft,
        path_of: fn(&Spot) -> Option<&String>,
        only_urls: bool,
    ) {
        let request = draft.request();
        for check in self
            .scheme
            .checks
            .iter()
            .filter(|it| !it.is_idle(request) && (!only_urls || it.reads_url()))
        {
            let Some(path) = path_of(&check.places[0]) else {
                continue;
            };
            match check
                .any_of
                .first()
                .and_then(|it| it.values(request).into_iter().next())
            {
                Some(text) if text == "true" => json::set(object, path, true.into()),
                Some(text) => json::set(object, path, text.into()),
                None if object.get(path).is_none() => json::set(object, path, draft.id.into()),
                None => {}
            }
        }
    }

    fn header(&self, draft: &Draft) -> Value {
        let mut header = json!({ "alg": self.scheme.variants[self.variant].algorithm.jose_name(), "typ": "JWT" });
        match draft
            .private_key
            .filter(|_| self.scheme.certificate.is_in_token)
        {
            Some(key) => header["x5c"] = key.chain.iter().map(base64).collect(),
            None => header["kid"] = self.kid().into(),
        }
        self.satisfy(
            &mut header,
            draft,
            |spot| {
                if let Spot::Parameter(path) = spot {
                    Some(path)
                } else {
                    None
                }
            },
            false,
        );
        header
    }

    fn jwt(&self, draft: &Draft, sent: Option<&HeaderMap>) -> Result<String, &'static str> {
        let (scheme, now) = (self.scheme, draft.time.as_second());
        let senders = sent.and_then(|headers| {
            jose::open(
                scheme,
                Request {
                    headers,
                    ..draft.request()
                },
            )
            .ok()?
            .pop()?
            .seal
        });
        let mut claims = match &senders {
            Some(seal) => object(seal.claims.as_bytes())?,
            None if matches!(scheme.binding, Binding::Payload) => object(draft.body)?,
            None => json!({}),
        };
        let begun = senders
            .as_ref()
            .and_then(|seal| seal.not_before)
            .map(|millis| millis / 1000);
        for (name, fresh) in [("iat", now), ("nbf", now), ("exp", now + LIFE)] {
            match claims.get(name).and_then(Value::as_i64).zip(begun) {
                Some((time, begun)) => {
                    claims[name] = time.saturating_sub(begun).saturating_add(now).into()
                }
                None if senders.is_none() || claims.get(name).is_some() => {
                    claims[name] = fresh.into()
                }
                None => {}
            }
        }
        if let Some((Location::Claim(path), format)) = &scheme.timestamp {
            json::set(&mut claims, path, Stamp::at(draft.time, *format).as_json());
        }
        if let (Some(Location::Claim(path)), None) = (&scheme.id, &senders) {
            json::set(&mut claims, path, draft.id.into());
        }
        if let Binding::Claim {
            name,
            encoding,
            is_absent_if_empty,
        } = &scheme.binding
            && senders.is_none()
            && !(*is_absent_if_empty && draft.body.is_empty())
        {
            let hash = encoding.encode(&Sha256::digest(draft.body));
            json::set(&mut claims, name, String::from_utf8_lossy(&hash).into());
        }
        self.satisfy(
            &mut claims,
            draft,
            |spot| {
                if let Spot::Claim(path) = spot {
                    Some(path)
                } else {
                    None
                }
            },
            senders.is_some(),
        );
        let signed = format!(
            "{}.{}",
            base64url(self.header(draft).to_string()),
            base64url(claims.to_string())
        );
        Ok(format!(
            "{signed}.{}",
            base64url(self.sign(draft, &Message::of(signed.as_bytes()))?)
        ))
    }

    fn jws(
        &self,
        draft: &Draft,
        mut claims: Claims,
        envelope: Envelope,
    ) -> Result<String, &'static str> {
        let mut header = self.header(draft);
        if envelope == Envelope::JwsUnencoded {
            (header["b64"], header["crit"]) = (false.into(), json!(["b64"]));
        }
        if self.scheme.primary().template.is_truelayer() {
            header[oddities::TRUELAYER_LIST] = oddities::TRUELAYER_TIME.into();
        }
        let (parameters, start) = (header.to_string(), base64url(header.to_string()) + ".");
        let seal = Seal {
            signed: start.clone().into_bytes(),
            parameters,
            ..Seal::default()
        };
        claims.signatures = vec![Signature::new(self.variant, Vec::new(), Some(seal))];
        let message = self
            .scheme
            .message(draft.request(), &claims, &claims.signatures[0])
            .ok_or(UNFIT)?;
        Ok(format!(
            "{start}.{}",
            base64url(self.sign(draft, &message)?)
        ))
    }

    fn base64_json(&self, draft: &Draft, claims: &Claims) -> Result<String, &'static str> {
        let signature = self.scheme.primary().signature(
            draft.request(),
            claims,
            self.key,
            draft.private_key,
        )?;
        Ok(base64(
            json!({ "kid": self.kid(), "signature": String::from_utf8_lossy(&signature) })
                .to_string(),
        ))
    }

    fn http_signature(&self, draft: &mut Draft) -> Result<String, &'static str> {
        let expected = draft.expected;
        let components: Vec<String> = http_signature::required(expected)
            .into_iter()
            .map(Into::into)
            .collect();
        insert(
            draft,
            http_signature::DIGEST,
            format!("sha-256=:{}:", base64(Sha256::digest(draft.body))),
        )?;
        let quoted: Vec<_> = components
            .iter()
            .map(|name| json!(name).to_string())
            .collect();
        let mut parameters = format!("({});created={}", quoted.join(" "), draft.time.as_second());
        let named = [
            ("keyid", expected.first("keyid").or(Some(self.kid()))),
            (
                "alg",
                self.scheme.variants[self.variant].algorithm.http_name(),
            ),
            ("tag", expected.first("tag")),
            ("nonce", Some(draft.id).filter(|id| !id.is_empty())),
        ];
        parameters.extend(
            named
                .into_iter()
                .filter_map(|(name, value)| Some(format!(";{name}={}", json!(value?)))),
        );
        let lines = http_signature::lines(&components, draft.request())
            .ok_or("a header that `components` names is missing; add it")?;
        let base = [
            lines,
            format!("\"@signature-params\": {parameters}").into_bytes(),
        ]
        .concat();
        let signature = self.sign(draft, &Message::of(&base))?;
        insert(draft, http_signature::INPUT, format!("sig1={parameters}"))?;
        Ok(format!("sig1=:{}:", base64(signature)))
    }

    fn sns(&self, draft: &mut Draft) -> Result<Vec<u8>, &'static str> {
        let (body, expected) = (draft.body, draft.expected);
        let fields = [
            (
                "Message",
                std::str::from_utf8(body)
                    .or(Err("SNS sends only text; give a body in UTF-8"))?
                    .into(),
            ),
            ("MessageId", draft.id.into()),
            ("Timestamp", format!("{:.3}", draft.time).into()),
            ("TopicArn", expected.first("topic_arn").ok_or(UNFIT)?.into()),
            ("Type", "Notification".into()),
        ];
        let mut message: Value = fields
            .iter()
            .map(|(name, text): &(&str, std::borrow::Cow<str>)| (*name, text.as_ref()))
            .collect();
        message["Signature"] =
            base64(self.sign(draft, &Message::of(&sns::signed_text(&fields)))?).into();
        message["SignatureVersion"] = "2".into();
        message["SigningCertURL"] = expected
            .key_names
            .first()
            .ok_or(UNFIT)?
            .replace(key_url::KID, self.kid())
            .into();
        insert(
            draft,
            HeaderName::from_static("x-amz-sns-message-type"),
            "Notification".into(),
        )?;
        Ok(message.to_string().into_bytes())
    }
}

fn object(text: &[u8]) -> Result<Value, &'static str> {
    let value = serde_json::from_slice(text).ok().filter(Value::is_object);
    value.ok_or("this sender's event is a JSON object; give such a body")
}

fn insert(draft: &mut Draft, name: HeaderName, value: String) -> Result<(), &'static str> {
    let value = HeaderValue::try_from(value)
        .or(Err("a value of `expect` cannot be written in a header"))?;
    draft.headers.insert(name, value);
    Ok(())
}
