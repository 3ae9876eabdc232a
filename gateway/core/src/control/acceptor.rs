//! The thread that takes in new clients. It has no privileges, and never waits for a network card.

use std::collections::VecDeque;
use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crateway_queue::handshake;
use crossbeam::channel::{self, Sender};
use rustix::net::SocketFlags;
use socket2::{SockRef, TcpKeepalive};

use super::job_socket::{JobSocket, send_status};
use crate::identity::User;
use crate::shared::Shared;
use crateway_os::{BATCH, Poller, Trigger};

const WAKER_TOKEN: u64 = u64::MAX;
const JOB_SOCKET_TOKEN: u64 = u64::MAX - 1;
const CONTROLHUB_TOKEN: u64 = u64::MAX - 2;
/// Connections to the job socket that have not said what they want. The oldest gives way.
const MAX_CALLERS: usize = 256;
/// How long not to accept after running out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// A client's host that vanishes sends no FIN.
const KEEPALIVE: Duration = Duration::from_secs(120);

pub struct Listeners {
    pub jobs: Option<JobSocket>,
    pub controlhub: Option<TcpListener>,
}

impl Listeners {
    fn all(&self) -> impl Iterator<Item = (BorrowedFd<'_>, u64)> {
        let jobs = self.jobs.iter().map(|jobs| (jobs.socket.as_fd(), JOB_SOCKET_TOKEN));
        jobs.chain(self.controlhub.iter().map(|listener| (listener.as_fd(), CONTROLHUB_TOKEN)))
    }

    fn watch(&self, poller: &Poller) -> io::Result<()> {
        self.all().try_for_each(|(socket, token)| poller.add(socket, token, Trigger::Readable))
    }
}

/// Accepts clients on the job socket and the ControlHub port, and hands them to the workers.
pub struct Acceptor {
    shared: Arc<Shared>,
    poller: Poller,
    listeners: Listeners,
    callers: VecDeque<OwnedFd>,
    accept_again: Option<Instant>,
}

impl Acceptor {
    pub fn new(shared: Arc<Shared>, listeners: Listeners) -> io::Result<Acceptor> {
        let poller = Poller::new()?;
        poller.add(&shared.acceptor.waker.waker, WAKER_TOKEN, Trigger::Readable)?;
        listeners.watch(&poller)?;
        Ok(Acceptor { shared, poller, listeners, callers: VecDeque::new(), accept_again: None })
    }

    /// The status of thousands of boards takes milliseconds, so a second thread makes it.
    pub fn run(mut self) {
        let shared = self.shared.clone();
        let (status_callers, waiting) = channel::bounded(MAX_CALLERS);
        let answer_each = || {
            for caller in waiting {
                if let Err(error) = send_status(&caller, &shared) {
                    handshake::refuse(&caller, &error.to_string());
                }
            }
        };
        std::thread::scope(|scope| {
            // If it cannot start, nobody waits on the channel, and callers are refused.
            let _ = std::thread::Builder::new().name("crateway-status".to_owned()).spawn_scoped(scope, answer_each);
            self.serve(status_callers);
        });
    }

    fn serve(&mut self, status_callers: Sender<OwnedFd>) {
        while self.shared.is_accepting.load(Ordering::Relaxed) {
            let timeout = self.accept_again.map(|again| again.saturating_duration_since(Instant::now()));
            for index in 0..self.poller.wait(timeout) {
                match self.poller.event(index).0 {
                    WAKER_TOKEN => self.shared.acceptor.waker.reset(),
                    JOB_SOCKET_TOKEN => self.accept(Acceptor::accept_caller),
                    CONTROLHUB_TOKEN => self.accept(Acceptor::accept_connection),
                    descriptor => self.answer_caller(descriptor, &status_callers),
                }
            }
            self.shared.acceptor.turns.fetch_add(1, Ordering::Relaxed);
            if self.accept_again.take_if(|again| *again <= Instant::now()).is_some()
                && self.listeners.watch(&self.poller).is_err()
            {
                self.pause_accepting();
            }
        }
    }

    fn accept(&mut self, accept_one: fn(&mut Acceptor) -> io::Result<()>) {
        let Err(error) = (0..BATCH).try_for_each(|_| accept_one(self)) else { return };
        if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS)) {
            self.shared.reporter.turn_away("no descriptors are left; raise the limit (ulimit -n)");
            self.pause_accepting();
        }
    }

    fn pause_accepting(&mut self) {
        for (socket, _) in self.listeners.all() {
            self.poller.remove(socket);
        }
        self.accept_again = Some(Instant::now() + ACCEPT_PAUSE);
    }

    fn accept_connection(&mut self) -> io::Result<()> {
        let (stream, peer) = self.listeners.controlhub.as_ref().ok_or(io::ErrorKind::NotFound)?.accept()?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        // A client that is turned away has been logged, and the next may still be accepted.
        let user = User::of(&stream, peer.ip());
        let _ = self.shared.admission.serve_connection(stream.into(), peer, user);
        Ok(())
    }

    fn accept_caller(&mut self) -> io::Result<()> {
        let listener = &self.listeners.jobs.as_ref().ok_or(io::ErrorKind::NotFound)?.socket;
        let caller = rustix::net::accept_with(listener, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK)?;
        self.poller.add(&caller, caller.as_raw_fd() as u64, Trigger::Readable)?;
        if self.callers.len() == MAX_CALLERS {
            self.callers.pop_front();
            self.shared.reporter.turn_away("it was silent while too many others called on the job socket");
        }
        self.callers.push_back(caller);
        Ok(())
    }

    fn answer_caller(&mut self, descriptor: u64, status_callers: &Sender<OwnedFd>) {
        let index = self.callers.iter().position(|caller| caller.as_raw_fd() as u64 == descriptor);
        let Some(caller) = index.and_then(|index| self.callers.remove(index)) else { return };
        self.poller.remove(&caller);
        if let Some(jobs) = &self.listeners.jobs
            && let Err(error) = jobs.answer(&caller, &self.shared, status_callers)
        {
            handshake::refuse(&caller, &error.to_string());
        }
    }
}
