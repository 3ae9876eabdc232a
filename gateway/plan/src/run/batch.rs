//! A board's place in its program, and the job that its next actions make.

use std::sync::Arc;

use crateway::{Board, Cause};

use crate::action::{Action, ChipAccess, ChipOrder, JobBuilder, Kind};
use crate::inspect::Wanted;
use crate::plan::Program;
use crate::report::BoardReport;

/// An action of a program.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub step: usize,
    pub within: usize,
}

impl Cursor {
    pub fn skipping(self, actions: usize) -> Cursor {
        Cursor { within: self.within + actions, ..self }
    }

    pub fn action(self, program: &Program) -> Option<&Action> {
        program.get(self.step)?.get(self.within)
    }
}

/// Actions that are tried together.
pub struct Attempt {
    pub start: Cursor,
    pub end: Cursor,
    pub retries_left: u32,
    pub is_optional: bool,
}

pub struct Batch {
    pub builder: JobBuilder,
    /// Each action, with the index of its first operation in the job.
    actions: Vec<(usize, Cursor)>,
    pub weight: u64,
    /// Its last action, if that reads a chip and the run has to judge the bytes.
    pub chip_test: Option<Kind>,
}

impl Batch {
    pub fn action_at(&self, operation: usize) -> Cursor {
        self.actions[self.actions.partition_point(|&(first, _)| first <= operation).saturating_sub(1)].1
    }

    pub fn last_action(&self) -> Cursor {
        self.action_at(usize::MAX)
    }
}

/// What a board does next.
pub enum Next {
    Batch(Box<Batch>),
    Restore(Cursor, Arc<Wanted>),
    End,
}

/// An action that cannot be made into operations.
pub struct Unusable {
    pub at: Cursor,
    pub cause: Cause,
    pub message: String,
}

/// How far a board has come.
pub struct Place<'a> {
    pub board: &'a Board,
    pub program: &'a Program,
    pub next: Cursor,
    /// Those that have been entered, the innermost last.
    pub attempts: Vec<Attempt>,
    /// What the chip's register has just read as, if the next action modifies one.
    pub old_value: Option<u32>,
}

impl<'a> Place<'a> {
    pub fn peek(&mut self) -> Option<&'a Action> {
        loop {
            match self.program.get(self.next.step)?.get(self.next.within) {
                Some(action) => return Some(action),
                None => self.next = Cursor { step: self.next.step + 1, within: 0 },
            }
        }
    }

    /// As many actions as suit one job. A job never reaches across the start or the end of an attempt, and never
    /// holds a read together with a use of its value.
    pub fn next_batch(&mut self, builder: JobBuilder, values: &BoardReport) -> Result<Next, Unusable> {
        let mut batch = Batch { builder, actions: Vec::new(), weight: 0, chip_test: None };
        let mut is_in_group = false;
        while let Some(action) = self.peek() {
            if batch.actions.is_empty() {
                self.attempts.retain(|attempt| self.next < attempt.end);
            } else if !is_in_group && self.must_end_before(&batch, &action.kind) {
                break;
            }
            let at = self.next;
            self.next = at.skipping(1);
            let unusable = |message| Unusable { at, cause: Cause::BadValue, message };
            let evaluate =
                |term: &crate::expression::Term| term.evaluate(&|name| values.latest(name)).map_err(unusable);
            let filled_in = match &action.kind {
                Kind::When(condition, actions) => {
                    self.next = self.next.skipping(if evaluate(condition)? == 0 { *actions } else { 0 });
                    continue;
                }
                &Kind::Attempt { attempts, is_optional, actions } => {
                    let end = self.next.skipping(actions);
                    self.attempts.push(Attempt { start: self.next, end, retries_left: attempts - 1, is_optional });
                    continue;
                }
                Kind::Later(later) => {
                    Some(later.1.with_number(evaluate(&later.0)?, self.board, action.register).map_err(unusable)?)
                }
                Kind::Restore(wanted) => return Ok(Next::Restore(at, wanted.clone())),
                Kind::Chip(access) => self.old_value.take().and_then(|old| replacing(access, old)),
                _ => None,
            };
            let kind = filled_in.as_ref().unwrap_or(&action.kind);
            is_in_group = matches!(kind, Kind::BeginGroup(_)) || (is_in_group && !matches!(kind, Kind::EndGroup));
            batch.actions.push((batch.builder.job.len(), at));
            batch.builder.add(kind, action.register, &action.name).map_err(|error| unusable(error.to_string()))?;
            if matches!(kind, Kind::BeginGroup(_)) {
                let JobBuilder { job, transfers, .. } = &mut batch.builder;
                let chips = self.rest_of_group().filter_map(Kind::chip);
                transfers.claim(job, chips).map_err(|error| unusable(error.to_string()))?;
            }
            batch.weight += kind.weight().max(1);
            batch.chip_test = kind.chip_test().map(|_| kind.clone());
        }
        let Some(&(_, at)) = batch.actions.last() else { return Ok(Next::End) };
        batch.builder.finish().map_err(|error| Unusable {
            at,
            cause: Cause::MalformedRequest,
            message: error.to_string(),
        })?;
        Ok(Next::Batch(Box::new(batch)))
    }

    fn must_end_before(&self, batch: &Batch, kind: &Kind) -> bool {
        let leaves_attempt = self.attempts.last().is_some_and(|attempt| self.next >= attempt.end);
        let is_read_back = matches!(kind, Kind::Later(later) if matches!(later.1, Kind::Check(_) | Kind::Verify(_) | Kind::VerifyBits { .. }))
            && self.program[self.next.step][..self.next.within]
                .last()
                .is_some_and(|before| matches!(before.kind, Kind::Later(_)));
        // What comes before an action that may fail here must have run by then.
        let starts_a_job =
            matches!(kind, Kind::When(..) | Kind::Later(_) | Kind::Attempt { .. } | Kind::Restore(_)) && !is_read_back;
        let may_use_values = matches!(kind, Kind::BeginGroup(_)) && self.group_uses_values();
        let is_full = batch.weight + kind.weight() > kind.job_limit();
        leaves_attempt || starts_a_job || may_use_values || is_full || batch.chip_test.is_some()
    }

    fn group_uses_values(&self) -> bool {
        self.rest_of_group().any(|kind| matches!(kind, Kind::When(..) | Kind::Later(_)))
    }

    fn rest_of_group(&self) -> impl Iterator<Item = &'a Kind> + use<'a> {
        let rest = self.program[self.next.step][self.next.within..].iter().map(|action| &action.kind);
        rest.take_while(|kind| !matches!(kind, Kind::EndGroup))
    }
}

/// The second half of a modify.
fn replacing(access: &ChipAccess, old: u32) -> Option<Kind> {
    let ChipOrder::Modify { change, compared } = access.order else { return None };
    Some(Kind::Chip(Box::new(ChipAccess { order: ChipOrder::Replace { old, change, compared }, ..access.clone() })))
}
