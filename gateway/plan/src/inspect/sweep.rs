//! Reading many words of one board. A bus error costs only its own word, and a dead board only its own words.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use crateway::{Board, Cause, ChipReading, ChipRegister, Job, Patience, Register, Report, Step, Transfers};

use crate::runner::Task;

const JOB_WORDS: u32 = 1 << 14;
const JOB_STEPS: usize = 2048;
/// After a bus error, so that a long stretch of them does not have the rest of the board asked for again each time.
const CAUTIOUS_WORDS: u32 = 16;

/// Neighbouring words of the bus.
#[derive(Clone, Copy, Debug)]
pub struct Stretch {
    pub address: u64,
    pub count: u32,
    /// Where its first word goes among those of the sweep.
    pub place: usize,
    /// It is never read a second time.
    pub is_port: bool,
}

impl Stretch {
    fn split(self, words: u32, step: u64) -> (Stretch, Option<Stretch>) {
        let words = words.min(self.count);
        let rest = Stretch {
            address: self.address + u64::from(words) * step,
            count: self.count - words,
            place: self.place + words as usize,
            ..self
        };
        (Stretch { count: words, ..self }, Some(rest).filter(|rest| rest.count > 0))
    }

    fn places(self) -> Range<usize> {
        self.place..self.place + self.count as usize
    }
}

/// Which words to read, each once, and none that was not asked for.
#[derive(Debug, Default)]
pub struct Stretches {
    step: u64,
    /// By address.
    list: Vec<Stretch>,
    /// Their values come after those of the bus.
    chips: Vec<ChipRegister>,
    pub words: usize,
}

impl Stretches {
    /// Each that is wanted has its first address and its number of words. Their places count for nothing.
    pub fn covering(mut wanted: Vec<Stretch>, step: u64) -> Stretches {
        wanted.sort_by_key(|stretch| stretch.address);
        let mut all = Stretches { step, ..Stretches::default() };
        for next in wanted {
            let end_of = |stretch: &Stretch| stretch.address + u64::from(stretch.count) * step;
            let joins = |last: &&mut Stretch| {
                next.address < end_of(last) || (next.address == end_of(last) && !last.is_port && !next.is_port)
            };
            match all.list.last_mut().filter(joins) {
                Some(last) => last.count = last.count.max(((end_of(&next) - last.address) / step) as u32),
                None => all.list.push(Stretch { place: all.words, ..next }),
            }
            all.words = all.list.last().map_or(0, |last| last.places().end);
        }
        all
    }

    pub fn with_chips(self, chips: Vec<ChipRegister>) -> Stretches {
        Stretches { words: self.words + chips.len(), chips, ..self }
    }

    pub fn place_of_chip(&self, index: usize) -> usize {
        self.words - self.chips.len() + index
    }

    /// The address must be one of those wanted.
    pub fn place_of(&self, address: u64) -> usize {
        let stretch = self.list[self.list.partition_point(|stretch| stretch.address <= address) - 1];
        stretch.place + ((address - stretch.address) / self.step) as usize
    }
}

pub struct Sweep {
    board: Board,
    waiting: VecDeque<Stretch>,
    open: Option<(Job<'static>, Vec<(Step, Stretch)>)>,
    /// Each with its place. They are read after the bus, each in a job of its own.
    waiting_chips: VecDeque<(usize, ChipRegister)>,
    /// For the first of those.
    open_on_chip: Option<(Job<'static>, Transfers, ChipReading)>,
    patience: Patience,
    words_in_job: u32,
    deadline: Option<Instant>,
    /// Why nothing more is asked.
    halt: Option<Cause>,
    pub words: Vec<Result<u32, Cause>>,
}

/// True if the rest of the board may well work.
pub fn is_the_registers_own(cause: Cause) -> bool {
    let is_the_chips = matches!(
        cause,
        Cause::NoAcknowledge
            | Cause::ArbitrationLost
            | Cause::BusStuck
            | Cause::BusBusy
            | Cause::MasterNotSetUp
            | Cause::GroupBehindHub
            | Cause::ChipWritesUnconfirmed
            | Cause::GroupTooLong
    );
    is_the_words_own(cause) || is_the_chips || cause == Cause::Unsupported
}

fn is_the_words_own(cause: Cause) -> bool {
    matches!(cause, Cause::BusError | Cause::BusTimeout | Cause::Rejected)
}

impl Sweep {
    pub fn new(board: &Board, stretches: &Stretches, deadline: Option<Instant>) -> Sweep {
        Sweep {
            board: board.clone(),
            waiting: stretches.list.iter().copied().collect(),
            open: None,
            waiting_chips: (stretches.place_of_chip(0)..).zip(stretches.chips.iter().cloned()).collect(),
            open_on_chip: None,
            patience: Patience::default(),
            words_in_job: JOB_WORDS,
            deadline,
            halt: None,
            words: vec![Err(Cause::Cancelled); stretches.words],
        }
    }

    fn empty_job(&self) -> Job<'static> {
        let mut job = Job::new(&self.board);
        if let Some(deadline) = self.deadline {
            job.timeout(deadline.saturating_duration_since(Instant::now()));
        }
        job
    }

    fn make_job_on_chip(
        &self,
        register: &ChipRegister,
    ) -> Result<(Job<'static>, Transfers, ChipReading), crateway::Error> {
        let mut job = self.empty_job();
        self.patience.pause(&mut job);
        let mut transfers = Transfers::default();
        let reading =
            transfers.read(&mut job, &register.chip, register.number, register.chip.settings().value_bytes.into())?;
        transfers.end(&mut job)?;
        Ok((job, transfers, reading))
    }

    fn take_from_chip(&mut self, transfers: &Transfers, reading: &ChipReading, report: &Report) {
        let value = match report.failure() {
            None => Ok(reading.bytes(report).unwrap_or_default()),
            Some(mut failure) => {
                // A sweep with a deadline is repeated soon anyway.
                let setback = transfers.explain(&mut failure).filter(|_| self.deadline.is_none());
                if setback.is_some_and(|setback| self.patience.allows(setback)) {
                    return;
                }
                Err(failure.cause.unwrap_or(Cause::GatewayLost))
            }
        };
        self.patience = Patience::default();
        let Some((place, ChipRegister { chip, .. })) = self.waiting_chips.pop_front() else { return };
        self.words[place] = value.map(|bytes| chip.values_of(&bytes).first().copied().unwrap_or_default());
        match self.words[place] {
            Ok(_) => {}
            Err(cause) if is_the_registers_own(cause) => {
                // Its other registers would fail in the same way, and each would take as long over it.
                let is_on_it = |(_, other): &mut (usize, ChipRegister)| other.chip.is_same(&chip, &self.board);
                while let Some((place, _)) = self.waiting_chips.pop_front_if(is_on_it) {
                    self.words[place] = Err(cause);
                }
            }
            Err(cause) => self.halt(cause),
        }
    }

    fn make_job(&mut self) -> Option<(Job<'static>, Vec<(Step, Stretch)>)> {
        let mut job = self.empty_job();
        job.pipelined(true);
        let mut steps = Vec::new();
        let mut room = self.words_in_job;
        // A port has a job to itself, so that no failure of another word can cost its value.
        while room > 0
            && steps.len() < JOB_STEPS
            && let Some(next) = self.waiting.pop_front_if(|next| !next.is_port || steps.is_empty())
        {
            let (stretch, rest) = next.split(room, self.board.address_step());
            if let Some(rest) = rest {
                self.waiting.push_front(rest);
            }
            room = if stretch.is_port { 0 } else { room - stretch.count };
            let register = Register::from(stretch.address);
            // Several words are those of one wide register that clears on read.
            let is_fifo = stretch.is_port && stretch.count == 1;
            match job.read_block(if is_fifo { register.fifo() } else { register }, stretch.count as usize) {
                Ok(step) => steps.push((step, stretch)),
                Err(_) => self.words[stretch.places()].fill(Err(Cause::Unsupported)),
            }
        }
        (!steps.is_empty()).then_some((job, steps))
    }
}

impl Task for Sweep {
    fn next_job(&mut self) -> Option<&Job<'static>> {
        if let Some(cause) = self.halt {
            let unsent = self.open.take().into_iter().flat_map(|(_, steps)| steps).map(|(_, stretch)| stretch);
            for stretch in unsent.chain(self.waiting.drain(..)) {
                self.words[stretch.places()].fill(Err(cause));
            }
            self.open_on_chip = None;
            for (place, _) in self.waiting_chips.drain(..) {
                self.words[place] = Err(cause);
            }
        }
        while self.open.is_none() && !self.waiting.is_empty() {
            self.open = self.make_job();
        }
        if let Some((job, _)) = &self.open {
            return Some(job);
        }
        while self.open_on_chip.is_none()
            && let Some((place, register)) = self.waiting_chips.front()
        {
            self.open_on_chip = self.make_job_on_chip(register).ok();
            if self.open_on_chip.is_none() {
                self.words[*place] = Err(Cause::Unsupported);
                self.waiting_chips.pop_front();
            }
        }
        self.open_on_chip.as_ref().map(|(job, ..)| job)
    }

    fn take(&mut self, report: &Report) {
        if let Some((_, transfers, reading)) = self.open_on_chip.take() {
            return self.take_from_chip(&transfers, &reading, report);
        }
        let step_size = self.board.address_step();
        let mut again = Vec::new();
        let mut has_met_bus_error = false;
        for (step, stretch) in self.open.take().into_iter().flat_map(|(_, steps)| steps) {
            let words = report.words(step);
            for (slot, &word) in self.words[stretch.places()].iter_mut().zip(words) {
                *slot = Ok(word);
            }
            let Some(unread) = stretch.split(words.len() as u32, step_size).1 else { continue };
            match report.cause_of(step).filter(|&cause| is_the_words_own(cause)) {
                // Only a read of one word says for certain which word fails.
                Some(cause) if stretch.count == 1 => self.words[stretch.place] = Err(cause),
                Some(_) => {
                    let (suspect, rest) = unread.split(1, step_size);
                    again.extend([suspect].into_iter().chain(rest));
                }
                None => {
                    again.push(unread);
                    continue;
                }
            }
            has_met_bus_error = true;
        }
        for stretch in again.into_iter().rev() {
            self.waiting.push_front(stretch);
        }
        self.words_in_job = if has_met_bus_error { CAUTIOUS_WORDS } else { (4 * self.words_in_job).min(JOB_WORDS) };
        if let Some(failure) = report.failure().filter(|_| !has_met_bus_error) {
            self.halt(failure.cause.unwrap_or(Cause::GatewayLost));
        }
    }

    fn halt(&mut self, cause: Cause) {
        self.halt.get_or_insert(cause);
    }
}
