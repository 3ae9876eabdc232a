//! The transport over the network: a caller, its connection, and a thread that tends both.
//!
//! The program's own thread reads and writes while it submits and waits, so no job waits for another thread to wake.
//! The link's thread makes the connections, and keeps the session alive while the program does something else.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crateway_os::Waker;
use crateway_proto::target::Target;
use crateway_queue::records::InterruptRecord;
use crateway_queue::{OwningProcess, fine_wait, monotonic_nanoseconds};
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags};

use super::caller::Caller;
use super::dial::{self, Unanswered};
use super::hello::Answer;
use super::line::HEARTBEAT;
use super::socket::Duplex;
use crate::transport::{Destination, Ending, Envelope, News, NoRoom, Remains, Transport};
use crate::{GatewayAddress, Job, Report, Ticket};

/// While the program has called within this time, the thread leaves the socket to it.
const TICK: Duration = Duration::from_millis(5);
/// Behind so many open jobs, further ones wait until the program looks for a report, and then share a system call.
const GATHER_FROM_JOBS: usize = 8;
/// While a session is being resumed. A fresh SYN is quicker than TCP's own repeat.
const RECONNECT_WITHIN: Duration = Duration::from_millis(700);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

struct State {
    caller: Caller,
    stream: Option<Box<dyn Duplex>>,
    /// The time, for a link that is worked by hand.
    given_time: Option<u64>,
    last_call: u64,
    /// The thread waits for the socket to become readable, and must be told if there is something to send.
    is_thread_listening: bool,
}

struct Shared {
    state: Mutex<State>,
    has_ended: AtomicBool,
    process: OwningProcess,
    /// For the program: it watches the socket and `news`.
    epoll: OwnedFd,
    news: Waker,
    thread_bell: Waker,
}

pub(crate) struct Link(Arc<Shared>);

impl State {
    fn now(&self) -> u64 {
        self.given_time.unwrap_or_else(monotonic_nanoseconds)
    }

    fn has_come(&self, awaited: News) -> bool {
        self.caller.is_over()
            || (awaited.includes(News::Report) && self.caller.has_report())
            || (awaited.includes(News::Interrupt) && self.caller.has_event())
    }
}

impl Shared {
    fn new(gateway: String, given_time: Option<u64>) -> io::Result<Arc<Shared>> {
        let state =
            State { caller: Caller::new(gateway), stream: None, given_time, last_call: 0, is_thread_listening: false };
        let shared = Shared {
            state: Mutex::new(state),
            has_ended: false.into(),
            process: OwningProcess::current()?,
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            news: Waker::new()?,
            thread_bell: Waker::new()?,
        };
        epoll::add(&shared.epoll, &shared.news, EventData::new_u64(0), EventFlags::IN)?;
        Ok(Arc::new(shared))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends, and takes what has come.
    fn exchange(&self, state: &mut State) {
        let now = state.now();
        // Writing first is quicker, but must not follow a pause in which the session has lapsed.
        if !state.caller.is_overdue(now) {
            self.send(state, now);
        }
        if state.stream.as_mut().is_some_and(|stream| state.caller.read_from(stream.as_mut(), now).is_err()) {
            self.drop_stream(state);
        }
        state.caller.run_timers(now);
        self.note_end(state);
    }

    fn send(&self, state: &mut State, now: u64) {
        let Some(stream) = &mut state.stream else { return };
        if state.caller.write_to(stream.as_mut(), now).is_err() {
            // A gateway that has closed the connection may have said its last words before.
            while stream.socket().has_input() && state.caller.read_from(stream.as_mut(), now).is_ok() {}
            self.drop_stream(state);
        }
    }

    fn drop_stream(&self, state: &mut State) {
        if let Some(stream) = state.stream.take() {
            let _ = epoll::delete(&self.epoll, stream.socket());
            // The thread may be polling a copy of the descriptor, and a forked child may hold another.
            let _ = rustix::net::shutdown(stream.socket(), rustix::net::Shutdown::Both);
            self.thread_bell.wake();
        }
    }

    fn note_end(&self, state: &mut State) {
        if state.caller.is_over() && !self.has_ended.swap(true, Ordering::Relaxed) {
            let now = state.now();
            if let Some(stream) = &mut state.stream {
                state.caller.say_goodbye(stream.as_mut(), now);
            }
            self.drop_stream(state);
            self.thread_bell.wake();
            self.news.wake();
        }
    }

    /// The thread's body.
    fn tend(&self, gateway: &GatewayAddress, board: Option<Target>) {
        while !self.has_ended.load(Ordering::Relaxed) {
            match self.connect(gateway, board) {
                Some(socket) => self.keep_alive(&socket),
                None => self.wait(None, RECONNECT_PAUSE),
            }
        }
    }

    /// Returns a copy of the new connection's descriptor.
    fn connect(&self, gateway: &GatewayAddress, board: Option<Target>) -> Option<OwnedFd> {
        let (request, has_begun) = {
            let caller = &mut self.lock().caller;
            (caller.next_request(), caller.has_begun())
        };
        let (board, patience) = if has_begun { (None, RECONNECT_WITHIN) } else { (board, dial::PATIENCE) };
        let dialled = dial::dial(gateway, board, &request, patience).and_then(|(stream, answer)| {
            stream.socket().prepare_for_line()?;
            Ok((stream.socket().0.try_clone()?, stream, answer))
        });
        let state = &mut *self.lock();
        let mut socket = None;
        // A welcome that comes after we have given the session up must not bring it back.
        state.caller.run_timers(state.now());
        match dialled {
            Ok((_, mut stream, Answer::Welcome(_))) if state.caller.is_over() => {
                state.caller.say_goodbye(stream.as_mut(), 0)
            }
            Ok((copy, stream, Answer::Welcome(welcome))) => {
                if let Err(error) = epoll::add(&self.epoll, stream.socket(), EventData::new_u64(0), EventFlags::IN) {
                    state.caller.fail(&error.to_string());
                }
                state.caller.welcome(welcome, state.now());
                state.stream = Some(stream);
                self.send(state, state.now());
                socket = Some(copy);
            }
            Ok((.., Answer::NoSuchSession)) if has_begun => state.caller.end(Ending::Left),
            Ok(_) => state.caller.fail("its answer does not fit the request"),
            Err(Unanswered::OtherHub { is_sure }) => state.caller.end(Ending::OtherHub { is_sure }),
            Err(Unanswered::Failed(error)) if has_begun => state.caller.last_trouble = Some(dial::in_words(&error)),
            Err(Unanswered::Failed(error)) => state.caller.fail(&dial::in_words(&error)),
        }
        self.note_end(state);
        if state.has_come(News::Either) {
            self.news.wake();
        }
        socket
    }

    /// Until the connection breaks or the session ends.
    fn keep_alive(&self, socket: &OwnedFd) {
        loop {
            let mut state = self.lock();
            let is_program_there = state.now().saturating_sub(state.last_call) < TICK.as_nanos() as u64;
            if !is_program_there || state.caller.has_unsent() {
                self.exchange(&mut state);
                if state.has_come(News::Either) {
                    self.news.wake();
                }
            }
            if state.stream.is_none() {
                return;
            }
            let mut wanted = if is_program_there { PollFlags::empty() } else { PollFlags::IN };
            wanted.set(PollFlags::OUT, state.caller.has_unsent());
            state.is_thread_listening = !is_program_there;
            drop(state);
            let most = if is_program_there { TICK } else { Duration::from_nanos(HEARTBEAT) };
            self.wait(Some((socket, wanted)).filter(|_| !wanted.is_empty()), most);
        }
    }

    fn wait(&self, socket: Option<(&OwnedFd, PollFlags)>, most: Duration) {
        let mut watched = vec![PollFd::new(&self.thread_bell, PollFlags::IN)];
        watched.extend(socket.map(|(socket, flags)| PollFd::new(socket, flags)));
        let _ = rustix::event::poll(&mut watched, most.try_into().ok().as_ref());
        if !watched[0].revents().is_empty() {
            self.thread_bell.reset();
        }
    }
}

impl Link {
    /// It returns at once. `board` is one of that gateway's, to knock for.
    pub fn open(gateway: GatewayAddress, board: Option<Target>) -> io::Result<Link> {
        let shared = Shared::new(gateway.to_string(), None)?;
        let for_thread = shared.clone();
        crateway_os::spawn("crateway-link".to_owned(), move || for_thread.tend(&gateway, board))?;
        Ok(Link(shared))
    }

    /// One without a thread or a socket.
    pub fn unwired() -> io::Result<Link> {
        Ok(Link(Shared::new("the simulator".to_owned(), Some(0))?))
    }

    pub fn share(&self) -> Link {
        Link(self.0.clone())
    }

    /// For a link without a thread.
    pub fn work_by_hand<R>(&self, now: u64, work: impl FnOnce(&mut Caller) -> R) -> R {
        let state = &mut *self.0.lock();
        state.given_time = Some(now);
        let result = work(&mut state.caller);
        self.0.note_end(state);
        result
    }

    /// For every call of the program's. What it leaves unsent, the thread sends.
    fn call<R>(&self, act: impl FnOnce(&mut State) -> R) -> R {
        let state = &mut *self.0.lock();
        let result = act(state);
        if state.is_thread_listening && state.caller.has_unsent() {
            state.is_thread_listening = false;
            self.0.thread_bell.wake();
        }
        result
    }

    fn exchange(&self, state: &mut State) {
        state.last_call = state.now();
        self.0.exchange(state);
    }
}

impl Transport for Link {
    fn submit(&mut self, job: &Job, envelope: Envelope) -> Result<(), NoRoom> {
        self.call(|state| {
            let now = state.now();
            state.last_call = now;
            if state.caller.is_overdue(now) {
                self.0.exchange(state);
            }
            state.caller.submit(job, envelope, now)?;
            if state.caller.open_jobs() <= GATHER_FROM_JOBS || now >= state.caller.next_heartbeat() {
                self.0.send(state, now);
                self.0.note_end(state);
            }
            Ok(())
        })
    }

    fn take_report(&mut self, _: &mut Destination) -> Option<Report> {
        self.call(|state| {
            if !state.caller.has_report() {
                self.exchange(state);
            }
            state.caller.take_report()
        })
    }

    fn take_interrupt(&mut self) -> Option<InterruptRecord> {
        self.call(|state| state.caller.take_event())
    }

    fn words_moved(&self) -> u64 {
        self.0.lock().caller.words_moved
    }

    fn withdraw(&mut self, tickets: &[Ticket]) {
        self.call(|state| {
            state.caller.withdraw(tickets);
            self.exchange(state);
        });
    }

    fn cancel_all(&mut self) {
        self.call(|state| {
            state.caller.cancel_all();
            self.exchange(state);
        });
    }

    fn sleep(&mut self, most: Duration, awaited: News) -> bool {
        if !most.is_zero() && self.prepare_to_poll(awaited) {
            let _ = fine_wait::wait(self.0.epoll.as_fd(), &mut [MaybeUninit::uninit()], Some(most));
        }
        self.0.news.reset();
        self.call(|state| {
            self.exchange(state);
            !state.caller.is_over()
        })
    }

    fn prepare_to_poll(&mut self, awaited: News) -> bool {
        !self.0.lock().has_come(awaited)
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn has_ended(&self) -> bool {
        self.0.has_ended.load(Ordering::Relaxed)
    }

    fn hang_up(&mut self) {
        let state = &mut *self.0.lock();
        state.caller.end(Ending::Left);
        self.0.note_end(state);
    }

    fn abandon(&mut self) -> Remains {
        if self.0.process.is_current() {
            return self.0.lock().caller.abandon();
        }
        // In a forked child, the lock may be held by a thread that is not there. What the parent has yet to send is unknown too.
        let remains = self.0.state.try_lock().map(|mut state| state.caller.abandon_as_unknown());
        remains.unwrap_or(Remains { ending: Ending::Left, reports: Vec::new(), unfinished: Vec::new() })
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.epoll.as_fd()
    }
}
