//! `hookvet send`

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::uri::PathAndQuery;

use super::arguments::scalar;
use super::output::{self, Outcome, Stop, say, shell_quoted};
use super::saved_request::{header_map, read_bytes};
use super::source::{Source, or_warn};
use crate::config::{Endpoint, RouteSettings, Settings, WebUrl};
use crate::delivery::probe::{self, Probe, Probed};

use crate::input::{Disk, Place};
use crate::net::{Client, Trust};
use crate::scheme::PrivateKey;
use crate::secret::{Origin, Secret, SecretSpec, SecretText};

const STAND_IN: &str = "PUT THE CREDENTIAL HERE";

#[derive(clap::Args)]
pub struct Args {
    /// Needed where there are several
    route: Option<String>,
    /// The path and query to send to [default: the route's path]
    path: Option<String>,
    /// The secret to sign with; repeat it for several signatures [default: the current one]
    #[arg(long, value_name = "ID")]
    secret: Vec<String>,
    /// For a sender that signs with a public key: a private key in PEM, whose public half the route has
    #[arg(long, value_name = "FILE", conflicts_with = "secret")]
    private_key: Option<PathBuf>,
    /// The body, or - for standard input [default: a small JSON event]
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// A further header, as 'Name: value'
    #[arg(short = 'H', long)]
    header: Vec<String>,
    /// The proxy's address [default: `listen` in the config]
    #[arg(long, value_name = "URL", value_parser = scalar::<WebUrl>)]
    to: Option<WebUrl>,
    /// Print it as a curl command instead of sending it
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long, conflicts_with = "dry_run")]
    json: bool,
}

pub async fn run(args: Args, source: &Source) -> Outcome {
    let (route, path) = match (&args.route, &args.path) {
        (Some(path), None) if path.starts_with('/') => (None, Some(path)),
        (route, path) => (route.clone(), path.as_ref()),
    };
    let (settings, route) = source.route_with_secrets(&source.route_name(route)?)?;
    let target = path
        .map(|path| target_on(&route, &settings, path))
        .transpose()?;
    let private_key = args
        .private_key
        .as_deref()
        .map(read_private_key)
        .transpose()?;
    let (secrets, problems) = match private_key {
        Some(_) => route.secrets.read_online(None),
        None => route.secrets.read(),
    };
    let secrets = or_warn(secrets, problems)?;
    let endpoint = args.to.as_ref().map_or(
        Endpoint::local(settings.listen, settings.tls.is_some()),
        WebUrl::endpoint,
    );
    let sends_proxy_header = args.to.is_none()
        && endpoint
            .ip()
            .is_some_and(|own| settings.expects_proxy_header(own));
    // A token is the secret itself, and a dry run's job is not to show that.
    let stand_in = (args.dry_run && route.scheme().is_token()).then(|| {
        let text = SecretText::trimmed(STAND_IN);
        Secret::new(
            &SecretSpec::value("stand-in", text.clone()),
            text,
            Origin::Config,
            route.scheme(),
        )
    });
    let stand_in = stand_in.transpose().map_err(Stop::usage)?;
    let probe = Probe {
        route: &route,
        target,
        secrets: match (&private_key, &stand_in) {
            (Some(key), _) => vec![probe::listing(&secrets, key).map_err(Stop::usage)?],
            (None, Some(stand_in)) => vec![stand_in],
            (None, None) => probe::choose(&secrets, &args.secret).map_err(Stop::Usage)?,
        },
        private_key: private_key.as_ref(),
        body: args.body.as_deref().map(read_bytes).transpose()?,
        headers: header_map(args.header.iter().map(String::as_bytes)).map_err(Stop::Usage)?,
        authority: args
            .to
            .as_ref()
            .map_or(endpoint.authority(), |url| url.authority.clone()),
        secure: endpoint.is_secure(),
    };
    let request = probe.request().map_err(Stop::No)?;
    let own = settings.tls.as_ref().filter(|_| args.to.is_none());
    if args.dry_run {
        // The certificate names the public host, and this goes to an address of this machine.
        let flags = [
            own.map(|_| "--insecure"),
            sends_proxy_header.then_some("--haproxy-protocol"),
        ];
        let curl_flags: Vec<_> = flags.into_iter().flatten().collect();
        say!(
            "{}",
            as_curl(
                &request,
                &endpoint,
                &curl_flags,
                args.body.as_deref().filter(
                    |path| *path != Path::new("-") && !route.scheme().has_signature_in_body()
                )
            )?
        );
        return Ok(());
    }
    let trust = match own
        .map(|it| it.certificate())
        .transpose()
        .map_err(Stop::usage)?
    {
        None => Trust::System,
        Some(Some(certificate)) => Trust::Only(certificate.leaf),
        Some(None) => {
            return Err(Stop::no(
                "the proxy has no certificate yet; `hookvet status` says why",
            ));
        }
    };
    let client = Client {
        endpoint,
        trust,
        sends_proxy_header,
        timeout: route.upstream_timeout + Duration::from_secs(5),
    };
    let reply = client.send(request).await.map_err(|error| {
        let remedy = match args.to {
            Some(_) => "check that URL, and the proxy's log",
            None => "start the proxy, or name it with --to",
        };
        Stop::no(format!("{error}; {remedy}"))
    })?;
    let probed = Probed::read(&reply, &route);
    if args.json {
        output::json(&probed)?;
    } else {
        say!(
            "{}",
            [probed.summary.as_str(), &probed.reply]
                .join("\n")
                .trim_end()
        );
        let is_refused_by_the_app =
            probed.secret.is_some() && matches!(reply.status().as_u16(), 400 | 422 | 500);
        if is_refused_by_the_app && args.body.is_none() {
            say!("The body was a stand-in. If the app reads it, give a real event with --body.");
        }
    }
    Stop::unless(probed.delivered || route.only_observes() && probed.secret.is_some())
}

fn read_private_key(path: &Path) -> Outcome<PrivateKey> {
    let pem = Disk::default()
        .text(path)
        .map_err(|it| Stop::usage(it.problem(path, &Place::default())))?;
    PrivateKey::read(&pem).map_err(|fault| Stop::usage(format!("{} {fault}", path.display())))
}

fn target_on(route: &RouteSettings, settings: &Settings, path: &str) -> Outcome<PathAndQuery> {
    let is_taken = |target: &PathAndQuery| {
        let host = route.host.as_ref().map_or("", |host| host.0.as_str());
        settings.taker_of(host, target.path()).as_ref() == Some(&route.name)
    };
    let target = path
        .parse()
        .ok()
        .filter(|it| path.starts_with('/') && is_taken(it));
    target.ok_or_else(|| {
        Stop::usage(format!(
            "`{}` does not take that path; give one that matches {}",
            route.name, route.path
        ))
    })
}

fn as_curl(
    request: &Request<Bytes>,
    endpoint: &Endpoint,
    flags: &[&str],
    body_file: Option<&Path>,
) -> Outcome<String> {
    let mut lines = vec![format!(
        "curl -sS -i -X {} {}",
        request.method(),
        shell_quoted(&format!("{endpoint}{}", request.uri()))
    )];
    lines.extend(flags.iter().map(ToString::to_string));
    for (name, value) in request.headers() {
        lines.push(format!(
            "-H {}",
            shell_quoted(&format!(
                "{name}: {}",
                String::from_utf8_lossy(value.as_bytes())
            ))
        ));
    }
    lines.push(match (body_file, std::str::from_utf8(request.body())) {
        (Some(path), _) => format!(
            "--data-binary {}",
            shell_quoted(&format!("@{}", path.display()))
        ),
        (None, Ok(text)) if !text.contains('\0') => format!("--data-raw {}", shell_quoted(text)),
        (None, _) => {
            return Err(Stop::usage(
                "a binary body cannot stand in a command; give --body a file",
            ));
        }
    });
    Ok(lines.join(" \\\n  "))
}
