//! What decides whether and how steps run: `when`, `optional`, `retry` and `group`.

use toml::Value;

use super::keys::{CONDITIONS, Keys};
use super::{Compiler, Fault};
use crate::action::{JOB_WEIGHT, Kind};
use crate::expression::Term;

const MAX_ATTEMPTS: u32 = 1000;

impl Compiler<'_, '_> {
    /// A step, within what the keys that any step may have put around it.
    pub(super) fn expand_guarded(&mut self, mut keys: Keys) -> Result<(), Fault> {
        let start = self.actions.len();
        let was_audited = self.is_audited;
        self.is_audited &= keys.get("audit").is_none() || keys.flag("audit")?;
        let condition = keys.get("when").map(|condition| self.condition_of_step(condition)).transpose()?;
        self.later = self.number_read_later(&mut keys)?;
        // Every branch is checked, also one that can never run.
        self.expand(&keys)?;
        self.later = None;
        if keys.flag("optional")? {
            self.refuse_in_group("an optional step")?;
            self.put_before(start, keys.line, |actions| Kind::Attempt { attempts: 1, is_optional: true, actions })?;
        }
        match condition {
            Some(Term::Number(0)) => self.actions.truncate(start),
            Some(Term::Number(_)) | None => {}
            Some(term) => self.put_before(start, keys.line, |actions| Kind::When(Box::new(term), actions))?,
        }
        self.is_audited = was_audited;
        Ok(())
    }

    fn condition_of_step(&self, condition: &Value) -> Result<Term, String> {
        match condition {
            Value::Boolean(flag) => Ok(Term::Number((*flag).into())),
            _ => self.usable(self.scope.parse(&self.text(condition)?)?),
        }
    }

    /// If the step's number uses a value that is read, zero stands in for it while the rest is checked.
    fn number_read_later(&self, keys: &mut Keys) -> Result<Option<Term>, String> {
        for key in ["value"].into_iter().chain(CONDITIONS.split(' ')).filter(|_| !self.scope.read.is_empty()) {
            if let Some(term) = keys.get(key).map(|value| self.scope.later(value)).transpose()?.flatten() {
                keys.stand_in(key);
                return self.usable(term).map(Some);
            }
        }
        Ok(None)
    }

    /// A group goes to the gateway whole, so nothing in it can depend on what it reads.
    fn usable(&self, term: Term) -> Result<Term, String> {
        let read_in_group = self.group.map_or(&[][..], |before| &self.defined[before..]);
        match term.names().into_iter().find(|name| read_in_group.iter().any(|(read, _)| read == name)) {
            Some(name) => Err(format!("{name} is read in this group, and can be used only after it")),
            None => Ok(term),
        }
    }

    pub(super) fn refuse_in_group(&self, what: &str) -> Result<(), String> {
        self.group.map_or(Ok(()), |_| Err(format!("a group cannot hold {what}")))
    }

    /// Puts an action before those from `start` on, and tells it how many they are.
    fn put_before(&mut self, start: usize, line: usize, make: impl FnOnce(usize) -> Kind) -> Result<(), String> {
        let actions = self.actions.len() - start;
        if actions > 0 {
            self.push(make(actions), 0.into(), "", line)?;
            self.actions[start..].rotate_right(1);
        }
        Ok(())
    }

    pub(super) fn retry(&mut self, keys: &Keys, subject: &Value) -> Result<(), Fault> {
        self.refuse_in_group("a retry")?;
        let attempts = self.scope.word(subject)?;
        if !(1..=MAX_ATTEMPTS).contains(&attempts) {
            return Err(format!("retry takes the number of attempts, from 1 to {MAX_ATTEMPTS}").into());
        }
        let start = self.actions.len();
        let reported_before = self.report_bytes;
        self.nested(keys.steps, Vec::new(), "")?;
        let of_one_attempt = self.report_bytes - reported_before;
        self.source.budget.check(of_one_attempt.saturating_mul(attempts.into()))?;
        self.report_bytes += of_one_attempt * u64::from(attempts - 1);
        Ok(self.put_before(start, keys.line, |actions| Kind::Attempt { attempts, is_optional: false, actions })?)
    }

    pub(super) fn group(&mut self, keys: &Keys) -> Result<(), Fault> {
        self.refuse_in_group("another group")?;
        if !keys.flag("group")? {
            return Err("group must be true".into());
        }
        let start = self.actions.len();
        self.group = Some(self.defined.len());
        self.nested(keys.steps, Vec::new(), "")?;
        self.group = None;
        let weights =
            self.actions[start..].iter().filter(|action| !action.kind.is_control()).map(|action| action.kind.weight());
        if weights.clone().any(|weight| weight == 0) {
            return Err("a group cannot hold a block of no words".into());
        }
        let weight = weights.sum();
        if weight > JOB_WEIGHT {
            return Err(format!(
                "a group holds at most {JOB_WEIGHT} words or {} steps, and no read of a whole node",
                JOB_WEIGHT / 4
            )
            .into());
        }
        self.push(Kind::EndGroup, 0.into(), "", keys.line)?;
        Ok(self.put_before(start, keys.line, |_| Kind::BeginGroup(weight))?)
    }
}
