//! Packets on their way out.

use std::net::SocketAddrV4;
use std::time::Duration;

use crateway_proto::engine::{BROADCAST, CHANNELS};
use crateway_proto::net::{
    ETHERTYPE_VLAN, EthernetHeader, IP_UDP_HEADER_BYTES, Mac, RAW_ETHERTYPE, UDP_FRAME_HEADER_BYTES, UdpFrameHeader,
    VLAN_TAG_BYTES,
};
use crateway_proto::target::Endpoint;
use crateway_proto::traffic::Direction;
use zerocopy::IntoBytes;

use super::handoff::{Errand, Label};
use super::sockets::SocketChoice;
use super::{BoardId, BoardLink, Links, Queue, Route, Transmitter};
use crate::status::DropCause;
use crateway_os::Clock;

const MIN_ETHERNET_PAYLOAD: usize = 46;
/// A transmit ring that stays full for this long is stuck, as when its interface is down. Packets
/// are then dropped, so that their engines time out and the worker can sleep.
const STUCK_AFTER: Duration = Duration::from_millis(20);

/// A route, with the place of its packet socket.
#[derive(Clone, Copy)]
struct RouteAndSocket<'a> {
    route: &'a Route,
    raw_socket: Option<usize>,
}

/// The header with an 802.1Q tag behind its two addresses. VLAN 0 leaves the choice of the VLAN to the switch.
fn with_priority<'a>(header: &[u8], priority: u8, room: &'a mut [u8]) -> &'a [u8] {
    let (addresses, rest) = header.split_at(2 * size_of::<Mac>());
    let tag = addresses.iter().copied().chain(ETHERTYPE_VLAN.to_be_bytes()).chain([priority << 5, 0]);
    for (to, byte) in room.iter_mut().zip(tag.chain(rest.iter().copied())) {
        *to = byte;
    }
    &room[..header.len() + VLAN_TAG_BYTES]
}

impl Queue {
    #[inline]
    pub(super) fn has_room_or_is_stuck(&mut self, clock: &Clock) -> bool {
        if self.socket.as_mut().is_some_and(|socket| socket.has_room()) {
            self.full_since = None;
            return true;
        }
        let now = clock.now();
        now - *self.full_since.get_or_insert(now) > STUCK_AFTER
    }
}

impl Links {
    #[inline]
    pub(super) fn send_frame(&mut self, interface: usize, header: &[u8], payload: &[u8]) {
        let socket = match self.exits[interface] {
            Some(Transmitter::Queue(queue)) => self.queues[queue].socket.as_mut(),
            Some(Transmitter::Worker(worker)) => {
                self.hand_off(worker, Label { errand: Errand::Transmit, interface }, header, payload);
                return;
            }
            None => None,
        };
        if let Some(socket) = socket
            && socket.has_room()
        {
            socket.stage(header, payload);
        } else {
            self.counts.drops.count(DropCause::TransmitFailed);
        }
    }

    #[inline]
    fn send_datagram(&mut self, board: SocketAddrV4, way: RouteAndSocket, socket: usize, payload: &[u8]) {
        let route = way.route;
        let header = |links: &Links| {
            let source = SocketAddrV4::new(route.source.address, links.sockets.port(socket));
            UdpFrameHeader::new(route.source.mac.at(source), route.next_hop.at(board), payload.len())
        };
        if route.interface.is_some() || way.raw_socket.is_some() {
            return self.send_ip(Endpoint::Udp(board), way, header(self), payload);
        }
        if !self.taps.is_empty() {
            self.trace(Endpoint::Udp(board), Direction::ToBoard, header(self).as_bytes(), payload);
        }
        self.stage(SocketChoice { socket, may_segment: route.may_segment }, Some(board), &[payload]);
    }

    #[inline]
    fn send_ip(&mut self, endpoint: Endpoint, way: RouteAndSocket, mut header: UdpFrameHeader, payload: &[u8]) {
        if way.route.marks.dscp != 0 {
            header.ip.type_of_service = way.route.marks.dscp << 2;
            header.ip.fill_checksum();
        }
        self.send_whole(endpoint, way, header.as_bytes(), payload);
    }

    fn send_raw(&mut self, endpoint: Endpoint, way: RouteAndSocket, channel: u8, payload: &[u8]) {
        let destination = if channel == BROADCAST { Mac::BROADCAST } else { way.route.next_hop };
        let header = EthernetHeader { destination, source: way.route.source.mac, ethertype: RAW_ETHERTYPE.into() };
        // Not every driver pads a short frame, and veth does not.
        let mut padded = [0; MIN_ETHERNET_PAYLOAD];
        let mut payload = payload;
        if payload.len() < padded.len() {
            padded[..payload.len()].copy_from_slice(payload);
            payload = &padded;
        }
        self.send_whole(endpoint, way, header.as_bytes(), payload);
    }

    /// A frame whose headers are all ours.
    #[inline]
    fn send_whole(&mut self, endpoint: Endpoint, way: RouteAndSocket, header: &[u8], payload: &[u8]) {
        if !self.taps.is_empty() {
            self.trace(endpoint, Direction::ToBoard, header, payload);
        }
        let mut room = [0; UDP_FRAME_HEADER_BYTES + VLAN_TAG_BYTES];
        let header = way.route.marks.priority.map_or(header, |priority| with_priority(header, priority, &mut room));
        match (way.route.interface, way.raw_socket) {
            (Some(interface), _) => self.send_frame(interface, header, payload),
            (None, Some(socket)) => self.stage(SocketChoice { socket, may_segment: false }, None, &[header, payload]),
            (None, None) => self.counts.drops.count(DropCause::TransmitFailed),
        }
    }

    #[inline]
    fn stage(&mut self, way: SocketChoice, destination: Option<SocketAddrV4>, parts: &[&[u8]]) {
        let socket = way.socket;
        self.sockets.stage(way, destination, parts);
        let may_receive = self.worker == 0 || destination.is_none() || socket < CHANNELS.into();
        if may_receive {
            self.hot_socket = Some(self.hot_socket.map_or(socket, |hot| hot.min(socket)));
        }
    }

    /// False if there was no room.
    pub(super) fn hand_off(&mut self, worker: usize, label: Label, header: &[u8], payload: &[u8]) -> bool {
        let has_room = self.handoffs[worker].frames.push(label, header, payload);
        if !has_room {
            self.counts.drops.count(DropCause::HandoffFull);
        }
        self.handed_to |= 1 << worker;
        has_room
    }

    /// Sends the batch. Returns false if some of it needs another try.
    #[inline]
    pub fn flush(&mut self) -> bool {
        let mut is_complete = true;
        for exit in &self.exits {
            if let Some(Transmitter::Queue(queue)) = *exit
                && let Some(socket) = &mut self.queues[queue].socket
            {
                is_complete &= socket.flush().inspect_err(|&failure| self.failure = Some(failure)).unwrap_or(false);
            }
        }
        self.counts.drops.add(DropCause::TransmitFailed, self.sockets.flush() as u64);
        while let Some(id) = self.unflushed_streams.pop() {
            if let BoardLink::Stream(stream) = &mut self.reaches[id] {
                stream.flush();
            }
        }
        while self.handed_to != 0 {
            self.handoffs[self.handed_to.trailing_zeros() as usize].wake_if_asleep();
            self.handed_to &= self.handed_to - 1;
        }
        self.give_receipts() && is_complete
    }

    #[inline]
    pub fn max_payload(&self, id: BoardId) -> usize {
        match &self.reaches[id] {
            BoardLink::Direct { endpoint: Endpoint::Ethernet { .. }, route, .. } => route.mtu,
            BoardLink::Direct { route, .. } => route.mtu - IP_UDP_HEADER_BYTES,
            BoardLink::Stream(_) | BoardLink::Unknown => 0,
        }
    }

    #[inline]
    pub fn has_room(&mut self, id: BoardId) -> bool {
        match &self.reaches[id] {
            BoardLink::Direct { route: Route { interface: Some(interface), .. }, .. } => match self.exits[*interface] {
                Some(Transmitter::Queue(queue)) => self.queues[queue].has_room_or_is_stuck(&self.clock),
                // Half stays free for replies, and for other workers.
                Some(Transmitter::Worker(worker)) => self.handoffs[worker].frames.is_half_free(),
                None => true,
            },
            BoardLink::Direct { .. } => self.sockets.has_room(),
            BoardLink::Stream(_) | BoardLink::Unknown => true,
        }
    }

    #[inline]
    pub fn send(&mut self, id: BoardId, channel: u8, payload: &[u8]) {
        match &mut self.reaches[id] {
            &mut BoardLink::Direct { endpoint, route, socket, raw_socket } => {
                let way = RouteAndSocket { route: &route, raw_socket };
                match endpoint {
                    Endpoint::Udp(board) => self.send_datagram(board, way, socket.unwrap_or(channel.into()), payload),
                    Endpoint::Broadcast { port, .. } => {
                        self.send_ip(
                            endpoint,
                            way,
                            UdpFrameHeader::broadcast(route.source, port, payload.len()),
                            payload,
                        );
                    }
                    _ => self.send_raw(endpoint, way, channel, payload),
                }
            }
            BoardLink::Stream(stream) => {
                if stream.stage(payload) {
                    self.unflushed_streams.push(id);
                }
            }
            BoardLink::Unknown => self.counts.drops.count(DropCause::TransmitFailed),
        }
    }
}
