//! Claims: a group that drives a bus master starts only on an idle one, and is closed if it ends early.
//!
//! A group begins with one [`Op::Claim`] for each master that it uses. A claim reads the master's status. If
//! that is busy, the group lets go of the board, so that whoever uses the master can finish, and starts again.

use std::ops::{Range, RangeInclusive};

use super::{Block, Capabilities, Cause, Grouping, Job, Master, Op, OpResult, Outcome, Position};

use crate::time::Time;

/// In one group.
pub const MAX_CLAIMS: usize = 16;

/// A group's wait for its masters.
#[derive(Clone, Copy)]
pub(super) struct ClaimWait {
    since: Time,
    /// The claim that has found its master busy at every look, and the time of the first.
    busy: Option<(u32, Time)>,
    last_busy: Time,
    freed_at: Option<Time>,
}

impl ClaimWait {
    fn new(now: Time) -> ClaimWait {
        ClaimWait { since: now, busy: None, last_busy: now, freed_at: None }
    }
}

/// The claim that a job would send next, and how its group has fared so far.
#[derive(Clone, Copy, Debug)]
pub struct PendingClaim {
    pub master: Master,
    pub waiting_since: Time,
    /// The master has been busy at every look since then.
    pub busy_since: Option<Time>,
    /// When its bus was freed, if it has been found busy after that.
    pub freed_in_vain_at: Option<Time>,
    /// Its bus has been freed, and it has not been looked at since.
    pub is_just_freed: bool,
}

impl Job {
    /// True if a claim may be the next operation that is pushed.
    pub(super) fn has_place_for_claim(&self, grouping: Grouping) -> bool {
        let in_group = self.ops.iter().rev().take_while(|state| state.grouping == Grouping::Continues);
        let mut before = in_group.enumerate();
        grouping == Grouping::Continues
            && before.all(|(count, state)| count + 1 < MAX_CLAIMS && matches!(state.op, Op::Claim(_)))
    }

    /// Refuses the whole job if it would drive a bus master.
    pub fn refuse_claims(&mut self, cause: Cause) {
        if let Some(claim) = self.ops.iter().position(|state| matches!(state.op, Op::Claim(_))) {
            self.stop_at(cause, claim as u32);
        }
    }

    /// None unless the next operation is a claim.
    #[inline]
    pub fn pending_claim(&mut self, now: Time) -> Option<PendingClaim> {
        let Some(Op::Claim(master)) = self.next_op() else { return None };
        let op = self.progress.cursor.op;
        let wait = self.progress.claim_wait.get_or_insert(ClaimWait::new(now));
        let busy_since = wait.busy.filter(|&(claim, _)| claim == op).map(|(_, since)| since);
        let freed_at = wait.freed_at.filter(|_| busy_since.is_some());
        Some(PendingClaim {
            master,
            waiting_since: wait.since,
            busy_since,
            freed_in_vain_at: freed_at.filter(|&freed_at| wait.last_busy > freed_at),
            is_just_freed: freed_at.is_some_and(|freed_at| wait.last_busy <= freed_at),
        })
    }

    /// The group of the claim at the cursor lets go of the board, and starts again at `until`.
    pub fn put_off_claim(&mut self, until: Time) {
        let op = self.progress.cursor.op;
        let first = self.first_claim_before(op);
        for state in &mut self.ops[first as usize..op as usize] {
            state.result = OpResult::NOT_RUN;
        }
        self.progress.cursor.op = first;
        self.progress.hold = None;
        self.progress.not_before = until;
    }

    fn first_claim_before(&self, claim: u32) -> u32 {
        let before = self.ops[..claim as usize].iter().rev();
        claim - before.take_while(|state| matches!(state.op, Op::Claim(_))).count() as u32
    }

    /// The gateway is about to free the bus of the claim at the cursor.
    pub fn note_freeing(&mut self, now: Time) {
        if let Some(wait) = &mut self.progress.claim_wait {
            wait.freed_at = Some(now);
        }
        self.put_off_claim(now);
    }

    /// A look at a master changes nothing, so a job that only got this far has not run.
    pub(super) fn judge_claim(&mut self, at: Position, master: Master, status: u32) {
        let now = self.progress.last_reply;
        let wait = self.progress.claim_wait.get_or_insert(ClaimWait::new(now));
        let was_busy = wait.busy.is_some_and(|(claim, _)| claim == at.op);
        if !master.is_busy(status) {
            if was_busy {
                wait.busy = None;
                wait.freed_at = None;
            }
            self.ops[at.op as usize].result.outcome = Outcome::Done;
            if !matches!(self.next_op(), Some(Op::Claim(_))) {
                self.progress.claim_wait = None;
                self.progress.claimed = Some(self.first_claim_before(at.op)..self.group_from(at.op).end);
            }
            return;
        }
        if !was_busy {
            wait.busy = Some((at.op, now));
            wait.freed_at = None;
        }
        wait.last_busy = now;
        let next_look = now + super::settle::poll_interval(now - wait.since);
        self.progress.cursor = at;
        self.put_off_claim(next_look);
    }

    /// True from when a group's claims have passed until it has ended well, or has been given its closing.
    #[inline]
    pub fn has_claimed(&self) -> bool {
        self.progress.claimed.is_some()
    }

    #[inline]
    pub fn needs_closing(&self) -> bool {
        self.has_claimed() && self.is_stopped()
    }

    /// The masters of the group that has ended early. Each is given out once.
    pub fn take_masters_to_close(&mut self) -> [Option<Master>; MAX_CLAIMS] {
        let mut masters = [None; MAX_CLAIMS];
        let Range { start, end } = self.progress.claimed.take().unwrap_or_default();
        for (place, state) in masters.iter_mut().zip(&self.ops[start as usize..end as usize]) {
            if let Op::Claim(master) = state.op {
                *place = Some(master);
            }
        }
        masters
    }

    /// Whether what was packed since `from` writes to any of these addresses, other than under a claim.
    pub fn has_written_unclaimed(&self, from: Position, addresses: &RangeInclusive<u64>, board: &Capabilities) -> bool {
        let cursor = self.progress.cursor;
        let claimed = self.progress.claimed.clone().unwrap_or_default();
        let mut packed = (from.op..cursor.op + u32::from(cursor.word > 0)).filter(|op| !claimed.contains(op));
        let reaches = |block: Block| {
            let last = block.address_of(block.count.saturating_sub(1), board.address_step).unwrap_or(block.address);
            block.address.min(last) <= *addresses.end() && block.address.max(last) >= *addresses.start()
        };
        packed.any(|op| match self.op(op) {
            Op::Write(block) => reaches(block),
            Op::Modify { address, .. } => addresses.contains(&address),
            Op::Raw(raw) => {
                let mut is_reached = false;
                self.with_packet(raw, |packet| {
                    (board.raw_writes)(packet, &[], &mut |write| is_reached |= reaches(write.block))
                });
                is_reached
            }
            _ => false,
        })
    }

    /// True if none of its operations can change anything on a board. The job need not have been checked yet.
    pub fn only_reads(&self, board: &Capabilities) -> bool {
        (0..self.len() as u32).all(|index| self.is_read(index, board))
    }

    pub(super) fn is_read(&self, op: u32, board: &Capabilities) -> bool {
        match self.op(op) {
            Op::Write(_) | Op::Modify { .. } | Op::Claim(_) => false,
            Op::Raw(raw) => self.with_packet(raw, board.raw_only_reads) == Some(true),
            Op::Read(_) | Op::Verify(_) | Op::Test { .. } | Op::TestWide(_) | Op::Wait { .. } => true,
            Op::Delay { .. } | Op::Fence | Op::Urgent { .. } => true,
        }
    }
}
