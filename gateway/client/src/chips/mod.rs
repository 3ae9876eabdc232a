//! Chips behind a board's OpenCores I2C and SPI masters.

mod calls;
mod chip;
mod i2c;
mod setback;
mod spi;
mod transfers;
mod wanted;

pub use chip::{Chip, ChipRegister};
pub use setback::{Patience, Setback};
pub use transfers::{ChipReading, Transfers};
