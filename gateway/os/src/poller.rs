//! epoll with timeouts finer than a millisecond.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use crateway_queue::fine_wait;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};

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
}

impl Poller {
    pub fn new() -> io::Result<Poller> {
        Ok(Poller { epoll: epoll::create(CreateFlags::CLOEXEC)?, events: Vec::with_capacity(MAX_EVENTS) })
    }

    /// A second handle on the same set of descriptors.
    pub fn try_clone(&self) -> io::Result<Poller> {
        Ok(Poller { epoll: self.epoll.try_clone()?, events: Vec::with_capacity(MAX_EVENTS) })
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
        let mut room = [MaybeUninit::uninit(); MAX_EVENTS];
        // After an error the thread could only spin and serve nothing. Its end stops the daemon, and shows to clients.
        let events = fine_wait::wait(self.epoll.as_fd(), &mut room, timeout).expect("cannot wait for descriptors");
        self.events.extend(events.iter().map(|&Event { data, flags, .. }| (data.u64(), flags)));
        self.events.len()
    }

    pub fn event(&self, index: usize) -> (u64, EventFlags) {
        self.events[index]
    }
}
