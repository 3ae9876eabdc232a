//! `i2c` and `spi`.

use std::io::Write;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;
use clap::{Args, Subcommand};
use crateway::{Board, ByteOrder, Chip, ChipSettings, Error, Framing, Outcome, Register};
use crateway_text::parse_word;

use crate::change::ChangeArguments;
use crate::exit::{self, Exit};
use crate::naming::BoardArguments;
use crate::session::Session;

/// The I2C standard reserves the others.
const SCANNED: RangeInclusive<u8> = 0x08..=0x77;

#[derive(Clone, Copy)]
enum Bus {
    I2c,
    Spi(SpiHabits),
}

#[derive(Args)]
pub struct I2cArguments {
    #[command(flatten)]
    master: Master,
    #[command(subcommand)]
    order: I2cOrder,
}

#[derive(Args)]
pub struct SpiArguments {
    #[command(flatten)]
    master: Master,
    #[command(flatten)]
    habits: SpiHabits,
    #[command(subcommand)]
    transfer: Transfer,
}

#[derive(Args, Clone, Copy)]
struct SpiHabits {
    /// The SPI mode: 0 or 1
    #[arg(long, global = true, default_value_t = 0)]
    mode: u8,
    /// plain, or si534x for a chip that takes commands
    #[arg(long, global = true, default_value = "plain")]
    framing: Framing,
    /// The bits that are set in a register's number to read it
    #[arg(long, global = true, value_name = "BITS", value_parser = parse_word)]
    read_flag: Option<u32>,
    /// The same for writing
    #[arg(long, global = true, value_name = "BITS", value_parser = parse_word)]
    write_flag: Option<u32>,
}

#[derive(Args)]
struct Master {
    #[command(flatten)]
    board: BoardArguments,
    /// The OpenCores master: its node, or its first register
    master: String,
    /// Set the master's clock divider, and enable it, first
    #[arg(long, global = true, value_name = "N", value_parser = parse_within::<u16>)]
    prescale: Option<u16>,
    /// First write the high byte of a register's number to this register
    #[arg(long, global = true, value_name = "REGISTER", value_parser = parse_within::<u8>)]
    page_register: Option<u8>,
    /// The bytes of a register's number
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    register_bytes: u8,
    /// The bytes of a register's value, from 1 to 4
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    value_bytes: u8,
    /// Their order: big or little
    #[arg(long, global = true, value_name = "ORDER", default_value = "big")]
    bytes: ByteOrder,
    /// Split a write at the pages of an EEPROM, which have this size
    #[arg(long, global = true, value_name = "N", value_parser = parse_within::<u16>)]
    page_bytes: Option<u16>,
}

#[derive(Subcommand)]
enum I2cOrder {
    /// Print the I2C addresses that are acknowledged. Each is asked for one byte
    Scan,
    #[command(flatten)]
    Transfer(Transfer),
}

#[derive(Subcommand)]
enum Transfer {
    /// Print values from a register on
    Read {
        #[command(flatten)]
        at: ChipRegister,
        #[arg(long, value_name = "N", default_value_t = 1)]
        count: usize,
    },
    /// Write values from a register on. A multiplexer takes its one byte as the register
    Write {
        #[command(flatten)]
        at: ChipRegister,
        #[arg(value_name = "VALUE", value_parser = parse_word)]
        values: Vec<u32>,
    },
    /// Change a register atomically, and print its old value
    Modify {
        #[command(flatten)]
        at: ChipRegister,
        #[command(flatten)]
        change: ChangeArguments,
    },
}

#[derive(Args)]
struct ChipRegister {
    /// The 7-bit I2C address, or the SPI select line
    #[arg(value_parser = parse_within::<u8>)]
    address: u8,
    #[arg(value_parser = parse_word)]
    register: u32,
}

fn parse_within<T: TryFrom<u32>>(text: &str) -> Result<T, String> {
    parse_word(text)?.try_into().map_err(|_| format!("it does not fit in {} bits", 8 * size_of::<T>()))
}

impl Master {
    fn chip(&self, bus: Bus, board: &Board, address: u8) -> Result<Chip, Error> {
        let mut settings = ChipSettings::default();
        settings.prescale = self.prescale;
        settings.page_register = self.page_register;
        settings.register_bytes = self.register_bytes;
        settings.value_bytes = self.value_bytes;
        settings.byte_order = self.bytes;
        settings.page_bytes = self.page_bytes;
        let master = Register::parse(&self.master, board);
        match bus {
            Bus::I2c => Chip::i2c(board, master, address, settings),
            Bus::Spi(SpiHabits { mode, framing, read_flag, write_flag }) => {
                settings.mode = mode;
                settings.framing = framing;
                settings.read_flag = read_flag;
                settings.write_flag = write_flag;
                Chip::spi(board, master, address, settings)
            }
        }
    }
}

pub fn run_i2c(arguments: &I2cArguments, socket: Option<&Path>) -> Result<Exit> {
    match &arguments.order {
        I2cOrder::Scan => scan(&arguments.master, socket),
        I2cOrder::Transfer(order) => transfer(&arguments.master, Bus::I2c, order, socket),
    }
}

pub fn run_spi(arguments: &SpiArguments, socket: Option<&Path>) -> Result<Exit> {
    transfer(&arguments.master, Bus::Spi(arguments.habits), &arguments.transfer, socket)
}

fn scan(master: &Master, socket: Option<&Path>) -> Result<Exit> {
    let board = master.board.board()?;
    let mut gateway = Session::open(socket, [&board])?.gateway;
    let mut found = Vec::new();
    for address in SCANNED {
        if gateway.chip_answers(&board, &master.chip(Bus::I2c, &board, address)?)? {
            found.push(address);
        }
    }
    Ok(print(found.into_iter().map(u32::from), 1))
}

fn transfer(master: &Master, bus: Bus, order: &Transfer, socket: Option<&Path>) -> Result<Exit> {
    let board = master.board.board()?;
    let (Transfer::Read { at, .. } | Transfer::Write { at, .. } | Transfer::Modify { at, .. }) = order;
    let chip = master.chip(bus, &board, at.address)?;
    let mut gateway = Session::open(socket, [&board])?.gateway;
    let values = match order {
        Transfer::Read { count, .. } => {
            let bytes = count.saturating_mul(master.value_bytes.into());
            chip.values_of(&gateway.chip_read(&board, &chip, at.register, bytes)?)
        }
        Transfer::Write { values, .. } => {
            gateway.chip_write(&board, &chip, at.register, &chip.bytes_of(values)?)?;
            Vec::new()
        }
        Transfer::Modify { change, .. } => {
            vec![gateway.chip_modify(&board, &chip, at.register, change.change()?)?]
        }
    };
    Ok(print(values.into_iter(), master.value_bytes))
}

fn print(mut values: impl Iterator<Item = u32>, bytes: u8) -> Exit {
    let width = 2 + 2 * usize::from(bytes);
    exit::after_printing(
        exit::print(|out| values.try_for_each(|value| writeln!(out, "{value:#0width$x}"))),
        Outcome::Done,
    )
}
