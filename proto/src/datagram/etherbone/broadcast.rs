//! Posted writes to every EtherBone board on an interface. Nothing answers, so nothing is ever repeated.

use std::time::Duration;

use super::Etherbone;
use super::cycle::{ErrorCheck, Room};
use super::wire::{MAX_RECORD, NO_READS, Widths, describe, flag};
use crate::counters::Counter;
use crate::datagram::{Check, Packet, Piece, capabilities, transfer};
use crate::engine::{Context, Engine, EngineSettings, Offer, Wire};
use crate::job::{Access, AfterError, Capabilities, Cause, Clients, JobId, Packer};
use crate::time::Time;
use crate::traffic::Load;

pub(crate) const BROADCAST_CAPABILITIES: Capabilities = Capabilities {
    clients: Clients::None,
    is_one_way: true,
    describe: |packet, _, out| describe(packet, None, out),
    ..capabilities(4, u32::MAX as u64, |_| false)
};

/// Boards cannot be asked for their widths, and timing receivers have these.
const RECEIVER: Etherbone = Etherbone { address_widths: 4, data_widths: 4, is_little_endian: false };

#[derive(Default)]
pub(crate) struct Broadcast {
    packet: Packet,
}

impl Broadcast {
    fn encode(&mut self, packer: &mut Packer, limit: usize) -> Result<(), Cause> {
        let room = Room { check: ErrorCheck::None, bytes: limit };
        self.packet.clear();
        RECEIVER.check_cycles(packer, room, &mut self.packet)?;
        Widths::WORDS.push_packet_header(&mut self.packet.bytes, NO_READS);
        while let Some(access) = packer.peek()
            && RECEIVER
                .take_cycle(packer, room, &mut self.packet)
                .unwrap_or_else(|| self.take_block(packer, access, limit))
        {}
        if self.packet.pieces.is_empty() { Err(Cause::ExceedsMtu) } else { Ok(()) }
    }

    /// As much as fits one record, which is a cycle of its own. False if that is nothing.
    fn take_block(&mut self, packer: &mut Packer, access: Access, limit: usize) -> bool {
        let Some((block, direction)) = transfer(access) else { return false };
        let packet = &mut self.packet;
        let start = packet.bytes.len();
        // The record's header and its address take a word each.
        let room = (limit.saturating_sub(start) / 4).saturating_sub(2);
        let words = Etherbone::words_that_fit(Widths::WORDS, &block, direction, room.min(MAX_RECORD));
        if words > 0 {
            RECEIVER.push_operations(Widths::WORDS, packer, block, direction, words, packet);
            packet.bytes[start] |= flag::CYC;
            packet.pieces.push(Piece { access, words, check: Check::None });
            packet.take_added(packer, packet.pieces.len() - 1);
        }
        words > 0
    }
}

impl Engine for Broadcast {
    fn receive(&mut self, _cx: &mut Context, _channel: u8, _payload: &[u8]) {}

    fn advance(&mut self, _cx: &mut Context, _wire: &mut dyn Wire) {}

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, id: JobId) -> Offer {
        if !wire.has_room() {
            return Offer::Busy;
        }
        let job = cx.jobs.for_settling(id);
        let mut at = job.cursor();
        // No error is ever seen, so there is nothing to wait for between two writes.
        job.options.pipelined = true;
        let mut packer = Packer::new(job, &BROADCAST_CAPABILITIES, AfterError::RunsOn);
        if let Err(cause) = self.encode(&mut packer, wire.max_payload()) {
            job.stop(cause);
            return Offer::NeededNoPacket;
        }
        let bytes = self.packet.bytes.len();
        wire.send(0, &self.packet.bytes);
        job.answered(cx.now);
        for piece in &self.packet.pieces {
            job.settle_unconfirmed(at, piece.words);
            at = job.after(at, piece.words);
        }
        cx.counters.count(Counter::Packets);
        cx.traffic.sent_aside(Load::request(bytes));
        cx.traffic.progressed();
        Offer::Sent { bytes }
    }

    fn route_lost(&mut self, _cx: &mut Context, _cause: Cause) {}

    fn reconfigure(&mut self, _: EngineSettings) -> bool {
        true
    }

    fn next_timer(&self) -> Time {
        Time::NEVER
    }

    fn in_flight(&self) -> usize {
        0
    }

    fn diagnosis(&self) -> Cause {
        Cause::GatewayLate
    }

    /// It owes no answer, so it is never in trouble for lack of one.
    fn is_answering(&self) -> bool {
        true
    }

    fn round_trip(&self) -> Option<Duration> {
        None
    }
}
