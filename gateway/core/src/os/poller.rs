//! epoll with timeouts finer than a millisecond.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;

const MAX_EVENTS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trigger {
    /// Reported for as long as it is readable.
    Readable,
    /// Reported once each time that it becomes readable or writable, or its peer closes.
    Edges,
}

/// Waits for any of a thread's descriptors.
pub struct Poller {
    epoll: OwnedFd,
    events: Vec<(u64, EventFlags)>,
    /// False before Linux 5.11, and under valgrind and qemu-user. They lack `epoll_pwait2`.
    has_fine_timeouts: bool,
}

impl Poller {
    pub fn new() -> io::Result<Poller> {
        Ok(Poller {
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            events: Vec::with_capacity(MAX_EVENTS),
            has_fine_timeouts: true,
        })
    }

    pub fn has_fine_timeouts() -> bool {
        let instant = Timespec { tv_sec: 0, tv_nsec: 1 };
        Poller::new().is_ok_and(|mut poller| poller.collect(Some(&instant)) != Err(Errno::NOSYS))
    }

    pub fn add(&self, source: impl AsFd, token: u64, trigger: Trigger) -> io::Result<()> {
        let flags = match trigger {
            Trigger::Readable => EventFlags::IN,
            Trigger::Edges => EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET,
        };
        Ok(epoll::add(&self.epoll, source, EventData::new_u64(token), flags)?)
    }

    pub fn remove(&self, source: impl AsFd) {
        // It fails only for a source that was not there.
        let _ = epoll::delete(&self.epoll, source);
    }

    /// Returns how many events there are. A signal gives none.
    pub fn wait(&mut self, timeout: Option<Duration>) -> usize {
        self.events.clear();
        let timeout = timeout.and_then(|timeout| timeout.try_into().ok());
        let mut result = if self.has_fine_timeouts { self.collect(timeout.as_ref()) } else { Err(Errno::NOSYS) };
        if result == Err(Errno::NOSYS) {
            self.has_fine_timeouts = false;
            let waited = rustix::event::poll(&mut [PollFd::new(&self.epoll, PollFlags::IN)], timeout.as_ref());
            result = waited.and_then(|_| self.collect(Some(&Timespec::default())));
        }
        match result {
            Ok(()) | Err(Errno::INTR) => self.events.len(),
            // The thread could only spin and serve nothing. Its end stops the daemon, and shows to clients.
            Err(error) => panic!("cannot wait for descriptors: {error}"),
        }
    }

    fn collect(&mut self, timeout: Option<&Timespec>) -> Result<(), Errno> {
        let mut buffer = [MaybeUninit::uninit(); MAX_EVENTS];
        let (events, _) = epoll::wait(&self.epoll, &mut buffer, timeout)?;
        self.events.extend(events.iter().map(|&Event { data, flags, .. }| (data.u64(), flags)));
        Ok(())
    }

    pub fn event(&self, index: usize) -> (u64, EventFlags) {
        self.events[index]
    }
}
