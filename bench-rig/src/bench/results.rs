//! Figures by metric, contender and round.

use std::collections::BTreeMap;

use serde::Serialize;

use super::load::Latencies;

pub const CONTROLHUB: &str = "ControlHub";
pub const FLOOR: &str = "the floor";
pub const PORT_FLOOR: &str = "the port's floor";
pub const PORT_SLEEPING_XDP: &str = "port, AF_XDP, --idle sleep";
pub const QUEUE_XDP: &str = "queue, AF_XDP";
pub const PORT_XDP: &str = "port, AF_XDP";
pub const QUEUE_SLEEPING: &str = "queue, sleeping sockets";
pub const QUEUE_SPINNING: &str = "queue, spinning sockets";
/// The contenders that another build runs too, each with its name there.
pub const BASELINES: [(&str, &str); 4] = [
    (QUEUE_XDP, "baseline queue, AF_XDP"),
    (PORT_XDP, "baseline port, AF_XDP"),
    (QUEUE_SPINNING, "baseline queue, spinning sockets"),
    (QUEUE_SLEEPING, "baseline queue, sleeping sockets"),
];
pub const OF_LINK: &str = "% of what the link can carry";
pub const OF_SHARE: &str = "% of an equal share";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Metric {
    /// What answers: the responder, the emulator, or nothing.
    pub boards: &'static str,
    pub name: &'static str,
    pub unit: &'static str,
}

impl Metric {
    pub fn is_higher_better(&self) -> bool {
        self.unit.ends_with("/s") || [OF_LINK, OF_SHARE].contains(&self.unit)
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    pub fn of(values: &[f64]) -> Option<Spread> {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        let min = *sorted.first()?;
        let max = *sorted.last()?;
        Some(Spread { median: (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0, min, max })
    }
}

#[derive(Debug, Serialize)]
pub struct Series {
    #[serde(flatten)]
    pub metric: Metric,
    pub contender: String,
    /// For ControlHub, the settings of its virtual machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuning: Option<&'static str>,
    pub rounds: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Contender {
    pub name: &'static str,
    pub tuning: Option<&'static str>,
}

impl Contender {
    pub const fn named(name: &'static str) -> Contender {
        Contender { name, tuning: None }
    }
}

/// Every figure of a run, by contender and round.
#[derive(Default)]
pub struct Results {
    pub series: Vec<Series>,
    /// Of one word in a closed loop, over all rounds.
    pub latencies: BTreeMap<Contender, Latencies>,
    pub notes: Vec<String>,
}

impl Results {
    pub fn record(&mut self, metric: Metric, contender: Contender, value: f64) {
        let key = (metric, contender.name, contender.tuning);
        match self.series.iter_mut().find(|series| (series.metric, series.contender.as_str(), series.tuning) == key) {
            Some(series) => series.rounds.push(value),
            None => self.series.push(Series {
                metric,
                contender: contender.name.to_owned(),
                tuning: contender.tuning,
                rounds: vec![value],
            }),
        }
    }

    pub fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Among a contender's tunings, the one with the best median.
    pub fn best(&self, metric: Metric, contender: &str) -> Option<&Series> {
        let sign = if metric.is_higher_better() { -1.0 } else { 1.0 };
        let badness = |series: &Series| Spread::of(&series.rounds).map_or(f64::MAX, |spread| sign * spread.median);
        let candidates = self.series.iter().filter(|series| series.metric == metric && series.contender == contender);
        candidates.min_by(|a, b| badness(a).total_cmp(&badness(b)))
    }

    /// In the order first measured.
    pub fn metrics(&self) -> Vec<Metric> {
        distinct(self.series.iter().map(|series| series.metric))
    }

    /// Each contender's best series.
    pub fn rows(&self, metric: Metric) -> Vec<&Series> {
        let contenders = distinct(self.series.iter().map(|series| series.contender.as_str()));
        contenders.into_iter().filter_map(|contender| self.best(metric, contender)).collect()
    }
}

pub fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}
