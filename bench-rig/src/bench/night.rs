//! What a replacement of the gateway and its journal cost.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway::Board;
use crateway_emulator::rack::addresses;
use crateway_journal::{Entry, Kind, Reader, Store};
use rustix::process::Signal;

use super::driver::{Driver, Front, Request};
use super::responder::{FIRST_BOARD, Responder};
use super::results::{Contender, Metric, PORT_XDP, QUEUE_XDP, Results, Spread};
use super::stage::Stage;
use super::workloads::{CRATE_BOARDS, on_responder};
use super::{hubs, load};
use crate::network::{GATEWAY_INTERFACE, Network};
use crate::process::Child;

pub const PAUSE: Metric = on_responder("the slowest job during a replacement, 256 boards", "ms");
const WRITE: Metric = on_responder("one write without the journal, p50", "µs");
pub const JOURNAL_COST: Metric = on_responder("one write with the journal, against one without", "×");
pub const MISSING: Metric = on_responder("missing from the journal at 50,000 writes a second", "writes");
pub const SEARCH: Metric = Metric { boards: "nothing", name: "one register among 10 million entries", unit: "s" };

/// The journal's cost is below the machine's drift, so it takes many pairs.
const PAIRS: usize = 15;
const PAIR_TURN: Duration = Duration::from_millis(400);
const WRITES_PER_SECOND: f64 = 50_000.0;
const PATIENCE: Duration = Duration::from_secs(30);

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    let network = Network::create(1, 1500)?;
    network.gateway.enter()?;
    let responder = Responder::load(&network)?;
    let _attached = responder.attach(&network)?;
    let queue = Front::Queue(stage.socket(), None);
    for (name, front) in [(QUEUE_XDP, &queue), (PORT_XDP, &Front::Port(hubs::PORT))] {
        results.record(PAUSE, Contender::named(name), slowest_job(stage, front)?.as_secs_f64() * 1e3);
    }

    let duration = Duration::from_millis(if stage.is_quick { 30 } else { 1000 });
    let file = stage.folder.join("journal.sqlite");
    let with_journal = format!("journal = '{}'", file.display());
    let (without, cost) = cost_of_journal(stage, &queue, &with_journal)?;
    remove_journal(&file);

    let mut hub = stage.start_crateway(&with_journal)?;
    let mut driver = queue.blocking().driver(addresses(FIRST_BOARD, CRATE_BOARDS), Request::ShortWrite(1))?;
    let writes = load::fixed_rate(driver.as_mut(), CRATE_BOARDS, WRITES_PER_SECOND, 10 * duration)?.0.len();
    hub.signal(Signal::TERM);
    hub.wait(PATIENCE)?;
    let missing = writes.saturating_sub(writes_in(&file)?);
    remove_journal(&file);

    let search = search(stage, &file, if stage.is_quick { 10_000 } else { 10_000_000 })?;
    remove_journal(&file);
    for (metric, value) in [(WRITE, without), (JOURNAL_COST, cost), (MISSING, missing as f64), (SEARCH, search)] {
        results.record(metric, Contender::named(QUEUE_XDP), value);
    }
    Ok(())
}

/// The time for one write without the journal, and how many times as long it takes with it.
fn cost_of_journal(stage: &Stage, queue: &Front, with_journal: &str) -> Result<(f64, f64)> {
    let (pairs, duration) = if stage.is_quick { (1, Duration::from_millis(30)) } else { (PAIRS, PAIR_TURN) };
    let one_write = |config: &str| {
        let _hub = stage.start_crateway(config)?;
        let mut driver = queue.driver([FIRST_BOARD], Request::ShortWrite(1))?;
        anyhow::Ok(load::closed_loop(driver.as_mut(), 1, duration)?.micros_at(0.5))
    };
    let (mut times, mut costs) = (Vec::new(), Vec::new());
    for _ in 0..pairs {
        let without = one_write("")?;
        times.push(without);
        costs.push(one_write(with_journal)? / without);
    }
    let median = |figures: &[f64]| anyhow::Ok(Spread::of(figures).context("nothing was measured")?.median);
    Ok((median(&times)?, median(&costs)?))
}

fn remove_journal(file: &Path) {
    for extension in ["sqlite", "sqlite-wal", "sqlite-shm"] {
        let _ = fs::remove_file(file.with_extension(extension));
    }
}

/// Every board always has a job open.
fn slowest_job(stage: &Stage, front: &Front) -> Result<Duration> {
    let mut old = stage.start_crateway("")?;
    let mut driver = front.driver(addresses(FIRST_BOARD, CRATE_BOARDS), Request::Word)?;
    (0..CRATE_BOARDS).try_for_each(|slot| driver.round_trip(slot))?;
    let mut command = hubs::crateway()?;
    command.args(["serve", "--replace", "--link", "xdp", "--interface", GATEWAY_INTERFACE, "--cpus"]);
    command.arg(stage.cores.hub.to_string()).arg("--socket").arg(stage.socket());
    let _new = stage.cores.on_both(|| Child::spawn(command.stdout(Stdio::null()).stderr(Stdio::null())))?;
    let (began, mut replaced_at) = (Instant::now(), None);
    keep_busy(driver.as_mut(), || {
        ensure!(began.elapsed() < PATIENCE, "the gateway is not replaced");
        if replaced_at.is_none() && old.process.try_wait()?.is_some() {
            replaced_at = Some(Instant::now());
        }
        Ok(replaced_at.is_some_and(|at| at.elapsed() > Duration::from_millis(300)))
    })
}

/// Returns the longest time that a job took.
fn keep_busy(driver: &mut dyn Driver, mut is_over: impl FnMut() -> Result<bool>) -> Result<Duration> {
    let mut started = [Instant::now(); CRATE_BOARDS];
    (0..CRATE_BOARDS).try_for_each(|slot| driver.start(slot))?;
    let (mut slowest, mut open) = (Duration::ZERO, CRATE_BOARDS);
    while open > 0 {
        let slot = driver.finish(Some(PATIENCE))?.context("a job never ends")?;
        slowest = slowest.max(std::mem::replace(&mut started[slot], Instant::now()).elapsed());
        if open < CRATE_BOARDS || (slot == 0 && is_over()?) {
            open -= 1;
        } else {
            driver.start(slot)?;
        }
    }
    Ok(slowest)
}

fn writes_in(file: &Path) -> Result<u64> {
    let (mut reader, mut count) = (Reader::open(file, Default::default())?, 0);
    while let Some(entries) = reader.next_batch()? {
        count += entries.iter().filter(|entry| entry.kind == Kind::Write).count() as u64;
    }
    Ok(count)
}

/// The whole command, on writes that are spread evenly over 100 registers of each board.
fn search(stage: &Stage, file: &Path, entries: usize) -> Result<f64> {
    let uris: Vec<_> = addresses(FIRST_BOARD, CRATE_BOARDS).map(|board| format!("ipbusudp-2.0://{board}")).collect();
    let boards = uris.iter().map(|uri| Ok(Board::new(uri)?.target())).collect::<Result<Vec<_>>>()?;
    let entry = |index: usize| {
        let address = Some((index / CRATE_BOARDS % 100) as u64);
        let (board, value, outcome) = (Some(boards[index % CRATE_BOARDS]), Some(index as u32), Some("done".to_owned()));
        Entry { board, address, last_address: address, count: Some(1), value, outcome, ..Entry::now(Kind::Write) }
    };
    let mut store = Store::open(file, u64::MAX)?;
    for first in (0..entries).step_by(10_000) {
        store.add((first..first + 10_000).map(entry))?;
    }
    drop(store);
    let found = stage.folder.join("found");
    let mut command = stage.command(&format!("journal {} 7 --file {}", uris[0], file.display()))?;
    let seconds = stage.cores.seconds_of(command.stdout(fs::File::create(&found)?))?;
    let expected = (7 * CRATE_BOARDS..entries).step_by(100 * CRATE_BOARDS).count();
    ensure!(fs::read_to_string(found)?.lines().count() == expected, "the search has not found {expected} writes");
    Ok(seconds)
}
