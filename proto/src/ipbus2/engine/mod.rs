//! The IPbus 2.0 reliability engine. `docs/protocols.md` gives the reasons for its rules.

mod recovery;
mod stragglers;

use std::ops::RangeInclusive;
use std::time::Duration;

use recovery::{Hold, Recovery, STALLED_AFTER};
use stragglers::Stragglers;

use super::codec::Codec;
use super::status::{DATA_CHANNELS, Question, Questions};
use super::window::{MAX_SPAN, Window, id_of, number_from};
use super::wire::{self, STATUS_BYTES, Status};
use crate::counters::Counter;
use crate::engine::{Context, Engine, EngineSettings, Missing, Notice, Offer, Wire};
use crate::job::{Cause, Job, JobId, Op};
use crate::retry::Retry;
use crate::time::Time;
use crate::traffic::Load;
use crate::words::ByteOrder;

const STATUS_LOAD: Load = Load::exchange(STATUS_BYTES, STATUS_BYTES);
/// So many fillers in a row count as progress: all that one reset can call for. A board that is reset again and
/// again must not keep a job for ever.
const MOST_FILLERS_EXCUSED: usize = 2 * MAX_SPAN + 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    Opening { limit: Time },
    Open,
}

/// Numbers one board's packets, and keeps each until it is answered.
pub struct Ipbus2 {
    state: State,
    window: Window,
    /// Between two sessions: the packet numbers that the board may expect, if nothing has happened to it.
    left_at: Option<RangeInclusive<u64>>,
    codec: Codec,
    retry: Retry,
    recovery: Recovery,
    questions: Questions,
    hold: Option<Hold>,
    /// Some packet of the window owes a retransmission or a resend request.
    owes_packets: bool,
    owes_status_request: bool,
    /// While the timer waits only for the answer to a question: when it is due once that has come.
    due_once_answered: Option<Time>,
    fillers_in_a_row: usize,
    stragglers: Stragglers,
    /// Answers to earlier questions say nothing about the latest retransmissions.
    fresh_from: u64,
    channel: u8,
    buffers: usize,
    max_window: usize,
    route_payload: usize,
    /// For the packets that we build. A client's own may be longer.
    job_payload: usize,
    has_doubted_mtu: bool,
    has_ever_opened: bool,
    saw_malformed_status: bool,
}

impl Ipbus2 {
    pub fn new(settings: EngineSettings, seed: u32) -> Ipbus2 {
        Ipbus2 {
            state: State::Closed,
            window: Window::default(),
            left_at: None,
            codec: Codec::new(seed, &settings),
            retry: Retry::new(settings.timing),
            recovery: Recovery::default(),
            questions: Questions::default(),
            hold: None,
            owes_packets: false,
            owes_status_request: false,
            due_once_answered: None,
            fillers_in_a_row: 0,
            stragglers: Stragglers::Gone,
            fresh_from: 0,
            channel: 0,
            buffers: 0,
            max_window: settings.window.unwrap_or(MAX_SPAN).clamp(1, MAX_SPAN),
            route_payload: 0,
            job_payload: 0,
            has_doubted_mtu: false,
            has_ever_opened: false,
            saw_malformed_status: false,
        }
    }

    fn begin_opening(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        self.note_end_of_session();
        self.state = State::Opening { limit: self.retry.opening_limit(cx.now) };
        self.route_payload = wire.max_payload();
        self.saw_malformed_status = false;
        self.end_recovery();
        self.questions.retire();
        self.owes_status_request = true;
        cx.traffic.sent(STATUS_LOAD);
        self.restart_timer(cx);
        self.send_owed(cx, wire);
    }

    /// A board that is power-cycled is silent for so long that its session ends, and that reset must be counted too.
    fn note_end_of_session(&mut self) {
        if self.state == State::Open {
            self.left_at = Some(self.window.oldest..=self.window.next() + self.window.given_up_ids_ahead());
        }
    }

    fn open(&mut self, cx: &mut Context, status: &Status, question: Question) {
        if self
            .left_at
            .take()
            .is_some_and(|numbers| !numbers.contains(&number_from(*numbers.start(), status.expected_id)))
        {
            report(cx, stranger(status));
            self.leave_channel();
        }
        if !self.has_ever_opened && status.is_untouched() {
            cx.notices.push(Notice::Untouched);
        }
        self.has_ever_opened = true;
        self.buffers = status.buffers as usize;
        self.window.open(status.expected_id, self.span(), status.max_raw_payload().min(self.route_payload) & !3);
        self.job_payload = status.max_payload().min(self.route_payload) & !3;
        if status.is_mtu_doubtful() && !self.has_doubted_mtu {
            self.has_doubted_mtu = true;
            cx.notices.push(Notice::DoubtfulMtu(status.mtu));
        }
        self.state = State::Open;
        self.hold = self.hold_for_stragglers(cx.now);
        self.end_recovery();
        self.questions.retire();
        self.owes_status_request = false;
        self.retry.opened(cx.now, cx.now - question.sent_at);
        self.questions.round_trip = cx.now - question.sent_at;
        cx.traffic.answered(STATUS_LOAD, Some(cx.now - question.sent_at));
    }

    /// One buffer stays free: a resend that meets a full ring can destroy another reply.
    fn span(&self) -> usize {
        (self.buffers - 1).clamp(1, self.max_window)
    }

    /// Ends the session. Replies already in hand count; every other packet is unknown.
    fn close(&mut self, cx: &mut Context, cause: Cause) {
        self.note_end_of_session();
        if self.window.give_up() {
            self.stragglers = Stragglers::Possible;
        }
        let store = &self.window.store;
        for packet in &self.window.packets {
            if let (Some(request), Some(reply)) = (&packet.request, &packet.reply) {
                self.codec.settle(cx, request, store.packet(&packet.bytes), store.packet(reply));
            }
        }
        while let Some(packet) = self.window.packets.front() {
            if let (Some(request), None) = (&packet.request, &packet.reply) {
                cx.abort(request.job, cause);
            }
            self.window.pop();
        }
        cx.traffic.given_up();
        self.state = State::Closed;
        self.leave_channel();
        self.retry.stop();
        self.hold = None;
        self.owes_status_request = false;
        self.end_recovery();
        self.questions.retire();
    }

    /// Ids may be used again from here on, and a late reply must not be taken for the new packet's.
    fn leave_channel(&mut self) {
        self.channel = (self.channel + 1) % DATA_CHANNELS;
    }

    fn fail(&mut self, cx: &mut Context, cause: Cause) {
        report(cx, cx.blame(cause));
        self.close(cx, cause);
        // It has been reported once.
        self.left_at = None;
    }

    #[inline]
    fn end_recovery(&mut self) {
        self.recovery = Recovery::default();
        self.retry.start_afresh();
    }

    #[inline]
    fn restart_timer(&mut self, cx: &Context) {
        let awaits_answer = !self.window.packets.is_empty()
            || self.recovery.doubt.is_some()
            || self.hold.is_some_and(|hold| hold.until == Time::NEVER);
        let due = cx.now + self.retry.interval(cx.queued_round_trip);
        self.due_once_answered = None;
        match self.state {
            State::Opening { limit, .. } => self.retry.set(cx.now, due.min(cx.allowing_for_queue(limit))),
            State::Open if awaits_answer && (self.owes_status_request || self.questions.unanswered_in_a_row > 0) => {
                // A board may take far longer over a full packet than over a question.
                let ask_again = cx.now + self.questions.patience(self.retry.timing.timeout, cx.queued_round_trip);
                self.due_once_answered = (ask_again < due).then_some(due);
                self.retry.set(cx.now, due.min(ask_again));
            }
            State::Open if awaits_answer => self.retry.set(cx.now, due),
            State::Open | State::Closed => self.retry.stop(),
        }
    }

    /// The jobs wait for a filler as they would for another job's packet, so its time is not silence.
    fn note_filler_taken(&mut self, cx: &mut Context) {
        self.fillers_in_a_row += 1;
        if self.fillers_in_a_row <= MOST_FILLERS_EXCUSED {
            cx.traffic.progressed();
        }
    }

    #[inline]
    fn receive_reply(&mut self, cx: &mut Context, id: u16, reply: &[u8]) {
        let window = &mut self.window;
        let index = (number_from(window.oldest, id) - window.oldest) as usize;
        let Some(packet) = window.packets.get_mut(index).filter(|packet| packet.reply.is_none()) else {
            return cx.counters.count(Counter::DuplicateReplies);
        };
        let bytes = window.store.packet(&packet.bytes);
        let fits = if reply.len() <= window.max_payload { Ok(()) } else { Err(Cause::MalformedReply) };
        if let Err(cause) = Codec::check(bytes, reply).and(fits) {
            if cause == Cause::MalformedReply {
                // The board's stored copy may be whole, and the timer will ask for it.
                cx.counters.count(Counter::MalformedReplies);
                return cx.notices.push(Notice::Trouble(cause));
            }
            return self.fail(cx, cause);
        }
        cx.counters.count(Counter::Replies);
        cx.saw_bad_checksum = false;
        self.retry.heard(cx.now);
        self.questions.unanswered_in_a_row = 0;
        let round_trip = packet.sent_once_at.map(|sent_at| cx.now - sent_at);
        if let Some(round_trip) = round_trip {
            self.retry.measure(cx.now, round_trip);
        }
        cx.traffic.answered(packet.load, round_trip);
        let is_filler = packet.request.is_none();
        if !is_filler {
            cx.traffic.progressed();
            self.fillers_in_a_row = 0;
        }
        if index > 0 {
            packet.reply = Some(window.store.keep(reply));
            self.ask_for_overtaken_replies(index);
        } else {
            if let Some(request) = &packet.request {
                self.codec.settle(cx, request, bytes, reply);
            }
            self.pop_answered(cx);
        }
        if is_filler {
            self.note_filler_taken(cx);
        }
        self.restart_timer(cx);
    }

    /// Drops the oldest packet, and settles those that were answered ahead of it.
    #[inline]
    fn pop_answered(&mut self, cx: &mut Context) {
        let window = &mut self.window;
        window.pop();
        while let Some(packet) = window.packets.front()
            && let (Some(request), Some(reply)) = (&packet.request, &packet.reply)
        {
            self.codec.settle(cx, request, window.store.packet(&packet.bytes), window.store.packet(reply));
            window.pop();
        }
        self.end_recovery();
    }

    fn receive_status(&mut self, cx: &mut Context, channel: u8, payload: &[u8]) {
        let Some(status) = Status::parse(payload) else {
            self.saw_malformed_status = true;
            return cx.counters.count(Counter::MalformedReplies);
        };
        let Some(question) = self.questions.answered_on(channel) else {
            return cx.counters.count(Counter::DuplicateReplies);
        };
        cx.traffic.heard();
        if !self.questions.is_current(&question) {
            // A slow board is working through what it was sent, and another question would only add to that.
            return self.restart_timer(cx);
        }
        self.retry.heard(cx.now);
        match self.state {
            State::Opening { .. } => self.open(cx, &status, question),
            State::Open => {
                if let Some(due) = self.due_once_answered.take() {
                    self.retry.set(cx.now, due);
                }
                self.compare_status(cx, &status, question);
            }
            State::Closed => {}
        }
    }

    #[inline]
    fn must_open(&self, cx: &Context, wire: &dyn Wire) -> bool {
        let is_in_doubt = || {
            self.retry.is_stale(cx.wanted_since)
                || wire.max_payload() != self.route_payload
                || self.stragglers.have_had_their_time(cx.now)
        };
        self.state == State::Closed || (self.state == State::Open && self.window.packets.is_empty() && is_in_doubt())
    }

    #[inline]
    fn may_send(&mut self, now: Time) -> bool {
        let packets = &self.window.packets;
        self.hold.take_if(|hold| now >= hold.until);
        let is_filling = self.window.needs_filler() || packets.front().is_some_and(|packet| packet.request.is_none());
        packets.len() < if is_filling { 1 } else { self.window.span }
            && self.hold.is_none_or(|hold| self.window.next() < hold.from)
            && self.retry.timeouts() < STALLED_AFTER
            && self.recovery.doubt.is_none()
    }
}

/// The byte order in which the job will speak: some boards know only one.
fn byte_order_of(job: &Job) -> ByteOrder {
    let mut header = [0; 4];
    if let Some(Op::Raw(raw)) = job.next_op()
        && raw.request_words > 0
    {
        job.data.copy_out(raw.request, &mut header);
    }
    wire::parse_control_header(&header).map_or(ByteOrder::Little, |(order, _)| order)
}

/// Why a board expects an id that we did not lead it to.
fn stranger(status: &Status) -> Cause {
    if status.expected_id == 1 { Cause::BoardReset } else { Cause::SecondMaster }
}

fn report(cx: &mut Context, cause: Cause) {
    match cause {
        Cause::BoardReset => cx.counters.count(Counter::Resets),
        Cause::SecondMaster => cx.counters.count(Counter::SecondMasters),
        _ => {}
    }
    cx.notices.push(Notice::Trouble(cause));
}

impl Engine for Ipbus2 {
    fn receive(&mut self, cx: &mut Context, channel: u8, payload: &[u8]) {
        match wire::parse_control_header(payload) {
            Some((_, id @ 1..)) if channel == self.channel => self.receive_reply(cx, id, payload),
            Some(_) => cx.counters.count(Counter::DuplicateReplies),
            None if Status::has_header(payload) => self.receive_status(cx, channel, payload),
            None => cx.counters.count(Counter::MalformedReplies),
        }
    }

    fn advance(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        self.hold.take_if(|hold| cx.now >= hold.until);
        if self.retry.has_fired(cx.now, cx.queued_round_trip) {
            // On a paced board the last round of recovery may not have gone out yet.
            if self.state == State::Open && (self.owes_packets || self.owes_status_request) {
                self.restart_timer(cx)
            } else {
                self.time_out(cx)
            }
        }
        self.send_owed(cx, wire);
    }

    #[inline]
    fn missing(&self) -> Option<Missing> {
        if !self.owes_packets {
            return None;
        }
        let mut loads = self.window.packets.iter().filter(|packet| packet.is_missing()).map(|packet| packet.load);
        let first = loads.next()?;
        Some(Missing { first, all: loads.fold(first, |all, load| all + load) })
    }

    fn waits_for_stragglers(&self) -> bool {
        self.hold.is_some() && matches!(self.stragglers, Stragglers::AwaitedUntil(_))
    }

    fn repair(&mut self, cx: &mut Context, wire: &mut dyn Wire) -> bool {
        let has_room = wire.has_room();
        if has_room {
            self.repair_first(cx, wire);
            self.restart_timer(cx);
            self.send_owed(cx, wire);
        }
        has_room
    }

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, job: JobId) -> Offer {
        if self.must_open(cx, wire) {
            self.begin_opening(cx, wire);
        }
        if self.state != State::Open || !self.send_owed(cx, wire) || !self.may_send(cx.now) || !wire.has_room() {
            return Offer::Busy;
        }
        let id = id_of(self.window.next());
        let needs_filler = self.window.needs_filler();
        let mut bytes = self.window.store.take();
        let buffer = self.window.store.buffer(&bytes);
        let request = if needs_filler {
            let filler = wire::empty_read(id, self.codec.next_tag(), byte_order_of(cx.jobs.get(job)));
            buffer[..filler.len()].copy_from_slice(&filler);
            bytes.length = filler.len();
            None
        } else {
            let is_raw = matches!(cx.jobs.get(job).next_op(), Some(Op::Raw(_)));
            let buffer = if is_raw { buffer } else { &mut buffer[..self.job_payload] };
            let Some(request) = self.codec.encode(cx, job, id, buffer) else {
                self.window.store.give_back(bytes);
                return Offer::NeededNoPacket;
            };
            bytes.length = request.length;
            Some(request)
        };
        wire.send(self.channel, self.window.store.packet(&bytes));
        cx.counters.count(Counter::Packets);
        cx.traffic.sent(self.window.push(request, bytes, cx.now));
        if self.window.packets.len() == 1 {
            self.end_recovery();
            self.restart_timer(cx);
        }
        request.map_or(Offer::Busy, |request| Offer::Sent { bytes: request.length.max(request.reply_length) })
    }

    fn route_lost(&mut self, cx: &mut Context, cause: Cause) {
        self.close(cx, cause);
    }

    fn reconfigure(&mut self, settings: EngineSettings) -> bool {
        if !self.window.packets.is_empty() {
            return false;
        }
        self.retry.timing = settings.timing;
        self.codec.reconfigure(&settings);
        self.max_window = settings.window.unwrap_or(MAX_SPAN).clamp(1, MAX_SPAN);
        if self.state == State::Open {
            self.window.resize(self.span());
        }
        true
    }

    fn next_timer(&self) -> Time {
        self.hold.map_or(Time::NEVER, |hold| hold.until).min(self.retry.due())
    }

    fn in_flight(&self) -> usize {
        if self.retry.timeouts() < STALLED_AFTER { self.window.packets.len() } else { 0 }
    }

    fn diagnosis(&self) -> Cause {
        match self.state {
            State::Opening { .. } if self.saw_malformed_status => Cause::MalformedStatus,
            _ if self.retry.timeouts() == 0 => Cause::Deadline,
            State::Opening { .. } => Cause::Silent,
            _ if self.questions.unanswered_in_a_row > STALLED_AFTER => Cause::Silent,
            _ if self.recovery.is_request_missing => Cause::RequestLost,
            _ => Cause::NoReply,
        }
    }

    fn is_answering(&self) -> bool {
        self.retry.is_answering()
    }

    fn round_trip(&self) -> Option<Duration> {
        self.retry.round_trip()
    }
}
