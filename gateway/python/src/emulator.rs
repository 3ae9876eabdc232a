//! An emulated IPbus board on a thread of its own. `crateway.Emulator` is its public face.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;
use std::sync::Arc;

use crateway_emulator::bus::{Bus, Device, Fault};
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{Rack, RunningRack};
use crateway_emulator::table::{Chips, Layout, TableBoard, load_values};
use parking_lot::Mutex;
use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use crate::arguments::word;
use crate::errors::{exception, input};

/// No lock here is held while a hook runs, so a hook can use the board.
#[derive(Debug)]
struct Shared {
    board: Mutex<TableBoard>,
    hooked: Mutex<HashSet<u32>>,
    /// It takes the address, the word and whether it is written. It returns the word, or None for a bus error.
    hook: Py<PyAny>,
}

#[derive(Debug)]
struct HookedBoard(Arc<Shared>);

impl HookedBoard {
    fn ask_hook(&self, address: u32, word: Option<u32>, is_write: bool) -> Result<u32, Fault> {
        let ask = |py: Python| self.0.hook.call1(py, (address, word, is_write)).ok()?.extract(py).ok();
        let is_hooked = self.0.hooked.lock().contains(&address);
        if is_hooked { Python::try_attach(ask).flatten() } else { word }.ok_or(Fault::Error)
    }
}

impl Device for HookedBoard {
    fn read(&mut self, address: u32) -> Result<u32, Fault> {
        let word = self.0.board.lock().read(address).ok();
        self.ask_hook(address, word, false)
    }

    fn write(&mut self, address: u32, data: u32) -> Result<(), Fault> {
        self.0.board.lock().write(address, data)?;
        self.ask_hook(address, Some(data), true).map(drop)
    }
}

#[pyclass(frozen, name = "_EmulatedBoard", module = "crateway._native")]
pub struct EmulatedBoard {
    shared: Arc<Shared>,
    layout: Arc<Layout>,
    rack: Mutex<Option<RunningRack>>,
    #[pyo3(get)]
    uri: String,
}

#[pymethods]
impl EmulatedBoard {
    #[new]
    fn new(
        table: PathBuf,
        values: Option<PathBuf>,
        registers: Option<PathBuf>,
        i2c: Vec<String>,
        spi: Vec<String>,
        hook: Py<PyAny>,
    ) -> PyResult<Self> {
        let places = |texts: Vec<String>| texts.iter().map(|text| text.parse().map_err(input)).collect::<PyResult<_>>();
        let chips = Chips { i2c: places(i2c)?, spi: places(spi)?, ..Chips::default() };
        let layout = Arc::new(Layout::new(
            crateway::Table::load_with_registers(table, registers.as_deref()).map_err(exception)?,
            1,
        ));
        let mut board = TableBoard::new(layout.clone(), &chips).map_err(input)?;
        if let Some(values) = values {
            load_values(&values, std::slice::from_mut(&mut board)).map_err(exception)?;
        }
        let shared = Arc::new(Shared { board: board.into(), hooked: Mutex::default(), hook });
        let (rack, address) = RunningRack::on_sockets_from(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0), |address| {
            let mut rack = Rack::ipbus2(address, 1, Build::default());
            *rack.bus(0) = Bus::of_device(Arc::new(std::sync::Mutex::new(HookedBoard(shared.clone()))));
            Ok(rack)
        })
        .map_err(|error| PyOSError::new_err(format!("{error:#}")))?;
        Ok(EmulatedBoard { shared, layout, rack: Some(rack).into(), uri: format!("ipbusudp-2.0://{address}") })
    }

    fn get(&self, name: &str) -> PyResult<u32> {
        self.shared.board.lock().get(name).map_err(input)
    }

    fn set(&self, name: &str, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let value = word(value)?;
        self.shared.board.lock().set(name, value).map_err(input)
    }

    /// Has the hook called for this register, and returns its address and mask.
    fn watch(&self, name: &str) -> PyResult<(u32, u32)> {
        let found = self.layout.find(name).map_err(input)?;
        self.shared.hooked.lock().insert(found.address);
        Ok((found.address, found.mask))
    }

    fn close(&self, py: Python) {
        let rack = self.rack.lock().take();
        py.detach(|| drop(rack));
    }
}
