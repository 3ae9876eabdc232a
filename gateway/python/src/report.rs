//! What became of a job.

use crateway::internal::NamedSteps;
use crateway::{Cause, Failure};
use pyo3::prelude::*;

use crate::arguments::Value;
use crate::step::Step;
use crate::{buffers, errors};

#[pyclass(frozen, module = "crateway")]
pub struct Report {
    pub report: crateway::Report,
    steps: NamedSteps,
}

impl Report {
    pub fn new(report: crateway::Report, steps: NamedSteps) -> Report {
        Report { report, steps }
    }

    fn step(&self, &Step(step): &Step) -> PyResult<crateway::Step> {
        if self.steps.get(step.index()) != Some(step) {
            return Err(errors::input("this step is not of the job that this report is of; see Report.steps"));
        }
        Ok(step)
    }

    fn named_failure(&self) -> Option<Failure> {
        self.steps.failure_in(&self.report)
    }
}

#[pymethods]
impl Report {
    #[getter]
    fn ticket(&self) -> u64 {
        self.report.ticket().into()
    }

    #[getter]
    fn board(&self) -> &str {
        self.report.board().name()
    }

    #[getter]
    fn outcome(&self) -> &'static str {
        self.report.outcome().name()
    }

    #[getter]
    fn cause(&self) -> Option<&'static str> {
        self.report.failure()?.cause.map(Cause::name)
    }

    /// Board, outcome, place and cause in words. None if the job succeeded.
    #[getter]
    fn failure(&self) -> Option<String> {
        self.named_failure().map(|failure| failure.to_string())
    }

    /// Those of its job, in their order.
    #[getter]
    fn steps(&self) -> Vec<Step> {
        (0..).map_while(|index| self.steps.get(index)).map(Step).collect()
    }

    fn __repr__(&self) -> String {
        format!(
            "<crateway.Report {}>",
            self.failure().unwrap_or_else(|| format!("{}: {}", self.report.board(), self.report.outcome()))
        )
    }

    fn outcome_of(&self, step: &Step) -> PyResult<&'static str> {
        Ok(self.report.outcome_of(self.step(step)?).name())
    }

    /// The value read, the old value of a modify, or what a failed test or wait last saw.
    fn value(&self, step: &Step) -> PyResult<Option<Value>> {
        let step = self.step(step)?;
        let wide = || crateway::internal::value_of(&self.report, step).map(Value::Wide);
        Ok(self.report.value(step).map(Value::Word).or_else(wide))
    }

    /// The words of a read, up to the first that failed. From a FIFO, every word that was taken.
    fn words<'py>(this: &Bound<'py, Self>, step: &Step) -> PyResult<Bound<'py, PyAny>> {
        buffers::view(this, this.get().report.words(this.get().step(step)?))
    }

    /// Raises a JobError unless the job is done or unconfirmed.
    fn check(this: Bound<'_, Self>) -> PyResult<Bound<'_, Self>> {
        let Some(failure) = this.get().named_failure() else { return Ok(this) };
        let words = this.get().steps.get(failure.step).map(|step| Report::words(&this, &Step(step))).transpose()?;
        let error = errors::of_failure(&failure, words);
        error.value(this.py()).setattr("report", &this)?;
        Err(error)
    }
}
