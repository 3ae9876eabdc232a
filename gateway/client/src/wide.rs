//! A LiteX register as one value, however many words it has.

use crateway_proto::job::{Layout, Op, WideTest};
use num_bigint::BigUint;

use crate::mask::Mask;
use crate::register::Purpose;
use crate::{Board, Cause, Condition, Error, Failure, Gateway, Job, Outcome, Register, Report, Step};

impl Board {
    /// The words that give a register this value. For any but a LiteX register, that is the value itself.
    pub fn words_for(&self, register: Register, value: &BigUint) -> Result<Vec<u32>, Error> {
        let register = register.known(self)?;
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
}

pub(crate) fn too_wide(report: &Report, step: Step, register: &Register) -> Error {
    Error::Job(Box::new(Failure {
        board: report.board().clone(),
        outcome: Outcome::Failed,
        cause: Some(Cause::TooWide),
        detail: None,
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
        self.write_wide(register.into(), &value.into())
    }

    /// [`Job::write`] for a value of any size.
    pub fn write_wide(&mut self, register: Register, value: &BigUint) -> Result<Step, Error> {
        let words = self.board.words_for(register, value)?;
        self.write_block(register, words)
    }

    /// [`Job::test`] for equality with a value of any size.
    pub fn test_wide(&mut self, register: Register, value: &BigUint) -> Result<Step, Error> {
        if let Ok(word) = value.try_into() {
            return self.test(register, Condition::Equals(word));
        }
        let words = self.board.words_for(register, value)?;
        self.verify(register, words)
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
            Condition::Equals(value) => _ = self.board.words_for(*register, &value.into())?,
            _ => {}
        }
        self.push(Op::TestWide(WideTest { address, layout, condition, timeout_micros }), None, Mask::ALL)
    }
}

impl Report {
    /// [`Report::value`] for a LiteX register of more than 32 bits. None if the value has more than 64.
    pub fn value_u64(&self, step: Step) -> Option<u64> {
        self.value_wide(step)?.try_into().ok()
    }

    /// [`Report::value`] for a value of any size.
    pub fn value_wide(&self, step: Step) -> Option<BigUint> {
        let Some(layout) = step.layout else { return self.value(step).map(BigUint::from) };
        let words = self.words(step);
        (words.len() == layout.words() as usize).then(|| BigUint::new(layout.digits_of(words)))
    }
}

impl Gateway {
    /// [`Gateway::read`] for a LiteX register of more than 32 bits.
    pub fn read_u64<'r>(&mut self, board: &Board, register: impl Into<Register<'r>>) -> Result<u64, Error> {
        self.read_wide(board, register.into())
    }

    /// [`Gateway::read`] for a value of any size, or of the size of `T`.
    pub fn read_wide<T: TryFrom<BigUint>>(&mut self, board: &Board, register: Register) -> Result<T, Error> {
        let mut job = Job::new(board);
        let step = job.read(register)?;
        let report = self.run(&job)?;
        if let Some(failure) = report.failure_at(register.name()) {
            return Err(Error::Job(Box::new(failure)));
        }
        report
            .value_wide(step)
            .and_then(|value| value.try_into().ok())
            .ok_or_else(|| too_wide(&report, step, &register))
    }

    /// [`Gateway::write`] for a LiteX register of more than 32 bits.
    pub fn write_u64<'r>(
        &mut self,
        board: &Board,
        register: impl Into<Register<'r>>,
        value: u64,
    ) -> Result<Outcome, Error> {
        let register = register.into();
        self.write_block(board, register, &board.words_for(register, &value.into())?)
    }
}
