//! What a gateway reports of itself. `crateway status --json` prints these structures.

use std::collections::BTreeMap;
use std::time::Duration;

use crateway_proto::counters::Counters;
use crateway_proto::job::{Cause, Outcome};
use crateway_proto::target::Target;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};
use strum::{Display, EnumCount, EnumIter, IntoEnumIterator, IntoStaticStr};

use crate::scheduler::Board;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, Serialize, Deserialize)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum LinkMode {
    XdpZeroCopy,
    XdpCopy,
    Socket,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    pub workers: usize,
    pub interfaces: Vec<InterfaceStatus>,
    /// Frames that came through AF_XDP, and those among them that another worker's board had sent.
    pub frames_received: u64,
    pub frames_handed_off: u64,
    pub drops: BTreeMap<String, u64>,
    /// Of jobs, from acceptance to completion, since the start.
    pub latency_microseconds: BTreeMap<String, f64>,
    pub boards: Vec<BoardStatus>,
    pub clients: Vec<ClientStatus>,
    pub departed_clients: ClientCounts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    pub link: LinkMode,
    pub queues: usize,
    /// Why a better link was not obtained.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BoardStatus {
    pub uri: String,
    pub link: LinkMode,
    pub answering: bool,
    pub open_jobs: usize,
    pub round_trip_microseconds: Option<f64>,
    pub last_failure: Option<String>,
    pub counters: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientStatus {
    pub name: String,
    #[serde(flatten)]
    pub counts: ClientCounts,
}

/// Of jobs, or on the ControlHub port of packets.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ClientCounts {
    pub requests: u64,
    pub done: u64,
    pub failed: u64,
    pub not_run: u64,
    pub unknown: u64,
    pub malformed: u64,
}

impl ClientCounts {
    #[inline]
    pub(crate) fn note(&mut self, outcome: Outcome) {
        *match outcome {
            Outcome::Done | Outcome::Unconfirmed => &mut self.done,
            Outcome::Failed => &mut self.failed,
            Outcome::NotRun => &mut self.not_run,
            Outcome::Unknown => &mut self.unknown,
        } += 1;
    }

    pub(crate) fn add(&mut self, other: &ClientCounts) {
        self.requests += other.requests;
        self.done += other.done;
        self.failed += other.failed;
        self.not_run += other.not_run;
        self.unknown += other.unknown;
        self.malformed += other.malformed;
    }
}

/// Why something was thrown away before it reached a board or an engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Drop {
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
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Drops([u64; Drop::COUNT]);

impl Drops {
    #[inline]
    pub fn count(&mut self, drop: Drop) {
        self.add(drop, 1);
    }

    #[inline]
    pub fn add(&mut self, drop: Drop, count: u64) {
        self.0[drop as usize] += count;
    }
}

/// In nanoseconds. It never grows, so recording allocates nothing.
pub(crate) fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, Duration::from_secs(3600).as_nanos() as u64, 2).expect("the bounds are valid")
}

/// A plain copy, so that the worker spends no time on formatting.
pub(crate) struct BoardSnapshot {
    target: Target,
    answering: bool,
    open_jobs: usize,
    round_trip: Option<Duration>,
    last_failure: Option<Cause>,
    counters: Counters,
}

impl From<&Board> for BoardSnapshot {
    fn from(board: &Board) -> BoardSnapshot {
        BoardSnapshot {
            target: board.target,
            answering: board.is_answering(),
            open_jobs: board.open_jobs(),
            round_trip: board.round_trip(),
            last_failure: board.last_failure,
            counters: board.counters.clone(),
        }
    }
}

pub(crate) struct WorkerSnapshot {
    /// Each with its AF_XDP interface, if it has one.
    pub boards: Vec<(BoardSnapshot, Option<usize>)>,
    pub clients: Vec<ClientStatus>,
    pub departed: ClientCounts,
    pub drops: Drops,
    pub frames_received: u64,
    pub frames_handed_off: u64,
    pub latency: Histogram<u64>,
}

impl Status {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("every key is a string")
    }

    pub(crate) fn gather(uptime: Duration, interfaces: Vec<InterfaceStatus>, workers: &[WorkerSnapshot]) -> Status {
        let mut latency = latency_histogram();
        let mut departed_clients = ClientCounts::default();
        // A client of the job queue has a lane in every worker.
        let mut clients: BTreeMap<&str, ClientCounts> = BTreeMap::new();
        for worker in workers {
            latency += &worker.latency;
            departed_clients.add(&worker.departed);
            worker.clients.iter().for_each(|client| clients.entry(&client.name).or_default().add(&client.counts));
        }
        let board_status = |(board, interface): &(BoardSnapshot, Option<usize>)| BoardStatus {
            uri: board.target.to_string(),
            link: interface.map_or(LinkMode::Socket, |interface| interfaces[interface].link),
            answering: board.answering,
            open_jobs: board.open_jobs,
            round_trip_microseconds: board.round_trip.map(|time| time.as_nanos() as f64 / 1e3),
            last_failure: board.last_failure.map(|cause| cause.name().to_owned()),
            counters: board.counters.named().map(|(name, count)| (name.to_owned(), count)).collect(),
        };
        let mut boards: Vec<_> = workers.iter().flat_map(|worker| &worker.boards).collect();
        boards.sort_by_key(|(board, _)| board.target);
        let dropped = |drop: Drop| workers.iter().map(|worker| worker.drops.0[drop as usize]).sum();
        let quantiles = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)];
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: uptime.as_secs(),
            workers: workers.len(),
            frames_received: workers.iter().map(|worker| worker.frames_received).sum(),
            frames_handed_off: workers.iter().map(|worker| worker.frames_handed_off).sum(),
            drops: Drop::iter().map(|drop| (<&str>::from(drop).to_owned(), dropped(drop))).collect(),
            latency_microseconds: quantiles
                .map(|(name, quantile)| (name.to_owned(), latency.value_at_quantile(quantile) as f64 / 1e3))
                .into(),
            boards: boards.into_iter().map(board_status).collect(),
            clients: clients.into_iter().map(|(name, counts)| ClientStatus { name: name.to_owned(), counts }).collect(),
            departed_clients,
            interfaces,
        }
    }
}
