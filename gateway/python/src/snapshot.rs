//! Snapshots, and how they and audits differ from a crate.

use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use crateway_plan::{Difference, RestoreOptions, RestoredBoard, SnapshotOptions};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::board::Board;
use crate::connection::{Gateway, failure_in};
use crate::errors::exception;

/// The values of many boards' registers and fields, by name.
#[pyclass(frozen, module = "crateway")]
pub struct Snapshot(crateway_plan::Snapshot);

fn differences<'py>(py: Python<'py>, differences: &[Difference]) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let class = py.import("crateway")?.getattr("Difference")?;
    let convert = |it: &Difference| {
        class.call1((&it.board, &it.register, it.expected.number(), it.found.number(), it.cause(), it.more_words))
    };
    differences.iter().map(convert).collect()
}

pub fn audit<'py>(py: Python<'py>, audit: &crateway_plan::Audit) -> PyResult<Bound<'py, PyAny>> {
    let module = py.import("crateway")?;
    let unchecked = audit
        .unchecked
        .iter()
        .map(|it| module.call_method1("Unchecked", (&it.board, &it.register, it.line, it.reason)));
    let unchecked = unchecked.collect::<PyResult<Vec<_>>>()?;
    module.call_method1("Audit", (differences(py, &audit.differences)?, unchecked, audit.agreeing))
}

fn restored<'py>(py: Python<'py>, restoration: &crateway_plan::Restoration) -> PyResult<Bound<'py, PyAny>> {
    let module = py.import("crateway")?;
    let boards = PyDict::new(py);
    for RestoredBoard { board, outcome, differences: before, written, unrestored, failure, .. } in &restoration.boards {
        let fields = (outcome.name(), differences(py, before)?, written, differences(py, unrestored)?, failure);
        boards.set_item(board, module.call_method1("RestoredBoard", fields)?)?;
    }
    module.call_method1(
        "Restoration",
        (restoration.outcome().name(), boards, &restoration.left_out, restoration.failure()),
    )
}

fn usable(boards: &Bound<'_, PyAny>) -> PyResult<Vec<crateway::Board>> {
    boards.try_iter()?.map(|board| board?.cast::<Board>()?.get().usable().cloned()).collect()
}

#[pymethods]
impl Snapshot {
    /// Reads all boards at once, and writes nothing. What cannot be read is recorded as such, and the rest goes on.
    ///
    /// `only` and `except_` hold names, groups, or patterns with * and ?. A port is read only if `only` names it, and a
    /// block only then or with `blocks`.
    #[staticmethod]
    #[pyo3(signature = (gateway, boards, *, only = Vec::new(), except_ = Vec::new(), blocks = false))]
    fn take(
        gateway: &Gateway,
        boards: &Bound<'_, PyAny>,
        only: Vec<String>,
        except_: Vec<String>,
        blocks: bool,
    ) -> PyResult<Snapshot> {
        let mut options = SnapshotOptions::default();
        options.only = only;
        options.except = except_;
        options.blocks = blocks;
        let plain = usable(boards)?;
        gateway
            .call(boards.py(), |connection| crateway_plan::Snapshot::take(connection, &plain, &options).map(Snapshot))
    }

    /// Reads the registers that this one has, from those of its boards that are given. Ports are left out.
    fn retake(&self, gateway: &Gateway, boards: &Bound<'_, PyAny>) -> PyResult<Snapshot> {
        let plain = usable(boards)?;
        gateway.call(boards.py(), |connection| self.0.retake(connection, &plain).map(Snapshot))
    }

    /// Reads the boards, writes each word whose settings differ once, and reads those back. A board that fails is no
    /// error: look at the result, or call its check(). With `dry_run`, nothing is written.
    #[pyo3(signature = (gateway, boards, *, dry_run = false))]
    fn restore<'py>(
        &self,
        gateway: &Gateway,
        boards: &Bound<'py, PyAny>,
        dry_run: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = boards.py();
        let plain = usable(boards)?;
        let mut options = RestoreOptions::default();
        options.dry_run = dry_run;
        let restoration = gateway.interruptible(py, |connection| self.0.restore(connection, &plain, &options))?;
        restoration.finish(py, |result| restored(py, &result.map_err(exception)?), failure_in)
    }

    /// When its reading began, in seconds since 1970. None for a file that does not say.
    #[getter]
    fn taken(&self) -> Option<f64> {
        Some(self.0.taken()?.duration_since(UNIX_EPOCH).ok()?.as_secs_f64())
    }

    /// For people: what its boards have that it does not hold, in a line for each kind of board.
    #[getter]
    fn left_out(&self) -> Vec<String> {
        self.0.left_out()
    }

    /// Reads a CSV file of `crateway snapshot` or of Snapshot.save.
    #[staticmethod]
    fn load(py: Python, path: PathBuf) -> PyResult<Snapshot> {
        py.detach(|| crateway_plan::Snapshot::load(path)).map(Snapshot).map_err(exception)
    }

    fn save(&self, py: Python, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.0.save(path)).map_err(exception)
    }

    /// By board and then by register. What could not be read is None.
    fn values<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let boards = PyDict::new(py);
        for board in self.0.boards() {
            boards.set_item(board, PyDict::new(py))?;
        }
        for (board, register, reading) in self.0.readings() {
            boards.as_any().get_item(board)?.set_item(register, reading.number())?;
        }
        Ok(boards)
    }

    /// What differs in a newer snapshot, what only one of the two has, and what could not be read.
    fn diff<'py>(&self, py: Python<'py>, newer: &Snapshot) -> PyResult<Vec<Bound<'py, PyAny>>> {
        differences(py, &py.detach(|| self.0.diff(&newer.0)))
    }
}
