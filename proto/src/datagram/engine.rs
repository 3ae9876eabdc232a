//! The engine for boards without packet ids.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Answer, Dialect, Effect, Packet, ProbeReply};
use crate::counters::Counter;
use crate::engine::{CHANNELS, Context, Engine, EngineSettings, Notice, Offer, Wire};
use crate::job::{Access, AfterError, Cause, Job, JobId, Packer, Position};
use crate::retry::Retry;
use crate::time::Time;
use crate::traffic::Load;

/// The replies to so many of the latest copies of a packet, or probes, are recognised.
const KNOWN_COPIES: usize = 32;
/// These boards are easily upset by traffic, so they are not asked again sooner.
const MIN_INTERVAL: Duration = Duration::from_millis(2);
/// When a later probe has been answered, a reply that is merely slow still gets at least this long.
const GRACE: Duration = Duration::from_millis(25);
const DOUBT_ROUTE_EVERY: u32 = 4;
/// The longest of any dialect's.
const PROBE_LOAD: Load = Load::exchange(32, 32);

/// A packet that has been sent, or the probe.
#[derive(Default)]
struct Flight {
    packet: Packet,
    /// Each copy's tag, and when it was sent.
    copies: VecDeque<(u32, Time)>,
    job: Option<(JobId, Position)>,
    is_repeatable: bool,
    /// Its job has groups. It flies alone, since a copy or a late packet could otherwise land inside one.
    is_exclusive: bool,
    /// A reply that came before an earlier packet's.
    reply: Vec<u8>,
}

impl Flight {
    fn sent_at(&self, tag: u32) -> Option<Time> {
        self.copies.iter().find(|copy| copy.0 == tag).map(|copy| copy.1)
    }

    /// A reply without a tag is taken to answer the oldest copy.
    fn sent_at_or_first(&self, tag: Option<u32>) -> Option<Time> {
        tag.map_or(self.copies.front().map(|copy| copy.1), |tag| self.sent_at(tag))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    /// Until a probe is answered. On an ordered path, every earlier packet has then run or never will.
    Probing {
        limit: Time,
    },
    Open,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owed {
    Probe,
    /// Of the oldest packet.
    Copy,
}

/// A timeout sends a probe. If that is answered first, the oldest packet or its reply is lost, and it
/// is repeated or given up.
pub(crate) struct Datagrams<D> {
    dialect: D,
    settings: EngineSettings,
    state: State,
    flights: VecDeque<Flight>,
    spare: Vec<Flight>,
    probe: Flight,
    next_tag: u32,
    channel: u8,
    retry: Retry,
    owed: Option<Owed>,
    /// The oldest packet has been overtaken by a probe, and is given up when the timer fires.
    is_overtaken: bool,
    /// Packets without a reply that were sent since the board last answered.
    unanswerable: usize,
}

impl<D: Dialect> Datagrams<D> {
    pub fn new(dialect: D, settings: EngineSettings, seed: u32) -> Self {
        Datagrams {
            dialect,
            settings,
            state: State::Closed,
            flights: VecDeque::new(),
            spare: Vec::new(),
            probe: Flight::default(),
            next_tag: seed,
            channel: 0,
            retry: Retry::new(settings.timing),
            owed: None,
            is_overtaken: false,
            unanswerable: 0,
        }
    }

    fn window(&self) -> usize {
        self.settings.window.unwrap_or(1).min(D::MAX_WINDOW)
    }

    fn restart_timer(&mut self, cx: &Context) {
        let least = MIN_INTERVAL * (1 << self.retry.timeouts().min(3));
        let due = cx.now + self.retry.interval(cx.queued_round_trip).max(least);
        match self.state {
            State::Probing { limit } => self.retry.set(cx.now, due.min(cx.allowing_for_queue(limit))),
            State::Open if !self.flights.is_empty() => self.retry.set(cx.now, due),
            State::Open | State::Closed => self.retry.stop(),
        }
    }

    /// Only a probe sent after the oldest packet's latest copy says anything about it.
    fn end_recovery(&mut self) {
        self.probe.copies.clear();
        self.retry.start_afresh();
        self.owed = None;
        self.is_overtaken = false;
    }

    fn begin_probing(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        self.state = State::Probing { limit: self.retry.opening_limit(cx.now) };
        self.end_recovery();
        self.owed = Some(Owed::Probe);
        cx.traffic.sent(PROBE_LOAD);
        self.restart_timer(cx);
        self.send_owed(cx, wire);
    }

    /// Replies already in hand count; every other packet is unknown.
    fn close(&mut self, cx: &mut Context, cause: Cause) {
        for flight in self.flights.iter().filter(|flight| !flight.reply.is_empty()) {
            settle(&self.dialect, cx, flight, &flight.reply);
        }
        for flight in self.flights.drain(..) {
            if let Some((job, _)) = flight.job.filter(|_| flight.reply.is_empty()) {
                cx.abort(job, cause);
            }
            self.spare.push(flight);
        }
        cx.traffic.given_up();
        self.state = State::Closed;
        self.retry.stop();
        self.end_recovery();
        self.channel = (self.channel + 1) % CHANNELS;
    }

    /// Sends the flight with this index, or else the probe. Every copy gets a new tag.
    fn send(&mut self, now: Time, wire: &mut dyn Wire, flight: Option<usize>) {
        let flight = flight.map_or(&mut self.probe, |index| &mut self.flights[index]);
        self.next_tag = self.next_tag.wrapping_add(1);
        if flight.copies.len() == KNOWN_COPIES {
            flight.copies.pop_front();
        }
        flight.copies.push_back((self.dialect.set_tag(&mut flight.packet, self.next_tag), now));
        wire.send(self.channel, &flight.packet.bytes);
    }

    fn send_owed(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        match self.owed.take_if(|_| wire.has_room()) {
            None => {}
            Some(Owed::Copy) => {
                cx.counters.count(Counter::Retransmissions);
                cx.traffic.lost(self.flights[0].packet.load());
                self.send(cx.now, wire, Some(0));
            }
            Some(Owed::Probe) => {
                self.probe.packet.bytes.clear();
                self.dialect.probe(&mut self.probe.packet);
                cx.counters.count(Counter::StatusRequests);
                if self.retry.timeouts() > 0 {
                    cx.traffic.sent_aside(PROBE_LOAD);
                }
                self.send(cx.now, wire, None);
            }
        }
    }

    fn receive_probe_reply(&mut self, cx: &mut Context, round_trip: Duration, verdict: Result<(), Cause>) {
        self.retry.heard(cx.now);
        cx.traffic.heard();
        self.probe.copies.clear();
        self.unanswerable = 0;
        if let Err(cause) = verdict {
            cx.notices.push(Notice::Unreachable(cause));
            return self.close(cx, cause);
        }
        self.owed = None;
        let Some(oldest) = self.flights.front() else {
            self.state = State::Open;
            self.retry.opened(cx.now, round_trip);
            return cx.traffic.answered(PROBE_LOAD, Some(round_trip));
        };
        self.retry.measure_at_least(cx.now, round_trip);
        if oldest.is_repeatable {
            self.owed = Some(Owed::Copy);
            self.retry.repairing();
            self.restart_timer(cx);
        } else if !self.is_overtaken {
            self.is_overtaken = true;
            self.retry.set(cx.now, cx.now + self.retry.stretch(GRACE.max(self.retry.timing.first_retry), 2));
        }
    }

    fn receive_reply(&mut self, cx: &mut Context, index: usize, round_trip: Duration, reply: &[u8]) {
        let flight = &mut self.flights[index];
        if self.dialect.decode(&flight.packet, reply, &mut |_| {}).is_none() {
            return cx.counters.count(Counter::MalformedReplies);
        }
        cx.counters.count(Counter::Replies);
        cx.saw_bad_checksum = false;
        cx.traffic.answered(flight.packet.load(), Some(round_trip));
        cx.traffic.progressed();
        self.retry.heard(cx.now);
        self.retry.measure(cx.now, round_trip);
        flight.reply.extend_from_slice(reply);
        while let Some(flight) = self.flights.pop_front_if(|flight| !flight.reply.is_empty()) {
            settle(&self.dialect, cx, &flight, &flight.reply);
            self.spare.push(flight);
            self.unanswerable = 0;
            self.end_recovery();
            self.restart_timer(cx);
        }
    }

    /// The board is working through what it was sent earlier, and another probe would only add to that.
    fn receive_late_reply(&mut self, cx: &mut Context) {
        cx.counters.count(Counter::DuplicateReplies);
        cx.traffic.heard();
        if self.state == State::Open && !self.is_overtaken {
            self.restart_timer(cx);
        }
    }

    fn time_out(&mut self, cx: &mut Context) {
        cx.counters.count(Counter::Timeouts);
        self.retry.timed_out(cx.now);
        if self.retry.timeouts().is_multiple_of(DOUBT_ROUTE_EVERY) {
            cx.notices.push(Notice::DoubtRoute);
        }
        let mut jobs = self.flights.iter().filter_map(|flight| flight.job);
        match self.state {
            State::Probing { limit } if cx.now >= cx.allowing_for_queue(limit) => {
                cx.notices.push(Notice::Unreachable(cx.blame(Cause::Silent)));
                self.close(cx, Cause::Silent);
            }
            State::Probing { .. } if !cx.wanted => self.close(cx, Cause::Silent),
            State::Open if self.is_overtaken => self.close(cx, Cause::Unanswered),
            State::Open if jobs.all(|(job, _)| cx.jobs.listening(job).is_none()) => self.close(cx, Cause::Deadline),
            _ => {
                self.owed.get_or_insert(Owed::Probe);
                self.restart_timer(cx);
            }
        }
    }

    /// A write that the board will not answer is over as soon as it has been sent.
    fn send_unanswerable(&mut self, cx: &mut Context, wire: &mut dyn Wire, flight: &Flight) {
        wire.send(self.channel, &flight.packet.bytes);
        self.unanswerable += 1;
        cx.traffic.sent_one_way(Load::request(flight.packet.bytes.len()));
        cx.traffic.progressed();
        if let Some((id, start)) = flight.job {
            let job = cx.jobs.for_settling(id);
            job.answered(cx.now);
            job.settle_unconfirmed(start, flight.packet.pieces[0].words);
        }
    }

    /// Builds the job's next packet. False if it needs none.
    fn build(&mut self, job: &mut Job, limit: usize, flight: &mut Flight) -> Result<bool, Cause> {
        let declared = job.options.repeatable.then_some(Effect::Writes).max(self.settings.repeats);
        let mut packer = Packer::new(job, D::CAPABILITIES, AfterError::RunsOn);
        let packet = &mut flight.packet;
        if let Some(Access::Read(block) | Access::Write(block)) = packer.peek()
            && block.count == 0
        {
            let start = packer.start();
            packer.take(0);
            job.settle_write(start, 0);
            return Ok(false);
        }
        packet.clear();
        self.dialect.encode(&mut packer, &self.settings, limit, packet)?;
        // With other packets in flight, a repeated write could land on top of a later one.
        let most = if self.window() > 1 { declared.min(Some(Effect::Reads)) } else { declared };
        flight.is_repeatable = Some(packet.effect) <= most;
        Ok(true)
    }
}

fn settle(dialect: &impl Dialect, cx: &mut Context, flight: &Flight, reply: &[u8]) {
    let Some((job, mut at)) = flight.job.and_then(|(job, start)| Some((cx.jobs.listening(job)?, start))) else {
        return;
    };
    job.answered(cx.now);
    let mut pieces = flight.packet.pieces.iter();
    dialect.decode(&flight.packet, reply, &mut |answer| {
        let Some(piece) = pieces.next() else { return };
        match answer {
            Answer::Done(data) if matches!(piece.access, Access::Read(_)) => job.settle_read(at, data),
            Answer::Done(_) => job.settle_write(at, piece.words),
            Answer::Modified(old) => job.settle_modify(at, old),
            Answer::Unchecked => job.settle_unconfirmed(at, piece.words),
            Answer::Failed { words, data, cause, ran_on, later_data } => {
                job.settle_failure(at, words, data, cause);
                job.note_ran_on(at, ran_on, later_data);
            }
            Answer::Skipped => job.settle_not_run(at, Cause::EarlierFailure),
            Answer::Unreadable => job.settle_unknown(at, Cause::MalformedReply),
            Answer::Raw { head, reply, has_bus_error } => {
                if has_bus_error {
                    cx.counters.count(Counter::BusErrorsPassedOn);
                }
                job.settle_raw(at, head, reply);
            }
        }
        at = job.after(at, piece.words);
    });
}

impl<D: Dialect> Engine for Datagrams<D> {
    fn receive(&mut self, cx: &mut Context, _channel: u8, payload: &[u8]) {
        let tag = self.dialect.tag_of(payload);
        let mut unanswered = self.flights.iter().enumerate().filter(|(_, flight)| flight.reply.is_empty());
        if let Some((index, sent_at)) = unanswered.find_map(|(index, flight)| Some((index, flight.sent_at(tag?)?))) {
            return self.receive_reply(cx, index, cx.now - sent_at, payload);
        }
        match self.dialect.read_probe_reply(payload) {
            Some(ProbeReply { tag, verdict }) if let Some(sent_at) = self.probe.sent_at_or_first(tag) => {
                self.receive_probe_reply(cx, cx.now - sent_at, verdict);
            }
            None if self.dialect.receive_unasked(cx, payload) => {}
            None if tag.is_none() => cx.counters.count(Counter::MalformedReplies),
            _ => self.receive_late_reply(cx),
        }
    }

    fn advance(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        if self.retry.has_fired(cx.now, cx.queued_round_trip) {
            self.time_out(cx);
        }
        self.send_owed(cx, wire);
    }

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, id: JobId) -> Offer {
        // Nothing else paces writes that get no reply. A read does as well as a probe.
        let is_flooding = self.unanswerable >= self.window() && !cx.jobs.get(id).reads_next();
        let is_idle = self.state == State::Open && self.flights.is_empty();
        if self.state == State::Closed || (is_idle && (is_flooding || self.retry.is_stale(cx.wanted_since))) {
            self.begin_probing(cx, wire);
        }
        let is_exclusive = cx.jobs.get(id).has_groups();
        let must_wait = self.flights.front().is_some_and(|oldest| oldest.is_exclusive || is_exclusive);
        let is_full = self.flights.len() >= self.window() || is_flooding || must_wait;
        if self.state != State::Open || is_full || self.retry.timeouts() > 0 || !wire.has_room() {
            return Offer::Busy;
        }
        let job = cx.jobs.get(id);
        let mut flight = self.spare.pop().unwrap_or_default();
        flight.job = Some((id, job.cursor()));
        flight.is_exclusive = is_exclusive;
        let built = self.build(job, wire.max_payload(), &mut flight);
        if built != Ok(true) {
            if let Some(cause) = built.err() {
                job.stop(cause);
            }
            self.spare.push(flight);
            return Offer::NeededNoPacket;
        }
        cx.counters.count(Counter::Packets);
        let bytes = flight.packet.bytes.len().max(flight.packet.reply_bytes());
        if flight.packet.tag_at.is_none() {
            self.send_unanswerable(cx, wire, &flight);
            self.spare.push(flight);
            return Offer::Sent { bytes };
        }
        cx.traffic.sent(flight.packet.load());
        flight.copies.clear();
        flight.reply.clear();
        self.flights.push_back(flight);
        self.send(cx.now, wire, Some(self.flights.len() - 1));
        if self.flights.len() == 1 {
            self.restart_timer(cx);
        }
        Offer::Sent { bytes }
    }

    fn route_lost(&mut self, cx: &mut Context, cause: Cause) {
        if matches!(self.state, State::Probing { .. }) {
            cx.notices.push(Notice::Unreachable(cause));
        }
        self.close(cx, cause);
    }

    fn reconfigure(&mut self, settings: EngineSettings) -> bool {
        if !self.flights.is_empty() {
            return false;
        }
        self.retry.timing = settings.timing;
        self.dialect.reconfigure(&settings);
        self.settings = settings;
        true
    }

    fn next_timer(&self) -> Time {
        self.retry.due()
    }

    fn in_flight(&self) -> usize {
        if self.retry.timeouts() == 0 { self.flights.len() } else { 0 }
    }

    fn diagnosis(&self) -> Cause {
        match self.retry.timeouts() {
            _ if self.is_overtaken => Cause::Unanswered,
            0 => Cause::Deadline,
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
