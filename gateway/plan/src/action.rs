//! A step with every name, variable and file resolved.

use std::sync::Arc;
use std::time::Duration;

use crateway::{Change, Condition, Error, Job, Register, Step};

/// A job ends near this many words, so that progress shows and many boards fit in the queue.
const JOB_WEIGHT: u64 = 1 << 14;

#[derive(Clone, Debug)]
pub enum Kind {
    Write(u32),
    Load(Arc<[u32]>),
    Verify(Arc<[u32]>),
    Modify(Change),
    Check(Condition),
    Wait(Condition, Duration),
    Sleep(Duration),
    /// With no count, one value. Each is reported under its label.
    Read {
        count: Option<usize>,
        label: Box<str>,
    },
    ReadGroup,
}

/// One thing that a plan does to one register of a board.
#[derive(Clone, Debug)]
pub struct Action {
    pub kind: Kind,
    pub register: Register<'static>,
    /// As the plan names the register. Empty for a sleep.
    pub name: Box<str>,
    pub line: u32,
    /// The loop variables, or the row of a CSV file.
    pub context: Option<Arc<str>>,
}

/// Where the values that an action reads will be in its job's report.
pub struct Reading {
    pub label: String,
    pub step: Step,
    pub is_block: bool,
}

impl Kind {
    pub fn add_to(
        &self,
        job: &mut Job<'static>,
        register: Register,
        name: &str,
        readings: &mut Vec<Reading>,
    ) -> Result<(), Error> {
        match self {
            Kind::Write(value) => _ = job.write(register, *value)?,
            Kind::Load(words) => _ = job.write_block(register, words.clone())?,
            Kind::Verify(words) => _ = job.verify(register, words.clone())?,
            Kind::Modify(change) => _ = job.modify(register, *change)?,
            Kind::Check(condition) => _ = job.test(register, *condition)?,
            Kind::Wait(condition, timeout) => _ = job.wait_until(register, *condition, *timeout)?,
            Kind::Sleep(duration) => _ = job.delay(*duration)?,
            Kind::Read { count, label } => {
                let step = match count {
                    Some(count) => job.read_block(register, *count)?,
                    None => job.read(register)?,
                };
                readings.push(Reading { label: label.to_string(), step, is_block: count.is_some() });
            }
            Kind::ReadGroup => {
                readings.extend(job.read_group(name)?.into_iter().map(|(label, step)| Reading {
                    label,
                    step,
                    is_block: false,
                }));
            }
        }
        Ok(())
    }

    /// How large a job it may still join. A read-back stays with its write, which it then confirms.
    pub fn job_limit(&self) -> u64 {
        match self {
            Kind::Verify(_) => (2 * self.weight() + JOB_WEIGHT).min(crate::words::MAX_WORDS as u64),
            Kind::Check(_) => JOB_WEIGHT + self.weight(),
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
            _ => 4,
        }
    }
}
