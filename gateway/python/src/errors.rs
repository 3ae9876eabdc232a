//! From Rust's errors to the exceptions of `crateway/_errors.py`.

use crateway::{Cause, Error, Failure};
use pyo3::prelude::*;
use pyo3::types::PyDict;

pub fn input(cause: impl Into<String>) -> PyErr {
    exception(Error::Input(cause.into()))
}

pub fn exception<E: Into<Error>>(error: E) -> PyErr {
    let error = error.into();
    let class = match &error {
        Error::Job(failure) => return of_failure(failure, None),
        Error::Input(_) | Error::File(_) => "InputError",
        Error::QueueFull => "QueueFullError",
        Error::NoGateway(_) => "NoGatewayError",
        Error::Disconnected | Error::Forked => "DisconnectedError",
        _ => "Error",
    };
    raise(|module| module.call_method1(class, (error.to_string(),)))
}

/// `words` are those that a block read had transferred.
pub fn of_failure(failure: &Failure, words: Option<Bound<'_, PyAny>>) -> PyErr {
    raise(|module| {
        let details = PyDict::new(module.py());
        details.set_item("board", failure.board.name())?;
        details.set_item("cause", failure.cause.map(Cause::name))?;
        details.set_item("step", failure.step)?;
        details.set_item("register", &failure.register)?;
        details.set_item("address", failure.address)?;
        details.set_item("words_done", failure.words_done)?;
        details.set_item("words_after", failure.words_after)?;
        details.set_item("words", words)?;
        module.call_method("job_error", (failure.outcome.name(), failure.to_string()), Some(&details))
    })
}

pub fn raise(make: impl for<'py> FnOnce(Bound<'py, PyModule>) -> PyResult<Bound<'py, PyAny>>) -> PyErr {
    Python::attach(|py| py.import("crateway._errors").and_then(make).map_or_else(|error| error, PyErr::from_value))
}
