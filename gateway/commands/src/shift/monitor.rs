//! `monitor`. A value that could not be read is absent from every output.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use crateway_fronts::scrape;
use crateway_plan::{Point, PollOptions, Poller, Reading, Sample};

use num_traits::ToPrimitive;

use super::log::Log;
use super::plots::Screen;
use crate::exit::{Exit, note};
use crate::naming::Naming;
use crate::session::Session;
use crate::times::parse_time;

/// Signals and keys are looked for this often.
const SLICE: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Arguments {
    /// An id, a pattern or a URI
    boards: String,
    /// Names, folders, patterns or addresses
    #[arg(required = true, value_name = "REGISTER")]
    registers: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    /// The period, where the register file gives none. A board that has not answered within four fifths of it has no value
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_time)]
    every: Duration,
    /// Serve the latest values for Prometheus here
    #[arg(long, value_name = "ADDRESS:PORT")]
    metrics: Option<SocketAddr>,
    /// Add every value to this file [default: standard output, if that is no terminal and there is no --metrics]
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Stop after this many periods
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

/// What the metrics are made from.
#[derive(Clone)]
struct Latest {
    /// Each point's reading, and until when it may be served. The poller may be held up, as by a full pipe.
    readings: Vec<Option<(Reading, Instant)>>,
    /// For each board, until when it counts as answering.
    answering: Vec<Option<Instant>>,
    missed_periods: u64,
}

impl Latest {
    fn add(&mut self, poller: &Poller, samples: Vec<Sample>) {
        let now = Instant::now();
        for sample in samples {
            let point = &poller.points()[sample.point];
            let until = now + 2 * point.period().unwrap_or_default();
            self.readings[sample.point] = Some((sample.reading, until));
            let answering = &mut self.answering[point.board_index()];
            *answering = if poller.is_answering(point.board_index()) { Some(until).max(*answering) } else { None };
        }
        self.missed_periods = poller.missed_periods();
    }

    fn page(&self, points: &[Point]) -> Result<String> {
        let now = Instant::now();
        let values = points.iter().zip(&self.readings).filter_map(|(point, reading)| {
            let (reading, _) = reading.as_ref().filter(|(_, until)| now < *until)?;
            let converted = point.conversion().zip(reading.raw()).map(|(meaning, raw)| scrape::Converted {
                value: meaning.convert(raw),
                unit: meaning.unit.as_deref().unwrap_or_default(),
                severity: meaning.severity(raw) as u8,
            });
            let (board, register) = (point.board().name(), point.register());
            Some(scrape::RegisterValue { board, register, value: reading.number()?.to_f64()?, converted })
        });
        let boards = points.chunk_by(|one, next| one.board_index() == next.board_index()).map(|points| {
            (points[0].board().name(), self.answering[points[0].board_index()].is_some_and(|until| now < until))
        });
        scrape::register_values(values, boards, self.missed_periods)
    }
}

fn serve_metrics(address: SocketAddr, points: Arc<[Point]>, boards: usize) -> Result<Arc<Mutex<Latest>>> {
    let latest = Latest { readings: vec![None; points.len()], answering: vec![None; boards], missed_periods: 0 };
    let latest = Arc::new(Mutex::new(latest));
    let shared = latest.clone();
    let page = move || {
        // Making the page takes long, and must not hold up the poller.
        let copy = shared.lock().unwrap_or_else(PoisonError::into_inner).clone();
        copy.page(&points)
    };
    note(format_args!("metrics at http://{}/metrics", scrape::serve_alone(address, page)?));
    Ok(latest)
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let boards = arguments.naming.matching(std::slice::from_ref(&arguments.boards))?;
    let mut options = PollOptions::default();
    options.registers.clone_from(&arguments.registers);
    options.every = arguments.every;
    options.count = arguments.count;
    let mut poller = Poller::new(&boards, &options)?;
    let points = poller.points().clone();
    let mut session = Session::open(socket, &boards)?;
    let latest = arguments.metrics.map(|address| serve_metrics(address, points.clone(), boards.len())).transpose()?;
    let file = arguments.csv.as_deref().filter(|&path| path != "-");
    let is_terminal = std::io::stdout().is_terminal() && file == arguments.csv.as_deref();
    let logs = arguments.csv.is_some() || (!is_terminal && arguments.metrics.is_none());
    let has_conversions = points.iter().any(|point| point.conversion().is_some());
    let mut log = logs.then(|| Log::open(file, has_conversions)).transpose()?;
    let mut screen = is_terminal.then(|| Screen::open(points.clone())).transpose()?;

    let mut slice_ends = Instant::now();
    while !poller.is_over() && !session.is_interrupted() {
        if session.gateway.open_jobs() == 0 {
            session.move_to_daemon();
        }
        session.gateway.set_spin(Duration::ZERO);
        let samples = poller.poll(&mut session.gateway, slice_ends.saturating_duration_since(Instant::now()));
        if let Some(log) = &mut log {
            log.add(&points, &samples).context("cannot write the values")?;
        }
        if let Some(screen) = &mut screen {
            screen.add(&samples);
        }
        if let Some(latest) = &latest {
            latest.lock().unwrap_or_else(PoisonError::into_inner).add(&poller, samples);
        }
        if Instant::now() >= slice_ends {
            if let Some(screen) = &mut screen
                && screen.is_told_to_quit()?
            {
                break;
            }
            slice_ends = Instant::now() + SLICE;
        }
    }
    Ok(Exit::Success)
}
