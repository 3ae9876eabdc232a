//! Board URIs, as users write them.

use std::net::SocketAddrV4;

use crate::net::Mac;
use crate::target::{Endpoint, EndpointKind, InterfaceName, Protocol, SCHEMES, Target};

/// A board's URI taken apart, before any host name is resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    protocol: Protocol,
    place: Place,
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
        Ok(Uri { protocol, place })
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
