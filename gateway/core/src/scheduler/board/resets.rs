//! Noticing the reset of a board that nobody is using.

use std::time::Duration;

use crateway_proto::engine::BoardEvent;
use crateway_proto::job::{Block, Cause, Op};
use crateway_proto::time::Time;

use super::Board;
use crate::scheduler::flow::{Entry, Flow};
use crate::scheduler::{ClientId, Common};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// After a restart of the gateway, another client may reach a board before its subscribers are back.
const UNTOUCHED_IS_NEWS_FOR: Duration = Duration::from_secs(5);

impl Board {
    pub(in crate::scheduler) fn watch_for_resets(&mut self, now: Time, common: &mut Common) -> Result<(), Cause> {
        if !self.target.shows_resets() || self.settings.engine.lacks_packet_ids {
            return Err(Cause::Unsupported);
        }
        if self.next_look.is_none() && self.found_untouched.take().is_some_and(|at| now < at + UNTOUCHED_IS_NEWS_FOR) {
            common.events.push((self.target, BoardEvent::Reset));
        }
        self.next_look = Some(now);
        Ok(())
    }

    /// A read of no words touches no register, and makes the engine compare the board's packet id with its own.
    #[cold]
    pub(super) fn look_for_reset(&mut self, now: Time, common: &mut Common) {
        self.next_look = Some(now + LOOK_EVERY);
        if self.has_jobs() {
            return;
        }
        let timeout = self.settings.engine.timing.timeout;
        let (id, job) = common.jobs.create();
        job.push(Op::Read(Block { count: 0, ..Block::word(0) }));
        let mut flow = Flow::new(ClientId::Gateway, 0, common.spare_flows.pop().unwrap_or_default());
        flow.push(Entry::while_answered(id, 0, now, timeout), &mut common.jobs);
        self.flows.push_back(flow);
        self.earliest_deadline = self.earliest_deadline.min(now + timeout);
    }
}
