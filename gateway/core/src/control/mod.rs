//! The control thread: all that may block or allocate, so that workers need not.

pub mod acceptor;
mod arp;
mod arp_schedule;
pub mod interfaces;
pub mod job_socket;
mod log;
pub mod rarp;
mod route_changes;
pub mod routes;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use crossbeam::channel::Receiver;
use log::Log;
use rarp::Rarp;
use routes::Routes;
use rustix::io::Errno;
use rustix::net::RecvFlags;

use crate::mailbox::RouteRequests;
use crate::reporting::Event;
use crate::shared::Shared;
use crateway_os::privileges::{self, Capabilities};
use crateway_os::{BATCH, Poller, Trigger};

const WAKER_TOKEN: u64 = u64::MAX;
const ARP_TOKEN: u64 = u64::MAX - 1;
const LINK_CHANGES_TOKEN: u64 = u64::MAX - 2;
const RARP_TOKEN: u64 = u64::MAX - 3;

/// What other threads send to the control thread.
pub struct ControlInbox {
    pub route_requests: RouteRequests,
    pub events: Receiver<Event>,
}

/// Finds routes, follows the interfaces and writes the log. It touches no board.
pub struct Control {
    shared: Arc<Shared>,
    poller: Poller,
    route_requests: RouteRequests,
    events: Receiver<Event>,
    routes: Routes,
    log: Log,
    link_changes: OwnedFd,
    rarp: Option<Rarp>,
}

impl Control {
    pub fn new(
        shared: Arc<Shared>,
        ControlInbox { route_requests, events }: ControlInbox,
        routes: Routes,
        link_changes: OwnedFd,
        rarp: Option<Rarp>,
    ) -> io::Result<Control> {
        let poller = Poller::new()?;
        poller.add(&shared.mailboxes.control_waker.waker, WAKER_TOKEN, Trigger::Readable)?;
        poller.add(&link_changes, LINK_CHANGES_TOKEN, Trigger::Readable)?;
        if let Some(rarp) = &rarp {
            poller.add(&rarp.socket, RARP_TOKEN, Trigger::Readable)?;
        }
        Ok(Control { shared, poller, route_requests, events, routes, log: Log::default(), link_changes, rarp })
    }

    /// It opens raw sockets for ARP and E2Bus, and AF_XDP again on an interface that has come back.
    pub fn needed_capabilities(&self) -> Capabilities {
        if self.routes.named.use_xdp() { privileges::FOR_XDP } else { Capabilities::NET_RAW }
    }

    pub fn run(mut self) {
        while !self.shared.is_stopped.load(Ordering::Relaxed) {
            let timers = [self.routes.next_timer(), self.log.next_timer()];
            let timeout = timers.into_iter().flatten().min().map(|next| next.saturating_duration_since(Instant::now()));
            for index in 0..self.poller.wait(timeout) {
                match self.poller.event(index).0 {
                    WAKER_TOKEN => self.read_channels(),
                    ARP_TOKEN => self.routes.read_arp(),
                    RARP_TOKEN => self.read_rarp(),
                    _ => self.read_link_changes(),
                }
            }
            self.shared.control.turns.fetch_add(1, Ordering::Relaxed);
            self.routes.run_timers(&self.poller);
            self.log.run_timers();
        }
        for event in self.events.try_iter() {
            self.log.record(event);
        }
        self.log.flush();
        self.routes.named.bequeath_filters(&mut self.shared.bequest());
    }

    fn read_rarp(&mut self) {
        if let Some(rarp) = &mut self.rarp {
            rarp.answer_requests(&self.shared);
        }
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
        for request in self.route_requests.take(BATCH) {
            self.routes.seek(request, &self.poller);
        }
        for event in self.events.try_iter().take(16 * BATCH) {
            self.log.record(event);
        }
        if !self.route_requests.is_empty() || !self.events.is_empty() {
            self.shared.mailboxes.control_waker.wake();
        }
    }
}
