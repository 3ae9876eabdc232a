//! The two intakes, by which jobs reach a worker: the job queue and the ControlHub port. Both run on the worker's own thread.

pub mod connection;
pub mod controlhub;
pub mod queue;

use crateway_proto::job::Cause;
use crateway_proto::time::Time;

use crate::config::limits::Limits;
use crate::identity::Identity;
use crate::reporting::{Event, Reporter};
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
    /// The gateway is stopping, and takes no new work.
    pub is_draining: bool,
}

impl IntakeContext<'_> {
    /// Every client's job comes through here, so this is the only place that checks rights. A refused job is removed.
    #[inline]
    fn accept(&mut self, client: &Identity, submission: Submission) -> Result<(), Cause> {
        let protocol = submission.target.protocol;
        if !client.may_write(self.scheduler.allow_list())
            && !self.scheduler.jobs().get(submission.job).only_reads(protocol.capabilities())
        {
            self.scheduler.jobs().remove(submission.job);
            self.complain_of(client, DropCause::ReadOnly);
            return Err(Cause::ReadOnly);
        }
        self.scheduler.submit(self.now, submission);
        Ok(())
    }

    #[cold]
    fn complain_of(&mut self, client: &Identity, drop: DropCause) {
        self.drops.count(drop);
        if let Some(peer) = client.address {
            self.reporter.log(Event::Client { peer, drop });
        }
    }
}
