//! One connection to a gateway: submitting jobs to its lanes, and taking their reports.

use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fmt, io};

use crateway_proto::target::Target;
use crateway_queue::OwningProcess;
use crateway_queue::handshake::Attachment;
use crateway_queue::records::subscription;

use crate::board::OwnHub;
use crate::lane::Lane;
use crate::origin::{self, Origin};
use crate::waiting::Waiting;
use crate::{Board, Cause, Error, Job, Report};

/// Names a submitted job until its report comes. Later jobs have greater tickets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

impl From<Ticket> for u64 {
    fn from(ticket: Ticket) -> u64 {
        ticket.0
    }
}

/// One client's connection to a gateway. Its jobs for one board run in the order submitted.
///
/// It can move between threads. Give each thread its own, from [`Gateway::try_clone`]. Dropping it
/// cancels its open jobs.
///
/// After a `fork` it stays the parent's. In the child its open jobs end as unknown, and it can only
/// be dropped, cloned or reconnected; an embedded one can only be dropped.
pub struct Gateway {
    pub(crate) lanes: Vec<Lane>,
    /// Reports taken from the lanes that the caller has not had yet.
    pub(crate) ready: VecDeque<Report>,
    pub(crate) waiting: Waiting,
    pub(crate) is_lost: bool,
    pub(crate) next_interrupt_lane: usize,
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
        fresh.waiting.spin = self.waiting.spin;
        // A board that does not answer keeps its subscription.
        self.subscriptions.values().for_each(|board| _ = fresh.subscribe(board));
        fresh.ready = std::mem::take(&mut self.ready);
        fresh.should_cancel = self.should_cancel.take();
        *self = fresh;
        Ok(())
    }

    /// A child has none of the threads of its parent's embedded gateway.
    fn check_origin(&self) -> Result<(), Error> {
        let is_usable = matches!(self.origin, Origin::Socket(_)) || self.owning_process.is_current();
        is_usable.then_some(()).ok_or(Error::Forked)
    }

    pub(crate) fn attach(origin: Origin) -> Result<Gateway, Error> {
        Gateway::open(origin.attach()?, origin)
    }

    pub(crate) fn open(attachment: Attachment, origin: Origin) -> Result<Gateway, Error> {
        let lanes = attachment.lanes.into_iter().map(Lane::open).collect::<io::Result<Vec<_>>>()?;
        let waiting = Waiting::new(&lanes)?;
        let own_hub = OwnHub::new(attachment.greeting.hub());
        Ok(Gateway {
            lanes,
            ready: VecDeque::new(),
            waiting,
            is_lost: false,
            next_interrupt_lane: 0,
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
        let lane = target.endpoint.owner(self.lanes.len());
        if job.subscription == subscription::UNCHANGED && self.ready.iter().any(is_gap) {
            self.ready.push_back(Report::refusing(job, ticket, Cause::EarlierFailure));
        } else if self.lanes[lane].open_jobs() == 0 && self.lanes[lane].end.has_worker_left() {
            self.give_up();
            self.ready.push_back(Report::refusing(job, ticket, Cause::GatewayLost));
        } else {
            self.lanes[lane].submit(job, target, ticket, strand).ok_or(Error::QueueFull)?;
        }
        Ok(())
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

    /// The report of a job that is not even submitted.
    pub(crate) fn refuse(&mut self, job: &Job, cause: Cause) -> Report {
        Report::refusing(job, self.new_ticket(), cause)
    }

    /// For a progress bar: the words that the open jobs of more than 256 kB have moved so far.
    pub fn words_moved(&self) -> u64 {
        self.lanes.iter().map(Lane::words_moved).sum()
    }

    /// The next report of a submitted job. None if `timeout` passes first, or if no job is open.
    ///
    /// If the gateway dies, every open job is reported as unknown.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Option<Report> {
        self.ready.pop_front().or_else(|| self.collect(timeout, &mut None)).or_else(|| self.ready.pop_front())
    }

    /// Jobs whose reports have not been collected.
    pub fn open_jobs(&self) -> usize {
        self.ready.len() + self.lanes.iter().map(Lane::open_jobs).sum::<usize>()
    }

    /// Stops every open job. Their reports follow within about 100 ms, and say what had run.
    ///
    /// Collect them all before submitting more, or the new jobs may be stopped too.
    pub fn cancel(&mut self) {
        if self.owning_process.is_current() {
            self.lanes.iter().for_each(|lane| lane.end.cancel_all());
        }
    }

    /// While a run of jobs or of a plan, or a single read or write, is waiting, `should_cancel` is asked
    /// about every 20 ms whether to [cancel](Gateway::cancel). This is how a program answers Ctrl-C.
    pub fn cancel_when(&mut self, should_cancel: impl FnMut() -> bool + Send + 'static) {
        self.should_cancel = Some(Box::new(should_cancel));
    }

    /// How long to spin for a report before sleeping. The default is 250 µs.
    pub fn set_spin(&mut self, spin: Duration) {
        self.waiting.spin = spin;
    }

    /// The gateway's counters, as `crateway status --json` prints them.
    pub fn status_json(&self) -> Result<String, Error> {
        self.check_origin()?;
        self.origin.status_json()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if self.owning_process.is_current() {
            // Closing is not enough while a forked child holds the sockets too.
            self.lanes.iter().for_each(|lane| lane.end.hang_up());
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
