//! Waiting for reports and interrupts: first spinning, and then sleeping.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use crate::transport::{Destination, News};
use crate::{Gateway, Report};

/// After this, a spinning client lets other threads have its core.
const YIELD_AFTER: Duration = Duration::from_micros(20);
const POLLS_PER_CLOCK_READ: usize = 32;

impl Gateway {
    /// The next report of a submitted job. None if `timeout` passes first, or if no job is open.
    ///
    /// If the gateway dies, every job that it had taken is reported as unknown. The others go to the next gateway, or
    /// are not run if there is none yet.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Option<Report> {
        self.ready.pop_front().or_else(|| self.collect(timeout, &mut None)).or_else(|| self.ready.pop_front())
    }

    /// A report that has come. For this host's gateway it makes no system call, so it does not notice a crash.
    pub fn try_wait(&mut self) -> Option<Report> {
        if !self.owning_process.is_current() {
            self.give_up();
            return self.ready.pop_front();
        }
        self.ready.pop_front().or_else(|| self.router.take_report(&mut None))
    }

    /// The next report from the router. In a forked child, the reports go to `ready` instead.
    #[inline]
    pub(crate) fn collect(&mut self, timeout: Option<Duration>, destination: &mut Destination) -> Option<Report> {
        self.wait_for(News::Report, timeout, |gateway| gateway.router.take_report(destination))
    }

    #[inline]
    pub(crate) fn has_jobs_with_gateway(&self) -> bool {
        self.router.open_jobs() > 0
    }

    fn may_come(&self, news: News) -> bool {
        if news == News::Report {
            return self.has_jobs_with_gateway();
        }
        // Only a daemon comes back.
        self.router.subscriptions().next().is_some() && (self.is_connected() || self.router.origin().is_daemon())
    }

    #[inline]
    pub(crate) fn wait_for<T>(
        &mut self,
        awaited: News,
        timeout: Option<Duration>,
        mut take: impl FnMut(&mut Gateway) -> Option<T>,
    ) -> Option<T> {
        if !self.owning_process.is_current() {
            self.give_up();
            return None;
        }
        if let Some(news) = take(self) {
            return Some(news);
        }
        // A look at a socket costs more than a yield, and the thread that has to answer may be waiting for this core.
        let (polls, yield_after) =
            if self.router.uses_network() { (1, Duration::ZERO) } else { (POLLS_PER_CLOCK_READ, YIELD_AFTER) };
        let began = Instant::now();
        while self.may_come(awaited) {
            let waited = began.elapsed();
            let left = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(waited));
            if waited >= self.spin || left.is_zero() {
                self.router.sleep(left, awaited);
            } else if waited >= yield_after {
                std::thread::yield_now();
            }
            for _ in 0..polls {
                if let Some(news) = take(self) {
                    return Some(news);
                }
                std::hint::spin_loop();
            }
            if left.is_zero() {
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
    /// It also returns false while the gateway is gone: see [`Gateway::is_connected`]. A gateway that hangs, and one
    /// that has come back, are noticed only if this is called about once a second.
    pub fn prepare_to_poll(&mut self) -> bool {
        if !self.owning_process.is_current() {
            self.give_up();
            return false;
        }
        self.router.sleep(Duration::ZERO, News::Either);
        self.router.prepare_to_poll(News::Either) && self.is_connected() && self.ready.is_empty()
    }
}

/// For `poll` and its kin, after [`Gateway::prepare_to_poll`].
impl AsFd for Gateway {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.router.as_fd()
    }
}
