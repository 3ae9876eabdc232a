//! The command words of a set, and what the core may safely be given.

use crate::job::{Change, Condition, Outcome, RawWrite, Stride};
use crate::words::{ByteOrder, words_at};

pub const END: u32 = 0xefff_ffff;
pub const ERROR_CLEAR: u32 = 0xffff_ffff;
pub const MAX_WRITE_WORDS: u32 = 256;
/// Commands in one set, without its END. Three such sets fit the board's window.
pub const MAX_SET_WORDS: usize = 334;
/// With the status word, this much fits one segment.
pub const ONE_SEGMENT_WORDS: usize = 250;

pub mod status {
    pub const SUCCESS: u32 = 0;
    /// The error latch was set, and nothing ran.
    pub const REJECTED: u32 = 1;
    pub const UNKNOWN_OPCODE: u32 = 2;
    pub const WRITE_ERROR: u32 = 5;
    pub const READ_ERROR: u32 = 8;
    pub const MODIFY_ERROR: u32 = 12;
    pub const TEST_FAILED: std::ops::RangeInclusive<u32> = 16..=22;
    pub const POLL_RAN_OUT: std::ops::RangeInclusive<u32> = 29..=35;
}

/// What a master core needs before it is given a command, the least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Guard {
    None,
    /// B4: the segment that takes its result must be free.
    FreeSegment,
    /// B4 and B5: that segment must be open already, so no other set may be running.
    Alone,
}

fn mode(stride: Stride) -> u32 {
    match stride {
        Stride::Fixed => 0,
        Stride::Rising => 1,
        Stride::Falling => 2,
    }
}

/// B2: the bit for one data word per write is always set.
pub fn write(stride: Stride, count: u32) -> u32 {
    0x1080_0100 | mode(stride) << 21 | (count - 1)
}

pub fn read(stride: Stride, count: u32) -> u32 {
    0x2000_1000 | mode(stride) << 22 | (count - 1)
}

/// The command, which returns the old value, and its operand. None if no one command does it.
pub fn modify(change: Change) -> Option<(u32, Option<u32>)> {
    let (operation, operand) = match change {
        Change::Add(1) => (0, None),
        Change::Add(u32::MAX) => (1, None),
        Change::Add(addend @ ..0x8000_0000) => (2, Some(addend)),
        Change::Add(addend) => (3, Some(addend.wrapping_neg())),
        Change::Bits { and, or: 0 } => (4, Some(and)),
        Change::Bits { and, or } if and | or == u32::MAX => (5, Some(or)),
        Change::Bits { .. } => return None,
        Change::Xor(u32::MAX) => (7, None),
        Change::Xor(bits) => (6, Some(bits)),
    };
    Some((0x3008_0000 | operation << 20, operand))
}

/// The reverse of [`modify`].
fn change_of(command: u32, operand: u32) -> Change {
    match command >> 20 & 0xf {
        0 => Change::Add(1),
        1 => Change::Add(u32::MAX),
        2 => Change::Add(operand),
        3 => Change::Add(operand.wrapping_neg()),
        4 => Change::Bits { and: operand, or: 0 },
        5 => Change::Bits { and: !operand, or: operand },
        6 => Change::Xor(operand),
        _ => Change::Xor(u32::MAX),
    }
}

/// For a trace. `words` are a modify's command, its address and any operand.
pub fn bits_changed_by(mut words: impl Iterator<Item = u32>) -> u32 {
    match change_of(words.next().unwrap_or(0), words.nth(1).unwrap_or(0)) {
        Change::Bits { and, .. } => !and,
        Change::Xor(bits) => bits,
        Change::Add(_) => u32::MAX,
    }
}

/// A TEST, or with `retries` a POLL whose reads are about 2 µs apart; then its operands.
pub fn test(condition: Condition, retries: Option<u32>) -> (u32, u32, Option<u32>) {
    const INTERVAL: u32 = 2 << 6 | 32;
    let (test, first, second) = match condition {
        Condition::Less(bound) => (0, bound as u32, None),
        Condition::Below(bound) => (1, bound, None),
        Condition::Greater(bound) => (2, bound as u32, None),
        Condition::Above(_) | Condition::Settles { .. } => unreachable!("the worker runs this test"),
        Condition::Equals(value) => (4, value, None),
        Condition::Masked { mask, equals } => (5, mask, Some(equals)),
    };
    (retries.map_or(0x4000_0000, |retries| 0x5000_0000 | retries << 10 | INTERVAL) | test << 21, first, second)
}

/// A response has one verdict for its whole set, in its last word.
pub(crate) fn writes(set: &[u8], response: &[u8], take: &mut dyn FnMut(RawWrite)) {
    let outcome = match response.last_chunk().map(|&word| u32::from_le_bytes(word) >> 16) {
        Some(status::SUCCESS) => Outcome::Done,
        Some(status::REJECTED) => Outcome::NotRun,
        _ => Outcome::Unknown,
    };
    for (at, command) in commands(set) {
        if let Some(write) = write_in(command, set, at) {
            take(RawWrite { outcome, ..write });
        }
    }
}

/// `at` is the place of the command's first word. None if it writes nothing.
fn write_in(command: Command, set: &[u8], at: usize) -> Option<RawWrite<'_>> {
    let word = |index| ByteOrder::Little.get(set, at + index);
    match command.kind {
        Kind::Write { count } => {
            let direction = word(0)? >> 21 & 3;
            let stride = [Stride::Rising, Stride::Falling].into_iter().find(|&stride| mode(stride) == direction);
            let data = words_at(set, at + 2, count as usize)?;
            Some(RawWrite::of_words(word(1)?, stride.unwrap_or(Stride::Fixed), data, ByteOrder::Little))
        }
        Kind::Modify => Some(RawWrite::of_change(word(1)?, change_of(word(0)?, word(2).unwrap_or(0)))),
        _ => None,
    }
}

pub(crate) fn only_reads(set: &[u8]) -> bool {
    commands(set).all(|(_, command)| !matches!(command.kind, Kind::Write { .. } | Kind::Fill | Kind::Modify))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Write {
        count: u32,
    },
    /// B2: it would hang the core.
    Fill,
    Read {
        is_fifo: bool,
    },
    Modify,
    Test,
    Poll {
        retries: u32,
        clocks: u64,
    },
    End,
    /// ERROR-CLEAR too, which is an error unless it comes first and the latch is set.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    pub kind: Kind,
    /// Its own length.
    pub words: usize,
    /// What it emits when it succeeds.
    pub response_words: usize,
}

impl Command {
    #[inline]
    pub fn parse(word: u32) -> Command {
        let bits = |low: u32, width: u32| word >> low & ((1 << width) - 1);
        let test_words = if matches!(bits(21, 3), 5 | 6) { 4 } else { 3 };
        let (kind, words, response_words) = match word >> 28 {
            1 if bits(23, 1) == 0 && bits(0, 8) > 0 => (Kind::Fill, 3, 0),
            1 => (Kind::Write { count: bits(0, 8) + 1 }, 3 + bits(0, 8), 0),
            2 => (Kind::Read { is_fifo: matches!(bits(22, 2), 0 | 3) || bits(12, 10) == 0 }, 2, bits(0, 12) + 1),
            3 => (Kind::Modify, if matches!(bits(20, 4), 2..=6) { 3 } else { 2 }, bits(19, 1)),
            4 => (Kind::Test, test_words, 0),
            5 => {
                let clocks = u64::from(bits(10, 11)) * ((u64::from(bits(0, 6)) << bits(6, 4)) + 3);
                (Kind::Poll { retries: bits(10, 11), clocks }, test_words, 1)
            }
            14 => (Kind::End, 1, 0),
            _ => (Kind::Unknown, 1, 0),
        };
        Command { kind, words: words as usize, response_words: response_words as usize }
    }

    pub fn guard(&self) -> Guard {
        match self.kind {
            Kind::Poll { .. } | Kind::Read { is_fifo: true } => Guard::Alone,
            Kind::Modify if self.response_words > 0 => Guard::FreeSegment,
            _ => Guard::None,
        }
    }

    /// B5: a master core loses FIFO words at each boundary between segments.
    pub fn is_long_fifo_read(&self) -> bool {
        self.kind == Kind::Read { is_fifo: true } && self.response_words > ONE_SEGMENT_WORDS
    }
}

/// What a set holds so far.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub words: usize,
    pub response_words: usize,
    pub guard: Guard,
    /// The longest that its polls can take.
    pub poll_clocks: u64,
}

impl Shape {
    pub const EMPTY: Shape = Shape { words: 0, response_words: 0, guard: Guard::None, poll_clocks: 0 };

    /// The set with one more command, if that is safe on either core. A guard protects the first
    /// segment only, so a set that needs one has no second.
    #[inline]
    pub fn with(self, command: &Command) -> Option<Shape> {
        let clocks = if let Kind::Poll { clocks, .. } = command.kind { clocks } else { 0 };
        let grown = Shape {
            words: self.words + command.words,
            response_words: self.response_words + command.response_words,
            guard: self.guard.max(command.guard()),
            poll_clocks: self.poll_clocks + clocks,
        };
        let is_safe = grown.guard == Guard::None || grown.response_words <= ONE_SEGMENT_WORDS || self.words == 0;
        (is_safe && grown.words <= MAX_SET_WORDS).then_some(grown)
    }
}

/// Each command with the index of its first word, up to and including one that ends the set. The
/// last may be cut short.
#[inline]
pub fn commands(set: &[u8]) -> impl Iterator<Item = (usize, Command)> {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let at = next?;
        let command = Command::parse(crate::words::ByteOrder::Little.get(set, at)?);
        next = (!matches!(command.kind, Kind::End | Kind::Unknown)).then_some(at + command.words);
        Some((at, command))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_match_those_of_a_real_client() {
        assert_eq!((write(Stride::Rising, 2), read(Stride::Rising, 2)), (0x10a0_0101, 0x2040_1001));
        assert_eq!(
            Command::parse(0x5080_2805),
            Command { kind: Kind::Poll { retries: 10, clocks: 80 }, words: 3, response_words: 1 }
        );
        assert_eq!(Command::parse(0x1020_0101).kind, Kind::Fill);
    }
}
