//! How one board's jobs have ended.

use crateway_proto::counters::{Counter, Counters};
use crateway_proto::job::{Cause, Jobs, Outcome, Summary};
use crateway_proto::target::Target;

use super::flow::Entry;
use super::{ClientId, Finished};

/// The part of a board that records how its jobs end.
pub(super) struct JobCounts<'a> {
    pub target: Target,
    pub counters: &'a mut Counters,
    pub last_failure: &'a mut Option<Cause>,
}

impl JobCounts<'_> {
    #[inline]
    pub fn close(&mut self, client: ClientId, entry: Entry, jobs: &mut Jobs) -> Finished {
        let summary = jobs.get(entry.job).conclude();
        if client != ClientId::Gateway {
            self.count(summary);
        }
        Finished { client, tag: entry.tag, job: entry.job, target: self.target, summary, accepted: entry.accepted }
    }

    #[inline]
    fn count(&mut self, summary: Summary) {
        self.counters.count(match summary.outcome {
            Outcome::Done | Outcome::Unconfirmed => Counter::JobsDone,
            Outcome::NotRun => Counter::JobsNotRun,
            Outcome::Failed => Counter::JobsFailed,
            Outcome::Unknown => Counter::JobsUnknown,
        });
        *self.last_failure = summary.cause.filter(|&cause| cause != Cause::EarlierFailure).or(*self.last_failure);
    }
}
