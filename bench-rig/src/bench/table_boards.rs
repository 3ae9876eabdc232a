//! Boards made from a table, and whole commands that are timed on them.

use std::fs;
use std::net::SocketAddrV4;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use crateway_emulator::bus::Bus;
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{Rack, RunningRack, addresses};
use crateway_emulator::table::{Chips, Layout, TableBoard};

use super::hubs;
use super::stage::{self, Stage};
use crate::network::{FIRST_BOARD, Network};

/// Its connection file is `boards.xml` in the stage's folder, and its boards are `b0`, `b1` and so on.
pub struct TableBoards {
    pub boards: Vec<Arc<Mutex<TableBoard>>>,
    _rack: RunningRack,
    _network: Network,
}

/// `query` ends each URI.
pub fn write_connections(stage: &Stage, table: &str, count: usize, query: &str) -> Result<()> {
    let entry = |(index, address)| {
        format!("<connection id='b{index}' uri='ipbusudp-2.0://{address}{query}' address_table='file://{table}'/>\n")
    };
    let entries: String = addresses(FIRST_BOARD, count).enumerate().map(entry).collect();
    Ok(fs::write(stage.folder.join("boards.xml"), format!("<connections>\n{entries}</connections>"))?)
}

impl TableBoards {
    /// `table` is a file in the stage's folder.
    pub fn start(stage: &Stage, table: &str, chips: &Chips, count: usize) -> Result<TableBoards> {
        write_connections(stage, table, count, "")?;
        let layout = Arc::new(Layout::new(crateway::Table::load(stage.folder.join(table))?, 1));
        let mut rack = Rack::ipbus2(FIRST_BOARD, count, Build::with_ram(1));
        let mut boards = Vec::new();
        for index in 0..count {
            let board = Arc::new(Mutex::new(TableBoard::new(layout.clone(), chips).map_err(anyhow::Error::msg)?));
            *rack.bus(index) = Bus::of_device(board.clone());
            boards.push(board);
        }
        let network = Network::create(1, 1500)?;
        Ok(TableBoards { boards, _rack: stage::attach(&network, rack)?, _network: network })
    }
}

impl Stage {
    /// `crateway` with these arguments, in the stage's folder and on its gateway.
    pub fn command(&self, arguments: &str) -> Result<Command> {
        let mut command = hubs::crateway()?;
        command.current_dir(&self.folder).args(arguments.split(' ')).arg("--socket").arg(self.socket());
        command.stdout(Stdio::null());
        Ok(command)
    }

    /// A script that takes FOLDER HUB FIRST_IP BOARDS. None without Python or ControlHub.
    pub fn uhal_script(&self, text: &str, boards: usize) -> Result<Option<Command>> {
        self.uhal_script_through(hubs::PORT, text, boards)
    }

    pub fn uhal_script_through(&self, hub: SocketAddrV4, text: &str, boards: usize) -> Result<Option<Command>> {
        let Some(python) = self.python.as_ref().filter(|_| self.controlhub.is_some()) else { return Ok(None) };
        fs::write(self.folder.join("script.py"), text)?;
        let mut command = Command::new(python);
        command.arg(self.folder.join("script.py")).arg(&self.folder).env("TMPDIR", &self.folder);
        command.args([hub.to_string(), FIRST_BOARD.ip().to_string(), boards.to_string()]);
        Ok(Some(command))
    }
}
