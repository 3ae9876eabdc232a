//! Running a plan: all boards of a stage at once, each with one job in flight.

mod batch;
mod track;

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::time::Instant;

use crateway::{Cause, Error, Gateway};
use track::{Halt, Tally, Track};

use crate::plan::Plan;
use crate::report::{BoardReport, PlanReport};
use crate::runner::{check_is_free, run_tasks};

/// How far the current stage has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// Counted from 0.
    pub stage: usize,
    /// The stage's name.
    pub name: &'a str,
    /// Boards that take part, and those that have finished or failed.
    pub boards: usize,
    /// See `boards`.
    pub boards_ended: usize,
    /// Those among `boards_ended` that did not succeed.
    pub boards_failed: usize,
    /// From 0 to 1, by the data to be moved.
    pub fraction: f64,
}

impl Plan {
    /// Runs every stage. A board that fails is no error: the report tells of it.
    ///
    /// It is an error, and nothing is sent, if the connection has other jobs open.
    pub fn run(&self, gateway: &mut Gateway) -> Result<PlanReport, Error> {
        self.run_observed(gateway, |_| ControlFlow::Continue(()))
    }

    /// The same, calling `observe` at least every 20 ms. If it breaks, the run stops at once, and
    /// the report says what had run.
    pub fn run_observed(
        &self,
        gateway: &mut Gateway,
        mut observe: impl FnMut(&Progress) -> ControlFlow<()>,
    ) -> Result<PlanReport, Error> {
        check_is_free(gateway)?;
        let began = Instant::now();
        let boards = self.boards();
        gateway.note(boards.iter().copied(), &self.origin.in_words(boards.len()));
        let mut reports: HashMap<_, _> =
            boards.iter().map(|board| (board.name().to_owned(), BoardReport::new(board.uri()))).collect();
        let mut halt = None;
        for (index, stage) in self.stages.iter().enumerate().filter(|(_, stage)| !stage.boards.is_empty()) {
            let tally = Tally::default();
            let mut tracks = Vec::new();
            for (board, program) in &stage.boards {
                if reports[board.name()].stop.is_none() {
                    let report = reports.remove(board.name()).expect("each board has a report");
                    tracks.push(Track::new(self, stage, (board, program), report, &tally, halt.clone()));
                }
            }
            let boards = tracks.len();
            let observe_stage = |gateway: &Gateway| match halt {
                Some(_) => ControlFlow::Continue(()),
                None => observe(&Progress {
                    stage: index,
                    name: &stage.name,
                    boards,
                    boards_ended: tally.ended.get(),
                    boards_failed: tally.failed.get(),
                    fraction: tally.fraction_with(gateway.words_moved()),
                }),
            };
            if run_tasks(gateway, &mut tracks, observe_stage) {
                halt = Some(Halt::because(Cause::Cancelled));
            }
            reports.extend(tracks.into_iter().map(Track::into_report));
            let failed = stage.boards.iter().map(|(board, _)| board).find(|board| reports[board.name()].stop.is_some());
            if let Some(board) = failed.filter(|_| stage.is_required && halt.is_none()) {
                let message = format!("the required stage {:?} did not succeed on {}", stage.name, board.name());
                halt = Some(Halt { cause: Cause::EarlierFailure, message });
            }
        }
        let boards =
            boards.iter().filter_map(|board| Some((board.name().to_owned(), reports.remove(board.name())?))).collect();
        Ok(PlanReport { boards, elapsed: began.elapsed(), origin: self.origin.clone() })
    }
}
