//! The OpenCores I2C master. A command takes time, and its result shows only then.

use std::time::Duration;

use crateway_proto::time::Time;

use super::BusClock;
use super::i2c_wires::I2cWires;

const ENABLED: u8 = 0x80;
const START: u8 = 0x80;
const STOP: u8 = 0x40;
const READ: u8 = 0x20;
const WRITE: u8 = 0x10;
const NO_ACKNOWLEDGE: u8 = 0x08;
const CLEAR_FINISHED: u8 = 0x01;
const CLOCKS_IN_BYTE: u32 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BusTrouble {
    /// A chip holds the clock low, so no byte ends.
    ClockHeldLow,
    /// Another master wins the bus, and has left it by the time that ours says so.
    OtherMaster,
}

/// What the status and data registers show.
#[derive(Clone, Copy, Debug, Default)]
struct Shown {
    /// The shift register, so a byte that is written replaces it too.
    data: u8,
    is_not_acknowledged: bool,
    is_bus_busy: bool,
    has_lost_arbitration: bool,
    is_in_progress: bool,
    has_finished: bool,
}

#[derive(Debug, Default)]
pub struct I2cMaster {
    pub wires: I2cWires,
    pub trouble: Option<BusTrouble>,
    /// Commands that came while another ran, and times that the core was switched off then. The real core drops such
    /// a command, and rushes through the rest of the byte once it is off.
    pub commands_too_early: u64,
    pub byte_time: Duration,
    clock: BusClock,
    /// Prescale low and high, control, and the byte to send.
    written: [u8; 4],
    shown: Shown,
    /// When the running command ends, and what shows then.
    running: Option<(Time, Shown)>,
}

struct ArbitrationLost;

impl I2cMaster {
    pub const REGISTERS: u32 = 5;

    pub fn new(byte_time: Duration, clock: BusClock) -> I2cMaster {
        I2cMaster { byte_time, clock, written: [0xff, 0xff, 0, 0], ..I2cMaster::default() }
    }

    pub fn is_idle(&mut self) -> bool {
        self.catch_up();
        self.running.is_none() && !self.shown.is_bus_busy
    }

    fn catch_up(&mut self) {
        let is_held = self.trouble == Some(BusTrouble::ClockHeldLow);
        if let Some((_, shown)) = self.running.take_if(|(ends, _)| !is_held && *ends <= self.clock.now()) {
            self.shown = shown;
        }
    }

    pub(super) fn read_register(&mut self, register: u32) -> u32 {
        self.catch_up();
        let bit = |is_set: bool, value: u32| if is_set { value } else { 0 };
        match register {
            0..=2 => self.written[register as usize].into(),
            3 => self.shown.data.into(),
            _ => {
                bit(self.shown.is_not_acknowledged, 0x80)
                    | bit(self.shown.is_bus_busy, 0x40)
                    | bit(self.shown.has_lost_arbitration, 0x20)
                    | bit(self.shown.is_in_progress, 0x02)
                    | bit(self.shown.has_finished, 0x01)
            }
        }
    }

    pub(super) fn write_register(&mut self, register: u32, word: u32) {
        self.catch_up();
        let byte = word as u8;
        if register == 2 && byte & ENABLED == 0 && self.running.is_some() {
            self.commands_too_early += 1;
        }
        match register {
            0..=3 => self.written[register as usize] = byte,
            _ if self.written[2] & ENABLED == 0 => {}
            _ if self.running.is_some() => self.commands_too_early += 1,
            _ => self.begin(byte),
        }
    }

    fn begin(&mut self, command: u8) {
        self.shown.has_lost_arbitration &= command & START == 0;
        self.shown.has_finished &= command & CLEAR_FINISHED == 0;
        if command & (READ | WRITE | STOP) == 0 {
            return;
        }
        self.wires.now = self.clock.now();
        let mut after = Shown { has_finished: true, ..self.shown };
        if self.run(command, &mut after).is_err() {
            after.has_lost_arbitration = true;
            after.is_not_acknowledged = false;
        }
        self.shown.is_in_progress = command & (READ | WRITE) != 0;
        self.shown.is_bus_busy |= command & START != 0;
        let takes = if self.shown.is_in_progress { self.byte_time } else { self.byte_time / CLOCKS_IN_BYTE };
        self.running = Some((self.clock.now() + takes, after));
    }

    fn run(&mut self, command: u8, after: &mut Shown) -> Result<(), ArbitrationLost> {
        if self.trouble == Some(BusTrouble::OtherMaster) {
            after.is_bus_busy = !self.wires.stop();
            return Err(ArbitrationLost);
        }
        if command & START != 0 {
            after.is_bus_busy |= self.wires.start();
        }
        if command & READ != 0 {
            after.data = (0..8).fold(0, |byte, _| byte << 1 | u8::from(self.wires.clock(true)));
            after.is_not_acknowledged = command & NO_ACKNOWLEDGE != 0;
            self.send_bit(after.is_not_acknowledged)?;
        } else if command & WRITE != 0 {
            after.data = self.written[3];
            for place in (0..8).rev() {
                self.send_bit(after.data >> place & 1 == 1)?;
            }
            after.is_not_acknowledged = self.wires.clock(true);
        }
        if command & STOP != 0 && self.wires.stop() {
            after.is_bus_busy = false;
        }
        Ok(())
    }

    /// The core takes a line that stays low for another master's doing.
    fn send_bit(&mut self, level: bool) -> Result<(), ArbitrationLost> {
        if self.wires.clock(level) == level { Ok(()) } else { Err(ArbitrationLost) }
    }
}
