//! The ratios that Crateway aims for. Each is taken round by round, so drift cancels.

use serde::Serialize;

use super::e2bus::{CRATE_SETS, PACED_READ, PACED_SETS};
use super::libraries::{C, CALL, PYTHON, READ_CALL, RUST, UHAL_SHIM, WRITE_CALL};
use super::litex::{LITEX_FRONT, LITEX_READ, LITEX_SERVER, LITEX_WORD};
use super::metrics::METRICS_COST;
use super::pace::{self, ALWAYS_SPINNING, EMBEDDED, PACES, UHAL_CONTROLHUB, pace_of};
use super::plans::*;
use super::results::{
    BASELINES, CONTROLHUB, FLOOR, Metric, PORT_FLOOR, PORT_SLEEPING_XDP, PORT_XDP, QUEUE_XDP, Results, Spread,
};
use super::workloads::*;
use super::{bring_up, control, first_contact, night, shared_link, shift, simulated, site, slow_boards, timing};

#[derive(Clone, Copy)]
enum Against {
    /// Another contender's figure for the same metric.
    Rival(&'static str),
    /// The same contender's figure for another metric.
    Own(Metric),
    /// Nothing: the figure itself must be as good as the goal.
    Limit,
}

/// Whether one target was met.
#[derive(Debug, Serialize)]
pub struct Verdict {
    #[serde(flatten)]
    pub metric: Metric,
    pub contender: &'static str,
    /// What the goal compares with. None if it is a limit on the figure itself.
    pub against: Option<String>,
    pub goal: f64,
    /// How many times better the contender is, or the figure itself.
    pub reached: Spread,
    pub is_met: bool,
}

/// These have been met, and must stay so.
fn targets() -> Vec<(Metric, &'static str, Against, f64)> {
    let mut targets = Vec::new();
    for (metric, queue, port) in [
        (LOSSY_READ, 30.0, 20.0),
        (LOSSY_WRITE, 30.0, 20.0),
        (LOSSY_WORD_P99, 30.0, 20.0),
        (BEHIND_BULK, 10.0, 10.0),
        (MEMORY, 2.0, 2.0),
    ] {
        targets.extend(
            [(QUEUE_XDP, queue), (PORT_XDP, port)]
                .map(|(contender, goal)| (metric, contender, Against::Rival(CONTROLHUB), goal)),
        );
    }
    targets.extend([
        (BLOCK_READ, PORT_XDP, Against::Rival(CONTROLHUB), 3.0),
        (BLOCK_WRITE, PORT_XDP, Against::Rival(CONTROLHUB), 3.0),
        (LOSSY_READ, QUEUE_XDP, Against::Own(EMULATED_READ), 0.5),
        (LOSSY_WRITE, QUEUE_XDP, Against::Own(EMULATED_WRITE), 0.5),
        (FARM_CPU, QUEUE_XDP, Against::Own(CRATE_CPU), 1.0 / 1.2),
        (FARM_CPU, PORT_XDP, Against::Own(CRATE_CPU), 1.0 / 1.5),
        (CALL, C, Against::Rival(RUST), 1.0 / 1.1),
        (CALL, PYTHON, Against::Rival(CONTROLHUB), 10.0),
        (READ_CALL, PYTHON, Against::Rival(RUST), 0.8),
        (WRITE_CALL, PYTHON, Against::Rival(RUST), 0.8),
        (timing::LOADED_P99, QUEUE_XDP, Against::Own(timing::IDLE_P99), 1.0 / 3.0),
        (shift::SNAPSHOT_TIME, QUEUE_XDP, Against::Rival(CONTROLHUB), 20.0),
        (shift::SNAPSHOT_MEMORY, QUEUE_XDP, Against::Limit, 100.0),
        (shift::SNAPSHOT_GROWTH, QUEUE_XDP, Against::Limit, 10.0),
        (shift::DESCRIBED_COST, QUEUE_XDP, Against::Limit, 1.1),
        (shift::RESTORE_COST, QUEUE_XDP, Against::Limit, 3.0),
        (shift::MONITOR_CPU, QUEUE_XDP, Against::Limit, 2.0),
        (shift::FIFO_RATE, QUEUE_XDP, Against::Own(shift::BLOCK_RATE), 0.9),
        (control::USUAL.cpu, control::POLLER, Against::Limit, 3.0),
        (control::USUAL.missed, control::EPICS, Against::Limit, 0.0),
        (control::USUAL.missed, control::OPCUA, Against::Limit, 0.0),
        (METRICS_COST, QUEUE_XDP, Against::Limit, 3.0),
        (IDLE_CPU, PORT_XDP, Against::Limit, 0.5),
        (TABLE_TIME, QUEUE_XDP, Against::Limit, 1.0),
        (PACED_SETS, QUEUE_XDP, Against::Limit, 0.9 * 54_000.0),
        (PACED_READ, QUEUE_XDP, Against::Limit, 0.9 * 38.7),
        (CRATE_SETS, QUEUE_XDP, Against::Own(EMULATED_CRATE_RATE), 0.5),
        (LITEX_WORD, LITEX_FRONT, Against::Rival(LITEX_SERVER), 3.0),
        (LITEX_READ, QUEUE_XDP, Against::Rival(LITEX_SERVER), 3.0),
        (LITEX_READ, LITEX_FRONT, Against::Rival(LITEX_SERVER), 3.0),
    ]);
    let growth = [BOARDS_TIME, BOARDS_MEMORY, STEPS_TIME, STEPS_MEMORY, NODES_TIME, NODES_MEMORY];
    targets.extend(growth.map(|metric| (metric, QUEUE_XDP, Against::Limit, 10.0)));
    targets
}

/// At the pace of real programs, and against the best that this machine can do.
fn targets_of_pace_and_floor() -> Vec<(Metric, &'static str, Against, f64)> {
    let mut targets = vec![
        (pace_of(200, false).word, UHAL_SHIM, Against::Rival(UHAL_CONTROLHUB), 10.0),
        (pace_of(1000, false).word, UHAL_SHIM, Against::Rival(UHAL_CONTROLHUB), 10.0),
        (pace_of(1000, true).word, UHAL_SHIM, Against::Rival(UHAL_CONTROLHUB), 6.0),
        (pace_of(20_000, true).word, UHAL_SHIM, Against::Rival(UHAL_CONTROLHUB), 2.5),
        // A tenth of what waking the worker costs.
        (pace::LARGEST_STEP, ALWAYS_SPINNING, Against::Limit, 5.0),
        (WORD_P50, QUEUE_XDP, Against::Rival(FLOOR), 0.75),
        (CRATE_RATE, QUEUE_XDP, Against::Rival(FLOOR), 0.75),
        (BLOCK_READ, QUEUE_XDP, Against::Rival(FLOOR), 0.85),
        (bring_up::OVER_BUS_TIME, QUEUE_XDP, Against::Limit, 1.5),
        (PLAN_TIME, QUEUE_XDP, Against::Rival(CONTROLHUB), 10.0),
        (MONITORING_CPU, PORT_SLEEPING_XDP, Against::Rival(CONTROLHUB), 2.0),
        (pace::NEIGHBOURS_LOSS, QUEUE_XDP, Against::Limit, 10.0),
    ];
    for metric in [WORD_P50, pace_of(200, false).word, pace_of(1000, false).word, CRATE_RATE, BLOCK_READ] {
        targets.push((metric, PORT_XDP, Against::Rival(PORT_FLOOR), 0.8));
    }
    targets.extend(PACES.iter().map(|pace| (pace.word, EMBEDDED, Against::Rival(FLOOR), 1.0 / 1.5)));
    targets
}

fn targets_on_real_networks() -> Vec<(Metric, &'static str, Against, f64)> {
    let mut targets = Vec::new();
    for contender in [QUEUE_XDP, PORT_XDP] {
        let limits = [
            (shared_link::FAILED_CASES, 0.0),
            (shared_link::LEAST_USE, 95.0),
            (shared_link::MOST_DROPPED, 1.0),
            (shared_link::LEAST_SHARE, 50.0),
        ];
        targets.extend(limits.map(|(metric, goal)| (metric, contender, Against::Limit, goal)));
        // One board alone fills no buffer, whichever hub reads it.
        for case in shared_link::CASES.iter().filter(|case| case.boards > 1) {
            targets.extend(case.word_p99.map(|metric| (metric, contender, Against::Rival(CONTROLHUB), 4.0)));
        }
    }
    targets.extend(slow_boards::CASES.map(|case| (case.datagrams, PORT_XDP, Against::Limit, 1.5)));
    targets.extend(slow_boards::CASES.map(|case| (case.repeats, PORT_XDP, Against::Limit, 0.0)));
    targets.extend(first_contact::CASES.map(|case| (case.missed, QUEUE_XDP, Against::Limit, 0.0)));
    targets.extend(
        simulated::goals().into_iter().map(|(metric, goal)| (metric, simulated::SIMULATED, Against::Limit, goal)),
    );
    targets
}

fn targets_of_a_site() -> Vec<(Metric, &'static str, Against, f64)> {
    vec![
        (site::WORD_COST, site::REMOTE, Against::Limit, 1.3),
        (site::CRATE_RATE, site::REMOTE, Against::Rival(QUEUE_XDP), 0.7),
        (site::BLOCK_READ, site::REMOTE, Against::Rival(QUEUE_XDP), 0.7),
        (site::CHIP, site::REMOTE, Against::Rival(QUEUE_XDP), 1.0 / 1.3),
        (site::CHIP, site::REMOTE, Against::Rival(CONTROLHUB), 40.0),
        (site::TIME_GROWTH, site::REMOTE, Against::Limit, site::GATEWAYS as f64),
        (site::MEMORY_GROWTH, site::REMOTE, Against::Limit, site::GATEWAYS as f64),
        (night::PAUSE, QUEUE_XDP, Against::Limit, 300.0),
        (night::PAUSE, PORT_XDP, Against::Limit, 300.0),
        (night::JOURNAL_COST, QUEUE_XDP, Against::Limit, 1.05),
        (night::MISSING, QUEUE_XDP, Against::Limit, 0.0),
        (night::SEARCH, QUEUE_XDP, Against::Limit, 1.0),
    ]
}

/// No lossless figure may be more than 5% worse than the baseline's.
fn targets_against_baseline(results: &Results) -> Vec<(Metric, &'static str, Against, f64)> {
    let is_lossless = |metric: &Metric| ![LOSSY_READ, LOSSY_WRITE, LOSSY_WORD_P99, IDLE_CPU].contains(metric);
    let for_each_contender = |metric| BASELINES.map(|(ours, old)| (metric, ours, Against::Rival(old), 0.95));
    results.metrics().into_iter().filter(is_lossless).flat_map(for_each_contender).collect()
}

/// A target whose figures were not measured is left out.
pub fn judge(results: &Results) -> Vec<Verdict> {
    let judge = |(metric, contender, against, goal): (Metric, &'static str, Against, f64)| {
        let ours = &results.best(metric, contender)?.rounds;
        let (name, theirs) = match against {
            Against::Rival(rival) => (rival.to_owned(), results.best(metric, rival)?),
            Against::Own(other) => (format!("its own {:?}", other.name), results.best(other, contender)?),
            Against::Limit => {
                let reached = Spread::of(ours)?;
                return Some(Verdict {
                    metric,
                    contender,
                    against: None,
                    goal,
                    reached,
                    is_met: if metric.is_higher_better() { reached.median >= goal } else { reached.median <= goal },
                });
            }
        };
        let advantage =
            |(ours, theirs): (&f64, &f64)| if metric.is_higher_better() { ours / theirs } else { theirs / ours };
        let reached = Spread::of(&ours.iter().zip(&theirs.rounds).map(advantage).collect::<Vec<_>>())?;
        Some(Verdict { metric, contender, against: Some(name), goal, reached, is_met: reached.median >= goal })
    };
    [
        targets_of_pace_and_floor(),
        targets(),
        targets_on_real_networks(),
        targets_of_a_site(),
        targets_against_baseline(results),
    ]
    .into_iter()
    .flatten()
    .filter_map(judge)
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::results::Contender;

    #[test]
    fn controlhub_gets_its_best_tuning_and_a_miss_is_a_miss() {
        let mut results = Results::default();
        for (tuning, latency) in [("stock", 200.0), ("tuned", 50.0)] {
            results.record(BEHIND_BULK, Contender { name: CONTROLHUB, tuning: Some(tuning) }, latency);
        }
        results.record(BEHIND_BULK, Contender::named(QUEUE_XDP), 10.0);
        results.record(BEHIND_BULK, Contender::named(PORT_XDP), 5.0);
        let verdicts: Vec<_> = judge(&results).iter().map(|verdict| (verdict.reached.median, verdict.is_met)).collect();
        assert_eq!(verdicts, [(5.0, false), (10.0, true)]);
    }
}
