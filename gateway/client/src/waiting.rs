//! Waiting for reports: spinning, then sleeping, and noticing a gateway that has died or hangs.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use crateway_proto::job::Summary;
use crateway_queue::handshake::MAX_WORKERS;
use crateway_queue::{ClientLane, Signal};
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use crate::lane::{Destination, Lane};
use crate::{Cause, Gateway, Outcome, Report};

const DEFAULT_SPIN: Duration = Duration::from_micros(250);
/// After this, a spinning client lets other threads have its core.
const YIELD_AFTER: Duration = Duration::from_micros(20);
const POLLS_PER_CLOCK_READ: usize = 32;
const PING_EVERY: Duration = Duration::from_secs(1);
/// A gateway that ignores this many pings is stopped or hung, and is treated as dead.
const MAX_IGNORED_PINGS: u32 = 5;

pub struct Waiting {
    epoll: OwnedFd,
    pub spin: Duration,
    /// False for a client whose own timeouts decide how long it waits for a gateway that hangs.
    pub gives_up_on_hang: bool,
    next_lane: usize,
    last_ping: Instant,
    /// For each lane, the heartbeat last seen and how many pings in a row have not changed it.
    heartbeats: Vec<(u32, u32)>,
}

impl Waiting {
    pub fn new(lanes: &[Lane]) -> io::Result<Waiting> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        for (index, lane) in (0..).zip(lanes) {
            epoll::add(&epoll, lane.end.bell(), EventData::new_u64(index), EventFlags::IN)?;
        }
        let heartbeats = vec![(0, 0); lanes.len()];
        Ok(Waiting {
            epoll,
            spin: DEFAULT_SPIN,
            gives_up_on_hang: true,
            next_lane: 0,
            last_ping: Instant::now(),
            heartbeats,
        })
    }
}

impl Gateway {
    #[inline]
    pub(crate) fn take(&mut self, destination: &mut Destination) -> Option<Report> {
        (0..self.lanes.len()).find_map(|_| {
            let next = &mut self.waiting.next_lane;
            *next = if *next + 1 < self.lanes.len() { *next + 1 } else { 0 };
            self.lanes[*next].take(destination)
        })
    }

    /// The next report from the lanes. If the gateway is lost, the reports go to `ready` instead.
    #[inline]
    pub(crate) fn collect(&mut self, timeout: Option<Duration>, destination: &mut Destination) -> Option<Report> {
        self.wait_for(
            timeout,
            |gateway| gateway.take(destination),
            Gateway::has_jobs_with_gateway,
            ClientLane::has_completion,
        )
    }

    #[inline]
    pub(crate) fn has_jobs_with_gateway(&self) -> bool {
        self.lanes.iter().any(|lane| lane.open_jobs() > 0)
    }

    #[inline]
    pub(crate) fn wait_for<T>(
        &mut self,
        timeout: Option<Duration>,
        mut take: impl FnMut(&mut Gateway) -> Option<T>,
        may_come: impl Fn(&Gateway) -> bool,
        has_come: fn(&ClientLane) -> bool,
    ) -> Option<T> {
        if !self.owning_process.is_current() {
            self.give_up();
            return None;
        }
        if let Some(news) = take(self) {
            return Some(news);
        }
        let began = Instant::now();
        while may_come(self) {
            let waited = began.elapsed();
            let left = timeout.map(|timeout| timeout.saturating_sub(waited));
            if waited >= self.waiting.spin || left == Some(Duration::ZERO) {
                self.sleep(left.map_or(PING_EVERY, |left| left.min(PING_EVERY)), has_come);
            } else if waited > YIELD_AFTER {
                std::thread::yield_now();
            }
            for _ in 0..POLLS_PER_CLOCK_READ {
                if let Some(news) = take(self) {
                    return Some(news);
                }
                std::hint::spin_loop();
            }
            if left == Some(Duration::ZERO) {
                break;
            }
        }
        None
    }

    /// Call this before waiting for the gateway's descriptor in an event loop of your own.
    ///
    /// After it returns true, the descriptor becomes readable when a report or an interrupt comes or
    /// the gateway dies. If it returns false, collect what has come and call it again.
    ///
    /// It also returns false once the gateway has gone: see [`Gateway::is_connected`]. A gateway that
    /// hangs is noticed only if this is called about once a second.
    pub fn prepare_to_poll(&mut self) -> bool {
        if !self.is_connected() {
            self.give_up();
            return false;
        }
        self.sleep(Duration::ZERO, |_| false);
        self.lanes.iter().for_each(|lane| lane.end.park());
        !self.is_lost
            && self.ready.is_empty()
            && !self.lanes.iter().any(|lane| lane.end.has_completion() || lane.end.has_interrupt())
    }

    /// False once the gateway is known to have gone. [`Gateway::reconnect`] helps then.
    pub fn is_connected(&self) -> bool {
        !self.is_lost && self.owning_process.is_current()
    }

    fn sleep(&mut self, most: Duration, has_come: fn(&ClientLane) -> bool) {
        if !most.is_zero() {
            self.lanes.iter().for_each(|lane| lane.end.park());
        }
        let mut is_gone = false;
        if !self.lanes.iter().any(|lane| has_come(&lane.end)) {
            let mut events = [MaybeUninit::uninit(); MAX_WORKERS];
            if let Ok(events) = crateway_queue::fine_wait::wait(self.waiting.epoll.as_fd(), &mut events, Some(most)) {
                is_gone =
                    events.iter().any(|event| self.lanes[{ event.data }.u64() as usize].end.listen() == Signal::Gone);
            }
        }
        if !most.is_zero() {
            self.lanes.iter().for_each(|lane| lane.end.unpark());
        }
        if is_gone || (self.waiting.gives_up_on_hang && self.is_hung()) {
            self.give_up();
        }
    }

    fn is_hung(&mut self) -> bool {
        if self.waiting.last_ping.elapsed() < PING_EVERY {
            return false;
        }
        self.waiting.last_ping = Instant::now();
        for (lane, (last, ignored)) in self.lanes.iter().zip(&mut self.waiting.heartbeats) {
            let beat = lane.end.ping();
            *ignored = if std::mem::replace(last, beat) == beat { *ignored + 1 } else { 0 };
        }
        self.waiting.heartbeats.iter().any(|&(_, ignored)| ignored > MAX_IGNORED_PINGS)
    }

    pub(crate) fn give_up(&mut self) {
        self.is_lost = true;
        // A forked child must leave its parent's lanes alone.
        if self.owning_process.is_current() {
            self.lanes.iter().for_each(|lane| lane.end.hang_up());
            while let Some(report) = self.take(&mut None) {
                self.ready.push_back(report);
            }
        }
        let unknown = Summary { outcome: Outcome::Unknown, cause: Some(Cause::GatewayLost), op: 0 };
        self.ready.extend(self.lanes.iter_mut().flat_map(|lane| lane.abandon(unknown)));
    }
}

/// For `poll` and its kin, after [`Gateway::prepare_to_poll`].
impl AsFd for Gateway {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.waiting.epoll.as_fd()
    }
}
