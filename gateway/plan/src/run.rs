//! Running a plan: all boards of a stage at once, each with one job in flight.

use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crateway::{Board, Cause, Error, Gateway, Job, Outcome, Report, Ticket, internal};

use crate::action::{Action, Reading};
use crate::plan::{Plan, Program, Stage};
use crate::report::{BoardReport, PlanReport, Stop, Value};

/// The observer is called at least this often, and so can stop the run promptly.
const OBSERVE_EVERY: Duration = Duration::from_millis(20);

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
        if gateway.open_jobs() > 0 {
            return Err(Error::Input(
                "a plan needs a connection without open jobs; collect them, or clone the connection".to_owned(),
            ));
        }
        let began = Instant::now();
        let mut boards: Vec<_> =
            self.boards().iter().map(|board| (board.name().to_owned(), BoardReport::new(board.uri()))).collect();
        let places: HashMap<&str, usize> =
            self.boards().iter().enumerate().map(|(place, board)| (board.name(), place)).collect();
        let mut halt = None;
        for (index, stage) in self.stages.iter().enumerate() {
            let tracks = stage.boards.iter().map(|(board, program)| Track::new(board, program, places[board.name()]));
            let tracks: Vec<_> = tracks.filter(|track| boards[track.place].1.stop.is_none()).collect();
            let mut run = StageRun {
                stage,
                plan: self,
                gateway: &mut *gateway,
                reports: &mut boards,
                waiting: (0..tracks.len()).collect(),
                open: HashMap::new(),
                progress: Progress {
                    stage: index,
                    name: &stage.name,
                    boards: tracks.len(),
                    boards_ended: 0,
                    boards_failed: 0,
                    fraction: 0.0,
                },
                total_weight: tracks.iter().map(|track| track.weight_left).sum(),
                weight_done: 0,
                tracks,
                halt,
            };
            run.run(&mut observe);
            halt = run.halt;
        }
        Ok(PlanReport { boards, elapsed: began.elapsed() })
    }
}

/// An action of a program.
#[derive(Clone, Copy, Default)]
struct Cursor {
    step: usize,
    within: usize,
}

struct Batch {
    job: Job<'static>,
    /// Each action, with the index of its first operation in the job.
    actions: Vec<(usize, Cursor)>,
    readings: Vec<Reading>,
    weight: u64,
}

/// One board's way through one stage.
struct Track<'a> {
    board: &'a Board,
    program: &'a Program,
    /// Among the plan's reports.
    place: usize,
    next: Cursor,
    batch: Option<Batch>,
    weight_left: u64,
}

impl<'a> Track<'a> {
    fn new(board: &'a Board, program: &'a Program, place: usize) -> Track<'a> {
        let weight_left = program.iter().flat_map(|actions| actions.iter()).map(|action| action.kind.weight()).sum();
        Track { board, program, place, next: Cursor::default(), batch: None, weight_left }
    }

    fn peek(&mut self) -> Option<&'a Action> {
        loop {
            match self.program.get(self.next.step)?.get(self.next.within) {
                Some(action) => return Some(action),
                None => self.next = Cursor { step: self.next.step + 1, within: 0 },
            }
        }
    }

    /// As many actions as suit one job. None at the end of the program.
    fn next_batch(&mut self, plan: &Plan, stage: &Stage) -> Result<Option<Batch>, Error> {
        let mut batch = Batch { job: Job::new(self.board), actions: Vec::new(), readings: Vec::new(), weight: 0 };
        batch.job.emulate_modify(plan.emulate_modify).repeatable(stage.is_repeatable);
        while let Some(action) = self.peek()
            && (batch.actions.is_empty() || batch.weight + action.kind.weight() <= action.kind.job_limit())
        {
            batch.actions.push((batch.job.len(), self.next));
            action.kind.add_to(&mut batch.job, action.register, &action.name, &mut batch.readings)?;
            batch.weight += action.kind.weight().max(1);
            self.next.within += 1;
        }
        Ok(Some(batch).filter(|batch| !batch.actions.is_empty()))
    }
}

struct StageRun<'a> {
    stage: &'a Stage,
    plan: &'a Plan,
    gateway: &'a mut Gateway,
    reports: &'a mut [(String, BoardReport)],
    tracks: Vec<Track<'a>>,
    /// Tracks whose next job is to be submitted.
    waiting: VecDeque<usize>,
    open: HashMap<Ticket, usize>,
    progress: Progress<'a>,
    total_weight: u64,
    weight_done: u64,
    /// Why nothing more is submitted.
    halt: Option<Cause>,
}

impl StageRun<'_> {
    fn run(&mut self, observe: &mut impl FnMut(&Progress) -> ControlFlow<()>) {
        loop {
            self.progress.fraction = (self.weight_done as f64 / self.total_weight.max(1) as f64).min(1.0);
            if self.halt.is_none() && (observe(&self.progress).is_break() || internal::is_told_to_cancel(self.gateway))
            {
                self.halt = Some(Cause::Cancelled);
                self.gateway.cancel();
            }
            if self.open.is_empty() && self.waiting.is_empty() {
                return;
            }
            self.submit_waiting();
            if let Some(report) = self.gateway.wait(Some(OBSERVE_EVERY)) {
                self.take_report(&report);
            }
        }
    }

    fn submit_waiting(&mut self) {
        while let Some(index) = self.waiting.pop_front() {
            let track = &mut self.tracks[index];
            let start = track.next;
            let batch = match track
                .batch
                .take()
                .map_or_else(|| track.next_batch(self.plan, self.stage), |batch| Ok(Some(batch)))
            {
                Ok(Some(batch)) => batch,
                Ok(None) => {
                    self.progress.boards_ended += 1;
                    continue;
                }
                Err(error) => {
                    self.stop_unsent(index, start, Cause::MalformedRequest, error.to_string());
                    continue;
                }
            };
            let first = batch.actions[0].1;
            match self.halt.map_or_else(|| self.gateway.submit(&batch.job), |_| Err(Error::Disconnected)) {
                Ok(ticket) => {
                    self.tracks[index].batch = Some(batch);
                    self.open.insert(ticket, index);
                }
                Err(Error::QueueFull) if self.gateway.open_jobs() > 0 => {
                    self.tracks[index].batch = Some(batch);
                    return self.waiting.push_front(index);
                }
                Err(_) => {
                    let cause = self.halt.unwrap_or(Cause::GatewayLost);
                    self.stop_unsent(index, first, cause, cause.to_string());
                }
            }
        }
    }

    fn take_report(&mut self, report: &Report) {
        let Some(index) = self.open.remove(&report.ticket()) else { return };
        let track = &mut self.tracks[index];
        let Some(batch) = track.batch.take() else { return };
        let board = &mut self.reports[track.place].1;
        for Reading { label, step, is_block } in batch.readings {
            let Some(value) = internal::value_of(report, step) else { continue };
            // Words already taken from a FIFO must not be lost, even if the rest failed.
            let value = match u32::try_from(&value) {
                _ if is_block => Value::Block(report.words(step).to_vec()),
                Ok(word) => Value::Word(word),
                Err(_) => Value::Wide(value.to_u32_digits()),
            };
            board.add_value(label, value);
        }
        let Some(mut failure) = report.failure() else {
            board.outcome = board.outcome.max(report.outcome());
            board.has_run = true;
            track.weight_left = track.weight_left.saturating_sub(batch.weight);
            self.weight_done += batch.weight;
            return self.waiting.push_back(index);
        };
        let culprit = batch.actions.partition_point(|&(first_op, _)| first_op <= failure.step).saturating_sub(1);
        let stop = self.stop_at(index, batch.actions[culprit].1, failure.cause, String::new());
        failure.register.clone_from(&stop.register);
        let stop = Stop { address: failure.address, message: failure.reason(), ..stop };
        self.end(index, failure.outcome, stop);
    }

    fn stop_unsent(&mut self, index: usize, at: Cursor, cause: Cause, message: String) {
        self.end(index, Outcome::NotRun, self.stop_at(index, at, Some(cause), message));
    }

    fn stop_at(&self, index: usize, Cursor { step, within }: Cursor, cause: Option<Cause>, message: String) -> Stop {
        let action = self.tracks[index].program.get(step).and_then(|actions| actions.get(within));
        Stop {
            stage: self.stage.name.clone(),
            step: step + 1,
            line: action.map_or(0, |action| action.line as usize),
            context: action.and_then(|action| action.context.as_deref()).map(str::to_owned),
            register: action.map(|action| action.name.to_string()).filter(|name| !name.is_empty()),
            address: None,
            cause,
            message,
        }
    }

    fn end(&mut self, index: usize, outcome: Outcome, stop: Stop) {
        let track = &self.tracks[index];
        self.reports[track.place].1.end(outcome, stop);
        self.weight_done += track.weight_left;
        self.progress.boards_ended += 1;
        self.progress.boards_failed += 1;
    }
}
