//! Writes that operators ask for. Each is submitted at most once, and a board's run in the order in which they came.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use crateway::{Cause, ChipRegister, Error, Gateway, Job, Outcome, Register, Report, Ticket, Transfers};

use super::point::Point;

/// A write that has not run by then never will. Its operator has stopped expecting it.
const LIFETIME: Duration = Duration::from_secs(5);
/// While jobs are open, new writes are looked for this often.
const SLICE: Duration = Duration::from_millis(2);

/// What became of a write. It prints as `done`, or as in `unknown: silent`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// Whether it has run.
    pub outcome: Outcome,
    /// Why it did not succeed.
    pub cause: Option<Cause>,
}

impl Written {
    pub(super) fn not_run(cause: Cause) -> Written {
        Written { outcome: Outcome::NotRun, cause: Some(cause) }
    }

    fn of(report: &Report, transfers: &Transfers) -> Written {
        let Some(mut failure) = report.failure() else { return Written { outcome: report.outcome(), cause: None } };
        transfers.explain(&mut failure);
        Written { outcome: failure.outcome, cause: failure.cause }
    }
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause {
            Some(cause) => write!(f, "{}: {}", self.outcome.name(), cause.name()),
            None => f.write_str(self.outcome.name()),
        }
    }
}

pub struct Write {
    board: usize,
    job: Job<'static>,
    transfers: Transfers,
    deadline: Instant,
    when_over: Box<dyn FnOnce(Written) + Send>,
}

impl Write {
    pub fn new(point: &Point, raw: u64, when_over: Box<dyn FnOnce(Written) + Send>) -> Result<Write, Error> {
        let mut job = Job::new(point.board());
        let mut transfers = Transfers::default();
        if let Some(register) = ChipRegister::named(point.board(), point.register()) {
            let ChipRegister { chip, number, .. } = register?;
            let bytes = chip.bytes_of(&[raw as u32])?;
            for (number, part) in chip.writes_for(number, bytes.len()) {
                transfers.write(&mut job, &chip, number, &bytes[part])?;
            }
            transfers.end(&mut job)?;
        } else {
            job.write_u64(Register::parse(point.register(), point.board()), raw)?;
        }
        Ok(Write { board: point.board_index(), job, transfers, deadline: Instant::now() + LIFETIME, when_over })
    }

    pub fn refuse(self, cause: Cause) {
        (self.when_over)(Written::not_run(cause));
    }
}

pub struct Writer {
    gateway: Gateway,
    open: HashMap<Ticket, Write>,
    /// For each board that has a job open, the writes behind that.
    waiting: HashMap<usize, VecDeque<Write>>,
}

impl Writer {
    pub fn new(gateway: Gateway) -> Writer {
        Writer { gateway, open: HashMap::new(), waiting: HashMap::new() }
    }

    /// Returns when no more writes can come, and all have had their outcome.
    pub fn run(mut self, writes: &Receiver<Write>) {
        loop {
            let next = if self.open.is_empty() { writes.recv().map_err(TryRecvError::from) } else { writes.try_recv() };
            let report = match next {
                Ok(write) => {
                    self.accept(write);
                    self.gateway.try_wait()
                }
                Err(_) if self.open.is_empty() => return,
                Err(_) => self.gateway.wait(Some(SLICE)),
            };
            if let Some(report) = report {
                self.take(&report);
            }
        }
    }

    fn accept(&mut self, write: Write) {
        let board = write.board;
        match self.waiting.get_mut(&board) {
            Some(line) => line.push_back(write),
            None => self.submit_first(board, VecDeque::from([write])),
        }
    }

    fn take(&mut self, report: &Report) {
        let Some(write) = self.open.remove(&report.ticket()) else { return };
        (write.when_over)(Written::of(report, &write.transfers));
        let line = self.waiting.remove(&write.board).unwrap_or_default();
        self.submit_first(write.board, line);
    }

    fn submit_first(&mut self, board: usize, mut line: VecDeque<Write>) {
        while let Some(mut write) = line.pop_front() {
            match self.submit(&mut write) {
                Ok(ticket) => {
                    self.open.insert(ticket, write);
                    self.waiting.insert(board, line);
                    return;
                }
                Err(cause) => write.refuse(cause),
            }
        }
    }

    fn submit(&mut self, write: &mut Write) -> Result<Ticket, Cause> {
        let left = write.deadline.saturating_duration_since(Instant::now());
        if left < SLICE {
            return Err(Cause::Deadline);
        }
        write.job.timeout(left);
        self.gateway.submit(&write.job).map_err(|error| match error {
            Error::QueueFull => Cause::LimitReached,
            Error::Input(_) => Cause::Unsupported,
            _ => Cause::GatewayLost,
        })
    }
}
