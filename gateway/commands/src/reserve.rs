//! `reserve` and `release`.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;
use crateway::{Board, Error, Gateway};
use crateway_fronts::desk::reservations::LONGEST;

use crate::exit::{Exit, note};
use crate::naming::Naming;
use crate::session;

#[derive(Args)]
pub struct Reserve {
    /// Ids, patterns or URIs
    #[arg(required = true)]
    boards: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    /// How long, such as 90m or 2h; at most 30 days
    #[arg(long = "for", value_name = "TIME", value_parser = |text: &str| crateway_text::parse_duration(text, LONGEST))]
    time: Duration,
    /// The reason, which others see in `status`
    #[arg(long, value_name = "TEXT")]
    why: String,
}

#[derive(Args)]
pub struct Release {
    /// Ids, patterns or URIs
    #[arg(required = true)]
    boards: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    /// End other users' reservations too. Only root on the gateway's host may, and the journal records it
    #[arg(long = "break")]
    breaks: bool,
}

pub fn reserve(arguments: &Reserve, socket: Option<&Path>) -> Result<Exit> {
    let boards = arguments.naming.matching(&arguments.boards)?;
    let until = humantime::format_rfc3339_seconds(SystemTime::now() + arguments.time);
    let reserve = |gateway: &mut Gateway, boards: &[Board]| gateway.reserve(boards, arguments.time, &arguments.why);
    let (count, exit) = at_each_gateway(socket, &boards, reserve)?;
    if count > 0 {
        note(format_args!("{count} boards are reserved until {until}"));
    }
    Ok(exit)
}

pub fn release(arguments: &Release, socket: Option<&Path>) -> Result<Exit> {
    let boards = arguments.naming.matching(&arguments.boards)?;
    let release = if arguments.breaks { Gateway::break_reservations } else { Gateway::release };
    let (count, exit) = at_each_gateway(socket, &boards, release)?;
    if count > 0 && exit != Exit::Success {
        note(format_args!("the other {count} boards are released"));
    }
    Ok(exit)
}

/// Each gateway does it for all of its boards or for none. Returns for how many it has been done.
fn at_each_gateway(
    socket: Option<&Path>,
    boards: &[Board],
    act: impl Fn(&mut Gateway, &[Board]) -> Result<(), Error>,
) -> Result<(usize, Exit)> {
    let mut gateway = session::connect_for(socket, boards)?;
    let (mut count, mut exit) = (0, Exit::Success);
    for (_, share) in gateway.by_desk(boards)? {
        let share: Vec<Board> = share.into_iter().cloned().collect();
        match act(&mut gateway, &share) {
            Ok(()) => count += share.len(),
            Err(error) => exit = Exit::report(&error.into()),
        }
    }
    Ok((count, exit))
}
