//! Building jobs.

use crateway::{Error, NamedSteps};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arguments::{self, Register, Value, seconds};
use crate::buffers::Words;
use crate::errors::exception;
use crate::step::Step;

/// Operations for one board, run in order up to the first that fails. Each returns its Step.
///
/// Words are copied when they are added, unless they are bytes.
#[pyclass(module = "crateway")]
pub struct Job {
    pub job: crateway::Job<'static>,
    pub steps: NamedSteps,
    #[pyo3(get)]
    board: String,
}

impl Job {
    pub fn new(job: crateway::Job<'static>, board: &crateway::Board) -> Job {
        Job { job, steps: NamedSteps::default(), board: board.name().to_owned() }
    }

    fn add(
        &mut self,
        register: Register,
        push: impl FnOnce(&mut crateway::Job<'static>, crateway::Register) -> Result<crateway::Step, Error>,
    ) -> PyResult<Step> {
        let step = push(&mut self.job, register.get()).map_err(exception)?;
        self.steps.push(step, register.name);
        Ok(Step(step))
    }
}

#[pymethods]
impl Job {
    fn __len__(&self) -> usize {
        self.steps.count()
    }

    #[getter]
    fn _may_linger(&self) -> bool {
        self.job.may_linger()
    }

    /// Returns the step, not a value: see Report.value.
    fn read(&mut self, register: &Bound<'_, PyAny>) -> PyResult<Step> {
        self.add(Register::of(register)?, |job, at| job.read(at))
    }

    #[pyo3(signature = (register, count, *, fifo = false))]
    fn read_block(&mut self, register: &Bound<'_, PyAny>, count: &Bound<'_, PyAny>, fifo: bool) -> PyResult<Step> {
        let count = arguments::count(count)?;
        self.add(Register::of(register)?.with_fifo(fifo)?, |job, at| job.read_block(at, count))
    }

    fn write(&mut self, register: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<Step> {
        let value = Value::of(value)?;
        self.add(Register::of(register)?, |job, at| match value {
            Value::Word(word) => job.write(at, word),
            Value::Wide(value) => job.write_wide(at, &value),
        })
    }

    #[pyo3(signature = (register, words, *, fifo = false))]
    fn write_block(&mut self, register: &Bound<'_, PyAny>, words: &Bound<'_, PyAny>, fifo: bool) -> PyResult<Step> {
        let words = crateway::Words::held_by(Words::of(words)?);
        self.add(Register::of(register)?.with_fifo(fifo)?, |job, at| job.write_block(at, words))
    }

    fn verify(&mut self, register: &Bound<'_, PyAny>, words: &Bound<'_, PyAny>) -> PyResult<Step> {
        let words = crateway::Words::held_by(Words::of(words)?);
        self.add(Register::of(register)?, |job, at| job.verify(at, words))
    }

    #[pyo3(signature = (register, **change))]
    fn modify(&mut self, register: &Bound<'_, PyAny>, change: Option<&Bound<'_, PyDict>>) -> PyResult<Step> {
        let change = arguments::change(change)?;
        self.add(Register::of(register)?, |job, at| job.modify(at, change))
    }

    #[pyo3(signature = (register, **condition))]
    fn test(&mut self, register: &Bound<'_, PyAny>, condition: Option<&Bound<'_, PyDict>>) -> PyResult<Step> {
        if let Some(Value::Wide(value)) = arguments::plain_equals(condition)? {
            return self.add(Register::of(register)?, |job, at| job.test_wide(at, &value));
        }
        let condition = arguments::condition(condition)?;
        self.add(Register::of(register)?, |job, at| job.test(at, condition))
    }

    #[pyo3(signature = (register, *, timeout, **condition))]
    fn wait_until(
        &mut self,
        register: &Bound<'_, PyAny>,
        timeout: f64,
        condition: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Step> {
        let condition = arguments::condition(condition)?;
        let timeout = seconds(timeout)?;
        self.add(Register::of(register)?, |job, at| job.wait_until(at, condition, timeout))
    }

    fn delay(&mut self, duration: f64) -> PyResult<Step> {
        let duration = seconds(duration)?;
        self.add(Register::default(), |job, _| job.delay(duration))
    }

    /// The steps up to end_group are a group: no other client's packet comes between them.
    ///
    /// A group fails if it holds its board for longer than half of the board's timeout. On EtherBone, one that only
    /// reads and writes is one bus cycle.
    fn begin_group(&mut self) -> PyResult<()> {
        self.job.begin_group().map_err(exception)
    }

    fn end_group(&mut self) -> PyResult<()> {
        self.job.end_group().map_err(exception)
    }

    /// Sends nothing that follows until everything before is done, even in a pipelined job.
    fn fence(&mut self) -> PyResult<Step> {
        self.add(Register::default(), |job, _| job.fence())
    }
}
