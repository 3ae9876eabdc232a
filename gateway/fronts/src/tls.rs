//! Mutual TLS, and the ControlHub port behind it. Workers never see it: a thread relays each
//! client through a socket pair.

use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crateway::FileError;
use crateway::remote::tls::{explain, provider, read_authorities, read_certificates, read_key};
use crateway_core::status::DropCause;
use crateway_core::{Handle, User};
use rustls::server::WebPkiClientVerifier;
use rustls::{ServerConfig, ServerConnection};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::listener::{Listener, allow_until};
use crate::relay;
use crate::settings::TlsSettings;
use crate::threads::Run;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const MAX_CLIENTS: usize = 1024;

#[derive(Clone)]
pub struct Tls(Arc<ServerConfig>);

/// Its subject, such as `CN=alice,O=Lab`. One that has only alternative names is known by its serial number.
fn user_of(connection: &ServerConnection) -> Result<User> {
    let own = connection.peer_certificates().and_then(|chain| chain.first()).context("it has no certificate")?;
    let certificate = Certificate::from_der(own).map_err(anyhow::Error::msg)?.tbs_certificate;
    let name = if certificate.subject.is_empty() {
        format!("serial {} of {}", certificate.serial_number, certificate.issuer)
    } else {
        certificate.subject.to_string()
    };
    Ok(User::Certificate(name))
}

impl Tls {
    pub fn load(config: &TlsSettings) -> Result<Tls, FileError> {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(read_authorities(&config.client_ca)?.into(), provider())
                .build()
                .map_err(|error| FileError::of(&config.client_ca, error))?;
        let key = read_key(&config.key)?;
        let chain = read_certificates(&config.certificate)?;
        let server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|server| server.with_client_cert_verifier(verifier).with_single_cert(chain, key));
        Ok(Tls(server
            .map_err(|error| {
                FileError::of(&config.key, format!("it cannot be used with the certificate: {}", explain(&error)))
            })?
            .into()))
    }

    /// Returns once the client has proved who it is.
    pub fn accept(&self, gateway: &Handle, mut socket: &TcpStream) -> Result<(ServerConnection, User)> {
        let mut tls = ServerConnection::new(self.0.clone())?;
        let deadline = Instant::now() + HANDSHAKE_TIME;
        let mut shake_hands = || {
            while tls.is_handshaking() || tls.wants_write() {
                allow_until(socket, deadline)?;
                if tls.wants_write() {
                    tls.write_tls(&mut socket)?;
                } else {
                    anyhow::ensure!(tls.read_tls(&mut socket)? > 0, "the client left");
                    // The alert tells the client why.
                    tls.process_new_packets().inspect_err(|_| _ = tls.write_tls(&mut socket))?;
                }
            }
            Ok(socket.set_read_timeout(None).and(socket.set_write_timeout(None))?)
        };
        shake_hands()
            .inspect_err(|_: &anyhow::Error| gateway.count_drop(DropCause::TlsRefused))
            .map_err(|error| anyhow::anyhow!("the TLS handshake failed: {}", explain(&error)))?;
        let user = user_of(&tls)?;
        Ok((tls, user))
    }

    pub fn serve_controlhub(self, mut listener: Listener) -> Run {
        listener.ends_with_workers = true;
        listener.serve_each(MAX_CLIENTS, move |gateway, socket, peer| {
            let (tls, user) = self.accept(gateway, socket)?;
            let (ours, workers) = UnixStream::pair()?;
            gateway.serve_connection(workers.into(), peer, user)?;
            relay::run(tls, socket, ours)
        })
    }
}
