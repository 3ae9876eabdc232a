//! `status`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use crateway_core::status::{BoardStatus, ClientCounts, Counter, InterfaceStatus, ReservationStatus, Status};
use crateway_text::printable;
use serde_json::{Value, json};

use crate::columns::print_table;
use crate::exit::{self, Exit};
use crate::gateways::{Gateways, ask_each, short_name, status_of};
use crate::remarks;

const BOARD_COLUMNS: [(&str, Counter); 6] = [
    ("DONE", Counter::JobsDone),
    ("FAILED", Counter::JobsFailed),
    ("NOT RUN", Counter::JobsNotRun),
    ("UNKNOWN", Counter::JobsUnknown),
    ("PACKETS", Counter::Packets),
    ("TIMEOUTS", Counter::Timeouts),
];

pub const CLIENT_COLUMNS: [&str; 7] = ["CLIENT", "REQUESTS", "DONE", "FAILED", "NOT RUN", "UNKNOWN", "MALFORMED"];

#[derive(Args)]
pub struct Arguments {
    /// Print every counter, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    gateways: Gateways,
    /// A uHAL connection file, for --gateway all
    #[arg(long, value_name = "FILE", env = "CRATEWAY_CONNECTIONS")]
    connections: Option<PathBuf>,
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let desks = arguments.gateways.desks(arguments.connections.as_deref(), socket)?;
    if !arguments.gateways.may_be_several() {
        let status = status_of(&desks[0])?;
        exit::print(|out| if arguments.json { writeln!(out, "{:#}", json!(status)) } else { describe(&status, out) })?;
        return Ok(Exit::Success);
    }
    let statuses = ask_each(&desks, status_of);
    let named = || desks.iter().map(short_name).zip(&statuses);
    exit::print(|out| {
        if arguments.json {
            let document = |status: &Result<Status>| match status {
                Ok(status) => json!(status),
                Err(error) => json!({ "error": format!("{error:#}") }),
            };
            return writeln!(out, "{:#}", Value::from_iter(named().map(|(name, status)| (name, document(status)))));
        }
        for (name, status) in named() {
            writeln!(out, "== {name}")?;
            match status {
                Ok(status) => describe(status, out)?,
                Err(error) => writeln!(out, "{}", printable(&format!("{error:#}")))?,
            }
            writeln!(out)?;
        }
        Ok(())
    })?;
    Ok(if statuses.iter().all(Result::is_ok) { Exit::Success } else { Exit::Failed })
}

/// What concerns the whole gateway, in a few lines.
pub fn overview(status: &Status) -> Vec<String> {
    let mut lines =
        vec![format!("crateway {}, up {} s, {} workers", status.version, status.uptime_seconds, status.workers)];
    if status.interfaces.is_empty() {
        lines.push("link=socket".to_owned());
    }
    lines.extend(status.interfaces.iter().map(describe_interface));
    lines.extend(remarks::on_sockets(status).into_iter().chain(remarks::on_workers(status)));
    lines.push(format!(
        "AF_XDP frames: {}, handed to another worker: {}",
        status.frames_received, status.frames_handed_off
    ));
    let drops: Vec<_> = status
        .drops
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(cause, count)| format!("{} {count}", <&str>::from(cause)))
        .collect();
    lines.push(format!("drops: {}", if drops.is_empty() { "none".to_owned() } else { drops.join(", ") }));
    let latency = |name| format!("{name} {:.1}", status.latency_microseconds.get(name).unwrap_or(&0.0));
    lines.push(format!("job latency in µs: {}", ["p50", "p99", "p999", "max"].map(latency).join(", ")));
    lines.iter().map(|line| printable(line).into_owned()).collect()
}

pub fn describe_interface(interface: &InterfaceStatus) -> String {
    let reason = interface.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    let state = if interface.up { "up" } else { "DOWN" };
    let polling = if interface.busy_polling { ", busy-polled" } else { "" };
    format!(
        "{}: {state}, link={}, {} queues{polling}{reason}",
        printable(&interface.name),
        interface.link,
        interface.queues
    )
}

fn describe(status: &Status, out: &mut impl Write) -> io::Result<()> {
    for line in &overview(status) {
        writeln!(out, "{line}")?;
    }
    let heading = ["BOARD", "LINK"].into_iter().chain(BOARD_COLUMNS.map(|(heading, _)| heading)).chain([
        "RTT µs",
        "P99 µs <",
        "WINDOW",
        "QUEUED µs",
        "REPEATED",
        "LAST FAILURE",
    ]);
    let has_ids = !status.board_ids.is_empty();
    let heading = has_ids.then_some("ID").into_iter().chain(heading);
    let with_id = |board: &BoardStatus| {
        let id = has_ids.then(|| status.board_ids.get(&board.uri).cloned().unwrap_or("-".to_owned()));
        id.into_iter().chain(board_row(board)).collect()
    };
    writeln!(out)?;
    print_table(out, heading.map(str::to_owned).collect(), status.boards.iter().map(with_id))?;
    if !status.reservations.is_empty() {
        writeln!(out)?;
        let row = |it: &ReservationStatus| {
            [status.board_ids.get(&it.uri).unwrap_or(&it.uri), &it.user, &it.until, &it.why].map(String::clone).into()
        };
        print_table(
            out,
            ["RESERVED", "BY", "UNTIL", "WHY"].map(str::to_owned).into(),
            status.reservations.iter().map(row),
        )?;
    }
    writeln!(out)?;
    let clients = status.clients.iter().map(|client| client_row(&client.name, &client.counts));
    let troubled = status
        .departed_in_trouble
        .iter()
        .map(|client| client_row(&format!("{} (departed)", client.name), &client.counts));
    print_table(
        out,
        CLIENT_COLUMNS.map(str::to_owned).into(),
        clients.chain(troubled).chain([client_row("(all departed)", &status.departed_clients)]),
    )
}

fn board_row(board: &BoardStatus) -> Vec<String> {
    let counters = BOARD_COLUMNS.map(|(_, counter)| board.counters[counter].to_string());
    let [round_trip, p99] = [board.round_trip_microseconds, board.latency.microseconds_at(0.99)].map(microseconds);
    let last_failure = board.last_failure.clone().unwrap_or("-".to_owned());
    [board.uri.clone(), board.link.map_or("-".to_owned(), |link| link.to_string())]
        .into_iter()
        .chain(counters)
        .chain([round_trip, p99])
        .chain(link_cells(board))
        .chain([last_failure])
        .collect()
}

/// Its window in bytes, its queueing delay, and its share of repeated bytes.
pub fn link_cells(board: &BoardStatus) -> [String; 3] {
    [
        board.window_bytes.map_or("-".to_owned(), |bytes| bytes.to_string()),
        microseconds(board.queueing_delay_microseconds),
        format!("{:.1}%", 100.0 * board.repeated_share),
    ]
}

pub fn microseconds(time: Option<f64>) -> String {
    time.map_or("-".to_owned(), |time| format!("{time:.0}"))
}

pub fn client_row(name: &str, counts: &ClientCounts) -> Vec<String> {
    let counts = [
        counts.requests,
        counts.outcomes.done,
        counts.outcomes.failed,
        counts.outcomes.not_run,
        counts.outcomes.unknown,
        counts.malformed,
    ];
    [name.to_owned()].into_iter().chain(counts.map(|count| count.to_string())).collect()
}
