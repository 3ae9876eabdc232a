//! The results as SVG.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use plotters::prelude::*;

use super::pace::PACES;
use super::report::{Machine, short};
use super::results::{CONTROLHUB, Metric, Results, Spread};
use super::workloads::*;

const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(140, 200, 120),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(120, 120, 120),
    RGBColor(213, 94, 0),
];
const FONT: (&str, u32) = ("sans-serif", 13);
const TITLE_FONT: (&str, u32) = ("sans-serif", 16);

pub fn draw(folder: &Path, machine: &Machine, results: &Results) -> Result<()> {
    std::fs::create_dir_all(folder)?;
    latency(&folder.join("latency.svg"), machine, results)?;
    paces(&folder.join("pace.svg"), machine, results)?;
    bars(&folder.join("throughput.svg"), machine, results, &[CRATE_RATE, BLOCK_READ, BLOCK_WRITE, LOSSY_READ])
}

fn colour(results: &Results, contender: &str) -> RGBColor {
    let index = super::results::distinct(results.series.iter().map(|series| &series.contender))
        .iter()
        .position(|name| *name == contender);
    COLOURS[if contender == CONTROLHUB { COLOURS.len() - 1 } else { index.unwrap_or(0) % (COLOURS.len() - 1) }]
}

fn latency(path: &Path, machine: &Machine, results: &Results) -> Result<()> {
    const NINES: f64 = 3.5;
    let area = SVGBackend::new(path, (900, 520)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(format!("One word, closed loop. {machine}"), TITLE_FONT)
        .margin(12)
        .margin_right(230)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d(0.0..NINES, (0.5..2000.0).log_scale())?;
    chart
        .configure_mesh()
        .x_labels(4)
        .max_light_lines(0)
        .x_label_formatter(&|nines| format!("{:.1}%", 100.0 - 100.0 * 0.1f64.powf(*nines)))
        .y_label_formatter(&|micros| format!("{micros}"))
        .label_style(FONT)
        .x_desc("percentile")
        .y_desc("µs")
        .draw()?;
    for (row, series) in (0..).zip(results.rows(WORD_P50)) {
        let same = |(contender, _): &(&super::results::Contender, _)| {
            (contender.name, contender.tuning) == (&series.contender, series.tuning)
        };
        let Some((_, latencies)) = results.latencies.iter().find(same) else { continue };
        let points = (1..=70)
            .map(|step| f64::from(step) * NINES / 70.0)
            .map(|nines| (nines, latencies.micros_at(1.0 - 0.1f64.powf(nines))));
        let colour = colour(results, &series.contender);
        chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
        area.draw(&Rectangle::new([(682, 64 + 22 * row), (698, 68 + 22 * row)], colour.filled()))?;
        area.draw(&Text::new(series.contender.clone(), (704, 60 + 22 * row), FONT))?;
    }
    Ok(area.present()?)
}

/// One panel for a client that works between its requests, and one for a client that sleeps.
fn paces(path: &Path, machine: &Machine, results: &Results) -> Result<()> {
    /// A logarithmic axis has no zero.
    const NO_PAUSE: f64 = 10.0;
    let area = SVGBackend::new(path, (1100, 480)).into_drawing_area();
    area.fill(&WHITE)?;
    area.draw(&Text::new(format!("One word, by the pause before it. {machine}"), (12, 8), TITLE_FONT))?;
    let contenders: Vec<_> = results
        .rows(PACES[0].word)
        .iter()
        .map(|series| series.contender.as_str())
        .filter(|name| !name.contains("uHAL"))
        .collect();
    for (panel, is_sleeping) in area.margin(30, 0, 0, 170).split_evenly((1, 2)).iter().zip([false, true]) {
        let mut chart = ChartBuilder::on(panel)
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(50)
            .build_cartesian_2d((NO_PAUSE..1e6).log_scale(), (1.0..2000.0).log_scale())?;
        let pause = |&micros: &f64| {
            if micros < 1.5 * NO_PAUSE {
                "0".to_owned()
            } else {
                format!("{:?}", Duration::from_micros(micros.round() as u64))
            }
        };
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_label_formatter(&pause)
            .y_label_formatter(&|micros| format!("{micros}"))
            .label_style(FONT)
            .x_desc(if is_sleeping { "the client sleeps" } else { "the client works" })
            .y_desc("µs")
            .draw()?;
        for (row, (contender, colour)) in (0..).zip(contenders.iter().zip(COLOURS)) {
            let points = PACES.iter().filter(|pace| pace.is_sleeping == is_sleeping).filter_map(|pace| {
                let median = Spread::of(&results.best(pace.word, contender)?.rounds)?.median;
                Some(((pace.pause.as_micros() as f64).max(NO_PAUSE), median))
            });
            chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
            if is_sleeping {
                area.draw(&Rectangle::new([(932, 64 + 22 * row), (948, 68 + 22 * row)], colour.filled()))?;
                area.draw(&Text::new(*contender, (954, 60 + 22 * row), FONT))?;
            }
        }
    }
    Ok(area.present()?)
}

/// One panel for each metric. The thin line spans the rounds.
fn bars(path: &Path, machine: &Machine, results: &Results, metrics: &[Metric]) -> Result<()> {
    const LEFT: i32 = 210;
    const ROW: i32 = 20;
    let panels: Vec<_> =
        metrics.iter().map(|&metric| (metric, results.rows(metric))).filter(|(_, rows)| !rows.is_empty()).collect();
    let height = 40 + panels.iter().map(|(_, rows)| 40 + ROW * rows.len() as i32).sum::<i32>();
    let area = SVGBackend::new(path, (900, height as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    area.draw(&Text::new(machine.to_string(), (12, 10), FONT))?;
    let mut top = 40;
    for (metric, rows) in panels {
        area.draw(&Text::new(
            format!("{} ({}), against the {}", metric.name, metric.unit, metric.boards),
            (12, top),
            TITLE_FONT,
        ))?;
        top += 24;
        let most = rows.iter().flat_map(|series| &series.rounds).copied().fold(f64::MIN_POSITIVE, f64::max);
        let x = |value: f64| LEFT + (620.0 * value / most) as i32;
        for (series, spread) in rows.iter().filter_map(|series| Some((series, Spread::of(&series.rounds)?))) {
            area.draw(&Text::new(series.contender.clone(), (12, top + 2), FONT))?;
            area.draw(&Rectangle::new(
                [(LEFT, top), (x(spread.median), top + 15)],
                colour(results, &series.contender).filled(),
            ))?;
            area.draw(&PathElement::new([(x(spread.min), top + 8), (x(spread.max), top + 8)], BLACK))?;
            area.draw(&Text::new(short(spread.median), (x(spread.max) + 6, top + 2), FONT))?;
            top += ROW;
        }
        top += 16;
    }
    Ok(area.present()?)
}
