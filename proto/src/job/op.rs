//! The operations of a job.

use strum::FromRepr;

use super::{Master, WideTest};

/// Which way the words of a block go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    Read,
    Write,
}

/// How the address moves from one word of a block to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromRepr)]
#[repr(u8)]
#[non_exhaustive]
pub enum Stride {
    /// Up by one word.
    #[default]
    Rising = 0,
    /// Not at all: a FIFO or port.
    Fixed = 1,
    /// Down by one word.
    Falling = 2,
}

/// The address space of a block transfer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromRepr)]
#[repr(u8)]
#[non_exhaustive]
pub enum Space {
    /// The board's bus.
    #[default]
    Bus = 0,
    /// The separate space of the protocol core itself.
    Configuration = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub address: u64,
    pub count: u32,
    pub stride: Stride,
    pub space: Space,
    /// Byte enables: bit `i` selects bits `8i` to `8i + 7` of each word.
    pub enables: u8,
    /// Where the words are, or go, in the job's data.
    pub data: u32,
}

impl Block {
    pub const ALL_BYTES: u8 = 0xf;

    pub fn word(address: u64) -> Block {
        Block { address, count: 1, stride: Stride::Rising, space: Space::Bus, enables: Block::ALL_BYTES, data: 0 }
    }

    /// The address of word `index`, if it is in the address space. A word is `step` addresses wide.
    #[inline]
    pub fn address_of(&self, index: u32, step: u64) -> Option<u64> {
        match self.stride {
            Stride::Rising => self.address.checked_add(u64::from(index) * step),
            Stride::Fixed => Some(self.address),
            Stride::Falling => self.address.checked_sub(u64::from(index) * step),
        }
    }
}

/// What a modify does to a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// `(value & and) | or`
    Bits {
        /// The bits to keep.
        and: u32,
        /// The bits to set afterwards.
        or: u32,
    },
    /// `value + addend`, modulo 2³². Subtract by adding the two's complement.
    Add(u32),
    /// `value ^ bits`. Invert with all ones.
    Xor(u32),
}

impl Change {
    /// The value that a register holding `value` ends up with.
    pub fn apply(self, value: u32) -> u32 {
        match self {
            Change::Bits { and, or } => value & and | or,
            Change::Add(addend) => value.wrapping_add(addend),
            Change::Xor(bits) => value ^ bits,
        }
    }
}

/// What a test or a wait asks of a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// `value == x`
    Equals(u32),
    /// `value & mask == equals`
    Masked {
        /// The bits to look at.
        mask: u32,
        /// What they must be, in place.
        equals: u32,
    },
    /// `value < x`, unsigned
    Below(u32),
    /// `value > x`, unsigned
    Above(u32),
    /// `value < x`, signed
    Less(i32),
    /// `value > x`, signed
    Greater(i32),
    /// For a status register of 16 bits: `busy` is clear, and then `value & mask == equals`. A wait goes on only
    /// while it is busy. Crateway's own drivers use it.
    #[doc(hidden)]
    Settles { busy: u16, mask: u16, equals: u16 },
}

impl Condition {
    /// Whether a register holding `value` passes.
    pub fn holds(self, value: u32) -> bool {
        match self {
            Condition::Equals(expected) => value == expected,
            Condition::Masked { mask, equals } => value & mask == equals,
            Condition::Below(bound) => value < bound,
            Condition::Above(bound) => value > bound,
            Condition::Less(bound) => (value as i32) < bound,
            Condition::Greater(bound) => value as i32 > bound,
            Condition::Settles { busy, mask, equals } => value as u16 & (busy | mask) == equals,
        }
    }

    /// Some(true) if every value of so many bits passes, and Some(false) if none does. Such a test shows nothing.
    pub fn foregone_result(self, bits: u32) -> Option<bool> {
        let greatest = u32::MAX.unbounded_shr(u32::BITS.saturating_sub(bits));
        let greatest_signed = (greatest >> 1) as i32;
        // A register of more than 32 bits has values beyond every bound.
        let is_wide = bits > u32::BITS;
        match self {
            Condition::Equals(value) if value > greatest => Some(false),
            Condition::Masked { mask, equals } if equals & !(mask & greatest) != 0 => Some(false),
            Condition::Masked { mask, .. } if mask & greatest == 0 => Some(true),
            Condition::Below(0) => Some(false),
            Condition::Below(bound) if bound > greatest => Some(true),
            Condition::Above(bound) if bound >= greatest && !is_wide => Some(false),
            Condition::Less(bound) if bound <= !greatest_signed => Some(false),
            Condition::Less(bound) if bound > greatest_signed => Some(true),
            Condition::Greater(bound) if bound >= greatest_signed => Some(false),
            Condition::Greater(bound) if bound < !greatest_signed => Some(true),
            _ => None,
        }
    }

    /// True if a wait that has read this value need not read again.
    pub(super) fn is_final(self, value: u32) -> bool {
        matches!(self, Condition::Settles { busy, .. } if value as u16 & busy == 0)
    }
}

/// A packet in the board's own protocol, from a compatibility front. Offsets and sizes are in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RawPacket {
    pub request: u32,
    pub request_words: u32,
    pub reply: u32,
    pub reply_room: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read(Block),
    Write(Block),
    /// Reads a block and fails at the first word that differs from the job's data.
    Verify(Block),
    Modify {
        address: u64,
        change: Change,
    },
    Test {
        address: u64,
        condition: Condition,
    },
    Wait {
        address: u64,
        condition: Condition,
        timeout_micros: u32,
    },
    TestWide(WideTest),
    Delay {
        micros: u32,
    },
    /// Nothing after this is sent until everything before it is done.
    Fence,
    Raw(RawPacket),
    /// At the start of a group: waits until this master is idle. The gateway closes the group if it ends early.
    Claim(Master),
    /// At the start of a job: it passes all other traffic, and none of its packets leaves after this time, in
    /// nanoseconds of the host's monotonic clock.
    Urgent {
        not_after: u64,
    },
}

impl Op {
    /// The words that it reads and writes.
    #[inline]
    pub fn words(&self) -> u64 {
        match self {
            Op::Raw(raw) => u64::from(raw.request_words) + u64::from(raw.reply_room),
            _ => self.block().map_or(0, |block| block.count.into()),
        }
    }

    /// The registers that the operation touches.
    #[inline]
    pub fn block(&self) -> Option<Block> {
        match *self {
            Op::Read(block) | Op::Write(block) | Op::Verify(block) => Some(block),
            Op::Modify { address, .. } | Op::Test { address, .. } | Op::Wait { address, .. } => {
                Some(Block::word(address))
            }
            Op::TestWide(test) => Some(Block { count: test.layout.words(), ..Block::word(test.address) }),
            Op::Claim(master) => Some(Block::word(master.status)),
            Op::Delay { .. } | Op::Fence | Op::Raw(_) | Op::Urgent { .. } => None,
        }
    }

    /// For how long it polls, if it is a wait.
    pub fn wait_micros(&self) -> Option<u32> {
        match *self {
            Op::Wait { timeout_micros, .. } => Some(timeout_micros),
            Op::TestWide(test) => test.timeout_micros,
            _ => None,
        }
    }

    /// True if it must not run after an earlier failure. Reading a FIFO consumes it.
    pub(super) fn has_effects(&self) -> bool {
        match self {
            Op::Read(block) | Op::Verify(block) => block.stride == Stride::Fixed,
            Op::Test { .. } | Op::Wait { .. } | Op::TestWide(_) | Op::Claim(_) => false,
            Op::Delay { .. } | Op::Fence | Op::Urgent { .. } => false,
            Op::Write(_) | Op::Modify { .. } | Op::Raw(_) => true,
        }
    }

    /// One past the last word of the job's data that the operation uses.
    pub fn data_end(&self) -> u64 {
        let end = |start: u32, words: u32| u64::from(start) + u64::from(words);
        match *self {
            Op::Read(block) | Op::Write(block) | Op::Verify(block) => end(block.data, block.count),
            Op::Raw(raw) => end(raw.request, raw.request_words).max(end(raw.reply, raw.reply_room)),
            _ => 0,
        }
    }
}
