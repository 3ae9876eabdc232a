//! The packets in flight. They are numbered without wrapping; only the wire sees 16-bit ids.

use std::collections::VecDeque;

use super::codec::Request;
use crate::store::{PacketStore, Stored};
use crate::time::Time;
use crate::traffic::Load;

const IDS: u64 = 0xffff;
pub(super) const MAX_SPAN: usize = 64;

/// Ids run from 1 to 0xffff. Id 0 would run every time that it arrives.
#[inline]
pub(super) fn id_of(number: u64) -> u16 {
    (number % IDS) as u16 + 1
}

/// The first number from `base` on that has this id.
#[inline]
pub(super) fn number_from(base: u64, id: u16) -> u64 {
    base + (u64::from(id) + IDS - u64::from(id_of(base))) % IDS
}

#[derive(Clone, Copy)]
pub(super) struct ResendRequested {
    pub first_at: Time,
    pub times: u32,
    /// The answer to this status request, or to a later one, comes after the latest copy of the reply.
    pub next_question: u64,
}

pub(super) struct Packet {
    /// None for a filler: an empty read that only uses up its id.
    pub request: Option<Request>,
    /// An id is bound to its bytes: these are kept until it is answered.
    pub bytes: Stored,
    /// A reply that came before an earlier packet's.
    pub reply: Option<Stored>,
    /// None once recovery has touched it, since its reply then times nothing.
    pub sent_once_at: Option<Time>,
    pub load: Load,
    pub resend_requested: Option<ResendRequested>,
    pub owes_resend_request: bool,
    pub owes_retransmission: bool,
}

impl Packet {
    pub fn is_missing(&self) -> bool {
        self.reply.is_none() && (self.owes_resend_request || self.owes_retransmission)
    }
}

/// The packets that are in flight, oldest first, with their copies.
#[derive(Default)]
pub(super) struct Window {
    /// The number of the first of `packets`.
    pub oldest: u64,
    pub packets: VecDeque<Packet>,
    pub store: PacketStore,
    /// The span of numbers that may be in flight.
    pub span: usize,
    pub max_payload: usize,
    /// The id after those of packets that were given up, and may still be on their way.
    first_fresh_id: Option<u16>,
}

impl Window {
    /// The window must be empty.
    pub fn open(&mut self, first_id: u16, span: usize, max_payload: usize) {
        self.oldest = number_from(self.oldest, first_id);
        self.max_payload = max_payload;
        self.resize(span);
    }

    /// The window must be empty.
    pub fn resize(&mut self, span: usize) {
        self.span = span;
        self.packets.reserve(span);
        self.store.resize(2 * span, self.max_payload);
    }

    #[inline]
    pub fn next(&self) -> u64 {
        self.oldest + self.packets.len() as u64
    }

    /// Notes that the packets in flight are about to be given up. True if any of them carries work.
    pub fn give_up(&mut self) -> bool {
        let has_work = self.packets.iter().any(|packet| packet.request.is_some());
        if has_work {
            self.first_fresh_id = Some(id_of(self.next()));
        }
        has_work
    }

    /// A board that has been reset accepts id 1 and then its successors. So id 1 carries no work, and
    /// a reset board drops every packet that matters. Nor does an id that was given up, since the old
    /// packet could take its place, or run after the client's later ones.
    #[inline]
    pub fn needs_filler(&self) -> bool {
        id_of(self.next()) == 1 || self.given_up_ids_ahead() > 0
    }

    /// How many ids from the next one on are those of packets that were given up.
    #[inline]
    pub fn given_up_ids_ahead(&self) -> u64 {
        let next = self.next();
        let ahead = self.first_fresh_id.map_or(0, |fresh| number_from(next, fresh) - next);
        if ahead <= MAX_SPAN as u64 { ahead } else { 0 }
    }

    /// Returns what the packet and its reply cost the link.
    #[inline]
    pub fn push(&mut self, request: Option<Request>, bytes: Stored, now: Time) -> Load {
        self.first_fresh_id.take_if(|_| request.is_some());
        let load = Load::exchange(bytes.length, request.map_or(bytes.length, |request| request.reply_length));
        self.packets.push_back(Packet {
            request,
            bytes,
            reply: None,
            sent_once_at: Some(now),
            load,
            resend_requested: None,
            owes_resend_request: false,
            owes_retransmission: false,
        });
        load
    }

    #[inline]
    pub fn pop(&mut self) {
        if let Some(packet) = self.packets.pop_front() {
            self.oldest += 1;
            self.store.give_back(packet.bytes);
            if let Some(reply) = packet.reply {
                self.store.give_back(reply);
            }
        }
        if self.packets.is_empty() {
            // The ring then starts at the same place again, which is in the cache.
            self.packets.clear();
        }
    }

    /// The index of the first packet that no reply proves to have reached the board.
    pub fn first_unproven(&self) -> usize {
        self.packets.iter().rposition(|packet| packet.reply.is_some()).map_or(0, |index| index + 1)
    }
}
