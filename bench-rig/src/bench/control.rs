//! A crate on the operator's screen: the poller, both servers, and a plain IOC over uHAL and ControlHub.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::PoisonError;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway_emulator::table::Chips;
use rustix::time::{ClockId, clock_gettime};

use super::hubs::RAISED_TIMEOUT;
use super::results::{Contender, Metric, Results};
use super::stage::Stage;
use super::table_boards::TableBoards;
use super::workloads::CRATE_BOARDS;
use crate::process::Child;

pub const POLLER: &str = "the poller alone";
pub const EPICS: &str = "crateway-epics";
pub const OPCUA: &str = "crateway-opcua";
const PLAIN_IOC: &str = "softioc, uHAL and ControlHub";

/// One load, and what is measured under it.
pub struct Size {
    registers: usize,
    pub cpu: Metric,
    memory: Metric,
    pub missed: Metric,
}

const fn size(registers: usize, [cpu, memory, missed]: [&'static str; 3]) -> Size {
    const fn metric(name: &'static str, unit: &'static str) -> Metric {
        Metric { boards: "256 emulated boards, read every second, with a tenth of the values changing", name, unit }
    }
    Size { registers, cpu: metric(cpu, "% of a core"), memory: metric(memory, "MB"), missed: metric(missed, "updates") }
}

pub const USUAL: Size =
    size(40, ["10,240 values, CPU with the hub", "10,240 values, memory with the hub", "10,240 values, missed"]);
const TENFOLD: Size =
    size(400, ["102,400 values, CPU with the hub", "102,400 values, memory with the hub", "102,400 values, missed"]);

const QUICK_BOARDS: usize = 8;
const START_TIMEOUT: Duration = Duration::from_secs(300);
/// Far less than a period, so that a subscriber can tell from two values how many periods lie between them.
const CHANGE_EVERY: Duration = Duration::from_millis(200);

struct Trial<'a> {
    stage: &'a Stage,
    size: &'a Size,
    boards: usize,
    window: Duration,
}

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    // An IOC of 100,000 records takes too long to start for that to be done in every round.
    let has_had_tenfold = results.best(TENFOLD.cpu, POLLER).is_some();
    let sizes = if stage.is_quick || has_had_tenfold { &[USUAL][..] } else { &[USUAL, TENFOLD] };
    let (boards, seconds) = if stage.is_quick { (QUICK_BOARDS, 1) } else { (CRATE_BOARDS, 4) };
    fs::write(stage.folder.join("subscriber.py"), include_str!("subscriber.py"))?;
    for size in sizes {
        let nodes: String = (0..size.registers).map(|at| format!("<node id='r{at}' address='{at}'/>\n")).collect();
        fs::write(stage.folder.join("served.xml"), format!("<node>\n{nodes}</node>"))?;
        let emulated = TableBoards::start(stage, "served.xml", &Chips::default(), boards)?;
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| keep_changing(&emulated, size.registers, &is_over));
            let result = Trial { stage, size, boards, window: Duration::from_secs(seconds) }.run(results);
            is_over.store(true, Ordering::Relaxed);
            result
        })?;
    }
    Ok(())
}

/// Every tenth register shows the monotonic clock, in milliseconds.
fn keep_changing(emulated: &TableBoards, registers: usize, is_over: &AtomicBool) {
    let names: Vec<_> = (0..registers).step_by(10).map(|at| at.to_string()).collect();
    while !is_over.load(Ordering::Relaxed) {
        let now = clock_gettime(ClockId::Monotonic);
        let milliseconds = ((now.tv_sec * 1000 + now.tv_nsec / 1_000_000) % (1 << 31)) as u32;
        for board in &emulated.boards {
            let mut board = board.lock().unwrap_or_else(PoisonError::into_inner);
            for name in &names {
                board.set(name, milliseconds).expect("the table has it");
            }
        }
        std::thread::sleep(CHANGE_EVERY);
    }
}

impl Trial<'_> {
    fn run(&self, results: &mut Results) -> Result<()> {
        let stage = self.stage;
        let served = ["*", "r*", "--connections", "boards.xml", "--socket", "jobs.sock"];
        let hub = stage.start_crateway("")?;
        let mut monitor = stage.command("monitor * r* --connections boards.xml --metrics 127.0.0.1:0")?;
        let monitor = self.start(POLLER, &mut monitor, "metrics at")?;
        self.record_cost(POLLER, [&monitor, &hub], results);
        drop(monitor);

        let Some(python) = &stage.python else { return Ok(()) };
        let mut epics = Command::new(python);
        self.serve(EPICS, epics.args(["-m", "crateway.epics"]).args(served), &hub, python, results)?;
        let opcua = std::env::current_exe()?.with_file_name(OPCUA);
        if opcua.exists() {
            self.serve(OPCUA, Command::new(opcua).args(served), &hub, python, results)?;
        } else {
            results.note(format!("{OPCUA} did not run: it is not beside this program."));
        }
        drop(hub);
        if let Some(mut script) = stage.uhal_script(include_str!("uhal_ioc.py"), self.boards)? {
            let hub = stage.start_controlhub(Some(RAISED_TIMEOUT))?;
            self.serve(PLAIN_IOC, &mut script, &hub, python, results)?;
        }
        Ok(())
    }

    fn output_of(&self, name: &str) -> Result<String> {
        Ok(fs::read_to_string(self.stage.folder.join(format!("{name}.out")))?)
    }

    /// Returns once its output has the word.
    fn start(&self, name: &str, command: &mut Command, word: &str) -> Result<Child> {
        let output = File::create(self.stage.folder.join(format!("{name}.out")))?;
        command.current_dir(&self.stage.folder).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        for variable in ["CA_ADDR", "CAS_INTF_ADDR", "CAS_BEACON_ADDR", "PVA_ADDR", "PVAS_INTF_ADDR"] {
            command.env(format!("EPICS_{variable}_LIST"), "127.0.0.1");
        }
        command.env("EPICS_CA_AUTO_ADDR_LIST", "NO").env("EPICS_PVA_AUTO_ADDR_LIST", "NO");
        // Otherwise an IOC that root runs locks the whole stack of every thread into memory.
        command.env("EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING", "NO");
        let mut child = self.stage.cores.on_both(|| Child::spawn(command))?;
        let began = Instant::now();
        while !self.output_of(name)?.contains(word) {
            let may_come = child.process.try_wait()?.is_none() && began.elapsed() < START_TIMEOUT;
            ensure!(may_come, "{name} never became ready: {}", self.output_of(name)?);
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(child)
    }

    fn record_cost(&self, name: &'static str, programs: [&Child; 2], results: &mut Results) {
        // A period begins as the server or its subscriber gets ready, and the window must not cut one in two.
        std::thread::sleep(Duration::from_millis(500));
        let used = || programs.iter().map(|program| program.cpu_time()).sum::<Duration>();
        let before = used();
        std::thread::sleep(self.window);
        let cpu = 100.0 * used().saturating_sub(before).div_duration_f64(self.window);
        let memory: u64 = programs.iter().map(|program| program.memory_bytes("VmRSS")).sum();
        results.record(self.size.cpu, Contender::named(name), cpu);
        results.record(self.size.memory, Contender::named(name), memory as f64 / 1e6);
    }

    fn serve(
        &self,
        name: &'static str,
        command: &mut Command,
        hub: &Child,
        python: &Path,
        results: &mut Results,
    ) -> Result<()> {
        let server = self.start(name, command, "ready")?;
        let mut subscriber = Command::new(python);
        subscriber.args(["subscriber.py", if name == OPCUA { "opcua" } else { "ca" }]);
        subscriber
            .args([self.boards, self.size.registers, self.window.as_secs() as usize + 1].map(|it| it.to_string()));
        let mut subscriber = self.start("subscriber", &mut subscriber, "ready").context(name)?;
        self.record_cost(name, [&server, hub], results);
        subscriber.wait(START_TIMEOUT)?;
        let output = self.output_of("subscriber")?;
        let missed = output.lines().find_map(|line| line.strip_prefix("missed ")?.parse().ok());
        results.record(self.size.missed, Contender::named(name), missed.with_context(|| format!("{name}: {output}"))?);
        Ok(())
    }
}
