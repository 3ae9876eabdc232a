//! Chips behind a board's I2C and SPI masters.

use pyo3::prelude::*;

use crate::arguments::word;
use crate::connection::Gateway;

/// A chip behind one of a board's OpenCores masters. Board.i2c and Board.spi make one.
#[pyclass(frozen, module = "crateway")]
pub struct Chip {
    pub chip: crateway::Chip,
    pub board: crateway::Board,
    pub gateway: Py<Gateway>,
}

#[pymethods]
impl Chip {
    /// Reads from a register on, in one transfer: at most 256 bytes on I2C, and on SPI 16 with the register's number.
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
}
