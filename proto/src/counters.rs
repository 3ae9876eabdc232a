//! What happened on each board, counted by kind.

use enum_map::{Enum, EnumMap};
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Counter {
    JobsDone,
    JobsFailed,
    JobsNotRun,
    JobsUnknown,
    Packets,
    Replies,
    Timeouts,
    Retransmissions,
    ResendRequests,
    StatusRequests,
    DuplicateReplies,
    MalformedReplies,
    BadChecksums,
    Resets,
    SecondMasters,
    /// Replies to a uHAL client that tell of one. The gateway counts such a packet as done.
    BusErrorsPassedOn,
}

#[derive(Clone, Debug, Default)]
pub struct Counters(pub EnumMap<Counter, u64>);

impl Counters {
    #[inline]
    pub fn count(&mut self, counter: Counter) {
        self.0[counter] += 1;
    }
}
