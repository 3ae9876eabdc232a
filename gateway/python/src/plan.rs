//! Whole plans.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crateway::Connections;
use crateway_plan::{PlanOptions, Progress};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::board::Board;
use crate::connection::{Gateway, failure_in};
use crate::errors::exception;

/// Taking the GIL for every report would slow the plan down behind other threads.
const LOOK_UP_EVERY: Duration = Duration::from_millis(20);

/// A plan whose every name, value and file has been checked. Loading it sends nothing.
///
/// The keywords are the options of `crateway configure`: `boards` and `except_` are lists of ids or patterns, `set`
/// maps variables to values, and `redo` is the path of a JSON report.
#[pyclass(frozen, module = "crateway")]
pub struct Plan(crateway_plan::Plan);

#[pymethods]
impl Plan {
    #[new]
    #[pyo3(signature = (path, connections = None, *, boards = Vec::new(), except_ = Vec::new(), set = None, redo = None, redo_unknown = false))]
    fn new(
        path: &Bound<'_, PyAny>,
        connections: Option<PathBuf>,
        boards: Vec<String>,
        except_: Vec<String>,
        set: Option<&Bound<'_, PyDict>>,
        redo: Option<PathBuf>,
        redo_unknown: bool,
    ) -> PyResult<Plan> {
        let py = path.py();
        let path: PathBuf = path.extract()?;
        let mut options = PlanOptions::default();
        options.boards = boards;
        options.except = except_;
        options.redo = redo;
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

    /// The connection must have no job open. `cancel_when` is asked every 20 ms.
    #[pyo3(signature = (gateway, *, cancel_when = None))]
    fn run<'py>(
        &self,
        py: Python<'py>,
        gateway: &Gateway,
        cancel_when: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let mut last_look = Instant::now();
        let observe = |_: &Progress| {
            if last_look.elapsed() < LOOK_UP_EVERY {
                return ControlFlow::Continue(());
            }
            last_look = Instant::now();
            let ask = |py: Python| cancel_when.as_ref().map_or(Ok(false), |ask| ask.call0(py)?.is_truthy(py));
            if gateway.should_stop(ask) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let convert = |report: Result<crateway_plan::PlanReport, _>| {
            let report = report.map_err(exception::<crateway::Error>)?;
            py.import("crateway")?.call_method1("PlanReport", (report.to_json(), report.failure()))
        };
        let report = gateway.interruptible(py, |connection| self.0.run_observed(connection, observe))?;
        report.finish(py, convert, failure_in)
    }
}
