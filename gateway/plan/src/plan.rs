//! A plan, read and checked in full.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crateway::remote::BoardUse;
use crateway::{Board, FileError};

use crate::action::{Action, Kind};
use crate::data::FileSummary;
use crate::origin::Origin;

/// One board's actions in one stage, by step. Boards that do the same share them.
pub(crate) type Program = Arc<[Arc<[Action]>]>;

#[derive(Debug)]
pub(crate) struct Stage {
    pub name: String,
    pub is_repeatable: bool,
    /// If any of its boards fails, no later stage runs.
    pub is_required: bool,
    pub boards: Vec<(Board, Program)>,
}

/// The size of one stage of a [`Plan`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StageSummary<'a> {
    /// As the plan names it.
    pub name: &'a str,
    /// How many take part.
    pub boards: usize,
    /// On all its boards together.
    pub operations: usize,
}

/// A plan whose every name, value and file has been checked. It can be run any number of times.
#[derive(Debug)]
pub struct Plan {
    pub(crate) stages: Vec<Stage>,
    pub(crate) emulate_modify: bool,
    pub(crate) warnings: Vec<FileError>,
    pub(crate) files: Vec<FileSummary>,
    pub(crate) origin: Origin,
}

impl Plan {
    /// Each board once, in the order in which the stages name them.
    pub fn boards(&self) -> Vec<&Board> {
        let mut seen = HashSet::new();
        self.stages
            .iter()
            .flat_map(|stage| &stage.boards)
            .map(|(board, _)| board)
            .filter(|board| seen.insert(board.name()))
            .collect()
    }

    /// The same plan for just those of its boards that are chosen. No file is read again.
    #[must_use]
    pub fn only(&self, is_chosen: impl Fn(&Board) -> bool) -> Plan {
        let part_of = |stage: &Stage| Stage {
            name: stage.name.clone(),
            boards: stage.boards.iter().filter(|(board, _)| is_chosen(board)).cloned().collect(),
            ..*stage
        };
        let stages = self.stages.iter().map(part_of).collect();
        Plan {
            stages,
            emulate_modify: self.emulate_modify,
            warnings: Vec::new(),
            files: Vec::new(),
            origin: self.origin.clone(),
        }
    }

    /// What it needs of each board, by the board's name.
    #[doc(hidden)]
    pub fn uses(&self) -> HashMap<&str, BoardUse> {
        let mut uses = HashMap::new();
        for (board, program) in self.stages.iter().flat_map(|stage| &stage.boards) {
            let unused = BoardUse { target: board.target_at_gateway(), writes: false, has_chips: false };
            let used = uses.entry(board.name()).or_insert(unused);
            for action in program.iter().flat_map(|actions| actions.iter()) {
                let kind = action.kind.once_decided();
                used.has_chips |= matches!(kind, Kind::Chip(_));
                used.writes |=
                    matches!(kind, Kind::Write(_) | Kind::Load(_) | Kind::Modify(_) | Kind::Restore(_) | Kind::Chip(_));
            }
        }
        uses
    }

    /// In the order in which they run.
    pub fn stages(&self) -> impl Iterator<Item = StageSummary<'_>> {
        self.stages.iter().map(|stage| {
            let operations = stage
                .boards
                .iter()
                .flat_map(|(_, program)| program.iter())
                .flat_map(|actions| actions.iter())
                .filter(|action| !action.kind.is_control())
                .count();
            StageSummary { name: &stage.name, boards: stage.boards.len(), operations }
        })
    }

    #[doc(hidden)]
    pub fn files(&self) -> &[FileSummary] {
        &self.files
    }

    /// What is allowed and may still be a mistake, such as a skipped connection or a file without rows.
    pub fn warnings(&self) -> &[FileError] {
        &self.warnings
    }
}
