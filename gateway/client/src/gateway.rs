//! One connection to a gateway: submitting jobs, and stopping them.

use std::collections::VecDeque;
use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use crateway_proto::target::Target;
use crateway_queue::OwningProcess;
use crateway_queue::records::Purpose;

use crate::origin::{self, Origin};
use crate::remote::Desk;
use crate::router::Router;
use crate::{Board, Cause, Error, Job, Report, Ticket};

pub(crate) const DEFAULT_SPIN: Duration = Duration::from_micros(250);

/// One client's connection to a gateway. Its jobs for one board run in the order submitted.
///
/// The jobs for a board whose URI names another host go straight to the gateway there. When a gateway is replaced, or
/// comes back after a crash, the connection is made anew by itself.
///
/// It can move between threads. Give each thread its own, from [`Gateway::try_clone`]. Dropping it
/// cancels its open jobs.
///
/// After a `fork` it stays the parent's. In the child its open jobs end as unknown, and it can only
/// be dropped, cloned or reconnected; an embedded one can only be dropped.
pub struct Gateway {
    pub(crate) router: Router,
    /// Reports taken from the router that the caller has not had yet.
    pub(crate) ready: VecDeque<Report>,
    pub(crate) spin: Duration,
    tickets: u64,
    pub(crate) owning_process: OwningProcess,
    pub(crate) should_cancel: Option<Box<dyn FnMut() -> bool + Send>>,
    pub(crate) last_asked: Instant,
}

impl Gateway {
    /// Connects to the gateway at `$CRATEWAY_SOCKET`, or else at the default path.
    ///
    /// If none runs at the default path, the connection still serves the boards of other hosts. A job for any other
    /// board then gets [`Error::NoGateway`].
    pub fn connect() -> Result<Gateway, Error> {
        match origin::at_default_socket(|path| Gateway::connect_to(path)) {
            Err(Error::NoGateway(_)) if origin::named_socket().is_none() => Gateway::for_other_hosts(),
            connected => connected,
        }
    }

    /// As [`Gateway::connect`], but it looks for this host's gateway only when a job needs that.
    pub fn for_other_hosts() -> Result<Gateway, Error> {
        Gateway::unconnected(Origin::AnyDaemon)
    }

    /// Connects to the gateway whose job socket is at `path`.
    pub fn connect_to(path: impl AsRef<Path>) -> Result<Gateway, Error> {
        Gateway::attach(Origin::socket(path.as_ref()))
    }

    /// A further, independent client of the same gateway.
    pub fn try_clone(&self) -> Result<Gateway, Error> {
        self.check_origin()?;
        match self.router.origin() {
            Origin::AnyDaemon => Gateway::connect().or_else(|_| Gateway::for_other_hosts()),
            origin => Gateway::attach(origin.clone()),
        }
    }

    /// Makes the connection anew, and renews the subscriptions. A forked child needs this; after a restart of the gateway
    /// it happens by itself.
    ///
    /// Jobs that are still open end as unknown. The descriptor changes.
    pub fn reconnect(&mut self) -> Result<(), Error> {
        let mut fresh = self.try_clone()?;
        self.give_up();
        fresh.tickets = self.tickets;
        fresh.spin = self.spin;
        // A board that does not answer keeps its subscription.
        for (board, topic) in self.router.subscriptions() {
            let _ = fresh.subscribe_to(board, topic);
        }
        fresh.ready = std::mem::take(&mut self.ready);
        fresh.should_cancel = self.should_cancel.take();
        *self = fresh;
        Ok(())
    }

    /// A child has none of the threads of its parent's embedded gateway.
    fn check_origin(&self) -> Result<(), Error> {
        let is_usable = self.router.origin().is_daemon() || self.owning_process.is_current();
        if is_usable { Ok(()) } else { Err(Error::Forked) }
    }

    pub(crate) fn attach(origin: Origin) -> Result<Gateway, Error> {
        let mut gateway = Gateway::unconnected(origin)?;
        gateway.router.open_own_way()?;
        Ok(gateway)
    }

    pub(crate) fn unconnected(origin: Origin) -> Result<Gateway, Error> {
        Ok(Gateway {
            router: Router::new(origin)?,
            ready: VecDeque::new(),
            spin: DEFAULT_SPIN,
            tickets: 0,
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
        let mut is_gap = |report: &Report| {
            report.summary.leaves_gap() && self.router.place_of(&report.board) == self.router.place_of(&job.board)
        };
        if job.purpose == Purpose::Run && self.ready.iter().any(&mut is_gap) {
            self.ready.push_back(Report::refusing(job, ticket, Cause::EarlierFailure));
            return Ok(());
        }
        self.router.submit(job, ticket, strand)
    }

    /// Ends every way. Jobs whose reports have not come are unknown, unless their gateway never took them.
    pub(crate) fn give_up(&mut self) {
        for way in self.router.ways() {
            if self.owning_process.is_current() {
                way.end_transport();
                way.fail_held(Cause::GatewayLost, None);
            } else {
                way.forget_transport();
            }
            self.ready.extend(std::iter::from_fn(|| way.take_report(&mut None)));
        }
    }

    /// False while this host's gateway is known to have gone, and in a forked child.
    pub fn is_connected(&self) -> bool {
        !self.router.has_lost_own_gateway() && self.owning_process.is_current()
    }

    /// False if this host's gateway has never been reached, as when none was running at [`Gateway::connect`].
    pub fn has_own_gateway(&self) -> bool {
        self.router.own_transport().is_some() || self.router.has_lost_own_gateway()
    }

    /// For people: each gateway on another host that a job could not reach since the last call, and why.
    pub fn take_unreachable(&mut self) -> Vec<String> {
        std::mem::take(&mut self.router.unreachable).into_values().map(|why| why.to_string()).collect()
    }

    /// As this gateway knows the board: one behind its own ControlHub port is one of its own.
    pub fn target_of(&mut self, board: &Board) -> Target {
        self.router.own_hub.shorten(board.target())
    }

    /// That of the board's own gateway.
    pub fn desk_of(&mut self, board: &Board) -> Result<Desk, Error> {
        match self.router.place_of(board).gateway {
            Some(_) => Ok(Desk::of(board).unwrap_or(Desk::Local(None))),
            None => self.own_desk(),
        }
    }

    fn own_desk(&self) -> Result<Desk, Error> {
        match self.router.origin() {
            Origin::Socket { path, .. } => Ok(Desk::Local(Some(path.clone()))),
            Origin::AnyDaemon => Ok(Desk::Local(None)),
            _ => Err(Error::Input("this needs `crateway serve`, and the gateway is embedded".to_owned())),
        }
    }

    #[inline]
    pub(crate) fn check_can_submit(&self, job: &Job) -> Result<(), Error> {
        if !self.owning_process.is_current() {
            return Err(Error::Forked);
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
        if self.owning_process.is_current() { self.router.words_moved() } else { 0 }
    }

    /// Jobs whose reports have not been collected.
    pub fn open_jobs(&self) -> usize {
        self.ready.len() + self.router.open_jobs()
    }

    /// Stops every open job. Their reports follow within about 100 ms, and say what had run.
    ///
    /// Collect them all before submitting more, or the new jobs may be stopped too.
    pub fn cancel(&mut self) {
        if self.owning_process.is_current() {
            for way in self.router.ways() {
                way.cancel_all();
            }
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
        #[cfg(feature = "embed")]
        if let Origin::Inside { handle, .. } = self.router.origin() {
            return Ok(handle.status()?.to_json());
        }
        self.own_desk()?.status_json()
    }

    /// The same without becoming a client, so that it works when there is no room for another.
    pub fn status_json_at(socket: Option<&Path>) -> Result<String, Error> {
        Desk::Local(socket.map(Path::to_owned)).status_json()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if !self.owning_process.is_current() {
            return self.router.leak_embedded_gateways();
        }
        // Closing is not enough while a forked child holds the sockets too.
        for transport in self.router.ways().filter_map(|way| way.transport.as_mut()) {
            transport.hang_up();
        }
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("open_jobs", &self.open_jobs()).finish_non_exhaustive()
    }
}
