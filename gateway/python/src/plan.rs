//! Whole plans.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crateway::Connections;
use crateway_plan::Progress;
use pyo3::prelude::*;

use crate::board::Board;
use crate::connection::{Gateway, failure_in};
use crate::errors::exception;

/// Taking the GIL for every report would slow the plan down behind other threads.
const LOOK_UP_EVERY: Duration = Duration::from_millis(20);

#[pyclass(frozen, module = "crateway")]
pub struct Plan(crateway_plan::Plan);

#[pymethods]
impl Plan {
    #[new]
    #[pyo3(signature = (path, connections = None))]
    fn new(py: Python, path: PathBuf, connections: Option<PathBuf>) -> PyResult<Plan> {
        let load = || match connections {
            Some(file) => crateway_plan::Plan::load_with(path, Connections::load(file)?),
            None => crateway_plan::Plan::load(path),
        };
        py.detach(load).map(Plan).map_err(exception)
    }

    fn boards(&self, gateway: &Bound<'_, Gateway>) -> Vec<Board> {
        self.0
            .boards()
            .into_iter()
            .map(|board| Board { board: Ok(board.clone()), gateway: gateway.clone().unbind() })
            .collect()
    }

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
