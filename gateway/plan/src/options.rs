//! Which boards of a plan take part, and with which values.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use crateway::{Connections, FileError};
use serde::Deserialize;
use toml::Value;

use crate::select::Roster;

const MAX_REPORT_BYTES: u64 = 1 << 30;

/// What `crateway configure` takes besides the plan. Start from the default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PlanOptions {
    /// In place of the plan's own connection file.
    pub connections: Option<Connections>,
    /// Ids, URIs or patterns. If there are any, only these boards take part.
    pub boards: Vec<String>,
    /// These take no part.
    pub except: Vec<String>,
    /// Variables that override all of the plan's. A value is read as in TOML, and otherwise taken as text.
    pub set: Vec<(String, String)>,
    /// A JSON report. Only the boards that it shows as failed or not run take part, each from its first step.
    pub redo: Option<PathBuf>,
    /// With `redo`: run the boards whose outcome is unknown too. Otherwise such a board is an error.
    pub redo_unknown: bool,
}

#[derive(Deserialize)]
struct Report {
    version: u32,
    #[serde(default)]
    dry_run: bool,
    boards: BTreeMap<String, BoardOutcome>,
}

#[derive(Deserialize)]
struct BoardOutcome {
    outcome: String,
}

/// The boards that the options let in.
pub(crate) struct Choice {
    /// None for all.
    wanted: Option<HashSet<String>>,
    excepted: HashSet<String>,
    /// Those that must turn up in some stage, since a report asks for them.
    pub to_redo: Vec<String>,
}

impl Choice {
    pub fn has(&self, board: &str) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| wanted.contains(board)) && !self.excepted.contains(board)
    }

    pub fn is_everyone(&self) -> bool {
        self.wanted.is_none() && self.excepted.is_empty()
    }
}

impl PlanOptions {
    /// Each with whether a step has used it.
    pub(crate) fn variables(&self) -> HashMap<String, (Value, Cell<bool>)> {
        let value = |text: &str| text.parse::<Value>().ok().filter(|value| !value.is_float() && !value.is_datetime());
        let entry = |(name, text): &(String, String)| {
            (name.clone(), (value(text).unwrap_or_else(|| text.as_str().into()), false.into()))
        };
        self.set.iter().map(entry).collect()
    }

    pub(crate) fn choose(&self, plan: &Path, roster: &Roster) -> Result<Choice, FileError> {
        let all_of = |patterns: &[String]| {
            let matches = patterns.iter().map(|pattern| roster.matching(pattern)).collect::<Result<Vec<_>, _>>();
            matches
                .map(|matches| matches.into_iter().flatten().collect::<HashSet<_>>())
                .map_err(|cause| FileError::of(plan, cause))
        };
        let wanted = (!self.boards.is_empty()).then(|| all_of(&self.boards)).transpose()?;
        let mut choice = Choice { wanted, excepted: all_of(&self.except)?, to_redo: Vec::new() };
        if let Some(report) = &self.redo {
            choice.to_redo = self.not_done(report, &choice)?;
            choice.wanted = Some(choice.to_redo.iter().cloned().collect());
        }
        Ok(choice)
    }

    fn not_done(&self, path: &Path, choice: &Choice) -> Result<Vec<String>, FileError> {
        let report: Report =
            serde_json::from_str(&crateway_text::read_text(path, MAX_REPORT_BYTES)?).map_err(|error| {
                FileError::of(path, format!("it is not a report of `crateway configure --json`: {error}"))
            })?;
        if report.version != 1 || report.dry_run {
            return Err(FileError::of(path, "it is the report of a dry run, or of a later release"));
        }
        let mut boards = Vec::new();
        let mut unknown = Vec::new();
        for (name, board) in report.boards.into_iter().filter(|(name, _)| choice.has(name)) {
            match board.outcome.as_str() {
                "done" | "unconfirmed" => {}
                "failed" | "not_run" => boards.push(name),
                _ if self.redo_unknown => boards.push(name),
                _ => unknown.push(name),
            }
        }
        let Some(first) = unknown.first() else { return Ok(boards) };
        let advice = "a write may have run, or may yet run. Look at them, then pass --redo-unknown, or leave them out with --except";
        Err(FileError::of(
            path,
            format!("the outcome of {} boards is unknown, such as {first:?}: {advice}", unknown.len()),
        ))
    }
}
