//! The ports that the daemon serves beside its workers.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FrontKind {
    E2busZmq,
    Etherbone,
    Litex,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FrontConfig {
    pub kind: FrontKind,
    pub board: String,
    listen: Option<String>,
    /// For the TCP fronts: take only clients that `[tls]` authenticates.
    #[serde(default)]
    pub tls: bool,
    /// For `e2bus-zmq`: where to publish interrupts.
    pub interrupts: Option<String>,
    /// For `e2bus-zmq`: a file with the server's secret key, in Z85.
    pub curve_secret_key: Option<PathBuf>,
    /// For `e2bus-zmq`: a file with the public keys of the only clients to admit, one on each line.
    pub curve_client_keys: Option<PathBuf>,
    /// For `litex`: false suits wishbone-bridge, which would take the greeting for data.
    pub greeting: Option<bool>,
    /// For `etherbone`: false leaves the UDP port of the same number closed.
    pub udp: Option<bool>,
}

impl FrontConfig {
    /// By default on loopback, at the port that its clients expect.
    pub fn listen(&self) -> &str {
        self.listen.as_deref().unwrap_or(match self.kind {
            FrontKind::E2busZmq => "tcp://127.0.0.1:56789",
            FrontKind::Etherbone => "127.0.0.1:60368",
            FrontKind::Litex => "127.0.0.1:1234",
        })
    }
}

/// Mutual TLS. The files are PEM.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Clients need a certificate that one of these authorities has signed.
    pub client_ca: PathBuf,
    /// A second ControlHub port, behind TLS.
    pub listen: Option<SocketAddr>,
}
