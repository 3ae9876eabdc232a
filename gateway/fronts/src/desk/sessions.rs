//! The thread of each remote client's session, and the way by which a new connection finds it.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crateway::remote::{Answer, Fault, Resume, Session, Socket};
use crateway_core::Identity;
use crateway_core::config::IdlePolicy;
use crateway_core::status::DropCause;
use crateway_os::Waker;
use crateway_queue::monotonic_nanoseconds;
use rustix::event::{PollFd, PollFlags};
use rustix::rand::{GetRandomFlags, getrandom};

use super::{Desk, answer, or_refuse};

/// In nanoseconds after the last job or report. Waking the thread would take as long as a whole job. It covers
/// a client that has itself had to be woken, or the two would go on waking each other.
const SPIN_FOR: u64 = 250_000;
/// A session without a connection has no heartbeat, and must still notice the end of its lease.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

/// Where a new connection is left for a session.
struct Door {
    owner: Identity,
    /// Only the latest attempt counts.
    waiting: Mutex<Option<(Socket, Resume)>>,
    bell: Waker,
}

/// All that are open.
#[derive(Default)]
pub(super) struct Sessions {
    doors: Mutex<HashMap<u128, Arc<Door>>>,
    count: AtomicUsize,
    held_bytes: AtomicUsize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Sessions {
    pub fn resume(&self, mut stream: Socket, client: &Identity, resume: Resume) -> Result<()> {
        let door = lock(&self.doors).get(&resume.token).cloned();
        // The session keeps the rights that it began with, so nobody with others may take it over.
        let Some(door) = door.filter(|door| (&door.owner.user, door.owner.address) == (&client.user, client.address))
        else {
            return answer(&mut stream, &Answer::NoSuchSession);
        };
        let mut waiting = lock(&door.waiting);
        if waiting.as_ref().is_none_or(|(_, earlier)| earlier.attempt < resume.attempt) {
            *waiting = Some((stream, resume));
        }
        door.bell.wake();
        Ok(())
    }
}

impl Desk {
    pub(super) fn run_session(&self, mut stream: Socket, identity: Identity) -> Result<()> {
        let mut token = [0; 16];
        getrandom(&mut token, GetRandomFlags::empty())?;
        let token = u128::from_ne_bytes(token);
        let opened = Session::open(&self.gateway, identity.clone(), token, monotonic_nanoseconds());
        let (session, welcome) = or_refuse(&mut stream, opened.map_err(Into::into))?;
        let door = Arc::new(Door { owner: identity, waiting: Mutex::default(), bell: Waker::new()? });
        let sessions = &self.sessions;
        lock(&sessions.doors).insert(token, door.clone());
        sessions.count.fetch_add(1, Ordering::Relaxed);
        let mut running = Running { desk: self, session, stream: None, door, counted_bytes: 0 };
        let result = running.welcome(stream, &Answer::Welcome(welcome)).and_then(|()| running.run());
        lock(&sessions.doors).remove(&token);
        sessions.count.fetch_sub(1, Ordering::Relaxed);
        sessions.held_bytes.fetch_sub(running.counted_bytes, Ordering::Relaxed);
        match result {
            Err(error) if matches!(error.downcast_ref(), Some(Fault::Goodbye)) => Ok(()),
            // A program that ends without a word has harmed nobody.
            Err(_) if running.stream.is_none() && !running.session.has_open_jobs() => Ok(()),
            result => result.context("ended a remote client's session"),
        }
    }
}

struct Running<'a> {
    desk: &'a Desk,
    session: Session,
    stream: Option<Socket>,
    door: Arc<Door>,
    /// Its part of what all sessions hold.
    counted_bytes: usize,
}

impl Running<'_> {
    fn welcome(&mut self, mut stream: Socket, welcome: &Answer) -> Result<()> {
        answer(&mut stream, welcome)?;
        stream.prepare_for_line()?;
        self.stream = Some(stream);
        Ok(())
    }

    fn run(&mut self) -> Result<()> {
        let spin_for = if self.desk.services.config.idle == IdlePolicy::Sleep { 0 } else { SPIN_FOR };
        let mut last_work = 0;
        // After the farewell the listeners are the next gateway's, so no new connection can come.
        while self.stream.is_some() || !self.session.has_said_farewell() {
            let now = monotonic_nanoseconds();
            self.take_new_connection(now)?;
            let has_read = self.with_stream(|session, stream| session.read_from(stream, now))?;
            let has_worked = self.session.work(now)?;
            self.with_stream(|session, stream| session.write_to(stream, now))?;
            self.keep_within_limit()?;
            if has_worked {
                last_work = now;
            } else if now < last_work + spin_for {
                std::thread::yield_now();
            } else if !has_read {
                self.sleep(now);
            }
        }
        Ok(())
    }

    /// A connection that breaks is dropped, and the session waits for the next.
    fn with_stream<T: Default>(
        &mut self,
        act: impl FnOnce(&mut Session, &mut Socket) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let Some(stream) = &mut self.stream else { return Ok(T::default()) };
        match act(&mut self.session, stream) {
            Err(Fault::Broken(_)) => {
                self.stream = None;
                Ok(T::default())
            }
            result => result,
        }
    }

    fn take_new_connection(&mut self, now: u64) -> Result<()> {
        let Some((stream, resume)) = lock(&self.door.waiting).take() else { return Ok(()) };
        if let Some(welcome) = self.session.resume(&resume, now)? {
            self.stream = None;
            // If this one has broken too, the client makes another.
            let _ = self.welcome(stream, &Answer::Welcome(welcome));
        }
        Ok(())
    }

    /// As on the ControlHub port: beyond the limit, a client with more than its share has to go.
    fn keep_within_limit(&mut self) -> Result<()> {
        let own = self.session.held_bytes();
        let before = std::mem::replace(&mut self.counted_bytes, own);
        if own == before {
            return Ok(());
        }
        let sessions = &self.desk.sessions;
        let change = own.wrapping_sub(before);
        let total = sessions.held_bytes.fetch_add(change, Ordering::Relaxed).wrapping_add(change);
        let is_over =
            self.desk.services.config.limits.is_over_share(own, total, sessions.count.load(Ordering::Relaxed));
        if is_over {
            self.desk.gateway.count_drop(DropCause::QueuedBytes);
        }
        ensure!(!is_over, "the limit on queued bytes is reached, and it held more than its share");
        Ok(())
    }

    fn sleep(&mut self, now: u64) {
        let mut wanted = PollFlags::IN;
        wanted.set(PollFlags::OUT, self.session.has_unsent());
        let has_heartbeat = self.stream.is_some() && !self.session.has_unsent();
        let heartbeat = Duration::from_nanos(self.session.next_heartbeat().saturating_sub(now));
        let most = if has_heartbeat { heartbeat } else { LONGEST_SLEEP };
        let mut watched = vec![PollFd::new(&self.door.bell, PollFlags::IN)];
        watched.extend(self.stream.iter().map(|stream| PollFd::from_borrowed_fd(stream.as_fd(), wanted)));
        if !self.session.has_said_farewell() {
            let Some(workers) = self.session.prepare_to_poll() else { return };
            watched.push(PollFd::from_borrowed_fd(workers, PollFlags::IN));
        }
        let _ = rustix::event::poll(&mut watched, most.try_into().ok().as_ref());
        if !watched[0].revents().is_empty() {
            self.door.bell.reset();
        }
    }
}
