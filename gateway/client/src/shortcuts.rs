//! One operation at a time, waiting for each.

use crateway_proto::job::{Block, Op, OtherParts, merge};

use crate::job::Source;
use crate::mask::Mask;
use crate::register::Purpose;
use crate::{Board, Cause, Change, ChipRegister, Error, Failure, Gateway, Job, Outcome, Register, Report, Words};

/// A longer block goes as several jobs, one after the other.
const WORDS_PER_JOB: u32 = 1 << 20;
/// 1 GiB.
const MAX_BLOCK_WORDS: usize = 1 << 28;

impl Gateway {
    /// Reads one register or field. It fails if the value has more than 32 bits: see [`Gateway::read_u64`].
    pub fn read<'r>(&mut self, board: &Board, register: impl Into<Register<'r>>) -> Result<u32, Error> {
        let register = register.into();
        if let Some(on_chip) = ChipRegister::behind(board, &register) {
            let ChipRegister { chip, number } = on_chip?;
            return self.chip_read_value(board, &chip, number);
        }
        let mut job = Job::new(board);
        let step = job.read(register)?;
        let report = self.run_at(&register, &job, 0)?;
        report.value(step).ok_or_else(|| crate::wide::too_wide(&report, step, &register))
    }

    /// Writes one register or field. `Ok` is `Done`, or `Unconfirmed` on a board that never acknowledges.
    pub fn write<'r>(
        &mut self,
        board: &Board,
        register: impl Into<Register<'r>>,
        value: u32,
    ) -> Result<Outcome, Error> {
        let register = register.into();
        if let Some(on_chip) = ChipRegister::behind(board, &register) {
            let ChipRegister { chip, number } = on_chip?;
            return self.chip_write_value(board, &chip, number, value).map(|()| Outcome::Done);
        }
        let mut job = Job::new(board);
        job.write(register, value)?;
        Ok(self.run_at(&register, &job, 0)?.outcome())
    }

    /// Changes a register atomically, and returns its old value if the protocol tells it.
    pub fn modify<'r>(
        &mut self,
        board: &Board,
        register: impl Into<Register<'r>>,
        change: Change,
    ) -> Result<Option<u32>, Error> {
        let register = register.into();
        if let Some(on_chip) = ChipRegister::behind(board, &register) {
            let ChipRegister { chip, number } = on_chip?;
            return self.chip_modify(board, &chip, number, change).map(Some);
        }
        let mut job = Job::new(board);
        let step = job.modify(register, change)?;
        Ok(self.run_at(&register, &job, 0)?.value(step))
    }

    /// Reads `count` words, up to 1 GiB. A failure holds the [`words`](crate::Failure::words) that were read.
    pub fn read_block<'r>(
        &mut self,
        board: &Board,
        register: impl Into<Register<'r>>,
        count: usize,
    ) -> Result<Vec<u32>, Error> {
        let register = register.into();
        resolve(&register, board, Purpose::Read, count)?;
        let mut words = vec![0; count];
        match self.read_block_into(board, register, &mut words) {
            Err(Error::Job(mut failure)) => {
                words.truncate(failure.words_kept());
                failure.words = words;
                Err(Error::Job(failure))
            }
            result => result.map(|()| words),
        }
    }

    /// Fills `words`, with one copy. After a failure it holds the first
    /// [`words_kept`](crate::Failure::words_kept), which matters if they came from a FIFO.
    pub fn read_block_into<'r>(
        &mut self,
        board: &Board,
        register: impl Into<Register<'r>>,
        words: &mut [u32],
    ) -> Result<(), Error> {
        let register = register.into().known(board)?;
        let (block, mask) = resolve(&register, board, Purpose::Read, words.len())?;
        let block = self.locate_block(board, &register, block)?;
        for part in parts(block, board) {
            let mut job = Job::new(board);
            let words = &mut words[part.data as usize..][..part.count as usize];
            let step = job.push_read(part, mask)?;
            let report = self.run_part(&job, part.data, Some(words))?;
            words[..report.words(step).len()].copy_from_slice(report.words(step));
            judge(report, &register, part.data)?;
        }
        if mask != Mask::ALL {
            for word in words.iter_mut() {
                *word = mask.extract(*word);
            }
        }
        Ok(())
    }

    /// Writes a block of up to 1 GiB.
    pub fn write_block<'r>(
        &mut self,
        board: &Board,
        register: impl Into<Register<'r>>,
        words: &[u32],
    ) -> Result<Outcome, Error> {
        let register = register.into();
        // It may be a field.
        if let &[word] = words {
            let mut job = Job::new(board);
            job.write_block(register, Words(Source::One(word)))?;
            return Ok(self.run_at(&register, &job, 0)?.outcome());
        }
        let mut outcome = Outcome::Done;
        let register = register.known(board)?;
        let (block, _) = resolve(&register, board, Purpose::Write, words.len())?;
        for part in parts(self.locate_block(board, &register, block)?, board) {
            let mut job = Job::new(board);
            job.push(
                Op::Write(part),
                Some(Source::Borrowed(&words[part.data as usize..][..part.count as usize])),
                Mask::ALL,
            )?;
            match self.run_at(&register, &job, part.data) {
                Ok(report) => outcome = outcome.max(report.outcome()),
                Err(Error::Job(failure)) if outcome == Outcome::Unconfirmed => {
                    let outcome = merge(failure.outcome, OtherParts::SomeUnconfirmed);
                    return Err(Error::Job(Box::new(Failure { outcome, ..*failure })));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(outcome)
    }

    #[inline]
    fn run_at(&mut self, register: &Register, job: &Job, words_before: u32) -> Result<Report, Error> {
        judge(self.run_part(job, words_before, None)?, register, words_before)
    }

    /// `words_before` were transferred by earlier jobs of the same block. After those, whatever goes
    /// wrong is a failure of the block, since any other error would say that nothing was sent.
    #[inline]
    fn run_part(&mut self, job: &Job, words_before: u32, destination: Option<&mut [u32]>) -> Result<Report, Error> {
        if words_before > 0 && self.should_cancel() {
            return Ok(self.refuse(job, Cause::Cancelled));
        }
        match self.run_into(job, destination) {
            Err(_) if words_before > 0 => Ok(self.refuse(job, Cause::GatewayLost)),
            result => result,
        }
    }
}

#[inline]
fn judge(report: Report, register: &Register, words_before: u32) -> Result<Report, Error> {
    let Some(mut failure) = report.failure_at(register.name()) else { return Ok(report) };
    failure.words_done += words_before;
    if words_before > 0 {
        failure.outcome = merge(failure.outcome, OtherParts::SomeRan);
    }
    Err(Error::Job(Box::new(failure)))
}

fn resolve(register: &Register, board: &Board, purpose: Purpose, count: usize) -> Result<(Block, Mask), Error> {
    if count > MAX_BLOCK_WORDS {
        return Err(Error::Input(format!("a block has at most {MAX_BLOCK_WORDS} words")));
    }
    let (block, mask) = register.resolve(board, purpose, count as u32)?;
    crate::job::check_address(board, &block)?;
    Ok((block, mask))
}

/// Each part's `data` is its first word's place in the whole.
fn parts(block: Block, board: &Board) -> impl Iterator<Item = Block> + use<> {
    let step = board.address_step();
    (0..block.count.max(1)).step_by(WORDS_PER_JOB as usize).filter_map(move |done| {
        Some(Block {
            address: block.address_of(done, step)?,
            count: (block.count - done).min(WORDS_PER_JOB),
            data: done,
            ..block
        })
    })
}
