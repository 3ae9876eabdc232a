//! Messages between the threads: commands for the workers, and their requests for routes.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crateway_proto::job::Cause;

use crossbeam::channel::{self, Receiver, Sender};
use crossbeam::queue::ArrayQueue;

use crate::config::BoardRules;
use crate::config::allow_list::AllowList;
use crate::identity::Caller;
use crate::inheritance::PausedConnection;
use crate::intake::connection::Connection;
use crate::intake::queue::NewLane;
use crate::link::nic::Nic;
use crate::link::tap::Tap;
use crate::link::{Route, RouteQuery, Share, SocketKey};
use crate::reservations::Reservations;
use crate::status::{BoardPage, WorkerSnapshot};
use crateway_os::{SharedWaker, Waker};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_WAITING_CALLERS: usize = 1024;

/// What the other threads can tell a worker.
pub enum Command {
    Lane(NewLane),
    Connection(Box<Connection>),
    Route(RouteQuery, Result<Route, Cause>),
    /// Comes before the first route that needs it.
    Socket(SocketKey, OwnedFd),
    /// The sockets that these replace go back on the channel.
    Queues(Share, Sender<Vec<Nic>>),
    /// The interface with this index has changed or gone.
    Reroute(u32),
    Tap(Arc<Tap>),
    Untap(Arc<Tap>),
    Ping(Sender<()>),
    AllowList(Arc<AllowList>),
    Reservations(Arc<Reservations>),
    Rules(BoardRules),
    Snapshot(Sender<WorkerSnapshot>),
    FillPage(BoardPage, Sender<BoardPage>),
    /// Refuse new jobs, and say on the channel when the open ones have ended.
    Drain(Sender<()>),
    /// The same, for a hand-over: new work is left where it is, and open jobs stop where the next gateway can go on.
    Pause(Sender<()>),
    GiveUpConnections(Sender<Vec<(OwnedFd, PausedConnection)>>),
    Cancel,
    Stop,
}

/// From a worker to the control thread, which answers with [`Command::Route`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteRequest {
    pub worker: usize,
    pub query: RouteQuery,
}

/// The way to one worker.
pub struct Mailbox {
    commands: Sender<Command>,
    /// The way back. Only the worker takes this lock, so it never waits for it.
    route_requests: Mutex<rtrb::Producer<RouteRequest>>,
    pub waker: Waker,
}

impl Mailbox {
    /// A worker that has stopped drops the command, which closes whatever it carries.
    pub fn send(&self, command: Command) {
        let _ = self.commands.send(command);
        self.waker.wake();
    }

    /// Sends a command, and waits for its answer.
    pub fn ask<T>(&self, command: impl FnOnce(Sender<T>) -> Command) -> io::Result<T> {
        let (sender, receiver) = channel::bounded(1);
        self.send(command(sender));
        receiver.recv_timeout(ANSWER_TIMEOUT).map_err(no_answer)
    }
}

fn no_answer(_: channel::RecvTimeoutError) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "a worker does not respond")
}

/// The sending ends of all mailboxes. It only carries messages, and keeps no state of the gateway.
pub struct Mailboxes {
    pub workers: Vec<Mailbox>,
    pub control_waker: Arc<SharedWaker>,
    /// Only a daemon has one.
    pub desk: Option<DeskQueue>,
}

/// The callers that wait for the daemon's desk.
pub struct DeskQueue {
    pub callers: ArrayQueue<Caller>,
    pub bell: Waker,
}

impl DeskQueue {
    pub fn new() -> io::Result<DeskQueue> {
        Ok(DeskQueue { callers: ArrayQueue::new(MAX_WAITING_CALLERS), bell: Waker::new()? })
    }

    /// A caller that finds no room is dropped, which closes its stream.
    pub fn add(&self, caller: Caller) {
        let _ = self.callers.push(caller);
        self.bell.wake();
    }
}

/// The receiving ends, each for its thread.
pub struct Inboxes {
    pub commands: Vec<Receiver<Command>>,
    pub route_requests: RouteRequests,
}

/// What the workers have asked of the control thread.
#[derive(Default)]
pub struct RouteRequests(Vec<rtrb::Consumer<RouteRequest>>);

impl RouteRequests {
    pub fn take(&mut self, most_per_worker: usize) -> impl Iterator<Item = RouteRequest> {
        self.0.iter_mut().flat_map(move |ring| std::iter::from_fn(|| ring.pop().ok()).take(most_per_worker))
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(rtrb::Consumer::is_empty)
    }
}

impl Mailboxes {
    pub fn new(workers: usize, boards_per_worker: usize) -> io::Result<(Mailboxes, Inboxes)> {
        let mut mailboxes = Mailboxes { workers: Vec::new(), control_waker: Arc::new(SharedWaker::new()?), desk: None };
        let mut inboxes = Inboxes { commands: Vec::new(), route_requests: RouteRequests::default() };
        for _ in 0..workers {
            let (commands, receiver) = channel::unbounded();
            // A ring never allocates, which a worker must not. Unlike a channel, it is resident only once used.
            let (producer, consumer) = rtrb::RingBuffer::new(boards_per_worker);
            mailboxes.workers.push(Mailbox { commands, route_requests: Mutex::new(producer), waker: Waker::new()? });
            inboxes.route_requests.0.push(consumer);
            inboxes.commands.push(receiver);
        }
        Ok((mailboxes, inboxes))
    }

    pub fn broadcast(&self, command: impl Fn() -> Command) {
        for worker in &self.workers {
            worker.send(command());
        }
    }

    /// Sends each worker a command, and waits for all their answers.
    pub fn ask<T>(&self, mut command: impl FnMut(Sender<T>) -> Command) -> io::Result<Vec<T>> {
        let (sender, receiver) = channel::bounded(self.workers.len());
        for worker in &self.workers {
            worker.send(command(sender.clone()));
        }
        self.workers.iter().map(|_| receiver.recv_timeout(ANSWER_TIMEOUT).map_err(no_answer)).collect()
    }

    /// Returns once every worker has dealt with all earlier commands.
    pub fn ping(&self) -> io::Result<()> {
        self.ask(Command::Ping).map(drop)
    }

    /// False if there is no room for it.
    pub fn seek_route(&self, request: RouteRequest) -> bool {
        let ring = &self.workers[request.worker].route_requests;
        let is_sent = ring.lock().is_ok_and(|mut ring| ring.push(request).is_ok());
        self.control_waker.wake();
        is_sent
    }
}
