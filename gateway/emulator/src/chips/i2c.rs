//! The OpenCores I2C master. A byte takes real time, and its result shows only then.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::PlainChip;

const ENABLED: u8 = 0x80;
const START: u8 = 0x80;
const STOP: u8 = 0x40;
const READ: u8 = 0x20;
const WRITE: u8 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BusTrouble {
    /// A chip holds the clock low, so no byte ends.
    ClockHeldLow,
    /// Another master wins the bus.
    OtherMaster,
}

/// What the status and data registers show.
#[derive(Clone, Copy, Debug, Default)]
struct Shown {
    received: u8,
    is_not_acknowledged: bool,
    is_bus_busy: bool,
    has_lost_arbitration: bool,
}

#[derive(Debug)]
struct Addressed {
    chip: u8,
    is_reading: bool,
    bytes_written: usize,
}

#[derive(Debug, Default)]
pub struct I2cMaster {
    pub chips: BTreeMap<u8, PlainChip>,
    pub trouble: Option<BusTrouble>,
    /// Commands that came while a byte was on the bus. The real core would garble that byte.
    pub commands_too_early: u64,
    byte_time: Duration,
    /// Prescale low and high, control, and the byte to send.
    written: [u8; 4],
    shown: Shown,
    /// When the running byte ends, and what shows then.
    running: Option<(Instant, Shown)>,
    addressed: Option<Addressed>,
}

impl I2cMaster {
    pub const REGISTERS: u32 = 5;

    pub fn new(byte_time: Duration) -> I2cMaster {
        I2cMaster { byte_time, written: [0xff, 0xff, 0, 0], ..I2cMaster::default() }
    }

    pub fn is_idle(&mut self) -> bool {
        self.catch_up();
        self.running.is_none() && !self.shown.is_bus_busy
    }

    fn catch_up(&mut self) {
        let is_held = self.trouble == Some(BusTrouble::ClockHeldLow);
        if let Some((_, shown)) = self.running.take_if(|(ends, _)| !is_held && *ends <= Instant::now()) {
            self.shown = shown;
        }
    }

    pub fn read(&mut self, register: u32) -> u32 {
        self.catch_up();
        let bit = |is_set: bool, value: u32| if is_set { value } else { 0 };
        match register {
            0..=2 => self.written[register as usize].into(),
            3 => self.shown.received.into(),
            _ => {
                bit(self.shown.is_not_acknowledged, 0x80)
                    | bit(self.shown.is_bus_busy || self.running.is_some(), 0x40)
                    | bit(self.shown.has_lost_arbitration, 0x20)
                    | bit(self.running.is_some(), 0x02)
            }
        }
    }

    pub fn write(&mut self, register: u32, word: u32) {
        self.catch_up();
        match register {
            0..=3 => self.written[register as usize] = word as u8,
            _ if self.written[2] & ENABLED == 0 => {}
            _ if self.running.is_some() => self.commands_too_early += 1,
            _ => self.run(word as u8),
        }
    }

    fn run(&mut self, command: u8) {
        self.shown.has_lost_arbitration &= command & START == 0;
        let mut after = self.shown;
        if self.trouble == Some(BusTrouble::OtherMaster) {
            after.has_lost_arbitration = true;
        } else if command & WRITE != 0 {
            after.is_not_acknowledged = !self.send(self.written[3], command & START != 0);
        } else if command & READ != 0 {
            let addressed = self.addressed.as_ref().filter(|addressed| addressed.is_reading);
            after.received = addressed.and_then(|it| self.chips.get_mut(&it.chip)).map_or(0xff, PlainChip::read);
        }
        after.is_bus_busy = command & STOP == 0 && !after.has_lost_arbitration;
        if !after.is_bus_busy {
            self.addressed = None;
        }
        match command & (READ | WRITE) {
            0 => self.shown = after,
            _ => self.running = Some((Instant::now() + self.byte_time, after)),
        }
    }

    /// True if a chip acknowledges the byte.
    fn send(&mut self, byte: u8, is_address: bool) -> bool {
        if is_address {
            let addressed = Addressed { chip: byte >> 1, is_reading: byte & 1 == 1, bytes_written: 0 };
            self.addressed = self.chips.contains_key(&addressed.chip).then_some(addressed);
            return self.addressed.is_some();
        }
        let Some(addressed) = self.addressed.as_mut().filter(|addressed| !addressed.is_reading) else { return false };
        self.chips.entry(addressed.chip).or_default().write(addressed.bytes_written, byte);
        addressed.bytes_written += 1;
        true
    }
}
