//! IPbus 2.0 with packet id 0, for a board without usable status. It runs such a packet whenever it comes.

use super::{Answer, Dialect, Packet, ProbeReply};
use crate::engine::{Effect, EngineSettings, Notice};
use crate::ipbus2::reply::{self, ReplyWalk};
use crate::ipbus2::wire::{self, Kind};
use crate::ipbus2::{self, Codec, codec};
use crate::job::{Access, Capabilities, Cause, Packer, RawPacket};
use crate::words::ByteOrder;

/// Such a board cannot be asked how much it takes. This is uHAL's default.
const MAX_JOB_PACKET_BYTES: usize = 1400;
const ID_MASK: u32 = 0xfff;

pub(crate) struct Unnumbered;

fn order_of(packet: &[u8]) -> ByteOrder {
    wire::parse_control_header(packet).map_or(ByteOrder::Little, |(order, _)| order)
}

fn encode_raw(packer: &mut Packer, raw: RawPacket, limit: usize, packet: &mut Packet) -> Result<(), Cause> {
    packet.bytes.resize(limit, 0);
    let (order, _) = codec::copy_raw(packer, raw, &mut packet.bytes).map_err(|notice| match notice {
        Notice::Trouble(cause) => cause,
        _ => Cause::ExceedsMtu,
    })?;
    packet.bytes.truncate(4 * raw.request_words as usize);
    packet.client_head.copy_from_slice(&packet.bytes[..8]);
    order.set(&mut packet.bytes, 0, wire::control_header(0));
    packet.take(packer, Access::Raw(raw), 1);
    if wire::transactions(&packet.bytes, order).all(|transaction| transaction.kind == Kind::Read) {
        packet.effect = Effect::Reads;
    }
    Ok(())
}

impl Dialect for Unnumbered {
    const CAPABILITIES: &'static Capabilities = &ipbus2::CAPABILITIES;
    /// The board reports no buffers.
    const MAX_WINDOW: usize = 1;

    fn probe(&self, packet: &mut Packet) {
        packet.bytes.extend(wire::empty_read(0, 0, ByteOrder::Little));
        packet.tag_at = Some(4);
    }

    fn read_probe_reply(&mut self, reply: &[u8]) -> Option<ProbeReply> {
        Some(ProbeReply { tag: Some(self.tag_of(reply)?), verdict: Ok(()) })
    }

    fn encode(&self, packer: &mut Packer, _: &EngineSettings, limit: usize, packet: &mut Packet) -> Result<(), Cause> {
        packet.tag_at = Some(4);
        if let Some(Access::Raw(raw)) = packer.peek() {
            return encode_raw(packer, raw, limit, packet);
        }
        let mut bytes = std::mem::take(&mut packet.bytes);
        bytes.resize(limit.min(MAX_JOB_PACKET_BYTES), 0);
        let (length, _) =
            codec::pack(packer, 0, 0, &mut bytes, |packer, access, words| packet.take(packer, access, words));
        bytes.truncate(length);
        packet.bytes = bytes;
        Ok(())
    }

    /// The tag goes in the first transaction's id.
    fn set_tag(&self, packet: &mut Packet, tag: u32) -> u32 {
        let order = order_of(&packet.bytes);
        let first = order.get(&packet.bytes, 1).unwrap_or(0);
        order.set(&mut packet.bytes, 1, wire::with_transaction_id(first, (tag & ID_MASK) as u16));
        tag & ID_MASK
    }

    fn tag_of(&self, reply: &[u8]) -> Option<u32> {
        let (order, _) = wire::parse_control_header(reply)?;
        Some(order.get(reply, 1)? >> 16 & ID_MASK)
    }

    fn decode(&self, packet: &Packet, reply: &[u8], answer: &mut dyn FnMut(Answer)) -> Option<()> {
        // The reply may be to an earlier copy, whose tag was another.
        let order = order_of(&packet.bytes);
        let with_id_of =
            |source: &[u8]| Some(wire::with_transaction_id(order.get(reply, 1)?, (order.get(source, 1)? >> 16) as u16));
        let mut retagged = Vec::new();
        if self.tag_of(reply) != self.tag_of(&packet.bytes) {
            retagged.extend_from_slice(reply);
            order.set(&mut retagged, 1, with_id_of(&packet.bytes)?);
        }
        let reply = if retagged.is_empty() { reply } else { &retagged };
        Codec::check(&packet.bytes, reply).ok()?;
        if matches!(packet.pieces.first()?.access, Access::Raw(_)) {
            let mut head = packet.client_head;
            order.set(&mut head, 1, with_id_of(&packet.client_head)?);
            answer(Answer::Raw {
                head: &head,
                reply,
                has_bus_error: crate::ipbus2::codec::tells_of_bus_error(&packet.bytes, reply),
            });
            return Some(());
        }
        let mut walk = ReplyWalk::new(&packet.bytes, reply);
        for asked in wire::transactions(&packet.bytes, order) {
            answer(match walk.answer_to(asked) {
                reply::Answer::Done(data) if asked.kind.is_modify() => Answer::Modified(order.get(data, 0)),
                reply::Answer::Done(data) => Answer::Done(data),
                reply::Answer::Failed { words, data, cause } => {
                    Answer::Failed { words, data, cause, ran_on: 0, later_data: &[] }
                }
                reply::Answer::Skipped => Answer::Skipped,
                reply::Answer::Unreadable => Answer::Unreadable,
            });
        }
        Some(())
    }
}
