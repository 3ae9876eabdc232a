//! The OpenCores I2C and SPI masters, register by register, and plain chips behind them.

mod clock;
mod i2c;
mod i2c_wires;
mod spi;

use std::str::FromStr;

pub use clock::BusClock;
use crateway_text::parse_word;
pub use i2c::{BusTrouble, I2cMaster};
use rustc_hash::FxHashMap;
pub use spi::SpiMaster;

use crate::bus::{Device, Fault};

/// `NODE@ADDRESS[,page=REGISTER][,bytes=N]`. On SPI the address is the select line.
#[derive(Clone, Debug)]
pub struct ChipPlace {
    pub master: String,
    pub address: u8,
    pub page_register: Option<u8>,
    pub register_bytes: u8,
}

impl FromStr for ChipPlace {
    type Err = String;

    fn from_str(text: &str) -> Result<ChipPlace, String> {
        let at_most = |text: &str, most: u8| {
            let number = u8::try_from(parse_word(text)?).ok().filter(|&number| number <= most);
            number.ok_or_else(|| format!("{text} is above {most:#x}"))
        };
        let form = || format!("{text:?} is not NODE@ADDRESS[,page=REGISTER][,bytes=N]");
        let (master, rest) = text.rsplit_once('@').ok_or_else(form)?;
        let mut parts = rest.split(',');
        let address = at_most(parts.next().unwrap_or_default(), 0x7f)?;
        let mut place = ChipPlace { master: master.to_owned(), address, page_register: None, register_bytes: 1 };
        for part in parts {
            match part.split_once('=') {
                Some(("page", register)) => place.page_register = Some(at_most(register, 0xff)?),
                Some(("bytes", count)) => place.register_bytes = at_most(count, 2)?,
                _ => return Err(form()),
            }
        }
        Ok(place)
    }
}

/// Byte registers behind a pointer that counts up.
#[derive(Debug, Default)]
pub struct PlainChip {
    /// With a page register, the page is the high byte of the number.
    pub registers: FxHashMap<u32, u8>,
    /// Every register and byte that was written, if switched on.
    pub log: Option<Vec<(u32, u8)>>,
    page_register: Option<u8>,
    register_bytes: u8,
    page: u8,
    pointer: u16,
}

impl PlainChip {
    pub fn new(place: &ChipPlace) -> PlainChip {
        PlainChip { page_register: place.page_register, register_bytes: place.register_bytes, ..PlainChip::default() }
    }

    fn is_at_page_register(&self) -> bool {
        self.page_register.is_some_and(|register| self.pointer == u16::from(register))
    }

    /// The register under the pointer, which then moves on.
    fn next_register(&mut self) -> u32 {
        let register = u32::from(self.page) << 8 | u32::from(self.pointer);
        self.pointer = self.pointer.wrapping_add(1) & ((1u32 << (8 * self.register_bytes)) - 1) as u16;
        register
    }

    /// `place` counts the bytes of the transfer from 0. The first ones set the pointer.
    fn write(&mut self, place: usize, byte: u8) {
        if place < self.register_bytes.into() {
            self.pointer = if place == 0 { byte.into() } else { self.pointer << 8 | u16::from(byte) };
        } else if self.is_at_page_register() {
            self.page = byte;
            self.next_register();
        } else {
            let register = self.next_register();
            self.registers.insert(register, byte);
            if let Some(log) = &mut self.log {
                log.push((register, byte));
            }
        }
    }

    fn read(&mut self) -> u8 {
        let page = self.is_at_page_register().then_some(self.page);
        let register = self.next_register();
        page.or(self.registers.get(&register).copied()).unwrap_or(0)
    }
}

impl Device for I2cMaster {
    fn read(&mut self, register: u32) -> Result<u32, Fault> {
        Ok(self.read_register(register))
    }

    fn write(&mut self, register: u32, word: u32) -> Result<(), Fault> {
        self.write_register(register, word);
        Ok(())
    }
}

impl Device for SpiMaster {
    fn read(&mut self, register: u32) -> Result<u32, Fault> {
        Ok(self.read_register(register))
    }

    fn write(&mut self, register: u32, word: u32) -> Result<(), Fault> {
        self.write_register(register, word);
        Ok(())
    }
}
