//! Comparing a crate with what its plan would leave there.

mod chips;
mod expected;

use std::collections::HashMap;
use std::ops::ControlFlow;

use crateway::{Board, Cause, Error, Gateway};

use chips::ExpectedOnChip;
pub use expected::Unchecked;
use expected::{Expected, Written};

use crate::inspect::{Difference, Reading, Stretch, Stretches, Sweep};
use crate::plan::{Plan, Program};
use crate::report::Value;
use crate::runner::{Task, check_is_free, run_tasks};

/// Boards are read together until they have this many words, or eight times fewer writes. That bounds the memory.
const WORDS_AT_ONCE: usize = 1 << 23;

/// How a crate differs from its plan.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Audit {
    /// Board by board, in the plan's order. Those that could not be read are among them.
    pub differences: Vec<Difference>,
    /// One for each board, step and reason.
    pub unchecked: Vec<Unchecked>,
    /// Registers, fields and blocks that are as the plan would leave them.
    pub agreeing: usize,
}

struct Examination<'a> {
    board: &'a Board,
    writes: Vec<Written<'a>>,
    on_chips: Vec<ExpectedOnChip>,
    /// Of all writes, so that one that is not checked can hide an earlier one.
    written: Stretches,
    read: Stretches,
}

impl Plan {
    /// Reads what the plan's last write to each bit would have left, on all boards at once. No setting is changed.
    /// The connection must have no job open.
    pub fn audit(&self, gateway: &mut Gateway) -> Result<Audit, Error> {
        check_is_free(gateway)?;
        let mut programs: HashMap<&str, Vec<&Program>> = HashMap::new();
        for (board, program) in self.stages.iter().flat_map(|stage| &stage.boards) {
            programs.entry(board.name()).or_default().push(program);
        }
        let mut audit = Audit::default();

        let mut boards = self.boards().into_iter().peekable();
        let mut is_cancelled = false;
        while boards.peek().is_some() {
            let mut examinations = Vec::new();
            let mut size = 0;
            while let Some(board) = boards.next_if(|_| size < WORDS_AT_ONCE) {
                let mut expected = Expected::new(board);
                for actions in programs[board.name()].iter().flat_map(|program| program.iter()) {
                    expected.add_step(actions);
                }
                expected.spare_ports();
                audit.unchecked.append(&mut expected.unchecked);
                let examination = Examination::new(board, expected.writes, expected.chips.into_registers());
                size += examination.read.words + 8 * examination.writes.len();
                examinations.push(examination);
            }
            let mut sweeps: Vec<_> = examinations.iter().map(|it| Sweep::new(it.board, &it.read, None)).collect();
            if is_cancelled {
                for sweep in &mut sweeps {
                    sweep.halt(Cause::Cancelled);
                }
            }
            is_cancelled |= run_tasks(gateway, &mut sweeps, |_| ControlFlow::Continue(()));
            for (examination, sweep) in examinations.iter().zip(sweeps) {
                examination.judge(&sweep.words, &mut audit);
            }
        }
        Ok(audit)
    }
}

impl<'a> Examination<'a> {
    fn new(board: &'a Board, writes: Vec<Written<'a>>, on_chips: Vec<ExpectedOnChip>) -> Examination<'a> {
        let stretch = |address, count| Stretch { address, count, place: 0, is_port: false };
        let written = writes.iter().map(|write| stretch(write.address, write.count)).collect();
        let checked = writes.iter().filter(|write| write.words.is_some());
        let read = checked.map(|write| stretch(write.read_address, write.count)).collect();
        let step = board.address_step();
        let read = Stretches::covering(read, step).with_chips(on_chips.iter().map(|it| it.register.clone()).collect());
        Examination { board, written: Stretches::covering(written, step), read, writes, on_chips }
    }

    /// From the last write back, since each hides the bits that it sets from those before it.
    fn judge(&self, found: &[Result<u32, Cause>], audit: &mut Audit) {
        let mut hidden = vec![0; self.written.words];
        let first_difference = audit.differences.len();
        for write in self.writes.iter().rev() {
            let hidden = &mut hidden[self.written.place_of(write.address)..][..write.count as usize];
            if let Some(words) = write.words.as_ref().filter(|_| hidden.iter().any(|bits| write.bits & !bits != 0)) {
                let found = &found[self.read.place_of(write.read_address)..];
                let mut wrong = (0..hidden.len()).filter_map(|index| {
                    let bits = write.bits & !hidden[index];
                    let expected = words.get(index) & bits | found[index].unwrap_or(0) & !bits;
                    (bits != 0 && found[index] != Ok(expected)).then_some((index, expected))
                });
                let shown = |word| Reading::Value(Value::Word(crateway::field_of(word, write.field)));
                match wrong.next() {
                    None => audit.agreeing += 1,
                    Some((index, expected)) => audit.differences.push(Difference {
                        board: self.board.name().to_owned(),
                        register: word_name(write, index),
                        expected: shown(expected),
                        found: found[index].map_or_else(Reading::unread, shown),
                        more_words: wrong.count(),
                    }),
                }
            }
            for bits in hidden.iter_mut() {
                *bits |= write.bits;
            }
        }
        audit.differences[first_difference..].reverse();
        for (on_chip, &found) in self.on_chips.iter().zip(&found[self.read.place_of_chip(0)..]) {
            let expected = Ok(on_chip.value | found.unwrap_or(0) & !on_chip.bits);
            if found == expected {
                audit.agreeing += 1;
            } else {
                let [expected, found] = [expected, found].map(Reading::of_word);
                audit.differences.push(Difference::new(self.board.name(), &on_chip.name, expected, found));
            }
        }
    }
}

/// A write may itself start within a block.
fn word_name(write: &Written, index: usize) -> String {
    let within = crateway_text::split_index(write.name).and_then(|(block, first)| Some((block, first.ok()? as usize)));
    let (block, first) = within.unwrap_or((write.name, 0));
    if write.count == 1 { write.name.to_owned() } else { format!("{block}[{}]", first + index) }
}
