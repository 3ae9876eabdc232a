//! One board: its engine, its route, and the clients that take turns on it.

mod closing;
mod reload;
mod resets;
mod sending;

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::counters::{Counter, Counters};
use crateway_proto::engine::{BoardEvent, Context, Engine, Notice};
use crateway_proto::job::{Cause, JobId, Jobs};
use crateway_proto::protocols::create_engine;
use crateway_proto::retry::recovery_allowance;
use crateway_proto::target::{Endpoint, Target};
use crateway_proto::time::Time;
use crateway_proto::traffic::{Load, Traffic};

use reload::NextSettings;

use super::congestion::{Congestion, Member};
use super::flow::{Entry, Flow};
use super::job_counts::JobCounts;
use super::masters::Masters;
use super::pacing::{Pace, RateAccount};
use super::silence::Silence;
use super::turns::Turns;
use super::{ClientId, Common, Request};
use crate::config::BoardSettings;
use crate::link::{BoardId, Links, RouteQuery};
use crate::status::{BoardSnapshot, Latencies};

/// Two minutes by default, which is longer than monitoring programs pause.
const UNUSED_AFTER_TIMEOUTS: u32 = 120;

/// Long enough for TCP to repeat a lost SYN.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// The control thread answers every request for a route, though `arp_rate` may make it take long. This
/// is on top of the board's own time, for a control thread that hangs.
const ROUTE_BACKSTOP: Duration = Duration::from_secs(600);
/// While a reply is awaited. A worker notices a stall only by waking late, so one inside a long sleep
/// would count as the board's silence.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
const SEEK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum RouteState {
    Unknown,
    Sought { until: Time },
    Known,
}

/// All that a worker keeps for one board. Of the other boards it touches only what is in [`Common`].
pub struct Board {
    pub(super) engine: Box<dyn Engine>,
    flows: VecDeque<Flow>,
    turns: Turns,
    masters: Masters,
    /// The job whose group is using bus masters.
    claimant: Option<(ClientId, JobId)>,
    /// Whose group is being closed.
    closing_for: Option<ClientId>,
    route: RouteState,
    /// When to look for a route again, for a board that has subscribers and no jobs.
    seek_again: Time,
    /// No job's deadline is earlier.
    earliest_deadline: Time,
    pace: Pace,
    traffic: Traffic,
    silence: Silence,
    pub(super) member: Member,
    rate: Option<RateAccount>,
    /// Waiting for `max_rate` does not count as being idle. Otherwise the engine would spend each turn that the rate
    /// allows on checking the board, and never get to the work.
    waits_for_rate_since: Time,
    saw_bad_checksum: bool,
    pub(super) is_queued: bool,
    pub(super) is_busy: bool,
    pub(super) is_allowed: bool,
    pub(super) has_subscribers: bool,
    /// It has subscribers, and the allow-list still permits it.
    pub(super) is_watched: bool,
    /// While it has subscribers to its resets: when to ask it, if no client does.
    pub(super) next_look: Option<Time>,
    /// When first contact showed that it had had no packet since its reset.
    found_untouched: Option<Time>,
    pub(super) last_used: Time,
    pub target: Target,
    pub settings: BoardSettings,
    /// After a reload. No new packet is sent until they are in force.
    next_settings: Option<Box<NextSettings>>,
    pub counters: Counters,
    pub latency: Latencies,
    pub last_failure: Option<Cause>,
}

impl Board {
    pub(super) fn new(target: Target, settings: BoardSettings, seed: u32) -> Board {
        Board {
            engine: create_engine(target, settings.engine, seed),
            flows: VecDeque::with_capacity(1),
            turns: Turns::default(),
            masters: Masters::default(),
            claimant: None,
            closing_for: None,
            route: RouteState::Unknown,
            seek_again: Time::ZERO,
            earliest_deadline: Time::NEVER,
            pace: Pace::default(),
            traffic: Traffic::default(),
            silence: Silence::default(),
            member: Member::default(),
            waits_for_rate_since: Time::NEVER,
            rate: settings.max_rate.clone().map(|limit| RateAccount::new(limit, 0)),
            saw_bad_checksum: false,
            is_queued: false,
            is_busy: false,
            is_allowed: false,
            has_subscribers: false,
            latency: Latencies::default(),
            is_watched: false,
            next_look: None,
            found_untouched: None,
            last_used: Time::ZERO,
            target,
            settings,
            next_settings: None,
            counters: Counters::default(),
            last_failure: None,
        }
    }

    pub(super) fn snapshot(&self, now: Time, congestion: &Congestion) -> BoardSnapshot {
        let round_trip = self.engine.round_trip();
        let has_window = self.has_window();
        let has_ever_answered =
            self.engine.is_answering() || self.counters.0[Counter::JobsDone] + self.counters.0[Counter::JobsFailed] > 0;
        let unused_from = self.last_used + UNUSED_AFTER_TIMEOUTS * self.settings.engine.timing.timeout;
        BoardSnapshot {
            target: self.target,
            answering: self.engine.is_answering(),
            unused: !has_ever_answered && self.flows.is_empty() && !self.has_subscribers && now >= unused_from,
            open_jobs: self.flows.iter().map(Flow::len).sum(),
            round_trip,
            window_bytes: has_window.then(|| congestion.window_of(&self.member)),
            queueing_delay: round_trip
                .filter(|_| has_window)
                .map(|time| congestion.queueing_delay_of(&self.member, time)),
            repeated_share: self.traffic.repeated_share(),
            last_failure: self.last_failure,
            counters: self.counters.clone(),
            latency: self.latency.clone(),
        }
    }

    /// TCP has its own congestion control, and another hub sees to its board's link. A broadcast has no round trip.
    #[inline]
    fn has_window(&self) -> bool {
        matches!(self.target.endpoint, Endpoint::Udp(_) | Endpoint::Ethernet { .. })
    }

    #[inline]
    fn is_over_tcp(&self) -> bool {
        self.target.endpoint.tcp_peer().is_some()
    }

    pub(super) fn route_query(&self) -> RouteQuery {
        let BoardSettings { mac, mtu, local_port, marks, engine, .. } = self.settings;
        RouteQuery { target: self.target, mac, mtu, local_port, marks, is_doubted: false, timing: engine.timing }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.flows.is_empty()
            && !self.is_queued
            && !self.member.is_in_line()
            && !self.has_subscribers
            && self.next_look.is_none()
            && self.engine.next_timer() == Time::NEVER
    }

    #[inline]
    pub(super) fn enqueue(&mut self, client: ClientId, strand: u32, entry: Entry, common: &mut Common) {
        self.earliest_deadline = self.earliest_deadline.min(entry.deadline);
        self.last_used = entry.accepted;
        self.masters.note_job(client, entry.accepted);
        let index =
            self.flows.iter().position(|flow| flow.client == client && flow.strand == strand).unwrap_or_else(|| {
                self.flows.push_back(Flow::new(client, strand, common.spare_flows.pop().unwrap_or_default()));
                self.flows.len() - 1
            });
        self.flows[index].push(entry, &mut common.jobs);
    }

    /// While new settings wait, the engine may give up asking a board that is silent under the old ones.
    #[inline]
    fn is_wanted(&self) -> bool {
        !self.flows.is_empty() && self.next_settings.is_none()
    }

    /// Runs `act` on the engine, with what it needs to know of this board, and then reads its ledger.
    #[inline]
    pub(super) fn with_engine<R>(
        &mut self,
        now: Time,
        common: &mut Common,
        act: impl FnOnce(&mut dyn Engine, &mut Context) -> R,
    ) -> R {
        let is_wanted = self.is_wanted();
        let mut cx = Context {
            now,
            jobs: &mut common.jobs,
            counters: &mut self.counters,
            notices: &mut common.notices,
            traffic: &mut self.traffic,
            queued_round_trip: common.congestion.queued_round_trip(&self.member, now),
            wanted_since: now,
            last_stall: common.last_stall,
            wanted: is_wanted,
            is_watched: self.is_watched,
            saw_bad_checksum: self.saw_bad_checksum,
        };
        let result = act(self.engine.as_mut(), &mut cx);
        self.saw_bad_checksum = cx.saw_bad_checksum;
        self.read_ledger(now, &mut common.congestion);
        result
    }

    #[inline]
    fn read_ledger(&mut self, now: Time, congestion: &mut Congestion) {
        let news = self.traffic.take_news();
        self.silence.note(now, &news);
        if self.has_window() {
            let load = self.load_on_link();
            congestion.update(&mut self.member, now, load);
            congestion.learn(&mut self.member, now, &news);
        }
    }

    #[inline]
    fn load_on_link(&self) -> Load {
        self.traffic.in_flight() - self.engine.missing().map_or(Load::NONE, |missing| missing.all)
    }

    pub(super) fn note_bad_checksum(&mut self) {
        self.counters.count(Counter::BadChecksums);
        self.saw_bad_checksum = true;
    }

    pub(super) fn note_stall(&mut self, now: Time, stall: Duration) {
        for flow in &mut self.flows {
            flow.note_stall(now, stall);
        }
        self.earliest_deadline = now;
    }

    pub(super) fn has_jobs(&self) -> bool {
        !self.flows.is_empty()
    }

    pub(super) fn route_found(&mut self, now: Time) {
        if self.route != RouteState::Known {
            self.silence.go_on(now);
        }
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
        self.silence.set_paused(now, false);
        self.route = RouteState::Unknown;
    }

    fn abort_all(&mut self, cause: Cause, jobs: &mut Jobs) {
        for flow in &mut self.flows {
            flow.abort_all(jobs, cause);
        }
    }

    /// The port's packets are short, and cannot be given back to their client.
    pub(super) fn wind_down(&mut self, jobs: &mut Jobs) {
        self.next_look = None;
        for job in self.jobs_of(|client| !matches!(client, ClientId::Connection(_))) {
            jobs.get(job).wind_down();
        }
    }

    pub(super) fn jobs_of(&self, is_meant: impl Fn(ClientId) -> bool) -> impl Iterator<Item = JobId> {
        self.flows.iter().filter(move |flow| is_meant(flow.client)).flat_map(Flow::jobs)
    }

    /// Returns true if the client had jobs here. None stands for every client.
    pub(super) fn cancel(&mut self, client: Option<ClientId>, now: Time, cause: Cause, jobs: &mut Jobs) -> bool {
        let mut found = false;
        let is_meant =
            |flow: &&mut Flow| client.map_or(flow.client != ClientId::Gateway, |client| flow.client == client);
        for flow in self.flows.iter_mut().filter(is_meant) {
            self.earliest_deadline = self.earliest_deadline.min(flow.cancel(jobs, now, cause));
            found = true;
        }
        found
    }

    #[inline]
    pub(super) fn act_on_notices(&mut self, id: BoardId, now: Time, common: &mut Common) {
        for notice in common.notices.drain(..) {
            match notice {
                Notice::Unreachable(cause) => {
                    self.abort_all(cause, &mut common.jobs);
                    common.congestion.estrange(&mut self.member, now);
                }
                Notice::DoubtRoute => {
                    let query = RouteQuery { is_doubted: true, ..self.route_query() };
                    common.requests.push_back(Request::SeekRoute(id, query));
                }
                Notice::Untouched => {
                    self.found_untouched = Some(now);
                    common.requests.push_back(Request::Log(self.target, notice));
                    common.events.push((self.target, BoardEvent::Reset));
                }
                Notice::Trouble(Cause::BoardReset) => {
                    for job in self.jobs_of(|client| client != ClientId::Gateway) {
                        common.jobs.get(job).stop_after_reset(self.target.protocol.capabilities());
                    }
                    common.events.push((self.target, BoardEvent::Reset));
                    common.requests.push_back(Request::Log(self.target, notice));
                }
                Notice::Interrupt(interrupt) if self.is_watched => {
                    common.events.push((self.target, BoardEvent::Interrupt(interrupt)))
                }
                Notice::Interrupt(_) => {}
                Notice::Reconnect => {
                    common.requests.push_back(Request::ForgetRoute(id));
                    self.route = RouteState::Unknown;
                }
                _ => common.requests.push_back(Request::Log(self.target, notice)),
            }
        }
    }

    /// With hundreds of boards, a turn mostly waits for memory. In one short loop over a batch, those waits overlap.
    #[inline]
    pub(super) fn fetch_into_cache(&self, jobs: &mut Jobs) {
        let next_op = self.flows.front().and_then(Flow::first_job).map(|job| jobs.get(job).next_op());
        std::hint::black_box((next_op, self.engine.next_timer(), self.member.next_timer(), self.settings.min_gap));
    }

    /// Does all that can be done now, and returns when to come back.
    #[inline]
    pub(super) fn serve(&mut self, id: BoardId, now: Time, common: &mut Common, links: &mut Links) -> Time {
        let mut wake = Time::NEVER;
        if self.next_settings.is_some() {
            wake = self.try_next_settings(id, now, common);
        }
        if self.next_look.is_some_and(|at| now >= at) {
            self.look_for_reset(now, common);
        }
        if now >= self.earliest_deadline {
            self.expire(now, common);
        }
        // Before sending, so that nothing follows a job that has just left a gap.
        self.finish_jobs(now, common, &mut wake);
        if self.route == RouteState::Known {
            let finished = common.finished.len();
            wake = wake.min(self.send(id, now, common, links));
            let had_news = !common.notices.is_empty();
            self.act_on_notices(id, now, common);
            self.finish_jobs(now, common, &mut wake);
            if !self.flows.is_empty() && (had_news || common.finished.len() > finished) {
                wake = now;
            }
        } else {
            wake = wake.min(self.seek_route(id, now, common));
            self.read_ledger(now, &mut common.congestion);
        }
        self.member.end_turn(now);
        if self.flows.is_empty() {
            self.earliest_deadline = Time::NEVER;
            self.waits_for_rate_since = Time::NEVER;
            self.silence.end(now);
        }
        // Without jobs no further packet will come, and other boards must not wait for one.
        if self.traffic.needs_another_packet() && (self.flows.is_empty() || self.member.is_overdue()) {
            self.traffic.forget_one_way_packets();
            common.congestion.update(&mut self.member, now, Load::NONE);
        }
        if !self.flows.is_empty() && self.traffic.in_flight() != Load::NONE {
            wake = wake.min(now + LONGEST_SLEEP);
        }
        // Without a route the engine gets no turn, however overdue its timer is.
        if self.route == RouteState::Known {
            wake = wake.min(self.engine.next_timer());
        }
        wake.min(self.earliest_deadline).min(self.member.next_timer()).min(self.next_look.unwrap_or(Time::NEVER))
    }

    /// Returns when to come back.
    #[cold]
    fn seek_route(&mut self, id: BoardId, now: Time, common: &mut Common) -> Time {
        match self.route {
            RouteState::Known => now,
            RouteState::Unknown if self.flows.is_empty() && !self.is_watched => Time::NEVER,
            RouteState::Unknown if self.flows.is_empty() && now < self.seek_again => self.seek_again,
            RouteState::Unknown => self.ask_for_route(id, now, common),
            RouteState::Sought { until } if now < until => until,
            RouteState::Sought { .. } => {
                common.requests.push_back(Request::ForgetRoute(id));
                self.route_lost(now, if self.is_over_tcp() { Cause::Silent } else { Cause::GatewayLate }, common);
                now
            }
        }
    }

    /// Returns when to give up.
    fn ask_for_route(&mut self, id: BoardId, now: Time, common: &mut Common) -> Time {
        let mut until = now + CONNECT_TIMEOUT;
        if !self.is_over_tcp() {
            until = now + self.settings.engine.timing.open_timeout + ROUTE_BACKSTOP;
            self.silence.hold_back();
        }
        common.requests.push_back(Request::SeekRoute(id, self.route_query()));
        self.route = RouteState::Sought { until };
        self.seek_again = now + SEEK_INTERVAL;
        until
    }

    fn expire(&mut self, now: Time, common: &mut Common) {
        let cause = match self.route {
            RouteState::Known if self.silence.is_held_back() => Cause::GatewayLate,
            RouteState::Known => self.with_engine(now, common, |engine, cx| cx.blame(engine.diagnosis())),
            _ => Cause::Deadline,
        };
        if matches!(self.route, RouteState::Sought { .. }) && !self.is_over_tcp() {
            self.silence.hold_back();
        }
        self.silence.recovery_allowance = recovery_allowance(self.engine.round_trip());
        let mut counts =
            JobCounts { target: self.target, counters: &mut self.counters, last_failure: &mut self.last_failure };
        self.earliest_deadline = Time::NEVER;
        for flow in &mut self.flows {
            let client = flow.client;
            let finish = |entry, jobs: &mut Jobs| common.finished.push(counts.close(client, entry, jobs));
            // uHAL must hear of a dead board in time, however long the search for it may take.
            let counts_search = self.route != RouteState::Known && flow.is_of_the_port();
            let silence = if counts_search { &Silence::default() } else { &self.silence };
            let earliest = flow.expire(&mut common.jobs, now, silence, cause, finish);
            self.earliest_deadline = self.earliest_deadline.min(earliest);
        }
    }

    #[inline]
    fn finish_jobs(&mut self, now: Time, common: &mut Common, wake: &mut Time) {
        let has_begun_closing = self.close_if_due(now, common);
        let awaits_closing = self.client_awaiting_closing(common);
        let mut counts =
            JobCounts { target: self.target, counters: &mut self.counters, last_failure: &mut self.last_failure };
        let mut index = 0;
        while let Some(flow) = self.flows.get_mut(index) {
            let min_latency =
                if Some(flow.client) == awaits_closing { Duration::MAX } else { self.settings.min_latency };
            while let Some(entry) = flow.pop_finished(&mut common.jobs, now, min_latency, wake) {
                common.finished.push(counts.close(flow.client, entry, &mut common.jobs));
            }
            if !flow.is_empty() {
                index += 1;
            } else if let Some(flow) = self.flows.remove(index) {
                common.spare_flows.push(flow.into_storage());
            }
        }
        // Looking at a job can end its group, whose time may be over.
        if self.close_if_due(now, common) || has_begun_closing {
            *wake = now;
        }
    }
}
