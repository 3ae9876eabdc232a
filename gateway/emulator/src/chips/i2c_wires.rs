//! The chips on an I2C bus, clock by clock. A chip knows nothing of the master's commands: it sees only starts,
//! stops and bits, and drives the data line low whenever its place in a byte says so.

use std::collections::BTreeMap;

use crateway_proto::time::Time;

use super::plain::PlainChip;

#[derive(Clone, Copy, Debug, Default)]
enum Phase {
    /// No chip listens until the next start.
    #[default]
    Ignoring,
    /// Bits come from the master: of an address if there is no chip yet.
    Taking {
        chip: Option<u8>,
        byte: u8,
        bits: u8,
    },
    /// The chip holds the line low for one clock.
    Acknowledging {
        chip: u8,
        is_read: bool,
    },
    /// The chip drives the top bit of `byte`.
    Giving {
        chip: u8,
        byte: u8,
        bits_left: u8,
    },
    AwaitingAcknowledge {
        chip: u8,
    },
}

#[derive(Debug, Default)]
pub struct I2cWires {
    pub chips: BTreeMap<u8, PlainChip>,
    /// When the command that is on the wires began.
    pub(super) now: Time,
    phase: Phase,
    /// Since the chip was addressed.
    bytes_written: usize,
}

impl I2cWires {
    pub fn is_data_held_low(&self) -> bool {
        match self.phase {
            Phase::Acknowledging { .. } => true,
            Phase::Giving { byte, .. } => byte & 0x80 == 0,
            _ => false,
        }
    }

    /// While a chip holds the data line low, a start is only one more clock to it. False then.
    pub fn start(&mut self) -> bool {
        self.signal(Phase::Taking { chip: None, byte: 0, bits: 0 })
    }

    /// The same holds for a stop.
    pub fn stop(&mut self) -> bool {
        let is_seen = self.signal(Phase::Ignoring);
        if is_seen {
            for chip in self.chips.values_mut() {
                chip.see_stop(self.now);
            }
        }
        is_seen
    }

    fn signal(&mut self, next: Phase) -> bool {
        if self.is_data_held_low() {
            self.clock(false);
            return false;
        }
        self.phase = next;
        true
    }

    /// One clock, in which the master leaves the data line high or pulls it low. Returns the line's level.
    pub fn clock(&mut self, master_level: bool) -> bool {
        let level = master_level && !self.is_data_held_low();
        self.phase = match self.phase {
            Phase::Ignoring => Phase::Ignoring,
            Phase::Taking { chip, byte, bits } => {
                let byte = byte << 1 | u8::from(level);
                if bits < 7 { Phase::Taking { chip, byte, bits: bits + 1 } } else { self.take(chip, byte) }
            }
            Phase::Acknowledging { chip, is_read: false } => Phase::Taking { chip: Some(chip), byte: 0, bits: 0 },
            Phase::Acknowledging { chip, is_read: true } => self.give(chip),
            Phase::Giving { chip, bits_left: 1, .. } => Phase::AwaitingAcknowledge { chip },
            Phase::Giving { chip, byte, bits_left } => {
                Phase::Giving { chip, byte: byte << 1, bits_left: bits_left - 1 }
            }
            Phase::AwaitingAcknowledge { chip } if !level => self.give(chip),
            Phase::AwaitingAcknowledge { .. } => Phase::Ignoring,
        };
        level
    }

    fn take(&mut self, addressed: Option<u8>, byte: u8) -> Phase {
        let address = addressed.unwrap_or(byte >> 1);
        let Some(chip) = self.chips.get_mut(&address).filter(|chip| !chip.is_busy(self.now)) else {
            return Phase::Ignoring;
        };
        if addressed.is_none() {
            self.bytes_written = 0;
            return Phase::Acknowledging { chip: address, is_read: byte & 1 == 1 };
        }
        chip.write(self.bytes_written, byte);
        self.bytes_written += 1;
        Phase::Acknowledging { chip: address, is_read: false }
    }

    fn give(&mut self, chip: u8) -> Phase {
        Phase::Giving { chip, byte: self.chips.get_mut(&chip).map_or(0xff, PlainChip::read), bits_left: 8 }
    }
}
