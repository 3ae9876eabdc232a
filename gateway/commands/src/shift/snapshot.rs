//! `snapshot` and `diff`.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, ensure};
use clap::Args;
use crateway_plan::{Sampler, Snapshot, SnapshotOptions};
use crateway_text::printable;

use super::differences::{Form, print_diff};
use crate::exit::{self, Exit, note};
use crate::naming::Naming;
use crate::session::{Session, note_unreachable};

#[derive(Args)]
pub struct Take {
    /// Ids, patterns or URIs
    #[arg(required = true)]
    boards: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    /// The CSV file to write, or - for standard output. Only an older snapshot is replaced
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Only these registers, folders or patterns. A port, an action or a register that clears on read needs its own name
    #[arg(long, value_name = "PATTERN")]
    only: Vec<String>,
    /// Not these
    #[arg(long, value_name = "PATTERN")]
    except: Vec<String>,
    /// Also every word of every block
    #[arg(long)]
    blocks: bool,
}

#[derive(Args)]
pub struct Diff {
    /// A snapshot
    old: PathBuf,
    /// A later one [default: the boards as they are now]
    new: Option<PathBuf>,
    #[command(flatten)]
    naming: Naming,
    #[arg(long)]
    json: bool,
}

/// Says what could not be read, in a line for each board and cause.
pub fn note_unread(snapshot: &Snapshot) -> Exit {
    let mut unread: BTreeMap<_, (&str, usize)> = BTreeMap::new();
    for (board, register, reading) in snapshot.readings() {
        if let Some(cause) = reading.cause() {
            unread.entry((board, cause)).or_insert((register, 0)).1 += 1;
        }
    }
    for ((board, cause), (first, count)) in &unread {
        note(printable(&format!("{board}: {cause}: {count} registers were not read, the first of them {first}")));
    }
    if unread.is_empty() { Exit::Success } else { Exit::Failed }
}

pub fn taken_text(snapshot: &Snapshot) -> Option<String> {
    Some(humantime::format_rfc3339_seconds(snapshot.taken()?).to_string())
}

pub fn take(arguments: &Take, socket: Option<&Path>) -> Result<Exit> {
    let boards = arguments.naming.matching(&arguments.boards)?;
    let mut options = SnapshotOptions::default();
    options.only.clone_from(&arguments.only);
    options.except.clone_from(&arguments.except);
    options.blocks = arguments.blocks;
    let sampler = Sampler::new(&boards, &options)?;
    let file = Some(&arguments.output).filter(|&path| path != "-");
    file.map(Snapshot::check_may_replace).transpose()?;
    let mut session = Session::open(socket, &boards)?;
    let snapshot = sampler.take(&mut session.gateway, None)?;
    note_unreachable(&mut session.gateway);
    ensure!(!session.interrupted.load(Ordering::Relaxed), "it was interrupted, so no file is written");
    if snapshot.readings().all(|(.., reading)| reading.cause().is_some()) {
        note_unread(&snapshot);
        anyhow::bail!("nothing could be read, so no file is written");
    }
    file.map(|file| keep_if_it_has_more(file, &snapshot)).transpose()?;
    match file {
        Some(file) => snapshot.save(file).map_err(|error| anyhow::anyhow!("cannot save the snapshot: {error}"))?,
        None => exit::print(|out| snapshot.write_csv(out))?,
    }
    let exit = note_unread(&snapshot);
    let saved = snapshot.readings().filter(|(.., reading)| reading.cause().is_none()).count();
    note(format_args!("saved {saved} registers of {} boards", boards.len()));
    snapshot.left_out().iter().for_each(note);
    Ok(exit)
}

/// A board that is silent today is the one most likely to need restoring, so its last values must not be replaced.
fn keep_if_it_has_more(file: &Path, new: &Snapshot) -> Result<()> {
    let unread = new.readings().filter(|(.., reading)| reading.cause().is_some());
    let unread: HashSet<_> = unread.map(|(board, register, _)| (board, register)).collect();
    if unread.is_empty() || !file.metadata().is_ok_and(|found| found.is_file() && found.len() > 0) {
        return Ok(());
    }
    let has_more = |old: Snapshot| {
        old.readings()
            .any(|(board, register, reading)| reading.cause().is_none() && unread.contains(&(board, register)))
    };
    if !Snapshot::load(file).map_or(true, has_more) {
        return Ok(());
    }
    let mut names = (1..).map(|number| file.with_added_extension(format!("old{number}")));
    let kept = names.find(|name| !name.exists()).expect("some number is free");
    std::fs::copy(file, &kept).with_context(|| format!("cannot keep the older snapshot as {}", kept.display()))?;
    note(format_args!("the older snapshot has values that could not be read now, and is kept as {}", kept.display()));
    Ok(())
}

pub fn diff(arguments: &Diff, socket: Option<&Path>) -> Result<Exit> {
    let old = Snapshot::load(&arguments.old)?;
    let new = match &arguments.new {
        Some(file) => Snapshot::load(file)?,
        None => {
            let boards = arguments.naming.boards(&old.boards().map(str::to_owned).collect::<Vec<_>>())?;
            let mut gateway = Session::open(socket, &boards)?.gateway;
            old.retake(&mut gateway, &boards).inspect(|_| note_unreachable(&mut gateway))?
        }
    };
    let times = [&old, &new].map(|snapshot| taken_text(snapshot).unwrap_or_else(|| "an unknown time".to_owned()));
    note(format_args!("comparing {} with {}", times[0], times[1]));
    print_diff(&old.diff(&new), &new.left_out(), Form::json_if(arguments.json))
}
