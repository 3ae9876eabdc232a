//! Finding out what was lost, and repeating just that. A timeout only asks for the board's status.
//! Its answer, or a reply that overtakes another, is the proof on which something is repeated.

use std::time::Duration;

use super::{Ipbus2, STATUS_LOAD, State, stranger};
use crate::counters::Counter;
use crate::engine::{Context, Engine, Notice, Wire};
use crate::ipbus2::status::Question;
use crate::ipbus2::window::{MAX_SPAN, ResendRequested, id_of, number_from};
use crate::ipbus2::wire::{self, Status};
use crate::job::Cause;
use crate::retry::recovery_allowance;
use crate::time::Time;

/// From this many timeouts in a row, new work is held back, so that it can end as "not run".
pub(super) const STALLED_AFTER: u32 = 3;
/// Packets that nobody waits for any more are given up after this many timeouts in a row.
const ABANDON_AFTER: u32 = 6;
const DOUBT_ROUTE_EVERY: u32 = 4;
/// So many repairs may follow each other at once. Further ones wait for the timer.
const QUICK_REPAIRS: u32 = 2;
/// A reply is not given up after fewer, however long they have had to wait for a full link.
const RESEND_REQUESTS_IN_VAIN: u32 = 4;
/// Time on the wire at 1 Gb/s.
const NANOS_PER_BYTE: u64 = 8;

/// Keeps new packets back. Mostly that is so that they take no reply buffer that the board may still be resending.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    pub from: u64,
    /// The answer to this question, or a later one, shows that the board has seen the request.
    question: u64,
    pub until: Time,
}

impl Hold {
    pub fn everything_until(until: Time) -> Hold {
        Hold { from: 0, question: u64::MAX, until }
    }
}

/// What timeouts and status replies have shown since the oldest packet became the oldest.
#[derive(Default)]
pub(super) struct Recovery {
    /// The board has said that it had not received it.
    pub is_request_missing: bool,
    /// A status reply made no sense. The answer to this question, or a later one, decides.
    pub doubt: Option<u64>,
    /// The timer has fired since the last repair.
    has_waited: bool,
}

impl Ipbus2 {
    pub(super) fn time_out(&mut self, cx: &mut Context) {
        cx.counters.count(Counter::Timeouts);
        self.retry.timed_out(cx.now);
        let silence = self.questions.unanswered_in_a_row;
        if silence > 0 && silence.is_multiple_of(DOUBT_ROUTE_EVERY) {
            cx.notices.push(Notice::DoubtRoute);
        }
        if let State::Opening { limit, .. } = self.state
            && cx.now >= cx.allowing_for_queue(limit)
        {
            cx.notices.push(Notice::Unreachable(cx.blame(self.diagnosis())));
            return self.close(cx, Cause::Silent);
        }
        if self.is_abandoned(cx) {
            return self.close(cx, Cause::Deadline);
        }
        self.recovery.has_waited = true;
        self.owes_status_request = true;
        self.restart_timer(cx);
    }

    fn is_abandoned(&self, cx: &mut Context) -> bool {
        let mut requests = self.window.packets.iter().filter_map(|packet| packet.request).peekable();
        if requests.peek().is_none() {
            return !cx.wanted && self.retry.timeouts() >= STALLED_AFTER;
        }
        self.retry.timeouts() >= ABANDON_AFTER && requests.all(|request| cx.jobs.listening(request.job).is_none())
    }

    /// A reply proves that the board is past every earlier packet, so their replies were lost.
    pub(super) fn ask_for_overtaken_replies(&mut self, answered: usize) {
        for packet in self.window.packets.range_mut(..answered) {
            packet.owes_retransmission = false;
            if packet.reply.is_none() && packet.resend_requested.is_none() {
                packet.owes_resend_request = true;
                self.owes_packets = true;
            }
        }
    }

    pub(super) fn compare_status(&mut self, cx: &mut Context, status: &Status, question: Question) {
        let expected = number_from(question.oldest, status.expected_id);
        // At the wrap a reset board expects the same id as one that took everything.
        let forgot_all = status.is_untouched() && expected > question.oldest;
        if expected > self.window.next() || forgot_all {
            return self.doubt(cx, status, question);
        }
        self.recovery.doubt.take_if(|from| question.number >= *from);
        if let Some(hold) = self.hold.as_mut().filter(|hold| question.number >= hold.question) {
            let draining = NANOS_PER_BYTE * (self.buffers.min(MAX_SPAN) * self.window.max_payload) as u64;
            hold.until = hold.until.min(cx.now + Duration::from_nanos(draining));
        }
        let Some(accepted) = expected.checked_sub(self.window.oldest).map(|count| count as usize) else { return };
        let Some(oldest) = self.window.packets.front() else {
            self.retry.start_afresh();
            return self.restart_timer(cx);
        };
        if accepted > 0 && oldest.request.is_none() {
            // All that matters of a filler is that the board took it.
            cx.traffic.answered(oldest.load, None);
            self.note_filler_taken(cx);
            self.pop_answered(cx);
            return self.restart_timer(cx);
        }
        if accepted > 0 && self.is_reply_gone(cx, status) {
            return self.fail(cx, Cause::ReplyLost);
        }
        if !self.recovery.has_waited && self.retry.repairs() >= QUICK_REPAIRS {
            return;
        }
        let has_lost_replies = self.ask_for_lost_replies(cx, status, question, accepted);
        let has_lost_requests = question.number >= self.fresh_from && expected < question.next;
        self.recovery.is_request_missing = accepted == 0 && (has_lost_requests || self.recovery.is_request_missing);
        if has_lost_requests {
            // The board dropped every packet after the one that it missed.
            let first = accepted.max(self.window.first_unproven());
            for packet in self.window.packets.range_mut(first..) {
                packet.owes_retransmission = true;
            }
        }
        if has_lost_replies || has_lost_requests {
            self.owes_packets = true;
            self.recovery.has_waited = false;
            self.retry.repairing();
            self.restart_timer(cx);
        }
    }

    /// An old status reply looks like a reset, so it takes a second one to give up.
    fn doubt(&mut self, cx: &mut Context, status: &Status, question: Question) {
        match self.recovery.doubt {
            Some(from) if question.number >= from => self.fail(cx, stranger(status)),
            Some(_) => {}
            None => {
                self.recovery.doubt = Some(self.questions.next_number());
                self.owes_status_request = true;
                self.restart_timer(cx);
            }
        }
    }

    /// How many packets of the window the board is known to have answered. None if it does not tell.
    fn replies_sent(&self, status: &Status) -> Option<usize> {
        let window = &self.window;
        let count_to = |id| (number_from(window.oldest, id) - window.oldest + 1) as usize;
        // An id from before the window shows that the history is kept, and that the board is still at work.
        let counts = status.sent_ids().map(count_to).map(|count| if count <= window.packets.len() { count } else { 0 });
        let overtaken = Some(window.first_unproven()).filter(|&count| count > 0);
        counts.max().max(overtaken)
    }

    /// The board has answered the oldest packet, and no copy of that has come for most of the timeout.
    /// Giving it up before the deadlines saves the replies that wait behind it.
    fn is_reply_gone(&self, cx: &Context, status: &Status) -> bool {
        let patience = self.retry.timing.timeout * 3 / 4 + recovery_allowance(self.retry.round_trip());
        let requested = self.window.packets.front().and_then(|oldest| oldest.resend_requested);
        requested.is_some_and(|requested| {
            cx.now >= requested.first_at + patience && requested.times >= RESEND_REQUESTS_IN_VAIN
        }) && self.replies_sent(status).is_some_and(|count| count > 0)
    }

    /// Of the first `accepted` packets. True if there are any.
    fn ask_for_lost_replies(&mut self, cx: &Context, status: &Status, question: Question, accepted: usize) -> bool {
        let waited = self.window.packets.front().and_then(|oldest| oldest.sent_once_at).map(|sent| cx.now - sent);
        let answered = match self.replies_sent(status) {
            Some(0)
                if accepted > 0
                    && let Some(waited) = waited
                    && waited < self.retry.timing.timeout / 2 =>
            {
                // Its bus is slow. The history is only a hint, so this is not believed for ever.
                self.retry.measure_at_least(cx.now, waited);
                0
            }
            count => count.unwrap_or(0).max(1),
        };
        let sent_before_question = question.next.saturating_sub(self.window.oldest) as usize;
        let mut has_any = false;
        for packet in self.window.packets.range_mut(..answered.min(accepted).min(sent_before_question)) {
            let is_on_its_way = packet.resend_requested.is_some_and(|last| question.number < last.next_question);
            if packet.reply.is_none() && !is_on_its_way {
                packet.owes_resend_request = true;
                has_any = true;
            }
        }
        if has_any {
            // The reply may be merely late, and then its copy leaves the board after it has come.
            let from = self.window.oldest + (self.buffers as u64 - 1).max(1);
            let from = self.hold.filter(|hold| hold.until > cx.now).map_or(from, |hold| hold.from.min(from));
            self.hold = Some(Hold { from, question: self.questions.next_number(), until: Time::NEVER });
            self.owes_status_request = true;
        }
        has_any
    }

    /// The status request goes after the repairs, so that its answer covers them all. True if nothing is owed any more.
    #[inline]
    pub(super) fn send_owed(&mut self, cx: &mut Context, wire: &mut dyn Wire) -> bool {
        if self.missing().is_some() {
            return false;
        }
        self.owes_packets = false;
        if self.owes_status_request {
            if !wire.has_room() {
                return false;
            }
            let channel = self.questions.ask(cx.now, self.window.oldest, self.window.next());
            wire.send(channel, &wire::STATUS_REQUEST);
            cx.counters.count(Counter::StatusRequests);
            if self.state == State::Open || self.retry.timeouts() > 0 {
                cx.traffic.sent_aside(STATUS_LOAD);
            }
            self.owes_status_request = false;
        }
        true
    }

    #[cold]
    pub(super) fn repair_first(&mut self, cx: &mut Context, wire: &mut dyn Wire) {
        let window = &mut self.window;
        let mut packets = (window.oldest..).zip(&mut window.packets);
        let Some((number, packet)) = packets.find(|(_, packet)| packet.is_missing()) else { return };
        if packet.owes_retransmission {
            wire.send(self.channel, window.store.packet(&packet.bytes));
            cx.counters.count(Counter::Retransmissions);
            self.fresh_from = self.questions.next_number();
        } else {
            wire.send(self.channel, &wire::resend_request(id_of(number)));
            cx.counters.count(Counter::ResendRequests);
            let (first_at, earlier) =
                packet.resend_requested.map_or((cx.now, 0), |earlier| (earlier.first_at, earlier.times));
            let next_question = self.questions.next_number();
            packet.resend_requested =
                Some(ResendRequested { first_at, times: earlier.saturating_add(1), next_question });
        }
        cx.traffic.lost(packet.load);
        packet.owes_retransmission = false;
        packet.owes_resend_request = false;
        packet.sent_once_at = None;
    }
}
