//! An ACME directory on loopback, with a name server that sends every name there too.

use std::io::{self, BufReader};
use std::net::{SocketAddr, TcpStream};
use std::process::Stdio;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::json;

use super::{
    Authority, Child, Connection, Message, Site, connect, free_port, request, tls_site, wait_until,
};

pub struct Pebble {
    /// Where it looks for the answer to a challenge, in place of 443.
    pub challenged_port: u16,
    /// The directory's, its management's, and the name server's two.
    ports: [u16; 4],
    site: Site,
    /// Behind its own listeners' certificate.
    authority: Authority,
    running: Vec<Child>,
    /// Of all its runs: each start makes another.
    roots: RootCertStore,
}

impl Pebble {
    /// Its certificates are valid for that many seconds.
    pub fn start(life: u32) -> Self {
        let (site, authority) = tls_site("");
        let mut pebble = Self {
            challenged_port: free_port(),
            ports: std::array::from_fn(|_| free_port()),
            site,
            authority,
            running: Vec::new(),
            roots: RootCertStore::empty(),
        };
        let config = json!({ "pebble": {
            "listenAddress": local(pebble.ports[0]),
            "managementListenAddress": local(pebble.ports[1]),
            "certificate": "tls.crt",
            "privateKey": "tls.key",
            "httpPort": 1,
            "tlsPort": pebble.challenged_port,
            "certificateValidityPeriod": life,
        }});
        pebble.site.write("pebble.json", config.to_string());
        pebble.resume();
        pebble
    }

    pub fn stop(&mut self) {
        self.running.clear();
    }

    /// It has forgotten every account.
    pub fn resume(&mut self) {
        let [directory, management, names, names_management] = self.ports.map(local);
        let mut name_server = self.site.program("pebble-challtestsrv");
        name_server.args([
            "-dns01",
            &names.to_string(),
            "-management",
            &names_management.to_string(),
        ]);
        name_server.args(["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="]);
        let mut pebble = self.site.program("pebble");
        pebble.args(["-config", "pebble.json", "-dnsserver", &names.to_string()]);
        pebble
            .env("PEBBLE_VA_NOSLEEP", "1")
            .env("PEBBLE_AUTHZREUSE", "0");
        let quietly = |it: &mut std::process::Command| {
            Child(
                it.stdout(Stdio::null())
                    .stderr(Stdio::null())
                    .spawn()
                    .unwrap(),
            )
        };
        self.running = vec![quietly(&mut name_server), quietly(&mut pebble)];
        wait_until("pebble", || {
            [directory, management, names]
                .iter()
                .all(|it| TcpStream::connect(it).is_ok())
        });
        let root = self
            .authority
            .connect(management, None)
            .send(&request("GET", "/roots/0"))
            .unwrap();
        self.roots
            .add(CertificateDer::from_pem_slice(&root.body).unwrap())
            .unwrap();
    }

    /// The lines above a route that have hookvet order a certificate for these here.
    pub fn config(&self, domains: &[&str]) -> String {
        format!(
            "^tls.acme.domains = {domains:?}\n^tls.acme.contact = \
             'ops@hooks.test'\n^tls.acme.directory = \
             'https://localhost:{}/dir'\n^tls.acme.directory_ca = {:?}",
            self.ports[0],
            self.site.path("ca.crt")
        )
    }

    /// As a sender that trusts pebble and calls this name, without resuming a session.
    pub fn connect(
        &self,
        address: SocketAddr,
        name: &str,
    ) -> Connection<StreamOwned<ClientConnection, TcpStream>> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots.clone())
            .with_no_client_auth();
        let client = ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap());
        Connection(BufReader::new(StreamOwned::new(
            client.unwrap(),
            connect(address).unwrap(),
        )))
    }

    /// Gives the certificate that a delivery has met on its way to a 200.
    pub fn deliver(
        &self,
        address: SocketAddr,
        name: &str,
        delivery: &Message,
    ) -> io::Result<Vec<u8>> {
        let mut connection = self.connect(address, name);
        assert_eq!(connection.send(delivery)?.status(), 200);
        Ok(connection.0.get_ref().conn.peer_certificates().unwrap()[0].to_vec())
    }
}

fn local(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}
