//! A chip that is nothing but registers behind a pointer, which counts up.

use crateway_proto::time::Time;
use rustc_hash::FxHashMap;

use super::place::ChipPlace;

#[derive(Debug)]
pub struct PlainChip {
    /// By [`PlainChip::place_of`]. For a chip of byte registers that is the register's number, with its page as the high byte.
    pub registers: FxHashMap<u32, u8>,
    /// Every place and byte that was written, if switched on.
    pub log: Option<Vec<(u32, u8)>>,
    pub habits: ChipPlace,
    page: u8,
    pointer: u32,
    /// Of the register under the pointer.
    byte: u8,
    /// A byte has been stored since the last stop.
    has_stored: bool,
    busy_until: Time,
}

impl PlainChip {
    pub fn new(place: &ChipPlace) -> PlainChip {
        PlainChip {
            registers: FxHashMap::default(),
            log: None,
            habits: place.clone(),
            page: 0,
            pointer: 0,
            byte: 0,
            has_stored: false,
            busy_until: Time::default(),
        }
    }

    /// Where a byte of a register's value is kept, counted from the first on the wire.
    pub fn place_of(&self, register: u32, byte: u8) -> u32 {
        register.wrapping_mul(self.habits.width.into()).wrapping_add(byte.into())
    }

    fn is_at_page_register(&self) -> bool {
        self.habits.page_register.is_some_and(|register| self.pointer == u32::from(register))
    }

    /// The register under the pointer and the place of its next byte. The pointer then moves on.
    fn next_byte(&mut self) -> (u32, u32) {
        let register = u32::from(self.page) << 8 | self.pointer;
        let place = self.place_of(register, self.byte);
        self.byte = (self.byte + 1) % self.habits.width;
        if self.byte == 0 {
            self.pointer = self.pointer.wrapping_add(1) & ((1u64 << (8 * self.habits.register_bytes)) - 1) as u32;
        }
        (register, place)
    }

    /// `place` counts the bytes of the transfer from 0. The first ones set the pointer.
    pub(super) fn write(&mut self, place: usize, byte: u8) {
        if place < self.habits.register_bytes.into() {
            self.pointer = if place == 0 { byte.into() } else { self.pointer << 8 | u32::from(byte) };
            self.byte = 0;
            return;
        }
        if self.is_at_page_register() {
            self.page = byte;
            self.next_byte();
            return;
        }
        let before = self.pointer;
        let (register, place) = self.next_byte();
        if let Some(page_bytes) = self.habits.page_bytes.map(u32::from) {
            self.pointer = before - before % page_bytes + self.pointer % page_bytes;
        }
        self.registers.insert(place, if self.habits.strobes.contains(&register) { 0 } else { byte });
        self.has_stored = true;
        if let Some(log) = &mut self.log {
            log.push((place, byte));
        }
    }

    pub(super) fn read(&mut self) -> u8 {
        let page = self.is_at_page_register().then_some(self.page);
        let (register, place) = self.next_byte();
        let byte = page.or(self.registers.get(&place).copied()).unwrap_or(0);
        if self.habits.cleared_by_reading.contains(&register) {
            self.registers.remove(&place);
        }
        byte
    }

    /// An EEPROM begins to store at the stop that ends a write.
    pub(super) fn see_stop(&mut self, now: Time) {
        if std::mem::take(&mut self.has_stored) {
            self.busy_until = now + self.habits.busy_time;
        }
    }

    pub(super) fn is_busy(&self, now: Time) -> bool {
        now < self.busy_until
    }
}
