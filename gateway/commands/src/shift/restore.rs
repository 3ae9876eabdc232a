//! `restore`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use crateway::Outcome;
use crateway_plan::{Restoration, RestoreOptions, RestoredBoard, Snapshot};
use crateway_text::printable;
use serde::Serialize;

use super::differences::{Differences, print_json};
use super::snapshot::taken_text;
use crate::exit::{self, Exit};
use crate::naming::Naming;
use crate::session::{Session, note_unreachable};

#[derive(Args)]
pub struct Arguments {
    /// A file of `crateway snapshot`
    snapshot: PathBuf,
    /// Ids, patterns or URIs [default: all the boards of the snapshot]
    boards: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    /// Read the boards, list what would be written, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let snapshot = Snapshot::load(&arguments.snapshot)?;
    let boards = if arguments.boards.is_empty() {
        arguments.naming.boards(&snapshot.boards().map(str::to_owned).collect::<Vec<_>>())?
    } else {
        arguments.naming.matching(&arguments.boards)?
    };
    let mut options = RestoreOptions::default();
    options.dry_run = arguments.dry_run;
    let mut gateway = Session::open(socket, &boards)?.gateway;
    let restoration = snapshot.restore(&mut gateway, &boards, &options)?;
    note_unreachable(&mut gateway);
    let printed = exit::print(|out| {
        if arguments.json {
            print_json(out, &RestorationJson::new(&snapshot, &restoration, arguments.dry_run))
        } else {
            describe(&snapshot, &restoration, arguments.dry_run, out)
        }
    });
    Ok(exit::after_printing(
        printed,
        if restoration.failure().is_some() { restoration.outcome() } else { Outcome::Done },
    ))
}

/// Failures come last, where the eye falls.
fn describe(snapshot: &Snapshot, restoration: &Restoration, is_dry_run: bool, out: &mut impl Write) -> io::Result<()> {
    let boards = &restoration.boards;
    for difference in boards.iter().flat_map(|board| &board.differences) {
        let (board, register) = (printable(&difference.board), printable(&difference.register));
        writeln!(out, "{board}  {register}  {} -> {}", difference.found, difference.expected)?;
    }
    for line in &restoration.left_out {
        writeln!(out, "{line}")?;
    }
    let mut counts: BTreeMap<Outcome, usize> = BTreeMap::new();
    for RestoredBoard { board, outcome, failure, .. } in boards {
        *counts.entry(*outcome).or_default() += 1;
        if let Some(failure) = failure {
            writeln!(out, "{}  {outcome}: {failure}", printable(board))?;
        }
    }
    let differing: usize = boards.iter().map(|board| board.differences.len()).sum();
    let age = taken_text(snapshot).map(|time| format!(" of {time}")).unwrap_or_default();
    if is_dry_run {
        return writeln!(
            out,
            "{differing} registers of {} boards differ from the snapshot{age}. Nothing was written.",
            boards.len()
        );
    }
    let written: usize = boards.iter().map(|board| board.written).sum();
    let counts: Vec<_> = counts.iter().map(|(outcome, count)| format!("{count} {outcome}")).collect();
    writeln!(
        out,
        "{differing} registers differed from the snapshot{age}, and {written} words were written: {}",
        counts.join(", ")
    )
}

#[derive(Serialize)]
struct RestorationJson<'a> {
    version: u32,
    outcome: &'static str,
    dry_run: bool,
    taken: Option<String>,
    boards: BTreeMap<&'a str, BoardJson<'a>>,
    left_out: &'a [String],
}

#[derive(Serialize)]
struct BoardJson<'a> {
    outcome: &'static str,
    written: usize,
    differences: Differences<'a>,
    unrestored: Differences<'a>,
    cause: Option<&'static str>,
    message: Option<&'a str>,
}

impl<'a> RestorationJson<'a> {
    fn new(snapshot: &Snapshot, restoration: &'a Restoration, dry_run: bool) -> RestorationJson<'a> {
        let board_json = |board: &'a RestoredBoard| BoardJson {
            outcome: board.outcome.name(),
            written: board.written,
            differences: Differences(&board.differences),
            unrestored: Differences(&board.unrestored),
            cause: board.cause.map(|cause| cause.name()),
            message: board.failure.as_deref(),
        };
        RestorationJson {
            version: 1,
            outcome: restoration.outcome().name(),
            dry_run,
            taken: taken_text(snapshot),
            boards: restoration.boards.iter().map(|board| (board.board.as_str(), board_json(board))).collect(),
            left_out: &restoration.left_out,
        }
    }
}
