//! Snapshots, restores, monitoring, and a FIFO to a file.

use std::fs;
use std::process::Stdio;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crateway::{Board, Gateway};
use crateway_emulator::bus::map;
use crateway_emulator::table::Chips;

use super::hubs::RAISED_TIMEOUT;
use super::responder::{self, Responder};
use super::results::{CONTROLHUB, Contender, Metric, QUEUE_XDP, Results, Spread};
use super::stage::Stage;
use super::table_boards::TableBoards;
use super::workloads::{CRATE_BOARDS, Figures, on_emulator, on_responder};
use crate::network::Network;
use crate::process::Child;

pub const SNAPSHOT_TIME: Metric = on_emulator("a snapshot of 256 boards with 2,000 registers", "s");
pub const SNAPSHOT_MEMORY: Metric = on_emulator("that snapshot, peak memory of the command", "MB");
pub const SNAPSHOT_GROWTH: Metric = on_emulator("that snapshot, against one of 26 boards", "×");
pub const DESCRIBED_COST: Metric =
    on_emulator("that snapshot with a register file of 500 entries, against without", "×");
pub const RESTORE_COST: Metric = on_emulator("restoring it where 1% differ, against taking it", "×");
pub const MONITOR_CPU: Metric = on_emulator("monitor of 256 boards and 20 registers, with the gateway", "% of a core");
pub const FIFO_RATE: Metric = on_responder("a FIFO to a file in memory", "MB/s");
pub const BLOCK_RATE: Metric = on_responder("as many words as a block read", "MB/s");

const REGISTERS: usize = 2000;
const ENTRIES: usize = 500;
/// Each ratio is the median of so many pairs, taken in turn.
const PAIRS: usize = 5;
const FOLDER_IN_MEMORY: &str = "/dev/shm";

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    let nodes: String = (0..REGISTERS).map(|at| format!("<node id='r{at:04}' address='{at}'/>\n")).collect();
    fs::write(stage.folder.join("registers.xml"), format!("<node>\n{nodes}</node>"))?;
    let boards = TableBoards::start(stage, "registers.xml", &Chips::default(), CRATE_BOARDS)?;
    let mut figures = through_crateway(stage, &boards)?;
    if let Some(mut script) = stage.uhal_script(include_str!("uhal_snapshot.py"), CRATE_BOARDS)? {
        let _hub = stage.start_controlhub(Some(RAISED_TIMEOUT))?;
        results.record(SNAPSHOT_TIME, Contender::named(CONTROLHUB), stage.cores.seconds_of(&mut script)?);
    }
    drop(boards);
    figures.extend(fifo(stage)?);
    for (metric, value) in figures {
        results.record(metric, Contender::named(QUEUE_XDP), value);
    }
    Ok(())
}

/// Names and patterns in equal parts, with kinds, formulas and limits. No register is left out by it.
fn register_file() -> String {
    let entry = |index: usize| match index % 4 {
        0 => format!(
            "[[register]]\nmatch = 'r{:04}'\nformula = 'val / 16 - 40'\nunit = 'C'\nwarn = {{ above = 70 }}\n",
            4 * index
        ),
        1 => format!("[[register]]\nmatch = 'r{:04}'\nnames = {{ 0 = 'idle', 1 = 'ready' }}\n", 4 * index),
        2 => format!("[[register]]\nmatch = 'r{:03}?'\nkind = 'setting'\n", index / 4),
        _ => format!("[[register]]\nmatch = '*{:03}'\nkind = 'setting'\n", index),
    };
    (0..ENTRIES).map(entry).collect()
}

/// Every hundredth register of every board gets this value.
fn scramble(boards: &TableBoards, value: u32) -> Result<()> {
    for board in &boards.boards {
        let mut board = board.lock().unwrap_or_else(PoisonError::into_inner);
        for register in (0..REGISTERS).step_by(100) {
            board.set(&register.to_string(), value).map_err(anyhow::Error::msg)?;
        }
    }
    Ok(())
}

fn costs_against_a_snapshot(stage: &Stage, boards: &TableBoards) -> Result<Figures> {
    fs::write(stage.folder.join("meanings.toml"), register_file())?;
    let seconds = |arguments: &str| {
        stage.cores.seconds_of(stage.command(&format!("{arguments} --connections boards.xml"))?.stderr(Stdio::null()))
    };
    let (mut described, mut restored) = (Vec::new(), Vec::new());
    for _ in 0..if stage.is_quick { 1 } else { PAIRS } {
        let with_file = seconds("snapshot * --output snapshot.csv --registers meanings.toml")?;
        let plain = seconds("snapshot * --output snapshot.csv")?;
        scramble(boards, 7)?;
        restored.push(seconds("restore snapshot.csv")? / plain);
        described.push(with_file / plain);
        let last = boards.boards[CRATE_BOARDS - 1].lock().unwrap_or_else(PoisonError::into_inner).get("r1900");
        ensure!(last == Ok(0), "the restore has not brought a register back");
    }
    let median = |ratios: &[f64]| Spread::of(ratios).map_or(f64::NAN, |spread| spread.median);
    Ok(vec![(DESCRIBED_COST, median(&described)), (RESTORE_COST, median(&restored))])
}

fn through_crateway(stage: &Stage, boards: &TableBoards) -> Result<Figures> {
    let hub = stage.start_crateway("")?;
    let snapshot = |boards: &str| -> Result<_> {
        let mut command =
            stage.command(&format!("snapshot {boards} --connections boards.xml --output snapshot.csv"))?;
        command.stderr(Stdio::null());
        Ok(command)
    };
    let seconds = stage.cores.seconds_of(&mut snapshot("*")?)?;
    let rows = fs::read_to_string(stage.folder.join("snapshot.csv"))?.lines().count();
    ensure!(rows == 1 + CRATE_BOARDS * REGISTERS, "the snapshot has {rows} rows");
    let tenth = stage.cores.seconds_of(&mut snapshot("b? b1? b2[0-5]")?)?;
    let memory = stage.cores.on_both(|| Child::spawn(&mut snapshot("*")?))?.peak_memory_bytes()?;

    let costs = costs_against_a_snapshot(stage, boards)?;
    let mut command = stage.command("monitor * r000? r001? --connections boards.xml --csv monitor.csv")?;
    let monitor = stage.cores.on_both(|| Child::spawn(&mut command))?;
    std::thread::sleep(Duration::from_millis(500));
    let used = || monitor.cpu_time() + hub.cpu_time();
    let before = used();
    let period = Duration::from_secs(if stage.is_quick { 1 } else { 5 });
    std::thread::sleep(period);
    let figures = vec![
        (SNAPSHOT_TIME, seconds),
        (SNAPSHOT_GROWTH, seconds / tenth),
        (SNAPSHOT_MEMORY, memory as f64 / 1e6),
        (MONITOR_CPU, 100.0 * (used() - before).div_duration_f64(period)),
    ];
    Ok([figures, costs].concat())
}

/// The file is in memory, so that this host's disk is not what is measured.
fn fifo(stage: &Stage) -> Result<Figures> {
    let network = Network::create(1, 1500)?;
    network.gateway.enter()?;
    let responder = Responder::load(&network)?;
    let _attached = responder.attach(&network)?;
    let _hub = stage.start_crateway("")?;
    let words: usize = if stage.is_quick { 1 << 18 } else { 12 << 20 };
    let megabytes = 4.0 * words as f64 / 1e6;
    let board = Board::new(&format!("ipbusudp-2.0://{}", responder::FIRST_BOARD))?;
    let mut gateway = Gateway::connect_to(stage.socket())?;
    let mut block = vec![1; words];
    let began = Instant::now();
    gateway.read_block_into(&board, u64::from(map::RAM), &mut block)?;
    let block_rate = megabytes / began.elapsed().as_secs_f64();

    let file = tempfile::NamedTempFile::new_in(FOLDER_IN_MEMORY)?;
    let mut command = stage.command(&format!("read {} {} --fifo --count {words}", board.uri(), map::RAM))?;
    let seconds = stage.cores.seconds_of(command.arg("--output").arg(file.path()).stderr(Stdio::null()))?;
    ensure!(file.path().metadata()?.len() == 4 * words as u64, "the file is not whole");
    Ok(vec![(BLOCK_RATE, block_rate), (FIFO_RATE, megabytes / seconds)])
}
