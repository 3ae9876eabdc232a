//! Where things are in a lane's memory. Offsets and sizes count 32-bit words.

pub const MAGIC: u32 = u32::from_le_bytes(*b"CWJQ");
/// Raised by every change to the layout, the records or the handshake. Both sides must have the same.
pub const VERSION: u32 = 7;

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
pub const WORKER_ASLEEP: usize = 0;
pub const CLIENT_ASLEEP: usize = 32;
pub const HEARTBEAT: usize = 64;
/// How many interrupts the client has taken.
pub const INTERRUPTS_TAKEN: usize = 96;
/// How many jobs the client had submitted when it last asked to cancel.
pub const CANCELLED_AT: usize = 128;
/// How many jobs the worker has taken. The client reads it only once the worker has gone, so it stays in one cache.
pub const SUBMISSIONS_TAKEN: usize = 160;
/// The worker sets it as it gives the lane up. A worker that is killed cannot.
pub const WORKER_LEFT: usize = 192;

/// Where the two parts of a ring begin.
#[derive(Clone, Copy)]
pub struct RingPlace {
    pub short: usize,
    pub long: usize,
}

pub const SHORT_PART_WORDS: usize = 16 * SLOT_WORDS;
pub const LONG_PART_WORDS: usize = SLOTS as usize * SLOT_WORDS;

/// The short parts fill the rest of the first 4 KiB. The long parts follow, and then the data area.
const fn ring(number: usize) -> RingPlace {
    RingPlace { short: 256 + number * SHORT_PART_WORDS, long: 1024 + number * LONG_PART_WORDS }
}

pub const SUBMISSIONS: RingPlace = ring(0);
pub const COMPLETIONS: RingPlace = ring(1);
pub const INTERRUPTS: RingPlace = ring(2);
pub const DATA: usize = INTERRUPTS.long + LONG_PART_WORDS;
pub const TOTAL_WORDS: usize = DATA + DATA_WORDS as usize;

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
