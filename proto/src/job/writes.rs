//! What a job writes, whether by its own operations or inside a client's packets.

use std::ops::Range;

use super::{Block, Capabilities, Cause, Change, Grouping, Job, Op, OpResult, Outcome, RawPacket, Stride};
use crate::net::MAX_MTU;
use crate::words::ByteOrder;

/// One write or modify inside a client's own packet.
pub struct RawWrite<'a> {
    pub block: Block,
    /// Of a write.
    pub data: &'a [u8],
    pub order: ByteOrder,
    /// Of a modify.
    pub change: Option<Change>,
    pub old_value: Option<u32>,
    /// As far as the reply shows it.
    pub outcome: Outcome,
}

impl<'a> RawWrite<'a> {
    pub(crate) fn of_words(address: u32, stride: Stride, data: &'a [u8], order: ByteOrder) -> RawWrite<'a> {
        let block = Block { count: data.len() as u32 / 4, stride, ..Block::word(address.into()) };
        RawWrite { block, data, order, change: None, old_value: None, outcome: Outcome::Unknown }
    }

    pub(crate) fn of_change(address: u32, change: Change) -> RawWrite<'a> {
        let write = RawWrite::of_words(address, Stride::Rising, &[], ByteOrder::Little);
        RawWrite { block: Block::word(address.into()), change: Some(change), ..write }
    }

    fn content(&self) -> Content {
        if let Some(change) = self.change {
            return Content::Change { change, old_value: self.old_value };
        }
        if let (1, Some(value)) = (self.block.count, self.order.get(self.data, 0)) {
            return Content::Value(value);
        }
        let mut checksum = crc32fast::Hasher::new();
        match self.order {
            ByteOrder::Little => checksum.update(self.data),
            ByteOrder::Big => {
                for &word in self.data.as_chunks().0 {
                    checksum.update(&u32::from_be_bytes(word).to_le_bytes());
                }
            }
        }
        Content::Checksum(checksum.finalize())
    }
}

/// What one write brought.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Value(u32),
    /// The CRC-32 of a block's words, each little-endian.
    Checksum(u32),
    Change {
        change: Change,
        old_value: Option<u32>,
    },
}

/// One write or modify whose outcome is settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Written {
    pub block: Block,
    pub content: Content,
    pub outcome: Outcome,
    pub cause: Option<Cause>,
}

impl Job {
    /// Only a write to the master that its own group has claimed is taken on the client's word.
    #[cold]
    pub fn mark_chip_reads(&mut self, board: &Capabilities) {
        let mut claimed = None;
        for state in &mut self.ops {
            match (state.op, &claimed) {
                (Op::Claim(master), _) => claimed = Some(master.addresses(board.address_step)),
                (Op::Write(block), Some(master)) => {
                    state.is_for_chip_read = block.count == 1 && master.contains(&block.address);
                }
                _ => {}
            }
            if state.grouping != Grouping::Continues {
                claimed = None;
            }
        }
    }

    /// From the first on, up to one that has not or not yet.
    #[inline]
    pub(super) fn count_succeeded_ops(&mut self) -> u32 {
        let mut counted = self.progress.succeeded_ops as usize;
        while self.ops.get(counted).is_some_and(|state| state.result.outcome.is_success()) {
            if self.ops[counted].result.outcome == Outcome::Unconfirmed
                && let Some(next) = self.ops.get(counted + 1)
            {
                let is_check = matches!(next.op, Op::Verify(_) | Op::Test { .. } | Op::TestWide(_));
                // That may yet confirm it.
                if is_check && next.result.outcome == Outcome::NotRun {
                    break;
                }
                self.confirm_if_read_back(counted);
            }
            counted += 1;
        }
        self.progress.succeeded_ops = counted as u32;
        self.progress.succeeded_ops
    }

    /// These operations must have succeeded, or the job must have been concluded. What the next gateway will write is
    /// left out.
    #[inline]
    pub fn for_each_write(&self, ops: Range<usize>, board: &Capabilities, mut take: impl FnMut(Written)) {
        let is_handed_over = matches!(self.progress.stopped, Some((Cause::HandedOver, _)));
        for state in &self.ops[ops] {
            let OpResult { outcome, cause, words, value, .. } = state.result;
            match state.op {
                _ if state.is_for_chip_read => {}
                _ if is_handed_over && outcome == Outcome::NotRun => {}
                // Such a job was refused for that.
                op if op.data_end() > self.data.words() as u64 => {}
                Op::Write(block) if cause == Some(Cause::HandedOver) => {
                    let block = Block { count: words, ..block };
                    take(Written { block, content: self.content_of(block), outcome: Outcome::Done, cause: None });
                }
                Op::Write(block) if block.count > 0 => {
                    take(Written { block, content: self.content_of(block), outcome, cause });
                }
                Op::Modify { address, change } => {
                    let content = Content::Change { change, old_value: value };
                    take(Written { block: Block::word(address), content, outcome, cause });
                }
                Op::Raw(raw) => self.for_each_write_in(raw, state.result, board, &mut take),
                _ => {}
            }
        }
    }

    #[inline]
    fn content_of(&self, block: Block) -> Content {
        if block.count != 1 {
            return Content::Checksum(self.checksum_of(block));
        }
        let mut word = [0; 4];
        self.data.copy_out(block.data, &mut word);
        Content::Value(u32::from_le_bytes(word))
    }

    fn checksum_of(&self, block: Block) -> u32 {
        const WORDS_AT_ONCE: u32 = 1024;
        let mut buffer = [0; 4 * WORDS_AT_ONCE as usize];
        let mut checksum = crc32fast::Hasher::new();
        for done in (0..block.count).step_by(WORDS_AT_ONCE as usize) {
            let part = &mut buffer[..4 * WORDS_AT_ONCE.min(block.count - done) as usize];
            self.data.copy_out(block.data + done, part);
            checksum.update(part);
        }
        checksum.finalize()
    }

    fn for_each_write_in(&self, raw: RawPacket, result: OpResult, board: &Capabilities, take: &mut dyn FnMut(Written)) {
        self.with_packet(raw, |request| {
            if (board.raw_only_reads)(request) {
                return;
            }
            // Only an E2Bus response can be longer, and it has its verdict at its end.
            let mut buffer = [0; MAX_MTU];
            let words = result.words.min(MAX_MTU as u32 / 4);
            let reply = &mut buffer[..4 * words as usize];
            self.data.copy_out(raw.reply + result.words - words, reply);
            (board.raw_writes)(request, reply, &mut |write| {
                let (outcome, cause) = match (result.outcome, write.outcome) {
                    (Outcome::Done, Outcome::Done) => (Outcome::Done, None),
                    (Outcome::Done, Outcome::NotRun) => (Outcome::NotRun, Some(Cause::EarlierFailure)),
                    (Outcome::Done, outcome) => (outcome, Some(Cause::BusError)),
                    (outcome, _) => (outcome, result.cause),
                };
                take(Written { block: write.block, content: write.content(), outcome, cause });
            });
        });
    }

    /// None for a packet that is too long, or that lies outside the job's data.
    pub(super) fn with_packet<R>(&self, raw: RawPacket, look: impl FnOnce(&[u8]) -> R) -> Option<R> {
        let mut buffer = [0; MAX_MTU];
        if raw.request_words as usize > MAX_MTU / 4 || Op::Raw(raw).data_end() > self.data.words() as u64 {
            return None;
        }
        let packet = &mut buffer[..raw.request_words as usize * 4];
        self.data.copy_out(raw.request, packet);
        Some(look(packet))
    }
}
