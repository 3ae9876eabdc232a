//! What became of a job and of each of its steps.

use std::sync::Arc;

use crateway_proto::job::{Block, Op, OpResult, OtherParts, Stride, Summary, merge};

use crate::{Board, Cause, Condition, Error, Failure, Job, Outcome, Step, Ticket};

/// What became of a job and of each of its steps.
///
/// # Panics
///
/// The methods that take a [`Step`] panic if it is another job's, since what they found would be another register's.
#[derive(Clone, Debug)]
pub struct Report {
    pub(crate) ticket: Ticket,
    pub(crate) job_serial: u64,
    pub(crate) board: Board,
    pub(crate) summary: Summary,
    /// Empty if every step shares the job's outcome.
    pub(crate) results: Vec<OpResult>,
    pub(crate) read: Vec<u32>,
    /// The operation that decided a failure.
    pub(crate) culprit: Option<Op>,
    /// What that operation looked for, if it is a test, wait or verify.
    pub(crate) expected: Option<Condition>,
    /// What the cause leaves unsaid: who holds the board, or why its gateway cannot be reached.
    pub(crate) detail: Option<Arc<str>>,
}

impl Report {
    pub(crate) fn without_results(ticket: Ticket, job_serial: u64, board: Board, summary: Summary) -> Report {
        Report {
            ticket,
            job_serial,
            board,
            summary,
            results: Vec::new(),
            read: Vec::new(),
            culprit: None,
            expected: None,
            detail: None,
        }
    }

    pub(crate) fn refusing(job: &Job, ticket: Ticket, cause: Cause) -> Report {
        Report::without_results(ticket, job.serial, job.board.clone(), Summary::refused(cause))
    }

    /// Finds the operation that decided a failure, and what it looked for. `word_of` gives a word that it compares with.
    #[cold]
    pub(crate) fn blame(&mut self, op: Op, word_of: impl FnOnce(Block, u32) -> u32) {
        self.culprit = Some(op);
        let Some(result) = self.results.get(self.summary.op as usize) else { return };
        self.expected = match op {
            Op::Test { condition, .. } | Op::Wait { condition, .. } => Some(condition),
            Op::TestWide(test) => Some(test.condition),
            Op::Verify(block) if result.words < block.count => Some(Condition::Equals(word_of(block, result.words))),
            _ => None,
        };
    }

    /// What [`Gateway::submit`](crate::Gateway::submit) returned for the job.
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// The board that the job was for.
    pub fn board(&self) -> &Board {
        &self.board
    }

    /// Of the whole job. It is `NotRun` only if no step ran, and `Unknown` if any step is.
    pub fn outcome(&self) -> Outcome {
        self.summary.outcome
    }

    pub(crate) fn result(&self, index: usize) -> OpResult {
        let shared = OpResult { outcome: self.summary.outcome, cause: self.summary.cause, ..OpResult::NOT_RUN };
        self.results.get(index).copied().unwrap_or(shared)
    }

    #[inline]
    fn result_of(&self, step: Step) -> OpResult {
        assert!(step.job_serial == self.job_serial, "step {} is of another job than this report", step.index);
        self.result(step.index())
    }

    /// The place of the last step that has run, or may have, in whole or in part. `steps` is the job's length.
    pub fn last_step_begun(&self, steps: usize) -> Option<usize> {
        (0..steps).rfind(|&index| self.result(index).outcome != Outcome::NotRun)
    }

    /// Of one step.
    pub fn outcome_of(&self, step: Step) -> Outcome {
        self.result_of(step).outcome
    }

    /// Why a step did not succeed.
    pub fn cause_of(&self, step: Step) -> Option<Cause> {
        self.result_of(step).cause
    }

    /// The value read, the old value of a modify, or what a failed test or wait last saw. A field's value
    /// is shifted down. None too if it has more than 32 bits: see [`Report::value_u64`].
    pub fn value(&self, step: Step) -> Option<u32> {
        if step.layout.is_some() {
            return self.value_u64(step)?.try_into().ok();
        }
        let word = self.words(step).first().copied().or(self.result_of(step).value);
        word.map(|word| step.mask.extract(word))
    }

    /// The words of a read, up to the first that failed. From a FIFO, every word that was taken: packets that were
    /// already on their way may have taken [more](Failure::words_after) after a failure.
    pub fn words(&self, step: Step) -> &[u32] {
        let result = self.result_of(step);
        let count = result.words + if step.reads_fifo { result.extra } else { 0 };
        step.read_at.and_then(|at| self.read.get(at as usize..)?.get(..count as usize)).unwrap_or_default()
    }

    /// How many reads a test or wait took.
    pub fn tries(&self, step: Step) -> u32 {
        self.result_of(step).extra
    }

    /// None if the job is done or unconfirmed.
    pub fn failure(&self) -> Option<Failure> {
        if self.outcome().is_success() {
            return None;
        }
        let step = self.summary.op as usize;
        let result = self.result(self.summary.op as usize);
        let is_block = matches!(self.culprit, Some(Op::Read(_) | Op::Write(_) | Op::Verify(_)));
        let (words_done, words_after) = if is_block { (result.words, result.extra) } else { (0, 0) };
        let step_size = self.board.address_step();
        Some(Failure {
            board: self.board.clone(),
            outcome: self.outcome(),
            cause: self.summary.cause,
            step,
            register: None,
            address: self.culprit.and_then(|op| op.block()?.address_of(words_done, step_size)),
            words_done,
            words_after,
            value: result.value,
            words: Vec::new(),
            reads_fifo: matches!(self.culprit, Some(Op::Read(Block { stride: Stride::Fixed, .. }))),
            expected: self.expected,
            detail: self.detail.clone(),
        })
    }

    /// The failure of a job whose steps all act on the register with this name.
    #[inline]
    pub fn failure_at(&self, register: Option<&str>) -> Option<Failure> {
        let failure = self.failure()?;
        Some(Failure { register: register.map(str::to_owned), ..failure })
    }

    /// The outcome of several jobs together: the worst, but `NotRun` only if none of them ran.
    pub fn outcome_of_all<'a>(reports: impl Iterator<Item = &'a Report> + Clone) -> Outcome {
        let mut outcomes = reports.map(Report::outcome);
        let worst = outcomes.clone().max().unwrap_or(Outcome::Done);
        merge(
            worst,
            if outcomes.all(|outcome| outcome == Outcome::NotRun) { OtherParts::NoneRan } else { OtherParts::SomeRan },
        )
    }

    /// The report if the job is done or unconfirmed, and otherwise its failure as an error.
    pub fn into_result(self) -> Result<Report, Error> {
        self.failure().map_or(Ok(self), |failure| Err(Error::Job(Box::new(failure))))
    }
}
