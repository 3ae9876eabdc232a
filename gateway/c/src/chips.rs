//! Chips behind a board's I2C and SPI masters.

use std::mem::MaybeUninit;

use crateway::{Chip, ChipSettings, Error};

use crate::arguments::{BytesIn, BytesOut, Place, required};
use crate::board::BoardHandle;
use crate::gateway::GatewayHandle;
use crate::status::{Status, create, free, guard};

/// One chip behind an OpenCores master. Each transfer is a group, so two clients cannot garble it.
pub struct ChipHandle(Chip);

/// What differs from chip to chip. Start from crateway_chip_defaults.
#[repr(C)]
pub struct ChipOptions {
    /// Sets the master's clock divider, and enables it, before use. Negative to leave the master as it is.
    prescale: i32,
    /// The high byte of a register's number is first written to this register. Negative for none.
    page_register: i32,
    /// The bytes of a register's number, 0 to 4.
    register_bytes: u8,
    /// SPI: 0 or 1.
    mode: u8,
    /// Zero.
    reserved: [u32; 4],
}

/// No prescale, no pages, one byte for a register's number, and mode 0.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_defaults() -> ChipOptions {
    let ChipSettings { register_bytes, mode, .. } = ChipSettings::default();
    ChipOptions { prescale: -1, page_register: -1, register_bytes, mode, reserved: [0; 4] }
}

fn unless_negative<T: TryFrom<i32>>(number: i32, name: &str) -> Result<Option<T>, Error> {
    let fitted = (number >= 0).then(|| number.try_into()).transpose();
    fitted.map_err(|_| Error::Input(format!("{number} is too large for {name}")))
}

impl ChipOptions {
    fn settings(&self) -> Result<ChipSettings, Error> {
        let mut settings = ChipSettings::default();
        settings.prescale = unless_negative(self.prescale, "prescale")?;
        settings.page_register = unless_negative(self.page_register, "page_register")?;
        settings.register_bytes = self.register_bytes;
        settings.mode = self.mode;
        Ok(settings)
    }
}

/// The chip with this 7-bit address. `master` is the core's node, or its first register. Nothing is sent.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_i2c(
    board: Option<&BoardHandle>,
    master: Place,
    address: u8,
    settings: ChipOptions,
    chip: Option<&mut MaybeUninit<*mut ChipHandle>>,
) -> Status {
    create(chip, || {
        Chip::i2c(&required(board, "the board")?.board, master.register()?, address, settings.settings()?)
            .map(ChipHandle)
    })
}

/// The chip on this select line. A register's number is sent as it is, with the chip's own bit for reading.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_spi(
    board: Option<&BoardHandle>,
    master: Place,
    select: u8,
    settings: ChipOptions,
    chip: Option<&mut MaybeUninit<*mut ChipHandle>>,
) -> Status {
    create(chip, || {
        Chip::spi(&required(board, "the board")?.board, master.register()?, select, settings.settings()?)
            .map(ChipHandle)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_free(chip: Option<Box<ChipHandle>>) {
    free(chip);
}

/// Reads from a register on, in one transfer: at most 256 bytes on I2C, and on SPI 16 with the register's number.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_read(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    chip: Option<&ChipHandle>,
    number: u32,
    mut bytes: BytesOut,
    count: usize,
) -> Status {
    guard(|| {
        let bytes = bytes.slice(count)?;
        let gateway = &mut required(gateway, "the gateway")?.gateway;
        let read =
            gateway.chip_read(&required(board, "the board")?.board, &required(chip, "the chip")?.0, number, count)?;
        bytes.copy_from_slice(&read);
        Ok(())
    })
}

/// Writes a register's number and then the bytes, in one transfer. A multiplexer takes just the number.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_write(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    chip: Option<&ChipHandle>,
    number: u32,
    bytes: BytesIn,
    count: usize,
) -> Status {
    guard(|| {
        let gateway = &mut required(gateway, "the gateway")?.gateway;
        gateway.chip_write(
            &required(board, "the board")?.board,
            &required(chip, "the chip")?.0,
            number,
            bytes.slice(count)?,
        )
    })
}
