//! One board: its engine, and the clients that take turns on it.

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::counters::{Counter, Counters};
use crateway_proto::engine::{Context, Engine, Notice, OPEN_TIMEOUT, Offer, Wire};
use crateway_proto::job::{Cause, Jobs, Outcome};
use crateway_proto::protocols::create_engine;
use crateway_proto::target::{Endpoint, Target};
use crateway_proto::time::Time;

use super::flow::{Entry, Flow};
use super::{ClientId, Common, Finished, Request};
use crate::config::BoardSettings;
use crate::link::{BoardId, Links, RouteQuery};
use crate::status::{BoardSnapshot, Latencies};

/// A client's turn: one full packet, or many small ones.
const QUANTUM_BYTES: isize = 1500;
/// A board sends about this much in one turn of its worker, so that a bulk load keeps nobody
/// waiting for a whole window.
const TURN_BYTES: usize = 5000;
/// Long enough for TCP to repeat a lost SYN.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SEEK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum RouteState {
    Unknown,
    Sought { until: Time },
    Known,
}

pub struct Board {
    pub(super) engine: Box<dyn Engine>,
    flows: VecDeque<Flow>,
    route: RouteState,
    /// For a board that is only watched.
    seek_again: Time,
    /// No job's deadline is earlier.
    earliest_deadline: Time,
    next_packet_at: Time,
    saw_bad_checksum: bool,
    pub(super) is_queued: bool,
    pub(super) is_busy: bool,
    pub(super) is_allowed: bool,
    pub(super) has_subscribers: bool,
    /// It has subscribers, and the allow-list still permits it.
    pub(super) is_watched: bool,
    pub(super) last_used: Time,
    pub target: Target,
    pub settings: BoardSettings,
    pub counters: Counters,
    pub latency: Latencies,
    pub last_failure: Option<Cause>,
}

/// The engine's view of the link, with the board's pacing applied.
struct PacedWire<'a> {
    link: &'a mut Links,
    board: BoardId,
    now: Time,
    settings: &'a BoardSettings,
    next_packet_at: &'a mut Time,
    retry_at: Time,
}

impl Wire for PacedWire<'_> {
    #[inline]
    fn has_room(&mut self) -> bool {
        let has_room = self.now >= *self.next_packet_at && self.link.has_room(self.board);
        if !has_room {
            self.retry_at = *self.next_packet_at;
        }
        has_room
    }

    #[inline]
    fn send(&mut self, channel: u8, payload: &[u8]) {
        self.link.send(self.board, channel, payload);
        if !self.settings.min_gap.is_zero() {
            // The gap must hold on the wire, however long the rest of the batch takes.
            *self.next_packet_at = self.link.send_now() + self.settings.min_gap;
        }
    }

    #[inline]
    fn max_payload(&self) -> usize {
        self.link.max_payload(self.board)
    }
}

impl Board {
    pub(super) fn new(target: Target, settings: BoardSettings, seed: u32) -> Board {
        Board {
            engine: create_engine(target, settings.engine, seed),
            flows: VecDeque::with_capacity(1),
            route: RouteState::Unknown,
            seek_again: Time::ZERO,
            earliest_deadline: Time::NEVER,
            next_packet_at: Time::ZERO,
            saw_bad_checksum: false,
            is_queued: false,
            is_busy: false,
            is_allowed: false,
            has_subscribers: false,
            latency: Latencies::default(),
            is_watched: false,
            last_used: Time::ZERO,
            target,
            settings,
            counters: Counters::default(),
            last_failure: None,
        }
    }

    pub fn snapshot(&self) -> BoardSnapshot {
        BoardSnapshot {
            target: self.target,
            answering: self.is_answering(),
            open_jobs: self.flows.iter().map(Flow::len).sum(),
            round_trip: self.engine.round_trip(),
            last_failure: self.last_failure,
            counters: self.counters.clone(),
            latency: self.latency.clone(),
        }
    }

    fn route_query(&self) -> RouteQuery {
        let BoardSettings { mac, mtu, local_port, .. } = self.settings;
        let patience = match self.target.endpoint {
            Endpoint::Hub { .. } => CONNECT_TIMEOUT,
            _ => self.settings.engine.open_timeout.unwrap_or(OPEN_TIMEOUT),
        };
        RouteQuery { target: self.target, mac, mtu, local_port, is_doubted: false, patience }
    }

    pub fn is_answering(&self) -> bool {
        self.engine.is_answering()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.flows.is_empty() && !self.is_queued && !self.has_subscribers && self.engine.next_timer() == Time::NEVER
    }

    #[inline]
    pub(super) fn enqueue(&mut self, client: ClientId, entry: Entry, common: &mut Common) {
        self.earliest_deadline = self.earliest_deadline.min(entry.deadline);
        self.last_used = entry.accepted;
        let index = self.flows.iter().position(|flow| flow.client == client).unwrap_or_else(|| {
            self.flows.push_back(Flow::new(client, common.spare_flows.pop().unwrap_or_default()));
            self.flows.len() - 1
        });
        self.flows[index].push(entry, &mut common.jobs);
    }

    /// Runs `act` on the engine, with what it needs to know of this board.
    #[inline]
    pub(super) fn with_engine<R>(
        &mut self,
        now: Time,
        common: &mut Common,
        act: impl FnOnce(&mut dyn Engine, &mut Context) -> R,
    ) -> R {
        let mut cx = Context {
            now,
            jobs: &mut common.jobs,
            counters: &mut self.counters,
            notices: &mut common.notices,
            wanted: !self.flows.is_empty(),
            is_watched: self.is_watched,
            saw_bad_checksum: self.saw_bad_checksum,
        };
        let result = act(self.engine.as_mut(), &mut cx);
        self.saw_bad_checksum = cx.saw_bad_checksum;
        result
    }

    pub(super) fn note_bad_checksum(&mut self) {
        self.counters.count(Counter::BadChecksums);
        self.saw_bad_checksum = true;
    }

    pub(super) fn route_found(&mut self) {
        self.route = RouteState::Known;
    }

    pub(super) fn route_lost(&mut self, now: Time, cause: Cause, common: &mut Common) {
        if self.route != RouteState::Known || !self.engine.is_answering() {
            self.abort_all(cause, &mut common.jobs);
        }
        self.with_engine(now, common, |engine, cx| engine.route_lost(cx, cause));
        // They must not be taken for the next board's.
        if common.notices.drain(..).any(|notice| matches!(notice, Notice::Unreachable(_))) {
            self.abort_all(cause, &mut common.jobs);
        }
        self.route = RouteState::Unknown;
    }

    fn abort_all(&mut self, cause: Cause, jobs: &mut Jobs) {
        self.flows.iter_mut().for_each(|flow| flow.abort_all(jobs, cause));
    }

    /// Returns true if the client had jobs here. None stands for every client.
    pub(super) fn cancel(&mut self, client: Option<ClientId>, now: Time, cause: Cause, jobs: &mut Jobs) -> bool {
        let mut found = false;
        for flow in self.flows.iter_mut().filter(|flow| client.is_none_or(|client| flow.client == client)) {
            self.earliest_deadline = self.earliest_deadline.min(flow.cancel(jobs, now, cause));
            found = true;
        }
        found
    }

    #[inline]
    pub(super) fn act_on_notices(&mut self, id: BoardId, common: &mut Common) {
        for notice in common.notices.drain(..) {
            match notice {
                Notice::Unreachable(cause) => self.abort_all(cause, &mut common.jobs),
                Notice::DoubtRoute => common
                    .requests
                    .push_back(Request::SeekRoute(id, RouteQuery { is_doubted: true, ..self.route_query() })),
                Notice::Interrupt(interrupt) => {
                    common.interrupts.extend(self.is_watched.then_some((self.target, interrupt)))
                }
                Notice::Reconnect => {
                    common.requests.push_back(Request::ForgetRoute(id));
                    self.route = RouteState::Unknown;
                }
                _ => common.requests.push_back(Request::Log(self.target, notice)),
            }
        }
    }

    /// Does all that can be done now, and returns when to come back.
    #[inline]
    pub(super) fn serve(&mut self, id: BoardId, now: Time, common: &mut Common, link: &mut Links) -> Time {
        let mut wake = Time::NEVER;
        if now >= self.earliest_deadline {
            self.expire(now, common);
        }
        // Before sending, so that nothing follows a job that has just left a gap.
        self.finish_jobs(now, common, &mut wake);
        if self.follow_route(id, now, common, &mut wake) {
            let finished = common.finished.len();
            self.use_wire(id, now, common, link, &mut wake);
            let had_news = !common.notices.is_empty();
            self.act_on_notices(id, common);
            self.finish_jobs(now, common, &mut wake);
            if !self.flows.is_empty() && (had_news || common.finished.len() > finished) {
                wake = now;
            }
        }
        if self.flows.is_empty() {
            self.earliest_deadline = Time::NEVER;
        }
        wake.min(self.earliest_deadline).min(self.engine.next_timer())
    }

    #[inline]
    fn follow_route(&mut self, id: BoardId, now: Time, common: &mut Common, wake: &mut Time) -> bool {
        match self.route {
            RouteState::Known => return true,
            RouteState::Unknown if self.flows.is_empty() && !self.is_watched => {}
            RouteState::Unknown if self.flows.is_empty() && now < self.seek_again => *wake = self.seek_again,
            RouteState::Unknown => {
                let query = self.route_query();
                common.requests.push_back(Request::SeekRoute(id, query));
                *wake = now + query.patience;
                (self.route, self.seek_again) = (RouteState::Sought { until: *wake }, now + SEEK_INTERVAL);
            }
            RouteState::Sought { until } if now < until => *wake = until.min(*wake),
            RouteState::Sought { .. } => {
                common.requests.push_back(Request::ForgetRoute(id));
                self.route_lost(now, Cause::Silent, common);
                *wake = now;
            }
        }
        false
    }

    /// Recovery first, then the clients' packets by deficit round-robin.
    #[inline]
    fn use_wire(&mut self, board: BoardId, now: Time, common: &mut Common, link: &mut Links, wake: &mut Time) {
        let share = common.share_of_budget();
        let Board { engine, flows, settings, next_packet_at, counters, .. } = self;
        let mut wire = PacedWire { link, board, now, settings, next_packet_at, retry_at: Time::NEVER };
        let (jobs, notices) = (&mut common.jobs, &mut common.notices);
        let (saw_bad_checksum, is_watched) = (self.saw_bad_checksum, self.is_watched);
        let mut cx = Context { now, jobs, counters, notices, wanted: !flows.is_empty(), is_watched, saw_bad_checksum };
        engine.advance(&mut cx, &mut wire);
        let (mut passed_over, mut sent) = (0, 0);
        // News may end jobs, which must be dealt with before those behind them are sent.
        while passed_over < flows.len() && cx.notices.is_empty() {
            let flow = &mut flows[0];
            // Not between the halves of an emulated modify.
            if flow.has_had_turn && !flow.holds_board(cx.jobs) {
                flow.has_had_turn = false;
                flows.rotate_left(1);
                continue;
            }
            let Some(job) = flow.ready_job(cx.jobs, now, wake) else {
                if flow.holds_board(cx.jobs) {
                    break;
                }
                flow.deficit = 0;
                flows.rotate_left(1);
                passed_over += 1;
                continue;
            };
            if sent >= TURN_BYTES {
                *wake = now;
                break;
            }
            let offered = (engine.in_flight() < share).then(|| engine.offer(&mut cx, &mut wire, job));
            let weight = match offered {
                Some(Offer::Sent { bytes }) => bytes,
                Some(Offer::NeededNoPacket) => 0,
                Some(Offer::Busy) | None => break,
            };
            if flow.deficit <= 0 {
                flow.deficit += QUANTUM_BYTES;
            }
            flow.deficit = (flow.deficit - weight as isize).max(1 - QUANTUM_BYTES);
            flow.has_had_turn |= flow.deficit <= 0;
            (passed_over, sent) = (0, sent + weight);
        }
        engine.finish_turn(&mut wire);
        *wake = wire.retry_at.min(*wake);
    }

    fn expire(&mut self, now: Time, common: &mut Common) {
        let cause = match self.route {
            RouteState::Known => self.with_engine(now, common, |engine, cx| cx.blame(engine.diagnosis())),
            _ => Cause::Deadline,
        };
        let mut counts =
            JobCounts { target: self.target, counters: &mut self.counters, last_failure: &mut self.last_failure };
        let deadlines = self.flows.iter_mut().map(|flow| {
            let client = flow.client;
            let finish = |entry, jobs: &mut Jobs| common.finished.push(counts.close(client, entry, jobs));
            flow.expire(&mut common.jobs, now, (cause, self.settings.timeout), finish)
        });
        self.earliest_deadline = deadlines.min().unwrap_or(Time::NEVER);
    }

    #[inline]
    fn finish_jobs(&mut self, now: Time, common: &mut Common, wake: &mut Time) {
        let mut counts =
            JobCounts { target: self.target, counters: &mut self.counters, last_failure: &mut self.last_failure };
        let mut index = 0;
        while let Some(flow) = self.flows.get_mut(index) {
            while let Some(entry) = flow.pop_finished(&mut common.jobs, now, self.settings.min_latency, wake) {
                common.finished.push(counts.close(flow.client, entry, &mut common.jobs));
            }
            if !flow.is_empty() {
                index += 1;
            } else if let Some(flow) = self.flows.remove(index) {
                common.spare_flows.push(flow.into_storage());
            }
        }
    }
}

/// The part of a board that records how its jobs end.
struct JobCounts<'a> {
    target: Target,
    counters: &'a mut Counters,
    last_failure: &'a mut Option<Cause>,
}

impl JobCounts<'_> {
    #[inline]
    fn close(&mut self, client: ClientId, entry: Entry, jobs: &mut Jobs) -> Finished {
        let summary = jobs.get(entry.job).conclude();
        self.counters.count(match summary.outcome {
            Outcome::Done | Outcome::Unconfirmed => Counter::JobsDone,
            Outcome::NotRun => Counter::JobsNotRun,
            Outcome::Failed => Counter::JobsFailed,
            Outcome::Unknown => Counter::JobsUnknown,
        });
        *self.last_failure = summary.cause.filter(|&cause| cause != Cause::EarlierFailure).or(*self.last_failure);
        Finished { client, tag: entry.tag, job: entry.job, target: self.target, summary, accepted: entry.accepted }
    }
}
