//! The IPbus 2.0 reliability engine. `docs/protocols.md` gives the reasons for its rules.

use std::time::Duration;

use super::codec::Codec;
use super::status::{DATA_CHANNELS, Question, Questions};
use super::window::{MAX_SPAN, Window, id_of, number_from};
use super::wire::{self, Kind, Status, Transaction, info};
use crate::counters::Counter;
use crate::engine::{Context, Engine, EngineSettings, Liveness, Notice, Offer, Wire};
use crate::job::{Cause, Job, JobId, Op};
use crate::round_trip::RoundTrip;
use crate::time::Time;
use crate::words::{ByteOrder, Writer};

/// From this many timeouts in a row, new work is held back, so that it can end as "not run".
const STALLED_AFTER: u32 = 3;
/// Packets that nobody waits for any more are given up after this many timeouts in a row.
const ABANDON_AFTER: u32 = 6;
const DOUBT_ROUTE_EVERY: u32 = 4;
/// Resend requests after which a reply that the board has sent counts as gone for good.
const MAX_RESEND_REQUESTS: u32 = 20;
/// Time on the wire at 1 Gb/s.
const NANOS_PER_BYTE: u64 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    Opening {
        limit: Time,
        /// The id that the board should expect, if this is only a check after idleness.
        resume_at: Option<u16>,
    },
    Open,
}

/// Keeps new packets from taking a reply buffer that the board may still be resending.
#[derive(Clone, Copy)]
struct Hold {
    from: u64,
    /// The answer to this question, or a later one, shows that the board has seen the request.
    question: u64,
    until: Time,
}

/// What timeouts and status replies have shown since the oldest packet became the oldest.
#[derive(Default)]
struct Recovery {
    timeouts: u32,
    /// Asked after its last copy, the board had not received it.
    request_missing: bool,
    /// A status reply made no sense. The answer to this question, or a later one, decides.
    doubt: Option<u64>,
}

pub struct Ipbus2 {
    state: State,
    window: Window,
    codec: Codec,
    timer: Time,
    owes_packets: bool,
    owes_status_request: bool,
    channel: u8,
    hold: Option<Hold>,
    recovery: Recovery,
    round_trip: RoundTrip,
    liveness: Liveness,
    /// Answers to earlier questions say nothing about the latest retransmissions.
    fresh_from: u64,
    buffers: usize,
    max_window: usize,
    open_timeout: Option<Duration>,
    path_payload: usize,
    saw_malformed_status: bool,
    questions: Questions,
}

impl Ipbus2 {
    pub fn new(settings: EngineSettings, seed: u32) -> Ipbus2 {
        Ipbus2 {
            state: State::Closed,
            window: Window::default(),
            codec: Codec::new(seed, settings.runs_past_errors),
            timer: Time::NEVER,
            owes_packets: false,
            owes_status_request: false,
            channel: 0,
            hold: None,
            recovery: Recovery::default(),
            round_trip: RoundTrip::default(),
            liveness: Liveness::default(),
            fresh_from: 0,
            buffers: 0,
            max_window: settings.window.unwrap_or(MAX_SPAN).clamp(1, MAX_SPAN),
            open_timeout: settings.open_timeout,
            path_payload: 0,
            saw_malformed_status: false,
            questions: Questions::default(),
        }
    }

    fn begin_opening(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        let resume_at = (self.state == State::Open).then(|| id_of(self.window.next()));
        self.state = State::Opening { limit: self.liveness.opening_limit(cx.now, self.open_timeout), resume_at };
        self.path_payload = wire.max_payload();
        self.saw_malformed_status = false;
        self.recovery = Recovery::default();
        self.questions.forget();
        self.owes_status_request = true;
        self.restart_timer(cx.now);
        self.send_owed(cx, wire);
    }

    fn open(&mut self, cx: &mut Context, status: &Status, resume_at: Option<u16>) {
        match resume_at {
            Some(id) if id == status.expected_id => {}
            Some(_) => report(cx, stranger(status)),
            None => {}
        }
        self.buffers = status.buffers as usize;
        // One buffer stays free: a resend that meets a full ring can destroy another reply.
        let span = (self.buffers - 1).clamp(1, self.max_window);
        self.window.open(status.expected_id, span, status.max_payload().min(self.path_payload) & !3);
        self.state = State::Open;
        self.hold = None;
        self.recovery = Recovery::default();
        self.questions.forget();
        self.owes_status_request = false;
        self.timer = Time::NEVER;
    }

    /// Ends the session. Replies already in hand count; every other packet is unknown.
    fn close(&mut self, cx: &mut Context, cause: Cause) {
        self.window.give_up();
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
        self.state = State::Closed;
        self.channel = (self.channel + 1) % DATA_CHANNELS;
        (self.timer, self.hold, self.owes_status_request) = (Time::NEVER, None, false);
        self.recovery = Recovery::default();
        self.questions.forget();
    }

    fn fail(&mut self, cx: &mut Context, cause: Cause) {
        report(cx, cx.blame(cause));
        self.close(cx, cause);
    }

    #[inline]
    fn restart_timer(&mut self, now: Time) {
        self.timer = match self.state {
            State::Opening { limit, .. } => limit.min(now + self.round_trip.timeout()),
            State::Open if !self.window.packets.is_empty() || self.recovery.doubt.is_some() => {
                now + self.round_trip.timeout()
            }
            State::Open => match self.hold {
                Some(Hold { until: Time::NEVER, .. }) => now + self.round_trip.timeout(),
                _ => Time::NEVER,
            },
            State::Closed => Time::NEVER,
        };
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
        self.liveness.heard(cx.now);
        self.questions.unanswered_in_a_row = 0;
        if let Some(sent_at) = packet.sent_once_at {
            self.round_trip.measure(cx.now - sent_at);
        }
        if index > 0 {
            packet.reply = Some(window.store.keep(reply));
            self.repair_gap(index);
        } else {
            if let Some(request) = &packet.request {
                self.codec.settle(cx, request, bytes, reply);
            }
            self.pop_answered(cx);
        }
        self.restart_timer(cx.now);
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
        self.recovery = Recovery::default();
    }

    /// A reply proves that the board is past every earlier packet, so their replies were lost.
    fn repair_gap(&mut self, answered: usize) {
        for packet in self.window.packets.range_mut(..answered) {
            packet.owes_retransmission = false;
            if packet.reply.is_none() && packet.resend_requests == 0 {
                packet.owes_resend_request = true;
                self.owes_packets = true;
            }
        }
    }

    fn receive_status(&mut self, cx: &mut Context, channel: u8, payload: &[u8]) {
        let Some(status) = Status::parse(payload) else {
            self.saw_malformed_status = true;
            return cx.counters.count(Counter::MalformedReplies);
        };
        let Some(question) = self.questions.answered_on(channel) else {
            return cx.counters.count(Counter::DuplicateReplies);
        };
        self.liveness.heard(cx.now);
        match self.state {
            State::Opening { resume_at, .. } => {
                self.round_trip.measure(cx.now - question.sent_at);
                self.open(cx, &status, resume_at);
            }
            State::Open => self.compare_status(cx, &status, question),
            State::Closed => {}
        }
    }

    fn compare_status(&mut self, cx: &mut Context, status: &Status, question: Question) {
        let expected = number_from(question.oldest, status.expected_id);
        // At the wrap a reset board expects the same id as one that took everything.
        let forgot_all = status.expected_id == 1 && status.received == [[0; 4]; 4] && expected > question.oldest;
        if expected > self.window.next() || forgot_all {
            match self.recovery.doubt {
                Some(from) if question.number >= from => self.fail(cx, stranger(status)),
                Some(_) => {}
                None => {
                    self.recovery.doubt = Some(self.questions.next_number());
                    self.owes_status_request = true;
                    self.restart_timer(cx.now);
                }
            }
            return;
        }
        if self.recovery.doubt.is_some_and(|from| question.number >= from) {
            self.recovery.doubt = None;
        }
        if let Some(hold) = &mut self.hold
            && question.number >= hold.question
        {
            let draining = NANOS_PER_BYTE * (self.buffers.min(MAX_SPAN) * self.window.max_payload) as u64;
            hold.until = hold.until.min(cx.now + Duration::from_nanos(draining));
        }
        let Some(accepted) = expected.checked_sub(self.window.oldest).map(|count| count as usize) else { return };
        let Some(oldest) = self.window.packets.front() else {
            self.recovery.timeouts = 0;
            return self.restart_timer(cx.now);
        };
        if accepted > 0 && oldest.request.is_none() {
            // All that matters of a filler is that the board took it.
            self.pop_answered(cx);
            return self.restart_timer(cx.now);
        }
        let was_answered = self.window.first_unproven() > 0 || status.has_sent(id_of(self.window.oldest));
        if accepted > 0 && was_answered && oldest.resend_requests >= MAX_RESEND_REQUESTS {
            return self.fail(cx, Cause::ReplyLost);
        }
        if question.number < self.fresh_from || expected >= question.next {
            return;
        }
        self.recovery.request_missing = accepted == 0;
        if accepted > 0 || self.recovery.timeouts < STALLED_AFTER {
            // The board dropped every packet after the one that it missed.
            let first = accepted.max(self.window.first_unproven());
            self.window.packets.range_mut(first..).for_each(|packet| packet.owes_retransmission = true);
            self.owes_packets = true;
            self.restart_timer(cx.now);
        }
    }

    fn time_out(&mut self, cx: &mut Context) {
        cx.counters.count(Counter::Timeouts);
        self.recovery.timeouts = self.recovery.timeouts.saturating_add(1);
        self.liveness.timed_out(cx.now);
        self.round_trip.back_off();
        let silence = self.questions.unanswered_in_a_row;
        if silence > 0 && silence.is_multiple_of(DOUBT_ROUTE_EVERY) {
            cx.notices.push(Notice::DoubtRoute);
        }
        if let State::Opening { limit, .. } = self.state
            && cx.now >= limit
        {
            cx.notices.push(Notice::Unreachable(cx.blame(self.diagnosis())));
            return self.close(cx, Cause::Silent);
        }
        if self.is_abandoned(cx) {
            return self.close(cx, Cause::Deadline);
        }
        self.owes_status_request = true;
        self.restart_timer(cx.now);
        if self.recovery.doubt.is_some() {
            return;
        }
        // Only one packet is repeated blindly, so that an early timer cannot swamp a busy path.
        let unproven = self.window.first_unproven();
        if let Some(packet) = self.window.packets.get_mut(unproven) {
            packet.owes_retransmission = true;
        }
        // In a burst, silence means a lost request, and asking for the reply would only cost a hold.
        let in_burst = self.window.packets.len() > 1 && unproven == 0 && self.recovery.timeouts == 1;
        if let Some(oldest) = self.window.packets.front_mut().filter(|_| !in_burst) {
            oldest.owes_resend_request = true;
            let from = self.window.oldest + (self.buffers as u64 - 1).max(1);
            let from = self.hold.filter(|hold| hold.until > cx.now).map_or(from, |hold| hold.from.min(from));
            self.hold = Some(Hold { from, question: self.questions.next_number(), until: Time::NEVER });
        }
        self.owes_packets = true;
    }

    fn is_abandoned(&self, cx: &mut Context) -> bool {
        let mut requests = self.window.packets.iter().filter_map(|packet| packet.request).peekable();
        if requests.peek().is_none() {
            return !cx.wanted && self.recovery.timeouts >= STALLED_AFTER;
        }
        self.recovery.timeouts >= ABANDON_AFTER && requests.all(|request| cx.jobs.listening(request.job).is_none())
    }

    /// Resend requests go first and the status request last, so that its answer covers them all.
    /// Returns false if the wire took only some.
    #[inline]
    fn send_owed(&mut self, cx: &mut Context, wire: &mut dyn Wire) -> bool {
        if self.owes_packets {
            let window = &mut self.window;
            let packets = (window.oldest..).zip(&mut window.packets);
            for (number, packet) in packets.filter(|(_, packet)| packet.reply.is_none()) {
                if packet.owes_resend_request {
                    if !wire.has_room() {
                        return false;
                    }
                    wire.send(self.channel, &wire::resend_request(id_of(number)));
                    cx.counters.count(Counter::ResendRequests);
                    (packet.owes_resend_request, packet.sent_once_at) = (false, None);
                    packet.resend_requests += 1;
                }
                if packet.owes_retransmission {
                    if !wire.has_room() {
                        return false;
                    }
                    wire.send(self.channel, window.store.packet(&packet.bytes));
                    cx.counters.count(Counter::Retransmissions);
                    (packet.owes_retransmission, packet.sent_once_at) = (false, None);
                    self.fresh_from = self.questions.next_number();
                    self.recovery.request_missing = false;
                }
            }
            self.owes_packets = false;
        }
        if self.owes_status_request {
            if !wire.has_room() {
                return false;
            }
            let channel = self.questions.ask(cx.now, self.window.oldest, self.window.next());
            wire.send(channel, &wire::STATUS_REQUEST);
            cx.counters.count(Counter::StatusRequests);
            self.owes_status_request = false;
        }
        true
    }

    #[inline]
    fn may_send(&mut self, now: Time) -> bool {
        let (packets, next) = (&self.window.packets, self.window.next());
        self.hold.take_if(|hold| now >= hold.until);
        let is_filling = self.window.needs_filler() || packets.front().is_some_and(|packet| packet.request.is_none());
        packets.len() < if is_filling { 1 } else { self.window.span }
            && self.hold.is_none_or(|hold| next < hold.from)
            && self.recovery.timeouts < STALLED_AFTER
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
        if cx.now >= self.timer {
            // On a paced board the last round of recovery may not have gone out yet.
            match self.state == State::Open && (self.owes_packets || self.owes_status_request) {
                true => self.restart_timer(cx.now),
                false => self.time_out(cx),
            }
        }
        self.send_owed(cx, wire);
    }

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, job: JobId) -> Offer {
        let idle = self.window.packets.is_empty();
        match self.state {
            State::Opening { .. } => return Offer::Busy,
            State::Open if !idle || !(self.liveness.is_stale(cx.now) || wire.max_payload() != self.path_payload) => {}
            State::Open | State::Closed => {
                self.begin_opening(cx, wire);
                return Offer::Busy;
            }
        }
        if !self.send_owed(cx, wire) || !self.may_send(cx.now) || !wire.has_room() {
            return Offer::Busy;
        }
        let (id, is_filler) = (id_of(self.window.next()), self.window.needs_filler());
        let mut bytes = self.window.store.take();
        let buffer = self.window.store.buffer(&bytes);
        let request = if is_filler {
            let mut out = Writer::new(buffer, byte_order_of(cx.jobs.get(job)));
            let tag = self.codec.next_tag();
            out.word(wire::control_header(id));
            out.word(Transaction { id: tag, words: 0, kind: Kind::Read, info: info::REQUEST }.header());
            out.word(0);
            bytes.length = out.length();
            None
        } else {
            let Some(request) = self.codec.encode(cx, job, id, buffer) else {
                self.window.store.give_back(bytes);
                return Offer::NeededNoPacket;
            };
            bytes.length = request.length;
            Some(request)
        };
        wire.send(self.channel, self.window.store.packet(&bytes));
        cx.counters.count(Counter::Packets);
        self.window.push(request, bytes, cx.now);
        if idle {
            self.recovery = Recovery::default();
            self.restart_timer(cx.now);
        }
        request.map_or(Offer::Busy, |request| Offer::Sent { bytes: request.length.max(request.reply_length) })
    }

    fn route_lost(&mut self, cx: &mut Context, cause: Cause) {
        self.close(cx, cause);
    }

    fn next_timer(&self) -> Time {
        self.hold.map_or(self.timer, |hold| self.timer.min(hold.until))
    }

    fn in_flight(&self) -> usize {
        if self.recovery.timeouts < STALLED_AFTER { self.window.packets.len() } else { 0 }
    }

    fn diagnosis(&self) -> Cause {
        match self.state {
            State::Opening { .. } if self.saw_malformed_status => Cause::MalformedStatus,
            _ if self.recovery.timeouts == 0 => Cause::Deadline,
            State::Opening { .. } => Cause::Silent,
            _ if self.questions.unanswered_in_a_row > STALLED_AFTER => Cause::Silent,
            _ if self.recovery.request_missing => Cause::RequestLost,
            _ => Cause::NoReply,
        }
    }

    fn is_answering(&self) -> bool {
        self.liveness.is_answering()
    }

    fn round_trip(&self) -> Option<Duration> {
        self.round_trip.smoothed()
    }
}
