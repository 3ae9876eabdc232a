//! One connection to a gateway: submitting jobs to its transport, and stopping them.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use crateway_proto::target::Target;
use crateway_queue::OwningProcess;

use crateway_queue::records::subscription;

use crate::board::OwnHub;
use crate::lanes::Lanes;
use crate::origin::{self, Origin};
use crate::transport::{NoRoom, Transport};
use crate::{Board, Cause, Error, Job, Report, Ticket};

pub(crate) const DEFAULT_SPIN: Duration = Duration::from_micros(250);

/// One client's connection to a gateway. Its jobs for one board run in the order submitted.
///
/// It can move between threads. Give each thread its own, from [`Gateway::try_clone`]. Dropping it
/// cancels its open jobs.
///
/// After a `fork` it stays the parent's. In the child its open jobs end as unknown, and it can only
/// be dropped, cloned or reconnected; an embedded one can only be dropped.
pub struct Gateway {
    pub(crate) transport: Box<dyn Transport>,
    /// Reports taken from the transport that the caller has not had yet.
    pub(crate) ready: VecDeque<Report>,
    pub(crate) spin: Duration,
    pub(crate) is_lost: bool,

    pub(crate) subscriptions: HashMap<Target, Board>,
    pub(crate) own_hub: OwnHub,

    tickets: u64,
    pub(crate) origin: Origin,
    pub(crate) owning_process: OwningProcess,
    pub(crate) should_cancel: Option<Box<dyn FnMut() -> bool + Send>>,
    pub(crate) last_asked: Instant,
}

impl Gateway {
    /// Connects to the gateway at `$CRATEWAY_SOCKET`, or else at the default path.
    pub fn connect() -> Result<Gateway, Error> {
        origin::at_default_socket(|path| Gateway::connect_to(path))
    }

    /// Connects to the gateway whose job socket is at `path`.
    pub fn connect_to(path: impl AsRef<Path>) -> Result<Gateway, Error> {
        Gateway::attach(Origin::Socket(path.as_ref().to_owned()))
    }

    /// A further, independent client of the same gateway.
    pub fn try_clone(&self) -> Result<Gateway, Error> {
        self.check_origin()?;
        Gateway::attach(self.origin.clone())
    }

    /// Makes the connection anew, as after the gateway has restarted, and renews the subscriptions.
    ///
    /// Jobs that are still open end as unknown. The descriptor changes.
    pub fn reconnect(&mut self) -> Result<(), Error> {
        let mut fresh = self.try_clone()?;
        self.give_up();
        fresh.tickets = self.tickets;
        fresh.spin = self.spin;
        // A board that does not answer keeps its subscription.
        for board in self.subscriptions.values() {
            let _ = fresh.subscribe(board);
        }
        fresh.ready = std::mem::take(&mut self.ready);
        fresh.should_cancel = self.should_cancel.take();
        *self = fresh;
        Ok(())
    }

    /// A child has none of the threads of its parent's embedded gateway.
    fn check_origin(&self) -> Result<(), Error> {
        let is_usable = matches!(self.origin, Origin::Socket(_)) || self.owning_process.is_current();
        if is_usable { Ok(()) } else { Err(Error::Forked) }
    }

    pub(crate) fn attach(origin: Origin) -> Result<Gateway, Error> {
        let attachment = origin.attach()?;
        Gateway::open(Box::new(Lanes::open(attachment.lanes)?), OwnHub::new(attachment.greeting.hub()), origin)
    }

    pub(crate) fn open(transport: Box<dyn Transport>, own_hub: OwnHub, origin: Origin) -> Result<Gateway, Error> {
        Ok(Gateway {
            transport,
            ready: VecDeque::new(),
            spin: DEFAULT_SPIN,
            is_lost: false,
            subscriptions: HashMap::new(),
            own_hub,

            tickets: 0,
            origin,
            owning_process: OwningProcess::current()?,
            should_cancel: None,
            last_asked: Instant::now(),
        })
    }

    /// The same as [`Board::new`].
    pub fn board(&self, uri: &str) -> Result<Board, Error> {
        Board::new(uri)
    }

    /// Queues a job and returns at once. Its report comes from [`Gateway::wait`], exactly once.
    ///
    /// If a job ends unknown, or does not run for a reason other than the board's own verdict, the
    /// jobs for that board that were submitted before its report was collected are not run.
    ///
    /// A job that names an SDB device waits here while the board's tables are read.
    pub fn submit(&mut self, job: &Job) -> Result<Ticket, Error> {
        let ticket = self.new_ticket();
        self.submit_as(job, ticket, 0).map(|()| ticket)
    }

    #[inline]
    pub(crate) fn new_ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets - 1)
    }

    /// Jobs of different strands do not wait for each other.
    #[inline]
    pub(crate) fn submit_as(&mut self, job: &Job, ticket: Ticket, strand: u32) -> Result<(), Error> {
        self.check_can_submit(job)?;
        if !job.on_devices.is_empty() {
            return self.locate_and_submit(job, ticket, strand);
        }
        let target = self.own_hub.shorten(job.board.target());
        let is_gap =
            |report: &Report| report.summary.leaves_gap() && self.own_hub.shorten(report.board.target()) == target;
        if job.subscription == subscription::UNCHANGED && self.ready.iter().any(is_gap) {
            self.ready.push_back(Report::refusing(job, ticket, Cause::EarlierFailure));
            return Ok(());
        }
        self.transport.submit(job, target, ticket, strand).map_err(|NoRoom| Error::QueueFull)
    }

    /// Ends the connection. Jobs whose reports have not come are unknown, unless the gateway never took them.
    pub(crate) fn give_up(&mut self) {
        self.is_lost = true;
        // A forked child must leave its parent's transport alone.
        if self.owning_process.is_current() {
            self.transport.hang_up();
            self.ready.extend(std::iter::from_fn(|| self.transport.take_report(&mut None)));
        }
        self.ready.extend(self.transport.abandon());
    }

    /// False once the gateway is known to have gone. [`Gateway::reconnect`] helps then.
    pub fn is_connected(&self) -> bool {
        !self.is_lost && self.owning_process.is_current()
    }

    /// As this gateway knows the board: one behind its own ControlHub port is one of its own.
    pub fn target_of(&mut self, board: &Board) -> Target {
        self.own_hub.shorten(board.target())
    }

    #[inline]
    pub(crate) fn check_can_submit(&self, job: &Job) -> Result<(), Error> {
        if !self.owning_process.is_current() {
            return Err(Error::Forked);
        }
        if self.is_lost {
            return Err(Error::Disconnected);
        }
        job.check_groups_are_ended()
    }

    /// Takes a job only to report that it was not run.
    pub(crate) fn refuse_later(&mut self, job: &Job, cause: Cause) -> Ticket {
        let report = self.refuse(job, cause);
        self.ready.push_back(report);
        Ticket(self.tickets - 1)
    }

    /// A report which says that the job was not run, for a caller that has decided not to submit it.
    pub fn refuse(&mut self, job: &Job, cause: Cause) -> Report {
        Report::refusing(job, self.new_ticket(), cause)
    }

    /// For a progress bar: the words that the open jobs of more than 256 kB have moved so far.
    pub fn words_moved(&self) -> u64 {
        self.transport.words_moved()
    }

    /// Jobs whose reports have not been collected.
    pub fn open_jobs(&self) -> usize {
        self.ready.len() + self.transport.open_jobs()
    }

    /// Stops every open job. Their reports follow within about 100 ms, and say what had run.
    ///
    /// Collect them all before submitting more, or the new jobs may be stopped too.
    pub fn cancel(&mut self) {
        if self.owning_process.is_current() {
            self.transport.cancel_all();
        }
    }

    /// While a run of jobs or of a plan, or a single read or write, is waiting, `should_cancel` is asked
    /// about every 20 ms whether to [cancel](Gateway::cancel). This is how a program answers Ctrl-C.
    pub fn cancel_when(&mut self, should_cancel: impl FnMut() -> bool + Send + 'static) {
        self.should_cancel = Some(Box::new(should_cancel));
    }

    /// How long to spin for a report before sleeping. The default is 250 µs.
    pub fn set_spin(&mut self, spin: Duration) {
        self.spin = spin;
    }

    /// The gateway's counters, as `crateway status --json` prints them.
    pub fn status_json(&self) -> Result<String, Error> {
        self.check_origin()?;
        self.origin.status_json()
    }

    /// The same without becoming a client, so that it works when there is no room for another.
    pub fn status_json_at(socket: Option<&Path>) -> Result<String, Error> {
        let ask = |path: &Path| Origin::Socket(path.to_owned()).status_json();
        socket.map_or_else(|| origin::at_default_socket(ask), ask)
    }

    /// Has the daemon copy these boards' frames into a stream, which `crateway trace` of the same release can read.
    pub fn trace(&self, boards: &[Target]) -> Result<std::fs::File, Error> {
        self.origin.trace(boards)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if self.owning_process.is_current() {
            // Closing is not enough while a forked child holds the sockets too.
            self.transport.hang_up();
        } else if self.check_origin().is_err() {
            // Stopping an embedded gateway would wait for threads that are not here.
            std::mem::forget(self.origin.clone());
        }
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("open_jobs", &self.open_jobs()).finish_non_exhaustive()
    }
}
