//! A board on a connection, and one operation at a time.

use crateway::{Error, Outcome, internal};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PySlice};

use crate::arguments::{self, Register, Value};
use crate::buffers::{self, Words};
use crate::connection::Gateway;
use crate::errors::{self, exception, input};
use crate::job::Job;

/// 1 GiB, as in the Rust client. It is checked here too, before the buffer is allocated.
const MAX_BLOCK_WORDS: usize = 1 << 28;

/// A board, with the connection that its methods use.
#[pyclass(frozen, module = "crateway")]
pub struct Board {
    pub board: Result<crateway::Board, Unusable>,
    pub gateway: Py<Gateway>,
}

/// An entry of a connection file that cannot be served. It fails only when it is used.
pub struct Unusable {
    pub device: crateway::Device,
    pub cause: String,
}

impl Board {
    #[inline]
    pub fn usable(&self) -> PyResult<&crateway::Board> {
        self.board.as_ref().map_err(|unusable| input(&unusable.cause))
    }
}

#[pymethods]
impl Board {
    #[getter]
    fn name(&self) -> &str {
        self.board.as_ref().map_or_else(|unusable| unusable.device.id(), crateway::Board::name)
    }

    #[getter]
    fn uri(&self) -> String {
        self.board.as_ref().map_or_else(|unusable| unusable.device.uri().to_owned(), crateway::Board::uri)
    }

    #[getter]
    fn protocol(&self) -> &'static str {
        self.board.as_ref().map_or("unknown", crateway::Board::protocol)
    }

    fn __repr__(&self) -> String {
        format!("<crateway.Board {}>", self.name().escape_debug())
    }

    fn read(&self, py: Python, register: &Bound<'_, PyAny>) -> PyResult<Value> {
        let board = self.usable()?;
        let register = Register::of(register)?;
        self.gateway.get().call(py, |connection| {
            let register = internal::known(board, register.get())?;
            match internal::is_wide(board, register)? {
                true => internal::read_value(connection, board, register).map(Value::Wide),
                false => connection.read(board, register).map(Value::Word),
            }
        })
    }

    fn write(&self, py: Python, register: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<&'static str> {
        let board = self.usable()?;
        let register = Register::of(register)?;
        let value = Value::of(value)?;
        self.gateway.get().call(py, |connection| {
            let register = register.get();
            let outcome = match value {
                Value::Word(word) => connection.write(board, register, word),
                Value::Wide(value) => {
                    connection.write_block(board, register, &internal::words_for(board, register, &value)?)
                }
            };
            outcome.map(Outcome::name)
        })
    }

    #[pyo3(signature = (register, **change))]
    fn modify(
        &self,
        py: Python,
        register: &Bound<'_, PyAny>,
        change: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Option<u32>> {
        let board = self.usable()?;
        let register = Register::of(register)?;
        let change = arguments::change(change)?;
        self.gateway.get().call(py, |connection| connection.modify(board, register.get(), change))
    }

    #[pyo3(signature = (register, count, *, fifo = false))]
    fn read_block<'py>(
        &self,
        py: Python<'py>,
        register: &Bound<'py, PyAny>,
        count: &Bound<'py, PyAny>,
        fifo: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let board = self.usable()?;
        let register = Register::of(register)?.with_fifo(fifo)?;
        let count = arguments::count(count)?;
        if count > MAX_BLOCK_WORDS {
            return Err(input(format!("a block has at most {MAX_BLOCK_WORDS} words")));
        }
        let (words, result) = buffers::filled(py, count, |words| {
            self.gateway.get().interruptible(py, |connection| connection.read_block_into(board, register.get(), words))
        })?;
        let convert = |result| match result {
            Ok(()) => Ok(words),
            Err(Error::Job(failure)) => Err(errors::of_failure(
                &failure,
                Some(words.get_item(PySlice::new(py, 0, failure.words_done as isize, 1))?),
            )),
            Err(error) => Err(exception(error)),
        };
        result?.finish(py, convert, |_| None)
    }

    #[pyo3(signature = (register, words, *, fifo = false))]
    fn write_block(
        &self,
        py: Python,
        register: &Bound<'_, PyAny>,
        words: &Bound<'_, PyAny>,
        fifo: bool,
    ) -> PyResult<&'static str> {
        let board = self.usable()?;
        let register = Register::of(register)?.with_fifo(fifo)?;
        let words = Words::of(words)?;
        self.gateway
            .get()
            .call(py, |connection| connection.write_block(board, register.get(), words.as_slice()).map(Outcome::name))
    }

    #[pyo3(signature = (*, timeout = None, pipelined = false, emulate_modify = false, repeatable = false, unchecked_writes = false))]
    fn job(
        &self,
        timeout: Option<f64>,
        pipelined: bool,
        emulate_modify: bool,
        repeatable: bool,
        unchecked_writes: bool,
    ) -> PyResult<Job> {
        let board = self.usable()?;
        let mut job = crateway::Job::new(board);
        job.pipelined(pipelined)
            .emulate_modify(emulate_modify)
            .repeatable(repeatable)
            .unchecked_writes(unchecked_writes);
        if let Some(timeout) = timeout {
            internal::set_timeout(&mut job, arguments::seconds(timeout)?).map_err(exception)?;
        }
        Ok(Job::new(job, board))
    }
}
