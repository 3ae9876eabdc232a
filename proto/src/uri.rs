//! Board URIs, as users write them.

use std::net::SocketAddrV4;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::controlhub::wire::DEFAULT_PORT;
use crate::net::Mac;
use crate::target::{Endpoint, EndpointKind, InterfaceName, Protocol, SCHEMES, Target};

/// A board's URI taken apart, before any host name is resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    protocol: Protocol,
    place: Place,
    /// The gateway that serves the board, if the URI names one.
    pub via: Option<HostPort>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Udp(HostPort),
    Tcp(HostPort),
    Hub { hub: HostPort, board: HostPort },
    Ethernet(InterfaceName, Mac),
    Broadcast(InterfaceName, u16),
}

/// Where timing receivers listen.
const ETHERBONE_PORT: u16 = 60368;

fn interface_named(name: &str) -> Result<InterfaceName, String> {
    InterfaceName::new(name).ok_or_else(|| format!("{name:?} is not the name of an interface"))
}

impl Place {
    fn broadcast(text: &str) -> Result<Place, String> {
        if !text.contains(':') {
            return Ok(Place::Broadcast(interface_named(text)?, ETHERBONE_PORT));
        }
        let HostPort { host, port } = HostPort::parse(text)?;
        Ok(Place::Broadcast(interface_named(&host)?, port))
    }

    fn ethernet(text: &str) -> Result<Place, String> {
        let (name, mac) = text.split_once('/').ok_or_else(|| format!("{text:?} is not INTERFACE/MAC"))?;
        let interface = interface_named(name)?;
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
    /// `HOST`, or `HOST:PORT`.
    pub fn of_gateway(text: &str) -> Result<HostPort, String> {
        let port = if text.contains(':') { String::new() } else { format!(":{DEFAULT_PORT}") };
        HostPort::parse(&format!("{text}{port}"))
    }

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
        let mut via = None;
        for argument in query.split('&').filter(|argument| !argument.is_empty()) {
            match argument.split_once('=') {
                Some(("target", board)) => target = target.or(Some(board)),
                Some(("via", _)) if via.is_some() => return Err("it has two of via".to_owned()),
                Some(("via", gateway)) => via = Some(HostPort::of_gateway(gateway)?),
                // The gateway learns a board's packet size from the board.
                Some(("max_payload_size", _)) => {}
                Some(_) if scheme.starts_with("chtcp") || scheme.starts_with("ipbustcp") => {}
                Some((key, _)) => return Err(format!("unknown argument {key:?}")),
                None => return Err(format!("the argument {argument:?} has no value")),
            }
        }
        let &(_, protocol, way) = SCHEMES.iter().find(|known| known.0 == scheme).ok_or_else(|| {
            format!("unknown scheme {scheme:?}; the schemes are {}", SCHEMES.map(|known| known.0).join(", "))
        })?;
        let place = match (way, target) {
            (EndpointKind::Hub, Some(board)) => {
                Place::Hub { hub: HostPort::parse(authority)?, board: HostPort::parse(board)? }
            }
            (EndpointKind::Hub, None) => return Err("it lacks ?target=HOST:PORT".to_owned()),
            (_, Some(_)) => return Err("only a chtcp URI takes a target".to_owned()),
            (EndpointKind::Udp, None) => Place::Udp(HostPort::parse(authority)?),
            (EndpointKind::Tcp, None) => Place::Tcp(HostPort::parse(authority)?),
            (EndpointKind::Ethernet, None) => Place::ethernet(location)?,
            (EndpointKind::Broadcast, None) => Place::broadcast(authority)?,
        };
        Ok(Uri { protocol, place, via })
    }

    /// Of a `chtcp` URI.
    pub fn hub(&self) -> Option<&HostPort> {
        if let Place::Hub { hub, .. } = &self.place { Some(hub) } else { None }
    }

    pub fn resolve<E>(&self, mut look_up: impl FnMut(&HostPort) -> Result<SocketAddrV4, E>) -> Result<Target, E> {
        let endpoint = match &self.place {
            &Place::Ethernet(interface, mac) => Endpoint::Ethernet { interface, mac },
            &Place::Broadcast(interface, port) => Endpoint::Broadcast { interface, port },
            Place::Udp(board) => Endpoint::Udp(look_up(board)?),
            Place::Tcp(board) => Endpoint::Tcp(look_up(board)?),
            Place::Hub { hub, board } => Endpoint::Hub { hub: look_up(hub)?, board: look_up(board)? },
        };
        Ok(Target { protocol: self.protocol, endpoint })
    }
}

/// As a target is displayed. No name is resolved.
impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Target, String> {
        Uri::parse(text)?.resolve(|HostPort { host, port }| {
            host.parse().map(|ip| SocketAddrV4::new(ip, *port)).map_err(|_| format!("{host:?} is not an IPv4 address"))
        })
    }
}

impl Serialize for Target {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Target {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Target, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(text: &str) -> Result<String, String> {
        Ok(text.parse::<Target>()?.to_string())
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
            ("litex://127.0.0.1:1?via=", "no host"),
            ("litex://127.0.0.1:1?via=a&via=b", "two of via"),
        ] {
            assert!(canonical(uri).unwrap_err().contains(fault), "{uri}");
        }
    }
}
