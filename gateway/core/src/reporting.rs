//! How any thread tells of trouble without waiting: events for the log, and counts of what was dropped.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crateway_proto::engine::Notice;
use crateway_proto::job::{Cause, Outcome};
use crateway_proto::target::Target;
use crossbeam::channel::{self, Receiver, Sender};
use enum_map::EnumMap;

use crate::status::DropCause;
use crateway_os::{FailedCall, SharedWaker};

const MAX_WAITING_EVENTS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Complaint {
    pub front: String,
    pub client: Option<IpAddr>,
    pub message: String,
}

/// Something for the log. The control thread puts it into words.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    Front(Box<Complaint>),
    Board { target: Target, notice: Notice },
    Job { target: Target, outcome: Outcome, cause: Cause },
    Client { peer: IpAddr, drop: DropCause },
    NoSocket { target: Target, errno: i32 },
    FailedCall(FailedCall),
    TurnedAway { reason: &'static str },
}

/// It takes no lock and allocates nothing, so a worker may use it.
pub struct Reporter {
    events: Sender<Event>,
    control_waker: Arc<SharedWaker>,
    /// Those that no one worker counts.
    drops: EnumMap<DropCause, AtomicU64>,
}

impl Reporter {
    pub fn new(control_waker: Arc<SharedWaker>) -> (Reporter, Receiver<Event>) {
        let (events, receiver) = channel::bounded(MAX_WAITING_EVENTS);
        (Reporter { events, control_waker, drops: Default::default() }, receiver)
    }

    /// An event that finds no room is lost, and counted.
    pub fn log(&self, event: Event) {
        if self.events.try_send(event).is_err() {
            self.count_drop(DropCause::LogFull);
        }
        self.control_waker.wake();
    }

    pub fn count_drop(&self, cause: DropCause) {
        self.count_drops(cause, 1);
    }

    pub fn count_drops(&self, cause: DropCause, count: u64) {
        self.drops[cause].fetch_add(count, Ordering::Relaxed);
    }

    pub fn drops(&self, cause: DropCause) -> u64 {
        self.drops[cause].load(Ordering::Relaxed)
    }

    /// Counts and logs a client that is refused, and returns the error to give it.
    pub fn turn_away(&self, reason: &'static str) -> io::Error {
        self.count_drop(DropCause::ClientTurnedAway);
        self.log(Event::TurnedAway { reason });
        io::Error::other(reason)
    }
}
