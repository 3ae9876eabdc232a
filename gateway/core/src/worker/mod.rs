//! A worker: one thread that owns its boards outright. It joins the links, the scheduler and the intakes.

mod commands;
mod idle;
pub mod lending;
mod stalls;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use crateway_proto::engine::{CHANNELS, Notice};
use crateway_proto::job::Cause;
use crateway_proto::net::Damage;
use crateway_proto::target::Endpoint;
use crateway_proto::time::Time;
use crossbeam::channel::{Receiver, Sender};
use hdrhistogram::Histogram;
use idle::{Awaited, Idler, Rest};
use stalls::OwnClock;

use crate::config::allow_list::AllowList;
use crate::config::limits::Limits;
use crate::config::{BoardRules, IdlePolicy};
use crate::identity::Identity;
use crate::intake::controlhub::{Onward, PortIntake};
use crate::intake::queue::QueueIntake;
use crate::intake::{IntakeContext, Phase};
use crate::journal::{Happening, Pen};
use crate::link::nic::Nic;
use crate::link::{self, Arrival, BoardId, HubNews, Links, RouteQuery};
use crate::mailbox::{Command, Mailboxes, RouteRequest};
use crate::reporting::{Event, Reporter};
use crate::reservations::Reservations;
use crate::scheduler::{ClientId, Finished, Request, Scheduler, Workload};
use crate::status::{self, DropCause, Drops, OutcomeCounts};
use crate::token::Token;
use crateway_os::{self as os, BATCH, Clock, FailedCall, Poller, Trigger};

/// A busy worker, or one without TCP clients, asks epoll only this often.
const EPOLL_INTERVAL: Duration = Duration::from_micros(50);
/// How soon to try again when the kernel has not taken all frames.
const FLUSH_RETRY: Duration = Duration::from_millis(1);
/// The same when a driver has refused to wake a queue.
const WAKE_UP_RETRY: Duration = Duration::from_millis(20);
/// A call that keeps failing is told to the log only this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(1);

/// What a worker is made from. Unlike a [`Worker`], it can move to the new thread.
pub struct WorkerParts {
    pub index: usize,
    pub mailboxes: Arc<Mailboxes>,
    pub reporter: Arc<Reporter>,
    pub commands: Receiver<Command>,
    pub links: Links,
    pub poller: Poller,
    pub clock: Clock,
    pub limits: Limits,
    pub rules: BoardRules,
    pub allow_list: Arc<AllowList>,
    pub reservations: Arc<Reservations>,
    pub journal: Pen,
    pub idle: IdlePolicy,
    pub has_own_core: bool,
    pub workload: Workload,
    pub seed: u64,
}

impl WorkerParts {
    /// Makes the poller watch all that the worker has from the start.
    pub fn watch_descriptors(&mut self) -> io::Result<()> {
        let watch = |descriptor, token: Token| self.poller.add(descriptor, token.into(), Trigger::Readable);
        watch(self.mailboxes.workers[self.index].waker.as_fd(), Token::Mailbox)?;
        watch(self.links.handoff().waker.as_fd(), Token::Handoff)?;
        for channel in 0..CHANNELS.into() {
            watch(self.links.socket(channel), Token::Socket(channel))?;
        }
        watch_queues(self.links.nics().map(|nic| &*nic), &self.poller)
    }
}

fn watch_queues<'a>(queues: impl Iterator<Item = &'a Nic>, poller: &Poller) -> io::Result<()> {
    queues.filter_map(Nic::descriptor).try_for_each(|socket| poller.add(socket, Token::Xsk.into(), Trigger::Readable))
}

/// In steady traffic it takes no lock, allocates nothing, and waits for no other thread.
pub struct Worker {
    index: usize,
    mailboxes: Arc<Mailboxes>,
    reporter: Arc<Reporter>,
    commands: Receiver<Command>,
    limits: Limits,
    clock: Clock,
    own_clock: OwnClock,
    pub poller: Poller,
    pub links: Links,
    receiver: link::Receiver,
    scheduler: Scheduler,
    queue: QueueIntake,
    controlhub: PortIntake,
    reservations: Arc<Reservations>,
    journal: Pen,
    /// For the journal: the author of closings and resets.
    own_identity: Arc<Identity>,
    finished: Vec<Finished>,
    latency: Histogram<u64>,
    jobs: OutcomeCounts,
    drops: Drops,
    idler: Idler,
    next_epoll: Time,
    next_wake_up: Time,
    last_complaint: Option<(FailedCall, Time)>,
    /// Only for a worker that lends its turns. It hears clients and other threads, but no boards.
    doorbell: Option<Poller>,
    /// Only such boards send without being asked.
    knows_raw_board: bool,
    is_flushed: bool,
    phase: Phase,
    drained: Option<Sender<()>>,
    is_stopped: bool,
}

/// Borrows the parts of a worker that its intakes use, and leaves the intakes free.
macro_rules! intake_context {
    ($worker:ident, $now:expr) => {
        &mut IntakeContext {
            now: $now,
            worker: $worker.index,
            workers: $worker.mailboxes.workers.len(),
            limits: &$worker.limits,
            scheduler: &mut $worker.scheduler,
            poller: &$worker.poller,
            reporter: &$worker.reporter,
            drops: &mut $worker.drops,
            reservations: &$worker.reservations,
            journal: &mut $worker.journal,
            has_desk: $worker.mailboxes.desk.is_some(),
            phase: $worker.phase,
        }
    };
}
use intake_context;

impl Worker {
    pub fn new(parts: WorkerParts) -> Worker {
        let WorkerParts { rules, allow_list, limits, links, workload, seed, .. } = parts;
        let mut scheduler = Scheduler::new(rules, allow_list, limits.boards.0, links.reply_capacity(), workload, seed);
        if parts.journal.is_in_use() {
            scheduler.jobs().keep_order_of_answers();
        }
        Worker {
            scheduler,
            index: parts.index,
            mailboxes: parts.mailboxes,
            reporter: parts.reporter,
            commands: parts.commands,
            limits,
            clock: parts.clock,
            own_clock: OwnClock::new(),
            poller: parts.poller,
            links,
            receiver: link::Receiver::default(),
            queue: QueueIntake::default(),
            controlhub: PortIntake::default(),
            reservations: parts.reservations,
            journal: parts.journal,
            own_identity: Arc::new("crateway".into()),
            finished: Vec::with_capacity(4 * BATCH),
            latency: status::latency_histogram(),
            jobs: OutcomeCounts::default(),
            drops: Drops::default(),
            idler: Idler::new(parts.idle, parts.has_own_core),
            next_epoll: Time::ZERO,
            next_wake_up: Time::ZERO,
            last_complaint: None,
            doorbell: None,
            knows_raw_board: false,
            is_flushed: true,
            phase: Phase::Serving,
            drained: None,
            is_stopped: false,
        }
    }

    pub fn run(parts: WorkerParts) {
        os::sharpen_timers();
        let mut worker = Worker::new(parts);
        let mut events = None;
        while !worker.is_stopped {
            let now = worker.clock.now();
            if worker.turn(now, events.take()) == 0 {
                events = worker.rest(now);
            } else {
                worker.idler.worked(now);
            }
        }
    }

    /// Receive, run timers, take jobs, build packets, publish, transmit. Returns how much there was to do.
    /// `events` is what epoll reported, if the worker has just slept in it.
    #[inline]
    pub fn turn(&mut self, real_now: Time, events: Option<usize>) -> usize {
        let stalls::Reading { now, stall } = self.own_clock.read(real_now);
        if let Some(stall) = stall {
            self.scheduler.note_stall(now, stall);
        }
        if !self.scheduler.expects_replies() {
            self.links.stop_polling_sockets();
        }
        let mut work = self.receiver.poll(&mut self.links, &mut deliverer(now, &mut self.scheduler, &mut self.drops));
        // A worker that is about to sleep will ask epoll then.
        let has_unpolled_clients = !self.controlhub.is_empty() || self.queue.polls_no_lane();
        let may_have_events = has_unpolled_clients && work == 0 && self.idler.would_spin(real_now, self.awaited());
        if events.is_some() || may_have_events || now >= self.next_epoll || self.scheduler.is_timer_due(now) {
            let events = events.unwrap_or_else(|| self.poller.wait(Some(Duration::ZERO)));
            self.handle_events(now, events);
            self.next_epoll = now + EPOLL_INTERVAL;
            work += events;
        }
        if self.queue.has_leases() {
            self.queue.drop_lapsed_clients(self.links.host_nanoseconds(), intake_context!(self, now));
        }
        self.scheduler.run_timers(now);
        work += self.queue.take_jobs(intake_context!(self, now));
        work += self.serve_connections(now);
        work += self.scheduler.serve(now, BATCH, &mut self.links);
        // Sending a batch can take far longer than telling clients of the last one.
        let ended = self.publish(now);
        if ended > 0 || self.scheduler.expects_replies() {
            self.idler.served_client(real_now);
        }
        work += ended;
        self.carry_out_requests(now);
        self.is_flushed = self.links.flush();
        if self.links.has_sleeping_queue() && now >= self.next_wake_up {
            self.links.wake_queues();
            self.next_wake_up = now + WAKE_UP_RETRY;
        }
        if let Some(failure) = self.links.take_failure() {
            self.complain(now, failure);
        }
        work
    }

    #[cold]
    fn complain(&mut self, now: Time, failure: FailedCall) {
        if self.last_complaint.is_none_or(|(last, at)| last != failure || now >= at + COMPLAINT_INTERVAL) {
            self.last_complaint = Some((failure, now));
            self.reporter.log(Event::FailedCall(failure));
        }
    }

    #[inline]
    fn serve_connections(&mut self, now: Time) -> usize {
        let mailboxes = &self.mailboxes;
        self.controlhub.serve(intake_context!(self, now), |onward, connection| match (onward, &mailboxes.desk) {
            (Onward::Worker(worker), _) => mailboxes.workers[worker].send(Command::Connection(connection)),
            (Onward::Desk, Some(desk)) => desk.add(connection.into_caller()),
            (Onward::Desk, None) => {}
        })
    }

    #[inline]
    fn publish(&mut self, now: Time) -> usize {
        self.journal.note_answered_writes(self.scheduler.jobs());
        self.scheduler.take_finished(&mut self.finished);
        let count = self.finished.len();
        for finished in self.finished.drain(..) {
            self.journal.end_job(finished.job, self.scheduler.jobs().get(finished.job));
            match finished.client {
                ClientId::Lane(id) => self.queue.finish(id, &finished, intake_context!(self, now)),
                ClientId::Connection(id) => self.controlhub.finish(id, &finished, intake_context!(self, now)),
                // If a closing has left its bus held, the next claim frees it or says so.
                ClientId::Gateway => {
                    let job = self.scheduler.jobs().get(finished.job);
                    if !job.options.only_reads_chips {
                        self.journal.note_whole_job(&self.own_identity, finished.target, job);
                    }
                    self.scheduler.jobs().remove(finished.job);
                    continue;
                }
            }
            self.jobs.note(finished.summary.outcome);
            self.latency.saturating_record(now.0.saturating_sub(finished.accepted.0));
            if let Some(cause) = finished.summary.cause.filter(|_| finished.summary.leaves_gap()) {
                if let Some(drop) = DropCause::of_refusal(cause) {
                    self.drops.count(drop);
                }
                self.reporter.log(Event::Job { target: finished.target, outcome: finished.summary.outcome, cause });
            }
        }
        self.queue.publish_interrupts(intake_context!(self, now));
        self.queue.wake_clients();
        if count > 0 {
            self.serve_connections(now);
        }
        count
    }

    #[inline]
    fn carry_out_requests(&mut self, now: Time) {
        while let Some(request) = self.scheduler.take_request() {
            match request {
                Request::SeekRoute(id, query) => self.seek_route(now, id, query),
                Request::ForgetRoute(id) => self.links.forget_route(id),
                // That is how every board begins, so it is no trouble for the log.
                Request::Log(target, Notice::Untouched) => {
                    self.journal.note(&self.own_identity, Happening::Reset(target))
                }
                Request::Log(target, notice) => {
                    if notice == Notice::Trouble(Cause::BoardReset) {
                        self.journal.note(&self.own_identity, Happening::Reset(target));
                    }
                    self.reporter.log(Event::Board { target, notice });
                }
            }
        }
    }

    #[cold]
    fn seek_route(&mut self, now: Time, id: BoardId, query: RouteQuery) {
        self.knows_raw_board |= matches!(query.target.endpoint, Endpoint::Ethernet { .. });
        let Some(peer) = query.target.endpoint.tcp_peer() else {
            if !self.mailboxes.seek_route(RouteRequest { worker: self.index, query }) && !query.is_doubted {
                self.scheduler.route_lost(now, id, Cause::GatewayLate);
            }
            return;
        };
        let watch = |stream| self.poller.add(stream, Token::Hub(id).into(), Trigger::Edges);
        if self.links.dial(id, peer).and_then(watch).is_err() {
            self.links.forget_route(id);
            self.scheduler.route_lost(now, id, Cause::HubLost);
        }
    }

    fn handle_events(&mut self, now: Time, events: usize) {
        let mut has_mail = false;
        for index in 0..events {
            let (token, flags) = self.poller.event(index);
            match token.into() {
                Token::Mailbox => has_mail = true,
                Token::Xsk => self.links.read_idle_queues(&mut deliverer(now, &mut self.scheduler, &mut self.drops)),
                // Every turn begins with a look at it.
                Token::Handoff => self.links.handoff().waker.reset(),
                Token::Socket(index) => {
                    let mut deliver = deliverer(now, &mut self.scheduler, &mut self.drops);
                    self.receiver.read_socket(index, &mut self.links, &mut deliver);
                }
                Token::Hub(board) => self.read_hub(now, board),
                Token::Lane(id) => self.queue.answer_bell(id, intake_context!(self, now)),
                Token::LaneOwner(id) => self.queue.drop_client(id, intake_context!(self, now)),
                Token::Connection(id) => self.controlhub.note_event(id, flags),
            }
        }
        // Last, since a new client may get the number of one that has just left, whose death is among these events.
        if has_mail {
            self.read_mailbox(now);
        }
    }

    fn read_hub(&mut self, now: Time, id: BoardId) {
        while let Some(news) = self.receiver.read_hub(id, &mut self.links) {
            match news {
                HubNews::Connected => self.scheduler.route_found(now, id),
                HubNews::Bytes(bytes) => self.scheduler.receive(now, id, 0, bytes),
                HubNews::Closed => self.scheduler.route_lost(now, id, Cause::HubLost),
            }
            // The engine may want no more of this stream.
            self.carry_out_requests(now);
        }
    }

    #[inline]
    fn awaited(&self) -> Awaited {
        if self.scheduler.expects_replies() { Awaited::Board } else { Awaited::Client }
    }

    /// Returns epoll's events if it slept.
    #[inline]
    fn rest(&mut self, now: Time) -> Option<usize> {
        if self.phase != Phase::Serving && self.scheduler.jobs().open() == 0 {
            // Dropping the sender is the signal.
            self.drained = None;
        }
        if self.spins_on(now) { None } else { self.sleep(now) }
    }

    /// Spins or yields once. False if it is time to sleep instead.
    #[inline]
    fn spins_on(&mut self, now: Time) -> bool {
        match self.idler.rest(now, self.awaited()) {
            // A session's thread may share our core, and has to pass on our report before the next job can come.
            Rest::Spin if self.queue.has_leases() && !self.scheduler.expects_replies() => std::thread::yield_now(),
            Rest::Spin => std::hint::spin_loop(),
            Rest::Yield => std::thread::yield_now(),
            Rest::Sleep => return false,
        }
        true
    }

    fn sleep(&mut self, now: Time) -> Option<usize> {
        let wake = self.prepare_to_sleep();
        let events = wake.map(|wake| self.poller.wait((wake != Time::NEVER).then(|| wake - now)));
        self.links.handoff().announce_waking();
        events
    }

    /// Returns when to wake if no descriptor calls sooner. None if work has come meanwhile.
    pub fn prepare_to_sleep(&mut self) -> Option<Time> {
        // Jobs that wait in the lanes of a paused worker are for the next gateway.
        let has_new_jobs = !self.queue.park_all() && self.phase != Phase::Paused;
        if self.controlhub.has_work() || has_new_jobs || !self.links.handoff().announce_sleep() {
            return None;
        }
        self.scheduler.prepare_to_sleep();
        let flush_again = if self.is_flushed { Time::NEVER } else { self.own_clock.now() + FLUSH_RETRY };
        let wake_queues = if self.links.has_sleeping_queue() { self.next_wake_up } else { Time::NEVER };
        Some(self.own_clock.sleep_until(self.scheduler.next_timer().min(flush_again).min(wake_queues)))
    }
}

/// What takes each packet from the links to its board's engine.
#[inline]
fn deliverer(now: Time, scheduler: &mut Scheduler, drops: &mut Drops) -> impl FnMut(Arrival) {
    move |arrival| match (scheduler.find(&arrival.source), arrival.payload) {
        (Some(id), Ok(payload)) => scheduler.receive(now, id, arrival.channel, payload),
        (None, _) => drops.count(DropCause::UnknownSource),
        (Some(_), Err(Damage::Length)) => drops.count(DropCause::MalformedFrame),
        (Some(id), Err(Damage::Checksum)) => {
            drops.count(DropCause::BadChecksum);
            scheduler.note_bad_checksum(id);
        }
    }
}
