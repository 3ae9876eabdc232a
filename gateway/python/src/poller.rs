//! What `crateway/_poller.py` stands on.

use std::path::PathBuf;
use std::sync::OnceLock;

use crateway_plan::{BackgroundPoller, Delivered, PollOptions, Poller, Setpoint, Sources, Written};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::arguments::seconds;
use crate::board::Board;
use crate::connection::Gateway;
use crate::errors::{exception, input};
use crate::point::{Point, Sample};

/// Boards, or a pattern with the connection file, the table and the register file, as a command line gives them.
#[derive(FromPyObject)]
enum Boards {
    Named(String, Option<PathBuf>, Option<PathBuf>, Option<PathBuf>),
    Given(Vec<Py<Board>>),
}

#[derive(FromPyObject)]
enum Number {
    Whole(i128),
    Real(f64),
}

#[pyclass(frozen, module = "crateway", name = "_Poller")]
pub struct NativePoller {
    #[pyo3(get)]
    points: Vec<Py<Point>>,
    unstarted: Mutex<Option<Poller>>,
    running: OnceLock<BackgroundPoller>,
}

impl NativePoller {
    fn running(&self) -> PyResult<&BackgroundPoller> {
        self.running.get().ok_or_else(|| input("the poller has not been started"))
    }
}

#[pymethods]
impl NativePoller {
    #[new]
    fn new(py: Python, boards: Boards, registers: Vec<String>, every: f64, writable: Vec<String>) -> PyResult<Self> {
        let boards = match boards {
            Boards::Given(boards) => boards.iter().map(|board| board.get().usable().cloned()).collect(),
            Boards::Named(pattern, connections, table, registers) => {
                let (connections, table, registers) = (connections.as_deref(), table.as_deref(), registers.as_deref());
                Sources { connections, table, registers }.boards(&pattern).map_err(exception)
            }
        }?;
        let mut options = PollOptions::default();
        options.registers = registers;
        options.every = seconds(every)?;
        options.writable = writable;
        let poller = py.detach(|| Poller::new(&boards, &options)).map_err(exception)?;
        let points =
            poller.points().iter().cloned().enumerate().map(|(index, point)| Py::new(py, Point { index, point }));
        let points = points.collect::<PyResult<_>>()?;
        Ok(NativePoller { points, unstarted: Mutex::new(Some(poller)), running: OnceLock::new() })
    }

    /// In seconds, from text such as "500ms".
    #[staticmethod]
    fn parse_period(text: &str) -> PyResult<f64> {
        crateway_table::parse_period(text).map(|period| period.as_secs_f64()).map_err(input)
    }

    fn start(&self, py: Python, gateway: &Gateway, changes_only: bool) -> PyResult<()> {
        let delivered = if changes_only { Delivered::Changes } else { Delivered::All };
        let poller = self.unstarted.lock().take().ok_or_else(|| input("a poller can be started only once"))?;
        gateway.call(py, |connection| {
            let running = BackgroundPoller::start(poller, connection, delivered)?;
            self.running.get_or_init(|| running);
            Ok(())
        })
    }

    /// None once it has been stopped.
    fn wait(&self, py: Python, timeout: f64) -> PyResult<Option<Vec<Sample>>> {
        let (running, timeout) = (self.running()?, seconds(timeout)?);
        let wrap = |sample: crateway_plan::Sample| Sample { point: self.points[sample.point].clone_ref(py), sample };
        Ok(py.detach(|| running.wait(timeout)).map(|samples| samples.into_iter().map(wrap).collect()))
    }

    /// `when_over` gets the outcome and the cause.
    fn write(&self, py: Python, point: Py<Point>, value: Number, when_over: Py<PyAny>) -> PyResult<()> {
        let index = point.get().index;
        if !self.points.get(index).is_some_and(|own| own.is(&point)) {
            return Err(input("the point is another poller's"));
        }
        let value = match value {
            Number::Whole(value) => Setpoint::Whole(value),
            Number::Real(value) => Setpoint::Real(value),
        };
        let tell = move |Written { outcome, cause, .. }| {
            Python::attach(|py| {
                if let Err(error) = when_over.call1(py, (outcome.name(), cause.map(crateway::Cause::name))) {
                    error.write_unraisable(py, None);
                }
            });
        };
        let running = self.running()?;
        py.detach(|| running.write(index, value, tell)).map_err(exception)
    }

    #[getter]
    fn missed_periods(&self) -> u64 {
        self.running.get().map_or(0, BackgroundPoller::missed_periods)
    }

    fn stop(&self, py: Python) {
        if let Some(running) = self.running.get() {
            py.detach(|| running.stop());
        }
    }
}
