//! Whole plans.

use std::path::PathBuf;

use crateway::Connections;
use crateway_plan::PlanOptions;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::board::Board;
use crate::connection::Gateway;
use crate::errors::exception;
use crate::run::{Observers, run_plan};

/// A plan whose every name, value and file has been checked. Loading it sends nothing.
///
/// The keywords are the options of `crateway configure`: `boards` and `except_` are lists of ids or patterns, `set`
/// maps variables to values, `redo` is the path of a JSON report, `stages` is a list of names, and `registers` is the
/// path of a register file.
#[pyclass(frozen, module = "crateway")]
pub struct Plan(crateway_plan::Plan);

#[pymethods]
impl Plan {
    #[new]
    #[pyo3(signature = (path, connections = None, *, boards = Vec::new(), except_ = Vec::new(), set = None, redo = None, redo_unknown = false, stages = Vec::new(), registers = None))]
    #[expect(clippy::too_many_arguments, reason = "they are keywords")]
    fn new(
        path: &Bound<'_, PyAny>,
        connections: Option<PathBuf>,
        boards: Vec<String>,
        except_: Vec<String>,
        set: Option<&Bound<'_, PyDict>>,
        redo: Option<PathBuf>,
        redo_unknown: bool,
        stages: Vec<String>,
        registers: Option<PathBuf>,
    ) -> PyResult<Plan> {
        let py = path.py();
        let path: PathBuf = path.extract()?;
        let mut options = PlanOptions::default();
        options.boards = boards;
        options.except = except_;
        options.redo = redo;
        options.stages = stages;
        options.registers = registers;
        options.redo_unknown = redo_unknown;
        for (name, value) in set.into_iter().flatten() {
            // JSON writes numbers, texts and lists as TOML does.
            options.set.push((name.extract()?, py.import("json")?.call_method1("dumps", (value,))?.extract()?));
        }
        let load = || {
            options.connections = connections.map(Connections::load).transpose()?;
            crateway_plan::Plan::load_with_options(path, &options)
        };
        py.detach(load).map(Plan).map_err(exception)
    }

    /// Writes nothing, and tells how the boards differ from what the plan would leave there.
    fn audit<'py>(&self, py: Python<'py>, gateway: &Gateway) -> PyResult<Bound<'py, PyAny>> {
        let audit = gateway.interruptible(py, |connection| self.0.audit(connection))?;
        audit.finish(py, |audit| crate::snapshot::audit(py, &audit.map_err(exception)?), |_| None)
    }

    fn boards(&self, gateway: &Bound<'_, Gateway>) -> Vec<Board> {
        self.0
            .boards()
            .into_iter()
            .map(|board| Board { board: Ok(board.clone()), gateway: gateway.clone().unbind() })
            .collect()
    }

    /// The connection must have no job open. `cancel_when` is asked every 20 ms. `progress` gets a Progress as often, and
    /// at the start and the end of each stage. If either raises, the plan stops.
    #[pyo3(signature = (gateway, *, cancel_when = None, progress = None))]
    fn run<'py>(
        &self,
        py: Python<'py>,
        gateway: &Gateway,
        cancel_when: Option<Py<PyAny>>,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        run_plan(py, &self.0, gateway, &Observers { cancel_when, progress })
    }
}
