//! `timing send`, `timing now` and `timing latch`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use crateway::{Board, Delivery, Outcome, TimingMessage, TimingOptions};
use crateway_text::parse_number;

use crate::exit::{self, Exit, bad_input, note};
use crate::naming::{BoardArguments, Naming};
use crate::session::Session;
use crate::times::parse_time;

/// So many messages that did not succeed are named one by one.
const NAMED_FAILURES: usize = 20;

#[derive(Subcommand)]
pub enum Command {
    /// Send one timing message, or a schedule of them, before all other traffic
    Send(Box<Send>),
    /// Print a receiver's time, in nanoseconds of TAI
    Now(BoardArguments),
    /// Take the timestamps from a channel of a receiver's latch unit, and print them
    Latch {
        #[command(flatten)]
        board: BoardArguments,
        #[arg(long, value_name = "N", default_value_t = 0)]
        channel: u32,
        /// First have the channel take timestamps. After power-up it takes none
        #[arg(long)]
        arm: bool,
        /// Take at most this many
        #[arg(long, value_name = "N", default_value_t = 1024)]
        count: usize,
    },
}

#[derive(Args)]
pub struct Send {
    /// An EtherBone board, or etherbone-broadcast://INTERFACE for all on it
    board: String,
    #[command(flatten)]
    naming: Naming,
    /// The event id
    #[arg(long, value_parser = parse_number, required_unless_present = "file", requires = "when")]
    id: Option<u64>,
    #[arg(long, value_parser = parse_number, default_value_t = 0, conflicts_with = "file")]
    parameter: u64,
    /// A CSV file with the columns id, deadline and perhaps parameter. Deadlines are nanoseconds after --at or --in
    #[arg(long, value_name = "FILE", conflicts_with = "id")]
    file: Option<PathBuf>,
    /// The deadline, in nanoseconds of the receiver's clock
    #[arg(long, group = "when", value_name = "NANOSECONDS", value_parser = parse_number)]
    at: Option<u64>,
    /// The deadline, as a time from the receiver's now
    #[arg(long = "in", group = "when", value_name = "TIME", value_parser = parse_time)]
    after: Option<Duration>,
    /// The receiver whose time counts [default: the board itself; a broadcast has none]
    #[arg(long, value_name = "BOARD")]
    clock: Option<String>,
    /// Leave out a message that cannot leave this long before its deadline [default: 1ms]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    lead: Option<Duration>,
    /// Hold each message back until this long before its deadline
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    ahead: Option<Duration>,
}

pub fn run(command: &Command, socket: Option<&Path>) -> Result<Exit> {
    match command {
        Command::Send(arguments) => send(arguments, socket),
        Command::Now(board) => {
            let board = board.board()?;
            let now = Session::open(socket, [&board])?.gateway.timing_now(&board)?;
            exit::print(|out| writeln!(out, "{now}")).map(|()| Exit::Success)
        }
        Command::Latch { board, channel, arm, count } => {
            let board = board.board()?;
            let mut gateway = Session::open(socket, [&board])?.gateway;
            if *arm {
                gateway.timing_arm(&board, *channel)?;
            } else if !gateway.timing_is_armed(&board, *channel)? {
                note(format_args!(
                    "{board}: channel {channel} takes no new timestamps, since it is not armed; use --arm"
                ));
            }
            // Each is printed at once, since it then exists nowhere else.
            for stamp in std::iter::from_fn(|| gateway.timing_latch(&board, *channel).transpose()).take(*count) {
                let stamp = stamp?;
                writeln!(std::io::stdout(), "{stamp}")?;
            }
            Ok(Exit::Success)
        }
    }
}

fn send(arguments: &Send, socket: Option<&Path>) -> Result<Exit> {
    let names: Vec<_> = [&arguments.board].into_iter().chain(&arguments.clock).cloned().collect();
    let boards = arguments.naming.boards(&names)?;
    let board = &boards[0];
    let mut options = TimingOptions::default();
    options.clock = boards.get(1).cloned();
    options.lead = arguments.lead.unwrap_or(options.lead);
    options.ahead = arguments.ahead;
    let single = |id| TimingMessage { id, parameter: arguments.parameter, deadline: 0 };
    let mut messages = match &arguments.file {
        Some(file) => crateway::read_schedule(file)?,
        None => arguments.id.map(single).into_iter().collect(),
    };
    if options.clock.is_none() && board.target().protocol.capabilities().is_one_way {
        if arguments.after.is_some() || arguments.lead.is_some() {
            return Err(bad_input("a broadcast has no clock for --in or --lead; name a receiver with --clock"));
        }
        note("without --clock, every message is sent, even one that is late");
    }
    let mut gateway = Session::open(socket, &boards)?.gateway;
    let start = match arguments.after {
        Some(after) => {
            let now = gateway.timing_now(options.clock.as_ref().unwrap_or(board));
            let now = now.map_err(|error| anyhow::anyhow!("nothing was sent: {error}"))?;
            now.saturating_add(after.as_nanos() as u64)
        }
        None => arguments.at.unwrap_or(0),
    };
    for message in &mut messages {
        message.deadline =
            message.deadline.checked_add(start).ok_or_else(|| bad_input("a deadline is beyond 64 bits"))?;
    }
    let deliveries = gateway.timing_send(board, &messages, &options)?;
    Ok(summarise(board, &messages, &deliveries))
}

fn summarise(board: &Board, messages: &[TimingMessage], deliveries: &[Delivery]) -> Exit {
    let failures = messages.iter().zip(deliveries).filter(|(_, delivery)| !delivery.outcome.is_success());
    for (TimingMessage { id, deadline, .. }, delivery) in failures.take(NAMED_FAILURES) {
        let cause = delivery.cause.map(|cause| format!(": {cause}")).unwrap_or_default();
        note(format_args!("{board}: message {id:#x} for {deadline}: {}{cause}", delivery.outcome));
    }
    let mut counts: BTreeMap<Outcome, usize> = BTreeMap::new();
    for delivery in deliveries {
        *counts.entry(delivery.outcome).or_default() += 1;
    }
    let shown: Vec<_> = counts.iter().map(|(outcome, count)| format!("{count} {outcome}")).collect();
    let printed = exit::print(|out| writeln!(out, "{} messages: {}", messages.len(), shown.join(", ")));
    exit::after_printing(printed, counts.into_keys().max().unwrap_or(Outcome::Done))
}
