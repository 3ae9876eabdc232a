//! The OpenCores I2C and SPI masters, register by register, and plain chips behind them.

mod clock;
mod i2c;
mod i2c_wires;
mod place;
mod plain;
mod spi;

pub use clock::BusClock;
pub use i2c::{BusTrouble, I2cMaster};
pub use place::ChipPlace;
pub use plain::PlainChip;
pub use spi::SpiMaster;

use crate::bus::{Device, Fault};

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
