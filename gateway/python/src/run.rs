//! Running a plan while Python watches.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crateway_plan::{Plan, PlanReport, Progress};
use pyo3::prelude::*;

use crate::connection::{Gateway, failure_in};
use crate::errors::exception;

/// Taking the GIL for every report would slow the plan down behind other threads.
const LOOK_UP_EVERY: Duration = Duration::from_millis(20);

pub struct Observers {
    pub cancel_when: Option<Py<PyAny>>,
    pub progress: Option<Py<PyAny>>,
}

impl Observers {
    /// True if the plan is to stop.
    fn tell(&self, py: Python, progress: &Progress) -> PyResult<bool> {
        if let Some(tell) = &self.progress {
            let Progress { stage, name, boards, boards_ended, boards_failed, fraction, .. } = *progress;
            let record = py
                .import("crateway")?
                .call_method1("Progress", (stage, name, boards, boards_ended, boards_failed, fraction))?;
            tell.call1(py, (record,))?;
        }
        self.cancel_when.as_ref().map_or(Ok(false), |ask| ask.call0(py)?.is_truthy(py))
    }
}

/// Gives a PlanReport.
pub fn run_plan<'py>(
    py: Python<'py>,
    plan: &Plan,
    gateway: &Gateway,
    observers: &Observers,
) -> PyResult<Bound<'py, PyAny>> {
    let mut last_look = Instant::now();
    let mut last_state = None;
    let observe = |progress: &Progress| {
        // The start and the end of each stage are always told.
        let state = Some((progress.stage, progress.boards_ended == progress.boards));
        let is_news = observers.progress.is_some() && std::mem::replace(&mut last_state, state) != state;
        if !is_news && last_look.elapsed() < LOOK_UP_EVERY {
            return ControlFlow::Continue(());
        }
        last_look = Instant::now();
        if gateway.should_stop(|py| observers.tell(py, progress)) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    let convert = |report: Result<PlanReport, _>| {
        let report = report.map_err(exception::<crateway::Error>)?;
        py.import("crateway")?.call_method1("PlanReport", (report.to_json(), report.failure()))
    };
    gateway.interruptible(py, |connection| plan.run_observed(connection, observe))?.finish(py, convert, failure_in)
}
