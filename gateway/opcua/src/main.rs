//! `crateway-opcua`: the registers of a crate over OPC UA. `docs/control-systems.md` describes it.

mod feed;
mod nodes;
mod security;
mod server;
mod tree;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use crateway::{Error, Gateway};
use crateway_plan::{BackgroundPoller, Delivered, PollOptions, Poller, Sources};

/// Serve the registers of a crate over OPC UA
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// An id, a pattern or a URI
    boards: String,
    /// Names, groups, patterns or addresses
    #[arg(required = true, value_name = "REGISTER")]
    registers: Vec<String>,
    /// A uHAL connection file, for boards named by id
    #[arg(long, value_name = "FILE", env = "CRATEWAY_CONNECTIONS")]
    connections: Option<PathBuf>,
    /// A uHAL address table, or LiteX's csr.csv or csr.json
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// A register file [default: $CRATEWAY_REGISTERS, or NAME.registers.toml beside NAME.xml]
    #[arg(long = "registers", value_name = "FILE")]
    register_file: Option<PathBuf>,
    /// The gateway's job socket [default: $CRATEWAY_SOCKET, or the usual path]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The period, where the register file gives none
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_time)]
    every: Duration,
    /// Let clients write these settings; an action needs its own name
    #[arg(long, value_name = "PATTERN")]
    writable: Vec<String>,
    /// Anything but loopback needs --certificates
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:4840")]
    listen: SocketAddr,
    /// Take only signed and encrypted sessions, from clients whose certificates are in FOLDER/trusted
    #[arg(long, value_name = "FOLDER")]
    certificates: Option<PathBuf>,
}

fn parse_time(text: &str) -> Result<Duration, String> {
    crateway_text::parse_duration(text, Duration::MAX)
}

fn run(arguments: Arguments) -> Result<()> {
    let sources = Sources {
        connections: arguments.connections.as_deref(),
        table: arguments.table.as_deref(),
        registers: arguments.register_file.as_deref(),
    };
    let mut options = PollOptions::default();
    options.registers = arguments.registers;
    options.every = arguments.every;
    options.writable = arguments.writable;
    let poller = Poller::new(&sources.boards(&arguments.boards)?, &options)?;
    let builder = security::endpoints(arguments.listen, arguments.certificates.as_deref())?;
    let gateway = arguments.socket.map_or_else(Gateway::connect, Gateway::connect_to)?;
    let poller = BackgroundPoller::start(poller, &gateway, Delivered::Changes)?;
    drop(gateway);
    if let Some(folder) = arguments.certificates {
        std::thread::Builder::new().spawn(move || security::watch_rejected(&folder))?;
    }
    // With a second worker, a long request of one client does not stop the others.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    runtime.block_on(server::serve(builder, arguments.listen, poller))
}

fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse()) else { return ExitCode::SUCCESS };
    eprintln!("crateway-opcua: {error:#}");
    let is_bad_input = matches!(error.downcast_ref(), Some(Error::Input(_) | Error::File(_)));
    ExitCode::from(if is_bad_input { 2 } else { 1 })
}
