//! What workers count as they go.

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::job::Cause;
use enum_map::{Enum, EnumMap};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use super::{ClientCounts, ClientStatus};

/// Why something was thrown away before it reached a board or an engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Enum, IntoStaticStr, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum DropCause {
    BadChecksum,
    MalformedFrame,
    UnknownSource,
    ReceiveOverrun,
    HandoffFull,
    TransmitFailed,
    MalformedRequest,
    MalformedChunk,
    OversizedChunk,
    SlowSubscriber,
    NotAllowed,
    ReadOnly,
    QueuedBytes,
    LimitReached,
    ExceedsMtu,
    Draining,
    ClientTurnedAway,
    TlsRefused,
    TraceFull,
    LogFull,
    JournalGap,
}

impl DropCause {
    /// For a request that is refused as it comes.
    pub(crate) fn of_refusal(cause: Cause) -> Option<DropCause> {
        match cause {
            Cause::MalformedRequest => Some(DropCause::MalformedRequest),
            Cause::NotAllowed => Some(DropCause::NotAllowed),
            Cause::LimitReached => Some(DropCause::LimitReached),
            Cause::ExceedsMtu => Some(DropCause::ExceedsMtu),

            _ => None,
        }
    }
}

/// Clients that have left.
#[derive(Clone, Debug, Default)]
pub(crate) struct Departed {
    pub total: ClientCounts,
    /// The latest of those that had some failure.
    pub troubled: VecDeque<ClientStatus>,
}

impl Departed {
    const MAX_TROUBLED: usize = 16;

    pub fn add(&mut self, client: ClientStatus) {
        self.total.add(&client.counts);
        if client.counts.outcomes.done < client.counts.requests || client.counts.malformed > 0 {
            self.troubled.truncate(Self::MAX_TROUBLED - 1);
            self.troubled.push_front(client);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Drops(pub(super) EnumMap<DropCause, u64>);

impl Drops {
    #[inline]
    pub fn count(&mut self, drop: DropCause) {
        self.add(drop, 1);
    }

    pub fn add_all(&mut self, other: &Drops) {
        for (drop, count) in other.0 {
            self.add(drop, count);
        }
    }

    #[inline]
    pub fn add(&mut self, drop: DropCause, count: u64) {
        self.0[drop] += count;
    }
}

/// In nanoseconds. It never grows, so recording allocates nothing.
pub(crate) fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, Duration::from_secs(3600).as_nanos() as u64, 2).expect("the bounds are valid")
}

/// One board's job latencies, small enough to keep for thousands.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Latencies {
    pub total_nanoseconds: u64,
    /// Bucket `i` counts the jobs that took less than 2^i µs, and no less than half of that. The last has no upper bound.
    pub buckets: [u64; 24],
}

impl Latencies {
    #[inline]
    pub(crate) fn record(&mut self, latency: Duration) {
        let nanoseconds = latency.as_nanos() as u64;
        let bucket = (u64::BITS - (nanoseconds / 1000).leading_zeros()) as usize;
        self.buckets[bucket.min(self.buckets.len() - 1)] += 1;
        self.total_nanoseconds = self.total_nanoseconds.wrapping_add(nanoseconds);
    }

    /// The upper bound of the bucket that holds this quantile. None without a job.
    pub fn microseconds_at(&self, quantile: f64) -> Option<f64> {
        let rank = quantile * self.buckets.iter().sum::<u64>() as f64;
        let mut seen = 0;
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            seen > 0 && seen as f64 >= rank
        });
        bucket.map(|bucket| f64::from(1 << bucket))
    }
}
