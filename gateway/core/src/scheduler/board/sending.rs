//! One board's turn on the link: recovery first, then the clients' packets by deficit round-robin.

use std::time::Duration;

use crateway_proto::engine::{Context, Offer};
use crateway_proto::job::{Cause, Occasion};
use crateway_proto::time::Time;
use crateway_proto::traffic::Load;

use super::Board;
use crate::link::{BoardId, Links};
use crate::scheduler::congestion::NextPacket;
use crate::scheduler::masters::Decision;
use crate::scheduler::pacing::PacedWire;
use crate::scheduler::turns::put_urgent_first;
use crate::scheduler::{ClientId, Common};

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
        let turn_bytes = if now >= common.last_company + ALONE_AFTER {
            LONE_TURN_BYTES
        } else if is_hurried {
            HURRIED_TURN_BYTES
        } else {
            TURN_BYTES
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
        let mut repairs_wait = false;
        // When a link has become much slower, all boards' repairs at once would only flood it again.
        while let Some(missing) = self.engine.missing() {
            congestion.update(&mut self.member, now, cx.traffic.in_flight() - missing.all);
            repairs_wait = !congestion.may_send(id, &mut self.member, now, NextPacket::repeating(missing.first));
            if repairs_wait || !self.engine.repair(&mut cx, &mut wire) {
                break;
            }
        }
        self.silence.set_paused(now, repairs_wait || self.engine.waits_for_stragglers());
        let mut is_held_back = false;
        let awaits_repairs = self.engine.missing().is_some();
        let mut wake = Time::NEVER;
        let mut sent_bytes = 0;
        let mut abandoned = None;
        let capabilities = self.target.protocol.capabilities();
        // News may end jobs, which must be dealt with before those behind them are sent.
        while cx.notices.is_empty() && self.next_settings.is_none() {
            if is_hurried {
                put_urgent_first(&mut self.flows, cx.jobs);
            }
            let job = self.turns.next_job(&mut self.flows, cx.jobs, now, &mut wake);
            // A group that has ended early is closed before anything else is sent.
            if self.claimant.is_some_and(|(_, claimant)| cx.jobs.get(claimant).needs_closing()) {
                wake = now;
                break;
            }
            let Some(job) = job.filter(|_| !awaits_repairs) else { break };
            let client = self.flows[0].client;
            if let Some(claim) = cx.jobs.get(job).pending_claim(now) {
                match self.masters.decide(client, now, &claim, self.settings.engine.timing.timeout, capabilities) {
                    Decision::Look => {}
                    Decision::WaitUntil(time) => {
                        cx.jobs.get(job).put_off_claim(time);
                        continue;
                    }
                    Decision::GiveUp(cause) => {
                        cx.jobs.get(job).stop(cause);
                        continue;
                    }
                    Decision::FreeTheBus => {
                        cx.jobs.get(job).note_freeing(now);
                        abandoned = Some(claim.master);
                        wake = now;
                        break;
                    }
                }
            }

            let not_after = cx.jobs.get(job).urgent_until();
            if sent_bytes >= if not_after.is_some() { TURN_BYTES } else { turn_bytes } {
                wake = now;
                break;
            }
            if self.engine.in_flight() >= share && not_after.is_none() {
                break;
            }
            // The time of this turn may be old, so the clock is read again.
            if not_after.is_some_and(|not_after| wire.links.host_nanoseconds() > not_after) {
                cx.jobs.get(job).stop(Cause::TooLate);
                continue;
            }
            let words = self.engine.own_frame_ahead().unwrap_or_else(|| cx.jobs.get(job).words_ahead());
            if let Some(rate) = &mut self.rate {
                rate.settle(common_now, cx.traffic.total_bytes());
                let sending_time = match not_after {
                    Some(_) => rate.next_urgent_packet_at(common_now, words),
                    None => rate.next_packet_at(common_now, words),
                };
                let wait = sending_time - common_now;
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
                wire.sender = earlier_sender.or(client_names.get(&client).map(|name| &**name));
            }
            let start = cx.jobs.get(job).cursor();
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
            let sent = cx.jobs.get(job);
            self.masters.note_packet(client, now, sent, start, capabilities);
            if sent.has_claimed() {
                self.claimant = Some((client, job));
            }
            if sent.holds_board() {
                if self.flows.len() == 1 || client == ClientId::Gateway {
                    sent.renew_hold(now);
                }
                self.turns.note_group(now);
                // However few its bytes, a group may have taken long.
                self.flows[0].has_had_turn = true;
            }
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
        if is_held_back && (self.traffic.in_flight() == Load::NONE || self.traffic.needs_another_packet()) {
            self.silence.hold_back()
        } else {
            self.silence.go_on(now)
        }
        self.read_ledger(now, congestion);
        if let Some(master) = abandoned {
            self.begin_closing(master, Occasion::Abandoned, now, common);
        }
        wake
    }
}
