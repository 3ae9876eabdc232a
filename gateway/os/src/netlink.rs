//! Asking the kernel about interfaces, routes and neighbours.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use crateway_proto::net::Mac;
use ipnet::Ipv4Net;
use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::link::{
    InfoKind, InfoPortKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{RecvFlags, SendFlags, SocketFlags, SocketType};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: usize,
    pub uses_arp: bool,
    pub is_bond: bool,
    /// The bond, bridge or VRF that it belongs to.
    pub master: Option<u32>,
    pub is_in_vrf: bool,
    /// A run of datagrams that is sent as one is cut apart before anyone reads it. A virtual interface may
    /// pass it on whole, to a simulated board's packet socket.
    pub cuts_segments: bool,
    /// Switched on by the operator.
    pub is_up: bool,
    pub has_carrier: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct KernelRoute {
    pub interface: u32,
    pub source: Ipv4Addr,
    pub next_hop: Ipv4Addr,
    pub mtu: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    pub mac: Mac,
    /// The operator entered it.
    pub is_permanent: bool,
}

/// Asks the kernel about interfaces, routes and neighbours. Only the control thread may.
pub struct Netlink {
    socket: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
    /// The VRFs whose routes are tried before the host's own.
    pub vrfs: Vec<u32>,
}

impl Netlink {
    pub fn open() -> io::Result<Netlink> {
        let socket =
            rustix::net::socket_with(rustix::net::AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(Duration::from_secs(1)))?;
        Ok(Netlink { socket, sequence: 0, buffer: vec![0; 32 << 10], vrfs: Vec::new() })
    }

    /// A socket that becomes readable whenever any interface, IPv4 address, route or routing rule changes.
    pub fn watch_links() -> io::Result<OwnedFd> {
        let socket = Netlink::open()?.socket;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV4_RULE;
        rustix::net::bind(&socket, &rustix::net::netlink::SocketAddrNetlink::new(0, groups as u32))?;
        Ok(socket)
    }

    fn ask(&mut self, question: RouteNetlinkMessage) -> io::Result<RouteNetlinkMessage> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::from(question);
        message.header.flags = NLM_F_REQUEST;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        rustix::io::retry_on_intr(|| rustix::net::send(&self.socket, &bytes, SendFlags::empty()))?;
        loop {
            let (length, _) = rustix::io::retry_on_intr(|| {
                rustix::net::recv(&self.socket, &mut self.buffer[..], RecvFlags::empty())
            })?;
            let answer = NetlinkMessage::deserialize(&self.buffer[..length]).map_err(io::Error::other)?;
            match answer.payload {
                _ if answer.header.sequence_number != self.sequence => {}
                NetlinkPayload::InnerMessage(answer) => return Ok(answer),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                _ => return Err(unexpected()),
            }
        }
    }

    pub fn interface_named(&mut self, name: &str) -> io::Result<Interface> {
        let mut question = LinkMessage::default();
        question.attributes.push(LinkAttribute::IfName(name.to_owned()));
        self.interface(question)
    }

    pub fn interface_numbered(&mut self, index: u32) -> io::Result<Interface> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        self.interface(question)
    }

    /// Frames that the card has dropped for want of a buffer.
    pub fn missed_frames(&mut self, index: u32) -> io::Result<u64> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        match self.ask(RouteNetlinkMessage::GetLink(question))? {
            RouteNetlinkMessage::NewLink(link) => Ok(missed_frames_in(&link)),
            _ => Err(unexpected()),
        }
    }

    fn interface(&mut self, question: LinkMessage) -> io::Result<Interface> {
        let RouteNetlinkMessage::NewLink(link) = self.ask(RouteNetlinkMessage::GetLink(question))? else {
            return Err(unexpected());
        };
        let uses_arp =
            link.header.link_layer_type == LinkLayerType::Ether && !link.header.flags.contains(LinkFlags::Noarp);
        let has_kind = |info: &LinkInfo| matches!(info, LinkInfo::Kind(_));
        let is_virtual =
            link.attributes.iter().any(|it| matches!(it, LinkAttribute::LinkInfo(infos) if infos.iter().any(has_kind)));
        let mut interface = Interface {
            index: link.header.index,
            name: String::new(),
            mac: Mac::default(),
            mtu: 0,
            uses_arp,
            is_bond: false,
            master: None,
            is_in_vrf: false,
            cuts_segments: !is_virtual || link.attributes.contains(&LinkAttribute::GsoMaxSegs(1)),
            is_up: link.header.flags.contains(LinkFlags::Up),
            has_carrier: link.header.flags.contains(LinkFlags::LowerUp),
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::LinkInfo(infos) => {
                    interface.is_bond = infos.contains(&LinkInfo::Kind(InfoKind::Bond));
                    interface.is_in_vrf = infos.contains(&LinkInfo::PortKind(InfoPortKind::Vrf));
                }
                LinkAttribute::Controller(index) => interface.master = Some(index),

                LinkAttribute::Mtu(mtu) => interface.mtu = mtu as usize,
                LinkAttribute::Address(bytes) => interface.mac = bytes.try_into().map(Mac).unwrap_or_default(),
                _ => {}
            }
        }
        Ok(interface)
    }

    fn ask_route(&mut self, to: Ipv4Addr, through: Option<u32>, flags: RouteFlags) -> io::Result<RouteMessage> {
        let mut question = RouteMessage::default();
        question.header.address_family = AddressFamily::Inet;
        question.header.destination_prefix_length = 32;
        question.header.flags = flags;
        question.attributes.push(RouteAttribute::Destination(RouteAddress::Inet(to)));
        question.attributes.extend(through.map(RouteAttribute::Oif));
        match self.ask(RouteNetlinkMessage::GetRoute(question))? {
            RouteNetlinkMessage::NewRoute(answer) => Ok(answer),
            _ => Err(unexpected()),
        }
    }

    /// The one of [`Self::vrfs`] whose route to the board is at least as specific as the host's own. Between default
    /// routes the host's wins, so that naming an interface never leads other boards' packets astray.
    fn vrf_of(&mut self, board: Ipv4Addr) -> Option<u32> {
        if self.vrfs.is_empty() || board.is_loopback() {
            return None;
        }
        let vrfs = self.vrfs.clone();
        let mut entry = |vrf| self.ask_route(board, vrf, RouteFlags::FibMatch | RouteFlags::LookupTable).ok();
        let least_length = entry(None).map_or(0, |own| own.header.destination_prefix_length.max(1));
        let with_length = |vrf| {
            let header = entry(Some(vrf))?.header;
            (header.table != RouteHeader::RT_TABLE_MAIN).then_some((header.destination_prefix_length, vrf))
        };
        vrfs.into_iter().filter_map(with_length).max().filter(|&(length, _)| length >= least_length).map(|(_, vrf)| vrf)
    }

    /// All addresses that share the board's entry in the routing table. For a default route that is every one.
    pub fn subnet_of(&mut self, board: Ipv4Addr) -> io::Result<Ipv4Net> {
        let vrf = self.vrf_of(board);
        let entry = self.ask_route(board, vrf, RouteFlags::FibMatch)?;
        Ok(Ipv4Net::new(board, entry.header.destination_prefix_length).map_err(io::Error::other)?.trunc())
    }

    /// Broadcast and multicast addresses have no route: one request would reach many boards.
    pub fn route_to(&mut self, board: Ipv4Addr) -> io::Result<KernelRoute> {
        let vrf = self.vrf_of(board);
        let answer = self.ask_route(board, vrf, RouteFlags::empty())?;
        if !matches!(answer.header.kind, RouteType::Unicast | RouteType::Local) || board.is_unspecified() {
            return Err(io::ErrorKind::HostUnreachable.into());
        }
        let mut route = KernelRoute { interface: 0, source: Ipv4Addr::UNSPECIFIED, next_hop: board, mtu: None };
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Oif(index) => route.interface = index,
                RouteAttribute::PrefSource(RouteAddress::Inet(source)) => route.source = source,
                RouteAttribute::Gateway(RouteAddress::Inet(router)) => route.next_hop = router,
                RouteAttribute::Metrics(metrics) => {
                    let mtu = |metric| if let RouteMetric::Mtu(mtu) = metric { Some(mtu as usize) } else { None };
                    route.mtu = metrics.into_iter().find_map(mtu);
                }
                _ => {}
            }
        }
        Ok(route)
    }

    /// The address that the kernel would send a broadcast from. None if the interface has none.
    pub fn broadcast_source(&mut self, interface: u32) -> Option<Ipv4Addr> {
        let answer = self.ask_route(Ipv4Addr::BROADCAST, Some(interface), RouteFlags::empty()).ok()?;
        answer.attributes.into_iter().find_map(|attribute| match attribute {
            RouteAttribute::PrefSource(RouteAddress::Inet(source)) => Some(source),
            _ => None,
        })
    }

    pub fn neighbour(&mut self, interface: u32, address: Ipv4Addr) -> Option<Neighbour> {
        let mut question = NeighbourMessage::default();
        question.header.family = AddressFamily::Inet;
        question.header.ifindex = interface;
        question.attributes.push(NeighbourAttribute::Destination(NeighbourAddress::Inet(address)));
        let Ok(RouteNetlinkMessage::NewNeighbour(answer)) = self.ask(RouteNetlinkMessage::GetNeighbour(question))
        else {
            return None;
        };
        let is_permanent = matches!(answer.header.state, NeighbourState::Permanent | NeighbourState::Noarp);
        answer.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(bytes) => {
                Some(Neighbour { mac: Mac(bytes.try_into().ok()?), is_permanent })
            }
            _ => None,
        })
    }
}

/// Drivers count them under one name or the other.
fn missed_frames_in(link: &LinkMessage) -> u64 {
    let missed = |attribute: &LinkAttribute| match attribute {
        LinkAttribute::Stats64(counts) => counts.rx_missed_errors + counts.rx_fifo_errors,
        _ => 0,
    };
    link.attributes.iter().map(missed).sum()
}

fn unexpected() -> io::Error {
    io::Error::other("the kernel gave an unexpected netlink answer")
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::Stats64;

    use super::*;

    #[test]
    fn only_frames_without_a_buffer_count_as_missed() {
        let mut counts = Stats64::default();
        counts.rx_missed_errors = 3;
        counts.rx_fifo_errors = 40;
        counts.rx_dropped = 500;
        let mut link = LinkMessage::default();
        link.attributes.push(LinkAttribute::Stats64(counts));
        assert_eq!(missed_frames_in(&link), 43);
    }
}
