//! One board's way through one stage: its jobs, what they read, and what follows when one fails.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crateway::{Board, Cause, Condition, Failure, Job, Locator, Outcome, Patience, Report, Setback};

use super::batch::{Batch, Cursor, Next, Place, Unusable};
use crate::action::{ChipAccess, ChipOrder, JobBuilder};
use crate::inspect::{RestoredBoard, Restorer};
use crate::plan::{Plan, Program, Stage};
use crate::report::{BoardReport, Stop, Value};
use crate::runner::Task;

/// Between two reads of a chip that is waited for.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Of all boards of a stage.
#[derive(Default)]
pub struct Tally {
    pub ended: Cell<usize>,
    pub failed: Cell<usize>,
    pub weight: Cell<u64>,
    pub weight_done: Cell<u64>,
}

impl Tally {
    /// `open_words` have been moved by jobs that have not ended.
    pub fn fraction_with(&self, open_words: u64) -> f64 {
        ((self.weight_done.get() + open_words) as f64 / self.weight.get().max(1) as f64).min(1.0)
    }
}

/// Why nothing more is submitted.
#[derive(Clone)]
pub struct Halt {
    pub cause: Cause,
    pub message: String,
}

impl Halt {
    pub fn because(cause: Cause) -> Halt {
        Halt { cause, message: cause.to_string() }
    }
}

/// What the board's open job is for.
enum State {
    Free,
    /// It reads an SDB table, which the batch needs.
    Locating(Batch, Job<'static>),
    Running(Batch),
    Restoring(Cursor, Box<Restorer>),
    Ended,
}

pub struct Track<'a> {
    plan: &'a Plan,
    stage: &'a Stage,
    place: Place<'a>,
    report: BoardReport,
    tally: &'a Tally,
    weight_left: u64,
    state: State,
    halt: Option<Halt>,
    /// What the board's SDB tables say. They are read once in a stage.
    locator: Option<Locator>,
    /// Since when a chip's register has been waited for, and when it was last asked.
    waiting: Option<(Instant, Instant)>,
    /// With the action on a chip that is being tried again.
    patience: Option<(Cursor, Setback, Patience)>,
    /// The last step of this stage that has run, or may have, counted from 1.
    last_step: Option<usize>,
    /// In this stage. A reset of the board would undo that.
    has_written: bool,
}

impl<'a> Track<'a> {
    pub fn new(
        plan: &'a Plan,
        stage: &'a Stage,
        (board, program): (&'a Board, &'a Program),
        report: BoardReport,
        tally: &'a Tally,
        halt: Option<Halt>,
    ) -> Track<'a> {
        let weight_left = program.iter().flat_map(|actions| actions.iter()).map(|action| action.kind.weight()).sum();
        tally.weight.update(|weight| weight + weight_left);
        let place = Place { board, program, next: Cursor::default(), attempts: Vec::new(), old_value: None };
        Track {
            plan,
            stage,
            place,
            report,
            tally,
            weight_left,
            state: State::Free,
            halt,
            locator: None,
            waiting: None,
            patience: None,
            last_step: None,
            has_written: false,
        }
    }

    pub fn into_report(self) -> (String, BoardReport) {
        (self.place.board.name().to_owned(), self.report)
    }

    fn begin_batch(&mut self) {
        let mut builder = JobBuilder::new(self.place.board);
        builder.job.emulate_modify(self.plan.emulate_modify).repeatable(self.stage.is_repeatable);
        if self.has_written {
            builder.job.follow_writes();
        }
        if let Some((_, asked)) = &mut self.waiting {
            *asked = Instant::now();
            // The job is empty, so this fits.
            let _ = builder.job.delay(POLL_INTERVAL);
        } else if let Some((at, Setback::ChipIsBusy, patience)) = &self.patience
            && *at == self.place.next
        {
            patience.pause(&mut builder.job);
        }
        let mut next = self.place.next_batch(builder, &self.report);
        if let Ok(Next::Batch(batch)) = &mut next
            && self.place.peek().is_some()
        {
            batch.builder.job.look_for_reset_after_last_pause();
        }
        match next {
            Ok(Next::Batch(batch)) if batch.builder.job.needs_locating() => self.locate(*batch),
            Ok(Next::Batch(batch)) => self.state = State::Running(*batch),
            Ok(Next::Restore(at, wanted)) => {
                self.state = State::Restoring(at, Box::new(Restorer::new(self.place.board, wanted, false)));
            }
            Ok(Next::End) => self.end(),
            Err(Unusable { at, cause, message }) => self.fail(Outcome::NotRun, self.stop_at(at, Some(cause), message)),
        }
    }

    fn locate(&mut self, mut batch: Batch) {
        let locator = self.locator.get_or_insert_with(|| Locator::new(self.place.board));
        let (operation, cause, message) = match locator.next_job() {
            Ok(Some(job)) => return self.state = State::Locating(batch, job),
            Ok(None) => match locator.place_steps(&mut batch.builder.job) {
                Ok(()) => return self.state = State::Running(batch),
                Err(operation) => (operation, Cause::NoSuchDevice, Cause::NoSuchDevice.to_string()),
            },
            Err(fault) => (0, fault.cause, fault.message),
        };
        self.fail(Outcome::NotRun, self.stop_at(batch.action_at(operation), Some(cause), message));
    }

    fn take_batch(&mut self, batch: Batch, report: &Report) {
        let begun =
            report.last_step_begun(batch.builder.job.len()).map(|operation| batch.action_at(operation).step + 1);
        self.last_step = self.last_step.max(begun);
        self.has_written |= report.outcome() != Outcome::NotRun && batch.builder.job.has_writes();
        let mut tested = None;
        for reading in &batch.builder.readings {
            match &reading.label {
                Some(label) => self.report.add_value(label, reading.value(report)),
                None => tested = reading.value(report),
            }
        }
        let Some(mut failure) = report.failure() else {
            self.report.outcome = self.report.outcome.max(report.outcome());
            self.report.has_run = true;
            self.count_weight(batch.weight);
            self.patience.take_if(|(_, setback, _)| *setback == Setback::ChipIsBusy || batch.chip_test.is_none());
            if let Some((access, value)) = batch.chip_test.as_ref().and_then(|kind| kind.chip_test()).zip(tested) {
                self.judge(batch.last_action(), access, &value);
            }
            return;
        };
        let at = batch.action_at(failure.step);
        let setback = batch.builder.transfers.explain(&mut failure);
        if setback.is_some_and(|setback| self.tries_again(at, setback)) {
            self.report.has_run |= at > batch.action_at(0);
            return self.place.next = at;
        }
        self.fail_job(at, failure);
    }

    /// A chip that is waited for may be busy for as long as the wait lasts.
    fn tries_again(&mut self, at: Cursor, setback: Setback) -> bool {
        self.patience.take_if(|(earlier, earlier_setback, _)| (*earlier, *earlier_setback) != (at, setback));
        let (.., patience) = self.patience.get_or_insert((at, setback, Patience::default()));
        let is_patient = patience.allows(setback);
        match at.action(self.place.program).and_then(|action| action.kind.chip_test()).map(|access| &access.order) {
            Some(&ChipOrder::Check(_, Some(timeout))) => self.goes_on_waiting(timeout) || is_patient,
            _ => is_patient,
        }
    }

    /// Only a read that was sent after the end may fail a wait.
    fn goes_on_waiting(&mut self, timeout: Duration) -> bool {
        let now = Instant::now();
        let (since, asked) = *self.waiting.get_or_insert((now, now));
        asked - since < timeout
    }

    fn judge(&mut self, at: Cursor, access: &ChipAccess, value: &Value) {
        let words = value.words();
        let bits = access.chip.value_bits();
        let (holds, timeout) = match &access.order {
            &ChipOrder::Check(condition, timeout) => {
                (words.iter().all(|&word| holds_for(condition, word, bits)), timeout)
            }
            ChipOrder::Verify { values, mask } => {
                (values.iter().zip(words).all(|(value, word)| (value ^ word) & mask == 0), None)
            }
            _ => {
                self.place.old_value = words.first().copied();
                return self.place.next = at;
            }
        };
        let cause = match timeout {
            _ if holds => return self.waiting = None,
            Some(timeout) if self.goes_on_waiting(timeout) => return self.place.next = at,
            Some(_) => Cause::WaitTimedOut,
            None => Cause::Mismatch,
        };
        let width = 2 + bits as usize / 4;
        let read: Vec<_> = words.iter().map(|value| format!("{value:#0width$x}")).collect();
        self.fail(Outcome::Failed, self.stop_at(at, Some(cause), format!("{cause} (read {})", read.join(" "))));
    }

    fn take_restored(&mut self, at: Cursor, RestoredBoard { outcome, written, failure, cause, .. }: RestoredBoard) {
        self.has_written |= written > 0;
        if written > 0 || outcome != Outcome::NotRun {
            self.report.has_run = true;
            self.last_step = Some(at.step + 1);
        }
        match failure {
            Some(message) => self.fail(outcome, self.stop_at(at, cause, message)),
            None => self.count_weight(at.action(self.place.program).map_or(0, |action| action.kind.weight())),
        }
    }

    fn fail_job(&mut self, at: Cursor, mut failure: Failure) {
        let stop = self.stop_at(at, failure.cause, String::new());
        failure.register.clone_from(&stop.register);
        self.fail(failure.outcome, Stop { address: failure.address, message: failure.reason(), ..stop });
    }

    fn stop_at(&self, at: Cursor, cause: Option<Cause>, message: String) -> Stop {
        let action = at.action(self.place.program);
        Stop {
            stage: self.stage.name.clone(),
            step: at.step + 1,
            last_step: self.last_step,
            line: action.map_or(0, |action| action.line as usize),
            context: action.and_then(|action| action.context.as_deref()).map(str::to_owned),
            register: action.map(|action| action.name.to_string()).filter(|name| !name.is_empty()),
            address: None,
            cause,
            message,
        }
    }

    /// The innermost attempt that can takes the failure. Nothing is tried again, or passed over, that may have run.
    fn fail(&mut self, outcome: Outcome, stop: Stop) {
        self.waiting = None;
        self.patience = None;
        self.place.old_value = None;
        self.locator = None;
        self.report.has_run |= outcome != Outcome::NotRun;
        let has_lost_writes = self.has_written && stop.cause == Some(Cause::BoardReset);
        let is_final = outcome == Outcome::Unknown
            || has_lost_writes
            || self.halt.is_some()
            || stop.cause == Some(Cause::GatewayLost);
        while !is_final && let Some(mut attempt) = self.place.attempts.pop() {
            if attempt.retries_left > 0 {
                attempt.retries_left -= 1;
                self.place.next = attempt.start;
                return self.place.attempts.push(attempt);
            }
            if attempt.is_optional {
                self.place.next = attempt.end;
                return self.report.add_optional_failure(stop);
            }
        }
        self.report.end(outcome, stop);
        self.tally.failed.update(|failed| failed + 1);
        self.end();
    }

    fn count_weight(&mut self, weight: u64) {
        let weight = weight.min(self.weight_left);
        self.weight_left -= weight;
        self.tally.weight_done.update(|done| done + weight);
    }

    fn end(&mut self) {
        self.count_weight(self.weight_left);
        self.tally.ended.update(|ended| ended + 1);
        self.state = State::Ended;
    }
}

/// A signed comparison takes the top bit of a chip's value for its sign.
fn holds_for(condition: Condition, value: u32, bits: u32) -> bool {
    let extended = ((value << (u32::BITS - bits)) as i32 >> (u32::BITS - bits)) as u32;
    condition.holds(if matches!(condition, Condition::Less(_) | Condition::Greater(_)) { extended } else { value })
}

impl Task for Track<'_> {
    fn next_job(&mut self) -> Option<&Job<'static>> {
        loop {
            if let Some(Halt { cause, message }) = self.halt.clone() {
                let unsent = match &self.state {
                    State::Free => self.place.peek().map(|_| self.place.next),
                    State::Locating(batch, _) | State::Running(batch) => Some(batch.action_at(0)),
                    State::Restoring(..) | State::Ended => None,
                };
                if let Some(at) = unsent {
                    self.fail(Outcome::NotRun, self.stop_at(at, Some(cause), message));
                }
            }
            let is_waiting = match &mut self.state {
                State::Free => false,
                State::Restoring(_, restorer) => restorer.next_job().is_some(),
                _ => true,
            };
            if is_waiting {
                break;
            }
            match std::mem::replace(&mut self.state, State::Free) {
                State::Restoring(at, restorer) => self.take_restored(at, restorer.into_result()),
                _ => self.begin_batch(),
            }
        }
        match &mut self.state {
            State::Locating(_, job) => Some(job),
            State::Running(batch) => Some(&batch.builder.job),
            State::Restoring(_, restorer) => restorer.next_job(),
            State::Free | State::Ended => None,
        }
    }

    fn take(&mut self, report: &Report) {
        match std::mem::replace(&mut self.state, State::Free) {
            State::Running(batch) => self.take_batch(batch, report),
            State::Locating(batch, _) => match self.locator.as_mut().and_then(|locator| locator.take(report).err()) {
                None => self.locate(batch),
                Some(fault) => {
                    self.fail(Outcome::NotRun, self.stop_at(batch.action_at(0), Some(fault.cause), fault.message))
                }
            },
            State::Restoring(at, mut restorer) => {
                restorer.take(report);
                self.state = State::Restoring(at, restorer);
            }
            State::Free | State::Ended => unreachable!("only a job that was given has a report"),
        }
    }

    fn halt(&mut self, cause: Cause) {
        self.halt.get_or_insert_with(|| Halt::because(cause));
        if let State::Restoring(_, restorer) = &mut self.state {
            restorer.halt(cause);
        }
    }
}
