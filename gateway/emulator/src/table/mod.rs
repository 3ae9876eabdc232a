//! The registers of a board that is made from a user's address table.

mod layout;
mod names;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use crateway_table::ChipBus;
pub use layout::Layout;
pub use names::{Found, load_values};
use rustc_hash::FxHashMap;

use crate::bus::{Device, Fault};
use crate::chips::{BusClock, ChipPlace, I2cMaster, PlainChip, SpiMaster};

const PAGE_WORDS: u32 = 256;
/// A port that can be read gives a bus error when it is this full. Any other forgets its oldest word.
const PORT_DEPTH: usize = 1 << 20;

/// The chips that each board gets.
#[derive(Clone, Debug, Default)]
pub struct Chips {
    pub i2c: Vec<ChipPlace>,
    pub spi: Vec<ChipPlace>,
    pub i2c_byte_time: Duration,
    pub spi_byte_time: Duration,
    pub clock: BusClock,
}

/// Registers and blocks are memory, and a port is a FIFO unless it has a pointer. Whatever the table lacks or forbids gives a bus error.
#[derive(Debug)]
pub struct TableBoard {
    layout: Arc<Layout>,
    /// Only those that have been written.
    pages: FxHashMap<u32, Box<[u32; PAGE_WORDS as usize]>>,
    ports: FxHashMap<u32, VecDeque<u32>>,
    /// The words behind ports that have pointers, by port and index.
    rams: FxHashMap<(u32, u32), u32>,
    /// By the address of their first register.
    pub i2c: BTreeMap<u32, I2cMaster>,
    pub spi: BTreeMap<u32, SpiMaster>,
}

/// The master that has this address among its registers, and the register's number.
fn master_at<M>(masters: &mut BTreeMap<u32, M>, registers: u32, address: u32) -> Option<(&mut M, u32)> {
    let (first, master) = masters.range_mut(address.saturating_sub(registers - 1)..=address).next_back()?;
    Some((master, address - first))
}

impl TableBoard {
    pub fn new(layout: Arc<Layout>, chips: &Chips) -> Result<TableBoard, String> {
        // A chip that is given by itself comes later, and so replaces the register file's.
        let places_on = |bus, given: &[ChipPlace]| {
            let described = layout.table.chips().values().filter(|chip| chip.bus == bus).map(ChipPlace::described);
            described.chain(given.iter().cloned()).collect::<Vec<_>>()
        };
        let mut i2c = BTreeMap::new();
        for place in &places_on(ChipBus::I2c, &chips.i2c) {
            let master = i2c.entry(layout.find(&place.master)?.address);
            let master = master.or_insert_with(|| I2cMaster::new(chips.i2c_byte_time, chips.clock.clone()));
            master.wires.chips.insert(place.address, PlainChip::new(place));
        }
        let mut spi: BTreeMap<u32, SpiMaster> = BTreeMap::new();
        for place in &places_on(ChipBus::Spi, &chips.spi) {
            let master = spi.entry(layout.find(&place.master)?.address);
            let master = master.or_insert_with(|| SpiMaster::new(chips.spi_byte_time, chips.clock.clone()));
            master.chips.insert(place.address, PlainChip::new(place));
        }
        Ok(TableBoard {
            layout,
            pages: FxHashMap::default(),
            ports: FxHashMap::default(),
            rams: FxHashMap::default(),
            i2c,
            spi,
        })
    }

    fn stored(&self, address: u32) -> u32 {
        self.pages.get(&(address / PAGE_WORDS)).map_or(0, |page| page[(address % PAGE_WORDS) as usize])
    }

    /// The word of a port's RAM that its pointer is at. The pointer then moves on.
    fn next_in_ram(&mut self, port: u32, (pointer, mask, size): (u32, u32, u32)) -> &mut u32 {
        let shift = mask.trailing_zeros();
        let size = if size > 1 { size } else { PORT_DEPTH as u32 };
        let index = (self.stored(pointer) & mask).unbounded_shr(shift) % size;
        self.store(pointer, ((index + 1) % size).unbounded_shl(shift), mask);
        self.rams.entry((port, index)).or_default()
    }

    fn store(&mut self, address: u32, word: u32, mask: u32) {
        let page = self.pages.entry(address / PAGE_WORDS).or_insert_with(|| Box::new([0; _]));
        let stored = &mut page[(address % PAGE_WORDS) as usize];
        *stored = *stored & !mask | word & mask;
    }
}

impl Device for TableBoard {
    fn read(&mut self, address: u32) -> Result<u32, Fault> {
        if let Some((master, register)) = master_at(&mut self.i2c, I2cMaster::REGISTERS, address) {
            return master.read(register);
        }
        if let Some((master, register)) = master_at(&mut self.spi, SpiMaster::REGISTERS, address) {
            return master.read(register);
        }
        let word = self.layout.at(address).filter(|word| word.is_readable).ok_or(Fault::Error)?;
        if let Some(pointer) = word.pointer {
            return Ok(*self.next_in_ram(address, pointer));
        }
        if word.is_port {
            return self.ports.get_mut(&address).and_then(VecDeque::pop_front).ok_or(Fault::Error);
        }
        let value = self.stored(address);
        if word.cleared_by_reading != 0 {
            self.store(address, 0, word.cleared_by_reading);
        }
        Ok(value)
    }

    fn write(&mut self, address: u32, data: u32) -> Result<(), Fault> {
        if let Some((master, register)) = master_at(&mut self.i2c, I2cMaster::REGISTERS, address) {
            return master.write(register, data);
        }
        if let Some((master, register)) = master_at(&mut self.spi, SpiMaster::REGISTERS, address) {
            return master.write(register, data);
        }
        let word = self.layout.at(address).filter(|word| word.is_writable).ok_or(Fault::Error)?;
        if let Some(pointer) = word.pointer {
            *self.next_in_ram(address, pointer) = data;
            return Ok(());
        }
        if !word.is_port {
            self.store(address, data, !word.fixed_bits());
            if let Some((shown_at, bits)) = word.read_back {
                self.store(shown_at, data, bits);
            }
            return Ok(());
        }
        let port = self.ports.entry(address).or_default();
        if port.len() >= PORT_DEPTH {
            if word.is_readable {
                return Err(Fault::Error);
            }
            port.pop_front();
        }
        port.push_back(data);
        Ok(())
    }
}
