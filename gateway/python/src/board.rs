//! A board on a connection, and one operation at a time.

use crateway::{Error, Outcome, Permission, TimingMessage, TimingOptions};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PySlice};

use crate::arguments::{self, Register, Value};
use crate::buffers::{self, Words};
use crate::chip::{Chip, settings_of};
use crate::connection::Gateway;
use crate::errors::{self, exception, input};
use crate::job::Job;
use crate::meaning::Meaning;
use crate::node::Node;

/// 1 GiB, as in the Rust client. It is checked here too, before the buffer is allocated.
const MAX_BLOCK_WORDS: usize = 1 << 28;

/// Its methods wait, and raise a JobError unless the operation is done or unconfirmed.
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

    fn with_chip(&self, py: Python, chip: Result<crateway::Chip, Error>) -> PyResult<Chip> {
        Ok(Chip { chip: chip.map_err(exception)?, board: self.usable()?.clone(), gateway: self.gateway.clone_ref(py) })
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
            if register.name.as_deref().is_some_and(|name| self._is_on_chip(name)) {
                return connection.read(board, register.get()).map(Value::Word);
            }
            let register = register.get().known(board)?;
            if board.is_wide(register)? {
                connection.read_wide(board, register).map(Value::Wide)
            } else {
                connection.read(board, register).map(Value::Word)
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
                Value::Wide(value) => connection.write_block(board, register, &board.words_for(register, &value)?),
            };
            outcome.map(Outcome::name)
        })
    }

    /// Changes a register atomically, and returns its old value if the protocol tells it.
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

    /// 32-bit words. numpy.asarray takes them without a copy.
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
                Some(words.get_item(PySlice::new(py, 0, failure.words_kept() as isize, 1))?),
            )),
            Err(error) => Err(exception(error)),
        };
        result?.finish(py, convert, |_| None)
    }

    /// Takes a buffer of 32-bit integers, little-endian bytes, or any integers one by one.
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
            .call(py, |connection| connection.write_block(board, register.get(), words.as_ref()).map(Outcome::name))
    }

    /// Has the gateway read a register until it meets the condition, for at most `timeout` seconds.
    #[pyo3(signature = (register, *, timeout, **condition))]
    fn wait_until(
        &self,
        py: Python,
        register: &Bound<'_, PyAny>,
        timeout: f64,
        condition: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<()> {
        let board = self.usable()?;
        let register = Register::of(register)?;
        let mut job = crateway::Job::new(board);
        job.wait_until(register.get(), arguments::condition(condition)?, arguments::seconds(timeout)?)
            .map_err(exception)?;
        self.gateway.get().call(py, |connection| {
            let failure = connection.run(&job)?.failure_at(register.name.as_deref());
            failure.map_or(Ok(()), |failure| Err(Error::Job(Box::new(failure))))
        })
    }

    /// A node of its address table. The default is the root.
    #[pyo3(signature = (path = ""))]
    fn node(&self, path: &str) -> PyResult<Node> {
        self.usable()?.node(path).map(Node::from).map_err(exception)
    }

    /// The same board, with register names that count from this node.
    fn subtree(&self, py: Python, path: &str) -> PyResult<Board> {
        Ok(Board { board: Ok(self.usable()?.subtree(path).map_err(exception)?), gateway: self.gateway.clone_ref(py) })
    }

    /// What the register file, or the table's own tags, say of a register.
    fn meaning(&self, name: &str) -> PyResult<Meaning> {
        let board = self.usable()?;
        let table = board.table().ok_or_else(|| exception(board.no_node(name)))?;
        let meaning = table.meaning(name).ok_or_else(|| exception(board.no_node(name)))?;
        Ok(Meaning { meaning, permission: table.node(name).map_or(Permission::ReadWrite, |node| node.permission()) })
    }

    /// The chip with this 7-bit address behind an OpenCores I2C master. Nothing is sent.
    ///
    /// The keywords are the keys of a plan's device: `prescale`, `page_register`, `register_bytes`, `value_bytes`, `bytes`
    /// and `page_bytes`.
    #[pyo3(signature = (master, address, **settings))]
    fn i2c(&self, master: &Bound<'_, PyAny>, address: u8, settings: Option<&Bound<'_, PyDict>>) -> PyResult<Chip> {
        self.with_chip(
            master.py(),
            crateway::Chip::i2c(self.usable()?, Register::of(master)?.get(), address, settings_of(settings)?),
        )
    }

    /// The same for SPI, which has `mode`, `framing`, `read_flag` and `write_flag` too. Without any of the last three, a
    /// register's number is sent as it is, so it must hold the chip's own bit for reading.
    #[pyo3(signature = (master, select, **settings))]
    fn spi(&self, master: &Bound<'_, PyAny>, select: u8, settings: Option<&Bound<'_, PyDict>>) -> PyResult<Chip> {
        self.with_chip(
            master.py(),
            crateway::Chip::spi(self.usable()?, Register::of(master)?.get(), select, settings_of(settings)?),
        )
    }

    /// The [device.NAME] of its register file.
    fn chip(&self, py: Python, name: &str) -> PyResult<Chip> {
        self.with_chip(py, crateway::Chip::named(self.usable()?, name))
    }

    fn _is_on_chip(&self, name: &str) -> bool {
        self.board
            .as_ref()
            .ok()
            .and_then(crateway::Board::table)
            .is_some_and(|table| table.chip_register(name).is_some())
    }

    /// The same board on another connection.
    fn _on(&self, gateway: Py<Gateway>) -> PyResult<Board> {
        Ok(Board { board: Ok(self.usable()?.clone()), gateway })
    }

    /// Has a channel of a receiver's latch unit take timestamps from now on. After power-up, none does.
    #[pyo3(signature = (channel = 0))]
    fn timing_arm(&self, py: Python, channel: u32) -> PyResult<()> {
        let board = self.usable()?;
        self.gateway.get().call(py, |connection| connection.timing_arm(board, channel))
    }

    /// A timing receiver's time, in nanoseconds since 1970 in TAI.
    fn timing_now(&self, py: Python) -> PyResult<u64> {
        let board = self.usable()?;
        self.gateway.get().call(py, |connection| connection.timing_now(board))
    }

    /// Takes the oldest timestamp from a channel of a receiver's latch unit. None if it has none.
    #[pyo3(signature = (channel = 0))]
    fn timing_latch(&self, py: Python, channel: u32) -> PyResult<Option<u64>> {
        let board = self.usable()?;
        self.gateway.get().call(py, |connection| connection.timing_latch(board, channel))
    }

    /// Sends (id, parameter, deadline) messages by their deadlines, and returns each one's outcome. Look at them:
    /// one that cannot leave `lead` seconds before its deadline is "not_run", and nothing is raised.
    ///
    /// `clock` is the receiver whose time counts; a broadcast has none by default. With `ahead`, each message is
    /// held back until that long before its deadline.
    #[pyo3(signature = (messages, *, clock = None, lead = 0.001, ahead = None))]
    fn timing_send(
        &self,
        py: Python,
        messages: Vec<(u64, u64, u64)>,
        clock: Option<&Board>,
        lead: f64,
        ahead: Option<f64>,
    ) -> PyResult<Vec<&'static str>> {
        let board = self.usable()?;
        let mut options = TimingOptions::default();
        options.clock = clock.map(Board::usable).transpose()?.cloned();
        options.lead = arguments::seconds(lead)?;
        options.ahead = ahead.map(arguments::seconds).transpose()?;
        let message = |(id, parameter, deadline)| TimingMessage { id, parameter, deadline };
        let messages: Vec<_> = messages.into_iter().map(message).collect();
        self.gateway.get().call(py, |connection| {
            let deliveries = connection.timing_send(board, &messages, &options)?;
            Ok(deliveries.iter().map(|delivery| delivery.outcome.name()).collect())
        })
    }

    /// Starts a job: several operations that share packets.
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
            job.checked_timeout(arguments::seconds(timeout)?).map_err(exception)?;
        }
        Ok(Job::new(job, board))
    }
}
