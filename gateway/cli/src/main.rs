//! The `crateway` command.

mod access;
mod configure;
mod exit;
mod probe;
mod serve;
mod session;
mod status;
mod table;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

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

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve(serve::Arguments),
    /// Read a register, a block, or the fields of a group
    Read(access::Read),
    /// Write a register or a block
    Write(access::Write),
    /// Change a register atomically, and print its old value
    Modify(access::Modify),
    /// Fail unless a register meets a condition
    Check(access::Check),
    /// Wait until a register meets a condition, and print how many reads that took
    Wait(access::Wait),
    /// Print a board's interrupts until stopped
    Watch(watch::Arguments),
    /// See whether a board answers, and list an EtherBone board's devices
    Probe(probe::Arguments),
    /// Configure many boards at once from a plan
    Configure(configure::Arguments),
    /// Inspect uHAL address tables and connection files
    #[command(subcommand)]
    Table(table::Command),
    /// Show the gateway's links, boards, clients and counters
    Status(status::Arguments),
}

fn main() -> ExitCode {
    let Arguments { socket, command } = Arguments::parse();
    let socket = socket.as_deref();
    let result = match command {
        Command::Serve(arguments) => serve::run(arguments, socket),
        Command::Read(arguments) => access::read(&arguments, socket),
        Command::Write(arguments) => access::write(&arguments, socket),
        Command::Modify(arguments) => access::modify(&arguments, socket),
        Command::Check(arguments) => access::check(&arguments, socket),
        Command::Wait(arguments) => access::wait(&arguments, socket),
        Command::Watch(arguments) => watch::run(&arguments, socket),
        Command::Probe(arguments) => probe::run(&arguments, socket),
        Command::Configure(arguments) => configure::run(&arguments, socket),
        Command::Table(command) => table::run(&command),
        Command::Status(arguments) => status::run(&arguments, socket),
    };
    ExitCode::from(result.unwrap_or_else(|error| Exit::report(&error)) as u8)
}
