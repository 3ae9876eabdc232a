//! Prometheus metrics. They are the counters of `status`, which workers keep anyway and copy out when asked.

use crateway_core::status::{BoardStatus, Counter, OutcomeCounts, Status};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use std::fmt;

use crate::listener::Listener;
use crate::scrape::{Labels, MAX_SCRAPERS, answer, counter, encode, gauge, labels};
use crate::threads::Run;

/// Of the status's buckets, each twice as wide as the last. More would only burden Prometheus.
const BUCKETS_MERGED: usize = 3;
const JOB_COUNTERS: [(Counter, &str); 4] = [
    (Counter::JobsDone, "done"),
    (Counter::JobsFailed, "failed"),
    (Counter::JobsNotRun, "not_run"),
    (Counter::JobsUnknown, "unknown"),
];

pub fn serve(listener: Listener) -> Run {
    listener.serve_each(MAX_SCRAPERS, |gateway, socket, _| answer(socket, || encode(Snapshot(gateway.status()?))))
}

#[derive(Debug)]
struct Snapshot(Status);

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        self.gateway(&mut encoder).and_then(|()| self.boards(&mut encoder))
    }
}

impl Snapshot {
    fn gateway(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let status = &self.0;
        gauge(
            out,
            "uptime_seconds",
            "Since the gateway started.",
            [(labels([("version", &status.version)]), status.uptime_seconds as f64)],
        )?;
        let interfaces = status
            .interfaces
            .iter()
            .map(|it| (labels([("interface", &it.name), ("link", &it.link.to_string())]), f64::from(it.up)));
        gauge(out, "interface_up", "Whether it is up and has a carrier.", interfaces)?;
        gauge(out, "clients", "Connected now.", [(Labels::new(), status.clients.len() as f64)])?;
        counter(
            out,
            "drops",
            "What was thrown away or refused.",
            status.drops.iter().map(|(cause, &count)| (labels([("cause", cause.into())]), count)),
        )?;
        // A board's own series begins with its first jobs, which `increase()` therefore never sees.
        let OutcomeCounts { done, failed, not_run, unknown } = status.jobs;
        let jobs = [("done", done), ("failed", failed), ("not_run", not_run), ("unknown", unknown)];
        let jobs = jobs.map(|(outcome, count)| (labels([("outcome", outcome)]), count));
        counter(out, "jobs", "Jobs of all boards that have ended; done includes unconfirmed.", jobs)?;
        counter(out, "xdp_frames", "Frames received through AF_XDP.", [(Labels::new(), status.frames_received)])?;
        counter(
            out,
            "handed_off_frames",
            "Frames that came to another worker than their board's.",
            [(Labels::new(), status.frames_handed_off)],
        )
    }

    fn boards(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let boards: Vec<(Labels, &BoardStatus)> =
            self.0.boards.iter().map(|board| (labels([("board", &board.uri)]), board)).collect();
        let each = |value: fn(&BoardStatus) -> Option<f64>| {
            boards.iter().filter_map(move |(labels, board)| Some((labels.clone(), value(board)?)))
        };
        gauge(
            out,
            "board_answering",
            "Whether it answered when last asked.",
            each(|board| (!board.unused).then_some(board.answering.into())),
        )?;
        let ids = self.0.board_ids.iter().map(|(uri, id)| (labels([("board", uri), ("id", id)]), 1.0));
        gauge(out, "board_info", "Its id in the connection file.", ids)?;
        gauge(out, "board_open_jobs", "Accepted and not ended.", each(|board| Some(board.open_jobs as f64)))?;
        gauge(out, "board_round_trip_seconds", "Smoothed.", each(|board| Some(board.round_trip_microseconds? / 1e6)))?;
        gauge(
            out,
            "board_window_bytes",
            "Its part of what its link may have in flight.",
            each(|board| Some(board.window_bytes? as f64)),
        )?;
        gauge(
            out,
            "board_queueing_delay_seconds",
            "The part of its round trip that is spent in queues.",
            each(|board| Some(board.queueing_delay_microseconds? / 1e6)),
        )?;
        gauge(
            out,
            "board_repeated_ratio",
            "The share of its bytes that were repeats, since the start.",
            each(|board| Some(board.repeated_share)),
        )?;

        let jobs = self.0.boards.iter().flat_map(|board| {
            JOB_COUNTERS.map(|(counter, outcome)| {
                (labels([("board", &board.uri), ("outcome", outcome)]), board.counters[counter])
            })
        });
        counter(out, "board_jobs", "Jobs that have ended; done includes unconfirmed.", jobs)?;
        let kinds = boards.iter().take(1).flat_map(|(_, board)| board.counters).map(|(kind, _)| kind);
        for kind in kinds.filter(|&kind| JOB_COUNTERS.iter().all(|&(of_jobs, _)| of_jobs != kind)) {
            let series = boards.iter().map(|(labels, board)| (labels.clone(), board.counters[kind]));
            counter(out, &format!("board_{}", <&str>::from(kind)), "As crateway status counts it.", series)?;
        }
        let mut family = out.encode_descriptor(
            "board_job_latency_seconds",
            "From acceptance to the end.",
            None,
            MetricType::Histogram,
        )?;
        boards.iter().try_for_each(|(labels, board)| {
            let merged = board.latency.buckets.chunks(BUCKETS_MERGED).zip(1..);
            let bound = |number: usize| {
                if number * BUCKETS_MERGED < board.latency.buckets.len() {
                    f64::from(1 << (number * BUCKETS_MERGED - 1)) / 1e6
                } else {
                    f64::INFINITY
                }
            };
            let buckets: Vec<(f64, u64)> =
                merged.map(|(counts, number)| (bound(number), counts.iter().sum())).collect();
            let sum = board.latency.total_nanoseconds as f64 / 1e9;
            let count = board.latency.buckets.iter().sum();
            family.encode_family(labels)?.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
        })
    }
}
