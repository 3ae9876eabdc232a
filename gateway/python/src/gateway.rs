//! What Python can do with a connection.

use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use crateway::{Connections, Embed, Error, Table};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arguments::seconds;
use crate::board::{Board, Unusable};
use crate::connection::{Gateway, failure_in};
use crate::errors::exception;
use crate::job::Job;
use crate::report::Report;

/// Connects to the daemon at `socket`, at $CRATEWAY_SOCKET, or at the default path. If none runs at the default path,
/// the connection still serves the boards of other hosts.
#[pyfunction]
#[pyo3(signature = (socket = None))]
pub fn connect(py: Python, socket: Option<PathBuf>) -> PyResult<Gateway> {
    py.detach(|| socket.map_or_else(crateway::Gateway::connect, crateway::Gateway::connect_to))
        .map(Gateway::new)
        .map_err(exception)
}

/// Starts a gateway inside this process: by default one unpinned worker on kernel sockets.
#[pyfunction]
#[pyo3(signature = (config = None, *, interfaces = Vec::new(), workers = None, cpus = None))]
pub fn embed(
    py: Python,
    config: Option<PathBuf>,
    interfaces: Vec<String>,
    workers: Option<usize>,
    cpus: Option<Vec<usize>>,
) -> PyResult<Gateway> {
    let start = || {
        let embed = config.map_or(Ok(Embed::new()), Embed::from_file)?;
        let embed = interfaces.iter().fold(embed, |embed, name| embed.interface(name));
        let embed = workers.into_iter().fold(embed, Embed::workers);
        cpus.iter().fold(embed, |embed, cpus| embed.cpus(cpus)).start()
    };
    py.detach(start).map(Gateway::new).map_err(exception)
}

fn usable_boards(boards: &Bound<'_, PyAny>) -> PyResult<Vec<crateway::Board>> {
    boards.try_iter()?.map(|board| Ok(board?.extract::<PyRef<Board>>()?.usable()?.clone())).collect()
}

impl Gateway {
    fn with_steps(&self, report: crateway::Report) -> Report {
        let (_, steps) = self.open.lock().remove(&report.ticket().into()).unzip();
        Report::new(report, steps.unwrap_or_default())
    }
}

#[pymethods]
impl Gateway {
    /// By URI, or by its id in a connection file. Nothing is sent.
    #[pyo3(signature = (board, table = None, *, connections = None, registers = None))]
    fn board(
        this: Py<Self>,
        py: Python,
        board: &str,
        table: Option<PathBuf>,
        connections: Option<PathBuf>,
        registers: Option<PathBuf>,
    ) -> PyResult<Board> {
        let load = || -> Result<_, Error> {
            let board = match connections {
                Some(file) => crateway::Board::from_connections(
                    &Connections::load(file)?.with_registers(registers.as_deref()),
                    board,
                )?,
                None => crateway::Board::new(board)?,
            };
            let table = table.map(|table| Table::load_with_registers(table, registers.as_deref()));
            Ok(table.transpose()?.into_iter().fold(board, crateway::Board::with_table))
        };
        Ok(Board { board: Ok(py.detach(load).map_err(exception)?), gateway: this })
    }

    /// Every board of a connection file, by id. One that cannot be served raises InputError when it is used.
    #[pyo3(signature = (connections, *, registers = None))]
    fn boards<'py>(
        this: Py<Self>,
        py: Python<'py>,
        connections: PathBuf,
        registers: Option<PathBuf>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let load = || -> Result<Vec<_>, Error> {
            let connections = Connections::load(connections)?.with_registers(registers.as_deref());
            let entry = |device: &crateway::Device| {
                let unusable = |error: Error| Unusable { device: device.clone(), cause: error.to_string() };
                (device.id().to_owned(), crateway::Board::from_connections(&connections, device.id()).map_err(unusable))
            };
            Ok(connections.devices().map(entry).collect())
        };
        let boards = PyDict::new(py);
        for (id, board) in py.detach(load).map_err(exception)? {
            boards.set_item(id, Board { board, gateway: this.clone_ref(py) })?;
        }
        Ok(boards)
    }

    /// A job that fails still gives a report: see Report.check.
    fn run(&self, py: Python, job: &Job) -> PyResult<Report> {
        let report = self.interruptible(py, |connection| connection.run(&job.job))?;
        report.finish(py, |report| Ok(Report::new(report.map_err(exception)?, job.steps.clone())), failure_in)
    }

    /// Runs any number of jobs, on all their boards at once. The reports are in the same order.
    fn run_all(&self, py: Python, jobs: &Bound<'_, PyAny>) -> PyResult<Vec<Report>> {
        let jobs = jobs.try_iter()?.map(|job| Ok(job?.extract::<PyRef<Job>>()?)).collect::<PyResult<Vec<_>>>()?;
        let plain: Vec<_> = jobs.iter().map(|job| &job.job).collect();
        self.interruptible(py, |connection| connection.run_all(plain))?.finish(
            py,
            |reports| {
                Ok(reports.into_iter().zip(&jobs).map(|(report, job)| Report::new(report, job.steps.clone())).collect())
            },
            crate::report::failure_among,
        )
    }

    /// Queues a job, and returns the ticket that its report will have.
    fn submit(&self, py: Python, job: &Job) -> PyResult<u64> {
        self.call(py, |connection| {
            let ticket = connection.submit(&job.job)?;
            self.open.lock().insert(ticket.into(), (ticket, job.steps.clone()));
            Ok(ticket.into())
        })
    }

    /// The next report of a submitted job. None if the timeout passes first, or if no job is open.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python, timeout: Option<f64>) -> PyResult<Option<Report>> {
        let report = self.wait_in_slices(py, timeout, crateway::Gateway::wait)?;
        report.finish(py, |report| Ok(report.map(|report| self.with_steps(report))), |_| None)
    }

    /// For crateway.aio, as are the next three: see the Rust client's Backlog.
    fn _submit_when_room(&self, py: Python, job: &Job, strand: u32) -> PyResult<u64> {
        self.call(py, |connection| {
            let ticket = self.backlog.lock().submit(connection, &job.job, strand)?;
            self.open.lock().insert(ticket.into(), (ticket, job.steps.clone()));
            Ok(ticket.into())
        })
    }

    fn _take(&self, py: Python) -> PyResult<Option<Report>> {
        self.call(py, |connection| Ok(self.backlog.lock().take(connection).map(|report| self.with_steps(report))))
    }

    fn _withdraw(&self, py: Python, tickets: Vec<u64>) -> PyResult<()> {
        let withdraw = |connection: &mut _| {
            let open = self.open.lock();
            let tickets: Vec<_> = tickets.iter().filter_map(|number| Some(open.get(number)?.0)).collect();
            self.backlog.lock().withdraw(connection, &tickets);
        };
        self.interruptible(py, withdraw).map(drop)
    }

    fn _cancel_all(&self, py: Python) -> PyResult<()> {
        self.interruptible(py, |connection| self.backlog.lock().cancel(connection)).map(drop)
    }

    #[getter]
    fn open_jobs(&self, py: Python) -> PyResult<usize> {
        self.call(py, |connection| Ok(connection.open_jobs()))
    }

    /// Stops every open job. Collect their reports before submitting more.
    fn cancel(&self, py: Python) -> PyResult<()> {
        self.interruptible(py, crateway::Gateway::cancel).map(drop)
    }

    /// How long to spin for a report before sleeping. The default is 250 µs.
    fn set_spin(&self, py: Python, spin: f64) -> PyResult<()> {
        let spin = seconds(spin)?;
        self.interruptible(py, |connection| connection.set_spin(spin)).map(drop)
    }

    /// Asks for a board's interrupts. If the board does not answer, the subscription still stands.
    fn subscribe(&self, py: Python, board: &Board) -> PyResult<()> {
        let board = board.usable()?;
        self.call(py, |connection| connection.subscribe(board))
    }

    /// Asks to be told, by wait_interrupt, when an IPbus 2.0 board has been reset.
    fn subscribe_to_resets(&self, py: Python, board: &Board) -> PyResult<()> {
        let board = board.usable()?;
        self.call(py, |connection| connection.subscribe_to_resets(board))
    }

    /// Keeps other users from writing to these boards for so many seconds, up to 30 days.
    fn reserve(&self, py: Python, boards: &Bound<'_, PyAny>, time: f64, why: &str) -> PyResult<()> {
        let (boards, time) = (usable_boards(boards)?, seconds(time)?);
        self.call(py, |connection| connection.reserve(&boards, time, why))
    }

    /// Ends this user's reservations of these boards.
    fn release(&self, py: Python, boards: &Bound<'_, PyAny>) -> PyResult<()> {
        let boards = usable_boards(boards)?;
        self.call(py, |connection| connection.release(&boards))
    }

    fn unsubscribe(&self, py: Python, board: &Board) -> PyResult<()> {
        let board = board.usable()?;
        self.call(py, |connection| connection.unsubscribe(board))
    }

    /// None if the timeout passes first, or if there is no subscription.
    #[pyo3(signature = (timeout = None))]
    fn wait_interrupt<'py>(&self, py: Python<'py>, timeout: Option<f64>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let convert = |came: Option<crateway::Interrupt>| match came {
            Some(came) => py
                .import("crateway")?
                .call_method1("Interrupt", (came.board.name(), came.value, came.address, came.lost, came.is_reset))
                .map(Some),
            None if self.is_connected(py)? => Ok(None),
            None => Err(exception(Error::Disconnected)),
        };
        self.wait_in_slices(py, timeout, crateway::Gateway::wait_interrupt)?.finish(py, convert, |_| None)
    }

    fn fileno(&self, py: Python) -> PyResult<i32> {
        self.call(py, |connection| Ok(connection.as_fd().as_raw_fd()))
    }

    /// After True, fileno() becomes readable when there is news. After False, collect it, or reconnect.
    fn prepare_to_poll(&self, py: Python) -> PyResult<bool> {
        self.call(py, |connection| Ok(connection.prepare_to_poll()))
    }

    #[getter]
    fn is_connected(&self, py: Python) -> PyResult<bool> {
        Ok(self.lock(py, |connection| Ok(connection.as_ref().is_some_and(crateway::Gateway::is_connected)))?.0)
    }

    /// Boards and subscriptions stay valid. Open jobs end as unknown, and fileno() changes.
    fn reconnect(&self, py: Python) -> PyResult<()> {
        self.call(py, |connection| {
            connection.reconnect().map(|()| self.process.store(std::process::id(), Ordering::Relaxed))
        })
    }

    /// A further, independent connection to the same gateway.
    #[pyo3(name = "clone")]
    fn try_clone(&self, py: Python) -> PyResult<Gateway> {
        self.call(py, |connection| connection.try_clone().map(Gateway::new))
    }

    /// As `crateway status --json` prints it.
    fn status<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        py.import("json")?.call_method1("loads", (self.call(py, |connection| connection.status_json())?,))
    }

    /// Cancels the open jobs. An embedded gateway stops with its last connection.
    fn close(&self, py: Python) -> PyResult<()> {
        if self.is_locked_for_good() {
            return Ok(());
        }
        self.lock(py, |connection| Ok(connection.take().map(drop))).map(drop)
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, py: Python, _exception: &Bound<'_, PyAny>) -> PyResult<()> {
        self.close(py)
    }
}
