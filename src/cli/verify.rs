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
use super::fitting::Fitting;
use super::output::{self, Outcome, Stop, remark, say};
use super::saved_request::{self, header_map, read_bytes};
use super::source::{Source, or_warn};
use crate::config::{KeysUrl, RouteSettings, by_name};
use crate::input::{Disk, Field, Place, Problems, Spelling, Window};
use crate::scheme::KeyEncoding;
use crate::secret::published::Publisher;
use crate::secret::{KeySource, RawSecret, SecretSet, SecretSpec, SecretText, Supply};
use crate::verify::{
    Budget, Delivery, Failure, Neighbour, OverBudget, Reason, Rejected, Site, Verified, Verifier,
    Via,
};

/// In bytes hashed: a few seconds, since nobody else is waiting.
const BUDGET: usize = 2 << 30;

#[derive(clap::Args)]
pub struct Args {
    /// How the sender signs [default: standard, and name the others that fit]
    #[arg(long)]
    scheme: Option<String>,
    /// A file that holds a secret, a public key, a certificate or what the URL of keys gives; repeat it for several
    #[arg(long, value_name = "FILE")]
    secret_file: Vec<PathBuf>,
    /// How the secrets' text becomes the key [default: the scheme's]
    #[arg(long, value_parser = scalar::<KeyEncoding>)]
    encoding: Option<KeyEncoding>,
    /// What a signed claim or field must be; repeat a name for several values
    #[arg(long, value_name = "NAME=VALUE")]
    expect: Vec<String>,
    /// PEM authorities for the sender's certificate and its keys' URL [default: the system's]
    #[arg(long, value_name = "FILE")]
    trust_root: Option<PathBuf>,
    /// Where the sender publishes its keys [default: the scheme's]
    #[arg(long, value_name = "URL", value_parser = scalar::<KeysUrl>)]
    keys_url: Option<KeysUrl>,
    /// Fetch the sender's keys
    #[arg(long)]
    online: bool,
    /// Take scheme and secrets from this route of the config instead
    #[arg(long, conflicts_with_all = ["scheme", "secret_file", "encoding", "expect", "trust_root", "keys_url"])]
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
    let name = source.route_or_all(args.route.clone())?;
    let (request, now) = (read_request(args)?, args.at.unwrap_or_else(Timestamp::now));
    let fitting = match (&name, &args.scheme) {
        (None, None) => other_schemes(args, source, &request, now)?,
        _ => None,
    };
    let hint = fitting.as_ref().and_then(Fitting::describe);
    let (mut verifier, supply, route, others) = match &name {
        Some(name) => {
            let (settings, route) = source.route_with_secrets(name)?;
            let (secrets, problems) = route.secrets.read();
            let others = settings
                .routes
                .iter()
                .filter(|other| other.name != *name && !other.has_tenants());
            let others = others
                .map(|it| (it.clone(), it.verifier(it.secrets.read().0)))
                .collect();
            (
                route.verifier(or_warn(secrets, problems)?),
                route.secrets.clone(),
                Some(route),
                others,
            )
        }
        None => {
            let (verifier, supply) =
                from_flags(args, source).map_err(|stop| match (stop, &hint) {
                    (Stop::Usage(why), Some(hint)) => Stop::Usage(format!("{why}\n{hint}")),
                    (stop, _) => stop,
                })?;
            (
                verifier,
                supply,
                None,
                Vec::<(Arc<RouteSettings>, _)>::new(),
            )
        }
    };
    verifier.tolerance = args.tolerance.map_or(verifier.tolerance, |window| window.0);
    verifier.endpoint_id = args.endpoint_id.clone().or(verifier.endpoint_id.take());
    let mut delivery = delivery(args, request, route.as_deref());
    verifier.scheme.rejoin(&mut delivery.headers);
    if verifier.scheme.signs_url()
        && args.url.is_none()
        && delivery.via.host.is_empty()
        && route.as_ref().is_none_or(|it| it.public_url.is_none())
    {
        return Err(Stop::usage(
            "this sender signs the URL that it calls; give it with --url",
        ));
    }
    if verifier.secrets.subscription.is_some() {
        verifier.secrets = fetch_keys(args, &verifier, &supply, &delivery)?;
    }
    let diagnose = |rejected: Box<Rejected>| {
        let neighbours = others.iter().map(|(route, verifier)| Neighbour {
            name: &route.name,
            verifier,
        });
        match verifier.diagnose(&rejected, [].iter(), neighbours, now, &mut Budget(BUDGET)) {
            Ok(found) => found.unwrap_or(rejected.failure),
            Err(OverBudget) => {
                remark!(
                    "warning: not every cause of a mismatch could be tried on a body this large"
                );
                rejected.failure
            }
        }
    };
    let claims = verifier.screen(&delivery.headers, || now);
    let verdict = claims.and_then(|claims| {
        verifier
            .verify(delivery.into(), claims, now)
            .map_err(diagnose)
    });
    let no_route = Site {
        route: "ROUTE",
        route_path: "",
        spelling: Spelling::Config,
        scheme: &verifier.scheme,
        fetches: verifier.secrets.subscription.is_some(),
    };
    report(
        args,
        route
            .as_ref()
            .map_or(no_route, |route| route.site(&verifier.secrets)),
        &verifier,
        &verdict,
        fitting,
    )?;
    Stop::unless(verdict.is_ok())
}

/// `None` where the default scheme is among those that fit best.
fn other_schemes(
    args: &Args,
    source: &Source,
    request: &Request<Bytes>,
    now: Timestamp,
) -> Outcome<Option<Fitting>> {
    // A file that cannot be read is reported when the default scheme is tried.
    let texts = args
        .secret_file
        .iter()
        .filter_map(|path| Disk::default().text(path).ok());
    let texts: Vec<_> = texts.map(|text| SecretText::trimmed(&text)).collect();
    let found = Fitting::find(
        source.catalog()?,
        &delivery(args, request.clone(), None),
        &texts,
        now,
    );
    Ok((!found.signed_in.iter().any(|name| name == "standard")).then_some(found))
}

/// The route's secrets, with the key that the request names.
fn fetch_keys(
    args: &Args,
    verifier: &Verifier,
    supply: &Supply,
    delivery: &Delivery,
) -> Outcome<SecretSet> {
    if !args.online {
        return Err(Stop::usage(
            "this sender's keys would have to be fetched; allow that with --online, or give \
             --scheme and a saved copy with --secret-file",
        ));
    }
    let kid = verifier
        .claims_of(delivery, &delivery.body)
        .and_then(|it| String::from_utf8(it.kids.first()?.clone()).ok());
    let (secrets, problems) = supply.read_online(kid.as_deref());
    Ok(problems.or(secrets)?)
}

fn from_flags(args: &Args, source: &Source) -> Outcome<(Verifier, Supply)> {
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
    let keys_url = args.keys_url.as_ref().map(|it| it.0.as_str());
    let expected = scheme.expected(
        by_name(&args.expect).into_iter().collect(),
        keys_url,
        |name| format!("--expect {name}=…"),
    );
    let expected = expected.map_err(|faults| Stop::usage(faults.join("\n")))?;
    if specs.is_empty() && expected.keys_url.is_none() && scheme.publication.value.is_none() {
        return Err(Stop::usage(
            "there is nothing to check it against; give --secret-file, or --route",
        ));
    }
    let keys = KeySource {
        publisher: expected
            .keys_url
            .as_ref()
            .map(|url| Publisher::shared(url, &scheme, None)),
        client_id: None,
        secret: None,
        ca: args.trust_root.clone(),
        place: Place::default(),
    };
    let supply = Supply {
        owner: String::new(),
        scheme: scheme.clone(),
        keyring: None,
        specs,
        overlaps: Vec::new(),
        rule: |_| None,
        keys: Some(Arc::new(keys)),
    };
    let (secrets, unreadable) = supply.read();
    problems.extend(unreadable);
    let verifier = Verifier {
        inflate_limit: scheme.signed_before_gzip.then_some(BUDGET / 8),
        tolerance: scheme.tolerance_with(Some(&expected)).0,
        expected: Some(Arc::new(expected)),
        ..Verifier::new(scheme, problems.or(secrets)?)
    };
    Ok((verifier, supply))
}

fn read_request(args: &Args) -> Outcome<Request<Bytes>> {
    if let Some(path) = &args.request {
        return saved_request::parse(&read_bytes(path)?)
            .map_err(|fault| Stop::usage(format!("{}: {fault}", path.display())));
    }
    let mut request = Request::new(
        args.body
            .as_deref()
            .map(read_bytes)
            .transpose()?
            .unwrap_or(Bytes::new()),
    );
    *request.method_mut() = args.method.clone();
    *request.headers_mut() =
        header_map(args.header.iter().map(String::as_bytes)).map_err(Stop::Usage)?;
    Ok(request)
}

fn delivery(args: &Args, request: Request<Bytes>, route: Option<&RouteSettings>) -> Delivery {
    let (mut head, body) = request.into_parts();
    if let Some(own) = route
        .filter(|_| args.request.is_none())
        .and_then(|it| it.path.example().parse().ok())
    {
        head.uri = own;
    }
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
    Delivery {
        method: head.method,
        target,
        url,
        headers: head.headers,
        body,
        via,
    }
}

fn report(
    args: &Args,
    site: Site,
    verifier: &Verifier,
    verdict: &Result<Verified, Failure>,
    fitting: Option<Fitting>,
) -> Outcome {
    let ids = |indexes: &[usize]| {
        indexes
            .iter()
            .map(|&index| verifier.secrets[index].id.as_str())
            .collect::<Vec<_>>()
    };
    let (mut value, mut text) = match verdict {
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
    if let Some(fitting) = fitting.filter(|_| verdict.is_err()) {
        text = match fitting.describe() {
            // What the default scheme makes of it would only mislead.
            Some(found) if !fitting.signed_in.is_empty() => {
                format!("invalid as `standard`. {found}")
            }
            Some(found) => format!("{text}\n{found}"),
            None => text,
        };
        value["schemes"] = json!(fitting);
    }
    if args.json {
        return output::json(&value);
    }
    say!("{text}");
    Ok(())
}
