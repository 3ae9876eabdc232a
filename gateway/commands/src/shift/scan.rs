//! `scan`. It goes through the gateway, whose allow-list so applies.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, ValueEnum, value_parser};
use crateway::remote::Desk;
use crateway::{Board, Cause, Job};
use crateway_core::config::parse_network;
use crateway_text::printable;

use crate::exit::{self, Exit, bad_input, note};
use crate::gateways::{Gateways, ask_each, status_of};
use crate::session::Session;
use crate::times::parse_time;

const SHORTEST_PREFIX: u8 = 16;
const MOST_AT_ONCE: usize = 1000;

#[derive(Clone, Copy, ValueEnum)]
enum Protocol {
    Ipbus2,
    Ipbus1,
    Etherbone,
    Litex,
}

impl Protocol {
    fn scheme_and_port(self) -> (&'static str, u16) {
        match self {
            Protocol::Ipbus2 => ("ipbusudp-2.0", 50001),
            Protocol::Ipbus1 => ("ipbusudp-1.3", 50001),
            Protocol::Etherbone => ("etherbone", 60368),
            Protocol::Litex => ("litex", 1234),
        }
    }
}

#[derive(Args)]
pub struct Arguments {
    /// Such as 192.168.200.0/24; at most a /16
    subnet: String,
    /// The one protocol to ask in. The wrong one hangs some boards
    #[arg(long)]
    protocol: Protocol,
    /// [default: the protocol's usual one]
    #[arg(long)]
    port: Option<u16>,
    /// Addresses asked in a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=20_000))]
    rate: u32,
    /// How long each has to answer
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = parse_time)]
    timeout: Duration,
    #[command(flatten)]
    gateways: Gateways,
    /// A uHAL connection file, for --gateway all
    #[arg(long, value_name = "FILE", env = "CRATEWAY_CONNECTIONS")]
    connections: Option<PathBuf>,
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let subnet = parse_network(&arguments.subnet).filter(|subnet| subnet.prefix_len() >= SHORTEST_PREFIX);
    let subnet =
        subnet.ok_or_else(|| bad_input(format!("{:?} is not an IPv4 subnet of at most a /16", arguments.subnet)))?;
    let (scheme, usual_port) = arguments.protocol.scheme_and_port();
    let desks = arguments.gateways.desks(arguments.connections.as_deref(), socket)?;
    let port = arguments.port.unwrap_or(usual_port);
    let board_at = |desk: usize, ip: Ipv4Addr| match &desks[desk] {
        Desk::Local(_) => Board::new(&format!("{scheme}://{ip}:{port}")),
        Desk::Remote(gateway, _) => Board::new(&format!("{scheme}://{ip}:{port}?via={gateway}")),
    };
    let samples = (0..desks.len()).map(|desk| board_at(desk, subnet.addr())).collect::<Result<Vec<_>, _>>()?;
    let Session { mut gateway, interrupted, .. } = Session::open(socket, &samples)?;
    // One gateway after the other, since two that reach the same board would take each other's packet ids.
    let places = (0..desks.len()).flat_map(|desk| subnet.hosts().map(move |ip| (desk, ip)));
    let mut waiting = places.take_while(|_| !interrupted.load(Ordering::Relaxed)).peekable();
    let mut open = HashMap::new();
    let mut found = BTreeMap::new();
    let mut others: BTreeMap<String, usize> = BTreeMap::new();
    let gap = Duration::from_secs(1) / arguments.rate;
    let mut next = Instant::now();
    while waiting.peek().is_some() || !open.is_empty() {
        let has_room = open.len() < MOST_AT_ONCE && waiting.peek().is_some();
        if let Some((desk, ip)) = waiting.next_if(|_| has_room && Instant::now() >= next) {
            // A read of no words opens the board and touches no register.
            let mut job = Job::new(&board_at(desk, ip)?);
            job.timeout(arguments.timeout).read_block(0, 0)?;
            open.insert(gateway.submit(&job)?, (desk, ip));
            next = (next + gap).max(Instant::now());
        }
        let patience = has_room.then(|| next.saturating_duration_since(Instant::now()));
        if open.is_empty() {
            std::thread::sleep(patience.unwrap_or_default());
        }
        let Some(report) = gateway.wait(patience) else { continue };
        let Some(place) = open.remove(&report.ticket()) else { continue };
        match report.failure() {
            None => _ = found.insert(place, report.board().clone()),
            Some(failure) if failure.cause == Some(Cause::HubLost) => *others.entry(failure.reason()).or_default() += 1,
            Some(failure) => *others.entry(failure.cause.unwrap_or(Cause::GatewayLost).to_string()).or_default() += 1,
        }
    }
    let ids = ask_each(&desks, |desk| status_of(desk).map(|status| status.board_ids).unwrap_or_default());
    exit::print(|out| {
        for (&(desk, _), board) in &found {
            let id = ids[desk].get(&board.target().to_string()).map(|id| format!("  {}", printable(id)));
            writeln!(out, "{board}{}", id.unwrap_or_default())?;
        }
        Ok(())
    })?;
    for (cause, count) in &others {
        note(format_args!("{count} addresses: {cause}"));
    }
    note(format_args!("{} boards answer", found.len()));
    Ok(if found.is_empty() || interrupted.load(Ordering::Relaxed) { Exit::Failed } else { Exit::Success })
}
