//! One order of a certificate from an ACME directory, with challenges over TLS (RFC 8737).

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, USER_AGENT};
use http::{HeaderValue, Request};
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, Error, HttpClient,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rustls::ClientConfig;

use super::client::{Client, Trust};
use crate::config::WebUrl;
use crate::config::acme::{self, AcmeSettings, Issued};
use crate::input::Scalar;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const POLLING: RetryPolicy = RetryPolicy::new()
    .backoff(1.5)
    .timeout(Duration::from_secs(60));

/// An account that is in use.
pub struct Customer(Account);

/// An order that has been placed.
pub struct Placed {
    order: Order,
    /// For each domain that has yet to be proven: the digest to show, in hex.
    pub challenges: BTreeMap<String, String>,
}

/// Why there is no certificate. The texts are the directory's, or quote it.
pub enum Setback {
    /// It may be asked again soon.
    Unreachable(String),
    UnknownAccount,
    Unproven(String),
    Refused(String),
}

/// Takes a request to the directory. Without a config, that is on loopback and has no TLS.
struct Courier(Option<Arc<ClientConfig>>);

impl Customer {
    /// Makes an account unless the `known` one fits, and gives it back for keeping.
    pub async fn sign_in(
        settings: &AcmeSettings,
        tls: Option<Arc<ClientConfig>>,
        known: Option<acme::Account>,
    ) -> Result<(Self, acme::Account), Setback> {
        let builder = Account::builder_with_http(Box::new(Courier(tls)));
        if let Some(known) = known.filter(|it| it.contact == settings.contact) {
            let credentials = serde_json::from_value(known.credentials.clone())
                .or(Err(Setback::UnknownAccount))?;
            return Ok((Self(builder.from_credentials(credentials).await?), known));
        }
        let contact: Vec<_> = settings.contact.iter().map(String::as_str).collect();
        let new = NewAccount {
            contact: &contact,
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder
            .create(&new, settings.directory.clone(), None)
            .await?;
        let made = acme::Account {
            contact: settings.contact.clone(),
            credentials: serde_json::to_value(credentials).map_err(Error::from)?,
        };
        Ok((Self(account), made))
    }

    pub async fn place_order(&self, domains: &[String]) -> Result<Placed, Setback> {
        let names: Vec<_> = domains.iter().cloned().map(Identifier::Dns).collect();
        let mut order = self.0.new_order(&NewOrder::new(&names)).await?;
        let (mut challenges, mut authorizations) = (BTreeMap::new(), order.authorizations());
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status != AuthorizationStatus::Valid {
                let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
                let challenge = challenge.ok_or(Error::Unsupported("the challenge tls-alpn-01"))?;
                let digest = hex::encode(challenge.key_authorization().digest());
                challenges.insert(challenge.identifier().to_string(), digest);
            }
        }
        Ok(Placed { order, challenges })
    }
}

impl Placed {
    /// For when every replica answers the challenges.
    pub async fn collect(mut self) -> Result<Issued, Setback> {
        let mut authorizations = self.order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Pending
                && let Some(mut challenge) = authorization.challenge(ChallengeType::TlsAlpn01)
            {
                challenge.set_ready().await?;
            }
        }
        match self.order.poll_ready(&POLLING).await {
            Ok(OrderStatus::Ready) => {}
            Ok(_) | Err(Error::Api(_)) => return Err(Setback::Unproven(self.objection().await?)),
            // The attempt counts against the authority's limit all the same.
            Err(error) => return Err(Setback::Unproven(error.to_string())),
        }
        let issuing = async {
            let key = self.order.finalize().await?;
            let chain = self.order.poll_certificate(&POLLING).await?;
            Ok(Issued { chain, key })
        };
        // So does a certificate that is issued and never fetched.
        issuing
            .await
            .map_err(|error: Error| Setback::Refused(error.to_string()))
    }

    /// Which domain has failed, and why.
    async fn objection(&mut self) -> Result<String, Setback> {
        let mut authorizations = self.order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let unproven = |error: Error| Setback::Unproven(error.to_string());
            let mut authorization = authorization.map_err(unproven)?;
            let state = authorization.refresh().await.map_err(unproven)?;
            if let Some(problem) = state.challenges.iter().find_map(|it| it.error.as_ref()) {
                return Ok(format!("{}: {problem}", state.identifier()));
            }
        }
        Ok("it gives no reason".into())
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        match &error {
            Error::Api(problem) => match (
                problem
                    .r#type
                    .as_deref()
                    .and_then(|it| it.rsplit(':').next()),
                problem.status,
            ) {
                (Some("accountDoesNotExist"), _) => Self::UnknownAccount,
                (Some("badNonce"), _) | (_, Some(500..)) => Self::Unreachable(error.to_string()),
                _ => Self::Refused(error.to_string()),
            },
            Error::KeyRejected => Self::UnknownAccount,
            Error::Unsupported(_) => Self::Refused(error.to_string()),
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl HttpClient for Courier {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let tls = self.0.clone();
        Box::pin(async move {
            send(request, tls)
                .await
                .map_err(|cause| Error::Other(cause.into()))
        })
    }
}

async fn send(
    request: Request<BodyWrapper<Bytes>>,
    tls: Option<Arc<ClientConfig>>,
) -> Result<BytesResponse, String> {
    let (mut head, body) = request.into_parts();
    let url = WebUrl::parse(&head.uri.to_string())?;
    if tls.is_some() && !url.secure {
        return Err("it names a URL without TLS".into());
    }
    head.uri = head
        .uri
        .path_and_query()
        .cloned()
        .map(Into::into)
        .unwrap_or_default();
    head.headers.extend(
        url.authority
            .parse()
            .ok()
            .map(|host: HeaderValue| (HOST, host)),
    );
    let agent = concat!("hookvet/", env!("CARGO_PKG_VERSION"));
    head.headers
        .insert(USER_AGENT, HeaderValue::from_static(agent));
    let Ok(body) = body.collect().await;
    let client = Client {
        trust: tls.map_or(Trust::System, Trust::As),
        timeout: REQUEST_TIMEOUT,
        ..Client::new(url.endpoint())
    };
    let reply = client
        .send(Request::from_parts(head, body.to_bytes()))
        .await?;
    Ok(reply.map(Full::new).into())
}
