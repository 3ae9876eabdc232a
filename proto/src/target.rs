//! Which board is meant, and how it is spoken to.

use std::fmt;
use std::net::SocketAddrV4;

use strum::{FromRepr, IntoStaticStr};

use crate::job::Capabilities;
use crate::net::Mac;

/// The numbers are part of the job queue's layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, FromRepr, IntoStaticStr)]
#[repr(u8)]
pub enum Protocol {
    #[strum(to_string = "ipbus-2.0")]
    Ipbus2 = 1,
    #[strum(to_string = "e2bus")]
    E2bus = 2,
    #[strum(to_string = "ipbus-1.3")]
    Ipbus1 = 3,
    #[strum(to_string = "etherbone")]
    Etherbone = 4,
    #[strum(to_string = "litex")]
    Litex = 5,
}

impl Protocol {
    #[inline]
    pub fn capabilities(self) -> &'static Capabilities {
        match self {
            Protocol::Ipbus2 => &crate::ipbus2::CAPABILITIES,
            Protocol::Ipbus1 => &crate::datagram::ipbus1::CAPABILITIES,
            Protocol::Etherbone => &crate::datagram::etherbone::CAPABILITIES,
            Protocol::Litex => &crate::datagram::litex::CAPABILITIES,
            Protocol::E2bus => &crate::e2bus::CAPABILITIES,
        }
    }
}

/// The name of a network interface, padded with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceName([u8; 16]);

impl InterfaceName {
    pub fn new(name: &str) -> Option<InterfaceName> {
        let mut bytes = [0; 16];
        bytes[..15].get_mut(..name.len())?.copy_from_slice(name.as_bytes());
        (!name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic())).then_some(InterfaceName(bytes))
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Option<InterfaceName> {
        InterfaceName::new(InterfaceName(bytes).as_str()).filter(|name| name.0 == bytes)
    }

    pub fn to_bytes(self) -> [u8; 16] {
        self.0
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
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
    Ethernet {
        interface: InterfaceName,
        mac: Mac,
    },
}

impl Endpoint {
    /// The worker that owns this board. Clients compute it too, so it is part of the queue's layout.
    ///
    /// A plain sum deals consecutive addresses, or consecutive ports, evenly.
    #[inline]
    pub fn owner(&self, workers: usize) -> usize {
        let number = match self {
            Endpoint::Udp(board) | Endpoint::Hub { board, .. } => {
                board.ip().to_bits().wrapping_add(board.port().into())
            }
            Endpoint::Ethernet { mac, .. } => mac.to_bits() as u32,
        };
        (number % workers as u32) as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub protocol: Protocol,
    pub endpoint: Endpoint,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Udp,
    Hub,
    Ethernet,
}

const SCHEMES: [(&str, Protocol, Way); 7] = [
    ("ipbusudp-2.0", Protocol::Ipbus2, Way::Udp),
    ("chtcp-2.0", Protocol::Ipbus2, Way::Hub),
    ("ipbusudp-1.3", Protocol::Ipbus1, Way::Udp),
    ("chtcp-1.3", Protocol::Ipbus1, Way::Hub),
    ("etherbone", Protocol::Etherbone, Way::Udp),
    ("litex", Protocol::Litex, Way::Udp),
    ("e2bus", Protocol::E2bus, Way::Ethernet),
];

impl Target {
    /// None if the protocol cannot be spoken to such an endpoint.
    #[inline]
    pub fn scheme(&self) -> Option<&'static str> {
        let way = match self.endpoint {
            Endpoint::Udp(_) => Way::Udp,
            Endpoint::Hub { .. } => Way::Hub,
            // One frame to a group address would reach many boards.
            Endpoint::Ethernet { mac, .. } if mac.0[0] & 1 == 1 => return None,
            Endpoint::Ethernet { .. } => Way::Ethernet,
        };
        SCHEMES.iter().find(|scheme| (scheme.1, scheme.2) == (self.protocol, way)).map(|scheme| scheme.0)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://", self.scheme().unwrap_or("unknown"))?;
        match self.endpoint {
            Endpoint::Udp(board) => write!(f, "{board}"),
            Endpoint::Hub { hub, board } => write!(f, "{hub}?target={board}"),
            Endpoint::Ethernet { interface, mac } => write!(f, "{}/{mac}", interface.as_str()),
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
    Ethernet(InterfaceName, Mac),
}

impl Place {
    fn ethernet(text: &str) -> Result<Place, String> {
        let (name, mac) = text.split_once('/').ok_or_else(|| format!("{text:?} is not INTERFACE/MAC"))?;
        let interface = InterfaceName::new(name).ok_or_else(|| format!("{name:?} is not the name of an interface"))?;
        match mac.parse::<Mac>()? {
            mac if mac.0[0] & 1 == 1 => Err(format!("{mac} is a group address, not a board's")),
            mac => Ok(Place::Ethernet(interface, mac)),
        }
    }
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
        let &(_, protocol, way) = SCHEMES.iter().find(|known| known.0 == scheme).ok_or_else(|| {
            format!("unknown scheme {scheme:?}; the schemes are {}", SCHEMES.map(|known| known.0).join(", "))
        })?;
        let place = match (way, target) {
            (Way::Hub, Some(board)) => Place::Hub { hub: HostPort::parse(authority)?, board: HostPort::parse(board)? },
            (Way::Hub, None) => return Err("it lacks ?target=HOST:PORT".to_owned()),
            (_, Some(_)) => return Err("only a chtcp URI takes a target".to_owned()),
            (Way::Udp, None) => Place::Udp(HostPort::parse(authority)?),
            (Way::Ethernet, None) => Place::ethernet(location)?,
        };
        Ok(Uri { protocol, place })
    }

    pub fn resolve<E>(&self, mut look_up: impl FnMut(&HostPort) -> Result<SocketAddrV4, E>) -> Result<Target, E> {
        let endpoint = match &self.place {
            &Place::Ethernet(interface, mac) => Endpoint::Ethernet { interface, mac },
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
