//! What a poller reads, and what it has read.

use std::time::UNIX_EPOCH;

use crateway::Permission;
use num_bigint::BigUint;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::meaning::Meaning;

/// One register or field of one board, as a Poller offers it.
#[pyclass(frozen, module = "crateway")]
pub struct Point {
    /// Its place among Poller.points.
    #[pyo3(get)]
    pub index: usize,
    pub point: crateway_plan::Point,
}

#[pymethods]
impl Point {
    /// The board's id, or else its URI.
    #[getter]
    fn board(&self) -> &str {
        self.point.board().name()
    }

    #[getter]
    fn register(&self) -> &str {
        self.point.register()
    }

    /// From the table. It may be empty.
    #[getter]
    fn description(&self) -> &str {
        self.point.description()
    }

    /// Its formula, unit, names and limits.
    #[getter]
    fn meaning(&self) -> Meaning {
        let node = self.point.board().node(self.point.register());
        let permission = node.map_or(Permission::ReadWrite, |node| node.permission());
        Meaning { meaning: self.point.meaning().clone(), permission }
    }

    /// The width of its raw value.
    #[getter]
    fn bits(&self) -> u32 {
        self.point.meaning().bits
    }

    /// Its least and its greatest value. None beyond 64 bits, or if its formula is no straight line.
    #[getter]
    fn range(&self) -> Option<(f64, f64)> {
        self.point.meaning().converted_range()
    }

    /// In seconds. None if it is only written.
    #[getter]
    fn period(&self) -> Option<f64> {
        self.point.period().map(|period| period.as_secs_f64())
    }

    #[getter]
    fn is_writable(&self) -> bool {
        self.point.is_writable()
    }

    fn __repr__(&self) -> String {
        format!("<Point {} {}>", self.point.board(), self.point.register())
    }
}

/// One reading of one point.
#[pyclass(frozen, module = "crateway")]
pub struct Sample {
    #[pyo3(get)]
    pub point: Py<Point>,
    pub sample: crateway_plan::Sample,
}

#[pymethods]
impl Sample {
    /// In its unit: a float if the register has a formula, and otherwise an int. None if it could not be read.
    #[getter]
    fn value<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let meaning = self.point.get().point.meaning();
        match self.sample.reading.raw() {
            Some(raw) if meaning.formula.is_some() => meaning.convert(raw).into_bound_py_any(py),
            Some(raw) => meaning.number(raw).into_bound_py_any(py),
            None => self.raw().into_bound_py_any(py),
        }
    }

    /// The register's bits. None if it could not be read.
    #[getter]
    fn raw(&self) -> Option<BigUint> {
        self.sample.reading.number()
    }

    /// Why it could not be read, such as "deadline" or "bus_error". None if it has a value.
    #[getter]
    fn cause(&self) -> Option<&str> {
        self.sample.reading.cause()
    }

    /// When the board's answer came, or was given up, in seconds since 1970.
    #[getter]
    fn time(&self) -> f64 {
        self.sample.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
    }

    /// "ok", "warning" or "alarm". None if it could not be read.
    #[getter]
    fn severity(&self) -> Option<String> {
        self.sample.severity.map(|severity| severity.to_string())
    }

    /// If this is true and there is no value, the fault is the register's or the chip's own.
    #[getter]
    fn board_answered(&self) -> bool {
        self.sample.board_answered
    }

    fn __repr__(&self) -> String {
        let point = &self.point.get().point;
        format!("<Sample {} {} {}>", point.board(), point.register(), self.sample.reading)
    }
}
