//! Naming the register of the step at which a job failed. A job keeps no names, since they cost time.

use std::sync::Arc;

use crate::{Failure, Report, Step};

/// The failure of a job whose steps all act on the register with this name.
#[inline]
pub fn failure_at(report: &Report, register: Option<&str>) -> Option<Failure> {
    let failure = report.failure()?;
    Some(Failure { register: register.map(str::to_owned), ..failure })
}

/// A job's steps by number, each with its register's name. It is cheap to clone into a report.
#[derive(Clone, Default)]
pub struct NamedSteps(Arc<Vec<(Step, Option<String>)>>);

#[expect(missing_docs, reason = "only Crateway's own libraries can reach it")]
impl NamedSteps {
    pub fn push(&mut self, step: Step, register: Option<String>) {
        Arc::make_mut(&mut self.0).push((step, register));
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, number: usize) -> Option<Step> {
        self.0.get(number).map(|&(step, _)| step)
    }

    pub fn failure_in(&self, report: &Report) -> Option<Failure> {
        let register = self.0.get(report.summary.op as usize).and_then(|(_, name)| name.as_deref());
        failure_at(report, register)
    }
}
