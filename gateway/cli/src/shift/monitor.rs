//! `monitor`. A value that could not be read is absent from every output.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use clap::Args;
use crateway_fronts::scrape;
use crateway_plan::{Sampler, Snapshot, SnapshotOptions};

use num_traits::ToPrimitive;

use super::log::Log;
use super::plots::Screen;
use crate::exit::{Exit, bad_input, note};
use crate::naming::Naming;
use crate::session::Session;
use crate::times::parse_time;

const SHORTEST_PERIOD: Duration = Duration::from_millis(10);

/// Signals and keys are looked for this often.
const SLICE: Duration = Duration::from_millis(100);
const MAX_SERIES: usize = 200_000;

#[derive(Args)]
pub struct Arguments {
    /// An id, a pattern or a URI
    boards: String,
    /// Names, groups, patterns or addresses
    #[arg(required = true, value_name = "REGISTER")]
    registers: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    /// The period. A board that has not answered within four fifths of it has no value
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

/// The latest values, and until when they may be served.
type Latest = Arc<Mutex<Option<(Arc<Snapshot>, Instant)>>>;

fn serve_metrics(address: SocketAddr, latest: Latest) -> Result<()> {
    let page = move || {
        let latest = latest.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let fresh = latest.filter(|(_, until)| Instant::now() < *until).map(|(snapshot, _)| snapshot);
        let readings = fresh.iter().flat_map(|snapshot| snapshot.readings_with_meanings());
        scrape::register_values(readings.filter_map(|(board, register, reading, meaning)| {
            let converted = meaning.zip(reading.raw()).map(|(meaning, raw)| scrape::Converted {
                value: meaning.convert(raw),
                unit: meaning.unit.as_deref().unwrap_or_default(),
                severity: meaning.severity(raw) as u8,
            });
            Some(scrape::RegisterValue { board, register, value: reading.number()?.to_f64()?, converted })
        }))
    };
    note(format_args!("metrics at http://{}/metrics", scrape::serve_alone(address, page)?));
    Ok(())
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let period = arguments.every;
    if period < SHORTEST_PERIOD {
        return Err(bad_input(format!("the shortest period is {SHORTEST_PERIOD:?}")));
    }
    let boards = arguments.naming.matching(std::slice::from_ref(&arguments.boards))?;
    let mut options = SnapshotOptions::default();
    options.only.clone_from(&arguments.registers);
    let sampler = Sampler::new(&boards, &options)?;
    if sampler.values() > MAX_SERIES {
        return Err(bad_input(format!("these are more than the limit of {MAX_SERIES} values in each period")));
    }
    let mut session = Session::open(socket, &boards)?;
    let interrupted = session.interrupted.clone();
    let latest = Latest::default();
    arguments.metrics.map(|address| serve_metrics(address, latest.clone())).transpose()?;
    let file = arguments.csv.as_deref().filter(|&path| path != "-");
    let is_terminal = std::io::stdout().is_terminal() && file == arguments.csv.as_deref();
    let logs = arguments.csv.is_some() || (!is_terminal && arguments.metrics.is_none());
    let mut log = logs.then(|| Log::open(file, sampler.has_conversions())).transpose()?;
    let mut screen = is_terminal.then(Screen::open).transpose()?;

    let mut next = Instant::now();
    for number in 1.. {
        session.move_to_daemon();
        let gateway = &mut session.gateway;
        gateway.set_spin(Duration::ZERO);
        if !gateway.is_connected() {
            // If this fails, the period's values say that the gateway is lost.
            let _ = gateway.reconnect();
        }
        let time = SystemTime::now();
        let snapshot = Arc::new(sampler.take(gateway, Some(period * 4 / 5))?);
        *latest.lock().unwrap_or_else(PoisonError::into_inner) = Some((snapshot.clone(), Instant::now() + 2 * period));
        log.iter_mut().try_for_each(|log| log.add(time, &snapshot)).context("cannot write the values")?;
        if let Some(screen) = &mut screen {
            screen.show(time, snapshot.clone())?;
        }
        // Periods that have been missed are not made up for.
        next = (next + period).max(Instant::now());
        loop {
            if arguments.count.is_some_and(|count| number >= count) || interrupted.load(Ordering::Relaxed) {
                return Ok(Exit::Success);
            }
            let pause = next.saturating_duration_since(Instant::now()).min(SLICE);
            match &mut screen {
                Some(screen) => _ = interrupted.fetch_or(screen.is_told_to_quit(pause)?, Ordering::Relaxed),
                None => std::thread::sleep(pause),
            }
            if pause.is_zero() {
                break;
            }
        }
    }
    Ok(Exit::Success)
}
