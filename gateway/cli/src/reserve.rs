//! `reserve` and `release`.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;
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
    session::connect_for(socket, &boards)?.reserve(&boards, arguments.time, &arguments.why)?;
    let until = humantime::format_rfc3339_seconds(SystemTime::now() + arguments.time);
    note(format_args!("{} boards are reserved until {until}", boards.len()));
    Ok(Exit::Success)
}

pub fn release(arguments: &Release, socket: Option<&Path>) -> Result<Exit> {
    let boards = arguments.naming.matching(&arguments.boards)?;
    let mut gateway = session::connect_for(socket, &boards)?;
    if arguments.breaks {
        gateway.break_reservations(&boards)?;
    } else {
        gateway.release(&boards)?;
    }
    Ok(Exit::Success)
}
