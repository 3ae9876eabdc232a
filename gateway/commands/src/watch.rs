//! `watch`.

use std::io::Write;
use std::path::Path;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use crateway::{Gateway, Interrupt};

use crate::exit::{Exit, bad_input, note};
use crate::naming::BoardArguments;
use crate::session::Session;

/// An E2Bus line that stays high is reported every 98 µs. After this much silence it has fallen.
const RELEASE_AFTER: Duration = Duration::from_millis(20);

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    board: BoardArguments,
    /// Stop after this many lines
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Print every report of lines that stay high, not only changes
    #[arg(long)]
    all: bool,
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let board = arguments.board.board()?;
    if !board.target().protocol.capabilities().has_interrupts {
        return Err(bad_input(format!("{board} speaks {}, which has no interrupts", board.protocol())));
    }
    let mut session = Session::open(socket, [&board])?;
    let listen = |gateway: &mut Gateway| {
        gateway.set_spin(Duration::ZERO);
        gateway.subscribe(&board)
    };
    listen(&mut session.gateway)?;
    note(format_args!("watching {board}"));
    let began = Instant::now();
    let mut printed = 0;
    let mut high = None;
    let mut is_away = false;
    while !session.is_interrupted() && arguments.count.is_none_or(|count| printed < count) {
        if session.move_to_daemon() {
            listen(&mut session.gateway)?;
        }
        let gateway = &mut session.gateway;
        let Some(Interrupt { value, address, lost, .. }) = gateway.wait_interrupt(Some(RELEASE_AFTER)) else {
            high = None;
            if gateway.is_connected() == is_away {
                is_away = !is_away;
                note(if is_away {
                    "the gateway has gone, and interrupts are missing until it is back"
                } else {
                    "the gateway is back"
                });
            }
            continue;
        };
        if lost > 0 {
            note(format_args!("{lost} interrupts were dropped, because the output is too slow"));
        }
        let text = match address {
            Some(address) => format!("{value:#010x} at {address:#010x}"),
            None if high.replace(value) == Some(value) && !arguments.all => continue,
            None => format!("{value:#04x}"),
        };
        if writeln!(std::io::stdout(), "{:.6} {text}", began.elapsed().as_secs_f64()).is_err() {
            break;
        }
        printed += 1;
    }
    Ok(Exit::Success)
}
