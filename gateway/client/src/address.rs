//! Where a gateway on another host is.

use std::fmt;
use std::net::SocketAddrV4;
use std::str::FromStr;
use std::sync::Arc;

use crateway_proto::uri::HostPort;
use crateway_text::printable;

/// A gateway or another hub, as a URI or `--gateway` names it. It is parsed from `HOST` or `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayAddress {
    /// As it was written. A certificate must have this name.
    pub(crate) host: Arc<str>,
    pub(crate) socket: SocketAddrV4,
}

impl GatewayAddress {
    pub(crate) fn resolve(at: &HostPort) -> Result<GatewayAddress, String> {
        Ok(GatewayAddress { host: at.host.as_str().into(), socket: socket_of(at)? })
    }

    /// With its host's name resolved.
    pub fn socket(&self) -> SocketAddrV4 {
        self.socket
    }
}

impl FromStr for GatewayAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<GatewayAddress, String> {
        GatewayAddress::resolve(&HostPort::of_gateway(text)?)
    }
}

impl fmt::Display for GatewayAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", printable(&self.host), self.socket.port())
    }
}

pub(crate) fn socket_of(at: &HostPort) -> Result<SocketAddrV4, String> {
    Ok(SocketAddrV4::new(crateway_os::look_up(&at.host)?, at.port))
}
