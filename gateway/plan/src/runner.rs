//! Work on many boards at once, with one job in flight for each. Plans, audits and snapshots all run here.

use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;
use std::time::Duration;

use crateway::{Cause, Error, Gateway, Job, Report, Ticket};

/// The observer is called at least this often, and so can stop the run promptly.
const OBSERVE_EVERY: Duration = Duration::from_millis(20);

/// One board's work.
pub trait Task {
    /// None when it is over. It gives the same job again until that has had its report.
    fn next_job(&mut self) -> Option<&Job<'static>>;

    fn take(&mut self, report: &Report);

    /// From now on it gives no job.
    fn halt(&mut self, cause: Cause);
}

pub fn check_is_free(gateway: &Gateway) -> Result<(), Error> {
    let cause = "this needs a connection without open jobs; collect them, or clone the connection";
    if gateway.open_jobs() == 0 { Ok(()) } else { Err(Error::Input(cause.to_owned())) }
}

/// Returns true if `observe` or the connection's `cancel_when` has cancelled the run.
pub fn run_tasks(
    gateway: &mut Gateway,
    tasks: &mut [impl Task],
    mut observe: impl FnMut(&Gateway) -> ControlFlow<()>,
) -> bool {
    let mut waiting: VecDeque<usize> = (0..tasks.len()).collect();
    let mut open: HashMap<Ticket, usize> = HashMap::new();
    let mut is_cancelled = false;
    // A job that is submitted while cancelled ones are open may be stopped too.
    let mut is_draining = false;
    loop {
        if !is_cancelled && (observe(gateway).is_break() || gateway.is_told_to_cancel()) {
            is_cancelled = true;
            is_draining = true;
            gateway.cancel();
            for task in tasks.iter_mut() {
                task.halt(Cause::Cancelled);
            }
        }
        if open.is_empty() && waiting.is_empty() {
            return is_cancelled;
        }
        is_draining &= !open.is_empty();
        while !is_draining && let Some(index) = waiting.pop_front() {
            let Some(job) = tasks[index].next_job() else { continue };
            match gateway.submit(job) {
                Ok(ticket) => _ = open.insert(ticket, index),
                Err(Error::QueueFull) if gateway.open_jobs() > 0 => {
                    waiting.push_front(index);
                    break;
                }
                Err(error) => {
                    let cause = if matches!(error, Error::Input(_)) { Cause::Unsupported } else { Cause::GatewayLost };
                    let report = gateway.refuse(job, cause);
                    tasks[index].take(&report);
                    waiting.push_back(index);
                }
            }
        }
        if let Some(report) = gateway.wait(Some(OBSERVE_EVERY))
            && let Some(index) = open.remove(&report.ticket())
        {
            tasks[index].take(&report);
            waiting.push_back(index);
        }
    }
}
