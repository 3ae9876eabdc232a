//! What became of a job.

use crateway::{Cause, Failure, NamedSteps};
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
        let wide = || self.report.value_wide(step).map(Value::Wide);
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

/// The exception for a list of reports, which tells of the worst. None if all succeeded.
pub fn failure_among(reports: &Bound<'_, PyAny>) -> Option<PyErr> {
    let reports: Vec<Bound<Report>> = reports.extract().ok()?;
    let stopped: Vec<_> = reports.iter().filter_map(|report| Some((report, report.get().named_failure()?))).collect();
    let (report, worst) = stopped.iter().rev().max_by_key(|(_, failure)| failure.outcome)?;
    let outcome = crateway::Report::outcome_of_all(reports.iter().map(|report| &report.get().report));
    let message = format!("{} of {} jobs did not succeed; {worst}", stopped.len(), reports.len());
    Some(errors::raise(|module| {
        let details = pyo3::types::PyDict::new(module.py());
        details.set_item("board", worst.board.name())?;
        details.set_item("cause", worst.cause.map(Cause::name))?;
        details.set_item("report", report)?;
        module.call_method("job_error", (outcome.name(), message), Some(&details))
    }))
}
