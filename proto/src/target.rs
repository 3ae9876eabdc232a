//! Which board is meant, and how it is spoken to.

use std::fmt;
use std::net::SocketAddrV4;

use strum::{FromRepr, IntoStaticStr};

use crate::job::Capabilities;

/// The numbers are part of the job queue's layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, FromRepr, IntoStaticStr)]
#[repr(u8)]
pub enum Protocol {
    #[strum(to_string = "ipbus-2.0")]
    Ipbus2 = 1,
}

impl Protocol {
    #[inline]
    pub fn capabilities(self) -> &'static Capabilities {
        match self {
            Protocol::Ipbus2 => &crate::ipbus2::CAPABILITIES,
        }
    }
}

/// Where a board is. Each endpoint has one owner and one engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Endpoint {
    Udp(SocketAddrV4),
    /// A board that another hub owns, reached through that hub's ControlHub port.
    Hub {
        hub: SocketAddrV4,
        board: SocketAddrV4,
    },
}

impl Endpoint {
    /// The worker that owns this board. Clients compute it too, so it is part of the queue's layout.
    ///
    /// A plain sum deals consecutive addresses, or consecutive ports, evenly.
    #[inline]
    pub fn owner(&self, workers: usize) -> usize {
        let (Endpoint::Udp(board) | Endpoint::Hub { board, .. }) = self;
        (board.ip().to_bits().wrapping_add(board.port().into()) % workers as u32) as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub protocol: Protocol,
    pub endpoint: Endpoint,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.protocol, self.endpoint) {
            (Protocol::Ipbus2, Endpoint::Udp(board)) => write!(f, "ipbusudp-2.0://{board}"),
            (Protocol::Ipbus2, Endpoint::Hub { hub, board }) => {
                write!(f, "chtcp-2.0://{hub}?target={board}")
            }
        }
    }
}

/// A board's URI taken apart, before any host name is resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    protocol: Protocol,
    place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Udp(HostPort),
    Hub { hub: HostPort, board: HostPort },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl HostPort {
    fn parse(text: &str) -> Result<HostPort, String> {
        let (host, port) = text.split_once(':').ok_or_else(|| format!("{text:?} is not HOST:PORT"))?;
        if host.is_empty() {
            return Err(format!("{text:?} has no host"));
        }
        match port.parse() {
            Ok(port @ 1..) => Ok(HostPort { host: host.to_owned(), port }),
            _ => Err(format!("{port:?} is not a port from 1 to 65535")),
        }
    }
}

const SCHEMES: &str = "ipbusudp-2.0 and chtcp-2.0";

impl Uri {
    /// Reads a URI as uHAL does: white space and any path are ignored.
    pub fn parse(text: &str) -> Result<Uri, String> {
        let text: String = text.split_whitespace().collect();
        let (scheme, rest) =
            text.split_once("://").ok_or("it has no scheme; write, for example, ipbusudp-2.0://HOST:50001")?;
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let authority = location.split('/').next().unwrap_or(location);
        let mut target = None;
        for argument in query.split('&').filter(|argument| !argument.is_empty()) {
            match argument.split_once('=') {
                Some(("target", board)) => target = target.or(Some(board)),
                // The gateway learns a board's packet size from the board.
                Some(("max_payload_size", _)) => {}
                Some(_) if scheme.starts_with("chtcp") => {}
                Some((key, _)) => return Err(format!("unknown argument {key:?}")),
                None => return Err(format!("the argument {argument:?} has no value")),
            }
        }
        let direct = || match target {
            None => HostPort::parse(authority).map(Place::Udp),
            Some(_) => Err("only a chtcp URI takes a target".to_owned()),
        };
        let behind_hub = || -> Result<Place, String> {
            let board = HostPort::parse(target.ok_or("it lacks ?target=HOST:PORT")?)?;
            Ok(Place::Hub { hub: HostPort::parse(authority)?, board })
        };
        let (protocol, place) = match scheme {
            "ipbusudp-2.0" => (Protocol::Ipbus2, direct()?),
            "chtcp-2.0" => (Protocol::Ipbus2, behind_hub()?),
            _ => return Err(format!("unknown scheme {scheme:?}; the schemes are {SCHEMES}")),
        };
        Ok(Uri { protocol, place })
    }

    pub fn resolve<E>(&self, mut look_up: impl FnMut(&HostPort) -> Result<SocketAddrV4, E>) -> Result<Target, E> {
        let endpoint = match &self.place {
            Place::Udp(board) => Endpoint::Udp(look_up(board)?),
            Place::Hub { hub, board } => Endpoint::Hub { hub: look_up(hub)?, board: look_up(board)? },
        };
        Ok(Target { protocol: self.protocol, endpoint })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(text: &str) -> Result<String, String> {
        let numeric = |at: &HostPort| at.host.parse().map(|ip| SocketAddrV4::new(ip, at.port));
        Ok(Uri::parse(text)?.resolve(numeric).unwrap().to_string())
    }

    #[test]
    fn uris_are_read_as_uhal_reads_them() {
        assert_eq!(
            canonical(" ipbusudp-2.0://127.0.0.2 :50001/x.y?max_payload_size=8000").unwrap(),
            "ipbusudp-2.0://127.0.0.2:50001"
        );
        assert_eq!(
            canonical("chtcp-2.0://127.0.0.1:10203?other=1&target=127.0.0.9:7").unwrap(),
            "chtcp-2.0://127.0.0.1:10203?target=127.0.0.9:7"
        );
    }

    #[test]
    fn a_bad_uri_names_its_fault() {
        for (uri, fault) in [
            ("127.0.0.1:50001", "no scheme"),
            ("ipbuspcie-2.0:///dev/x", "unknown scheme"),
            ("ipbusudp-2.0://127.0.0.1", "not HOST:PORT"),
            ("ipbusudp-2.0://127.0.0.1:70000", "not a port"),
            ("ipbusudp-2.0://127.0.0.1:1?target=127.0.0.2:1", "only a chtcp"),
            ("ipbusudp-2.0://127.0.0.1:1?speed=1", "unknown argument"),
            ("chtcp-2.0://127.0.0.1:10203", "lacks ?target"),
        ] {
            assert!(canonical(uri).unwrap_err().contains(fault), "{uri}");
        }
    }
}
