//! Where jobs come from. Both fronts run on the worker's own thread.

pub mod connection;
pub mod controlhub;
pub mod queue;

use crateway_proto::time::Time;

use crate::config::limits::Limits;
use crate::os::Poller;
use crate::reporting::Reporter;
use crate::scheduler::Scheduler;
use crate::status::Drops;

const UNWATCHABLE: &str = "epoll takes no more descriptors; raise fs.epoll.max_user_watches";

/// What a worker lends a front for the length of one call.
pub struct FrontContext<'a> {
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
