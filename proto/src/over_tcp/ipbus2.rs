//! IPbus 2.0 over TCP. The hub or TCP itself repairs losses; this only matches replies to jobs.

use std::collections::VecDeque;
use std::time::Duration;

use super::framing::{Framing, MAX_PACKET_BYTES, Reply, ReplyStream};
use crate::controlhub::wire::{self, code};
use crate::counters::Counter;
use crate::engine::{Context, Engine, EngineSettings, Notice, Offer, Wire};
use crate::ipbus2::wire::empty_read;
use crate::ipbus2::{Codec, Request};
use crate::job::{AfterError, Cause, JobId, Outcome};
use crate::retry::Retry;
use crate::store::{PacketStore, Stored};
use crate::time::Time;
use crate::traffic::Load;
use crate::words::ByteOrder;

const DEFAULT_WINDOW: usize = 32;
/// How often to look whether anybody still waits for a silent peer.
const SILENCE_CHECK: Duration = Duration::from_secs(1);

struct Sent {
    /// None for the probe.
    request: Option<Request>,
    chunk: Stored,
    at: Time,
}

/// The engine for an IPbus 2.0 board behind another hub, or with a TCP port of its own.
pub struct Ipbus2OverTcp {
    framing: Framing,
    codec: Codec,
    store: PacketStore,
    sent: VecDeque<Sent>,
    window: usize,
    replies: ReplyStream,
    /// A hub's error codes do not say whether a packet ran. So work waits until a probe has been
    /// answered, and a dead board's jobs can end as "not run".
    answering: bool,
    retry: Retry,
}

impl Ipbus2OverTcp {
    pub fn new(framing: Framing, settings: EngineSettings, seed: u32) -> Ipbus2OverTcp {
        let window = settings.window.unwrap_or(DEFAULT_WINDOW).clamp(1, DEFAULT_WINDOW);
        let mut store = PacketStore::default();
        store.resize(window, framing.header_bytes() + MAX_PACKET_BYTES);
        Ipbus2OverTcp {
            framing,
            codec: Codec::new(seed, &settings),
            store,
            sent: VecDeque::with_capacity(window),
            window,
            replies: ReplyStream::default(),
            answering: false,
            retry: Retry::new(settings.timing),
        }
    }

    fn reconnect(&mut self, cx: &mut Context, cause: Cause) {
        if !self.answering {
            cx.notices.push(Notice::Unreachable(cause));
        }
        self.route_lost(cx, cause);
        cx.notices.push(Notice::Reconnect);
    }

    fn receive_record(&mut self, cx: &mut Context, record: Reply) -> Result<(), Cause> {
        let sent = self.sent.front().ok_or(Cause::MalformedReply)?;
        let packet = &self.store.packet(&sent.chunk)[self.framing.header_bytes()..];
        if record.code != code::SUCCESS {
            let (outcome, cause) = wire::meaning_of(record.code);
            // ControlHub lets a refusal overtake earlier replies, so it proves something only of
            // a packet that is alone.
            if let (Outcome::NotRun, Some(request), 1) = (outcome, &sent.request, self.sent.len()) {
                Codec::settle_not_run(cx, request, packet, cause);
            }
            return Err(cause);
        }
        Codec::check(packet, record.packet)?;
        if let Some(request) = &sent.request {
            self.codec.settle(cx, request, packet, record.packet);
        }
        cx.counters.count(Counter::Replies);
        self.retry.measure(cx.now, cx.now - sent.at);
        cx.traffic.answered(Load::NONE, None);
        cx.traffic.progressed();
        self.answering = true;
        self.retry.set(cx.now, if self.sent.len() > 1 { cx.now + SILENCE_CHECK } else { Time::NEVER });
        if let Some(sent) = self.sent.pop_front() {
            self.store.give_back(sent.chunk);
        }
        Ok(())
    }
}

impl Engine for Ipbus2OverTcp {
    fn receive(&mut self, cx: &mut Context, _channel: u8, payload: &[u8]) {
        let mut replies = std::mem::take(&mut self.replies);
        match replies.read(self.framing, payload, |record| self.receive_record(cx, record)) {
            Ok(()) => self.replies = replies,
            Err(cause) => self.reconnect(cx, cause),
        }
    }

    fn advance(&mut self, cx: &mut Context, _wire: &mut dyn Wire) {
        // The stream may still hold them, and must not deliver them long after their clients have moved on.
        let is_given_up = |sent: &Sent| sent.request.is_some_and(|request| cx.jobs.listening(request.job).is_none());
        if !self.sent.is_empty() && self.sent.iter().all(is_given_up) {
            return self.reconnect(cx, Cause::HubLost);
        }
        if cx.now < self.retry.due() {
            return;
        }
        cx.counters.count(Counter::Timeouts);
        self.retry.set(cx.now, cx.now + SILENCE_CHECK);
        let is_only_probing = self.sent.iter().all(|sent| sent.request.is_none());
        if is_only_probing && !cx.wanted {
            self.reconnect(cx, Cause::HubLost);
        }
    }

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, job: JobId) -> Offer {
        if self.sent.len() >= if self.answering { self.window } else { 1 } || !wire.has_room() {
            return Offer::Busy;
        }
        let mut chunk = self.store.take();
        let header_bytes = self.framing.header_bytes();
        let buffer = &mut self.store.buffer(&chunk)[header_bytes..];
        let probe = empty_read(0, 0, ByteOrder::Little);
        let request = if self.answering {
            let Some(request) = self.codec.encode(cx, job, 0, buffer) else {
                self.store.give_back(chunk);
                return Offer::NeededNoPacket;
            };
            Some(request)
        } else {
            buffer[..probe.len()].copy_from_slice(&probe);
            None
        };
        let length = request.map_or(probe.len(), |request| request.length);
        chunk.length = header_bytes + length;
        self.framing.write_header(&mut self.store.buffer(&chunk)[..chunk.length]);
        wire.send(0, self.store.packet(&chunk));
        cx.counters.count(Counter::Packets);
        self.retry.set(cx.now, self.retry.due().min(cx.now + SILENCE_CHECK));
        self.sent.push_back(Sent { request, chunk, at: cx.now });
        request.map_or(Offer::Busy, |request| Offer::Sent { bytes: request.length.max(request.reply_length) })
    }

    fn after_error(&self) -> AfterError {
        self.codec.after_error()
    }

    fn route_lost(&mut self, cx: &mut Context, cause: Cause) {
        for sent in self.sent.drain(..) {
            if let Some(request) = sent.request {
                cx.abort(request.job, cause);
            }
            self.store.give_back(sent.chunk);
        }
        self.replies = ReplyStream::default();
        self.answering = false;
        self.retry.stop();
    }

    fn reconfigure(&mut self, settings: EngineSettings) -> bool {
        if !self.sent.is_empty() {
            return false;
        }
        self.retry.timing = settings.timing;
        self.codec.reconfigure(&settings);
        self.window = settings.window.unwrap_or(DEFAULT_WINDOW).clamp(1, DEFAULT_WINDOW);
        self.store.resize(self.window, self.framing.header_bytes() + MAX_PACKET_BYTES);
        true
    }

    fn next_timer(&self) -> Time {
        self.retry.due()
    }

    /// TCP has its own flow control, so these packets need no share of the worker's budget.
    fn in_flight(&self) -> usize {
        0
    }

    fn diagnosis(&self) -> Cause {
        if self.sent.is_empty() { Cause::Deadline } else { Cause::Silent }
    }

    fn is_answering(&self) -> bool {
        self.answering
    }

    fn round_trip(&self) -> Option<Duration> {
        self.retry.round_trip()
    }
}
