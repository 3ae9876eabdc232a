//! A step with every name, variable and file resolved.

use std::sync::Arc;
use std::time::Duration;

use crateway::{Board, Change, Chip, ChipReading, Condition, Error, Job, Register, Report, Step, Transfers};
use num_bigint::BigUint;

use crate::expression::Term;
use crate::inspect::Wanted;
use crate::report::Value;

/// A job ends near this many words, so that progress shows and many boards fit in the queue.
pub const JOB_WEIGHT: u64 = 1 << 14;
/// A byte takes three operations, and a transfer about three bytes beside its data.
const WEIGHT_OF_CHIP_BYTE: u64 = 12;

#[derive(Clone, Debug)]
pub enum Kind {
    Write(u32),
    Load(Arc<[u32]>),
    Verify(Arc<[u32]>),
    Modify(Change),
    Check(Condition),
    /// Only these bits of a word that was written are compared with it.
    VerifyBits {
        mask: u32,
        written: u32,
    },
    Wait(Condition, Duration),
    Sleep(Duration),
    /// With no count, one value. Each is reported under its label.
    Read {
        count: Option<usize>,
        label: Box<str>,
    },
    ReadGroup,
    Chip(Box<ChipAccess>),
    /// It takes jobs of its own.
    Restore(Arc<Wanted>),
    /// It gets its number when the board has come to it.
    Later(Box<(Term, Kind)>),
    /// So many of the next actions run only if the term is not zero.
    When(Box<Term>, usize),
    /// So many of the next actions are tried together.
    Attempt {
        attempts: u32,
        is_optional: bool,
        actions: usize,
    },
    /// With the weight of all its actions.
    BeginGroup(u64),
    EndGroup,
}

impl Kind {
    /// What it does, once the values that it waits for have been read.
    pub fn once_decided(&self) -> &Kind {
        if let Kind::Later(later) = self { &later.1 } else { self }
    }
}

/// Each action of a step, with whether it lies under a `when` that only a board can decide.
pub fn with_conditions(actions: &[Action]) -> impl Iterator<Item = (&Action, bool)> {
    let mut undecided_until = 0;
    actions.iter().enumerate().map(move |(place, action)| {
        if let Kind::When(_, length) = action.kind {
            undecided_until = undecided_until.max(place + 1 + length);
        }
        (action, place < undecided_until)
    })
}

#[derive(Clone, Debug)]
pub struct ChipAccess {
    pub chip: Arc<Chip>,
    pub register: u32,
    pub order: ChipOrder,
}

#[derive(Clone, Debug)]
pub enum ChipOrder {
    /// One transfer.
    Write(Box<[u8]>),
    /// It is read, and then replaced if the `compared` bits are still the same.
    Modify { change: Change, compared: u32 },
    /// The second half of a modify.
    Replace { old: u32, change: Change, compared: u32 },
    /// `count` is of values, not of bytes.
    Read { count: Option<usize>, label: Box<str> },
    /// Only the bits of the mask count in each value.
    Verify { values: Box<[u32]>, mask: u32 },
    /// With a time, it is read again and again.
    Check(Condition, Option<Duration>),
}

impl ChipAccess {
    /// How many bytes it moves.
    fn bytes(&self) -> usize {
        let values = match &self.order {
            ChipOrder::Write(bytes) => return bytes.len(),
            ChipOrder::Read { count, .. } => count.unwrap_or(1),
            ChipOrder::Verify { values, .. } => values.len(),
            ChipOrder::Modify { .. } | ChipOrder::Replace { .. } | ChipOrder::Check(..) => 1,
        };
        values.saturating_mul(self.chip.settings().value_bytes.into())
    }
}

/// One thing that a plan does to one register of a board.
#[derive(Clone, Debug)]
pub struct Action {
    pub kind: Kind,
    pub register: Register<'static>,
    /// As the plan names the register. Empty for a sleep.
    pub name: Box<str>,
    pub line: u32,
    pub is_audited: bool,
    /// The loop variables, or the row of a CSV file.
    pub context: Option<Arc<str>>,
}

/// Where the values that an action reads will be in its job's report.
pub struct Reading {
    /// None if the run itself judges them.
    pub label: Option<String>,
    source: Source,
    is_block: bool,
}

enum Source {
    Step(Step),
    Chip(Arc<Chip>, ChipReading),
}

impl Reading {
    pub fn value(&self, report: &Report) -> Option<Value> {
        let words = match &self.source {
            Source::Step(step) if !self.is_block => {
                return report.value_wide(*step).map(|value| Value::of(&value));
            }
            // Words already taken from a FIFO must not be lost, even if the rest failed.
            Source::Step(step) => report.words(*step).to_vec(),
            Source::Chip(chip, reading) => chip.values_of(&reading.bytes(report)?),
        };
        let first = *words.first()?;
        Some(if self.is_block { Value::Block(words) } else { Value::Word(first) })
    }
}

/// A job that is being put together from actions.
pub struct JobBuilder {
    pub job: Job<'static>,
    pub readings: Vec<Reading>,
    pub transfers: Transfers,
}

impl JobBuilder {
    pub fn new(board: &Board) -> JobBuilder {
        JobBuilder { job: Job::new(board), readings: Vec::new(), transfers: Transfers::default() }
    }

    pub fn add(&mut self, kind: &Kind, register: Register, name: &str) -> Result<(), Error> {
        let JobBuilder { job, readings, transfers } = self;
        if !matches!(kind, Kind::Chip(_)) {
            transfers.end(job)?;
        }
        match kind {
            Kind::Write(value) => _ = job.write(register, *value)?,
            Kind::Load(words) => _ = job.write_block(register, words.clone())?,
            Kind::Verify(words) => _ = job.verify(register, words.clone())?,
            Kind::Modify(change) => _ = job.modify(register, *change)?,
            Kind::Check(condition) => _ = job.test(register, *condition)?,
            &Kind::VerifyBits { mask, written } => {
                _ = job.test(register, Condition::Masked { mask, equals: written & mask })?
            }
            Kind::Wait(condition, timeout) => _ = job.wait_until(register, *condition, *timeout)?,
            Kind::Sleep(duration) => _ = job.delay(*duration)?,
            Kind::Read { count, label } => {
                let step = match count {
                    Some(count) => job.read_block(register, *count)?,
                    None => job.read(register)?,
                };
                readings.push(Reading {
                    label: Some(label.to_string()),
                    source: Source::Step(step),
                    is_block: count.is_some(),
                });
            }
            Kind::ReadGroup => {
                let reading =
                    |(label, step)| Reading { label: Some(label), source: Source::Step(step), is_block: false };
                readings.extend(job.read_group(name)?.into_iter().map(reading));
            }
            Kind::Chip(access) => self.add_transfer(access)?,
            Kind::Later(later) => self.add(&later.1, register, name)?,
            Kind::BeginGroup(_) => job.begin_group()?,
            Kind::EndGroup => job.end_group()?,
            Kind::When(..) | Kind::Attempt { .. } | Kind::Restore(_) => {}
        }
        Ok(())
    }

    fn add_transfer(&mut self, access: &ChipAccess) -> Result<(), Error> {
        let ChipAccess { chip, register, order } = access;
        let (is_block, label) = match order {
            ChipOrder::Write(bytes) => return self.transfers.write(&mut self.job, chip, *register, bytes),
            &ChipOrder::Replace { old, change, compared } => {
                return self.transfers.replace(&mut self.job, chip, *register, old, compared, change);
            }
            ChipOrder::Modify { change, .. } => Transfers::check_change(chip, *change).map(|()| (false, None))?,
            ChipOrder::Read { count, label } => (count.is_some(), Some(label.to_string())),
            ChipOrder::Verify { .. } => (true, None),
            ChipOrder::Check(..) => (false, None),
        };
        let reading = self.transfers.read(&mut self.job, chip, *register, access.bytes())?;
        self.readings.push(Reading { label, source: Source::Chip(chip.clone(), reading), is_block });
        Ok(())
    }

    /// A job of just this action, if the board's table and protocol allow it. Nothing is sent.
    pub fn trial(
        board: &Board,
        emulate_modify: bool,
        kind: &Kind,
        register: Register,
        name: &str,
    ) -> Result<JobBuilder, Error> {
        let mut trial = JobBuilder::new(board);
        trial.job.emulate_modify(emulate_modify);
        trial.add(kind, register, name)?;
        trial.finish()?;
        trial.job.validate().map(|()| trial)
    }

    pub fn finish(&mut self) -> Result<(), Error> {
        self.transfers.end(&mut self.job)
    }
}

impl Kind {
    /// True if it only steers the run.
    pub fn is_control(&self) -> bool {
        matches!(self, Kind::When(..) | Kind::Attempt { .. } | Kind::BeginGroup(_) | Kind::EndGroup)
    }

    pub fn chip(&self) -> Option<&Chip> {
        if let Kind::Chip(access) = self.once_decided() { Some(&access.chip) } else { None }
    }

    /// A chip access whose value the run has to look at, before it can go on.
    pub fn chip_test(&self) -> Option<&ChipAccess> {
        let Kind::Chip(access) = self.once_decided() else { return None };
        matches!(access.order, ChipOrder::Verify { .. } | ChipOrder::Check(..) | ChipOrder::Modify { .. })
            .then_some(access)
    }

    /// The same with this number as the value to write or to compare with.
    pub fn with_number(&self, number: i64, board: &Board, register: Register) -> Result<Kind, String> {
        let does_not_fit = |room: &str| format!("the value {number} does not fit in {room}");
        let word = || u32::try_from(number).map_err(|_| does_not_fit("an unsigned word"));
        let signed = || i32::try_from(number).map_err(|_| does_not_fit("a signed word"));

        let words = || {
            let value = BigUint::try_from(number).map_err(|_| does_not_fit("an unsigned register"))?;
            board.words_for(register, &value).map_err(|error| error.to_string())
        };
        let compare = |condition: Condition| match condition {
            Condition::Masked { mask, .. } if word()? & !mask != 0 => Err(does_not_fit(&format!("the mask {mask:#x}"))),
            Condition::Masked { mask, .. } => Ok(Condition::Masked { mask, equals: word()? }),
            Condition::Below(_) => word().map(Condition::Below),
            Condition::Above(_) => word().map(Condition::Above),
            Condition::Less(_) => signed().map(Condition::Less),
            Condition::Greater(_) => signed().map(Condition::Greater),
            _ => word().map(Condition::Equals),
        };
        Ok(match self {
            Kind::Write(_) => Kind::Write(words()?[0]),
            Kind::Load(_) => Kind::Load(words()?.into()),
            Kind::Verify(_) => Kind::Verify(words()?.into()),
            Kind::Check(condition) => Kind::Check(compare(*condition)?),
            &Kind::VerifyBits { mask, .. } => Kind::VerifyBits { mask, written: word()? },
            Kind::Wait(condition, timeout) => Kind::Wait(compare(*condition)?, *timeout),
            Kind::Chip(access) => {
                let value = || chip_value(&access.chip, number.into());
                let order = match &access.order {
                    ChipOrder::Write(_) => {
                        ChipOrder::Write(access.chip.bytes_of(&[value()?]).map_err(|error| error.to_string())?.into())
                    }
                    &ChipOrder::Verify { mask, .. } => ChipOrder::Verify { values: [value()?].into(), mask },
                    ChipOrder::Check(condition, timeout) => ChipOrder::Check(compare(*condition)?, *timeout),
                    other => other.clone(),
                };
                Kind::Chip(Box::new(ChipAccess { order, ..ChipAccess::clone(access) }))
            }
            other => other.clone(),
        })
    }

    /// How large a job it may still join. A read-back stays with its write, which it then confirms.
    pub fn job_limit(&self) -> u64 {
        match self {
            Kind::Verify(_) => (2 * self.weight() + JOB_WEIGHT).min(crate::words::MAX_WORDS as u64),
            Kind::Check(_) | Kind::VerifyBits { .. } => JOB_WEIGHT + self.weight(),
            Kind::Later(later) => later.1.job_limit(),
            Kind::BeginGroup(weight) => JOB_WEIGHT - weight,
            _ => JOB_WEIGHT,
        }
    }

    /// Roughly the words that it moves: its share of the progress bar, and of a job.
    pub fn weight(&self) -> u64 {
        match self {
            Kind::Load(words) | Kind::Verify(words) => words.len() as u64,
            Kind::Read { count: Some(count), .. } => *count as u64,
            // It may fill a job by itself.
            Kind::ReadGroup => JOB_WEIGHT,
            Kind::Chip(access) => WEIGHT_OF_CHIP_BYTE * (access.bytes() as u64 + 3),
            Kind::Restore(wanted) => (wanted.parts.len() + wanted.chips.len()) as u64,
            Kind::Later(later) => later.1.weight(),
            _ if self.is_control() => 0,
            _ => 4,
        }
    }
}

/// A negative number becomes its two's complement.
pub fn chip_value(chip: &Chip, number: i128) -> Result<u32, String> {
    let bits = chip.value_bits();
    let value = crateway_text::cell::in_width(number, bits).ok().and_then(|value| u32::try_from(value).ok());
    let value = value.filter(|&value| value <= chip.value_mask());
    value.ok_or_else(|| format!("{number} does not fit in the {bits} bits of a chip's register"))
}
