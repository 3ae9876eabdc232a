//! The E2Bus reliability engine. `docs/protocols.md` gives the reasons for its rules.

mod receiving;
mod sending;

use std::collections::VecDeque;
use std::time::Duration;

use crate::counters::Counter;
use crate::e2bus::CAPABILITIES;
use crate::e2bus::codec::{self, MAX_RESPONSE_WORDS, MAX_SET_BYTES, Response};
use crate::e2bus::command::{ERROR_CLEAR, Guard, Shape, status};
use crate::e2bus::repeat_timer::{RepeatTimer, Training};
use crate::e2bus::segments::{self, Arrival, Carried, Proof, Segments};
use crate::e2bus::wire::{self, MAX_ACKS, NUMBERS, SEGMENT_WORDS, Segment, UplinkRecord};
use crate::engine::{BROADCAST, Context, Engine, EngineSettings, Interrupt, Notice, Offer, Wire};
use crate::job::{Access, AfterError, Cause, JobId, Packer, Position, WordsAhead};
use crate::retry::{Retry, recovery_allowance};
use crate::store::{PacketStore, Stored};
use crate::time::Time;
use crate::traffic::{FRAME_OVERHEAD_BYTES, Load};
use crate::words::{ByteOrder, Writer};

/// The board has no flow control. Beyond these, one lost frame can deadlock it.
const MAX_SETS: usize = 16;
const MAX_FOOTPRINT: usize = 4088;
/// Enough to keep the board's transmitter busy. More would only delay other clients.
const MAX_AWAITED_WORDS: usize = 2 * MAX_RESPONSE_WORDS;

const RESETS: u32 = 4;
/// A board that has just been reset may repeat its first segment without a pause until our ack comes.
const UNTRAINED_COPIES: Load = Load { to_board: 1000, from_board: 1000 };
/// B7: a set sent soon after a reset can lose its segment. The same pause before it keeps an old
/// set from arriving after the reset, where it would run in place of a new one.
const PAUSE_AROUND_RESET: Duration = Duration::from_millis(2);
/// B7: after a reset the board may sit on its first segment for 0.26 s.
const FIRST_SEGMENT_PATIENCE: Duration = Duration::from_millis(300);
/// A board that acks is there. It gets several resets, since a late one can wipe its first segment.
const ACKED_OPENING_PATIENCE: Duration = Duration::from_millis(1600);
/// After this long without a segment, new work is held back, so that it can end as "not run".
const STALLED_AFTER: Duration = Duration::from_millis(50);
/// A master core never answers the query, so only this much silence tells that it is one.
const QUERY_PATIENCE: Duration = Duration::from_millis(120);
const QUERY_INTERVAL: Duration = Duration::from_millis(10);
/// How often to make sure that a board whose interrupts are watched has not lost power.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// On the slowest known bus, of 25 MHz.
const NANOS_PER_CLOCK: u64 = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    /// Nothing is sent before `quiet_until`.
    Resetting {
        left: u32,
        quiet_until: Time,
    },
    Open,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Revision {
    /// Treated as master, whose work-arounds do no harm to the other.
    Unknown {
        first_asked: Option<Time>,
        ask_at: Time,
    },
    Master,
    Ext,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    /// END alone. Nothing is sent behind it until it is answered.
    Check,
    /// END alone, to get acks confirmed.
    Filler,
    ClearLatch,
    Job {
        job: JobId,
        start: Position,
        is_raw: bool,
    },
}

struct Set {
    work: Work,
    commands: Stored,
    shape: Shape,
    carried: Carried,
    is_acked: bool,
    is_owed: bool,
    first_sent_at: Time,
    sent_once_at: Option<Time>,
    acked_after: Option<Duration>,
    load: Load,
}

/// An old set's number, sent again without commands. The board acknowledges it and runs nothing, so
/// that ack proves the loss of every earlier set that still has none.
#[derive(Clone, Copy)]
struct Question {
    number: u16,
    /// The unwrapped number of the first set that was sent after it. None until it has been sent.
    covers_until: Option<u64>,
}

impl Set {
    fn poll_time(&self) -> Duration {
        Duration::from_nanos(self.shape.poll_clocks * NANOS_PER_CLOCK)
    }
}

/// Keeps one board's sets within its limits, repeats those that were lost, and acknowledges its segments.
pub struct E2bus {
    state: State,
    revision: Revision,
    settings: EngineSettings,
    /// The unwrapped number of the first of `sets`.
    oldest: u64,
    sets: VecDeque<Set>,
    /// Sets that the latch turned away after another job's error. They go again, in order.
    rejected: VecDeque<Set>,
    /// How many of them the latest error has turned away.
    newly_rejected: usize,
    is_latched: bool,
    last_was_filler: bool,
    segments: Segments,
    store: PacketStore,
    frame: Vec<u8>,
    repeat_timer: RepeatTimer,
    question: Option<Question>,
    last_progress: Time,
    /// When to give up the opening that is under way.
    opening_limit: Time,
    opening_began: Time,
    may_reset_at: Time,
    wake_at: Time,
    retry: Retry,
}

impl E2bus {
    pub fn new(settings: EngineSettings) -> E2bus {
        let mut store = PacketStore::default();
        // One more than the window, for the set that clears the latch ahead of a rejected window.
        store.resize(MAX_SETS + 2, MAX_SET_BYTES);
        E2bus {
            state: State::Closed,
            revision: Revision::Master,
            settings,
            oldest: 1,
            sets: VecDeque::with_capacity(MAX_SETS),
            rejected: VecDeque::with_capacity(MAX_SETS),
            newly_rejected: 0,
            is_latched: false,
            last_was_filler: false,
            segments: Segments::default(),
            store,
            frame: Vec::with_capacity(4 * MAX_ACKS + MAX_SET_BYTES + 8),
            repeat_timer: RepeatTimer::default(),
            question: None,
            last_progress: Time::ZERO,
            opening_limit: Time::NEVER,
            opening_began: Time::ZERO,
            may_reset_at: Time::ZERO,
            wake_at: Time::NEVER,
            retry: Retry::new(settings.timing),
        }
    }

    fn begin_opening(&mut self, cx: &mut Context) {
        self.close(cx, Cause::Silent);
        // If a single reset is lost, the opening begins again.
        let left = if self.retry.timing.may_be_slow() { 1 } else { RESETS };
        self.state = State::Resetting { left, quiet_until: self.may_reset_at };
        self.revision = Revision::Unknown { first_asked: None, ask_at: Time::ZERO };
        cx.traffic.sent_one_way(UNTRAINED_COPIES);
        if self.opening_limit == Time::NEVER {
            self.opening_began = cx.now;
        }
        self.opening_limit = self.opening_limit.min(self.retry.opening_limit(cx.now));
    }

    /// Sets in flight have unknown effects, and are never sent again.
    fn close(&mut self, cx: &mut Context, cause: Cause) {
        while let Some(set) = self.rejected.pop_front() {
            self.settle_not_run(cx, set, cause);
        }
        for set in self.sets.drain(..) {
            if let Work::Job { job, .. } = set.work {
                cx.abort(job, cause);
            }
            self.store.give_back(set.commands);
        }
        self.segments.restart(4 * (MAX_RESPONSE_WORDS + 1));
        cx.traffic.given_up();
        self.state = State::Closed;
        self.oldest = 1;
        self.is_latched = false;
        self.newly_rejected = 0;
        self.repeat_timer = RepeatTimer::default();
        self.question = None;
        self.retry.stop();
        self.retry.start_afresh();
    }

    fn fail(&mut self, cx: &mut Context, cause: Cause) {
        cx.notices.push(Notice::Trouble(cause));
        self.close(cx, cause);
    }

    fn settle_not_run(&mut self, cx: &mut Context, set: Set, cause: Cause) {
        if let Work::Job { job, start, is_raw } = set.work
            && let Some(job) = cx.jobs.listening(job)
        {
            if is_raw {
                job.settle_not_run(start, cause)
            } else {
                Response::NOT_RUN.settle(job, start, self.store.packet(&set.commands), cause)
            }
        }
        self.store.give_back(set.commands);
    }

    fn run_timers(&mut self, cx: &mut Context) {
        if cx.now >= self.opening_limit {
            let allowed = cx.allowing_for_queue(self.retry.opening_limit(self.opening_began));
            self.opening_limit = self.opening_limit.max(allowed);
        }
        if cx.now >= self.opening_limit {
            self.opening_limit = Time::NEVER;
            cx.notices.push(Notice::Unreachable(Cause::Silent));
            return self.close(cx, Cause::Silent);
        }
        // A long poll is waited for only while its client waits too.
        if let Some(Set { work: Work::Job { job, .. }, shape, .. }) = self.sets.front_mut()
            && shape.poll_clocks > 0
            && cx.jobs.listening(*job).is_none_or(|job| job.is_stopped())
        {
            shape.poll_clocks = 0;
        }
        if cx.now >= self.give_up_at() {
            if cx.now >= self.last_progress + self.patience() {
                self.retry.give_up();
            }
            let is_work_at_risk = self.sets.iter().any(|set| matches!(set.work, Work::Job { .. }));
            cx.notices.push(Notice::DoubtRoute);
            return if is_work_at_risk { self.fail(cx, self.diagnosis()) } else { self.close(cx, Cause::Silent) };
        }
        if self.retry.has_fired(cx.now, cx.queued_round_trip) {
            cx.counters.count(Counter::Timeouts);
            self.retry.timed_out(cx.now);
            self.ask_about_unacked_sets();
            self.restart_timer(cx);
        }
    }

    fn ask_about_unacked_sets(&mut self) {
        let number = ((self.oldest - 1) % NUMBERS) as u16;
        // A board that has lost power would run a set 1, and then the work behind it once more.
        let can_ask = self.oldest > 2 && number != 1;
        match self.sets.iter_mut().find(|set| !set.is_acked) {
            Some(Set { work: Work::Job { .. }, .. }) if can_ask => {
                self.question = Some(Question { number, covers_until: None });
            }
            Some(first) => first.is_owed = true,
            None => {}
        }
    }

    /// B3: a core that has given nothing for this long is hung or gone. The other half of the timeout is
    /// for opening it again, so that the jobs that were held back can still run.
    fn patience(&self) -> Duration {
        self.retry.timing.timeout / 2
    }

    fn give_up_at(&self) -> Time {
        let Some(set) = self.sets.front() else { return Time::NEVER };
        let timing = self.retry.timing;
        let patience = match set.work {
            // A check that goes unanswered puts no work at risk, so the board is soon reset instead.
            Work::Check if set.is_acked => self.retry.stretch(FIRST_SEGMENT_PATIENCE, 4),
            Work::Check if timing.may_be_slow() && self.retry.round_trip().is_none() => timing.open_timeout,
            Work::Check => self.retry.stretch(2 * STALLED_AFTER, 8),
            _ => self.patience() + recovery_allowance(self.retry.round_trip()) + set.poll_time(),
        };
        self.last_progress + patience
    }
}

impl Engine for E2bus {
    fn receive(&mut self, cx: &mut Context, _channel: u8, payload: &[u8]) {
        for record in wire::uplink(payload) {
            match record {
                UplinkRecord::Interrupt(lines) => {
                    cx.notices.push(Notice::Interrupt(Interrupt { value: lines.into(), address: None }))
                }
                UplinkRecord::Malformed => cx.counters.count(Counter::MalformedReplies),
                _ if self.state != State::Open => {}
                UplinkRecord::QueryReply => self.revision = Revision::Ext,
                UplinkRecord::SetAck(number) => self.receive_ack(cx, number),
                UplinkRecord::Segment(segment) => {
                    if let Err(cause) = self.receive_segment(cx, &segment) {
                        self.fail(cx, cause);
                    }
                }
            }
        }
    }

    fn advance(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        self.run_timers(cx);
        let is_due = cx.now >= self.wake_at || self.wake_at == Time::NEVER;
        if self.state == State::Closed && cx.notices.is_empty() && cx.is_watched && is_due {
            self.begin_opening(cx);
        }
        while self.send_housekeeping(cx, wire) {}
        self.wake_at = match self.state {
            State::Resetting { quiet_until, .. } if cx.now < quiet_until => quiet_until,
            State::Open if cx.is_watched && self.sets.is_empty() => self.last_progress + WATCH_INTERVAL,
            State::Closed if cx.is_watched && is_due => cx.now + WATCH_INTERVAL,
            State::Closed if cx.is_watched => self.wake_at,
            _ => Time::NEVER,
        };
    }

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, job: JobId) -> Offer {
        if self.state == State::Closed {
            self.begin_opening(cx);
            self.advance(cx, wire);
        }
        let is_stale = self.sets.is_empty() && cx.wanted_since >= self.last_progress + self.retry.idle_limit();
        let owes_frame = self.own_frame_ahead().is_some();
        let has_timestamp = self.repeat_timer.has_usable_timestamp(cx.last_stall);
        let needs_timestamp = self.sets.is_empty() && owes_frame && !has_timestamp;
        if self.state == State::Open && (is_stale || needs_timestamp) && wire.has_room() {
            self.send_own(cx, wire, Work::Check);
        }
        if owes_frame && has_timestamp && wire.has_room() {
            self.shorten_repeat_timer(cx, wire);
            return Offer::Sent { bytes: self.frame.len() };
        }
        let is_recovering = self.is_latched || !self.rejected.is_empty();
        let Some(room) = self.room(cx.now, wire).filter(|_| !is_recovering && wire.has_room()) else {
            return Offer::Busy;
        };
        if !self.prepare_for_queue(cx, wire) {
            return Offer::Busy;
        }
        let mut commands = self.store.take();
        match self.build(cx, wire, job, &mut commands, room) {
            Ok(Some((work, shape))) => {
                self.send_new(cx, wire, work, commands, shape);
                let bytes = (4 * shape.words.max(shape.response_words)).max(wire::footprint(0));
                if work == Work::Filler { Offer::Busy } else { Offer::Sent { bytes } }
            }
            Ok(None) => {
                self.store.give_back(commands);
                Offer::Busy
            }
            Err((cause, op)) => {
                self.store.give_back(commands);
                cx.jobs.get(job).stop_at(cause, op);
                Offer::NeededNoPacket
            }
        }
    }

    fn own_frame_ahead(&self) -> Option<WordsAhead> {
        let owes_frame = self.state == State::Open && self.repeat_timer.owes_first_frame();
        owes_frame.then_some(WordsAhead { to_board: MAX_ACKS as u32 + 1, from_board: 0 })
    }

    /// Acks that found no set to ride on.
    fn finish_turn(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        if !self.segments.unsent_acks.is_empty() && wire.has_room() {
            let unsent = &mut self.segments.unsent_acks;
            wire::downlink(&mut self.frame, unsent.drain(..).take((wire.max_payload() - 3) / 4), None);
            wire.send(0, &self.frame);
            cx.traffic.sent_aside(Load::request(self.frame.len()));
        }
    }

    fn route_lost(&mut self, cx: &mut Context, cause: Cause) {
        self.close(cx, cause);
        self.opening_limit = Time::NEVER;
        self.wake_at = Time::NEVER;
    }

    fn reconfigure(&mut self, settings: EngineSettings) -> bool {
        self.retry.timing = settings.timing;
        self.settings = settings;
        true
    }

    fn next_timer(&self) -> Time {
        self.retry.due().min(self.give_up_at()).min(self.opening_limit).min(self.wake_at)
    }

    /// The board has at most three segments out, however many sets it holds.
    fn in_flight(&self) -> usize {
        self.sets.len().min(3)
    }

    fn diagnosis(&self) -> Cause {
        match self.sets.front() {
            Some(set) if set.is_acked => Cause::Hung,
            None if self.state == State::Open => Cause::Deadline,
            _ => Cause::Silent,
        }
    }

    fn is_answering(&self) -> bool {
        self.retry.is_answering()
    }

    fn round_trip(&self) -> Option<Duration> {
        self.retry.round_trip()
    }
}
