//! Chips behind a board's I2C and SPI masters.

use std::mem::MaybeUninit;

use crateway::{ByteOrder, Chip, ChipSettings, Error, Framing};
use crateway_plan::Plan;

use crate::arguments::{BytesIn, BytesOut, Place, Text, change, required, set};
use crate::board::BoardHandle;
use crate::gateway::GatewayHandle;
use crate::status::{Status, create, explain, free, guard};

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
    padding: u16,
    /// The bytes of a register's value, 1 to 4. Zero stands for 1.
    value_bytes: u8,
    /// The least significant byte of a value comes first.
    is_little_endian: bool,
    /// Of an EEPROM: a write across its pages is split. Zero for none.
    page_bytes: u16,
    /// SPI: the bits that are set in a register's number to read it, and to write it.
    read_flag: u32,
    write_flag: u32,
    /// SPI: the chip takes commands, as a Si534x does.
    has_si534x_framing: bool,
    /// Zero.
    reserved: [u8; 3],
}

/// No prescale, no pages, one byte for a register's number and one for its value, and mode 0.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_defaults() -> ChipOptions {
    let ChipSettings { register_bytes, mode, .. } = ChipSettings::default();
    ChipOptions {
        prescale: -1,
        page_register: -1,
        register_bytes,
        mode,
        padding: 0,
        value_bytes: 1,
        is_little_endian: false,
        page_bytes: 0,
        read_flag: 0,
        write_flag: 0,
        has_si534x_framing: false,
        reserved: [0; 3],
    }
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
        settings.value_bytes = self.value_bytes.max(1);
        settings.byte_order = if self.is_little_endian { ByteOrder::Little } else { ByteOrder::Big };
        settings.page_bytes = Some(self.page_bytes).filter(|&bytes| bytes != 0);
        settings.read_flag = Some(self.read_flag).filter(|&flag| flag != 0);
        settings.write_flag = Some(self.write_flag).filter(|&flag| flag != 0);
        settings.framing = if self.has_si534x_framing { Framing::Si534x } else { Framing::Plain };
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

/// The chip on this select line. Without a flag or a framing, a register's number is sent as it is.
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

/// The [device.NAME] of the board's register file. Its registers need no handle: crateway_read and crateway_write take
/// names such as "sfp.temperature".
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_named(
    board: Option<&BoardHandle>,
    name: Text,
    chip: Option<&mut MaybeUninit<*mut ChipHandle>>,
) -> Status {
    create(chip, || {
        Chip::named(&required(board, "the board")?.board, required(name.text()?, "the name")?).map(ChipHandle)
    })
}

/// Reads one value, of as many bytes as the chip's settings say.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_read_value(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    chip: Option<&ChipHandle>,
    number: u32,
    value: Option<&mut MaybeUninit<u32>>,
) -> Status {
    guard(|| {
        let out = required(value, "the place for the value")?;
        let (board, chip) = (&required(board, "the board")?.board, &required(chip, "the chip")?.0);
        out.write(required(gateway, "the gateway")?.gateway.chip_read_value(board, chip, number)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_write_value(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    chip: Option<&ChipHandle>,
    number: u32,
    value: u32,
) -> Status {
    guard(|| {
        let (board, chip) = (&required(board, "the board")?.board, &required(chip, "the chip")?.0);
        required(gateway, "the gateway")?.gateway.chip_write_value(board, chip, number, value)
    })
}

/// Changes one value, atomically among the gateway's clients. `kind`, `a` and `b` are as for crateway_job_modify, and
/// `old` may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_modify(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    chip: Option<&ChipHandle>,
    number: u32,
    kind: u32,
    a: u32,
    b: u32,
    old: Option<&mut MaybeUninit<u32>>,
) -> Status {
    guard(|| {
        let (board, chip) = (&required(board, "the board")?.board, &required(chip, "the chip")?.0);
        set(old, required(gateway, "the gateway")?.gateway.chip_modify(board, chip, number, change(kind, a, b)?)?);
        Ok(())
    })
}

/// Applies a file such as a ClockBuilder export, as a plan's apply step does. The connection must have no job open.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_chip_apply(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    chip: Option<&ChipHandle>,
    path: Text,
    verify: bool,
) -> Status {
    guard(|| {
        let (board, chip) = (&required(board, "the board")?.board, &required(chip, "the chip")?.0);
        let plan = Plan::for_chip_file(board, chip, required(path.path(), "the path")?, verify)?;
        let report = plan.run(&mut required(gateway, "the gateway")?.gateway)?;
        let status = Status::from(report.outcome());
        Ok(report.failure().map_or(status, |failure| explain(status, failure)))
    })
}
