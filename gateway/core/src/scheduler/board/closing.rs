//! Closings: the gateway's own jobs, which leave a bus master idle.
//!
//! A client cannot clean up after its own death, and a second job of its own would come too late. So a closing
//! goes before every other flow, and holds the board from the moment at which the group stopped.

use crateway_proto::job::{JobId, Master, Occasion};
use crateway_proto::time::Time;

use super::Board;
use crate::scheduler::flow::{Entry, Flow};
use crate::scheduler::{ClientId, Common};

impl Board {
    /// It must come before the claimant's job leaves the scheduler. True if a closing has begun.
    #[inline]
    pub(super) fn close_if_due(&mut self, now: Time, common: &mut Common) -> bool {
        let Some((client, id)) = self.claimant else { return false };
        let job = common.jobs.get(id);
        // At its deadline a job leaves without being stopped, if it has just had its last answer.
        let is_still_here = || self.jobs_of(|other| other == client).any(|other| other == id);
        if job.has_claimed() && !job.is_stopped() && is_still_here() {
            return false;
        }
        self.claimant = None;
        if !job.needs_closing() {
            return false;
        }
        let only_reads_chips = job.options.only_reads_chips;
        for master in job.take_masters_to_close().into_iter().flatten() {
            let occasion = master.occasion_after(common.jobs.get(id), self.target.protocol.capabilities().address_step);
            let closing = self.begin_closing(master, occasion, now, common);
            common.jobs.get(closing).options.only_reads_chips = only_reads_chips;
        }
        self.closing_for = Some(client);
        true
    }

    #[cold]
    pub(super) fn begin_closing(
        &mut self,
        master: Master,
        occasion: Occasion,
        now: Time,
        common: &mut Common,
    ) -> JobId {
        let capabilities = self.target.protocol.capabilities();
        let timeout = self.settings.engine.timing.timeout;
        let (id, job) = common.jobs.create();
        master.write_closing(occasion, capabilities.address_step, job);
        job.check(capabilities);
        // Each step gets this long. Others may already have waited for half of the timeout, behind the group.
        job.limit_groups(timeout / 4);
        job.hold_from(now);

        let mut flow = Flow::new(ClientId::Gateway, 0, common.spare_flows.pop().unwrap_or_default());
        flow.push(Entry::while_answered(id, 0, now, timeout), &mut common.jobs);
        self.flows.push_front(flow);
        self.earliest_deadline = self.earliest_deadline.min(now + timeout);
        id
    }

    /// The client whose report waits, so that it finds the bus idle. Only its deadline cuts that short.
    #[inline]
    pub(super) fn client_awaiting_closing(&mut self, common: &mut Common) -> Option<ClientId> {
        let mut closings = self.flows.iter().filter(|flow| flow.client == ClientId::Gateway);
        self.closing_for = self.closing_for.filter(|_| closings.any(|flow| flow.holds_board(&mut common.jobs)));
        self.closing_for
    }
}
