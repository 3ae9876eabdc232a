//! Chips behind a board's I2C and SPI masters.

use std::path::PathBuf;

use crateway::ChipSettings;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arguments::{self, word};
use crate::connection::Gateway;
use crate::errors::{exception, input};
use crate::run::{Observers, run_plan};

/// A chip behind one of a board's OpenCores masters. Board.i2c, Board.spi and Board.chip make one.
#[pyclass(frozen, module = "crateway")]
pub struct Chip {
    pub chip: crateway::Chip,
    pub board: crateway::Board,
    pub gateway: Py<Gateway>,
}

/// From keywords that are named as the keys of a plan's device.
pub fn settings_of(keywords: Option<&Bound<'_, PyDict>>) -> PyResult<ChipSettings> {
    let mut settings = ChipSettings::default();
    for (name, value) in keywords.into_iter().flatten() {
        match name.extract::<String>()?.as_str() {
            "prescale" => settings.prescale = value.extract()?,
            "page_register" => settings.page_register = value.extract()?,
            "register_bytes" => settings.register_bytes = value.extract()?,
            "mode" => settings.mode = value.extract()?,
            "value_bytes" => settings.value_bytes = value.extract()?,
            "bytes" => settings.byte_order = value.extract::<String>()?.parse().map_err(input)?,
            "page_bytes" => settings.page_bytes = value.extract()?,
            "framing" => settings.framing = value.extract::<String>()?.parse().map_err(input)?,
            "read_flag" => settings.read_flag = value.extract()?,
            "write_flag" => settings.write_flag = value.extract()?,
            other => return Err(PyTypeError::new_err(format!("a chip has no setting {other:?}"))),
        }
    }
    Ok(settings)
}

#[pymethods]
impl Chip {
    /// Reads bytes from a register on, in one transfer: at most 256 on I2C, and on SPI 16 with the register's number.
    #[pyo3(signature = (register, count = 1))]
    fn read(&self, py: Python, register: &Bound<'_, PyAny>, count: usize) -> PyResult<Vec<u8>> {
        let register = word(register)?;
        self.gateway.get().call(py, |connection| connection.chip_read(&self.board, &self.chip, register, count))
    }

    /// Writes a register's number and then the bytes, in one transfer. A multiplexer takes just the number.
    #[pyo3(signature = (register, bytes = Vec::new()))]
    fn write(&self, py: Python, register: &Bound<'_, PyAny>, bytes: Vec<u8>) -> PyResult<()> {
        let register = word(register)?;
        self.gateway.get().call(py, |connection| connection.chip_write(&self.board, &self.chip, register, &bytes))
    }

    /// Reads one value of `value_bytes` bytes.
    fn read_value(&self, py: Python, register: &Bound<'_, PyAny>) -> PyResult<u32> {
        let register = word(register)?;
        self.gateway.get().call(py, |connection| connection.chip_read_value(&self.board, &self.chip, register))
    }

    /// Writes one such value.
    fn write_value(&self, py: Python, register: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let (register, value) = (word(register)?, word(value)?);
        self.gateway.get().call(py, |connection| connection.chip_write_value(&self.board, &self.chip, register, value))
    }

    /// Changes one such value, atomically among the gateway's clients, and returns the old one.
    #[pyo3(signature = (register, **change))]
    fn modify(&self, py: Python, register: &Bound<'_, PyAny>, change: Option<&Bound<'_, PyDict>>) -> PyResult<u32> {
        let (register, change) = (word(register)?, arguments::change(change)?);
        self.gateway.get().call(py, |connection| connection.chip_modify(&self.board, &self.chip, register, change))
    }

    /// Applies a file such as a ClockBuilder export, as a plan's `apply` step does, and raises a JobError unless all of
    /// it is done. The connection must have no job open.
    #[pyo3(signature = (path, *, verify = false, cancel_when = None))]
    fn apply(&self, py: Python, path: PathBuf, verify: bool, cancel_when: Option<Py<PyAny>>) -> PyResult<()> {
        let plan = py.detach(|| crateway_plan::Plan::for_chip_file(&self.board, &self.chip, path, verify));
        let report =
            run_plan(py, &plan.map_err(exception)?, self.gateway.get(), &Observers { cancel_when, progress: None })?;
        report.call_method0("check").map(drop)
    }

    /// The same chip on another connection.
    fn _on(&self, gateway: Py<Gateway>) -> Chip {
        Chip { chip: self.chip.clone(), board: self.board.clone(), gateway }
    }
}
