//! Whole plans: against a uHAL script, and how their cost grows.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;
use zerocopy::IntoBytes;

use super::hubs::{self, Cores};
use super::results::Metric;
use super::workloads::{Figures, on_emulator};
use crate::network::FIRST_BOARD;
use crate::process::Child;
use crateway_emulator::bus::map;
use crateway_emulator::rack::addresses;

pub const PLAN_TIME: Metric = on_emulator("the 256-board plan", "s");
pub const PLAN_MEMORY: Metric = on_emulator("the 256-board plan, peak memory of the command", "MiB");
pub const BOARDS_TIME: Metric = on_emulator("10× the boards: time", "×");
pub const BOARDS_MEMORY: Metric = on_emulator("10× the boards: memory", "×");
pub const STEPS_TIME: Metric = on_emulator("10× the steps: time", "×");
pub const STEPS_MEMORY: Metric = on_emulator("10× the steps: memory", "×");
pub const NODES_TIME: Metric = Metric { boards: "no boards", name: "10× the table's nodes: time", unit: "×" };
pub const NODES_MEMORY: Metric = Metric { name: "10× the table's nodes: memory", ..NODES_TIME };
pub const TABLE_TIME: Metric = Metric { name: "loading a table of 100,000 nodes", unit: "s", ..NODES_TIME };

/// The files of a plan with so many boards, masked writes and table nodes.
#[derive(Clone, Copy)]
struct Size {
    boards: usize,
    writes: usize,
    nodes: usize,
    loads: bool,
}

/// The plan benchmark, with the files that it has written.
pub struct Plans {
    folder: PathBuf,
    cores: Cores,
    standard: Size,
}

impl Plans {
    pub fn new(folder: &Path, cores: Cores, boards: usize) -> Result<Plans> {
        let lut: Vec<u32> = (0..map::RAM_WORDS).map(|_| fastrand::u32(..)).collect();
        fs::write(folder.join("lut.bin"), lut.as_bytes())?;
        fs::write(folder.join("uhal_plan.py"), include_str!("uhal_plan.py"))?;
        Ok(Plans {
            folder: folder.to_owned(),
            cores,
            standard: Size { boards, writes: 1000, nodes: 1250, loads: true },
        })
    }

    fn write(&self, size: Size) -> Result<()> {
        let mut table = format!("<node>\n<node id='counter' address='{}'/>\n", map::COUNTER);
        writeln!(table, "<node id='lut' address='{}' mode='block' size='{}'/>", map::RAM, map::RAM_WORDS)?;
        let fields: String =
            (0..4).map(|field| format!("<node id='f{field}' mask='{:#x}'/>\n", 0xffu32 << (8 * field))).collect();
        (0..size.nodes / 5).try_for_each(|register| {
            writeln!(table, "<node id='r{register}' address='{register}'>\n{fields}</node>")
        })?;
        fs::write(self.folder.join("table.xml"), table + "</node>")?;

        let entry = |(index, address)| {
            format!("<connection id='b{index}' uri='ipbusudp-2.0://{address}' address_table='file://table.xml'/>\n")
        };
        let entries: String = addresses(FIRST_BOARD, size.boards).enumerate().map(entry).collect();
        fs::write(self.folder.join("connections.xml"), format!("<connections>\n{entries}</connections>"))?;

        let mut plan = "connections = 'connections.xml'\n[[stage]]\nboards = '*'\nsteps = [\n".to_owned();
        for index in 0..size.writes {
            writeln!(plan, "{{ write = 'r{}.f{}', value = {} }},", index % 1000 / 4, index % 4, index % 256)?;
            if index % 100 == 99 {
                plan += "{ wait = 'counter', above = 0 },\n";
            }
        }
        let load = if size.loads { "{ load = 'lut', file = 'lut.bin', verify = true }," } else { "" };
        Ok(fs::write(self.folder.join("plan.toml"), plan + load + "]")?)
    }

    /// The whole command's time, and from a second run its peak memory in MiB.
    fn cost(&self, size: Size, socket: Option<&Path>) -> Result<(f64, f64)> {
        self.write(size)?;
        let mut command = hubs::crateway()?;
        command.current_dir(&self.folder).args(["configure", "plan.toml"]);
        match socket {
            Some(socket) => command.arg("--socket").arg(socket),
            None => command.arg("--dry-run"),
        };
        let seconds = self.cores.seconds_of(command.stdout(Stdio::null()))?;
        let peak = self.cores.on_both(|| Child::spawn(&mut command))?.peak_memory_bytes()?;
        Ok((seconds, peak as f64 / f64::from(1 << 20)))
    }

    pub fn through_crateway(&self, socket: &Path) -> Result<Figures> {
        let (seconds, memory) = self.cost(self.standard, Some(socket))?;
        Ok(vec![(PLAN_TIME, seconds), (PLAN_MEMORY, memory)])
    }

    pub fn through_uhal(&self, python: &Path) -> Result<Figures> {
        self.write(self.standard)?;
        let mut command = Command::new(python);
        command.arg(self.folder.join("uhal_plan.py")).arg(&self.folder).env("TMPDIR", &self.folder);
        command.args([hubs::PORT.to_string(), FIRST_BOARD.ip().to_string(), self.standard.boards.to_string()]);
        Ok(vec![(PLAN_TIME, self.cores.seconds_of(command.stdout(Stdio::null()))?)])
    }

    pub fn growth(&self, socket: &Path) -> Result<Figures> {
        let standard = self.standard;
        let unloaded = Size { loads: false, ..standard };
        let alone = Size { boards: 1, ..standard };
        let tenth = (standard.boards / 10).max(1);
        let mut figures = Vec::new();
        for (small, large, socket, time, memory) in [
            (
                Size { boards: tenth, ..standard },
                Size { boards: 10 * tenth, ..standard },
                Some(socket),
                BOARDS_TIME,
                BOARDS_MEMORY,
            ),
            (unloaded, Size { writes: 10_000, ..unloaded }, Some(socket), STEPS_TIME, STEPS_MEMORY),
            (Size { nodes: 10_000, ..alone }, Size { nodes: 100_000, ..alone }, None, NODES_TIME, NODES_MEMORY),
        ] {
            let small = self.cost(small, socket)?;
            let large = self.cost(large, socket)?;
            figures.extend([(time, large.0 / small.0), (memory, large.1 / small.1)]);
            if socket.is_none() {
                figures.push((TABLE_TIME, large.0));
            }
        }
        Ok(figures)
    }
}
