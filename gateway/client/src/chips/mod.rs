//! Chips behind a board's OpenCores I2C and SPI masters. Their own register maps are the user's business.

mod i2c;
mod spi;
mod transfers;

use crateway_proto::job::{Master, MasterKind, Op, masters};
pub use transfers::{ChipReading, Transfers};

use crate::register::{Mask, Purpose, find_node};
use crate::{Board, Cause, Error, Gateway, Job, Mode, Node, Register, Report};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bus {
    I2c,
    Spi,
}

/// One chip, and the master that it hangs on. It serves every board that has the table which it was made with.
///
/// Each transfer is a [group](Job::begin_group), so two clients cannot garble it. It waits until the master is idle,
/// and if it is cut short, the gateway leaves the bus idle.
#[derive(Clone, Debug)]
pub struct Chip {
    bus: Bus,
    /// The core's registers, as a block.
    master: Register<'static>,
    /// For messages.
    name: String,
    address: u8,
    settings: ChipSettings,
}

/// What differs from chip to chip. Start from the default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChipSettings {
    /// Sets the master's clock, and enables it, before use. On I2C, SCL is the bus clock / 5 / (prescale + 1). On
    /// SPI, the clock is the bus clock / 2 / (prescale + 1).
    pub prescale: Option<u16>,
    /// The high byte of a register's number is first written to this register.
    pub page_register: Option<u8>,
    /// How many bytes a register's number has on the wire, the most significant first: 0 to 4. The default is 1.
    pub register_bytes: u8,
    /// SPI: 0, the default, or 1. The master has no others.
    pub mode: u8,
}

impl Default for ChipSettings {
    fn default() -> ChipSettings {
        ChipSettings { prescale: None, page_register: None, register_bytes: 1, mode: 0 }
    }
}

impl Chip {
    /// The chip with this 7-bit address. `master` is the core's node, or its first register.
    pub fn i2c<'r>(
        board: &Board,
        master: impl Into<Register<'r>>,
        address: u8,
        settings: ChipSettings,
    ) -> Result<Chip, Error> {
        if address > 0x7f {
            return Err(Error::Input(format!(
                "{address:#x} is not a 7-bit I2C address; leave out the bit for reading"
            )));
        }
        Chip::new(Bus::I2c, board, master.into(), address, settings)
    }

    /// The chip on this select line, from 0 to 7. A register's number is sent as it is, so it must hold the chip's
    /// own bit for reading or writing.
    pub fn spi<'r>(
        board: &Board,
        master: impl Into<Register<'r>>,
        select: u8,
        settings: ChipSettings,
    ) -> Result<Chip, Error> {
        if select > 7 {
            return Err(Error::Input(format!("the SPI master has the select lines 0 to 7, not {select}")));
        }
        Chip::new(Bus::Spi, board, master.into(), select, settings)
    }

    fn new(bus: Bus, board: &Board, master: Register, address: u8, settings: ChipSettings) -> Result<Chip, Error> {
        let fault = match settings {
            ChipSettings { register_bytes: 5.., .. } => Some("register_bytes is at most 4"),
            ChipSettings { mode: 2.., .. } => Some("the SPI master has only the modes 0 and 1"),
            ChipSettings { mode: 1, .. } if bus == Bus::I2c => Some("an I2C chip has no mode"),
            ChipSettings { page_register: Some(_), register_bytes: 0 | 2.., .. } => {
                Some("a page register needs register_bytes = 1")
            }
            _ => None,
        };
        if let Some(fault) = fault {
            return Err(Error::Input(fault.to_owned()));
        }
        let words = if bus == Bus::I2c { masters::i2c::REGISTERS } else { masters::spi::REGISTERS };
        let master = master.known(board)?;
        let name = match master.name() {
            Some(name) if master.device().is_none() => {
                check_room(board, name, words).map(|()| format!("{name}@{address:#x}"))?
            }
            _ => format!("chip {address:#x}"),
        };
        Ok(Chip { bus, master: master.as_block(board, words)?, name, address, settings })
    }

    /// True on SPI, where a register's number differs between reading and writing.
    #[doc(hidden)]
    pub fn is_on_spi(&self) -> bool {
        self.bus == Bus::Spi
    }

    /// Adds the step with which a group waits until the master is idle.
    fn claim_master(&self, job: &mut Job) -> Result<(), Error> {
        let register = self.core_register(job, masters::STATUS_REGISTER)?;
        let (status, _) = job.bus_word(&register, Purpose::Read)?;
        let kind = match self.bus {
            Bus::I2c => MasterKind::I2c { prescale: self.settings.prescale },
            Bus::Spi => MasterKind::Spi,
        };
        job.push_at(&register, Op::Claim(Master { kind, status }), None, Mask::ALL).map(drop)
    }

    fn core_register(&self, job: &Job, offset: u32) -> Result<Register<'static>, Error> {
        // Running one of the core's commands twice would send a byte twice.
        Ok(self.master.skipping(&job.board, offset)?.fifo())
    }
}

/// The table must have something at the core's last register: below the node, or beside it if it is the first register.
fn check_room(board: &Board, name: &str, words: u32) -> Result<(), Error> {
    let (node, offset) = find_node(board, name)?;
    let step = board.address_step();
    let last = node.address() + (u64::from(offset.unwrap_or(0)) + u64::from(words) - 1) * step;
    let covers = |node: &Node| {
        let stated = node.endpoint_width().and_then(|width| 1u64.checked_shl(width)).unwrap_or(0);
        let size = if node.mode() == Mode::Block { node.size().into() } else { 1 };
        (node.address()..node.address().saturating_add(stated.max(size * step))).contains(&last)
    };
    let is_first_register = node.mode() == Mode::Single && node.mask() == u32::MAX && node.endpoint_width().is_none();
    let around = match name.rsplit_once('.') {
        _ if !is_first_register => Some(node.clone()),
        Some((parent, _)) => board.table().and_then(|table| table.node(parent)),
        None => board.table().map(|table| table.root()),
    };
    match around.is_some_and(|around| covers(&around) || around.descendants().any(|node| covers(&node))) {
        true => Ok(()),
        false => Err(Error::Input(format!("{name:?} is too small for this bus master, which has {words} registers"))),
    }
}

impl Gateway {
    /// Reads `count` bytes from a chip's register on, in one transfer: at most 256 on I2C, and on SPI 16 with the
    /// register's number.
    pub fn chip_read(&mut self, board: &Board, chip: &Chip, register: u32, count: usize) -> Result<Vec<u8>, Error> {
        let mut job = Job::new(board);
        let mut transfers = Transfers::default();
        let reading = transfers.read(&mut job, chip, register, count)?;
        let report = self.run_transfers(job, transfers)?;
        Ok(reading.bytes(&report).unwrap_or_default())
    }

    /// Writes a register's number and then these bytes, in one transfer. A multiplexer takes just the number.
    pub fn chip_write(&mut self, board: &Board, chip: &Chip, register: u32, bytes: &[u8]) -> Result<(), Error> {
        let mut job = Job::new(board);
        let mut transfers = Transfers::default();
        transfers.write(&mut job, chip, register, bytes)?;
        self.run_transfers(job, transfers).map(drop)
    }

    /// Whether an I2C chip acknowledges its address. It is asked as for a read of one byte, which changes no register.
    #[doc(hidden)]
    pub fn chip_answers(&mut self, board: &Board, chip: &Chip) -> Result<bool, Error> {
        let bare =
            Chip { settings: ChipSettings { register_bytes: 0, page_register: None, ..chip.settings }, ..chip.clone() };
        match self.chip_read(board, &bare, 0, 1) {
            Err(Error::Job(failure)) if failure.cause == Some(Cause::NoAcknowledge) => Ok(false),
            result => result.map(|_| true),
        }
    }

    fn run_transfers(&mut self, mut job: Job, mut transfers: Transfers) -> Result<Report, Error> {
        transfers.end(&mut job)?;
        let report = self.run(&job)?;
        let Some(mut failure) = report.failure() else { return Ok(report) };
        transfers.explain(&mut failure);
        Err(Error::Job(Box::new(failure)))
    }
}
