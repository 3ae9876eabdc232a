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
    /// If the gateway dies, every open job is reported as unknown, or as not run if the gateway never took it.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Option<Report> {
        self.ready.pop_front().or_else(|| self.collect(timeout, &mut None)).or_else(|| self.ready.pop_front())
    }

    /// A report that has come. It reads no clock and makes no system call, so it does not notice a gateway's death.
    pub fn try_wait(&mut self) -> Option<Report> {
        if !self.owning_process.is_current() {
            self.give_up();
            return self.ready.pop_front();
        }
        self.ready.pop_front().or_else(|| self.transport.take_report(&mut None))
    }

    /// The next report from the transport. If the gateway is lost, the reports go to `ready` instead.
    #[inline]
    pub(crate) fn collect(&mut self, timeout: Option<Duration>, destination: &mut Destination) -> Option<Report> {
        self.wait_for(News::Report, timeout, |gateway| gateway.transport.take_report(destination))
    }

    #[inline]
    pub(crate) fn has_jobs_with_gateway(&self) -> bool {
        self.transport.open_jobs() > 0
    }

    fn may_come(&self, news: News) -> bool {
        match news {
            News::Report => self.has_jobs_with_gateway(),
            News::Interrupt => !self.is_lost && !self.subscriptions.is_empty(),
        }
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
        let began = Instant::now();
        while self.may_come(awaited) {
            let waited = began.elapsed();
            let left = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(waited));
            if waited >= self.spin || left.is_zero() {
                self.sleep(left, Some(awaited));
            } else if waited > YIELD_AFTER {
                std::thread::yield_now();
            }
            for _ in 0..POLLS_PER_CLOCK_READ {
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
    /// It also returns false once the gateway has gone: see [`Gateway::is_connected`]. A gateway that
    /// hangs is noticed only if this is called about once a second.
    pub fn prepare_to_poll(&mut self) -> bool {
        if !self.is_connected() {
            self.give_up();
            return false;
        }
        self.sleep(Duration::ZERO, None);
        self.transport.prepare_to_poll() && !self.is_lost && self.ready.is_empty()
    }

    fn sleep(&mut self, most: Duration, awaited: Option<News>) {
        if !self.transport.sleep(most, awaited) {
            self.give_up();
        }
    }
}

/// For `poll` and its kin, after [`Gateway::prepare_to_poll`].
impl AsFd for Gateway {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.transport.as_fd()
    }
}
