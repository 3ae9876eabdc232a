//! What the workloads share that each build a network of their own.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use crateway_emulator::bus::map;
use crateway_emulator::rack::{Rack, RunningRack};

use super::driver::Front;
use super::hubs::{self, Cores, TUNINGS};
use super::responder::word_at;
use super::results::Results;
use crate::network::{BOARD_INTERFACE, Network};
use crate::process::Child;

/// It may leave the thread in another network namespace.
pub type Measure = fn(&Stage, &mut Results) -> Result<()>;

/// The network and the programs that all measurements of a run share.
pub struct Stage {
    pub cores: Cores,
    pub folder: PathBuf,
    pub controlhub: Option<String>,
    pub python: Option<PathBuf>,
    pub is_quick: bool,
}

impl Stage {
    /// Its client shares a core with the boards, so it does not spin.
    pub fn queue(&self) -> Front {
        Front::Queue(self.socket(), Some(Duration::ZERO))
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.join("jobs.sock")
    }

    pub fn start_crateway(&self, config: &str) -> Result<Child> {
        let file = self.folder.join("stage.toml");
        std::fs::write(&file, config)?;
        Ok(hubs::start_crateway(self.cores, &self.socket(), &format!("--link xdp --config {}", file.display()))?.0)
    }

    /// On the hub's core alone, since the boards need the other. None is its stock timeout.
    pub fn start_controlhub(&self, timeout: Option<Duration>) -> Result<Child> {
        let command = self.controlhub.as_deref().context("no command for ControlHub was given")?;
        hubs::start_controlhub(self.cores, command, TUNINGS[1], timeout)
    }
}

/// Moves the calling thread to the gateway's side.
pub fn attach(network: &Network, rack: Rack) -> Result<RunningRack> {
    network.gateway.enter()?;
    network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE))
}

/// With what the drivers expect to read.
pub fn fill_ram(rack: &mut Rack, words: u32) -> Result<()> {
    let boards: Vec<_> = rack.identities().map(|identity| identity.address).collect();
    for (index, board) in boards.into_iter().enumerate() {
        let ram = rack.bus(index).plain_ram(map::RAM, words as usize).context("the emulator lacks its RAM")?;
        for (address, word) in (map::RAM..).zip(ram) {
            *word = word_at(board, address);
        }
    }
    Ok(())
}
