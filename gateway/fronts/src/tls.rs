//! Mutual TLS, and the ControlHub port behind it. Workers never see it: a thread relays each
//! client through a socket pair.

use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::settings::TlsSettings;
use anyhow::Result;
use crateway::FileError;
use crateway_core::Handle;
use crateway_core::status::DropCause;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection};

use crate::listener::{Listener, allow_until};
use crate::relay;
use crate::threads::Run;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const MAX_CLIENTS: usize = 1024;
const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Clone)]
pub struct Tls(Arc<ServerConfig>);

fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, FileError> {
    let text = crateway_text::read_text(path, MAX_FILE_BYTES)?;
    let items: Vec<T> =
        T::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().map_err(|error| FileError::of(path, error))?;
    Some(items)
        .filter(|items| !items.is_empty())
        .ok_or_else(|| FileError::of(path, format!("it holds no {what} in PEM format")))
}

/// rustls has no case of its own for this one.
fn explain(error: &impl std::fmt::Display) -> String {
    let text = format!("{error:#}");
    let remedy = "the certificate is of version 1; give `openssl x509 -req` an -extfile with a subjectAltName";
    if text.contains("UnsupportedCertVersion") { format!("{text}: {remedy}") } else { text }
}

impl Tls {
    pub fn load(config: &TlsSettings) -> Result<Tls, FileError> {
        let mut authorities = RootCertStore::empty();
        for authority in read_pem::<CertificateDer>(&config.client_ca, "certificate")? {
            authorities.add(authority).map_err(|error| FileError::of(&config.client_ca, error))?;
        }
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and is far lighter to build than aws-lc")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(authorities.into(), provider.clone())
            .build()
            .map_err(|error| FileError::of(&config.client_ca, error))?;
        let key = read_pem::<PrivateKeyDer>(&config.key, "unencrypted private key")?.swap_remove(0);
        let chain = read_pem(&config.certificate, "certificate")?;
        let server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|server| server.with_client_cert_verifier(verifier).with_single_cert(chain, key));
        Ok(Tls(server
            .map_err(|error| {
                FileError::of(&config.key, format!("it cannot be used with the certificate: {}", explain(&error)))
            })?
            .into()))
    }

    /// Returns once the client has proved who it is.
    pub fn accept(&self, gateway: &Handle, mut socket: &TcpStream) -> Result<ServerConnection> {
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
        Ok(tls)
    }

    pub fn serve_controlhub(self, listener: Listener) -> Run {
        listener.serve_each(MAX_CLIENTS, move |gateway, socket, peer| {
            let tls = self.accept(gateway, socket)?;
            let (ours, workers) = UnixStream::pair()?;
            gateway.serve_connection(workers.into(), peer)?;
            relay::run(tls, socket, ours)
        })
    }
}
