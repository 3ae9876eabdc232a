//! The results as Markdown tables and as JSON.

use std::fmt::{self, Write};
use std::fs;

use serde::Serialize;
use serde_json::json;

use super::results::{Results, Spread, distinct};
use super::targets::Verdict;

/// What the report says of the host.
#[derive(Debug, Serialize)]
pub struct Machine {
    pub kernel: String,
    pub cpu: String,
    pub cores: usize,
    pub link: String,
}

impl Machine {
    pub fn this_one(link: String) -> Machine {
        let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let cpu = cpus
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
            .map_or("unknown", |(_, name)| name);
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let kernel = release.trim().split('-').next().unwrap_or_default().to_owned();
        Machine {
            kernel,
            cpu: cpu.to_owned(),
            cores: cpus.lines().filter(|line| line.starts_with("processor")).count(),
            link,
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Linux {}, {} ({} cores), link={}", self.kernel, self.cpu, self.cores, self.link)
    }
}

/// Of all CPU time since boot: what a hypervisor gave to others, and the total.
pub fn stolen_and_total_ticks() -> (u64, u64) {
    let counters = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<u64> = counters.split_whitespace().skip(1).take(8).filter_map(|count| count.parse().ok()).collect();
    (ticks.get(7).copied().unwrap_or(0), ticks.iter().sum())
}

/// About three significant digits.
pub fn short(value: f64) -> String {
    match value {
        // Against a rival that moved no data.
        f64::INFINITY => "∞".to_owned(),
        1e6.. => format!("{:.2}M", value / 1e6),
        1e4.. => format!("{:.0}k", value / 1e3),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

fn table(out: &mut String, rows: &[Vec<String>]) -> fmt::Result {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let rule: Vec<_> = widths.iter().map(|&width| "-".repeat(width)).collect();
    writeln!(out)?;
    [&rows[0], &rule].into_iter().chain(&rows[1..]).try_for_each(|row| {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        writeln!(out, "| {} |", cells.join(" | "))
    })
}

fn with_spread(spread: Spread) -> String {
    if spread.min == spread.max {
        short(spread.median)
    } else {
        format!("{} ({}–{})", short(spread.median), short(spread.min), short(spread.max))
    }
}

pub fn markdown(
    machine: &Machine,
    rounds: usize,
    results: &Results,
    verdicts: &[Verdict],
) -> Result<String, fmt::Error> {
    let mut out = format!("{machine}. Medians of {rounds} interleaved rounds, with the least and the greatest.\n");
    for note in &results.notes {
        writeln!(out, "{note}")?;
    }
    let metrics = results.metrics();
    for boards in distinct(metrics.iter().map(|metric| metric.boards)) {
        let in_group = results.series.iter().filter(|series| series.metric.boards == boards);
        let contenders = distinct(in_group.map(|series| series.contender.clone()));
        let mut rows = vec![[&[format!("Against: {boards}")], &contenders[..]].concat()];
        for &metric in metrics.iter().filter(|metric| metric.boards == boards) {
            let spread = |contender: &String| Spread::of(&results.best(metric, contender)?.rounds);
            let cells = contenders.iter().map(|contender| spread(contender).map(with_spread).unwrap_or_default());
            rows.push([format!("{} ({})", metric.name, metric.unit)].into_iter().chain(cells).collect());
        }
        table(&mut out, &rows)?;
    }
    let row = |verdict: &Verdict| {
        let goal = match &verdict.against {
            Some(other) => format!("{}× as good as {other}", short(verdict.goal)),
            None if verdict.metric.is_higher_better() => {
                format!("at least {} {}", short(verdict.goal), verdict.metric.unit)
            }
            None => format!("at most {} {}", short(verdict.goal), verdict.metric.unit),
        };
        let met = if verdict.is_met { "met" } else { "MISSED" };
        vec![
            verdict.metric.name.to_owned(),
            verdict.contender.to_owned(),
            goal,
            with_spread(verdict.reached),
            met.to_owned(),
        ]
    };
    let heading = ["Target", "Contender", "Goal", "Reached", ""].map(str::to_owned).to_vec();
    table(&mut out, &[heading].into_iter().chain(verdicts.iter().map(row)).collect::<Vec<_>>())?;
    Ok(out)
}

pub fn json(machine: &Machine, rounds: usize, results: &Results, verdicts: &[Verdict]) -> String {
    let figure = |series: &super::results::Series| {
        let mut figure = json!(series);
        figure["spread"] = json!(Spread::of(&series.rounds));
        figure
    };
    let figures: Vec<_> = results.series.iter().map(figure).collect();
    format!(
        "{:#}\n",
        json!({ "machine": machine, "rounds": rounds, "notes": results.notes, "figures": figures, "targets": verdicts })
    )
}
