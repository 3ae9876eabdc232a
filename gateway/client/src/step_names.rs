//! Naming the register of the step at which a job failed. A job keeps no names, since they cost time.

use std::sync::Arc;

use crate::{Failure, Report, Step};

/// A job's steps by number, each with its register's name. It is cheap to clone into a report.
#[derive(Clone, Default)]
pub struct NamedSteps(Arc<Vec<(Step, Option<String>)>>);

impl NamedSteps {
    /// Adds the next step.
    pub fn push(&mut self, step: Step, register: Option<String>) {
        Arc::make_mut(&mut self.0).push((step, register));
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// By its place, from 0.
    pub fn get(&self, number: usize) -> Option<Step> {
        self.0.get(number).map(|&(step, _)| step)
    }

    /// The report's failure, with the name of its step's register.
    pub fn failure_in(&self, report: &Report) -> Option<Failure> {
        let register = self.0.get(report.summary.op as usize).and_then(|(_, name)| name.as_deref());
        report.failure_at(register)
    }
}
