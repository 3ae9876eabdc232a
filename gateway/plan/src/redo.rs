//! The report of an earlier run, and what is left to do after it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crateway::{Board, FileError};
use serde::Deserialize;

use crate::origin::Origin;

const MAX_REPORT_BYTES: u64 = 1 << 30;

#[derive(Deserialize)]
pub struct EarlierRun {
    #[serde(skip)]
    path: PathBuf,
    version: u32,
    #[serde(default)]
    dry_run: bool,
    /// Older reports lack it.
    plan: Option<Origin>,
    boards: BTreeMap<String, BoardOutcome>,
}

#[derive(Deserialize)]
struct BoardOutcome {
    outcome: String,
    uri: Option<String>,
}

impl EarlierRun {
    pub fn read(path: &Path) -> Result<EarlierRun, FileError> {
        let text = crateway_text::read_text(path, MAX_REPORT_BYTES)?;
        let run: EarlierRun = serde_json::from_str(&text).map_err(|error| {
            FileError::of(path, format!("it is not a report of `crateway configure --json`: {error}"))
        })?;
        if run.version != 1 || run.dry_run {
            return Err(FileError::of(path, "it is the report of a dry run, or of a later release"));
        }
        Ok(EarlierRun { path: path.to_owned(), ..run })
    }

    /// Refuses another plan, and takes over that run's stages and values, unless they are given anew.
    pub fn carry_over_to(&self, origin: &mut Origin) -> Result<(), FileError> {
        let Some(earlier) = &self.plan else { return Ok(()) };
        if !earlier.is_same_plan(origin) {
            let cause = format!(
                "it is the report of another plan, {}; to choose boards for this one, use --boards",
                earlier.file
            );
            return Err(FileError::of(&self.path, cause));
        }
        if origin.stages.is_empty() {
            origin.stages.clone_from(&earlier.stages);
        }
        for (name, value) in &earlier.set {
            origin.set.entry(name.clone()).or_insert_with(|| value.clone());
        }
        Ok(())
    }

    /// With another connection file, the same id could stand for a board that nobody meant.
    pub fn check_is_same_board(&self, board: &Board) -> Result<(), FileError> {
        let Some(then) = self.boards.get(board.name()).and_then(|board| board.uri.as_ref()) else { return Ok(()) };
        let now = board.uri();
        if self.plan.is_none() || *then == now {
            return Ok(());
        }
        let advice = "give the same --connections, or choose boards with --boards";
        Err(FileError::of(&self.path, format!("{board} was at {then}, and is now at {now}; {advice}")))
    }

    /// Of the boards that are `wanted`.
    pub fn not_done(&self, wanted: impl Fn(&str) -> bool, with_unknown: bool) -> Result<Vec<String>, FileError> {
        let mut boards = Vec::new();
        let mut unknown = Vec::new();
        for (name, board) in self.boards.iter().filter(|(name, _)| wanted(name)) {
            match board.outcome.as_str() {
                "done" | "unconfirmed" => {}
                "failed" | "not_run" => boards.push(name.clone()),
                _ if with_unknown => boards.push(name.clone()),
                _ => unknown.push(name),
            }
        }
        let Some(first) = unknown.first() else { return Ok(boards) };
        let advice = "a write may have run, or may yet run. Look at them, then pass --redo-unknown, or leave them out with --except";
        Err(FileError::of(
            &self.path,
            format!("the outcome of {} boards is unknown, such as {first:?}: {advice}", unknown.len()),
        ))
    }
}
