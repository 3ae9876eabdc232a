//! The boards of one worker and their jobs. It stages frames on the links, and is told the time.

mod board;
mod congestion;
mod flow;
mod job_counts;
mod masters;
mod pacing;
mod silence;
mod timers;
mod turns;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use board::Board;
use congestion::Congestion;
pub use congestion::Workload;
use crateway_proto::engine::{BoardEvent, Notice, Topic};
use crateway_proto::job::{Cause, JobId, Jobs, Summary};
use crateway_proto::target::{Endpoint, Target};
use crateway_proto::time::Time;
use flow::Entry;
use rustc_hash::FxHashMap;
use slab::Slab;
use timers::Timers;

use crate::config::BoardRules;
use crate::config::allow_list::{AllowList, Verdict};
use crate::link::{BoardId, Links, RouteQuery};
use crate::status::BoardSnapshot;

/// A board that has been left alone for this long may have been given other firmware.
const PROTOCOL_MEMORY: Duration = Duration::from_secs(15);

/// After an urgent job the worker keeps its turns short for this long, so that the next does not wait for one to end.
pub const HURRY_FOR: Duration = Duration::from_secs(2);

/// Something that the scheduler cannot do itself, and leaves to its owner.
pub enum Request {
    /// The answer goes to [`Scheduler::route_found`] or [`Scheduler::route_lost`].
    SeekRoute(BoardId, RouteQuery),
    ForgetRoute(BoardId),
    Log(Target, Notice),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ClientId {
    Lane(usize),
    Connection(usize),
    /// The gateway itself, which closes groups that ended early, and looks for resets.
    Gateway,
}

pub struct Submission {
    pub client: ClientId,
    /// A client's jobs for one board run in order only within a strand.
    pub strand: u32,
    pub tag: u32,
    pub target: Target,
    pub job: JobId,
    pub patience: Patience,
}

#[derive(Clone, Copy)]
pub enum Patience {
    /// For as long as the board keeps answering within its `timeout`.
    WhileAnswered,
    /// The same, with the shorter timeout that lets uHAL hear of a dead board.
    OfThePort,
    For(Duration),
}

/// A job that has ended. Its intake reads the results and then removes it from [`Jobs`].
#[derive(Clone, Copy, Debug)]
pub struct Finished {
    pub client: ClientId,
    pub tag: u32,
    pub job: JobId,
    pub target: Target,
    pub summary: Summary,
    pub accepted: Time,
}

/// What all boards of a worker use in turn.
struct Common {
    congestion: Congestion,
    jobs: Jobs,
    notices: Vec<Notice>,
    requests: VecDeque<Request>,
    finished: Vec<Finished>,
    events: Vec<(Target, BoardEvent)>,
    spare_flows: Vec<VecDeque<Entry>>,
    /// Replies that the link can hold, and the boards that expect some.
    budget: usize,
    busy_boards: usize,
    last_stall: Time,
    /// When a job last came from another client, or for another board, than the job before it.
    last_company: Time,
    hurried_until: Time,
    /// For traces.
    client_names: FxHashMap<ClientId, Box<str>>,
}

impl Common {
    /// Every board may have one packet in flight, so none ever waits for another.
    #[inline]
    fn share_of_budget(&self) -> usize {
        (self.budget as u32 / self.busy_boards.max(1) as u32).max(1) as usize
    }
}

/// Decides which job of which board sends next, and when each ends.
pub struct Scheduler {
    boards: Slab<Board>,
    ids: FxHashMap<Endpoint, BoardId>,
    /// Boards with something to do. No other is looked at.
    ready: VecDeque<BoardId>,
    timers: Timers,
    common: Common,
    rules: BoardRules,
    allow_list: Arc<AllowList>,
    max_boards: usize,
    last_submitter: Option<(ClientId, BoardId)>,
    random: fastrand::Rng,
}

impl Scheduler {
    pub fn new(
        rules: BoardRules,
        allow_list: Arc<AllowList>,
        max_boards: usize,
        budget: usize,
        workload: Workload,
        seed: u64,
    ) -> Scheduler {
        Scheduler {
            boards: Slab::new(),
            ids: FxHashMap::default(),
            ready: VecDeque::new(),
            timers: Timers::default(),
            common: Common {
                congestion: Congestion::new(workload),
                jobs: Jobs::default(),
                notices: Vec::with_capacity(64),
                requests: VecDeque::new(),
                finished: Vec::new(),
                events: Vec::new(),
                spare_flows: Vec::new(),
                budget,
                busy_boards: 0,
                last_stall: Time::ZERO,
                last_company: Time::ZERO,
                hurried_until: Time::ZERO,
                client_names: FxHashMap::default(),
            },
            rules,
            allow_list,
            max_boards,
            last_submitter: None,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    #[inline]
    pub fn jobs(&mut self) -> &mut Jobs {
        &mut self.common.jobs
    }

    pub fn name_client(&mut self, client: ClientId, name: &str) {
        self.common.client_names.insert(client, name.into());
    }

    pub fn snapshot(&self, now: Time, id: BoardId) -> Option<BoardSnapshot> {
        Some(self.boards.get(id)?.snapshot(now, &self.common.congestion))
    }

    /// Every board's id is below this.
    pub fn end_of_ids(&self) -> BoardId {
        self.boards.capacity()
    }

    #[inline]
    pub fn find(&self, endpoint: &Endpoint) -> Option<BoardId> {
        self.ids.get(endpoint).copied()
    }

    /// None if a reload has changed the question since. Its answer must not replace that to the new one.
    pub fn board_asking(&self, query: &RouteQuery) -> Option<BoardId> {
        self.find(&query.target.endpoint).filter(|&id| self.boards[id].route_query().asks_the_same_as(query))
    }

    /// The job comes out of [`Self::take_finished`] exactly once, by its deadline.
    #[inline]
    pub fn submit(&mut self, now: Time, submission: Submission) {
        let Submission { client, strand, tag, target, job, patience } = submission;
        match self.board_for(now, target) {
            Ok(id) => {
                if self.last_submitter.replace((client, id)) != Some((client, id)) {
                    self.common.last_company = now;
                }
                let board = &mut self.boards[id];
                let accepted = self.common.jobs.get(job);
                accepted.trim();
                accepted.check(target.protocol.capabilities());
                // Clients that wait behind a group must not reach their own timeouts.
                accepted.limit_groups(board.settings.engine.timing.timeout / 2);
                if matches!(target.endpoint, Endpoint::Hub { .. }) && !board.settings.is_sole_client {
                    accepted.limit_groups_to_one_packet(target.protocol.capabilities(), board.engine.after_error());
                }
                if !board.settings.may_drive_masters {
                    accepted.refuse_claims(Cause::ChipWritesUnconfirmed);
                }
                let is_urgent = accepted.urgent_until().is_some();
                let ending_after = |silence| Entry::while_answered(job, tag, now, silence);
                let entry = match patience {
                    Patience::For(timeout) => Entry { patience: None, ..ending_after(timeout) },
                    Patience::WhileAnswered => ending_after(board.settings.engine.timing.timeout),
                    Patience::OfThePort => Entry { is_of_the_port: true, ..ending_after(board.settings.port_timeout) },
                };
                board.enqueue(client, strand, entry, &mut self.common);
                self.make_ready(id);
                if is_urgent {
                    self.common.hurried_until = now + HURRY_FOR;
                    self.put_first(id);
                }
            }
            Err(cause) => {
                self.common.jobs.get(job).abort(cause);
                self.common.jobs.get(job).conclude();
                let summary = Summary::refused(cause);
                self.common.finished.push(Finished { client, tag, job, target, summary, accepted: now });
            }
        }
    }

    #[inline]
    fn board_for(&mut self, now: Time, target: Target) -> Result<BoardId, Cause> {
        let known = self.find(&target.endpoint);
        match known.map(|id| (id, &self.boards[id])) {
            Some((id, board)) if board.is_allowed && board.target.protocol == target.protocol => Ok(id),
            _ => self.admit(now, target, known),
        }
    }

    #[cold]
    fn admit(&mut self, now: Time, target: Target, known: Option<BoardId>) -> Result<BoardId, Cause> {
        match self.allow_list.judge(&target.endpoint) {
            Verdict::Listed => {}
            Verdict::Tolerated => {
                self.common.requests.push_back(Request::Log(target, Notice::Trouble(Cause::NotAllowed)))
            }
            Verdict::Refused => return Err(Cause::NotAllowed),
        }
        let id = match known.map(|id| (id, &self.boards[id])) {
            Some((id, board)) if board.target.protocol == target.protocol => id,
            Some((_, board))
                if !board.is_idle() || (board.engine.is_answering() && now < board.last_used + PROTOCOL_MEMORY) =>
            {
                return Err(Cause::WrongProtocol);
            }
            _ => {
                let old = known.map(|id| self.remove(now, id));
                let id = self.insert(now, target)?;
                if let Some(old) = old {
                    let board = &mut self.boards[id];
                    board.counters = old.counters;
                    board.latency = old.latency;
                    board.last_failure = old.last_failure;
                }
                id
            }
        };
        self.boards[id].is_allowed = true;
        Ok(id)
    }

    fn insert(&mut self, now: Time, target: Target) -> Result<BoardId, Cause> {
        if self.boards.len() >= self.max_boards {
            let idle = self.boards.iter().filter(|(_, board)| board.is_idle());
            let (oldest, _) = idle.min_by_key(|(_, board)| board.last_used).ok_or(Cause::LimitReached)?;
            self.remove(now, oldest);
        }
        let id = self.boards.insert(Board::new(target, self.rules.settings_for(&target), self.random.u32(..)));
        self.ids.insert(target.endpoint, id);
        self.timers.make_room_for(id);
        self.common.congestion.make_room_for(self.boards.len());
        self.ready.reserve(self.boards.len());
        self.common.finished.reserve(self.boards.len());
        self.common.requests.reserve(self.boards.len());
        Ok(id)
    }

    fn remove(&mut self, now: Time, id: BoardId) -> Board {
        let mut board = self.boards.remove(id);
        self.common.congestion.remove(&mut board.member, now);
        self.ids.remove(&board.target.endpoint);
        self.common.busy_boards -= usize::from(board.is_busy);
        self.timers.set(id, Time::NEVER);
        self.common.requests.push_back(Request::ForgetRoute(id));
        board
    }

    #[inline]
    fn make_ready(&mut self, id: BoardId) {
        if !std::mem::replace(&mut self.boards[id].is_queued, true) {
            self.ready.push_back(id);
        }
    }

    /// The board must be ready.
    #[cold]
    fn put_first(&mut self, id: BoardId) {
        self.ready.retain(|&other| other != id);
        self.ready.push_front(id);
    }

    #[inline]
    pub fn receive(&mut self, now: Time, id: BoardId, channel: u8, payload: &[u8]) {
        let board = &mut self.boards[id];
        board.with_engine(now, &mut self.common, |engine, cx| engine.receive(cx, channel, payload));
        board.act_on_notices(id, now, &mut self.common);
        self.make_ready(id);
    }

    pub fn note_bad_checksum(&mut self, id: BoardId) {
        self.boards[id].note_bad_checksum();
    }

    pub fn route_found(&mut self, now: Time, id: BoardId) {
        self.boards[id].route_found(now);
        self.make_ready(id);
    }

    pub fn route_lost(&mut self, now: Time, id: BoardId, cause: Cause) {
        self.boards[id].route_lost(now, cause, &mut self.common);
        self.make_ready(id);
    }

    /// Stops one client's jobs, or everyone's. Packets in flight get a short while to be answered.
    pub fn cancel(&mut self, now: Time, client: Option<ClientId>, cause: Cause) {
        for (id, board) in &mut self.boards {
            if board.cancel(client, now, cause, &mut self.common.jobs) && !std::mem::replace(&mut board.is_queued, true)
            {
                self.ready.push_back(id);
            }
        }
    }

    /// Stops one open job. What it has in flight is still waited for.
    pub fn withdraw(&mut self, board: &Endpoint, job: JobId) {
        self.common.jobs.get(job).stop(Cause::Withdrawn);
        if let Some(id) = self.find(board) {
            self.make_ready(id);
        }
    }

    /// For a board that has been reserved: stops the open jobs of these clients before their next write.
    pub fn keep_off(&mut self, board: &Endpoint, is_kept_off: impl Fn(ClientId) -> bool) {
        let Some(id) = self.find(board) else { return };
        let board = &self.boards[id];
        for job in board.jobs_of(is_kept_off) {
            self.common.jobs.get(job).stop_if_it_writes(board.target.protocol.capabilities());
        }
        self.make_ready(id);
    }

    /// Before a hand-over: every job but those of the port stops where the next gateway can go on with it.
    pub fn wind_down(&mut self) {
        for (id, board) in &mut self.boards {
            board.wind_down(&mut self.common.jobs);
            if !std::mem::replace(&mut board.is_queued, true) {
                self.ready.push_back(id);
            }
        }
    }

    /// While a board is watched, it is kept open, and its events are passed on.
    pub fn watch(&mut self, now: Time, target: Target, topic: Topic) -> Result<(), Cause> {
        let id = self.board_for(now, target)?;
        let board = &mut self.boards[id];
        match topic {
            Topic::Interrupts => {
                board.has_subscribers = true;
                board.is_watched = true;
            }
            Topic::Resets => board.watch_for_resets(now, &mut self.common)?,
        }
        self.make_ready(id);
        Ok(())
    }

    pub fn unwatch(&mut self, target: Target, topic: Topic) {
        let Some(id) = self.find(&target.endpoint).filter(|&id| self.boards[id].target.protocol == target.protocol)
        else {
            return;
        };
        let board = &mut self.boards[id];
        match topic {
            Topic::Interrupts => {
                board.has_subscribers = false;
                board.is_watched = false;
            }
            Topic::Resets => board.next_look = None,
        }
        self.make_ready(id);
    }

    #[inline]
    pub fn take_events(&mut self) -> impl Iterator<Item = (Target, BoardEvent)> {
        self.common.events.drain(..)
    }

    /// Jobs already accepted go on.
    pub fn set_allow_list(&mut self, allow_list: Arc<AllowList>) {
        for (id, board) in &mut self.boards {
            board.is_allowed = false;
            let is_refused = allow_list.judge(&board.target.endpoint) == Verdict::Refused;
            board.is_watched = board.has_subscribers && !is_refused;
            board.next_look = board.next_look.map(|_| if is_refused { Time::NEVER } else { Time::ZERO });
            let is_subscribed_to = board.has_subscribers || board.next_look.is_some();
            if is_subscribed_to && !std::mem::replace(&mut board.is_queued, true) {
                self.ready.push_back(id);
            }
        }
        self.allow_list = allow_list;
    }

    pub fn set_rules(&mut self, rules: BoardRules) {
        for (id, board) in &mut self.boards {
            board.change_settings(rules.settings_for(&board.target), self.random.u32(..));
            if !std::mem::replace(&mut board.is_queued, true) {
                self.ready.push_back(id);
            }
        }
        self.rules = rules;
    }

    #[inline]
    pub fn allow_list(&self) -> &AllowList {
        &self.allow_list
    }

    /// Call it only after receiving all that has come, or a stall of ours looks like loss.
    #[inline]
    pub fn run_timers(&mut self, now: Time) {
        while let Some(id) = self.timers.pop_due(now) {
            self.make_ready(id);
        }
    }

    /// Serves at most `most` of the boards that have something to do, and returns how many.
    #[inline]
    pub fn serve(&mut self, now: Time, most: usize, links: &mut Links) -> usize {
        let most = if now < self.common.hurried_until { 1 } else { most };
        let mut count = self.ready.len().min(most);
        if count > 1 {
            for &id in self.ready.iter().take(count) {
                self.boards[id].fetch_into_cache(&mut self.common.jobs);
            }
        }
        for _ in 0..count {
            let Some(id) = self.ready.pop_front() else { break };
            self.boards[id].is_queued = false;
            self.serve_board(now, id, links);
        }
        // As many again of those that wait for room on their link, so that neither kind can starve the other.
        for _ in 0..most {
            let Some(id) = self.common.congestion.next_in_line() else { break };
            self.boards[id].member.give_turn();
            self.serve_board(now, id, links);
            count += 1;
        }
        count
    }

    #[inline]
    fn serve_board(&mut self, now: Time, id: BoardId, links: &mut Links) {
        let board = &mut self.boards[id];
        let finished = self.common.finished.len();
        let wake = board.serve(id, now, &mut self.common, links);
        for job in self.common.finished[finished..].iter().filter(|job| job.client != ClientId::Gateway) {
            board.latency.record(now - job.accepted);
        }
        self.common.busy_boards -= usize::from(board.is_busy);
        board.is_busy = board.engine.in_flight() > 0;
        self.common.busy_boards += usize::from(board.is_busy);
        if wake <= now { self.make_ready(id) } else { self.timers.set(id, wake) }
    }

    /// The worker has not run for this long. The time that it gives us leaves that out, so no board is
    /// blamed for it.
    #[cold]
    pub fn note_stall(&mut self, now: Time, stall: Duration) {
        self.common.last_stall = now;
        self.common.congestion.note_stall(stall);
        for (id, board) in self.boards.iter_mut().filter(|(_, board)| board.has_jobs()) {
            board.note_stall(now, stall);
            self.timers.set(id, now);
        }
    }

    pub fn prepare_to_sleep(&mut self) {
        if self.common.busy_boards == 0 {
            self.common.congestion.note_idle();
        }
    }

    #[inline]
    pub fn take_request(&mut self) -> Option<Request> {
        self.common.requests.pop_front()
    }

    /// Moves the finished jobs into `list`.
    #[inline]
    pub fn take_finished(&mut self, list: &mut Vec<Finished>) {
        list.append(&mut self.common.finished);
    }

    /// When there is next something to do, if nothing arrives.
    #[inline]
    pub fn next_timer(&self) -> Time {
        let has_work =
            !self.ready.is_empty() || !self.common.finished.is_empty() || self.common.congestion.has_turn_to_give();
        if has_work { Time::ZERO } else { self.timers.next() }
    }

    #[inline]
    pub fn is_timer_due(&self, now: Time) -> bool {
        self.timers.next() <= now
    }

    #[inline]
    pub fn expects_replies(&self) -> bool {
        self.common.busy_boards > 0
    }
}
