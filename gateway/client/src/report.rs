//! What became of a job and of each of its steps.

use crateway_proto::job::{Op, OpResult, Summary};

use crate::{Board, Cause, Condition, Error, Failure, Outcome, Step, Ticket};

/// What became of a job and of each of its steps.
///
/// The methods that take a [`Step`] need one from the same job.
#[derive(Clone, Debug)]
pub struct Report {
    pub(crate) ticket: Ticket,
    pub(crate) board: Board,
    pub(crate) summary: Summary,
    /// Empty if every step shares the job's outcome.
    pub(crate) results: Vec<OpResult>,
    pub(crate) read: Vec<u32>,
    /// The operation that decided a failure.
    pub(crate) culprit: Option<Op>,
    /// What that operation looked for, if it is a test, wait or verify.
    pub(crate) expected: Option<Condition>,
}

impl Report {
    pub(crate) fn without_results(ticket: Ticket, board: Board, summary: Summary) -> Report {
        Report { ticket, board, summary, results: Vec::new(), read: Vec::new(), culprit: None, expected: None }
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

    fn result(&self, index: usize) -> OpResult {
        let shared = OpResult { outcome: self.summary.outcome, cause: self.summary.cause, ..OpResult::NOT_RUN };
        self.results.get(index).copied().unwrap_or(shared)
    }

    /// Of one step.
    pub fn outcome_of(&self, step: Step) -> Outcome {
        self.result(step.index()).outcome
    }

    /// Why a step did not succeed.
    pub fn cause_of(&self, step: Step) -> Option<Cause> {
        self.result(step.index()).cause
    }

    /// The value read, the old value of a modify, or what a failed test or wait last saw. A field's value
    /// is shifted down. None too if it has more than 32 bits: see [`Report::value_u64`].
    pub fn value(&self, step: Step) -> Option<u32> {
        if step.layout.is_some() {
            return self.value_u64(step)?.try_into().ok();
        }
        let word = self.words(step).first().copied().or(self.result(step.index()).value);
        word.map(|word| step.mask.extract(word))
    }

    /// The words of a read, up to the first that failed.
    pub fn words(&self, step: Step) -> &[u32] {
        let words = |at: u32| self.read.get(at as usize..)?.get(..self.result(step.index()).words as usize);
        step.read_at.and_then(words).unwrap_or_default()
    }

    /// How many reads a test or wait took.
    pub fn tries(&self, step: Step) -> u32 {
        self.result(step.index()).extra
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
            expected: self.expected,
        })
    }

    /// The report if the job is done or unconfirmed, and otherwise its failure as an error.
    pub fn into_result(self) -> Result<Report, Error> {
        self.failure().map_or(Ok(self), |failure| Err(Error::Job(Box::new(failure))))
    }
}
