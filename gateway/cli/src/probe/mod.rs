//! `probe`. It speaks only the protocol that the URI names, since the wrong probe hangs some boards.

mod host;
mod sdb;
mod status_packet;

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use crateway::{Board, Cause, Error, Gateway, Job};
use crateway_core::status::BoardStatus;
use crateway_os::netlink::Netlink;
use crateway_proto::job::Survey;
use crateway_proto::target::{Endpoint, Target};

use crate::exit::{self, Exit, bad_input};
use crate::naming::Naming;
use crate::session::Session;

#[derive(Args)]
pub struct Arguments {
    /// A URI, or an id from the connection file [default: examine only this host]
    board: Option<String>,
    #[command(flatten)]
    naming: Naming,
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
    let mut netlink = Netlink::open()?;
    let interface = match (&arguments.interface, target.map(|target| target.endpoint)) {
        (Some(name), _) => {
            Some(netlink.interface_named(name).map_err(|error| bad_input(format!("interface {name:?}: {error}")))?)
        }
        (None, Some(Endpoint::Udp(at))) => {
            netlink.route_to(*at.ip()).and_then(|route| netlink.interface_numbered(route.interface)).ok()
        }
        (None, Some(Endpoint::Ethernet { interface, .. })) => netlink.interface_named(interface.as_str()).ok(),
        (None, _) => None,
    };
    let mut lines = host::examine(interface.as_ref(), crate::status::fetch(socket).ok().as_ref());
    let result = board.map_or(Ok(()), |board| examine(&board, socket, &mut lines));
    exit::print(|out| lines.iter().try_for_each(|line| writeln!(out, "{line}")))?;
    result.map(|()| Exit::Success)
}

/// A read of no words opens the board and touches no register.
fn knock(gateway: &mut Gateway, board: &Board) -> Result<Duration, Error> {
    let mut job = Job::new(board);
    let began = Instant::now();
    job.read_block(0, 0)?;
    gateway.run(&job)?.into_result().map(|_| began.elapsed())
}

fn status_of(gateway: &Gateway, target: Target) -> Option<BoardStatus> {
    let status: crateway_core::status::Status = serde_json::from_str(&gateway.status_json().ok()?).ok()?;
    status.boards.into_iter().find(|board| board.uri == target.to_string())
}

fn examine(board: &Board, socket: Option<&Path>, lines: &mut Vec<String>) -> Result<()> {
    let gateway = &mut Session::open(socket, [board])?.gateway;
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
