//! `configure`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use anyhow::Result;
use clap::{Args, value_parser};
use crateway::{Connections, Outcome};
use crateway_plan::{FileSummary, Plan, PlanOptions, PlanReport, Progress, Value};
use crateway_text::printable;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use crate::exit::{self, Exit, note};
use crate::keep::Keeper;
use crate::reach;
use crate::session::{Session, note_unreachable};
use crate::shift::differences::{Form, print_audit};

const BAR_STEPS: f64 = 1000.0;
/// The summary shows this much of a block; the JSON report has all of it.
const SHOWN_WORDS: usize = 8;

#[derive(Args)]
pub struct Arguments {
    /// The plan, a TOML file
    plan: PathBuf,
    /// A uHAL connection file, in place of the plan's own
    #[arg(long, value_name = "FILE")]
    connections: Option<PathBuf>,
    /// A register file, in place of the plan's own and of those beside its tables
    #[arg(long, value_name = "FILE")]
    registers: Option<PathBuf>,
    /// Run only the stage with this name. It may be repeated
    #[arg(long = "stage", value_name = "NAME")]
    stages: Vec<String>,
    /// Only these boards: an id, a URI or a pattern
    #[arg(long, value_name = "PATTERN")]
    boards: Vec<String>,
    /// Not these boards
    #[arg(long, value_name = "PATTERN")]
    except: Vec<String>,
    /// Give one of the plan's variables this value on all boards
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
    set: Vec<(String, String)>,
    /// Only the boards that this report of --json shows as failed or not run, each from its first step
    #[arg(long, value_name = "REPORT")]
    redo: Option<PathBuf>,
    /// With --redo: also those whose outcome is unknown, although a write may then run twice
    #[arg(long, requires = "redo")]
    redo_unknown: bool,
    /// Write nothing, and list what differs from what the plan would leave
    #[arg(long, conflicts_with = "dry_run")]
    audit: bool,
    /// Stay, and run the plan again on each board that is reset, unless it is reserved
    #[arg(long, conflicts_with_all = ["dry_run", "audit"])]
    keep: bool,
    /// With --keep: configure one board again at most so many times within an hour
    #[arg(long, value_name = "N", default_value_t = 6, requires = "keep", value_parser = value_parser!(u16).range(1..=3600))]
    per_hour: u16,
    /// Check the plan, all that it names and the way to each board, and touch no register
    #[arg(long)]
    dry_run: bool,
    /// With --dry-run: list what would be written to each board
    #[arg(long, requires = "dry_run", conflicts_with = "json")]
    list: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

fn parse_assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

impl Arguments {
    fn options(&self) -> Result<PlanOptions> {
        let mut options = PlanOptions::default();
        options.connections = self.connections.as_ref().map(Connections::load).transpose()?;
        options.registers.clone_from(&self.registers);
        options.stages.clone_from(&self.stages);
        options.boards.clone_from(&self.boards);
        options.except.clone_from(&self.except);
        options.set.clone_from(&self.set);
        options.redo.clone_from(&self.redo);
        options.redo_unknown = self.redo_unknown;
        Ok(options)
    }
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let plan = Plan::load_with_options(&arguments.plan, &arguments.options()?)?;
    plan.warnings().iter().for_each(note);
    if arguments.list {
        exit::print(|out| plan.list_writes(out))?;
    }
    if arguments.dry_run {
        return dry_run(&plan, arguments.json, socket);
    }
    let mut session = Session::open(socket, plan.boards())?;
    let Session { gateway, interrupted, .. } = &mut session;
    if arguments.audit {
        let audit = plan.audit(gateway)?;
        note_unreachable(gateway);
        return print_audit(&audit, Form::json_if(arguments.json));
    }
    let keeper = arguments.keep.then(|| Keeper::new(&plan, arguments.per_hour.into(), gateway)).transpose()?;
    let mut bars = Bars::default();
    let report = plan.run_observed(gateway, |progress| {
        bars.show(progress);
        if interrupted.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    drop(bars);
    let print = |report: &PlanReport| {
        exit::print(|out| {
            if arguments.json {
                report.write_json(&mut *out).and_then(|()| writeln!(out))
            } else {
                summarise(report, out)
            }
        })
    };
    let exit = exit::after_printing(print(&report), report.outcome());
    match keeper.filter(|_| !session.is_interrupted()) {
        Some(mut keeper) => Ok(keeper.run(&report, &mut session, |report| print(report).unwrap_or_else(note))?.into()),
        None => Ok(exit),
    }
}

fn dry_run(plan: &Plan, is_json: bool, socket: Option<&Path>) -> Result<Exit> {
    let faults = reach::faults_of(plan, socket)?;
    let mut document = dry_run_json(plan);
    let mut by_fault: BTreeMap<&str, Vec<&crateway::Board>> = BTreeMap::new();
    for (board, fault) in &faults {
        document["boards"][board.name()]["unreachable"] = fault.as_str().into();
        by_fault.entry(fault).or_default().push(board);
    }
    exit::print(|out| if is_json { writeln!(out, "{document:#}") } else { describe(plan, out) })?;
    for (fault, boards) in by_fault {
        let others = if boards.len() > 1 { format!(" and {} more boards", boards.len() - 1) } else { String::new() };
        note(format_args!("{}{others} cannot be served: {}", boards[0], printable(fault)));
    }
    Ok(if faults.is_empty() { Exit::Success } else { Exit::Failed })
}

fn describe(plan: &Plan, out: &mut impl Write) -> io::Result<()> {
    for crateway_plan::StageSummary { name, boards, operations, .. } in plan.stages() {
        writeln!(out, "{}: {boards} boards, {operations} operations", printable(name))?;
    }
    for file in plan.files() {
        describe_file(file, out)?;
    }
    writeln!(out, "The plan is valid. No register was touched.")
}

fn describe_file(file: &FileSummary, out: &mut impl Write) -> io::Result<()> {
    let radix = file.radix.map(|radix| format!(", radix {radix}")).unwrap_or_default();
    let places = match file.offsets[..] {
        [0] => String::new(),
        [offset] => format!(" from word {offset:#x}"),
        _ => format!(" in {} runs from word {:#x}", file.offsets.len(), file.offsets[0]),
    };
    writeln!(out, "{}: {}{radix}, {} words{places}", printable(&file.file), file.format, file.words)?;
    for line in &file.title {
        writeln!(out, "    title: {}", printable(line))?;
    }
    for (end, words) in [("first", &file.first), ("last", &file.last)] {
        let shown: Vec<_> = words.iter().map(|word| format!("{word:#x} ({word})")).collect();
        writeln!(out, "    {end}: {}", shown.join(", "))?;
    }
    Ok(())
}

fn dry_run_json(plan: &Plan) -> serde_json::Value {
    let not_run = Outcome::NotRun.name();
    let board = |board: &&crateway::Board| {
        (board.name().to_owned(), json!({ "outcome": not_run, "uri": board.uri(), "values": {} }))
    };
    let boards: serde_json::Map<_, _> = plan.boards().iter().map(board).collect();
    json!({ "version": 1, "outcome": not_run, "dry_run": true, "boards": boards, "files": plan.files() })
}

/// One bar for each stage, on standard error if that is a terminal.
#[derive(Default)]
struct Bars(Option<(usize, ProgressBar)>);

impl Bars {
    fn show(&mut self, progress: &Progress) {
        if let Some((_, bar)) = self.0.take_if(|(stage, _)| *stage != progress.stage) {
            bar.abandon();
        }
        let (_, bar) = self.0.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{prefix:16!} [{bar:30}] {percent:>3}% {elapsed:>4} {wide_msg}");
            let bar = ProgressBar::new(BAR_STEPS as u64).with_prefix(printable(progress.name).into_owned());
            (progress.stage, bar.with_style(style.expect("the template is valid").progress_chars("=> ")))
        });
        if !bar.is_hidden() {
            let failed =
                if progress.boards_failed > 0 { format!(", {} failed", progress.boards_failed) } else { String::new() };
            bar.set_position((progress.fraction * BAR_STEPS) as u64);
            bar.set_message(format!("{}/{} boards{failed}", progress.boards_ended, progress.boards));
        }
    }
}

impl Drop for Bars {
    fn drop(&mut self) {
        if let Some((_, bar)) = &self.0 {
            bar.abandon();
        }
    }
}

/// Failures come last, where the eye falls.
fn summarise(report: &PlanReport, out: &mut impl Write) -> io::Result<()> {
    let mut boards: Vec<_> = report.boards().collect();
    boards.sort_by_key(|(_, board)| board.outcome);
    let width = boards.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0).min(200);
    let mut counts: BTreeMap<Outcome, usize> = BTreeMap::new();
    for (name, board) in &boards {
        *counts.entry(board.outcome).or_default() += 1;
        let stop = board.stop.as_ref().map(|stop| format!(": {stop}")).unwrap_or_default();
        writeln!(out, "{:width$}  {}{stop}", printable(name), board.outcome)?;
        for failure in &board.optional_failures {
            writeln!(out, "    optional, and failed: {failure}")?;
        }
        for (label, value) in &board.values {
            writeln!(out, "    {} = {}", printable(label), show(value))?;
        }
    }
    let counts: Vec<_> = counts.iter().map(|(outcome, count)| format!("{count} {outcome}")).collect();
    let counts = if counts.is_empty() { "nothing to do".to_owned() } else { counts.join(", ") };
    writeln!(out, "{} boards in {:.3} s: {counts}", boards.len(), report.elapsed().as_secs_f64())
}

fn show(value: &Value) -> String {
    let words = value.words();
    if let Value::Wide(_) = value {
        return format!("{:#x}", num_bigint::BigUint::from_slice(words));
    }
    let shown: Vec<_> = words.iter().take(SHOWN_WORDS).map(|word| format!("{word:#010x}")).collect();
    let more = if words.len() > SHOWN_WORDS {
        format!(" … ({} words; --json prints all)", words.len())
    } else {
        String::new()
    };
    shown.join(" ") + &more
}
