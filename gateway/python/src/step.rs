//! A step of a job. It is no number, so it cannot be taken for the value that it will read.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

/// Names one operation of a job in that job's report.
#[pyclass(frozen, module = "crateway")]
pub struct Step(pub crateway::Step);

fn no_value() -> PyErr {
    PyTypeError::new_err("a Step is not a value; run the job, and ask its report for report.value(step)")
}

#[pymethods]
impl Step {
    /// Its place in the job, from 0, as JobError.step gives it.
    #[getter]
    fn index(&self) -> usize {
        self.0.index()
    }

    fn __repr__(&self) -> String {
        format!("<crateway.Step {}>", self.0.index())
    }

    /// Otherwise `if job.read(...)` would always hold.
    fn __bool__(&self) -> PyResult<bool> {
        Err(no_value())
    }

    /// Otherwise `if job.read(...) == 1` would never hold.
    fn __eq__(&self, other: &Bound<'_, PyAny>) -> PyResult<bool> {
        if other.hasattr("__index__")? {
            return Err(no_value());
        }
        Ok(other.cast::<Step>().is_ok_and(|other| other.get().0 == self.0))
    }

    fn __hash__(&self) -> u64 {
        self.0.job_serial() << 16 | self.0.index() as u64
    }
}
