//! Reading a reply beside its request, whatever the board does after an error.

use super::wire::{Kind, Transaction, info};
use crate::job::Cause;
use crate::words::ByteOrder;

/// What a reply says of one transaction.
pub(crate) enum Answer<'a> {
    Done(&'a [u8]),
    Failed {
        words: u32,
        data: &'a [u8],
        cause: Cause,
    },
    /// The reply ended with an earlier error, as the reference firmware's do.
    Skipped,
    Unreadable,
}

/// Reads a reply one transaction at a time.
pub(crate) struct ReplyWalk<'a> {
    reply: &'a [u8],
    pub order: ByteOrder,
    pub at: usize,
    pub after_error: bool,
    /// Where the last transaction's data began, if it failed, and how long it might be.
    failed_data: Option<(usize, [usize; 3])>,
    lost: bool,
}

impl<'a> ReplyWalk<'a> {
    #[inline]
    pub fn new(packet: &[u8], reply: &'a [u8]) -> Self {
        let order = if packet[0] == 0x20 { ByteOrder::Big } else { ByteOrder::Little };
        ReplyWalk { reply, order, at: 1, after_error: false, failed_data: None, lost: false }
    }

    #[inline]
    fn header_at(&self, at: usize, asked: Transaction) -> Option<Transaction> {
        let answer = Transaction::parse(self.order.get(self.reply, at)?)?;
        (answer.id == asked.id && answer.kind == asked.kind && answer.info != info::REQUEST).then_some(answer)
    }

    pub fn echoes(&self, at: usize, asked: Transaction) -> bool {
        self.header_at(at, asked).is_some()
    }

    #[inline]
    pub fn answer_to(&mut self, asked: Transaction) -> Answer<'a> {
        if self.lost {
            return Answer::Unreadable;
        }
        if let Some((start, lengths)) = self.failed_data {
            // Boards that go on after an error disagree on how much data the failure carries.
            let ends = lengths.map(|length| start + length);
            if let Some(&next) = ends.iter().find(|&&at| self.echoes(at, asked)) {
                self.at = next;
                self.failed_data = None;
            } else if ends.contains(&(self.reply.len() / 4)) {
                return Answer::Skipped;
            }
        }
        let answer = self.header_at(self.at, asked).and_then(|answer| self.read(asked, answer));
        self.lost = answer.is_none();
        answer.unwrap_or(Answer::Unreadable)
    }

    #[inline]
    fn read(&mut self, asked: Transaction, answer: Transaction) -> Option<Answer<'a>> {
        let start = self.at + 1;
        let data = |words: usize| self.reply.get(start * 4..(start + words) * 4);
        if answer.info == info::SUCCESS {
            let is_configuration = matches!(asked.kind, Kind::ReadConfiguration | Kind::WriteConfiguration);
            let one_too_high = is_configuration && answer.words == asked.words.wrapping_add(1);
            let data = data(asked.reply_data_words()).filter(|_| answer.words == asked.words || one_too_high)?;
            self.at = start + data.len() / 4;
            return Some(Answer::Done(data));
        }
        // The firmware counts a word that met a bus error, and not one that timed out.
        let (cause, words) = match answer.info {
            info::READ_ERROR | info::WRITE_ERROR => (Cause::BusError, answer.words.saturating_sub(1)),
            info::READ_TIMEOUT | info::WRITE_TIMEOUT => (Cause::BusTimeout, answer.words),
            _ => (Cause::Rejected, 0),
        };
        let words = words.min(asked.words.saturating_sub(1));
        let data = data(Transaction { words, ..asked }.reply_data_words())?;
        self.failed_data = Some((start, [answer.reply_data_words(), asked.reply_data_words(), 0]));
        self.after_error = true;
        Some(Answer::Failed { words: words.into(), data, cause })
    }
}
