//! The URL in `store.postgres`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::config::{Config, Host, SslMode, TargetSessionAttrs};
use zeroize::Zeroizing;

use crate::secret::Secret;

/// For each host in turn, and short enough that the next is tried before an operation gives up.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// A URL as libpq takes it, but that TLS is always verified, and is the default beyond this
/// machine.
#[derive(Clone, PartialEq)]
pub struct PostgresUrl {
    pub config: Config,
    /// `None` for the system's.
    pub root_certificates: Option<PathBuf>,
}

impl PostgresUrl {
    /// The error does not repeat the text.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "is not a PostgreSQL URL, or has a parameter that is not known; write \
                            it like postgres://USER:PASSWORD@HOST:5432/DATABASE, with any @ : / ? \
                            # or % in the password percent-encoded";
        let (address, query) = text.split_once('?').unwrap_or((text, ""));
        let (mut mode, mut root_certificates, mut others) = (None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", "system")) => root_certificates = None,
                Some(("sslrootcert", path)) => {
                    root_certificates = Some(PathBuf::from(
                        &*percent_decode_str(path).decode_utf8_lossy(),
                    ))
                }
                // Hosts add this for Prisma.
                Some(("pgbouncer", _)) => {}
                _ => others.push(pair),
            }
        }
        // With an @ out of place, part of the password would be taken for the host, and errors name
        // that.
        if !address.starts_with("postgres://") && !address.starts_with("postgresql://")
            || address.matches('@').count() > 1
            || query.contains('@')
        {
            return Err(FORM);
        }
        let mut config: Config = Zeroizing::new(format!("{address}?{}", others.join("&")))
            .parse()
            .or(Err(FORM))?;
        // A user's name with a colon has the password in it, and the server would repeat that.
        if config.get_hosts().is_empty() || config.get_user().is_some_and(|user| user.contains(':'))
        {
            return Err(FORM);
        }
        let is_local = config.get_hosts().iter().all(is_local) && config.get_hostaddrs().is_empty();
        config.ssl_mode(match mode {
            Some("disable") => SslMode::Disable,
            None | Some("allow" | "prefer") if is_local && root_certificates.is_none() => {
                SslMode::Disable
            }
            None | Some("allow" | "prefer" | "require" | "verify-ca" | "verify-full") => {
                SslMode::Require
            }
            Some(_) => return Err("has an unknown `sslmode`; use verify-full, or disable"),
        });
        if config.get_hosts().len() > 1 {
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("hookvet");
        }
        Ok(Self {
            config,
            root_certificates,
        })
    }

    pub fn uses_tls(&self) -> bool {
        self.config.get_ssl_mode() != SslMode::Disable
    }
}

pub(super) fn is_url(secret: &Secret) -> Option<&'static str> {
    PostgresUrl::parse(secret.text.expose()).err()
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_the_default_beyond_this_machine() {
        for (url, uses_tls) in [
            ("postgres://u:p@db.example/d", true),
            (
                "postgresql://u@db.example/d?sslmode=prefer&pgbouncer=true",
                true,
            ),
            ("postgres://u@db.example/d?sslmode=disable", false),
            ("postgres://u@127.0.0.1,db.example/d", true),
            ("postgres://u@localhost:6432/d", false),
            ("postgres://u@localhost/d?sslmode=verify-full", true),
            ("postgres://u@localhost/d?sslrootcert=ca.pem", true),
            ("postgres:///d?host=/run/postgresql", false),
        ] {
            assert_eq!(
                PostgresUrl::parse(url).map(|it| it.uses_tls()),
                Ok(uses_tls),
                "{url}"
            );
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for url in [
            "host=db user=u",
            "mysql://db/d",
            "postgres:///d",
            "postgres://u:p@ss@db/d",
            "postgres://u:p?ss@db/d",
            "postgres://u%3Apass@db/d",
            "postgres://db/d?sslmode=off",
            "postgres://db/d?sslcert=a",
        ] {
            assert!(PostgresUrl::parse(url).is_err(), "{url}");
        }
    }
}
