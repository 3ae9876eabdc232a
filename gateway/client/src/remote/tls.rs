//! A client's side of mutual TLS, and the reading of certificates for both sides.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway_proto::controlhub::wire::DEFAULT_PORT;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde::Deserialize;

use crate::{FileError, GatewayAddress};

/// It names the file of a client's settings.
const VARIABLE: &str = "CRATEWAY_TLS";
const MAX_FILE_BYTES: u64 = 4 << 20;
const USUAL_TLS_PORT: u16 = 10204;

/// Paths are relative to the file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    certificate: PathBuf,
    key: PathBuf,
    /// A gateway needs a certificate that one of these authorities has signed.
    ca: PathBuf,
    /// It takes the place of 10203 in a URI.
    port: Option<u16>,
    /// Hosts that are reached without TLS, as URIs name them.
    #[serde(default)]
    plain: Vec<String>,
}

/// How one gateway is reached over TLS.
pub(super) struct Access {
    pub config: Arc<ClientConfig>,
    pub port: u16,
}

fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, FileError> {
    let text = crateway_text::read_text(path, MAX_FILE_BYTES)?;
    let items: Result<Vec<T>, _> = T::pem_slice_iter(text.as_bytes()).collect();
    match items.map_err(|error| FileError::of(path, error))? {
        items if items.is_empty() => Err(FileError::of(path, format!("it holds no {what} in PEM format"))),
        items => Ok(items),
    }
}

/// All of a PEM file.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    read_pem(path, "certificate")
}

/// The first of a PEM file.
pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    Ok(read_pem(path, "unencrypted private key")?.swap_remove(0))
}

/// All of a PEM file.
pub fn read_authorities(path: &Path) -> Result<RootCertStore, FileError> {
    let mut authorities = RootCertStore::empty();
    for authority in read_certificates(path)? {
        authorities.add(authority).map_err(|error| FileError::of(path, error))?;
    }
    Ok(authorities)
}

/// The cryptography that both sides use.
pub fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and is far lighter to build than aws-lc")]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// An error of rustls in words, with the remedy for a case that rustls does not tell apart.
pub fn explain(error: &impl std::fmt::Display) -> String {
    let text = format!("{error:#}");
    let remedy = "the certificate is of version 1; give `openssl x509 -req` an -extfile with a subjectAltName";
    if text.contains("UnsupportedCertVersion") { format!("{text}: {remedy}") } else { text }
}

/// Reads the client's files. None if this gateway is reached without TLS.
pub(super) fn for_gateway(gateway: &GatewayAddress) -> Result<Option<Access>, FileError> {
    let Some(file) = std::env::var_os(VARIABLE).filter(|file| !file.is_empty()).map(PathBuf::from) else {
        return Ok(None);
    };
    let settings: Settings = crateway_text::parse_toml(&file, &crateway_text::read_text(&file, MAX_FILE_BYTES)?)?;
    if settings.plain.iter().any(|host| host.eq_ignore_ascii_case(&gateway.host)) {
        return Ok(None);
    }
    let [certificate, key, ca] =
        [settings.certificate, settings.key, settings.ca].map(|path| file.with_file_name(path));
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| FileError::of(&file, error))?
        .with_root_certificates(read_authorities(&ca)?)
        .with_client_auth_cert(read_certificates(&certificate)?, read_key(&key)?)
        .map_err(|error| FileError::of(&key, format!("it cannot be used with the certificate: {}", explain(&error))))?;
    let port = match gateway.socket.port() {
        DEFAULT_PORT => settings.port.unwrap_or(USUAL_TLS_PORT),
        named => named,
    };
    Ok(Some(Access { config: config.into(), port }))
}
