//! The control thread: all that may block or allocate, so that workers need not.

mod arp;
mod arp_schedule;
pub mod interfaces;
pub mod job_socket;
mod log;
mod route_changes;
pub mod routes;

use std::collections::VecDeque;
use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use job_socket::JobSocket;
use log::Log;
use routes::Routes;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SocketFlags};
use socket2::{SockRef, TcpKeepalive};

use crate::mailbox::RouteRequest;
use crate::os::privileges::{self, Capabilities};
use crate::os::{BATCH, Poller, Trigger};
use crate::reporting::Event;
use crate::shared::Shared;

const WAKER_TOKEN: u64 = u64::MAX;
const ARP_TOKEN: u64 = u64::MAX - 1;
const JOB_SOCKET_TOKEN: u64 = u64::MAX - 2;
const CONTROLHUB_TOKEN: u64 = u64::MAX - 3;
const LINK_CHANGES_TOKEN: u64 = u64::MAX - 4;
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

/// What other threads send to the control thread.
pub struct ControlInbox {
    pub route_requests: Receiver<RouteRequest>,
    pub events: Receiver<Event>,
}

/// Accepts clients, finds routes, follows the interfaces and writes the log. It touches no board.
pub struct Control {
    shared: Arc<Shared>,
    poller: Poller,
    route_requests: Receiver<RouteRequest>,
    events: Receiver<Event>,
    routes: Routes,
    log: Log,
    listeners: Listeners,
    callers: VecDeque<OwnedFd>,
    accept_again: Option<Instant>,
    link_changes: OwnedFd,
}

impl Control {
    pub fn new(
        shared: Arc<Shared>,
        ControlInbox { route_requests, events }: ControlInbox,
        routes: Routes,
        listeners: Listeners,
        link_changes: OwnedFd,
    ) -> io::Result<Control> {
        let poller = Poller::new()?;
        poller.add(&shared.mailboxes.control_waker.waker, WAKER_TOKEN, Trigger::Readable)?;
        poller.add(&link_changes, LINK_CHANGES_TOKEN, Trigger::Readable)?;
        listeners.watch(&poller)?;
        Ok(Control {
            shared,
            poller,
            route_requests,
            events,
            routes,
            log: Log::default(),
            listeners,
            callers: VecDeque::new(),
            accept_again: None,
            link_changes,
        })
    }

    /// It opens raw sockets for ARP and E2Bus, and AF_XDP again on an interface that has come back.
    pub fn needed_capabilities(&self) -> Capabilities {
        if self.routes.named.use_xdp() { privileges::FOR_XDP } else { Capabilities::NET_RAW }
    }

    pub fn run(mut self) {
        while !self.shared.is_stopped.load(Ordering::Relaxed) {
            let timers = [self.routes.next_timer(), self.log.next_timer(), self.accept_again];
            let timeout = timers.into_iter().flatten().min().map(|next| next.saturating_duration_since(Instant::now()));
            for index in 0..self.poller.wait(timeout) {
                match self.poller.event(index).0 {
                    WAKER_TOKEN => self.read_channels(),
                    ARP_TOKEN => self.routes.read_arp(),
                    LINK_CHANGES_TOKEN => self.read_link_changes(),
                    JOB_SOCKET_TOKEN => self.accept(Control::accept_caller),
                    CONTROLHUB_TOKEN => self.accept(Control::accept_connection),
                    descriptor => self.answer_caller(descriptor),
                }
            }
            self.shared.control_turns.fetch_add(1, Ordering::Relaxed);
            self.routes.run_timers(&self.poller);
            self.log.run_timers();
            if self.accept_again.take_if(|again| *again <= Instant::now()).is_some()
                && self.listeners.watch(&self.poller).is_err()
            {
                self.pause_accepting();
            }
        }
        self.events.try_iter().for_each(|event| self.log.record(event));
        self.log.flush();
    }

    /// What they say does not matter, since some may have been lost: the kernel is asked afresh.
    fn read_link_changes(&mut self) {
        for _ in 0..16 * BATCH {
            if rustix::net::recv(&self.link_changes, &mut [0; 1], RecvFlags::DONTWAIT) == Err(Errno::AGAIN) {
                break;
            }
        }
        self.routes.note_link_change();
    }

    fn read_channels(&mut self) {
        self.shared.mailboxes.control_waker.reset();
        for request in self.route_requests.try_iter().take(BATCH) {
            self.routes.seek(request, &self.poller);
        }
        self.events.try_iter().take(16 * BATCH).for_each(|event| self.log.record(event));
        if !self.route_requests.is_empty() || !self.events.is_empty() {
            self.shared.mailboxes.control_waker.wake();
        }
    }

    fn accept(&mut self, accept_one: fn(&mut Control) -> io::Result<()>) {
        let Err(error) = (0..BATCH).try_for_each(|_| accept_one(self)) else { return };
        if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS)) {
            self.shared.reporter.turn_away("no descriptors are left; raise the limit (ulimit -n)");
            self.pause_accepting();
        }
    }

    fn pause_accepting(&mut self) {
        self.listeners.all().for_each(|(socket, _)| self.poller.remove(socket));
        self.accept_again = Some(Instant::now() + ACCEPT_PAUSE);
    }

    fn accept_connection(&mut self) -> io::Result<()> {
        let (stream, peer) = self.listeners.controlhub.as_ref().ok_or(io::ErrorKind::NotFound)?.accept()?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        // A client that is turned away has been logged, and the next may still be accepted.
        let _ = self.shared.admission.serve_connection(stream.into(), peer);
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

    fn answer_caller(&mut self, descriptor: u64) {
        let index = self.callers.iter().position(|caller| caller.as_raw_fd() as u64 == descriptor);
        let Some(caller) = index.and_then(|index| self.callers.remove(index)) else { return };
        self.poller.remove(&caller);
        if let Some(jobs) = &self.listeners.jobs {
            jobs.answer(&caller, &self.shared);
        }
    }
}
