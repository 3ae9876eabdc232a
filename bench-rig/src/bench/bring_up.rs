//! Loading a clock chip over I2C on every board of a crate.

use std::fs;
use std::sync::PoisonError;
use std::time::Duration;

use anyhow::{Result, ensure};
use crateway_emulator::table::Chips;

use super::hubs::RAISED_TIMEOUT;
use super::results::{CONTROLHUB, Contender, Metric, QUEUE_XDP, Results};
use super::stage::Stage;
use super::table_boards::TableBoards;
use super::workloads::on_emulator;

pub const TWELVE: Metric = on_emulator("a clock chip on 12 boards", "s");
pub const CRATE: Metric = on_emulator("a clock chip on 256 boards", "s");
pub const OVER_BUS_TIME: Metric = on_emulator("a clock chip on 12 boards, against the bus's own time", "×");

const PAGES: u32 = 9;
const REGISTERS_IN_PAGE: u32 = 50;
const BYTE_TIME: Duration = Duration::from_micros(90);
/// A write is the chip's address, the register and the value, and each page is selected by one more.
const BYTES: u32 = 3 * PAGES * (REGISTERS_IN_PAGE + 1);

const PLAN: &str = "connections = 'boards.xml'
[device.clock]\nkind = 'opencores-i2c'\nmaster = 'i2c'\naddress = 0x68\npage_register = 1\nprescale = 64
[[stage]]\nboards = '*'\nsteps = [{ apply = 'clock.txt', device = 'clock' }]";

/// No two are neighbours, so no driver can join them into one transfer.
fn settings() -> impl Iterator<Item = (u32, u32)> {
    let setting = |index| (index / REGISTERS_IN_PAGE) << 8 | (2 + index % REGISTERS_IN_PAGE * 2);
    (0..PAGES * REGISTERS_IN_PAGE).map(move |index| (setting(index), index % 255 + 1))
}

/// The plan is `clock.toml`, and the table `chips.xml`.
pub fn write_files(stage: &Stage) -> Result<()> {
    let names = ["low", "high", "control", "data", "command"];
    let nodes: String = (0..).zip(names).map(|(at, id)| format!("<node id='{id}' address='{at}'/>")).collect();
    fs::write(stage.folder.join("chips.xml"), format!("<node><node id='i2c'>{nodes}</node></node>"))?;
    let rows: String = settings().map(|(register, value)| format!("{register:#06x},{value:#04x}\n")).collect();
    fs::write(stage.folder.join("clock.txt"), format!("Address,Data\n{rows}"))?;
    Ok(fs::write(stage.folder.join("clock.toml"), PLAN)?)
}

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    write_files(stage)?;
    for (metric, count) in [(TWELVE, 12), (CRATE, 256)].into_iter().take(if stage.is_quick { 1 } else { 2 }) {
        let seconds = time_on_fresh_boards(stage, count, || {
            let _hub = stage.start_crateway("")?;
            stage.cores.seconds_of(&mut stage.command("configure clock.toml")?)
        })?;
        results.record(metric, Contender::named(QUEUE_XDP), seconds);
        if metric == TWELVE {
            results.record(OVER_BUS_TIME, Contender::named(QUEUE_XDP), seconds / (BYTES * BYTE_TIME).as_secs_f64());
        }
        if let Some(mut script) = stage.uhal_script(include_str!("uhal_i2c.py"), count)? {
            let seconds = time_on_fresh_boards(stage, count, || {
                let _hub = stage.start_controlhub(Some(RAISED_TIMEOUT))?;
                stage.cores.seconds_of(&mut script)
            })?;
            results.record(metric, Contender::named(CONTROLHUB), seconds);
        }
    }
    Ok(())
}

/// It also checks what every chip holds afterwards.
pub fn time_on_fresh_boards(stage: &Stage, count: usize, load: impl FnOnce() -> Result<f64>) -> Result<f64> {
    let chip = "i2c@0x68,page=1".parse().map_err(anyhow::Error::msg)?;
    let chips = Chips { i2c: vec![chip], i2c_byte_time: BYTE_TIME, ..Chips::default() };
    let boards = TableBoards::start(stage, "chips.xml", &chips, count)?;
    let seconds = load()?;
    for board in &boards.boards {
        let mut board = board.lock().unwrap_or_else(PoisonError::into_inner);
        let is_loaded = settings().all(|(register, value)| board.get(&format!("i2c@0x68[{register}]")) == Ok(value));
        ensure!(is_loaded, "a chip holds wrong values");
    }
    Ok(seconds)
}
