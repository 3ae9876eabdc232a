//! A LiteX register as one value, however many words it has.

use crateway_proto::job::{Layout, Op, WideTest};
use num_bigint::BigUint;

use crate::register::{Mask, Purpose};
use crate::step_names::failure_at;
use crate::{Board, Cause, Condition, Error, Failure, Gateway, Job, Outcome, Register, Report, Step};

/// The words that give a register this value. For any but a LiteX register, that is the value itself.
pub fn words_for(board: &Board, register: Register, value: &BigUint) -> Result<Vec<u32>, Error> {
    let register = register.known(board)?;
    let layout = register.layout()?;
    let bits = layout.map_or(u32::BITS, Layout::bits);
    if value.bits() > bits.into() {
        return Err(register.fault(&format!("has at most {bits} bits, which {value:#x} does not fit")));
    }
    let digits = value.to_u32_digits();
    Ok(match layout {
        Some(layout) => (0..layout.words()).map(|index| layout.word_of(&digits, index)).collect(),
        None => vec![digits.first().copied().unwrap_or(0)],
    })
}

/// [`Job::write`] for a value of any size.
pub fn write_value(job: &mut Job, register: Register, value: &BigUint) -> Result<Step, Error> {
    let words = words_for(&job.board, register, value)?;
    job.write_block(register, words)
}

/// [`Job::test`] for equality with a value of any size.
pub fn test_value(job: &mut Job, register: Register, value: &BigUint) -> Result<Step, Error> {
    if let Ok(word) = value.try_into() {
        return job.test(register, Condition::Equals(word));
    }
    let words = words_for(&job.board, register, value)?;
    job.verify(register, words)
}

/// [`Report::value`] for a value of any size.
pub fn value_of(report: &Report, step: Step) -> Option<BigUint> {
    let Some(layout) = step.layout else { return report.value(step).map(BigUint::from) };
    let words = report.words(step);
    (words.len() == layout.words() as usize).then(|| BigUint::new(layout.digits_of(words)))
}

/// [`Gateway::read`] for a value of any size, or of the size of `T`.
pub fn read_value<T: TryFrom<BigUint>>(gateway: &mut Gateway, board: &Board, register: Register) -> Result<T, Error> {
    let mut job = Job::new(board);
    let step = job.read(register)?;
    let report = gateway.run(&job)?;
    if let Some(failure) = failure_at(&report, register.name()) {
        return Err(Error::Job(Box::new(failure)));
    }
    value_of(&report, step).and_then(|value| value.try_into().ok()).ok_or_else(|| too_wide(&report, step, &register))
}

pub(crate) fn too_wide(report: &Report, step: Step, register: &Register) -> Error {
    Error::Job(Box::new(Failure {
        board: report.board().clone(),
        outcome: Outcome::Failed,
        cause: Some(Cause::TooWide),
        step: step.index(),
        register: register.name().map(str::to_owned),
        address: None,
        words_done: 0,
        words_after: 0,
        value: None,
        words: report.words(step).to_vec(),
        reads_fifo: false,
        expected: None,
    }))
}

impl Job<'_> {
    /// [`Job::write`] for a LiteX register of more than 32 bits.
    pub fn write_u64<'r>(&mut self, register: impl Into<Register<'r>>, value: u64) -> Result<Step, Error> {
        write_value(self, register.into(), &value.into())
    }

    /// A test, or with a timeout a wait, on all the words of a register.
    pub(crate) fn push_wide_test(
        &mut self,
        register: &Register,
        layout: Layout,
        condition: Condition,
        timeout_micros: Option<u32>,
    ) -> Result<Step, Error> {
        let (address, _) = self.bus_word(register, Purpose::Read)?;
        let bits = layout.bits();
        match condition {
            Condition::Less(_) | Condition::Greater(_) if bits != u32::BITS => {
                return Err(register.fault(&format!("has {bits} bits, and a signed comparison needs 32")));
            }
            Condition::Equals(value) => _ = words_for(&self.board, *register, &value.into())?,
            _ => {}
        }
        self.push(Op::TestWide(WideTest { address, layout, condition, timeout_micros }), None, Mask::ALL)
    }
}

impl Report {
    /// [`Report::value`] for a LiteX register of more than 32 bits. None if the value has more than 64.
    pub fn value_u64(&self, step: Step) -> Option<u64> {
        value_of(self, step)?.try_into().ok()
    }
}

impl Gateway {
    /// [`Gateway::read`] for a LiteX register of more than 32 bits.
    pub fn read_u64<'r>(&mut self, board: &Board, register: impl Into<Register<'r>>) -> Result<u64, Error> {
        read_value(self, board, register.into())
    }

    /// [`Gateway::write`] for a LiteX register of more than 32 bits.
    pub fn write_u64<'r>(
        &mut self,
        board: &Board,
        register: impl Into<Register<'r>>,
        value: u64,
    ) -> Result<Outcome, Error> {
        let register = register.into();
        self.write_block(board, register, &words_for(board, register, &value.into())?)
    }
}
