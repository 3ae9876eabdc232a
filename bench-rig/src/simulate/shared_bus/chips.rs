//! The masters and chips of a simulated board, and the transfers that clients make with them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use crateway::{Board, Chip, ChipSettings};
use crateway_emulator::bus::{Bus, Device, Slave};
use crateway_emulator::chips::{BusClock, ChipPlace, I2cMaster, PlainChip, SpiMaster};
use crateway_proto::job::masters::i2c;
use fastrand::Rng;

/// In words.
pub const I2C_MASTER: u32 = 0x10;
pub const SPI_MASTER: u32 = 0x20;
/// A transfer has so many registers to itself.
pub const MOST_BYTES: u32 = 8;
/// Registers from here on are only read.
const FIRST_CONSTANT: u32 = 0x7f80;
const PAGE_REGISTER: u8 = 1;
const SPI_READING: u32 = 0x8000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Prom,
    /// It has pages.
    Clock,
    /// Nothing answers at its address.
    Absent,
    /// On SPI.
    Converter,
}

impl Part {
    pub const PRESENT: [Part; 3] = [Part::Prom, Part::Clock, Part::Converter];

    pub fn address(self) -> u8 {
        match self {
            Part::Prom => 0x50,
            Part::Clock => 0x68,
            Part::Absent => 0x33,
            Part::Converter => 2,
        }
    }

    fn place(self) -> ChipPlace {
        let page_register = (self == Part::Clock).then_some(PAGE_REGISTER);
        let register_bytes = if self == Part::Clock { 1 } else { 2 };
        ChipPlace { page_register, register_bytes, ..ChipPlace::plain("", self.address()) }
    }

    /// `step` is the number of addresses in a word.
    pub fn chip(self, board: &Board, step: u64, prescale: Option<u16>) -> Result<Chip> {
        let mut settings = ChipSettings::default();
        settings.prescale = prescale;
        settings.page_register = self.place().page_register;
        settings.register_bytes = self.place().register_bytes;
        Ok(match self {
            Part::Converter => Chip::spi(board, u64::from(SPI_MASTER) * step, self.address(), settings)?,
            _ => Chip::i2c(board, u64::from(I2C_MASTER) * step, self.address(), settings)?,
        })
    }

    /// What a register is given or holds. Half of them begin with a 0, with which a chip can hold the bus.
    pub fn byte_at(self, register: u32) -> u8 {
        ((register ^ u32::from(self.address()) << 16).wrapping_mul(0x9e37_79b9) >> 24) as u8
    }

    fn emulated(self) -> (u8, PlainChip) {
        let mut chip = PlainChip::new(&self.place());
        chip.registers
            .extend((FIRST_CONSTANT..FIRST_CONSTANT + 0x80).map(|register| (register, self.byte_at(register))));
        chip.log = Some(Vec::new());
        (self.address(), chip)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub part: Part,
    pub is_write: bool,
    pub register: u32,
    pub count: u32,
}

impl Transfer {
    /// No two transfers with different numbers write the same register.
    pub fn invent(number: usize, part: Part, random: &mut Rng) -> Transfer {
        let count = random.u32(1..=MOST_BYTES);
        if random.bool() {
            return Transfer { part, is_write: false, register: FIRST_CONSTANT + random.u32(..0x70), count };
        }
        // Sixteen on each page, clear of the page register.
        let register = (number as u32 / 16) << 8 | (0x80 + number as u32 % 16 * MOST_BYTES);
        Transfer { part, is_write: true, register, count }
    }

    /// As the chip wants it on the wire.
    pub fn register_number(&self) -> u32 {
        if self.part == Part::Converter && !self.is_write { self.register | SPI_READING } else { self.register }
    }

    pub fn bytes(&self) -> Vec<u8> {
        (self.register..self.register + self.count).map(|register| self.part.byte_at(register)).collect()
    }
}

/// Handles to what is on a board's bus.
pub struct Masters {
    pub i2c: Arc<Mutex<I2cMaster>>,
    pub spi: Arc<Mutex<SpiMaster>>,
}

impl Masters {
    /// The I2C master is enabled.
    pub fn put_on(bus: &mut Bus, byte_time: Duration, clock: &BusClock) -> Masters {
        let mut i2c = I2cMaster::new(byte_time, clock.clone());
        i2c.wires.chips.extend([Part::Prom, Part::Clock].map(Part::emulated));
        i2c.write(i2c::CONTROL, i2c::ENABLED).expect("a master takes every write");
        let mut spi = SpiMaster::new(byte_time / 4, clock.clone());
        spi.chips.extend([Part::Converter.emulated()]);

        let masters = Masters { i2c: Arc::new(i2c.into()), spi: Arc::new(spi.into()) };
        bus.overlay(I2C_MASTER, I2cMaster::REGISTERS, Slave::Device(masters.i2c.clone()));
        bus.overlay(SPI_MASTER, SpiMaster::REGISTERS, Slave::Device(masters.spi.clone()));
        masters
    }

    pub fn with_i2c<R>(&self, act: impl FnOnce(&mut I2cMaster) -> R) -> R {
        act(&mut self.i2c.lock().expect("nothing panics while it is held"))
    }

    fn with_spi<R>(&self, act: impl FnOnce(&mut SpiMaster) -> R) -> R {
        act(&mut self.spi.lock().expect("nothing panics while it is held"))
    }

    /// Every register and byte that a chip has been given.
    pub fn writes_to(&self, part: Part) -> Vec<(u32, u8)> {
        let log = match part {
            Part::Converter => self.with_spi(|spi| spi.chips[&part.address()].log.clone()),
            _ => self.with_i2c(|i2c| i2c.wires.chips[&part.address()].log.clone()),
        };
        log.unwrap_or_default()
    }

    /// Commands and writes that came while a master was at work.
    pub fn disturbances(&self) -> u64 {
        self.with_i2c(|i2c| i2c.commands_too_early) + self.with_spi(|spi| spi.writes_too_early)
    }
}
