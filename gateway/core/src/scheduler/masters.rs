//! When a group may start on one of a board's bus masters.
//!
//! A master's status does not tell all. A uHAL driver fills the data register in one packet and gives the command in
//! the next, and its bus is idle between the two. So the gateway watches who writes to each master without a claim.

use std::ops::RangeInclusive;
use std::time::Duration;

use crateway_proto::job::{Capabilities, Cause, Job, PendingClaim, Position};
use crateway_proto::time::Time;

use super::ClientId;

/// A program that has written to a master is taken to be in a transfer for this long.
const QUIET_TIME: Duration = Duration::from_millis(50);
/// A group waits for another program for so many of the board's timeouts.
const TIMEOUTS_OF_PATIENCE: u32 = 5;
/// Beyond so many on one board, the master that was claimed first is forgotten.
const MAX_WATCHED: usize = 64;

pub(super) enum Decision {
    /// Send the claim, which reads the master's status.
    Look,
    WaitUntil(Time),
    /// The master has been abandoned in a transfer.
    FreeTheBus,
    GiveUp(Cause),
}

#[derive(Clone, Copy)]
struct Use {
    client: ClientId,
    at: Time,
}

struct Watched {
    addresses: RangeInclusive<u64>,
    unclaimed_write: Option<Use>,
}

/// The masters of one board that groups have claimed.
#[derive(Default)]
pub(super) struct Masters {
    watched: Vec<Watched>,
    /// Of the board's last two clients, the latest first. Either may have used a master before it was watched.
    latest_jobs: [Option<Use>; 2],
}

impl Masters {
    #[inline]
    pub fn note_job(&mut self, client: ClientId, now: Time) {
        if self.latest_jobs[0].is_some_and(|latest| latest.client != client) {
            self.latest_jobs[1] = self.latest_jobs[0];
        }
        self.latest_jobs[0] = Some(Use { client, at: now });
    }

    /// After a packet of this job, which began at `from`, has been sent.
    #[inline]
    pub fn note_packet(&mut self, client: ClientId, now: Time, job: &Job, from: Position, board: &Capabilities) {
        for master in &mut self.watched {
            if client != ClientId::Gateway && job.has_written_unclaimed(from, &master.addresses, board) {
                master.unclaimed_write = Some(Use { client, at: now });
            }
        }
    }

    /// `timeout` is the board's: a master that is busy for that long, and is not written to, has been abandoned.
    #[cold]
    pub fn decide(
        &mut self,
        client: ClientId,
        now: Time,
        claim: &PendingClaim,
        timeout: Duration,
        board: &Capabilities,
    ) -> Decision {
        let write = self.watch(client, claim.master.addresses(board.address_step)).unclaimed_write;
        let written_at = write.map_or(Time::ZERO, |write| write.at);
        let is_in_use = write.is_some_and(|write| write.client != client && now < write.at + QUIET_TIME);
        let is_out_of_patience = now >= claim.waiting_since + TIMEOUTS_OF_PATIENCE * timeout;

        if claim.freed_in_vain_at.is_some_and(|freed_at| freed_at > written_at) {
            return Decision::GiveUp(Cause::BusStuck);
        }
        if is_out_of_patience && (is_in_use || claim.busy_since.is_some()) && !claim.is_just_freed {
            return Decision::GiveUp(Cause::BusBusy);
        }
        if is_in_use {
            return Decision::WaitUntil(written_at + QUIET_TIME);
        }
        let is_abandoned = claim.busy_since.is_some_and(|since| now >= since.max(written_at) + timeout);
        if is_abandoned && !claim.is_just_freed { Decision::FreeTheBus } else { Decision::Look }
    }

    fn watch(&mut self, client: ClientId, addresses: RangeInclusive<u64>) -> &Watched {
        if let Some(place) = self.watched.iter().position(|master| master.addresses == addresses) {
            return &self.watched[place];
        }
        if self.watched.len() == MAX_WATCHED {
            self.watched.remove(0);
        }
        let others_job = self.latest_jobs.into_iter().flatten().find(|job| job.client != client);
        // The writer may have been a third client, before those two. So no client is exempt from waiting.
        let unclaimed_write = others_job.map(|job| Use { client: ClientId::Gateway, ..job });
        self.watched.push_mut(Watched { addresses, unclaimed_write })
    }
}
