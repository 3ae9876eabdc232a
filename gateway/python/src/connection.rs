//! A connection. Whatever waits does so without the GIL, and answers Ctrl-C.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use crateway::{Backlog, Error, NamedSteps, Ticket};
use parking_lot::{Mutex, ReentrantMutex};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::arguments::seconds;
use crate::errors::{exception, input};

/// A wait looks for signals, and lets other threads have the connection, this often.
const SLICE: Duration = Duration::from_millis(50);

/// One client's connection. Threads take turns on it; to work at once, each needs a clone.
#[pyclass(frozen, module = "crateway")]
pub struct Gateway {
    /// None once closed. A signal handler may come back here from inside a call, and gets an error.
    connection: ReentrantMutex<RefCell<Option<crateway::Gateway>>>,
    /// By the number that Python has for each ticket.
    pub open: Mutex<HashMap<u64, (Ticket, NamedSteps)>>,
    pub backlog: Mutex<Backlog>,
    /// What a signal handler raised during the current call.
    raised: Arc<Mutex<Option<PyErr>>>,
    /// Where it was made, or last reconnected.
    pub process: AtomicU32,
}

/// True if `ask` says so, or if it or a signal handler raises.
fn should_stop(raised: &Mutex<Option<PyErr>>, ask: impl FnOnce(Python) -> PyResult<bool>) -> bool {
    Python::attach(|py| py.check_signals().and_then(|()| ask(py)))
        .map_err(|error| *raised.lock() = Some(error))
        .unwrap_or(true)
}

/// A result, and what a signal handler raised meanwhile.
pub struct Interruptible<T>(pub T, Option<PyErr>);

impl<T> Interruptible<T> {
    /// The handler's exception gets what the call would have returned as its `result`, and as its context
    /// the exception that says what had run, which `failure` makes from that.
    #[inline]
    pub fn finish<'py, R: IntoPyObject<'py>>(
        self,
        py: Python<'py>,
        convert: impl FnOnce(T) -> PyResult<R>,
        failure: impl FnOnce(&Bound<'py, PyAny>) -> Option<PyErr>,
    ) -> PyResult<R> {
        let result = convert(self.0);
        let Some(raised) = self.1 else { return result };
        let (result, context) = match result.and_then(|result| result.into_bound_py_any(py)) {
            Ok(result) => (Some(result.clone()), failure(&result)),
            Err(error) => (None, Some(error)),
        };
        raised.value(py).setattr("result", result)?;
        raised.value(py).setattr("__context__", context.map(|error| error.into_value(py)))?;
        Err(raised)
    }
}

/// For a report of a job or a plan.
pub fn failure_in(report: &Bound<'_, PyAny>) -> Option<PyErr> {
    report.call_method0("check").err()
}

impl Gateway {
    pub fn new(mut connection: crateway::Gateway) -> Gateway {
        let raised = Arc::default();
        let slot = Arc::clone(&raised);
        connection.cancel_when(move || should_stop(&slot, |_| Ok(false)));
        Gateway {
            connection: ReentrantMutex::new(Some(connection).into()),
            open: Mutex::default(),
            backlog: Mutex::default(),
            raised,
            process: std::process::id().into(),
        }
    }

    /// A thread that held the lock at a `fork` does not exist in the child.
    pub fn is_locked_for_good(&self) -> bool {
        self.connection.is_locked() && self.process.load(Ordering::Relaxed) != std::process::id()
    }

    pub fn should_stop(&self, ask: impl FnOnce(Python) -> PyResult<bool>) -> bool {
        should_stop(&self.raised, ask)
    }

    #[inline]
    pub fn lock<T: Send>(
        &self,
        py: Python,
        act: impl FnOnce(&mut Option<crateway::Gateway>) -> PyResult<T> + Send,
    ) -> PyResult<Interruptible<T>> {
        py.detach(|| {
            let guard = loop {
                match self.connection.try_lock_for(SLICE) {
                    Some(guard) => break guard,
                    None if self.is_locked_for_good() => return Err(exception(Error::Forked)),
                    None => Python::attach(|py| py.check_signals())?,
                }
            };
            let mut connection = guard
                .try_borrow_mut()
                .map_err(|_| input("a signal handler cannot use the connection that it has interrupted"))?;
            let result = act(&mut connection)?;
            Ok(Interruptible(result, self.raised.lock().take()))
        })
    }

    #[inline]
    pub fn interruptible<T: Send>(
        &self,
        py: Python,
        act: impl FnOnce(&mut crateway::Gateway) -> T + Send,
    ) -> PyResult<Interruptible<T>> {
        self.lock(py, |connection| connection.as_mut().map(act).ok_or_else(|| input("the connection has been closed")))
    }

    #[inline]
    pub fn call<T: Send + for<'py> IntoPyObject<'py>>(
        &self,
        py: Python,
        act: impl FnOnce(&mut crateway::Gateway) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        self.interruptible(py, act)?.finish(py, |result| result.map_err(exception), |_| None)
    }

    pub fn wait_in_slices<T: Send>(
        &self,
        py: Python,
        timeout: Option<f64>,
        wait: fn(&mut crateway::Gateway, Option<Duration>) -> Option<T>,
    ) -> PyResult<Interruptible<Option<T>>> {
        let began = Instant::now();
        let timeout = timeout.map_or(Ok(Duration::MAX), seconds)?;
        loop {
            let slice = timeout.saturating_sub(began.elapsed()).min(SLICE);
            let Interruptible((news, waited), _) = self.interruptible(py, |connection| {
                let began = Instant::now();
                (wait(connection, Some(slice)), began.elapsed())
            })?;
            let raised = py.check_signals().err();
            // A wait that ends early has nothing to wait for.
            if news.is_some() || raised.is_some() || waited < SLICE {
                return Ok(Interruptible(news, raised));
            }
        }
    }
}
