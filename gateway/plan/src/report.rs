//! What happened on each board.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use crateway::{Cause, Outcome};
use crateway_proto::job::{OtherParts, merge};
use crateway_text::printable;
use num_bigint::BigUint;

use crate::origin::Origin;

/// Of one board. With retries in loops they could otherwise be millions.
const MAX_OPTIONAL_FAILURES: usize = 10_000;

/// What a `read` step gave.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// One register or field.
    Word(u32),
    /// The words of a read with a `count`.
    Block(Vec<u32>),
    /// A LiteX register whose value has more than 32 bits, the least significant word first.
    Wide(Vec<u32>),
}

impl Value {
    pub(crate) fn of(number: &BigUint) -> Value {
        number.try_into().map_or_else(|_| Value::Wide(number.to_u32_digits()), Value::Word)
    }

    /// Its words, however many.
    pub fn words(&self) -> &[u32] {
        match self {
            Value::Word(word) => std::slice::from_ref(word),
            Value::Block(words) | Value::Wide(words) => words,
        }
    }
}

/// Where and why a board stopped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stop {
    /// The stage's name.
    pub stage: String,
    /// Counted from 1 within the stage. A loop is one step.
    pub step: usize,
    /// The last step of the stage that has run, or may have. One job holds many steps, so with an unknown outcome this
    /// may be far beyond `step`. None if none has.
    pub last_step: Option<usize>,
    /// The line of the plan.
    pub line: usize,
    /// The loop variables, or the row of a CSV file.
    pub context: Option<String>,
    /// As the plan names it.
    pub register: Option<String>,
    /// Of the first word that is not known to have been transferred.
    pub address: Option<u64>,
    /// Why it did not succeed.
    pub cause: Option<Cause>,
    /// The cause in words, with its details.
    pub message: String,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let context = self.context.as_ref().map(|context| format!(", {context}")).unwrap_or_default();
        let register = self.register.as_ref().map(|name| format!(", {name}")).unwrap_or_default();
        let address = self.address.map(|address| format!(" at {address:#010x}")).unwrap_or_default();
        let Stop { stage, step, line, message, .. } = self;
        let later = self.last_step.filter(|last| last > step);
        let later = later.map(|last| format!("; the steps up to {last} may have run")).unwrap_or_default();
        f.write_str(&printable(&format!(
            "stage {stage:?}, step {step} (line {line}{context}){register}{address}: {message}{later}"
        )))
    }
}

/// One board's part of a [`PlanReport`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BoardReport {
    /// `NotRun` only if nothing at all ran on it.
    pub outcome: Outcome,
    /// With numeric addresses.
    pub uri: String,
    /// In the order read. A label that recurs has `#2`, `#3` and so on added.
    pub values: Vec<(String, Value)>,
    /// None if it is done or unconfirmed.
    pub stop: Option<Stop>,
    /// Those of steps marked `optional`, after which the board went on. Only the first 10,000 are kept.
    pub optional_failures: Vec<Stop>,
    pub(crate) has_run: bool,
    /// For each label, the place in `values` of what its latest read gave.
    latest: HashMap<String, usize>,
    label_counts: HashMap<String, usize>,
}

impl BoardReport {
    pub(crate) fn new(uri: String) -> BoardReport {
        BoardReport {
            outcome: Outcome::Done,
            uri,
            values: Vec::new(),
            stop: None,
            optional_failures: Vec::new(),
            has_run: false,
            latest: HashMap::new(),
            label_counts: HashMap::new(),
        }
    }

    pub(crate) fn latest(&self, label: &str) -> Option<&Value> {
        self.latest.get(label).map(|&place| &self.values[place].1)
    }

    pub(crate) fn add_optional_failure(&mut self, stop: Stop) {
        if self.optional_failures.len() < MAX_OPTIONAL_FAILURES {
            self.optional_failures.push(stop);
        }
    }

    /// None for a read that gave nothing. No later step may then use an older value in its place.
    pub(crate) fn add_value(&mut self, label: &str, value: Option<Value>) {
        let Some(value) = value else {
            self.latest.remove(label);
            return;
        };
        let mut label = label.to_owned();
        self.latest.insert(label.clone(), self.values.len());
        while let Some(count) = self.label_counts.get_mut(&label) {
            *count += 1;
            label = format!("{label}#{count}");
        }
        self.label_counts.insert(label.clone(), 1);
        self.values.push((label, value));
    }

    pub(crate) fn end(&mut self, outcome: Outcome, stop: Stop) {
        self.outcome = merge(outcome, if self.has_run { OtherParts::SomeRan } else { OtherParts::NoneRan });
        self.stop = Some(stop);
    }
}

/// What a run of a plan did.
#[derive(Clone, Debug)]
pub struct PlanReport {
    pub(crate) boards: Vec<(String, BoardReport)>,
    pub(crate) elapsed: Duration,
    pub(crate) origin: Origin,
}

impl PlanReport {
    /// By id or URI, in the order in which the stages name them.
    pub fn boards(&self) -> impl Iterator<Item = (&str, &BoardReport)> {
        self.boards.iter().map(|(name, board)| (name.as_str(), board))
    }

    /// The worst of the boards' outcomes. It is `NotRun` only if nothing ran anywhere.
    pub fn outcome(&self) -> Outcome {
        let worst = self.boards().map(|(_, board)| board.outcome).max().unwrap_or(Outcome::Done);
        let has_run = self.boards().any(|(_, board)| board.has_run);
        merge(worst, if has_run { OtherParts::SomeRan } else { OtherParts::NoneRan })
    }

    /// One line on the board that fared worst. None if all succeeded.
    pub fn failure(&self) -> Option<String> {
        let stopped: Vec<_> =
            self.boards().filter_map(|(name, board)| Some((name, board.outcome, board.stop.as_ref()?))).collect();
        let (name, outcome, stop) = stopped.iter().rev().max_by_key(|(_, outcome, _)| *outcome)?;
        Some(format!(
            "{} of {} boards did not succeed; {}: {outcome}: {stop}",
            stopped.len(),
            self.boards.len(),
            printable(name)
        ))
    }

    /// From the first job to the last report.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }
}
