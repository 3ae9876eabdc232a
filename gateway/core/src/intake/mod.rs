//! The two intakes, by which jobs reach a worker: the job queue and the ControlHub port. Both run on the worker's own thread.

pub mod connection;
pub mod controlhub;
pub mod queue;
mod subscribers;

use std::sync::Arc;

use crateway_proto::job::Cause;
use crateway_proto::time::Time;

use crate::config::limits::Limits;
use crate::identity::Identity;
use crate::journal::Pen;
use crate::reporting::{Event, Reporter};
use crate::reservations::Reservations;
use crate::scheduler::{Scheduler, Submission};
use crate::status::{DropCause, Drops};
use crateway_os::Poller;

const UNWATCHABLE: &str = "epoll takes no more descriptors; raise fs.epoll.max_user_watches";

/// What a worker lends an intake for the length of one call.
pub struct IntakeContext<'a> {
    pub now: Time,
    /// This worker's index, and how many there are.
    pub worker: usize,
    pub workers: usize,
    pub limits: &'a Limits,
    pub scheduler: &'a mut Scheduler,
    pub poller: &'a Poller,
    pub reporter: &'a Reporter,
    pub drops: &'a mut Drops,
    pub reservations: &'a Reservations,
    pub journal: &'a mut Pen,
    /// Our own clients on the ControlHub port can be served whole jobs.
    pub has_desk: bool,
    pub phase: Phase,
}

/// What becomes of new work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    /// The gateway is stopping, and refuses it.
    Draining,
    /// The gateway is being replaced, and leaves it for the next.
    Paused,
}

impl IntakeContext<'_> {
    /// Every client's job comes through here, so this is the only place that checks rights. A refused job is removed.
    #[inline]
    fn accept(&mut self, client: &Arc<Identity>, submission: Submission) -> Result<(), Cause> {
        let target = submission.target;
        let is_read_only = !client.may_write(self.scheduler.allow_list());
        let is_kept_off = self.reservations.of(&target.endpoint).is_some_and(|it| it.holder != client.user);
        let job = self.scheduler.jobs().get(submission.job);
        if job.options.only_reads_chips {
            job.mark_chip_reads(target.protocol.capabilities());
        }
        if is_read_only {
            job.drop_urgency();
        }
        if (is_read_only || is_kept_off) && !job.only_reads(target.protocol.capabilities()) {
            return Err(self.refuse(client, &submission, if is_read_only { Cause::ReadOnly } else { Cause::Reserved }));
        }
        self.journal.begin_job(submission.job, client, target);
        self.scheduler.submit(self.now, submission);
        Ok(())
    }

    #[cold]
    fn refuse(&mut self, client: &Arc<Identity>, submission: &Submission, cause: Cause) -> Cause {
        if cause == Cause::ReadOnly {
            self.complain_of(client, DropCause::ReadOnly);
        } else {
            // Whoever may write at all has their attempts recorded. Others must not be able to flood the journal.
            let job = self.scheduler.jobs().get(submission.job);
            job.abort(cause);
            job.conclude();
            self.journal.note_whole_job(client, submission.target, job);
        }
        self.scheduler.jobs().remove(submission.job);
        cause
    }

    #[cold]
    fn complain_of(&mut self, client: &Identity, drop: DropCause) {
        self.drops.count(drop);
        if let Some(peer) = client.address {
            self.reporter.log(Event::Client { peer, drop });
        }
    }
}
