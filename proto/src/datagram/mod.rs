//! Protocols without packet ids: IPbus 1.3, IPbus 2.0 with id 0, standard EtherBone and its LiteX dialect.
//!
//! A datagram that arrives twice runs twice, and a lost request looks like a lost reply. One engine
//! serves them all: it repeats only what was declared repeatable, and calls the rest unknown.

mod engine;
pub mod etherbone;
pub mod ipbus1;
pub mod litex;
pub mod stream;
pub(crate) mod unnumbered;

pub(crate) use engine::Datagrams;

use crate::engine::{Context, Effect, EngineSettings};
use crate::job::{Access, Block, Capabilities, Cause, Change, Packer, Stride, Transfer};
use crate::traffic::Load;

/// One access, or part of one, in a packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub access: Access,
    pub words: u32,
    pub check: Check,
}

/// How the reply says whether a piece succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Check {
    Own,
    /// Together with the next piece.
    Shared,
    None,
}

/// A packet as a dialect builds it.
#[derive(Debug, Default)]
pub(crate) struct Packet {
    pub bytes: Vec<u8>,
    pub pieces: Vec<Piece>,
    /// Where its tag goes. None if the board will not answer it.
    pub tag_at: Option<usize>,
    pub effect: Effect,
    /// Of a raw packet: its first two words as the client wrote them.
    pub client_head: [u8; 8],
    /// Room for the blocks of one group, kept so that packing allocates nothing.
    pub cycle: Vec<(Block, Transfer)>,
}

impl Packet {
    /// About as long as the board will make it.
    pub fn reply_bytes(&self) -> usize {
        const AROUND_EACH_PIECE: usize = 16;
        let words = |piece: &Piece| match piece.access {
            Access::Read(_) => piece.words,
            Access::Raw(raw) => raw.reply_room,
            _ => 0,
        };
        self.pieces.iter().map(|piece| AROUND_EACH_PIECE + 4 * words(piece) as usize).sum()
    }

    pub fn load(&self) -> Load {
        Load::exchange(self.bytes.len(), self.reply_bytes())
    }

    pub fn clear(&mut self) {
        self.tag_at = None;
        self.effect = Effect::Reads;
        self.bytes.clear();
        self.pieces.clear();
    }

    pub fn take(&mut self, packer: &mut Packer, access: Access, words: u32) {
        self.pieces.push(Piece { access, words, check: Check::Own });
        self.take_added(packer, self.pieces.len() - 1);
    }

    /// Tells the packer of the pieces from this one on.
    pub fn take_added(&mut self, packer: &mut Packer, first: usize) {
        for piece in &self.pieces[first..] {
            self.effect = self.effect.max(match piece.access {
                Access::Read(Block { stride: Stride::Rising | Stride::Falling, .. }) => Effect::Reads,
                Access::Write(Block { stride: Stride::Rising | Stride::Falling, .. }) => Effect::Writes,
                _ => Effect::Unrepeatable,
            });
            packer.take(piece.words);
        }
    }
}

/// What a reply says of one piece.
pub(crate) enum Answer<'a> {
    /// With the little-endian words read, if any.
    Done(&'a [u8]),
    Modified(Option<u32>),
    /// It reached the board, and nobody looked whether it succeeded.
    Unchecked,
    /// After `words` words, and with `ran_on` more that succeeded afterwards.
    Failed {
        words: u32,
        data: &'a [u8],
        cause: Cause,
        ran_on: u32,
        /// What those read.
        later_data: &'a [u8],
    },
    /// The board stopped at an earlier error.
    Skipped,
    Unreadable,
    Raw {
        head: &'a [u8],
        reply: &'a [u8],
        has_bus_error: bool,
    },
}

pub(crate) struct ProbeReply {
    /// None from a board that does not echo it.
    pub tag: Option<u32>,
    /// Whether the board is usable.
    pub verdict: Result<(), Cause>,
}

/// How one protocol's packets are built and read.
pub(crate) trait Dialect {
    const CAPABILITIES: &'static Capabilities;
    /// The most packets that may be in flight, whatever the settings say.
    const MAX_WINDOW: usize;

    fn reconfigure(&mut self, _: &EngineSettings) {}

    /// A packet that is safe to send at any time, and that the board answers.
    fn probe(&self, packet: &mut Packet);

    /// None if this does not answer a probe.
    fn read_probe_reply(&mut self, reply: &[u8]) -> Option<ProbeReply>;

    /// Packs at least one piece, in at most `limit` bytes each way.
    fn encode(
        &self,
        packer: &mut Packer,
        settings: &EngineSettings,
        limit: usize,
        packet: &mut Packet,
    ) -> Result<(), Cause>;

    /// Writes as much of the tag as fits, and returns that.
    fn set_tag(&self, packet: &mut Packet, tag: u32) -> u32;

    fn tag_of(&self, reply: &[u8]) -> Option<u32>;

    /// Gives an answer for each piece in turn. None if the reply does not fit the packet.
    fn decode(&self, packet: &Packet, reply: &[u8], answer: &mut dyn FnMut(Answer)) -> Option<()>;

    /// Something that answers no packet. Returns true if the board meant to send it.
    fn receive_unasked(&self, _cx: &mut Context, _payload: &[u8]) -> bool {
        false
    }
}

/// The block of a read or write with words in it.
fn transfer(access: Access) -> Option<(Block, Transfer)> {
    match access {
        Access::Read(block) if block.count > 0 => Some((block, Transfer::Read)),
        Access::Write(block) if block.count > 0 => Some((block, Transfer::Write)),
        _ => None,
    }
}

const fn capabilities(address_step: u64, max_address: u64, is_atomic: fn(Change) -> bool) -> Capabilities {
    Capabilities { address_step, max_address, is_atomic, has_byte_enables: address_step > 1, ..Capabilities::BASIC }
}
