//! One chip: where it hangs, and how its values become bytes.

use std::ops::Range;

use crateway_proto::job::{Master, MasterKind, Op, masters};
use crateway_table::{ByteOrder, ChipBus, ChipDescription, ChipSettings};

use crate::mask::Mask;
use crate::register::{Purpose, find_node};
use crate::{Board, Error, Job, Mode, Node, Register};

/// One chip, and the master that it hangs on. It serves every board that has the table which it was made with.
///
/// Each transfer is a [group](Job::begin_group), so two clients cannot garble it. It waits until the master is idle,
/// and if it is cut short, the gateway leaves the bus idle.
#[derive(Clone, Debug)]
pub struct Chip {
    pub(super) bus: ChipBus,
    /// The core's registers, as a block.
    pub(super) master: Register<'static>,
    /// For messages.
    pub(super) name: String,
    pub(super) address: u8,
    pub(super) settings: ChipSettings,
}

/// One value of a chip.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ChipRegister {
    /// Its settings give the size and the order of the value.
    pub chip: Chip,
    /// The register's number in the chip.
    pub number: u32,
}

impl ChipRegister {
    /// The one that the board's register file calls so, such as `sfp.temperature`.
    pub fn named(board: &Board, name: &str) -> Option<Result<ChipRegister, Error>> {
        let (chip, register) = board.table()?.chip_register(name)?;
        let chip = Chip::described(board, chip, register.settings);
        Some(chip.map(|chip| ChipRegister { chip: Chip { name: name.to_owned(), ..chip }, number: register.number }))
    }

    #[inline]
    pub(crate) fn behind(board: &Board, register: &Register) -> Option<Result<ChipRegister, Error>> {
        ChipRegister::named(board, register.name()?)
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
        Chip::new(ChipBus::I2c, board, master.into(), address, settings)
    }

    /// The chip on this select line, from 0 to 7. Unless the settings have a flag or a framing, a register's number is
    /// sent as it is, and so must hold the chip's own bit for reading or writing.
    pub fn spi<'r>(
        board: &Board,
        master: impl Into<Register<'r>>,
        select: u8,
        settings: ChipSettings,
    ) -> Result<Chip, Error> {
        Chip::new(ChipBus::Spi, board, master.into(), select, settings)
    }

    /// The `[device.NAME]` of the board's register file.
    pub fn named(board: &Board, name: &str) -> Result<Chip, Error> {
        let Some(chip) = board.table().and_then(|table| table.chips().get(name)) else {
            return Err(Error::Input(format!("{board} has no register file with a [device.{name}]")));
        };
        Chip::described(board, chip, chip.settings)
    }

    fn described(board: &Board, chip: &ChipDescription, settings: ChipSettings) -> Result<Chip, Error> {
        Chip::new(chip.bus, board, Register::parse(&chip.master, board), chip.address, settings)
    }

    fn new(bus: ChipBus, board: &Board, master: Register, address: u8, settings: ChipSettings) -> Result<Chip, Error> {
        settings.check(bus, address).map_err(Error::Input)?;
        let words = if bus == ChipBus::I2c { masters::i2c::REGISTERS } else { masters::spi::REGISTERS };
        let master = master.known(board)?;
        let name = match master.name() {
            Some(name) if master.device().is_none() => {
                check_room(board, name, words).map(|()| format!("{name}@{address:#x}"))?
            }
            _ => format!("chip {address:#x}"),
        };
        Ok(Chip { bus, master: master.as_block(board, words)?, name, address, settings })
    }

    /// The same chip, spoken to in another way.
    pub fn with_settings(&self, settings: ChipSettings) -> Result<Chip, Error> {
        settings.check(self.bus, self.address).map_err(Error::Input)?;
        Ok(Chip { settings, ..self.clone() })
    }

    /// What it was made with.
    pub fn settings(&self) -> ChipSettings {
        self.settings
    }

    /// Its master and its address, as messages give them.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// False on I2C.
    pub fn is_on_spi(&self) -> bool {
        self.bus == ChipBus::Spi
    }

    /// False for an SPI chip whose registers have one number for reading, and another for writing.
    pub fn can_read_back(&self) -> bool {
        !self.is_on_spi() || self.settings.tells_reads_from_writes()
    }

    /// True if both are the same chip of this board, however they are spoken to.
    pub fn is_same(&self, other: &Chip, board: &Board) -> bool {
        let place = |chip: &Chip| {
            let first = chip.master.resolve(board, Purpose::Read, 1).ok().map(|(block, _)| block.address);
            (chip.bus, chip.address, chip.master.device(), first)
        };
        place(self) == place(other)
    }

    /// How many bits one of its values has.
    pub fn value_bits(&self) -> u32 {
        8 * u32::from(self.settings.value_bytes)
    }

    /// The greatest of its values.
    pub fn value_mask(&self) -> u32 {
        u32::MAX >> (u32::BITS - self.value_bits())
    }

    /// As they go over the wire. A value that does not fit is refused.
    pub fn bytes_of(&self, values: &[u32]) -> Result<Vec<u8>, Error> {
        let length = usize::from(self.settings.value_bytes);
        let mut bytes = Vec::with_capacity(values.len() * length);
        for &value in values {
            if value > self.value_mask() {
                let bits = self.value_bits();
                return Err(Error::Input(format!(
                    "{value:#x} does not fit in the {bits} bits of a register of {}",
                    self.name
                )));
            }
            match self.settings.byte_order {
                ByteOrder::Big => bytes.extend(&value.to_be_bytes()[4 - length..]),
                ByteOrder::Little => bytes.extend(&value.to_le_bytes()[..length]),
            }
        }
        Ok(bytes)
    }

    /// The values in bytes that were read.
    pub fn values_of(&self, bytes: &[u8]) -> Vec<u32> {
        let append = |value: u32, &byte: &u8| value << 8 | u32::from(byte);
        let value_of = |bytes: &[u8]| match self.settings.byte_order {
            ByteOrder::Big => bytes.iter().fold(0, append),
            ByteOrder::Little => bytes.iter().rev().fold(0, append),
        };
        bytes.chunks(self.settings.value_bytes.into()).map(value_of).collect()
    }

    /// The transfers that write so many bytes from a register on, each with its register and its part of the bytes.
    /// There are several only where they cross the pages of an EEPROM.
    pub fn writes_for(&self, register: u32, count: usize) -> Vec<(u32, Range<usize>)> {
        let Some(page_bytes) = self.settings.page_bytes.map(usize::from).filter(|_| count > 0) else {
            return vec![(register, 0..count)];
        };
        let mut writes = Vec::new();
        let mut start = 0;
        while start < count {
            let first = register.saturating_add(start as u32);
            let end = count.min(start + page_bytes - first as usize % page_bytes);
            writes.push((first, start..end));
            start = end;
        }
        writes
    }

    /// Adds the step with which a group waits until the master is idle.
    pub(super) fn claim_master(&self, job: &mut Job) -> Result<(), Error> {
        let register = self.core_register(job, masters::STATUS_REGISTER)?;
        let (status, _) = job.bus_word(&register, Purpose::Read)?;
        let kind = match self.bus {
            ChipBus::I2c => MasterKind::I2c { prescale: self.settings.prescale },
            ChipBus::Spi => MasterKind::Spi,
        };
        job.push_at(&register, Op::Claim(Master { kind, status }), None, Mask::ALL).map(drop)
    }

    pub(super) fn core_register(&self, job: &Job, offset: u32) -> Result<Register<'static>, Error> {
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
    if around.is_some_and(|around| covers(&around) || around.descendants().any(|node| covers(&node))) {
        return Ok(());
    }
    Err(Error::Input(format!("{name:?} is too small for this bus master, which has {words} registers")))
}
