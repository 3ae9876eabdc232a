//! Jobs that wait for room in a connection's queue.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::router::Place;
use crate::{Cause, Error, Gateway, Job, Report, Ticket};

/// For an event loop whose tasks share one connection: it never says that the queue is full, and it can stop one
/// task's jobs. All of that connection's jobs and reports must go through it.
#[derive(Debug, Default)]
pub struct Backlog {
    /// Each with its strand.
    waiting: BTreeMap<Ticket, (Job<'static>, u32)>,
    /// For each board where a job has left a gap: the last of the jobs that were waiting then.
    behind_gaps: HashMap<Place, Ticket>,
}

impl Backlog {
    /// As [`Gateway::submit`]. Jobs for one board run in order only within a strand, so a job that
    /// [may linger](Job::may_linger) in a strand of its own holds up no other.
    pub fn submit(&mut self, gateway: &mut Gateway, job: &Job<'static>, strand: u32) -> Result<Ticket, Error> {
        gateway.check_can_submit(job)?;
        let ticket = gateway.new_ticket();
        if self.waiting.is_empty() {
            match gateway.submit_as(job, ticket, strand) {
                Err(Error::QueueFull) => {}
                submitted => return submitted.map(|()| ticket),
            }
        }
        self.waiting.insert(ticket, (job.clone(), strand));
        Ok(ticket)
    }

    /// A report that has come. It never waits: see [`Gateway::prepare_to_poll`].
    pub fn take(&mut self, gateway: &mut Gateway) -> Option<Report> {
        self.fill_queue(gateway);
        let report = gateway.wait(Some(Duration::ZERO))?;
        if let Some((&last, _)) = self.waiting.last_key_value().filter(|_| report.summary.leaves_gap()) {
            self.behind_gaps.insert(gateway.router.place_of(&report.board), last);
        }
        Some(report)
    }

    fn fill_queue(&mut self, gateway: &mut Gateway) {
        // Reports that are ready go first, since each submission would look through them.
        while gateway.ready.is_empty()
            && let Some(first) = self.waiting.first_entry()
        {
            let (&ticket, (job, strand)) = (first.key(), first.get());
            let gap = self.behind_gaps.get(&gateway.router.place_of(&job.board));
            let refusal = if gap.is_some_and(|&last| ticket <= last) {
                Some(Cause::EarlierFailure)
            } else {
                match gateway.submit_as(job, ticket, *strand) {
                    Ok(()) => None,
                    Err(Error::QueueFull) => return,
                    Err(_) => Some(Cause::GatewayLost),
                }
            };
            gateway.ready.extend(refusal.map(|cause| Report::refusing(job, ticket, cause)));
            first.remove();
        }
        if self.waiting.is_empty() {
            self.behind_gaps.clear();
        }
    }

    /// Stops these jobs, and no others. What they have not sent never runs. Their reports still come.
    pub fn withdraw(&mut self, gateway: &mut Gateway, tickets: &[Ticket]) {
        let mut submitted = Vec::new();
        for &ticket in tickets {
            match self.waiting.remove(&ticket) {
                Some((job, _)) => gateway.ready.push_back(Report::refusing(&job, ticket, Cause::Withdrawn)),
                None => submitted.push(ticket),
            }
        }
        if !submitted.is_empty() && gateway.owning_process.is_current() {
            submitted.sort();
            for way in gateway.router.ways() {
                way.withdraw(&submitted);
            }
        }
    }

    /// As [`Gateway::cancel`].
    pub fn cancel(&mut self, gateway: &mut Gateway) {
        for (ticket, (job, _)) in std::mem::take(&mut self.waiting) {
            gateway.ready.push_back(Report::refusing(&job, ticket, Cause::Cancelled));
        }
        gateway.cancel();
    }
}
