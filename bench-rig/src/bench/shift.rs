//! Snapshots, monitoring, and a FIFO to a file.

use std::fs;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crateway::{Board, Gateway};
use crateway_emulator::bus::map;
use crateway_emulator::table::Chips;

use super::hubs::RAISED_TIMEOUT;
use super::responder::{self, Responder};
use super::results::{CONTROLHUB, Contender, Metric, QUEUE_XDP, Results};
use super::stage::Stage;
use super::table_boards::TableBoards;
use super::workloads::{CRATE_BOARDS, Figures, on_emulator, on_responder};
use crate::network::Network;
use crate::process::Child;

pub const SNAPSHOT_TIME: Metric = on_emulator("a snapshot of 256 boards with 2,000 registers", "s");
pub const SNAPSHOT_MEMORY: Metric = on_emulator("that snapshot, peak memory of the command", "MB");
pub const SNAPSHOT_GROWTH: Metric = on_emulator("that snapshot, against one of 26 boards", "×");
pub const MONITOR_CPU: Metric = on_emulator("monitor of 256 boards and 20 registers, with the gateway", "% of a core");
pub const FIFO_RATE: Metric = on_responder("a FIFO to a file in memory", "MB/s");
pub const BLOCK_RATE: Metric = on_responder("as many words as a block read", "MB/s");

const REGISTERS: usize = 2000;
const FOLDER_IN_MEMORY: &str = "/dev/shm";

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    let nodes: String = (0..REGISTERS).map(|at| format!("<node id='r{at:04}' address='{at}'/>\n")).collect();
    fs::write(stage.folder.join("registers.xml"), format!("<node>\n{nodes}</node>"))?;
    let boards = TableBoards::start(stage, "registers.xml", &Chips::default(), CRATE_BOARDS)?;
    let mut figures = through_crateway(stage)?;
    if let Some(mut script) = stage.uhal_script(include_str!("uhal_snapshot.py"), CRATE_BOARDS)? {
        let _hub = stage.start_controlhub(Some(RAISED_TIMEOUT))?;
        results.record(SNAPSHOT_TIME, Contender::named(CONTROLHUB), stage.cores.seconds_of(&mut script)?);
    }
    drop(boards);
    figures.extend(fifo(stage)?);
    figures.into_iter().for_each(|(metric, value)| results.record(metric, Contender::named(QUEUE_XDP), value));
    Ok(())
}

fn through_crateway(stage: &Stage) -> Result<Figures> {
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

    let mut command = stage.command("monitor * r000? r001? --connections boards.xml --csv monitor.csv")?;
    let monitor = stage.cores.on_both(|| Child::spawn(&mut command))?;
    std::thread::sleep(Duration::from_millis(500));
    let used = || monitor.cpu_time() + hub.cpu_time();
    let before = used();
    let period = Duration::from_secs(if stage.is_quick { 1 } else { 5 });
    std::thread::sleep(period);
    Ok(vec![
        (SNAPSHOT_TIME, seconds),
        (SNAPSHOT_GROWTH, seconds / tenth),
        (SNAPSHOT_MEMORY, memory as f64 / 1e6),
        (MONITOR_CPU, 100.0 * (used() - before).div_duration_f64(period)),
    ])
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
