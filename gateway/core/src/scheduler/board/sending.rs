//! One board's turn on the link: recovery first, then the clients' packets by deficit round-robin.

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::engine::{Context, Offer};
use crateway_proto::job::{Cause, JobId, Jobs};
use crateway_proto::time::Time;
use crateway_proto::traffic::Load;
use crateway_queue::monotonic_nanoseconds;

use super::Board;
use crate::link::{BoardId, Links};
use crate::scheduler::Common;
use crate::scheduler::congestion::NextPacket;
use crate::scheduler::flow::Flow;
use crate::scheduler::pacing::PacedWire;

/// A board sends about this much in one turn of its worker, so that a bulk load keeps nobody
/// waiting for a whole window.
const TURN_BYTES: usize = 5000;
/// The same while its worker serves one client on one board. Each system call then carries a whole window.
const LONE_TURN_BYTES: usize = 24_000;
/// One packet.
const HURRIED_TURN_BYTES: usize = 1;
const ALONE_AFTER: Duration = Duration::from_millis(100);

impl Board {
    /// Returns when to come back.
    #[inline]
    pub(super) fn send(&mut self, id: BoardId, now: Time, common: &mut Common, links: &mut Links) -> Time {
        let share = common.share_of_budget();
        let is_hurried = now < common.hurried_until;
        let turn_bytes = match now < common.last_company + ALONE_AFTER {
            true if is_hurried => HURRIED_TURN_BYTES,
            true => TURN_BYTES,
            false => LONE_TURN_BYTES,
        };
        let is_wanted = self.is_wanted();
        let is_controlled = self.has_window();
        let Common { jobs, notices, congestion, last_stall, client_names, .. } = common;
        let common_now = congestion.common_time(now);
        let mut wire = PacedWire {
            links,
            board: id,
            now,
            min_gap: self.settings.min_gap,
            stalled: common_now - now,
            pace: &mut self.pace,
            retry_at: Time::NEVER,
            sender: None,
        };
        let mut cx = Context {
            now,
            jobs,
            counters: &mut self.counters,
            notices,
            traffic: &mut self.traffic,
            queued_round_trip: congestion.queued_round_trip(&self.member, now),
            wanted_since: self.member.waiting_since().unwrap_or(now).min(self.waits_for_rate_since),
            last_stall: *last_stall,
            wanted: is_wanted,
            is_watched: self.is_watched,
            saw_bad_checksum: self.saw_bad_checksum,
        };
        wire.follow_last_frame();
        self.engine.advance(&mut cx, &mut wire);
        let mut wake = Time::NEVER;
        let mut sent_bytes = 0;
        let mut is_held_back = false;
        // News may end jobs, which must be dealt with before those behind them are sent.
        while cx.notices.is_empty() && self.next_settings.is_none() {
            if is_hurried {
                put_urgent_first(&mut self.flows, cx.jobs);
            }
            let Some(job) = next_job(&mut self.flows, cx.jobs, now, &mut wake) else { break };
            let not_after = cx.jobs.get(job).urgent_until();
            if sent_bytes >= if not_after.is_some() { TURN_BYTES } else { turn_bytes } {
                wake = now;
                break;
            }
            if self.engine.in_flight() >= share && not_after.is_none() {
                break;
            }
            // The time of this turn may be old, so the clock is read again.
            if not_after.is_some_and(|not_after| monotonic_nanoseconds() > not_after) {
                cx.jobs.get(job).stop(Cause::TooLate);
                continue;
            }
            let words = self.engine.own_frame_ahead().unwrap_or_else(|| cx.jobs.get(job).words_ahead());
            if let Some(rate) = &mut self.rate {
                rate.settle(common_now, cx.traffic.total_bytes());
                let wait = rate.next_packet_at(common_now, words) - common_now;
                if !wait.is_zero() {
                    wake = wake.min(now + wait);
                    self.waits_for_rate_since = self.waits_for_rate_since.min(now);
                    is_held_back = true;
                    break;
                }
            }
            if is_controlled && not_after.is_none() {
                congestion.update(&mut self.member, now, cx.traffic.in_flight());
                let next = NextPacket { words, confirms_earlier_ones: cx.traffic.needs_another_packet() };
                if !congestion.may_send(id, &mut self.member, now, next) {
                    is_held_back = true;
                    break;
                }
            }
            // An engine that gathers work into one frame may still hold an earlier client's.
            let earlier_sender = wire.sender;
            if wire.links.is_traced() {
                wire.sender = earlier_sender.or(client_names.get(&self.flows[0].client).map(|name| &**name));
            }
            let offer = self.engine.offer(&mut cx, &mut wire, job);
            if !matches!(offer, Offer::Sent { .. }) {
                wire.sender = wire.sender.and(earlier_sender);
            }
            let bytes = match offer {
                Offer::Sent { bytes } => bytes,
                Offer::NeededNoPacket => 0,
                Offer::Busy => break,
            };
            self.waits_for_rate_since = Time::NEVER;
            self.flows[0].spend(bytes);
            if self.flows.len() == 1 {
                cx.jobs.get(job).renew_hold(now);
            }
            // However few its bytes, a group may have taken long.
            self.flows[0].has_had_turn |= cx.jobs.get(job).holds_board();
            if not_after.is_some() {
                wire.links.flush();
            }
            sent_bytes += bytes;
        }
        self.engine.finish_turn(&mut cx, &mut wire);
        let wake = wake.min(wire.retry_at);
        if let Some(rate) = &mut self.rate {
            rate.settle(common_now, self.traffic.total_bytes());
        }
        match is_held_back && (self.traffic.in_flight() == Load::NONE || self.traffic.needs_another_packet()) {
            true => self.silence.hold_back(),
            false => self.silence.go_on(now),
        }
        self.read_ledger(now, congestion);
        wake
    }
}

/// Brings the flow whose turn it is to the front, and returns its job. A sleeping job lowers `wake`.
#[inline]
fn next_job(flows: &mut VecDeque<Flow>, jobs: &mut Jobs, now: Time, wake: &mut Time) -> Option<JobId> {
    let mut passed_over = 0;
    while passed_over < flows.len() {
        let flow = &mut flows[0];
        // This comes first, since a pause at the end of a group ends here.
        let job = flow.ready_job(jobs, now, wake);
        if flow.has_had_turn && !flow.holds_board(jobs) {
            flow.has_had_turn = false;
            pass_turn(flows);
            continue;
        }
        if job.is_some() {
            return job;
        }
        if flow.holds_board(jobs) {
            break;
        }
        flow.deficit = 0;
        pass_turn(flows);
        passed_over += 1;
    }
    None
}

/// Not even an urgent job comes between the operations of a group.
fn put_urgent_first(flows: &mut VecDeque<Flow>, jobs: &mut Jobs) {
    let is_held = flows.front().is_some_and(|flow| flow.holds_board(jobs));
    if let Some(place) = flows.iter().position(|flow| flow.is_urgent(jobs)).filter(|_| !is_held) {
        flows.rotate_left(place);
        flows[0].has_had_turn = false;
    }
}

#[inline]
fn pass_turn(flows: &mut VecDeque<Flow>) {
    if flows.len() > 1 {
        flows.rotate_left(1);
    }
}
