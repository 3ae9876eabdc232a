//! The part of the core that runs commands. It stops wherever a word cannot be emitted yet.

use super::Build;
use crate::bus::{Bus, Fault};

const NANOS_PER_CLOCK: u64 = 16;

/// What the executor wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Emit(u32, Source),
    /// The status word, which ends the set. True if the frame's last word has been taken.
    Finish(u32, bool),
    Pause {
        nanos: u64,
    },
    /// True if the host is to blame, and not a slave.
    Hang(bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Read { address: u32 },
    Modify,
    PassedPoll,
    FailedTest,
}

/// Runs one set of commands on the bus, a step at a time.
pub struct Executor {
    words: Vec<u32>,
    taken: usize,
    /// Of a READ under way: the next address, the step, and the words left.
    reading: Option<(u32, u32, u32)>,
    after_pause: Option<Step>,
    status: Option<u32>,
    has_short_acks: bool,
}

fn step_of(mode: u32, step: u32) -> u32 {
    [0, step, step.wrapping_neg(), 0][mode as usize & 3]
}

impl Executor {
    pub fn new(words: Vec<u32>, build: &Build) -> Executor {
        let has_short_acks = build.has_short_acks;
        Executor { words, taken: 0, reading: None, after_pause: None, status: None, has_short_acks }
    }

    /// `status` is what the set ends with if the frame has no further word.
    fn take(&mut self, status: u32) -> Result<u32, u32> {
        let word = *self.words.get(self.taken).ok_or(status)?;
        self.taken += 1;
        Ok(word)
    }

    pub fn next(&mut self, bus: &mut Bus, is_latched: &mut bool) -> Step {
        loop {
            if let Some(step) = self.after_pause.take() {
                return step;
            }
            if let Some(status) = self.status {
                *is_latched |= status != 0;
                return Step::Finish(status << 16 | self.taken as u32 & 0x7ff, self.taken == self.words.len());
            }
            match self.advance(bus, is_latched) {
                Ok(Some(step)) => return step,
                Ok(None) => {}
                Err(status) => self.status = Some(status),
            }
        }
    }

    fn advance(&mut self, bus: &mut Bus, is_latched: &mut bool) -> Result<Option<Step>, u32> {
        if let Some((address, step, left @ 1..)) = self.reading.take() {
            self.reading = Some((address.wrapping_add(step), step, left - 1));
            return match bus.read(address) {
                Ok(word) => Ok(Some(Step::Emit(word, Source::Read { address }))),
                Err(fault) => fail(fault, 8),
            };
        }
        let command = *self.words.get(self.taken).ok_or(0u32)?;
        match (command >> 28, *is_latched) {
            (15, true) => *is_latched = false,
            (_, true) => return Err(1),
            (1..=5 | 14, false) => {}
            _ => return Err(2),
        }
        self.taken += 1;
        match command >> 28 {
            1 => self.write(bus, command),
            2 => {
                self.reading =
                    Some((self.take(7)?, step_of(command >> 22, command >> 12 & 0x3ff), (command & 0xfff) + 1));
                Ok(None)
            }
            3 => self.modify(bus, command),
            4 | 5 => self.test(bus, command),
            14 => Err(0),
            _ => Ok(None),
        }
    }

    fn write(&mut self, bus: &mut Bus, command: u32) -> Result<Option<Step>, u32> {
        let mut address = self.take(3)?;
        for index in 0..=command & 0xff {
            if index > 0 && command & 1 << 23 == 0 {
                return Ok(Some(Step::Hang(true)));
            }
            if let Err(fault) = bus.write(address, self.take(4)?) {
                return fail(fault, 5);
            }
            address = address.wrapping_add(step_of(command >> 21, command >> 8 & 0x1fff));
        }
        Ok(None)
    }

    fn modify(&mut self, bus: &mut Bus, command: u32) -> Result<Option<Step>, u32> {
        let address = self.take(10)?;
        let operation = command >> 20 & 0xf;
        let operand = match operation {
            2..=6 => self.take(11)?,
            8.. => return Err(9),
            _ => 1,
        };
        let Ok(old) = bus.read(address) else { return Ok(Some(Step::Hang(false))) };
        let new = match operation {
            0 | 2 => old.wrapping_add(operand),
            1 | 3 => old.wrapping_sub(operand),
            4 => old & operand,
            5 => old | operand,
            6 => old ^ operand,
            _ => !old,
        };
        match bus.write(address, new) {
            Ok(()) => Ok((command & 1 << 19 != 0).then_some(Step::Emit(old, Source::Modify))),
            Err(fault) => fail(fault, 12),
        }
    }

    fn test(&mut self, bus: &mut Bus, command: u32) -> Result<Option<Step>, u32> {
        let is_poll = command >> 28 == 5;
        let test = command >> 21 & 7;
        let [no_address, no_first, no_second, bad_test, failed] =
            if is_poll { [25, 27, 28, 26, 29] } else { [13, 14, 15, 9, 16] };
        let address = self.take(no_address)?;
        let first = self.take(no_first)?;
        let second = if matches!(test, 5 | 6) { self.take(no_second)? } else { 0 };
        if test == 7 || (self.has_short_acks && matches!(test, 5 | 6)) {
            let _ = bus.read(address);
        }
        let passes = |value: u32| match test {
            0 => (value as i32) < first as i32,
            1 => value < first,
            2 | 3 => value as i32 > first as i32,
            4 => value == first,
            5 => value & first == second,
            _ => value | first == second,
        };
        let retries = if test == 7 {
            return Err(bad_test);
        } else if is_poll {
            command >> 10 & 0x7ff
        } else {
            0
        };
        for left in (0..=retries).rev() {
            let Ok(value) = bus.read(address) else { return Ok(Some(Step::Hang(false))) };
            if passes(value) {
                self.after_pause = is_poll.then_some(Step::Emit(left, Source::PassedPoll));
            } else if left == 0 {
                self.after_pause = Some(Step::Emit(value, Source::FailedTest));
                self.status = Some(failed + test);
            } else {
                continue;
            }
            let clocks = u64::from(retries - left) * ((u64::from(command & 0x3f) << (command >> 6 & 0xf)) + 3);
            return Ok((clocks > 0).then_some(Step::Pause { nanos: clocks * NANOS_PER_CLOCK }));
        }
        Ok(None)
    }
}

fn fail(fault: Fault, status: u32) -> Result<Option<Step>, u32> {
    if fault == Fault::Timeout { Ok(Some(Step::Hang(false))) } else { Err(status) }
}
