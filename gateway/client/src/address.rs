//! Where a gateway on another host is.

use std::fmt;
use std::net::{SocketAddr, SocketAddrV4, ToSocketAddrs};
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
        Ok(GatewayAddress { host: at.host.as_str().into(), socket: look_up(at)? })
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

pub(crate) fn look_up(at: &HostPort) -> Result<SocketAddrV4, String> {
    let host = &at.host;
    // The resolver would read 192.168.1 or 010.0.0.1 as some other address.
    if host.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return host
            .parse()
            .map(|ip| SocketAddrV4::new(ip, at.port))
            .map_err(|_| format!("{host:?} is not an IPv4 address"));
    }
    let addresses =
        (host.as_str(), at.port).to_socket_addrs().map_err(|error| format!("cannot resolve {host:?}: {error}"))?;
    let ipv4 = |address| if let SocketAddr::V4(address) = address { Some(address) } else { None };
    addresses.filter_map(ipv4).next().ok_or_else(|| format!("{host:?} has no IPv4 address"))
}
