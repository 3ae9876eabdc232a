//! The LiteX dialect of EtherBone. Only three packet forms are safe: any other can hang the board
//! or make it write to wrong addresses.

use super::etherbone::MAGIC;
use super::{Answer, Dialect, Packet, ProbeReply, capabilities};
use crate::engine::EngineSettings;
use crate::job::{Capabilities, Cause, Packer, Stride, Transfer};
use crate::words::ByteOrder::Big;

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    clients: crate::job::Clients::Etherbone,
    replies_to_own_port: true,
    answers_writes: false,
    describe: |packet, _, out| super::etherbone::describe(packet, Some(header(0).len()), out),
    ..capabilities(4, u32::MAX as u64, |_| false)
};

/// The smallest build's. A board cannot be asked for its own.
const DEFAULT_BURST: u32 = 4;
const PROBE: u8 = 1;
const PROBE_REPLY: u8 = 2;

pub fn header(flags: u8) -> [u8; 8] {
    [MAGIC[0], MAGIC[1], 0x10 | flags, 0x44, 0, 0, 0, 0]
}

pub(crate) struct Litex;

impl Dialect for Litex {
    const CAPABILITIES: &'static Capabilities = &CAPABILITIES;
    const MAX_WINDOW: usize = 64;

    fn probe(&self, packet: &mut Packet) {
        packet.bytes.extend(header(PROBE).into_iter().chain([0; 4]));
        packet.tag_at = Some(8);
    }

    fn read_probe_reply(&mut self, reply: &[u8]) -> Option<ProbeReply> {
        // As in LiteX's own client, only the flag counts. Some servers end the reply before the tag, or zero it.
        let &[flags, _, _, _, _, _, ref rest @ ..] = reply.strip_prefix(&MAGIC)? else { return None };
        let tag = Big.get(rest, 0).filter(|&tag| tag != 0);
        (flags & PROBE_REPLY != 0).then_some(ProbeReply { tag, verdict: Ok(()) })
    }

    /// One record, which either writes or reads.
    fn encode(
        &self,
        packer: &mut Packer,
        settings: &EngineSettings,
        limit: usize,
        packet: &mut Packet,
    ) -> Result<(), Cause> {
        let access = packer.peek().ok_or(Cause::Unsupported)?;
        let (block, transfer) = super::transfer(access).ok_or(Cause::Unsupported)?;
        let is_write = transfer == Transfer::Write;
        let burst = settings.burst.map_or(DEFAULT_BURST, u32::from).min((limit as u32 - 16) / 4);
        // The board counts a write's address up, whatever the flags say.
        let words = if is_write && block.stride != Stride::Rising { 1 } else { block.count.min(burst) };
        let counts = if is_write { [words as u8, 0] } else { [0, words as u8] };
        packet.bytes.extend(
            header(0).into_iter().chain([0, block.enables]).chain(counts).chain((block.address as u32).to_be_bytes()),
        );
        for index in 0..words {
            let mut word = (block.address_of(index, 4).unwrap_or(0) as u32).to_le_bytes();
            if is_write {
                packer.copy_data(block.data + index, &mut word);
            }
            packet.bytes.extend(word.into_iter().rev());
        }
        packet.tag_at = (!is_write).then_some(12);
        packet.take(packer, access, words);
        Ok(())
    }

    fn set_tag(&self, packet: &mut Packet, tag: u32) -> u32 {
        if let Some(at) = packet.tag_at {
            Big.set(&mut packet.bytes, at / 4, tag);
        }
        tag
    }

    fn tag_of(&self, reply: &[u8]) -> Option<u32> {
        Big.get(reply, 3).filter(|_| reply.starts_with(&MAGIC) && reply[2] & (PROBE | PROBE_REPLY) == 0)
    }

    fn decode(&self, packet: &Packet, reply: &[u8], answer: &mut dyn FnMut(Answer)) -> Option<()> {
        let piece = packet.pieces.first()?;
        let values = reply
            .get(16..)
            .filter(|values| values.len() == 4 * piece.words as usize && reply[10..12] == [piece.words as u8, 0])?;
        let mask = super::etherbone::byte_mask(super::transfer(piece.access)?.0.enables);
        let mut words = [[0; 4]; 255];
        for (word, &value) in words.iter_mut().zip(values.as_chunks().0) {
            *word = (u32::from_be_bytes(value) & mask).to_le_bytes();
        }
        answer(Answer::Done(&words.as_flattened()[..values.len()]));
        Some(())
    }
}
