//! `hookvet verify`

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use http::header::HOST;
use http::uri::PathAndQuery;
use http::{Method, Request};
use jiff::Timestamp;
use serde_json::json;

use super::arguments::scalar;
use super::output::{self, Outcome, Stop, remark, say};
use super::saved_request::{self, header_map, read_bytes};
use super::source::{Source, or_warn};
use crate::config::RouteSettings;
use crate::input::{Field, Place, Problems, Spelling, Window};
use crate::scheme::KeyEncoding;
use crate::secret::{RawSecret, SecretSpec, Supply};
use crate::verify::{
    Budget, Delivery, Failure, Neighbour, OverBudget, Reason, Site, Verified, Verifier, Via,
};

/// In bytes hashed: a few seconds, since nobody else is waiting.
const BUDGET: usize = 2 << 30;

#[derive(clap::Args)]
pub struct Args {
    /// How the sender signs [default: standard]
    #[arg(long)]
    scheme: Option<String>,
    /// A file that holds a secret; repeat it for several
    #[arg(long, value_name = "FILE", required_unless_present = "route")]
    secret_file: Vec<PathBuf>,
    /// How the secrets' text becomes the key [default: the scheme's]
    #[arg(long, value_parser = scalar::<KeyEncoding>)]
    encoding: Option<KeyEncoding>,
    /// Take scheme and secrets from this route of the config instead
    #[arg(long, conflicts_with_all = ["scheme", "secret_file", "encoding"])]
    route: Option<String>,
    /// Judge it as of this Unix time or date [default: now]
    #[arg(long, value_name = "TIME", value_parser = scalar::<Timestamp>)]
    at: Option<Timestamp>,
    /// How far its timestamp may be from then [default: the scheme's]
    #[arg(long, value_name = "DURATION", value_parser = scalar::<Window>)]
    tolerance: Option<Window>,
    /// The URL that the sender called, for schemes that sign it
    #[arg(long)]
    url: Option<String>,
    /// The endpoint's id at the sender, for Standard Webhooks v2a
    #[arg(long, value_name = "ID")]
    endpoint_id: Option<String>,
    /// The request's method
    #[arg(short = 'X', long, default_value = "POST", value_parser = scalar::<Method>)]
    method: Method,
    /// A header, as 'Name: value'
    #[arg(short = 'H', long)]
    header: Vec<String>,
    /// The body, or - for standard input [default: empty]
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// A whole HTTP request saved to a file, instead of -X, -H and --body
    #[arg(long, value_name = "FILE", conflicts_with_all = ["method", "header", "body"])]
    request: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, source: &Source) -> Outcome {
    let (mut verifier, route, others) = match &source.route_or_all(args.route.clone())? {
        Some(name) => {
            let (settings, route) = source.route_with_secrets(name)?;
            let (secrets, problems) = route.secrets.read();
            let secrets = or_warn(secrets, problems)?;
            let others = settings
                .routes
                .iter()
                .filter(|other| other.name != *name && !other.has_tenants());
            (
                route.verifier(secrets),
                Some(route),
                others
                    .map(|it| (it.clone(), it.verifier(it.secrets.read().0)))
                    .collect(),
            )
        }
        None => (
            from_flags(args, source)?,
            None,
            Vec::<(Arc<RouteSettings>, _)>::new(),
        ),
    };
    verifier.tolerance = args.tolerance.map_or(verifier.tolerance, |window| window.0);
    verifier.endpoint_id = args.endpoint_id.clone().or(verifier.endpoint_id.take());
    let delivery = delivery(args, route.as_deref())?;
    if verifier.scheme.signs_url()
        && args.url.is_none()
        && delivery.via.host.is_empty()
        && route.as_ref().is_none_or(|it| it.public_url.is_none())
    {
        return Err(Stop::usage(
            "this sender signs the URL that it calls; give it with --url",
        ));
    }
    let now = args.at.unwrap_or_else(Timestamp::now);
    let verdict = verifier.screen(&delivery.headers, || now).and_then(|claims| {
        verifier.verify(delivery.into(), claims, now).map_err(|rejected| {
            let neighbours = others.iter().map(|(route, verifier)| Neighbour { name: &route.name, verifier });
            match verifier.diagnose(&rejected, [].iter(), neighbours, now, &mut Budget(BUDGET)) {
                Ok(found) => found.unwrap_or(rejected.failure),
                Err(OverBudget) => {
                    remark!("warning: not every cause of a mismatch could be tried on a body this \
                             large");
                    rejected.failure
                }
            }
        })
    });
    let no_route = Site {
        route: "ROUTE",
        route_path: "",
        spelling: Spelling::Config,
    };
    report(
        args,
        route.as_ref().map_or(no_route, |route| route.site()),
        &verifier,
        &verdict,
    )?;
    Stop::unless(verdict.is_ok())
}

fn from_flags(args: &Args, source: &Source) -> Outcome<Verifier> {
    let scheme = source.catalog()?.get(
        args.scheme.as_deref().unwrap_or("standard"),
        &Place::default(),
    )?;
    let as_entry = |path: &PathBuf| RawSecret {
        file: Field::of(Some(path.clone())),
        encoding: Field::of(args.encoding),
        ..RawSecret::default()
    };
    let mut problems = Problems::default();
    let specs = SecretSpec::list(
        &args.secret_file.iter().map(as_entry).collect::<Vec<_>>(),
        Path::new(""),
        &mut problems,
    );
    let (secrets, unreadable) = Supply {
        owner: String::new(),
        scheme: scheme.clone(),
        keyring: None,
        specs,
        overlaps: Vec::new(),
        rule: |_| None,
    }
    .read();
    problems.extend(unreadable);
    let inflate_limit = scheme.signed_before_gzip.then_some(BUDGET / 8);
    Ok(Verifier {
        inflate_limit,
        ..Verifier::new(scheme, problems.or(secrets)?)
    })
}

fn delivery(args: &Args, route: Option<&RouteSettings>) -> Outcome<Delivery> {
    let request = if let Some(path) = &args.request {
        saved_request::parse(&read_bytes(path)?)
            .map_err(|fault| Stop::usage(format!("{}: {fault}", path.display())))?
    } else {
        let body = args
            .body
            .as_deref()
            .map(read_bytes)
            .transpose()?
            .unwrap_or(Bytes::new());
        let target = route.map_or("/", |route| route.path.example());
        let mut request = Request::builder()
            .method(&args.method)
            .uri(target)
            .body(body)
            .map_err(Stop::usage)?;
        *request.headers_mut() =
            header_map(args.header.iter().map(String::as_bytes)).map_err(Stop::Usage)?;
        request
    };
    let (head, body) = request.into_parts();
    let named = args
        .url
        .as_deref()
        .and_then(|url| url.parse::<http::Uri>().ok());
    let target = named
        .as_ref()
        .unwrap_or(&head.uri)
        .path_and_query()
        .cloned()
        .unwrap_or(PathAndQuery::from_static("/"));
    let host = head
        .uri
        .authority()
        .and_then(|it| it.as_str().parse().ok())
        .or(head.headers.get(HOST).cloned());
    // A saved request does not say how it came, and senders call https.
    let via = Via {
        host: host.unwrap_or(http::HeaderValue::from_static("")),
        secure: head.uri.scheme_str() != Some("http"),
        ..Via::local()
    };
    let url = args.url.clone().unwrap_or_else(|| {
        route.map_or_else(
            || format!("{}{target}", via.origin()),
            |it| it.signed_url(&via, &target),
        )
    });
    Ok(Delivery {
        method: head.method,
        target,
        url,
        headers: head.headers,
        body,
        via,
    })
}

fn report(
    args: &Args,
    site: Site,
    verifier: &Verifier,
    verdict: &Result<Verified, Failure>,
) -> Outcome {
    let ids = |indexes: &[usize]| {
        indexes
            .iter()
            .map(|&index| verifier.secrets[index].id.as_str())
            .collect::<Vec<_>>()
    };
    let (value, text) = match verdict {
        Ok(verified) => {
            let matched = ids(verified.matched());
            (
                json!({ "valid": true, "secret": matched[0], "matched": matched }),
                format!("valid: signed with `{}`", matched.join("` and `")),
            )
        }
        Err(failure) => {
            let (reason, secret) = (failure.cause.reason(), ids(failure.secret.as_slice()).pop());
            let remedy = failure
                .cause
                .remedy(site, failure.secret.map(|index| &verifier.secrets[index]));
            let hint = match reason {
                Reason::StaleTimestamp if args.at.is_none() => {
                    "\nTo judge a saved request as of its arrival, use --at."
                }
                Reason::Mismatch if args.body.is_none() && args.request.is_none() => {
                    "\nThe body was taken to be empty; give it with --body."
                }
                _ => "",
            };
            let text = format!(
                "invalid: {reason} (secret: {})\n{remedy}{hint}",
                secret.unwrap_or("none")
            );
            (
                json!({ "valid": false, "reason": reason, "secret": secret, "secrets_tried": ids(&failure.tried), "remedy": remedy }),
                text,
            )
        }
    };
    if args.json {
        return output::json(&value);
    }
    say!("{text}");
    Ok(())
}
