//! Which board is meant, and how it is spoken to.

use std::fmt;
use std::net::SocketAddrV4;

use strum::{FromRepr, IntoStaticStr};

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
    #[strum(to_string = "etherbone-broadcast")]
    EtherboneBroadcast = 6,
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
    /// A board that takes its packets over a TCP connection.
    Tcp(SocketAddrV4),
    /// A board that another hub owns, reached through that hub's ControlHub port.
    Hub {
        hub: SocketAddrV4,
        board: SocketAddrV4,
    },
    Ethernet {
        interface: InterfaceName,
        mac: Mac,
    },
    /// Every board on an interface that listens on this UDP port.
    Broadcast {
        interface: InterfaceName,
        port: u16,
    },
}

impl Endpoint {
    /// Whom to connect to, if the board's packets travel over TCP.
    #[inline]
    pub fn tcp_peer(&self) -> Option<SocketAddrV4> {
        match *self {
            Endpoint::Tcp(peer) | Endpoint::Hub { hub: peer, .. } => Some(peer),
            Endpoint::Udp(_) | Endpoint::Ethernet { .. } | Endpoint::Broadcast { .. } => None,
        }
    }

    /// The worker that owns this board. Clients compute it too, so it is part of the queue's layout.
    ///
    /// A plain sum deals consecutive addresses, or consecutive ports, evenly.
    #[inline]
    pub fn owner(&self, workers: usize) -> usize {
        let number = match self {
            Endpoint::Udp(board) | Endpoint::Tcp(board) | Endpoint::Hub { board, .. } => {
                board.ip().to_bits().wrapping_add(board.port().into())
            }
            Endpoint::Ethernet { mac, .. } => mac.to_bits() as u32,
            Endpoint::Broadcast { port, .. } => (*port).into(),
        };
        (number % workers as u32) as usize
    }
}

/// A board as the gateway knows it: its protocol, and where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub protocol: Protocol,
    pub endpoint: Endpoint,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum EndpointKind {
    Udp,
    Tcp,
    Hub,
    Ethernet,
    Broadcast,
}

pub(crate) const SCHEMES: [(&str, Protocol, EndpointKind); 10] = [
    ("ipbusudp-2.0", Protocol::Ipbus2, EndpointKind::Udp),
    ("chtcp-2.0", Protocol::Ipbus2, EndpointKind::Hub),
    ("ipbusudp-1.3", Protocol::Ipbus1, EndpointKind::Udp),
    ("chtcp-1.3", Protocol::Ipbus1, EndpointKind::Hub),
    ("ipbustcp-2.0", Protocol::Ipbus2, EndpointKind::Tcp),
    ("ipbustcp-1.3", Protocol::Ipbus1, EndpointKind::Tcp),
    ("etherbone", Protocol::Etherbone, EndpointKind::Udp),
    ("etherbone-broadcast", Protocol::EtherboneBroadcast, EndpointKind::Broadcast),
    ("litex", Protocol::Litex, EndpointKind::Udp),
    ("e2bus", Protocol::E2bus, EndpointKind::Ethernet),
];

impl Target {
    /// The same board behind a hub, if one can serve it.
    pub fn through(&self, hub: SocketAddrV4) -> Option<Target> {
        let Endpoint::Udp(board) = self.endpoint else { return None };
        Some(Target { endpoint: Endpoint::Hub { hub, board }, ..*self }).filter(|target| target.scheme().is_some())
    }

    /// True if a gateway can tell that the board has been reset. Another hub hides that.
    pub fn shows_resets(&self) -> bool {
        self.protocol.capabilities().shows_resets && matches!(self.endpoint, Endpoint::Udp(_))
    }

    /// None if the protocol cannot be spoken to such an endpoint.
    #[inline]
    pub fn scheme(&self) -> Option<&'static str> {
        let way = match self.endpoint {
            Endpoint::Udp(_) => EndpointKind::Udp,
            Endpoint::Tcp(_) => EndpointKind::Tcp,
            Endpoint::Hub { .. } => EndpointKind::Hub,
            // One frame to a group address would reach many boards.
            Endpoint::Ethernet { mac, .. } if mac.0[0] & 1 == 1 => return None,
            Endpoint::Ethernet { .. } => EndpointKind::Ethernet,
            Endpoint::Broadcast { .. } => EndpointKind::Broadcast,
        };
        SCHEMES.iter().find(|scheme| (scheme.1, scheme.2) == (self.protocol, way)).map(|scheme| scheme.0)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://", self.scheme().unwrap_or("unknown"))?;
        match self.endpoint {
            Endpoint::Udp(board) | Endpoint::Tcp(board) => write!(f, "{board}"),
            Endpoint::Hub { hub, board } => write!(f, "{hub}?target={board}"),
            Endpoint::Ethernet { interface, mac } => write!(f, "{}/{mac}", interface.as_str()),
            Endpoint::Broadcast { interface, port } => write!(f, "{}:{port}", interface.as_str()),
        }
    }
}
