//! The IPbus 2.0 reference firmware: its ids, buffers and histories.

mod transactor;

use std::collections::VecDeque;
use std::net::SocketAddrV4;

use crateway_proto::net::{UDP_FRAME_HEADER_BYTES, UdpFrameHeader};
use crateway_proto::time::Time;
use crateway_proto::words::ByteOrder;
use transactor::Transactor;
use zerocopy::IntoBytes;

use super::bus::{Bus, map};
use super::stack::{self, Arrival};
use super::{Emulator, Identity, Output};

/// A buffer holds this much beside the packet.
const BUFFER_OVERHEAD: usize = 48;

/// A rough clock, in nanoseconds: enough to order frames that come back to back.
mod timing {
    pub const PER_PACKET: u64 = 300;
    pub const PER_WORD: u64 = 64;

    pub fn on_the_wire(frame: &[u8]) -> u64 {
        8 * (frame.len().max(60) as u64 + 24)
    }
}

mod event {
    pub const CONTROL: u8 = 2;
    pub const STATUS: u8 = 3;
    pub const RESEND: u8 = 4;
    pub const BAD_HEADER: u8 = 5;
    pub const PING: u8 = 6;
    pub const ARP: u8 = 7;
    pub const RARP: u8 = 8;
    pub const FINISHED: u8 = 0xb;
    pub const HANDED_OVER: u8 = 0xc;
    pub const REPLY_READY: u8 = 0xd;
    pub const SENT: u8 = 0xe;
    pub const OTHER: u8 = 0xf;
    pub const DROPPED: u8 = 0x40;
    pub const BAD_CRC: u8 = 0x80;
}

/// The choices that a firmware's author has made.
#[derive(Clone, Copy, Debug)]
pub struct Build {
    pub buffers: usize,
    pub buffer_bytes: usize,
    pub first_id: u16,
    pub ram_words: u32,
    pub uses_rarp: bool,
    /// As the protocol document has it, and unlike the firmware.
    pub runs_past_errors: bool,
    /// Firmware before v1.11.
    pub drops_nonzero_tos: bool,
    /// A fault of some home-made boards.
    pub answers_unknown_resend_with_zeros: bool,
    /// A fault of some software targets: the id is echoed and counted, and never checked.
    pub runs_any_id: bool,
}

impl Build {
    /// The reference firmware, with so much RAM.
    pub const fn with_ram(ram_words: u32) -> Build {
        Build {
            buffers: 16,
            buffer_bytes: 2048,
            first_id: 1,
            ram_words,
            uses_rarp: false,
            runs_past_errors: false,
            drops_nonzero_tos: false,
            answers_unknown_resend_with_zeros: false,
            runs_any_id: false,
        }
    }
}

impl Default for Build {
    fn default() -> Build {
        Build::with_ram(map::RAM_WORDS)
    }
}

struct Queued {
    header: UdpFrameHeader,
    order: ByteOrder,
    id: u16,
    buffer: usize,
    words: usize,
    arrived: u64,
}

#[derive(Clone, Default)]
struct ReplyBuffer {
    frame: Vec<u8>,
    /// Set when it is transmitted, not when it is filled.
    id: Option<u16>,
    resending_until: u64,
}

#[derive(Default)]
struct Histories {
    traffic: u128,
    received: [[u8; 4]; 4],
    sent: [[u8; 4]; 4],
}

impl Histories {
    fn note(&mut self, events: &[u8]) {
        self.traffic = events.iter().fold(self.traffic, |traffic, &event| traffic << 8 | u128::from(event));
    }
}

fn shift_in(headers: &mut [[u8; 4]; 4], packet: &[u8]) {
    headers.rotate_left(1);
    headers[3].copy_from_slice(&packet[..4]);
}

/// An IPbus 2.0 board, with the buffers and habits of the real core.
pub struct Firmware {
    build: Build,
    identity: Identity,
    has_address: bool,
    bus: Bus,
    expected_id: u16,
    /// Never cleared: a short packet leaves the end of an earlier one in place.
    requests: Vec<Vec<u8>>,
    next_request: usize,
    queue: VecDeque<Queued>,
    replies: Vec<ReplyBuffer>,
    /// The buffer that the next reply will go to.
    claimed: usize,
    last_reply_bytes: usize,
    histories: Histories,
    clock: u64,
    bus_free_at: u64,
}

impl Firmware {
    pub fn new(identity: Identity, build: Build) -> Firmware {
        Firmware {
            build,
            identity,
            has_address: !build.uses_rarp,
            bus: Bus::ipbus(build.ram_words),
            expected_id: build.first_id,
            requests: vec![Vec::new(); build.buffers],
            next_request: 0,
            queue: VecDeque::new(),
            replies: vec![ReplyBuffer::default(); build.buffers],
            claimed: 0,
            last_reply_bytes: UDP_FRAME_HEADER_BYTES + 4,
            histories: Histories::default(),
            clock: 0,
            bus_free_at: 0,
        }
    }

    /// A frame that the MAC has flagged as corrupt.
    pub fn receive_corrupt(&mut self) {
        self.histories.note(&[event::BAD_CRC | event::CONTROL]);
    }

    fn receive_datagram(&mut self, header: &UdpFrameHeader, packet: &[u8], out: Output) {
        match *packet {
            _ if self.build.drops_nonzero_tos && header.ip.type_of_service != 0 => self.histories.note(&[event::OTHER]),
            [0x20, high, low, 0xf0, ..] => self.accept(header, packet, ByteOrder::Big, u16::from_be_bytes([high, low])),
            [0xf0, low, high, 0x20, ..] => {
                self.accept(header, packet, ByteOrder::Little, u16::from_be_bytes([high, low]))
            }
            [0x20, 0, 0, 0xf1, ..] if packet.len() == 64 => self.send_status(header, out),
            [0x20, high, low, 0xf2, ..] => self.resend(header, u16::from_be_bytes([high, low]), out),
            _ => self.histories.note(&[event::BAD_HEADER]),
        }
    }

    fn accept(&mut self, header: &UdpFrameHeader, packet: &[u8], order: ByteOrder, id: u16) {
        if id != 0 && id != self.expected_id && !self.build.runs_any_id {
            return self.histories.note(&[event::BAD_HEADER]);
        }
        if self.queue.len() == self.build.buffers || packet.len() + BUFFER_OVERHEAD > self.build.buffer_bytes {
            return self.histories.note(&[event::DROPPED | event::CONTROL]);
        }
        if id != 0 {
            self.expected_id = id.checked_add(1).unwrap_or(1);
        }
        let buffer = &mut self.requests[self.next_request];
        buffer.resize(buffer.len().max(packet.len()), 0);
        buffer[..packet.len()].copy_from_slice(packet);
        shift_in(&mut self.histories.received, packet);
        self.histories.note(if self.queue.is_empty() {
            &[event::CONTROL, event::HANDED_OVER]
        } else {
            &[event::CONTROL]
        });
        self.queue.push_back(Queued {
            header: *header,
            order,
            id,
            buffer: self.next_request,
            words: packet.len() / 4,
            arrived: self.clock,
        });
        self.next_request = (self.next_request + 1) % self.build.buffers;
    }

    fn send_status(&mut self, request: &UdpFrameHeader, out: Output) {
        let head = [
            0x2000_00f1,
            self.build.buffer_bytes as u32 - 8,
            self.build.buffers as u32,
            0x2000_00f0 | u32::from(self.expected_id) << 8,
        ];
        let mut header = stack::reply_header(request, 64);
        header.ip.checksum = request.ip.checksum;
        let Histories { traffic, received, sent } = &self.histories;
        let parts = [
            header.as_bytes(),
            &head.map(u32::to_be_bytes).concat(),
            &traffic.to_be_bytes(),
            received.as_bytes(),
            sent.as_bytes(),
        ];
        let mut frame = parts.concat();
        if !self.has_address {
            frame.fill(0);
        }
        out(&frame);
        self.histories.note(&[event::STATUS, event::SENT]);
    }

    /// The stored frame goes to the sender of the original request, whoever asks.
    fn resend(&mut self, request: &UdpFrameHeader, id: u16, out: Output) {
        let Some(reply) = self.replies.iter_mut().rfind(|reply| reply.id == Some(id)) else {
            if self.build.answers_unknown_resend_with_zeros {
                out(&stack::reply_frame(request, &[0; 64]));
            }
            return self.histories.note(&[event::DROPPED | event::RESEND]);
        };
        out(&reply.frame);
        reply.resending_until = self.clock + timing::on_the_wire(&reply.frame) + timing::PER_PACKET;
        shift_in(&mut self.histories.sent, &reply.frame[UDP_FRAME_HEADER_BYTES..]);
        self.histories.note(&[event::RESEND, event::SENT]);
    }

    /// Runs the queued packets that would have finished by `time`.
    fn run_until(&mut self, time: u64, out: Output) {
        while let Some(packet) = self.queue.front().filter(|_| !self.bus.is_held) {
            // Only the first transaction's length is looked at, which is enough for a rough clock.
            let first_count = packet.order.get(&self.requests[packet.buffer], 1).map_or(0, |header| header >> 8 & 0xff);
            let finish =
                packet.arrived.max(self.bus_free_at) + timing::PER_PACKET + timing::PER_WORD * u64::from(first_count);
            let Some(packet) = self.queue.pop_front_if(|_| finish <= time) else { return };
            self.bus_free_at = finish;
            self.execute(&packet);
            self.transmit(&packet, out);
            if !self.queue.is_empty() {
                self.histories.note(&[event::HANDED_OVER]);
            }
        }
    }

    fn execute(&mut self, packet: &Queued) {
        let request = &self.requests[packet.buffer];
        let frame = &mut self.replies[self.claimed].frame;
        let start = UDP_FRAME_HEADER_BYTES;
        frame.resize(if packet.words == 1 { self.last_reply_bytes } else { start + 4 }, 0);
        frame[start..start + 4].copy_from_slice(&request[..4]);
        let flags = if self.build.uses_rarp { 0x1b } else { 0x1d };
        let mac = self.identity.mac.to_bits();
        let mut transactor = Transactor {
            bus: &mut self.bus,
            order: packet.order,
            request,
            reply: frame,
            reply_limit: start + self.build.buffer_bytes - BUFFER_OVERHEAD,
            configuration: [0, mac as u32, flags << 16 | (mac >> 32) as u32, self.identity.address.ip().to_bits()],
            next_word: 1,
            runs_past_errors: self.build.runs_past_errors,
        };
        transactor.run(packet.words);
        let header = stack::reply_header(&packet.header, frame.len() - start);
        frame[..start].copy_from_slice(header.as_bytes());
        self.last_reply_bytes = frame.len();
        self.histories.note(&[event::FINISHED, event::REPLY_READY]);
    }

    fn transmit(&mut self, packet: &Queued, out: Output) {
        let reply = &mut self.replies[self.claimed];
        let now = self.bus_free_at;
        // The overwrite race: a reply put into a buffer that is being resent keeps the old label,
        // and is never sent.
        if reply.resending_until <= now {
            out(&reply.frame);
            let has_transactions = reply.frame.len() > UDP_FRAME_HEADER_BYTES + 4;
            reply.id = has_transactions.then_some(packet.id);
            if has_transactions {
                shift_in(&mut self.histories.sent, &reply.frame[UDP_FRAME_HEADER_BYTES..]);
            }
            self.histories.note(&[event::SENT]);
        }
        // The skip race: a buffer that is being resent is passed over, and its successor is lost early.
        let mut ring = (1..=self.build.buffers).map(|step| (self.claimed + step) % self.build.buffers);
        self.claimed = ring.find(|&buffer| self.replies[buffer].resending_until <= now).unwrap_or(self.claimed);
    }
}

impl Emulator for Firmware {
    fn receive(&mut self, _now: Time, frame: &[u8], out: Output) {
        self.clock += timing::on_the_wire(frame);
        self.run_until(self.clock, out);
        let mut answer = |event, frame: Vec<u8>| {
            out(&frame);
            self.histories.note(&[event, event::SENT]);
        };
        match stack::classify(frame, &self.identity) {
            Arrival::Datagram(header, packet) => self.receive_datagram(header, packet, out),
            Arrival::Arp(reply) if self.has_address => answer(event::ARP, reply),
            Arrival::Ping(reply) if self.has_address => answer(event::PING, reply),
            Arrival::Rarp(ip) if !self.has_address => {
                self.identity.address.set_ip(ip);
                self.has_address = true;
                self.histories.note(&[event::RARP]);
            }
            Arrival::Other(true) => {}
            _ => self.histories.note(&[event::OTHER]),
        }
    }

    fn settle(&mut self, _now: Time, out: Output) {
        self.run_until(u64::MAX, out);
        // Long enough for any resend to have left.
        self.clock = self.clock.max(self.bus_free_at) + 1_000_000;
    }

    fn reset(&mut self) {
        self.expected_id = 1;
        self.next_request = 0;
        self.claimed = 0;
        self.has_address = !self.build.uses_rarp;
        self.queue.clear();
        for reply in &mut self.replies {
            (reply.id, reply.resending_until) = (None, 0);
        }
        self.histories = Histories::default();
    }

    fn bus(&mut self) -> &mut Bus {
        &mut self.bus
    }

    /// A read of address 0, under the id that the board expects.
    fn foreign_request(&self) -> Option<Vec<u8>> {
        let packet = [0x2000_00f0 | u32::from(self.expected_id) << 8, 0x2000_010f, 0].map(u32::to_le_bytes).concat();
        // The discard port of the board's own address, so that the reply leaves no test network.
        let stranger = Identity::at(SocketAddrV4::new(*self.identity.address.ip(), 9));
        let header = UdpFrameHeader::new(
            stranger.mac.at(stranger.address),
            self.identity.mac.at(self.identity.address),
            packet.len(),
        );
        Some([header.as_bytes(), &packet].concat())
    }
}
