use std::collections::{HashMap, VecDeque};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt, fs};

use crateway_proto::job::Summary;
use crateway_proto::target::Target;
use crateway_queue::handshake::{self, Attachment, request};
use crateway_queue::records::subscription;

use crate::board::OwnHub;
use crate::lane::Lane;
use crate::waiting::Waiting;
use crate::{Board, Cause, Error, Job, Report};

/// Names a submitted job until its report comes. Later jobs have greater tickets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

pub(crate) enum Origin {
    Socket(PathBuf),
    #[cfg(feature = "embed")]
    Embedded(std::sync::Arc<crateway_core::Gateway>),
}

/// One client's connection to a gateway. Its jobs for one board run in the order submitted.
///
/// It can move between threads. Give each thread its own, from [`Gateway::try_clone`]. Dropping it
/// cancels its open jobs.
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
    origin: Origin,
}

impl Gateway {
    /// Connects to the gateway at `$CRATEWAY_SOCKET`, or else at the default path.
    pub fn connect() -> Result<Gateway, Error> {
        if let Some(path) = env::var_os(handshake::SOCKET_VARIABLE).filter(|path| !path.is_empty()) {
            return Gateway::connect_to(path);
        }
        let mut last = Err(Error::Disconnected);
        for path in handshake::default_sockets() {
            last = Gateway::connect_to(path);
            if !matches!(last, Err(Error::NoGateway(_))) {
                break;
            }
        }
        last
    }

    /// Connects to the gateway whose job socket is at `path`.
    pub fn connect_to(path: impl AsRef<Path>) -> Result<Gateway, Error> {
        Gateway::attach(Origin::Socket(path.as_ref().to_owned()))
    }

    /// A further, independent client of the same gateway.
    pub fn try_clone(&self) -> Result<Gateway, Error> {
        Gateway::attach(match &self.origin {
            Origin::Socket(path) => Origin::Socket(path.clone()),
            #[cfg(feature = "embed")]
            Origin::Embedded(core) => Origin::Embedded(core.clone()),
        })
    }

    pub(crate) fn attach(origin: Origin) -> Result<Gateway, Error> {
        let attachment = match &origin {
            Origin::Socket(path) => Attachment::request(path).map_err(|error| socket_error(path, error))?,
            #[cfg(feature = "embed")]
            Origin::Embedded(core) => core.handle().attach("embedded")?,
        };
        let lanes = attachment.lanes.into_iter().map(Lane::open).collect::<io::Result<Vec<_>>>()?;
        let (waiting, own_hub) = (Waiting::new(&lanes)?, OwnHub::new(attachment.greeting.hub()));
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
    pub fn submit(&mut self, job: &Job) -> Result<Ticket, Error> {
        if self.is_lost {
            return Err(Error::Disconnected);
        }
        let (ticket, target) = (Ticket(self.tickets), self.own_hub.shorten(job.board.target()));
        let is_hole =
            |report: &Report| report.summary.breaks_sequence() && self.own_hub.shorten(report.board.target()) == target;
        if job.subscription == subscription::UNCHANGED && self.ready.iter().any(is_hole) {
            self.ready.push_back(Report::without_results(
                ticket,
                job.board.clone(),
                Summary::refused(Cause::EarlierFailure),
            ));
        } else {
            let owner = target.endpoint.owner(self.lanes.len());
            self.lanes[owner].submit(job, target, ticket).ok_or(Error::QueueFull)?;
        }
        self.tickets += 1;
        Ok(ticket)
    }

    /// Runs a job and waits for its report. A job that fails still gives `Ok`: see
    /// [`Report::into_result`].
    pub fn run(&mut self, job: &Job) -> Result<Report, Error> {
        let ticket = loop {
            match self.submit(job) {
                Err(Error::QueueFull) => match self.collect(None) {
                    Some(report) => self.ready.push_back(report),
                    None => return Err(Error::QueueFull),
                },
                submitted => break submitted?,
            }
        };
        let mut next = self.ready.pop_back_if(|report| report.ticket == ticket);
        while let Some(report) = next.take().or_else(|| self.collect(None)) {
            if report.ticket == ticket {
                return Ok(report);
            }
            self.ready.push_back(report);
        }
        // The gateway is lost, and every open job has been given a report.
        let index = self.ready.iter().position(|report| report.ticket == ticket);
        index.and_then(|index| self.ready.remove(index)).ok_or(Error::Disconnected)
    }

    /// The next report of a submitted job. None if `timeout` passes first, or if no job is open.
    ///
    /// If the gateway dies, every open job is reported as unknown.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Option<Report> {
        self.ready.pop_front().or_else(|| self.collect(timeout)).or_else(|| self.ready.pop_front())
    }

    /// Jobs whose reports have not been collected.
    pub fn open_jobs(&self) -> usize {
        self.ready.len() + self.lanes.iter().map(Lane::open_jobs).sum::<usize>()
    }

    /// Stops every open job. Their reports follow within about 100 ms, and say what had run.
    ///
    /// Collect them all before submitting more, or the new jobs may be stopped too.
    pub fn cancel(&mut self) {
        self.lanes.iter().for_each(|lane| lane.end.cancel_all());
    }

    /// How long to spin for a report before sleeping. The default is 250 µs.
    pub fn set_spin(&mut self, spin: Duration) {
        self.waiting.spin = spin;
    }

    /// The gateway's counters, as `crateway status --json` prints them.
    pub fn status_json(&self) -> Result<String, Error> {
        match &self.origin {
            Origin::Socket(path) => {
                let answer = handshake::ask(path, request::STATUS, &[]).map_err(|error| socket_error(path, error))?;
                let mut json = String::new();
                fs::File::from(answer.descriptors.into_iter().next().ok_or(Error::Disconnected)?)
                    .read_to_string(&mut json)?;
                Ok(json)
            }
            #[cfg(feature = "embed")]
            Origin::Embedded(core) => Ok(core.handle().status()?.to_json()),
        }
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("open_jobs", &self.open_jobs()).finish_non_exhaustive()
    }
}

fn socket_error(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => Error::NoGateway(path.to_owned()),
        kind => io::Error::new(kind, format!("cannot use the gateway at {}: {error}", path.display())).into(),
    }
}
