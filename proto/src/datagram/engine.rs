//! The engine for boards without packet ids.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Answer, Dialect, Effect, Packet};
use crate::counters::Counter;
use crate::engine::{CHANNELS, Context, Engine, EngineSettings, Liveness, Notice, Offer, Wire};
use crate::job::{Access, Cause, Job, JobId, Packer, Position};
use crate::round_trip::RoundTrip;
use crate::time::Time;

/// Copies of a repeatable packet, and probes whose replies are still recognised.
const MAX_COPIES: usize = 8;
/// These boards are easily upset by traffic, so nothing is repeated sooner.
const MIN_TIMEOUT: Duration = Duration::from_millis(2);
/// When a later probe has been answered, a reply that is merely slow still gets this long.
const GRACE: Duration = Duration::from_millis(25);

#[derive(Default)]
struct Flight {
    packet: Packet,
    tags: Vec<u32>,
    job: Option<(JobId, Position)>,
    is_repeatable: bool,
    sent_at: Time,
    /// A reply that came before an earlier packet's.
    reply: Vec<u8>,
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

pub(crate) struct Datagrams<D> {
    dialect: D,
    settings: EngineSettings,
    state: State,
    flights: VecDeque<Flight>,
    spare: Vec<Flight>,
    probe: Flight,
    next_tag: u32,
    channel: u8,
    timer: Time,
    timeouts: u32,
    owes_packet: bool,
    /// The oldest packet has been overtaken by a probe, and is given up when the timer fires.
    is_overtaken: bool,
    /// Packets without a reply that were sent since the board last answered.
    unanswerable: usize,
    round_trip: RoundTrip,
    liveness: Liveness,
}

impl<D: Dialect> Datagrams<D> {
    pub fn new(dialect: D, settings: EngineSettings, seed: u32) -> Self {
        let (flights, spare, probe, round_trip, liveness) = Default::default();
        Datagrams {
            dialect,
            settings,
            state: State::Closed,
            flights,
            spare,
            probe,
            next_tag: seed,
            channel: 0,
            timer: Time::NEVER,
            timeouts: 0,
            owes_packet: false,
            is_overtaken: false,
            unanswerable: 0,
            round_trip,
            liveness,
        }
    }

    fn window(&self) -> usize {
        self.settings.window.unwrap_or(1).min(D::MAX_WINDOW)
    }

    fn restart_timer(&mut self, now: Time) {
        let timeout = now + self.round_trip.timeout().max(MIN_TIMEOUT * (1 << self.timeouts.min(3)));
        self.timer = match self.state {
            State::Probing { limit } => timeout.min(limit),
            State::Open if !self.flights.is_empty() => timeout,
            _ => Time::NEVER,
        };
    }

    fn begin_probing(&mut self, now: Time) {
        self.state = State::Probing { limit: self.liveness.opening_limit(now, self.settings.open_timeout) };
        self.probe.tags.clear();
        (self.timeouts, self.owes_packet) = (0, true);
        self.restart_timer(now);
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
        (self.state, self.timer, self.timeouts) = (State::Closed, Time::NEVER, 0);
        (self.owes_packet, self.is_overtaken) = (false, false);
        self.channel = (self.channel + 1) % CHANNELS;
    }

    /// Every copy gets a new tag.
    fn send(&mut self, now: Time, wire: &mut dyn Wire, flight: Option<usize>) {
        let flight = flight.map_or(&mut self.probe, |index| &mut self.flights[index]);
        self.next_tag = self.next_tag.wrapping_add(1);
        if flight.tags.len() == MAX_COPIES {
            flight.tags.remove(0);
        }
        flight.tags.push(self.dialect.set_tag(&mut flight.packet, self.next_tag));
        flight.sent_at = now;
        wire.send(self.channel, &flight.packet.bytes);
    }

    fn send_owed(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        if !self.owes_packet || !wire.has_room() {
            return;
        }
        self.owes_packet = false;
        if self.flights.front().is_some_and(|oldest| oldest.is_repeatable && oldest.tags.len() < MAX_COPIES) {
            cx.counters.count(Counter::Retransmissions);
            return self.send(cx.now, wire, Some(0));
        }
        self.probe.packet.bytes.clear();
        self.dialect.probe(&mut self.probe.packet);
        cx.counters.count(Counter::StatusRequests);
        self.send(cx.now, wire, None);
    }

    fn receive_probe_reply(&mut self, cx: &mut Context, tag: u32, verdict: Result<(), Cause>) {
        self.liveness.heard(cx.now);
        if self.probe.tags.last() == Some(&tag) {
            self.round_trip.measure(cx.now - self.probe.sent_at);
        }
        self.probe.tags.clear();
        self.unanswerable = 0;
        if let Err(cause) = verdict {
            cx.notices.push(Notice::Unreachable(cause));
            return self.close(cx, cause);
        }
        if self.flights.is_empty() {
            (self.state, self.timer, self.timeouts, self.owes_packet) = (State::Open, Time::NEVER, 0, false);
        } else if !std::mem::replace(&mut self.is_overtaken, true) {
            (self.timer, self.owes_packet) = (cx.now + GRACE, false);
        }
    }

    fn receive_reply(&mut self, cx: &mut Context, index: usize, reply: &[u8]) {
        let flight = &mut self.flights[index];
        if self.dialect.decode(&flight.packet, reply, &mut |_| {}).is_none() {
            return cx.counters.count(Counter::MalformedReplies);
        }
        cx.counters.count(Counter::Replies);
        cx.saw_bad_checksum = false;
        self.liveness.heard(cx.now);
        if flight.tags.len() == 1 {
            self.round_trip.measure(cx.now - flight.sent_at);
        }
        flight.reply.extend_from_slice(reply);
        while let Some(flight) = self.flights.pop_front_if(|flight| !flight.reply.is_empty()) {
            settle(&self.dialect, cx, &flight, &flight.reply);
            self.spare.push(flight);
            // Only a probe sent after the new oldest packet says anything about it.
            self.probe.tags.clear();
            (self.timeouts, self.owes_packet, self.is_overtaken, self.unanswerable) = (0, false, false, 0);
            self.restart_timer(cx.now);
        }
    }

    fn time_out(&mut self, cx: &mut Context) {
        cx.counters.count(Counter::Timeouts);
        self.timeouts += 1;
        self.liveness.timed_out(cx.now);
        self.round_trip.back_off();
        if self.timeouts.is_multiple_of(4) {
            cx.notices.push(Notice::DoubtRoute);
        }
        let mut jobs = self.flights.iter().filter_map(|flight| flight.job);
        match self.state {
            State::Probing { limit } if cx.now >= limit => {
                cx.notices.push(Notice::Unreachable(cx.blame(Cause::Silent)));
                self.close(cx, Cause::Silent);
            }
            State::Probing { .. } if !cx.wanted => self.close(cx, Cause::Silent),
            State::Open if self.is_overtaken => self.close(cx, Cause::Unanswered),
            State::Open if jobs.all(|(job, _)| cx.jobs.listening(job).is_none()) => self.close(cx, Cause::Deadline),
            _ => {
                self.owes_packet = true;
                self.restart_timer(cx.now);
            }
        }
    }

    /// Builds the job's next packet. False if it needs none.
    fn build(&mut self, job: &mut Job, limit: usize, flight: &mut Flight) -> Result<bool, Cause> {
        let declared = job.options.repeatable.then_some(Effect::Writes).max(self.settings.repeats);
        let mut packer = Packer::new(job, D::CAPABILITIES, false);
        let packet = &mut flight.packet;
        if let Some(Access::Read(block) | Access::Write(block)) = packer.peek()
            && block.count == 0
        {
            let start = packer.start();
            packer.take(0);
            job.settle_write(start, 0);
            return Ok(false);
        }
        (packet.tag_at, packet.effect) = (None, Effect::Reads);
        packet.bytes.clear();
        packet.pieces.clear();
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
            Answer::Failed { words, data, ran_on } => {
                job.settle_failure(at, words, data, Cause::BusError);
                job.note_ran_on(at, ran_on);
            }
            Answer::Unreadable => job.settle_unknown(at, Cause::MalformedReply),
            Answer::Raw { head, reply } => job.settle_raw(at, &head, reply),
        }
        at = job.after(at, piece.words);
    });
}

impl<D: Dialect> Engine for Datagrams<D> {
    fn receive(&mut self, cx: &mut Context, _channel: u8, payload: &[u8]) {
        let tag = self.dialect.tag_of(payload);
        let is_answered =
            |flight: &Flight| flight.reply.is_empty() && tag.is_some_and(|tag| flight.tags.contains(&tag));
        if let Some(index) = self.flights.iter().position(is_answered) {
            return self.receive_reply(cx, index, payload);
        }
        match self.dialect.read_probe_reply(payload) {
            Some((tag, verdict)) if self.probe.tags.contains(&tag) && self.state != State::Closed => {
                self.receive_probe_reply(cx, tag, verdict)
            }
            None if self.dialect.receive_unasked(cx, payload) => {}
            None if tag.is_none() => cx.counters.count(Counter::MalformedReplies),
            _ => cx.counters.count(Counter::DuplicateReplies),
        }
    }

    fn advance(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        if cx.now >= self.timer {
            self.time_out(cx);
        }
        self.send_owed(cx, wire);
    }

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, id: JobId) -> Offer {
        // Nothing else paces writes that get no reply. A read does as well as a probe.
        let is_flooding = self.unanswerable >= self.window() && !cx.jobs.get(id).reads_next();
        if self.state == State::Closed
            || (self.state == State::Open && self.flights.is_empty() && (self.liveness.is_stale(cx.now) || is_flooding))
        {
            self.begin_probing(cx.now);
            self.send_owed(cx, wire);
        }
        if self.state != State::Open
            || self.flights.len() >= self.window()
            || self.timeouts > 0
            || is_flooding
            || !wire.has_room()
        {
            return Offer::Busy;
        }
        let (job, mut flight) = (cx.jobs.get(id), self.spare.pop().unwrap_or_default());
        let start = job.cursor();
        let built = self.build(job, wire.max_payload(), &mut flight);
        let weight = flight
            .packet
            .bytes
            .len()
            .max(4 * flight.packet.pieces.iter().map(|piece| piece.words as usize).sum::<usize>());
        match built {
            Err(cause) => job.stop(cause),
            Ok(false) => {}
            Ok(true) if flight.packet.tag_at.is_none() => {
                wire.send(self.channel, &flight.packet.bytes);
                job.answered(cx.now);
                job.settle_unconfirmed(start, flight.packet.pieces[0].words);
                self.unanswerable += 1;
                cx.counters.count(Counter::Packets);
            }
            Ok(true) => {
                flight.job = Some((id, start));
                flight.tags.clear();
                flight.reply.clear();
                self.flights.push_back(flight);
                self.send(cx.now, wire, Some(self.flights.len() - 1));
                if self.flights.len() == 1 {
                    self.restart_timer(cx.now);
                }
                cx.counters.count(Counter::Packets);
                return Offer::Sent { bytes: weight };
            }
        }
        self.spare.push(flight);
        if built == Ok(true) { Offer::Sent { bytes: weight } } else { Offer::NeededNoPacket }
    }

    fn route_lost(&mut self, cx: &mut Context, cause: Cause) {
        if matches!(self.state, State::Probing { .. }) {
            cx.notices.push(Notice::Unreachable(cause));
        }
        self.close(cx, cause);
    }

    fn next_timer(&self) -> Time {
        self.timer
    }

    fn in_flight(&self) -> usize {
        if self.timeouts == 0 { self.flights.len() } else { 0 }
    }

    fn diagnosis(&self) -> Cause {
        match self.timeouts {
            _ if self.is_overtaken => Cause::Unanswered,
            0 => Cause::Deadline,
            _ => Cause::Silent,
        }
    }

    fn is_answering(&self) -> bool {
        self.liveness.is_answering()
    }

    fn round_trip(&self) -> Option<Duration> {
        self.round_trip.smoothed()
    }
}
