//! How other threads reach a worker.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crateway_proto::job::Cause;
use crateway_proto::target::Endpoint;
use crossbeam::channel::{self, Receiver, Sender};

use crate::allow_list::AllowList;
use crate::front::connection::Connection;
use crate::front::queue::NewLane;
use crate::link::handoff::Handoff;
use crate::link::{Route, SocketKey};
use crate::os::Waker;
use crate::status::WorkerSnapshot;

pub enum Command {
    Lane(NewLane),
    Connection(Box<Connection>),
    Route(Endpoint, Result<Route, Cause>),
    /// Comes before the first route that needs it.
    Socket(SocketKey, OwnedFd),
    AllowList(Arc<AllowList>),
    Snapshot(Sender<WorkerSnapshot>),
    /// Refuse new jobs, and say on the channel when the open ones have ended.
    Drain(Sender<()>),
    Cancel,
    Stop,
}

pub struct Mailbox {
    commands: Sender<Command>,
    pub waker: Waker,
    pub handoff: Handoff,
    asleep: AtomicBool,
}

impl Mailbox {
    pub fn new(needs_handoff: bool) -> io::Result<(Mailbox, Receiver<Command>)> {
        let (commands, receiver) = channel::unbounded();
        let handoff = Handoff::new(needs_handoff);
        Ok((Mailbox { commands, waker: Waker::new()?, handoff, asleep: AtomicBool::new(false) }, receiver))
    }

    /// A worker that has stopped drops the command, which closes whatever it carries.
    pub fn send(&self, command: Command) {
        let _ = self.commands.send(command);
        self.waker.wake();
    }

    /// After handing frames over.
    pub fn wake_if_asleep(&self) {
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            self.waker.wake();
        }
    }

    /// False if a frame has been handed over meanwhile.
    pub fn announce_sleep(&self) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.handoff.is_empty()
    }

    pub fn announce_waking(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }
}
