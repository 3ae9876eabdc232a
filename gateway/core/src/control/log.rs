//! Turning workers' events into log lines, with repeats folded.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crateway_proto::engine::Notice;
use crateway_proto::job::Cause;
use crateway_text::printable;
use tracing::warn;

use crate::config::limits;
use crate::reporting::{Complaint, Event};
use crate::status::DropCause;

const FOLD_FOR: Duration = Duration::from_secs(10);
/// Beyond this many different events in one period, they are only counted.
const MAX_DISTINCT: usize = 2048;

/// Writes an event once, and then how often it has recurred in each period.
#[derive(Default)]
pub struct Log {
    repeats: HashMap<Event, u64>,
    unlisted: u64,
    period_ends: Option<Instant>,
}

impl Log {
    pub fn record(&mut self, event: Event) {
        self.period_ends.get_or_insert_with(|| Instant::now() + FOLD_FOR);
        if let Some(repeats) = self.repeats.get_mut(&event) {
            *repeats += 1;
        } else if self.repeats.len() < MAX_DISTINCT {
            self.repeats.insert(event.clone(), 0);
            write(event, None);
        } else {
            self.unlisted += 1;
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.period_ends
    }

    pub fn run_timers(&mut self) {
        if self.period_ends.take_if(|end| *end <= Instant::now()).is_some() {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        for (event, repeats) in self.repeats.drain().filter(|&(_, repeats)| repeats > 0) {
            write(event, Some(repeats));
        }
        if self.unlisted > 0 {
            warn!(count = std::mem::take(&mut self.unlisted), "further events were not listed");
        }
    }
}

fn write(event: Event, repeats: Option<u64>) {
    match event {
        Event::Front(complaint) => {
            let Complaint { front, client, message } = *complaint;
            warn!(%front, client = client.map(tracing::field::display), repeats, "{}", printable(&message));
        }
        Event::Job { target, outcome, cause } => {
            warn!(board = %target, outcome = outcome.name(), cause = cause.name(), repeats, "job {outcome}: {cause}");
        }
        Event::Board { target, notice: Notice::ExceedsMtu { bytes, limit } } => {
            warn!(board = %target, repeats, "a packet or its reply has {bytes} bytes, and the MTU of the board and its path allows {limit}");
        }
        Event::Board { target, notice: Notice::DoubtfulMtu(mtu) } => {
            warn!(board = %target, "its status gives an MTU of {mtu} bytes, which is not believed: uHAL's packets are passed on as they are");
        }
        Event::Board { target, notice: Notice::RunsPastErrors } => {
            warn!(board = %target, "the board runs on after a bus error; set runs_past_errors for it, as is now assumed");
        }
        Event::Board { target, notice: Notice::Trouble(cause) } => {
            warn!(board = %target, cause = cause.name(), repeats, "{cause}");
        }
        Event::Board { .. } => {}
        Event::Client { peer, drop: DropCause::OversizedChunk } => {
            warn!(client = %peer, repeats, "closed a connection: a chunk or its reply exceeds {} bytes", limits::CHUNK_BYTES);
        }
        Event::Client { peer, drop: DropCause::ReadOnly } => {
            warn!(client = %peer, repeats, "refused a write: {}", Cause::ReadOnly)
        }
        Event::Client { peer, drop: DropCause::QueuedBytes } => {
            warn!(client = %peer, repeats, "closed a connection: the limit on queued bytes is reached, and it held more than its share")
        }
        Event::Client { peer, drop } => {
            warn!(client = %peer, cause = <&str>::from(drop), repeats, "refused malformed input")
        }
        Event::NoSocket { target, errno } => {
            let advice = match errno {
                libc::EPERM => "; raw Ethernet needs root or CAP_NET_RAW",
                libc::EACCES => "; the gateway does not keep the privilege for ports below 1024",
                libc::EADDRINUSE => "; another program holds the local port that this board replies to",
                _ => "",
            };
            warn!(board = %target, repeats, "cannot open a socket: {}{advice}", std::io::Error::from_raw_os_error(errno));
        }
        Event::FailedCall(call) => warn!(repeats, "in a worker, {call}"),
        Event::TurnedAway { reason } => warn!(repeats, "turned a client away: {reason}"),
    }
}
