//! Frames on their way in, from any NIC queue or socket to the worker that owns their board.

use std::net::SocketAddrV4;

use crateway_proto::net::{Damage, EthernetHeader, Mac, RAW_ETHERTYPE, UdpFrameHeader};
use crateway_proto::target::{Endpoint, InterfaceName};
use crateway_proto::traffic::Direction;
use zerocopy::{FromBytes, IntoBytes};

use super::handoff::{Errand, Label};
use super::queues::{Queue, Reading};
use super::{BoardId, BoardLink, Links, SocketKey, Transmitter};
use crate::status::DropCause;
use crateway_os::{BATCH, Inbox};

/// A flood must not keep a worker from its clients and timers for longer than this many batches.
const MAX_BATCHES: usize = 32;

/// A packet for this worker. Its source may be no board at all.
pub(crate) struct Arrival<'a> {
    pub source: Endpoint,
    pub channel: u8,
    pub payload: Result<&'a [u8], Damage>,
}

/// What has happened on the connection to another hub.
pub(crate) enum HubNews<'a> {
    Connected,
    Bytes(&'a [u8]),
    Closed,
}

/// Whether an empty queue is worth a system call that lets the driver work.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Drive {
    Card,
    Nothing,
}

/// The buffers that kernel sockets are read into.
pub(crate) struct Receiver {
    inbox: Inbox,
    stream_buffer: Vec<u8>,
}

impl Default for Receiver {
    fn default() -> Receiver {
        Receiver { inbox: Inbox::default(), stream_buffer: vec![0; 64 << 10] }
    }
}

impl Receiver {
    /// Takes all that needs no epoll event to be found, and returns how much that was.
    #[inline]
    pub fn poll(&mut self, links: &mut Links, deliver: &mut impl FnMut(Arrival)) -> usize {
        let mut count = links.read_queues(deliver);
        count += links.read_handoff(deliver);
        if let Some(index) = links.hot_socket {
            count += self.read_socket(index, links, deliver);
        }
        count
    }

    #[inline]
    pub fn read_socket(&mut self, index: usize, links: &mut Links, deliver: &mut impl FnMut(Arrival)) -> usize {
        drain(|| {
            let count = self.inbox.receive(links.sockets.get(index));
            links.failure = self.inbox.failure.take().or(links.failure);
            for (source, bytes) in self.inbox.datagrams() {
                match links.sockets.key(index) {
                    // Every worker sees every frame, and takes those of its own boards.
                    Some(SocketKey::Packet(interface, _)) => _ = links.sort_raw(interface, bytes, deliver),
                    Some(SocketKey::Udp(local)) => {
                        let no_mac = Mac::default();
                        let header = UdpFrameHeader::new(no_mac.at(source), no_mac.at(local), bytes.len());
                        links.sort_datagram(&header, bytes, deliver);
                    }
                    None => {
                        if !links.taps.is_empty() {
                            links.trace_from_channel(source, index, bytes);
                        }
                        deliver(Arrival { source: Endpoint::Udp(source), channel: index as u8, payload: Ok(bytes) });
                    }
                }
            }
            count
        })
    }

    /// None when there is nothing more for now.
    pub fn read_hub(&mut self, id: BoardId, links: &mut Links) -> Option<HubNews<'_>> {
        let BoardLink::Stream(stream) = &mut links.reaches[id] else { return None };
        if !stream.is_connected && stream.has_peer() {
            stream.is_connected = true;
            return Some(HubNews::Connected);
        }
        stream.flush();
        match stream.read(&mut self.stream_buffer) {
            Ok(0) => None,
            Ok(length) => Some(HubNews::Bytes(&self.stream_buffer[..length])),
            Err(_) => {
                links.forget_route(id);
                Some(HubNews::Closed)
            }
        }
    }
}

#[inline]
fn drain(mut receive_batch: impl FnMut() -> usize) -> usize {
    let mut total = 0;
    for _ in 0..MAX_BATCHES {
        let count = receive_batch();
        total += count;
        if count < BATCH {
            break;
        }
    }
    total
}

impl Links {
    /// No reply is expected, so no socket is worth a system call until epoll says so.
    #[inline]
    pub fn stop_polling_sockets(&mut self) {
        self.hot_socket = None;
    }

    #[inline]
    fn read_queues(&mut self, deliver: &mut impl FnMut(Arrival)) -> usize {
        let mut rota = std::mem::take(&mut self.rota);
        let mut count = rota.read_busy(|index| self.read_queue(index, Drive::Card, deliver));
        count += rota.read_idle(1, |index| self.read_queue(index, Drive::Nothing, deliver));
        self.rota = rota;
        count
    }

    /// For when epoll says that some queue has a frame.
    pub fn read_idle_queues(&mut self, deliver: &mut impl FnMut(Arrival)) {
        let mut rota = std::mem::take(&mut self.rota);
        rota.read_idle(usize::MAX, |index| self.read_queue(index, Drive::Nothing, deliver));
        self.rota = rota;
    }

    #[inline]
    fn read_queue(&mut self, index: usize, drive: Drive, deliver: &mut impl FnMut(Arrival)) -> Reading {
        let Queue { interface, is_exit, .. } = self.queues[index];
        let Some(mut socket) = self.queues[index].socket.take() else { return Reading { frames: 0, may_idle: true } };
        let frames = drain(|| socket.receive(|frame| self.sort(interface, frame, deliver)));
        let woken = match frames {
            0 if drive == Drive::Card => socket.poll_card(),
            1.. if socket.is_receiver_asleep() => socket.wake_receiver(),
            _ => Ok(()),
        };
        if woken.is_err() {
            self.queues[index].needs_wake_up = true;
            self.has_sleeping_queue = true;
        }
        // Without a descriptor, epoll could not tell of its frames.
        let may_idle = !is_exit && socket.descriptor().is_some();
        self.queues[index].socket = Some(socket);
        self.counts.received += frames as u64;
        Reading { frames, may_idle }
    }

    #[inline]
    fn exits_have_room(&mut self) -> bool {
        self.exits.iter().all(|exit| match *exit {
            Some(Transmitter::Queue(queue)) => self.queues[queue].has_room_or_is_stuck(&self.clock),
            Some(Transmitter::Worker(_)) | None => true,
        })
    }

    #[inline]
    fn read_handoff(&mut self, deliver: &mut impl FnMut(Arrival)) -> usize {
        let mut count = 0;
        // A request that is taken must find room, since some protocols cannot repeat it.
        while count < MAX_BATCHES * BATCH
            && !self.handoff().frames.is_empty()
            && self.exits_have_room()
            && let Some(frame) = self.handoff().frames.pop()
        {
            let Label { errand, interface } = frame.label;
            match errand {
                Errand::Deliver => self.sort(interface, &frame.bytes, deliver),
                Errand::Transmit => self.send_frame(interface, &[], &frame.bytes),
                Errand::GiveReceipt { worker } => self.owe_receipt(worker, interface),
            }
            self.handoff().frames.give_back(frame);
            count += 1;
        }
        count
    }

    /// The kernel has taken the headers off, so they are made up again.
    #[cold]
    fn trace_from_channel(&mut self, source: SocketAddrV4, channel: usize, payload: &[u8]) {
        let Some(route) = self.route_to(&Endpoint::Udp(source)) else { return };
        let local = SocketAddrV4::new(route.source.address, self.sockets.port(channel));
        let header = UdpFrameHeader::new(route.next_hop.at(source), route.source.mac.at(local), payload.len());
        self.trace(Endpoint::Udp(source), Direction::FromBoard, header.as_bytes(), payload);
    }

    /// Delivers a frame, hands it to its owner, or drops it.
    #[inline]
    fn sort(&mut self, interface: usize, frame: &[u8], deliver: &mut impl FnMut(Arrival)) {
        if let Some((header, rest)) = UdpFrameHeader::split(frame) {
            return self.sort_datagram(header, rest, deliver);
        }
        let name = self.interface_names.get(interface).copied().flatten();
        match name.and_then(|name| self.sort_raw(name, frame, deliver)) {
            Some(owner) if owner == self.worker => {}
            Some(owner) => {
                self.counts.handed_off += 1;
                self.hand_off(owner, Label { errand: Errand::Deliver, interface }, &[], frame);
            }
            None => self.counts.drops.count(DropCause::MalformedFrame),
        }
    }

    /// Returns the frame's owner, and delivers it if that is this worker.
    fn sort_raw(&mut self, interface: InterfaceName, frame: &[u8], deliver: &mut impl FnMut(Arrival)) -> Option<usize> {
        let (header, payload) = EthernetHeader::ref_from_prefix(frame).ok()?;
        if header.ethertype != RAW_ETHERTYPE {
            return None;
        }
        let source = Endpoint::Ethernet { interface, mac: header.source };
        let owner = source.owner(self.handoffs.len());
        if owner != self.worker {
            return Some(owner);
        }
        if !self.taps.is_empty() {
            self.trace(source, Direction::FromBoard, &[], frame);
        }
        // A board that has lost power, or that another host has opened, speaks to another address.
        if self.route_to(&source).is_some_and(|route| route.source.mac == header.destination) {
            deliver(Arrival { source, channel: 0, payload: Ok(payload) });
        } else {
            self.counts.drops.count(DropCause::UnknownSource);
        }
        Some(owner)
    }

    #[inline]
    fn sort_datagram(&mut self, header: &UdpFrameHeader, rest: &[u8], deliver: &mut impl FnMut(Arrival)) {
        let source = Endpoint::Udp(header.source());
        let owner = source.owner(self.handoffs.len());
        if owner != self.worker {
            self.counts.handed_off += 1;
            // A UDP board is known by its address, so the interface does not matter.
            let label = Label { errand: Errand::Deliver, interface: 0 };
            self.hand_off(owner, label, header.as_bytes(), rest);
            return;
        }
        if !self.taps.is_empty() {
            self.trace(source, Direction::FromBoard, header.as_bytes(), rest);
        }
        match self.sockets.channel_of(header.destination().port()) {
            Some(channel) => deliver(Arrival { source, channel, payload: header.checked_payload(rest) }),
            None => self.counts.drops.count(DropCause::UnknownSource),
        }
    }
}
