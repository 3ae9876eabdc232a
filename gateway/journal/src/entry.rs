//! One line of the journal.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crateway_proto::job::{Block, Change, Content, Outcome, Space, Stride, Written};
use crateway_proto::target::Target;
use serde::{Deserialize, Serialize};
use strum::{EnumString, IntoStaticStr};

/// The names are stored in the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumString, IntoStaticStr, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Write,
    Modify,
    /// To the separate space of the protocol's core.
    WriteConfiguration,
    Reset,
    Reserve,
    Release,
    /// Root has ended somebody else's reservation.
    Break,
    /// A client's own words, such as those with which a plan begins.
    #[default]
    Note,
    /// Entries are missing here.
    Gap,
    Start,
    Stop,
}

/// What does not apply to its kind is None. The user and the program are any text at all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    /// It counts up from 1, and is given as the entry is stored.
    pub number: i64,
    /// In microseconds since 1970. For a write, it is when its job ended.
    pub time: i64,
    pub kind: Kind,
    pub board: Option<Target>,
    pub user: String,
    pub program: String,
    /// The lowest that was written, and the highest.
    pub address: Option<u64>,
    pub last_address: Option<u64>,
    /// The words of a write, or the entries that a gap lacks.
    pub count: Option<u64>,
    /// The bits that a modify or a write of single bytes can change.
    pub mask: Option<u32>,
    /// What one word was left with.
    pub value: Option<u32>,
    /// What it held before: as the board told it for a modify, and otherwise as it was last written.
    pub before: Option<u32>,
    /// The CRC-32 of a block's words, each little-endian.
    pub checksum: Option<u32>,
    pub outcome: Option<String>,
    pub cause: Option<String>,
    pub detail: Option<String>,
}

pub(crate) fn microseconds_of(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros().try_into().unwrap_or(i64::MAX)
}

impl Entry {
    /// Of this moment.
    pub fn now(kind: Kind) -> Entry {
        Entry { time: microseconds_of(SystemTime::now()), kind, ..Entry::default() }
    }

    pub fn system_time(&self) -> SystemTime {
        /// The end of the year 9999, after which no date can be printed.
        const LATEST: i64 = 253_402_300_799_000_000;
        UNIX_EPOCH + Duration::from_micros(self.time.clamp(0, LATEST) as u64)
    }

    pub fn of_write(board: Target, Written { block, content, outcome, cause }: Written) -> Entry {
        let step = board.protocol.capabilities().address_step;
        let end = block.address_of(block.count.saturating_sub(1), step).unwrap_or(block.address);
        let mut entry = Entry {
            kind: if block.space == Space::Bus { Kind::Write } else { Kind::WriteConfiguration },
            board: Some(board),
            address: Some(block.address.min(end)),
            last_address: Some(block.address.max(end)),
            count: Some(block.count.into()),
            mask: (block.enables != Block::ALL_BYTES).then(|| mask_of(block.enables)),
            outcome: Some(outcome.name().to_owned()),
            cause: cause.map(|cause| cause.name().to_owned()),
            ..Entry::default()
        };
        match content {
            Content::Value(value) => entry.value = Some(value),
            Content::Checksum(checksum) => {
                entry.checksum = Some(checksum);
                entry.detail = match block.stride {
                    Stride::Fixed => Some("to a FIFO".to_owned()),
                    Stride::Falling => Some("from the last address down".to_owned()),
                    _ => None,
                };
            }
            Content::Change { change, old_value } => {
                let (mask, detail) = describe(change);
                entry.kind = Kind::Modify;
                entry.mask = Some(mask);
                entry.before = old_value;
                entry.value = old_value.filter(|_| outcome.is_success()).map(|old| change.apply(old));
                entry.detail = Some(detail);
            }
        }
        entry
    }

    /// Whether it has changed a board's register, or may have.
    pub(crate) fn may_have_written(&self) -> bool {
        matches!(self.kind, Kind::Write | Kind::Modify) && self.outcome.as_deref() != Some(Outcome::NotRun.name())
    }

    /// The whole word that it is known to have left.
    pub(crate) fn value_left(&self) -> Option<u32> {
        let has_run = [Outcome::Done, Outcome::Unconfirmed].iter().any(|it| self.outcome.as_deref() == Some(it.name()));
        self.value.filter(|_| has_run && (self.kind == Kind::Modify || self.mask.is_none()))
    }
}

fn mask_of(enables: u8) -> u32 {
    u32::from_le_bytes([0, 1, 2, 3].map(|byte| if enables >> byte & 1 == 1 { 0xff } else { 0 }))
}

/// The bits that it can change, and the change in words.
fn describe(change: Change) -> (u32, String) {
    match change {
        Change::Bits { and, or } => (!and | or, format!("and {and:#x}, or {or:#x}")),
        Change::Add(addend) => (u32::MAX, format!("add {}", addend as i32)),
        Change::Xor(bits) => (bits, format!("xor {bits:#x}")),
        other => (u32::MAX, format!("{other:?}")),
    }
}
