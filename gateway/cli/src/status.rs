//! `status`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use clap::Args;
use crateway_core::status::{BoardStatus, ClientCounts, Status};
use crateway_text::printable;

use crate::exit::{self, Exit};
use crate::session;

const BOARD_COLUMNS: [(&str, &str); 6] = [
    ("DONE", "jobs_done"),
    ("FAILED", "jobs_failed"),
    ("NOT RUN", "jobs_not_run"),
    ("UNKNOWN", "jobs_unknown"),
    ("PACKETS", "packets"),
    ("TIMEOUTS", "timeouts"),
];

#[derive(Args)]
pub struct Arguments {
    /// Print every counter, as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let json = session::connect(socket)?.status_json()?;
    if arguments.json {
        let document: serde_json::Value = serde_json::from_str(&json)?;
        exit::print(|out| writeln!(out, "{document:#}"))?;
    } else {
        let status = serde_json::from_str(&json)?;
        exit::print(|out| describe(&status, out))?;
    }
    Ok(Exit::Success)
}

fn describe(status: &Status, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "crateway {}, up {} s, {} workers", status.version, status.uptime_seconds, status.workers)?;
    if status.interfaces.is_empty() {
        writeln!(out, "link=socket")?;
    }
    for interface in &status.interfaces {
        let reason = interface.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        writeln!(out, "{}: link={}, {} queues{reason}", printable(&interface.name), interface.link, interface.queues)?;
    }
    writeln!(out, "AF_XDP frames: {}, handed to another worker: {}", status.frames_received, status.frames_handed_off)?;
    let drops: Vec<_> =
        status.drops.iter().filter(|(_, count)| **count > 0).map(|(cause, count)| format!("{cause} {count}")).collect();
    writeln!(out, "drops: {}", if drops.is_empty() { "none".to_owned() } else { drops.join(", ") })?;
    let latency = |name| format!("{name} {:.1}", status.latency_microseconds.get(name).unwrap_or(&0.0));
    writeln!(out, "job latency in µs: {}", ["p50", "p99", "max"].map(latency).join(", "))?;

    let heading = ["BOARD", "LINK"]
        .into_iter()
        .chain(BOARD_COLUMNS.map(|(heading, _)| heading))
        .chain(["RTT µs", "LAST FAILURE"]);
    print_table(out, heading.map(str::to_owned).collect(), status.boards.iter().map(board_row))?;
    let heading = ["CLIENT", "REQUESTS", "DONE", "FAILED", "NOT RUN", "UNKNOWN", "MALFORMED"];
    let clients = status.clients.iter().map(|client| client_row(&client.name, &client.counts));
    print_table(
        out,
        heading.map(str::to_owned).into(),
        clients.chain([client_row("(departed)", &status.departed_clients)]),
    )
}

fn board_row(board: &BoardStatus) -> Vec<String> {
    let counters = BOARD_COLUMNS.map(|(_, counter)| board.counters.get(counter).unwrap_or(&0).to_string());
    let round_trip = board.round_trip_microseconds.map_or("-".to_owned(), |time| format!("{time:.0}"));
    let last_failure = board.last_failure.clone().unwrap_or("-".to_owned());
    [board.uri.clone(), board.link.to_string()].into_iter().chain(counters).chain([round_trip, last_failure]).collect()
}

fn client_row(name: &str, counts: &ClientCounts) -> Vec<String> {
    let counts = [counts.requests, counts.done, counts.failed, counts.not_run, counts.unknown, counts.malformed];
    [name.to_owned()].into_iter().chain(counts.map(|count| count.to_string())).collect()
}

fn print_table(out: &mut impl Write, heading: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> io::Result<()> {
    let rows: Vec<_> = [heading].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    writeln!(out)?;
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{:width$}", printable(cell))).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())
    })
}
