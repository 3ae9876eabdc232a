//! From the workers' snapshots to one status.

use std::collections::BTreeMap;
use std::time::Duration;

use crateway_proto::counters::Counters;
use crateway_proto::job::Cause;
use crateway_proto::target::Target;
use enum_map::EnumMap;
use hdrhistogram::Histogram;

use super::{
    BoardStatus, ClientCounts, ClientStatus, Departed, DropCause, Drops, InterfaceStatus, Latencies, LinkMode,
    OutcomeCounts, Status, latency_histogram,
};

/// A plain copy, so that the worker spends no time on formatting.
pub(crate) struct BoardSnapshot {
    pub target: Target,
    pub answering: bool,
    pub unused: bool,
    pub open_jobs: usize,
    pub round_trip: Option<Duration>,
    pub window_bytes: Option<u64>,
    pub queueing_delay: Option<Duration>,
    pub repeated_share: f64,
    pub last_failure: Option<Cause>,
    pub counters: Counters,
    pub latency: Latencies,
}

/// What carries a board's frames.
#[derive(Clone, Copy)]
pub(crate) enum Medium {
    Socket,
    Xdp { interface: usize },
}

/// Some of a worker's boards. The asker brings the memory, so a page holds the worker up for a few microseconds.
pub(crate) struct BoardPage {
    /// The id to start from. The worker moves it on, or takes it away after its last board.
    pub next: Option<usize>,
    pub boards: Vec<(BoardSnapshot, Option<Medium>)>,
}

impl BoardPage {
    pub const BOARDS: usize = 64;
}

/// All but its boards.
pub(crate) struct WorkerSnapshot {
    pub clients: Vec<ClientStatus>,
    /// One for each intake.
    pub departed: [Departed; 2],
    pub drops: Drops,
    pub frames_received: u64,
    pub frames_handed_off: u64,
    pub latency: Histogram<u64>,
    pub jobs: OutcomeCounts,
    /// The places of the interfaces that it drives itself.
    pub busy_polled: Vec<usize>,
}

impl Status {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("every key is a string")
    }

    pub(crate) fn gather(
        uptime: Duration,
        mut interfaces: Vec<InterfaceStatus>,
        board_ids: BTreeMap<String, String>,
        workers: &[WorkerSnapshot],
        mut boards: Vec<(BoardSnapshot, Option<Medium>)>,
        other_drops: impl Fn(DropCause) -> u64,
    ) -> Status {
        let mut latency = latency_histogram();
        let mut departed_clients = ClientCounts::default();
        let departed = || workers.iter().flat_map(|worker| &worker.departed);
        let mut jobs = OutcomeCounts::default();
        for worker in workers {
            latency += &worker.latency;
            jobs.add(&worker.jobs);
            for &interface in &worker.busy_polled {
                interfaces[interface].busy_polling = true;
            }
        }
        for departed in departed() {
            departed_clients.add(&departed.total);
        }
        let board_status = |(board, medium): &(BoardSnapshot, Option<Medium>)| BoardStatus {
            uri: board.target.to_string(),
            link: medium.map(|medium| match medium {
                Medium::Socket => LinkMode::Socket,
                Medium::Xdp { interface } => interfaces[interface].link,
            }),
            answering: board.answering,
            unused: board.unused,
            open_jobs: board.open_jobs,
            round_trip_microseconds: board.round_trip.map(microseconds),
            window_bytes: board.window_bytes,
            queueing_delay_microseconds: board.queueing_delay.map(microseconds),
            repeated_share: board.repeated_share,
            latency_microseconds: [("p50", 0.5), ("p99", 0.99)]
                .into_iter()
                .filter_map(|(name, quantile)| Some((name.to_owned(), board.latency.microseconds_at(quantile)?)))
                .collect(),
            latency: board.latency.clone(),
            last_failure: board.last_failure.map(|cause| cause.name().to_owned()),
            counters: board.counters.0,
        };
        boards.sort_by_key(|(board, _)| board.target);
        // A board may have been forgotten, and used again, between two pages.
        boards.dedup_by_key(|(board, _)| board.target);
        let dropped =
            |drop: DropCause| workers.iter().map(|worker| worker.drops.0[drop]).sum::<u64>() + other_drops(drop);
        let quantiles = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)];
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: uptime.as_secs(),
            workers: workers.len(),
            jobs,
            frames_received: workers.iter().map(|worker| worker.frames_received).sum(),
            frames_handed_off: workers.iter().map(|worker| worker.frames_handed_off).sum(),
            drops: EnumMap::from_fn(dropped),
            latency_microseconds: quantiles
                .map(|(name, quantile)| (name.to_owned(), latency.value_at_quantile(quantile) as f64 / 1e3))
                .into(),
            boards: boards.iter().map(board_status).collect(),
            clients: by_name(workers.iter().flat_map(|worker| &worker.clients)),
            departed_in_trouble: by_name(departed().flat_map(|departed| &departed.troubled)),
            departed_clients,
            reservations: Vec::new(),
            board_ids,
            interfaces,
        }
    }
}

/// A client of the job queue has a lane in every worker.
fn by_name<'a>(parts: impl Iterator<Item = &'a ClientStatus>) -> Vec<ClientStatus> {
    let mut clients: BTreeMap<&str, ClientCounts> = BTreeMap::new();
    for part in parts {
        clients.entry(&part.name).or_default().add(&part.counts);
    }
    clients.into_iter().map(|(name, counts)| ClientStatus { name: name.to_owned(), counts }).collect()
}

fn microseconds(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e3
}
