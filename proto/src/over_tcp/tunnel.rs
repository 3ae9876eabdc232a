//! An engine's datagrams carried over TCP, for IPbus 1.3.

use std::time::Duration;

use super::framing::{Framing, MAX_PACKET_BYTES, ReplyStream};
use crate::controlhub::wire::{self, code};
use crate::engine::{Context, Engine, EngineSettings, Notice, Offer, Wire};
use crate::job::{Cause, JobId};
use crate::time::Time;

/// Frames the packets of the engine inside it, and gives that engine the replies.
pub struct Tunnel<E> {
    inner: E,
    framing: Framing,
    replies: ReplyStream,
    chunk: Vec<u8>,
    /// Requests on this connection that the peer has not answered.
    unanswered: usize,
}

struct FramedWire<'a> {
    wire: &'a mut dyn Wire,
    framing: Framing,
    chunk: &'a mut Vec<u8>,
    unanswered: &'a mut usize,
}

impl Wire for FramedWire<'_> {
    fn has_room(&mut self) -> bool {
        self.wire.has_room()
    }

    fn send(&mut self, _channel: u8, payload: &[u8]) {
        self.chunk.clear();
        self.chunk.resize(self.framing.header_bytes(), 0);
        self.chunk.extend_from_slice(payload);
        self.framing.write_header(self.chunk);
        self.wire.send(0, self.chunk);
        *self.unanswered += 1;
    }

    fn max_payload(&self) -> usize {
        MAX_PACKET_BYTES
    }
}

impl<E> Tunnel<E> {
    pub fn new(inner: E, framing: Framing) -> Self {
        Tunnel { inner, framing, replies: ReplyStream::default(), chunk: Vec::new(), unanswered: 0 }
    }
}

impl<E: Engine> Engine for Tunnel<E> {
    fn receive(&mut self, cx: &mut Context, channel: u8, payload: &[u8]) {
        let result = self.replies.read(self.framing, payload, |record| match record.code {
            code::SUCCESS => {
                self.unanswered = self.unanswered.saturating_sub(1);
                self.inner.receive(cx, channel, record.packet);
                Ok(())
            }
            code::REQUEST_NOT_RECEIVED => Err(Cause::Unanswered),
            code => Err(wire::meaning_of(code).1),
        });
        if let Err(cause) = result {
            self.route_lost(cx, cause);
            cx.notices.push(Notice::Reconnect);
        }
    }

    fn advance(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        self.inner.advance(
            cx,
            &mut FramedWire { wire, framing: self.framing, chunk: &mut self.chunk, unanswered: &mut self.unanswered },
        );
        // A peer that has gone silent must not be sent probes without end, nor be sent later what has been given up.
        let is_unreachable = cx.notices.iter().any(|notice| matches!(notice, Notice::Unreachable(_)));
        if is_unreachable || (self.unanswered > 0 && self.inner.next_timer() == Time::NEVER) {
            self.replies = ReplyStream::default();
            self.unanswered = 0;
            cx.notices.push(Notice::Reconnect);
        }
        cx.notices.retain(|&notice| notice != Notice::DoubtRoute);
    }

    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, job: JobId) -> Offer {
        self.inner.offer(
            cx,
            &mut FramedWire { wire, framing: self.framing, chunk: &mut self.chunk, unanswered: &mut self.unanswered },
            job,
        )
    }

    fn route_lost(&mut self, cx: &mut Context, cause: Cause) {
        self.replies = ReplyStream::default();
        self.unanswered = 0;
        self.inner.route_lost(cx, cause);
    }

    fn reconfigure(&mut self, settings: EngineSettings) -> bool {
        self.inner.reconfigure(settings)
    }

    fn next_timer(&self) -> Time {
        self.inner.next_timer()
    }

    fn in_flight(&self) -> usize {
        0
    }

    fn diagnosis(&self) -> Cause {
        self.inner.diagnosis()
    }

    fn is_answering(&self) -> bool {
        self.inner.is_answering()
    }

    fn round_trip(&self) -> Option<Duration> {
        self.inner.round_trip()
    }
}
