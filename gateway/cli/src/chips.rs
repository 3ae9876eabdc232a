//! `i2c` and `spi`.

use std::io::Write;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;
use clap::{Args, Subcommand};
use crateway::{Board, Chip, ChipSettings, Error, Register};
use crateway_text::parse_word;

use crate::exit::{self, Exit};
use crate::naming::BoardArguments;
use crate::session::Session;

/// The I2C standard reserves the others.
const SCANNED: RangeInclusive<u8> = 0x08..=0x77;

#[derive(Clone, Copy)]
enum Bus {
    I2c,
    Spi { mode: u8 },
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
    /// The SPI mode: 0 or 1
    #[arg(long, global = true, default_value_t = 0)]
    mode: u8,
    #[command(subcommand)]
    transfer: Transfer,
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
    /// Print bytes from a register on
    Read {
        #[command(flatten)]
        at: ChipRegister,
        #[arg(long, value_name = "N", default_value_t = 1)]
        count: usize,
    },
    /// Write bytes from a register on. A multiplexer takes its one byte as the register
    Write {
        #[command(flatten)]
        at: ChipRegister,
        #[arg(value_name = "VALUE", value_parser = parse_within::<u8>)]
        values: Vec<u8>,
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
        let master = Register::parse(&self.master, board);
        match bus {
            Bus::I2c => Chip::i2c(board, master, address, settings),
            Bus::Spi { mode } => {
                settings.mode = mode;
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
    transfer(&arguments.master, Bus::Spi { mode: arguments.mode }, &arguments.transfer, socket)
}

fn scan(master: &Master, socket: Option<&Path>) -> Result<Exit> {
    let board = master.board.board()?;
    let mut gateway = Session::open(socket, [&board])?.gateway;
    let mut found = Vec::new();
    for address in SCANNED {
        found.extend(gateway.chip_answers(&board, &master.chip(Bus::I2c, &board, address)?)?.then_some(address));
    }
    print(&found)
}

fn transfer(master: &Master, bus: Bus, order: &Transfer, socket: Option<&Path>) -> Result<Exit> {
    let board = master.board.board()?;
    let (Transfer::Read { at, .. } | Transfer::Write { at, .. }) = order;
    let chip = master.chip(bus, &board, at.address)?;
    let mut gateway = Session::open(socket, [&board])?.gateway;
    match order {
        Transfer::Read { count, .. } => print(&gateway.chip_read(&board, &chip, at.register, *count)?),
        Transfer::Write { values, .. } => {
            Ok(gateway.chip_write(&board, &chip, at.register, values).map(|()| Exit::Success)?)
        }
    }
}

fn print(bytes: &[u8]) -> Result<Exit> {
    exit::print(|out| bytes.iter().try_for_each(|byte| writeln!(out, "{byte:#04x}"))).map(|()| Exit::Success)
}
