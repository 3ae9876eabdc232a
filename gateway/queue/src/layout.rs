//! Where things are in a lane's memory. Offsets and sizes count 32-bit words.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const MAGIC: u32 = u32::from_le_bytes(*b"CWJQ");
/// Raised by every change to the layout, the records or the handshake. Both sides must have the same.
pub const VERSION: u32 = 2;

/// Jobs that one lane holds at once.
pub const SLOTS: u32 = 4096;
/// Operations in one job, and in all open jobs of one lane.
pub const MAX_JOB_OPS: u32 = 1 << 16;
/// What one job may read and write together: 32 MiB.
pub const MAX_JOB_WORDS: u64 = 8 << 20;
pub const MAX_LANE_OPS: u32 = 1 << 19;
/// 64 MiB. Pages that are never used cost nothing.
pub const DATA_WORDS: u32 = 16 << 20;

/// One cache line: a sequence number and a record.
pub const SLOT_WORDS: usize = 16;

/// Each on cache lines of its own.
pub const WORKER_ASLEEP: usize = 64;
pub const CLIENT_ASLEEP: usize = 96;
pub const HEARTBEAT: usize = 128;
/// How many interrupts the client has taken.
pub const INTERRUPTS_TAKEN: usize = 160;
/// How many jobs the client had submitted when it last asked to cancel.
pub const CANCELLED_AT: usize = 192;
const FIRST_SECTION: u32 = 1024;

/// The data area begins with two words for each open job, found by its tag. Blocks come after them.
pub const NOTE_WORDS: u32 = 2 * SLOTS;
/// A job of more words than this tells its progress.
pub const LONG_JOB_WORDS: u64 = 1 << 16;

/// The client sets this word in order to stop the job alone.
pub fn withdrawal_at(tag: u32) -> u32 {
    tag % SLOTS
}

/// The worker counts the words of a long job here as they are answered.
pub fn progress_at(tag: u32) -> u32 {
    SLOTS + tag % SLOTS
}

/// The start of the memory. The gateway writes it once and never reads it back.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    pub magic: u32,
    pub version: u32,
    pub slots: u32,
    pub submissions: u32,
    pub completions: u32,
    pub interrupts: u32,
    pub data: u32,
    pub data_words: u32,
    pub max_job_ops: u32,
    pub max_lane_ops: u32,
}

impl Header {
    const RING_WORDS: u32 = SLOTS * SLOT_WORDS as u32;

    pub const CURRENT: Header = Header {
        magic: MAGIC,
        version: VERSION,
        slots: SLOTS,
        submissions: FIRST_SECTION,
        completions: FIRST_SECTION + Self::RING_WORDS,
        interrupts: FIRST_SECTION + 2 * Self::RING_WORDS,
        data: FIRST_SECTION + 3 * Self::RING_WORDS,
        data_words: DATA_WORDS,
        max_job_ops: MAX_JOB_OPS,
        max_lane_ops: MAX_LANE_OPS,
    };

    pub(crate) fn total_words(&self) -> usize {
        self.data as usize + self.data_words as usize
    }

    pub(crate) fn fits(&self, words: usize) -> bool {
        let ring_fits = |start: u32| start as usize + self.slots as usize * SLOT_WORDS <= words;
        (self.magic, self.version) == (MAGIC, VERSION)
            && self.slots.is_power_of_two()
            && ring_fits(self.submissions)
            && ring_fits(self.completions)
            && ring_fits(self.interrupts)
            && (FIRST_SECTION as usize..=words).contains(&self.total_words())
    }
}
