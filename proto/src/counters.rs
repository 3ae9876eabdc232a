//! What happened on each board, counted by kind.

use strum::{EnumCount, EnumIter, IntoEnumIterator, IntoStaticStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, IntoStaticStr)]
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
pub struct Counters([u64; Counter::COUNT]);

impl Counters {
    #[inline]
    pub fn count(&mut self, counter: Counter) {
        self.0[counter as usize] += 1;
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Counter::iter().map(|counter| (counter.into(), self.get(counter)))
    }
}
