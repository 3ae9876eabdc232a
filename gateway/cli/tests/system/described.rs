//! Boards that are made from a table and a register file of a test's own.

use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use crateway::Table;
use crateway_emulator::bus::{Bus, Cycle};
use crateway_emulator::rack::Rack;
use crateway_emulator::table::{Chips, Layout, TableBoard};

use crate::setup::*;

/// An I2C master at 0x10 and an SPI master at 0x18, for tables to end with.
pub const MASTERS: &str = "<node id='i2c' address='0x10' fwinfo='endpoint;width=3'/><node id='spi' address='0x18' fwinfo='endpoint;width=3'/>";

/// Its boards are `b0`, `b1` and so on, in `connections.xml`. Their buses keep a log.
pub struct Described {
    pub setup: Setup,
    pub boards: Vec<Arc<Mutex<TableBoard>>>,
}

impl Described {
    pub fn empty(count: usize) -> Described {
        let setup = Options { boards: count, ..Link::Loopback.options() }
            .start_with(|first| Rack::ipbus2(first, count, Default::default()));
        setup.copy_inputs();
        Described { setup, boards: Vec::new() }
    }

    /// Two boards. `chips` are as the emulator's command line has them, and those on SPI start with `spi`.
    pub fn start(nodes: &str, registers: &str, chips: &[&str]) -> Described {
        let mut rig = Described::empty(2);
        rig.setup.write_file("top.xml", format!("<node>{nodes}</node>"));
        if !registers.is_empty() {
            rig.setup.write_file("top.registers.toml", registers);
        }
        rig.use_table(&rig.setup.path("top.xml"), chips);
        rig
    }

    pub fn use_table(&mut self, table: &Path, chips: &[&str]) {
        let layout = Arc::new(Layout::new(Table::load(table).unwrap(), 1));
        let (spi, i2c): (Vec<_>, Vec<_>) = chips.iter().partition(|chip| chip.starts_with("spi"));
        let places = |texts: Vec<&&str>| texts.into_iter().map(|text| text.parse().unwrap()).collect();
        let chips = Chips { i2c: places(i2c), spi: places(spi), ..Chips::default() };
        let count = self.setup.options.boards;
        self.boards =
            (0..count).map(|_| Arc::new(Mutex::new(TableBoard::new(layout.clone(), &chips).unwrap()))).collect();
        for (index, board) in self.boards.iter().enumerate() {
            self.setup.rack.with(|rack| *rack.bus(index) = Bus::of_device(board.clone()));
            self.take_cycles(index);
        }
        let table = fs::canonicalize(table).unwrap();
        let entry = |index| {
            format!(
                "<connection id='b{index}' uri='{}' address_table='file://{}'/>",
                self.setup.uri(index),
                table.display()
            )
        };
        self.setup.write_file(
            "connections.xml",
            format!("<connections>{}</connections>", (0..count).map(entry).collect::<String>()),
        );
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(self.setup.command(arguments).env("CRATEWAY_CONNECTIONS", "connections.xml"))
    }

    /// On `b0`. The first step is on line 4.
    pub fn configure(&self, steps: &str, rest: &str, flags: &str) -> Ran {
        self.setup.write_file(
            "test.toml",
            format!("connections = 'connections.xml'\n[[stage]]\nboards = 'b0'\nsteps = [{steps}]\n{rest}"),
        );
        self.run(&format!("configure test.toml {flags}"))
    }

    pub fn get(&self, name: &str) -> u32 {
        self.boards[0].lock().unwrap().get(name).unwrap()
    }

    pub fn set(&self, name: &str, value: u32) {
        self.boards[0].lock().unwrap().set(name, value).unwrap();
    }

    /// Since the last call.
    pub fn take_cycles(&self, board: usize) -> Vec<Cycle> {
        self.setup.rack.with(|rack| rack.bus(board).log.replace(Vec::new()).unwrap_or_default())
    }

    /// Those of `b0` since the last call, each as its address and its word.
    pub fn take_writes(&self) -> Vec<(u32, u32)> {
        self.take_cycles(0)
            .into_iter()
            .filter(|cycle| cycle.is_write)
            .map(|cycle| (cycle.address, cycle.data))
            .collect()
    }
}
