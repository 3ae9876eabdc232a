//! Which boards of a plan take part, and with which values.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use crateway::{Connections, FileError};

use toml::Value;

use crate::redo::EarlierRun;
use crate::select::Roster;

/// What `crateway configure` takes besides the plan. Start from the default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PlanOptions {
    /// In place of the plan's own connection file.
    pub connections: Option<Connections>,
    /// In place of the plan's own register file, and of those beside its tables.
    pub registers: Option<PathBuf>,
    /// If there are any, only the stages with these names run, in the plan's order.
    pub stages: Vec<String>,
    /// Ids, URIs or patterns. If there are any, only these boards take part.
    pub boards: Vec<String>,
    /// These take no part.
    pub except: Vec<String>,
    /// Variables that override all of the plan's. A value is read as in TOML, and otherwise taken as text.
    pub set: Vec<(String, String)>,
    /// A JSON report. Only the boards that it shows as failed or not run take part, each from its first step,
    /// and with the values that were set in that run, unless `set` has others.
    pub redo: Option<PathBuf>,
    /// With `redo`: run the boards whose outcome is unknown too. Otherwise such a board is an error.
    pub redo_unknown: bool,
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

/// Each with whether a step has used it.
pub(crate) fn variables(set: &BTreeMap<String, String>) -> HashMap<String, (Value, Cell<bool>)> {
    let value = |text: &str| text.parse::<Value>().ok().filter(|value| !value.is_float() && !value.is_datetime());
    let entry = |(name, text): (&String, &String)| {
        (name.clone(), (value(text).unwrap_or_else(|| text.as_str().into()), false.into()))
    };
    set.iter().map(entry).collect()
}

impl PlanOptions {
    pub(crate) fn choose(
        &self,
        plan: &Path,
        roster: &Roster,
        earlier: Option<&EarlierRun>,
    ) -> Result<Choice, FileError> {
        let all_of = |patterns: &[String]| {
            let matches = patterns.iter().map(|pattern| roster.matching(pattern)).collect::<Result<Vec<_>, _>>();
            matches
                .map(|matches| matches.into_iter().flatten().collect::<HashSet<_>>())
                .map_err(|cause| FileError::of(plan, cause))
        };
        let wanted = (!self.boards.is_empty()).then(|| all_of(&self.boards)).transpose()?;
        let mut choice = Choice { wanted, excepted: all_of(&self.except)?, to_redo: Vec::new() };
        if let Some(earlier) = earlier {
            choice.to_redo = earlier.not_done(|name| choice.has(name), self.redo_unknown)?;
            choice.wanted = Some(choice.to_redo.iter().cloned().collect());
        }
        Ok(choice)
    }
}
