//! `probe`. It speaks only the protocol that the URI names, since the wrong probe hangs some boards.

mod host;
mod sdb;
mod status_packet;

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use crateway::remote::{Desk, Request};
use crateway::{Board, Cause, Error, Gateway, Job};
use crateway_core::status::{BoardStatus, Status};
use crateway_core::{Handle, Identity};
use crateway_os::netlink::Netlink;
use crateway_os::privileges::{self, Capabilities};
use crateway_proto::job::Survey;
use crateway_proto::target::{Endpoint, Target};
use crateway_text::printable;
use serde::{Deserialize, Serialize};

use crate::exit::{self, Exit, bad_input, note};
use crate::gateways::{Gateways, short_name, status_of as status_at};
use crate::naming::Naming;
use crate::session::Session;

#[derive(Args)]
pub struct Arguments {
    /// A URI, or an id from the connection file [default: examine only this host]
    board: Option<String>,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    gateways: Gateways,
    /// Examine this interface of the host [default: the one that leads to the board]
    #[arg(long, value_name = "IF")]
    interface: Option<String>,
    /// Open an E2Bus board, although that takes it away from any other host
    #[arg(long)]
    take_over: bool,
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let board = arguments.naming.boards(arguments.board.as_slice())?.pop();
    let target = board.as_ref().map(Board::target);
    if target.is_some_and(|target| target.protocol.capabilities().opening_takes_over) && !arguments.take_over {
        return Err(bad_input("opening this board takes it away from any other host; to do so, pass --take-over"));
    }
    let connections = arguments.naming.connection_file();
    let desks = match &board {
        Some(board) => arguments
            .gateways
            .share_out(std::slice::from_ref(board), connections, socket)?
            .into_iter()
            .map(|(desk, _)| desk)
            .collect(),
        None => arguments.gateways.desks(connections, socket)?,
    };
    let mut exit = Exit::Success;
    for desk in &desks {
        let mut lines = Vec::new();
        if arguments.gateways.may_be_several() {
            lines.push(format!("== {}", short_name(desk)));
        }
        let result = probe_at(desk, board.as_ref(), arguments.interface.as_deref(), socket, &mut lines);
        exit::print(|out| lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line))))?;
        match result {
            Err(error) if desks.len() > 1 => {
                note(format_args!("{error:#}"));
                exit = Exit::Failed;
            }
            result => result?,
        }
    }
    Ok(exit)
}

/// What a gateway has found on its own host.
#[derive(Serialize, Deserialize)]
struct Findings {
    lines: Vec<String>,
    fault: Option<String>,
}

fn probe_at(
    desk: &Desk,
    board: Option<&Board>,
    interface: Option<&str>,
    socket: Option<&Path>,
    lines: &mut Vec<String>,
) -> Result<()> {
    if let Desk::Remote(..) = desk {
        let request =
            Request::Probe { board: board.map(Board::target_at_gateway), interface: interface.map(str::to_owned) };
        match desk.ask_for::<Findings>(request) {
            // All that can be learnt through it is whether the board answers.
            Err(error) if Desk::is_other_hub(&error) && board.is_some_and(Board::is_behind_hub) => {}
            asked => {
                let mut findings = asked?;
                lines.append(&mut findings.lines);
                return findings.fault.map_or(Ok(()), |fault| Err(anyhow::anyhow!(printable(&fault).into_owned())));
            }
        }
    }
    let status = status_at(&Desk::Local(socket.map(Path::to_owned))).ok();
    lines.extend(examine_host(board.map(Board::target), interface, status.as_ref(), privileges::held().into())?);
    board.map_or(Ok(()), |board| examine(board, &mut Session::open(socket, [board])?.gateway, lines))
}

/// In the daemon, for a client on another host.
pub fn for_desk(
    gateway: &Handle,
    client: Identity,
    board: Option<Target>,
    interface: Option<&str>,
) -> serde_json::Value {
    let mut lines = Vec::new();
    let probe = || {
        lines.extend(examine_host(board, interface, Some(&gateway.status()?), None)?);
        let Some(board) = board else { return Ok(()) };
        examine(&Board::new(&board.to_string())?, &mut Gateway::inside(gateway, client)?, &mut lines)
    };
    let fault = probe().err().map(|error: anyhow::Error| format!("{error:#}"));
    serde_json::json!(Findings { lines, fault })
}

fn examine_host(
    board: Option<Target>,
    interface: Option<&str>,
    status: Option<&Status>,
    held: Option<Capabilities>,
) -> Result<Vec<String>> {
    let mut netlink = Netlink::open()?;
    let interface = match (interface, board.map(|board| board.endpoint)) {
        (Some(name), _) => {
            Some(netlink.interface_named(name).map_err(|error| bad_input(format!("interface {name:?}: {error}")))?)
        }
        (None, Some(Endpoint::Udp(at))) => {
            netlink.route_to(*at.ip()).and_then(|route| netlink.interface_numbered(route.interface)).ok()
        }
        (None, Some(Endpoint::Ethernet { interface, .. })) => netlink.interface_named(interface.as_str()).ok(),
        (None, _) => None,
    };
    Ok(host::examine(interface.as_ref(), status, held))
}

/// A read of no words opens the board and touches no register.
fn knock(gateway: &mut Gateway, board: &Board) -> Result<Duration, Error> {
    let mut job = Job::new(board);
    let began = Instant::now();
    job.read_block(0, 0)?;
    gateway.run(&job)?.into_result().map(|_| began.elapsed())
}

fn status_of(gateway: &Gateway, target: Target) -> Option<BoardStatus> {
    let status: Status = serde_json::from_str(&gateway.status_json().ok()?).ok()?;
    status.boards.into_iter().find(|board| board.uri == target.to_string())
}

fn examine(board: &Board, gateway: &mut Gateway, lines: &mut Vec<String>) -> Result<()> {
    let target = gateway.target_of(board);
    let opened = knock(gateway, board);
    lines.push(String::new());
    let round_trip = status_of(gateway, target).and_then(|status| status.round_trip_microseconds);
    if let Ok(time) = opened {
        lines.push(format!("{board} answers in {}, after {time:.1?}", board.protocol()));
        lines.extend(round_trip.map(|time| format!("round trip: {time:.0} µs")));
    }
    let may_be_sent_to = !matches!(&opened, Err(Error::Job(failure)) if matches!(failure.cause, Some(Cause::NotAllowed | Cause::NoRoute | Cause::WrongProtocol | Cause::Cancelled)));
    match (target.protocol.capabilities().survey, target.endpoint) {
        (_, Endpoint::Hub { .. }) => {
            lines.push("its hub passes on no status request; probe it from there to learn more".to_owned())
        }
        (Survey::StatusPacket, Endpoint::Udp(address)) if may_be_sent_to => {
            let duplicates =
                || Some(status_of(gateway, target)?.counters[crateway_core::status::Counter::DuplicateReplies]);
            let round_trip = opened.is_ok().then(|| Duration::from_secs_f64(round_trip.unwrap_or_default() / 1e6));
            status_packet::survey(address, round_trip, duplicates, lines)?;
        }
        (Survey::SelfDescribingBus, _) if opened.is_ok() => sdb::survey(gateway, board, lines)?,
        _ => {}
    }
    Ok(opened.map(drop)?)
}
