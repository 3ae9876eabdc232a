//! Putting a snapshot back on many boards at once.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use crateway::{Board, Error, Gateway, Outcome};
use crateway_proto::job::{OtherParts, merge};

use super::left_out::summarise;
use super::restorer::{RestoredBoard, Restorer};
use super::snapshot::Snapshot;
use super::wanted::WantedMaker;
use crate::runner::{check_is_free, run_tasks};

/// How [`Snapshot::restore`] goes about it. Start from the default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Read the boards, and write nothing.
    pub dry_run: bool,
}

/// What a restore did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Restoration {
    /// In the order given.
    pub boards: Vec<RestoredBoard>,
    /// For people: what is beyond the snapshot, and which of its rows are not written back.
    pub left_out: Vec<String>,
}

impl Restoration {
    /// The worst of the boards' outcomes. It is `NotRun` only if nothing was written anywhere.
    pub fn outcome(&self) -> Outcome {
        let worst = self.boards.iter().map(|board| board.outcome).max().unwrap_or(Outcome::Done);
        let has_written = self.boards.iter().any(|board| board.written > 0);
        merge(worst, if has_written { OtherParts::SomeRan } else { OtherParts::NoneRan })
    }

    /// One line on the board that fared worst. None if none has a failure.
    pub fn failure(&self) -> Option<String> {
        let failed: Vec<_> = self.boards.iter().filter(|board| board.failure.is_some()).collect();
        let RestoredBoard { board, outcome, failure, .. } = failed.iter().rev().max_by_key(|board| board.outcome)?;
        let board = crateway_text::printable(board);
        Some(format!(
            "{} of {} boards are not restored; {board}: {outcome}: {}",
            failed.len(),
            self.boards.len(),
            failure.as_ref()?
        ))
    }
}

impl Snapshot {
    /// Reads the boards, writes each word whose settings differ from this snapshot once, in the order of their
    /// addresses, and reads those back. A board that it has no rows for is not done.
    ///
    /// It is an error, and nothing is sent, if a row does not fit its board's table or the connection has a job open.
    pub fn restore(
        &self,
        gateway: &mut Gateway,
        boards: &[Board],
        options: &RestoreOptions,
    ) -> Result<Restoration, Error> {
        check_is_free(gateway)?;
        let places: HashMap<_, _> = self.boards().zip(0..).collect();
        let mut maker = WantedMaker::default();
        let mut restorers = Vec::new();
        let mut left_out = Vec::new();
        let mut names = std::collections::HashSet::new();
        for board in boards.iter().filter(|board| names.insert(board.name())) {
            let wanted = maker.make(self, places.get(board.name()).copied().as_slice(), board)?;
            if wanted.obstacle.is_none() {
                left_out.push(wanted.left_out.clone());
            }
            restorers.push(Restorer::new(board, Arc::new(wanted), options.dry_run));
        }
        run_tasks(gateway, &mut restorers, |_| ControlFlow::Continue(()));
        Ok(Restoration {
            boards: restorers.into_iter().map(Restorer::into_result).collect(),
            left_out: summarise(left_out.iter().map(|text| &**text)),
        })
    }

    /// The line on which the rows of each of its boards begin.
    pub(crate) fn first_lines(&self) -> impl Iterator<Item = usize> {
        self.boards.iter().map(|board| board.entries.first().map_or(1, |entry| entry.line as usize))
    }
}
