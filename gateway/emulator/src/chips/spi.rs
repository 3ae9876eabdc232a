//! The OpenCores SPI master. Unless told otherwise, its chips take the top bit of their first byte to mean reading.

use std::collections::BTreeMap;

use std::time::Duration;

use crateway_proto::time::Time;
use crateway_table::Framing;

use super::{BusClock, PlainChip};

const CONTROL: u32 = 4;
const DIVIDER: u32 = 5;
const GO: u32 = 1 << 8;
const LENGTH: u32 = 0x7f;
const READING: u8 = 0x80;
/// What comes back while no chip drives the line.
const IDLE: u8 = 0xff;

/// While it shifts, it ignores every write, as the real core does.
#[derive(Debug, Default)]
pub struct SpiMaster {
    /// By select line.
    pub chips: BTreeMap<u8, PlainChip>,
    pub writes_too_early: u64,
    /// The bytes of every transfer, if switched on.
    pub frames: Option<Vec<Vec<u8>>>,
    byte_time: Duration,
    clock: BusClock,
    shifts_until: Time,
    shifter: u128,
    control: u32,
    divider: u32,
    select: u32,
}

impl SpiMaster {
    pub const REGISTERS: u32 = 7;

    pub fn new(byte_time: Duration, clock: BusClock) -> SpiMaster {
        SpiMaster { byte_time, clock, ..SpiMaster::default() }
    }

    fn is_shifting(&self) -> bool {
        self.clock.now() < self.shifts_until
    }

    pub(super) fn read_register(&self, register: u32) -> u32 {
        match register {
            0..CONTROL => (self.shifter >> (32 * register)) as u32,
            CONTROL if self.is_shifting() => self.control | GO,
            CONTROL => self.control,
            DIVIDER => self.divider,
            _ => self.select,
        }
    }

    pub(super) fn write_register(&mut self, register: u32, word: u32) {
        match register {
            _ if self.is_shifting() => self.writes_too_early += 1,
            0..CONTROL => {
                let shift = 32 * register;
                self.shifter = self.shifter & !(u128::from(u32::MAX) << shift) | u128::from(word) << shift;
            }
            CONTROL => {
                // As in the real core, the lowest bit stays set.
                self.control = word & 0x3fff & !GO | self.control & 1;
                if word & GO != 0 {
                    self.transfer();
                }
            }
            DIVIDER => self.divider = word & 0xffff,
            _ => self.select = word & 0xff,
        }
    }

    fn transfer(&mut self) {
        let count = ((self.control & LENGTH).wrapping_sub(1) & LENGTH) as usize / 8 + 1;
        self.shifts_until = self.clock.now() + count as u32 * self.byte_time;
        let mut all = self.shifter.to_be_bytes();
        let bytes = &mut all[16 - count..];
        if let Some(frames) = &mut self.frames {
            frames.push(bytes.to_vec());
        }
        match self.chips.get_mut(&(self.select.trailing_zeros() as u8)) {
            Some(chip) if chip.habits.framing == Framing::Si534x => obey_command(chip, bytes),
            Some(chip) => exchange(chip, bytes),
            None => bytes.fill(IDLE),
        }
        self.shifter = u128::from_be_bytes(all);
    }
}

/// Each byte that is sent is replaced by the one that comes back.
fn exchange(chip: &mut PlainChip, bytes: &mut [u8]) {
    let is_reading = (bytes[0] & READING != 0) != chip.habits.top_bit_writes;
    bytes[0] &= !READING;
    for (place, byte) in bytes.iter_mut().enumerate() {
        let sent = std::mem::replace(byte, IDLE);
        if is_reading && place >= chip.habits.register_bytes.into() {
            *byte = chip.read();
        } else {
            chip.write(place, sent);
        }
    }
}

/// A Si534x takes the top three bits of a frame's first byte for a command.
fn obey_command(chip: &mut PlainChip, bytes: &mut [u8]) {
    let [command, operand] = bytes else { return bytes.fill(IDLE) };
    let sent = std::mem::replace(operand, IDLE);
    match std::mem::replace(command, IDLE) >> 5 {
        0b000 => chip.write(0, sent),
        0b010 | 0b011 => chip.write(1, sent),
        0b100 | 0b101 => *operand = chip.read(),
        _ => {}
    }
}
