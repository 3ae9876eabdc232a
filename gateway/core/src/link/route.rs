//! How a board is reached, and the question that finds it out.

use std::net::{Ipv4Addr, SocketAddrV4};

use crateway_proto::net::{End, Mac};
use crateway_proto::retry::Timing;
use crateway_proto::target::{InterfaceName, Target};

use crate::config::Marks;

/// What the control thread needs to know to find a board's [`Route`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RouteQuery {
    pub target: Target,
    /// These four are the operator's settings.
    pub mac: Option<Mac>,
    pub mtu: Option<usize>,
    pub local_port: Option<u16>,
    pub marks: Marks,
    /// The board has a route, and has fallen silent on it.
    pub is_doubted: bool,
    /// How long the board may take to answer ARP.
    pub timing: Timing,
}

impl RouteQuery {
    /// True if one route answers both.
    pub fn asks_the_same_as(&self, other: &RouteQuery) -> bool {
        *self == RouteQuery { is_doubted: self.is_doubted, timing: self.timing, ..*other }
    }
}

/// A socket that some boards need, beside the channels that every worker has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum SocketKey {
    /// Raw frames on the interface with this name and index.
    Packet(InterfaceName, u32),
    /// A fixed local port. All workers send on it, and the first receives.
    Udp(SocketAddrV4),
}

impl SocketKey {
    /// An interface that is made anew keeps its name, and has another index.
    pub fn replaces(self, older: SocketKey) -> bool {
        matches!((self, older), (SocketKey::Packet(name, _), SocketKey::Packet(other, _)) if name == other)
    }
}

/// How the control thread found that a board can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    /// The kernel's number for the interface.
    pub index: u32,
    pub mtu: usize,
    pub source: End<Ipv4Addr>,
    pub next_hop: Mac,
    /// The AF_XDP interface's place among the gateway's. None for a kernel socket.
    pub interface: Option<usize>,
    /// Its interface lets the kernel or the card cut a run of datagrams apart.
    pub may_segment: bool,
    /// In place of the worker's channels.
    pub socket: Option<SocketKey>,
    /// Without AF_XDP: the packet socket for frames whose headers the kernel must not write.
    pub raw_socket: Option<SocketKey>,
    pub marks: Marks,
}
