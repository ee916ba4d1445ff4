//! The proxies that hookvet is measured beside, each with one thread.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::load::{Figures, Sink};
use crate::support::{Child, base64, free_port, key, wait_until};

/// What a peer's config is made from.
pub struct Setting<'a> {
    folder: &'a Path,
    port: u16,
    app: SocketAddr,
    /// A file with a certificate and its key, for a peer that is to end TLS.
    pem: Option<&'a Path>,
}

/// Gives the program, its flag for a config, and the config.
pub type Start = fn(Setting) -> (&'static str, &'static str, String);

/// `load` gets the peer's address and process id.
pub fn measure(
    start: Start,
    sink: &Sink,
    pem: Option<&Path>,
    load: impl FnOnce(SocketAddr, u32) -> Figures,
) -> Figures {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let ((program, flag, config), path) = (
        start(Setting {
            folder: folder.path(),
            port,
            app: sink.address,
            pem,
        }),
        folder.path().join("config"),
    );
    std::fs::write(&path, config).unwrap();
    let mut peer = Child(
        Command::new("taskset")
            .args(["-c", "0", program, flag])
            .arg(path)
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let address = SocketAddr::from(([127, 0, 0, 1], port));
    wait_until(program, || {
        assert!(
            peer.0.try_wait().unwrap().is_none(),
            "{program} did not start; is it installed?"
        );
        std::net::TcpStream::connect(address).is_ok()
    });
    load(address, peer.0.id())
}

/// Checks the time and the signature, against the new secret and then the old.
pub fn haproxy(Setting { port, app, pem, .. }: Setting) -> (&'static str, &'static str, String) {
    let tls = pem.map_or(String::new(), |pem| format!("ssl crt {}", pem.display()));
    let signed_by = |name| {
        format!(
            r#"acl signed var(txn.text),hmac(sha256,"{}"),base64,secure_memcmp(txn.offered) -m bool"#,
            base64(key(name))
        )
    };
    let (new, old) = (signed_by("new"), signed_by("old"));
    let config = format!(
        "global
           nbthread 1
           maxconn 1000
           tune.bufsize 65536
         listen webhooks
           mode http
           bind 127.0.0.1:{port} {tls}
           option http-buffer-request
           http-reuse always
           timeout client 1m
           timeout server 1m
           timeout connect 1m
           {new}
           {old}
           acl fresh date,sub(txn.time) -m int -- ge -300
           acl stale date,sub(txn.time) -m int gt 300
           http-request set-var(txn.time) req.hdr(webhook-timestamp)
           http-request set-var(txn.offered) req.fhdr(webhook-signature),bytes(3)
           http-request set-var(txn.payload) req.body
           http-request set-var(txn.text) \
           req.hdr(webhook-id),concat(.,txn.time,.),concat(,txn.payload)
           http-request deny deny_status 401 unless fresh !stale signed
           server app {app}\n"
    );
    ("haproxy", "-f", config)
}

pub fn nginx(setting: Setting) -> (&'static str, &'static str, String) {
    let (folder, port, app) = (setting.folder.display(), setting.port, setting.app);
    let tls = setting.pem.map_or(String::new(), |pem| {
        format!(
            "ssl; ssl_protocols TLSv1.3; ssl_certificate {0}; ssl_certificate_key {0}",
            pem.display()
        )
    });
    let config = format!(
        r#"daemon off; master_process off; pid {folder}/pid; error_log {folder}/log;
        events {{ worker_connections 1000; }}
        http {{
          access_log off; keepalive_requests 10000000; client_body_buffer_size 1m;
          upstream app {{ server {app}; keepalive 100; keepalive_requests 10000000; }}
          server {{
            listen 127.0.0.1:{port} {tls};
            location / {{ proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; }}
          }}
        }}"#
    );
    ("nginx", "-c", config)
}
