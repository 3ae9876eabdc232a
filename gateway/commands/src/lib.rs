//! The subcommands of `crateway`.
//!
//! This crate is internal.

mod access;
mod change;
mod chips;
mod columns;
mod configure;
mod exit;
mod fifo;
mod gateways;
mod journal;
mod keep;
mod keys;
mod manual;
mod naming;
mod probe;
mod reach;
mod register_names;
mod remarks;
mod reserve;
mod serve;
mod session;
mod shift;
mod status;
mod table;
mod times;
mod timing;
mod top;
mod trace;
mod uhal;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::exit::Exit;

/// A kernel-bypass gateway between control software and FPGA boards on Ethernet.
#[derive(Parser)]
#[command(name = "crateway", version, after_help = exit::HELP)]
struct Arguments {
    /// The gateway's job socket [default: /run/crateway/jobs.sock]
    #[arg(long, global = true, env = "CRATEWAY_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

// Deferred, so that a gateway does not keep the code and the help of all the other subcommands in memory.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Run the gateway
    Serve(Box<serve::Arguments>),
    /// Read a register, a block or a folder; with patterns, many registers of many boards
    Read(access::Read),
    /// Write a register or a block
    Write(access::Write),
    /// Change a register atomically, and print its old value
    Modify(access::Modify),
    /// Fail unless a register meets a condition
    Check(access::Check),
    /// Wait until a register meets a condition, and print how many reads that took
    Wait(access::Wait),
    /// Talk to chips behind a board's OpenCores I2C master
    I2c(chips::I2cArguments),
    /// Talk to chips behind a board's OpenCores SPI master
    Spi(chips::SpiArguments),
    /// Send accelerator timing messages, and read a receiver's clock and latch unit
    #[command(subcommand)]
    Timing(timing::Command),
    /// Print a board's interrupts until stopped
    Watch(watch::Arguments),
    /// Examine this host and a board, without touching a register
    Probe(probe::Arguments),
    /// Configure many boards at once from a plan
    Configure(configure::Arguments),
    /// Save the registers of many boards as CSV
    Snapshot(shift::snapshot::Take),
    /// List what has changed since a snapshot
    Diff(shift::snapshot::Diff),
    /// Put a snapshot back: write what differs, once, and read it back
    Restore(shift::restore::Arguments),
    /// Read registers at a fixed period, for the terminal, a CSV file or Prometheus
    Monitor(shift::monitor::Arguments),
    /// Find the boards of a subnet, without touching a register
    Scan(shift::scan::Arguments),
    /// Show who wrote what, and when
    Journal(journal::Arguments),
    /// Keep other users from writing to boards for a time
    Reserve(reserve::Reserve),
    /// End the reservations of boards
    Release(reserve::Release),
    /// Inspect uHAL address tables and connection files
    #[command(subcommand)]
    Table(table::Command),
    /// Show the gateway's links, boards, clients and counters
    Status(status::Arguments),
    /// Show the boards live, the worst first
    Top(top::Arguments),
    /// Print the decoded traffic of some boards, or capture it
    Trace(trace::Arguments),
    /// Run an unchanged uHAL program on the job queue, in place of TCP
    Uhal(uhal::Arguments),
    /// Emulate boards until stopped, to try things without hardware
    Emulate(Box<crateway_emulator::command::Arguments>),
    /// Print a script that completes this command in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

/// Does what the command line says.
pub fn run() -> ExitCode {
    let Arguments { socket, command } = Arguments::parse();
    let socket = socket.as_deref();
    let result = match command {
        Command::Serve(arguments) => serve::run(*arguments, socket),
        Command::Read(arguments) => access::read(&arguments, socket),
        Command::Write(arguments) => access::write(&arguments, socket),
        Command::Modify(arguments) => access::modify(&arguments, socket),
        Command::Check(arguments) => access::check(&arguments, socket),
        Command::Wait(arguments) => access::wait(&arguments, socket),
        Command::I2c(arguments) => chips::run_i2c(&arguments, socket),
        Command::Spi(arguments) => chips::run_spi(&arguments, socket),
        Command::Timing(command) => timing::run(&command, socket),
        Command::Watch(arguments) => watch::run(&arguments, socket),
        Command::Probe(arguments) => probe::run(&arguments, socket),
        Command::Configure(arguments) => configure::run(&arguments, socket),
        Command::Snapshot(arguments) => shift::snapshot::take(&arguments, socket),
        Command::Diff(arguments) => shift::snapshot::diff(&arguments, socket),
        Command::Restore(arguments) => shift::restore::run(&arguments, socket),
        Command::Monitor(arguments) => shift::monitor::run(&arguments, socket),
        Command::Scan(arguments) => shift::scan::run(&arguments, socket),
        Command::Journal(arguments) => journal::run(&arguments, socket),
        Command::Reserve(arguments) => reserve::reserve(&arguments, socket),
        Command::Release(arguments) => reserve::release(&arguments, socket),
        Command::Table(command) => table::run(&command),
        Command::Top(arguments) => top::run(&arguments, socket),
        Command::Trace(arguments) => trace::run(&arguments, socket),
        Command::Uhal(arguments) => uhal::run(&arguments, socket),
        Command::Emulate(arguments) => {
            let Err(error) = crateway_emulator::command::run(&arguments);
            Err(exit::bad_input(format!("{error:#}")))
        }
        Command::Completions { shell } => manual::completions(Arguments::command(), shell),
        Command::ManPages { folder } => manual::man_pages(Arguments::command(), &folder),
        Command::Status(arguments) => status::run(&arguments, socket),
    };
    ExitCode::from(result.unwrap_or_else(|error| Exit::report(&error)) as u8)
}
