//! What can go wrong for a caller, from bad input to a failed job.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use crateway_text::printable;

use crate::mask::Mask;
use crate::{Board, Cause, Condition, FileError, Outcome};

/// Only [`Error::Job`] can mean that something reached a board.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A job ended without success.
    #[error(transparent)]
    Job(Box<Failure>),
    /// A URI, name, value or size is wrong.
    #[error("{}", printable(.0))]
    Input(String),
    /// A table, connection file or configuration file is wrong.
    #[error(transparent)]
    File(#[from] FileError),
    /// The queue has no room for the job now. Collect some reports, and submit it again.
    #[error("the job queue is full")]
    QueueFull,
    /// No gateway listens there.
    #[error("no gateway is running at {}; start one with `crateway serve`", .0.display())]
    NoGateway(PathBuf),
    /// The gateway has gone, and no other has started yet. The next job tries again.
    #[error("the connection to the gateway is lost")]
    Disconnected,
    /// The connection was made before a `fork`, and belongs to the parent.
    #[error("this connection belongs to the parent process; connect again after a fork")]
    Forked,
    /// The gateway cannot be used or started.
    #[error(transparent)]
    System(#[from] io::Error),
}

/// How a job that did not succeed ended, and at which of its steps.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The board that the job was for.
    pub board: Board,
    /// Of the whole job.
    pub outcome: Outcome,
    /// Why it did not succeed.
    pub cause: Option<Cause>,
    /// Counted from 0.
    pub step: usize,
    /// The register's name, if one was used and is known here.
    pub register: Option<String>,
    /// Of the first word that is not known to have been transferred.
    pub address: Option<u64>,
    /// Words of the step that were transferred before that one.
    pub words_done: u32,
    /// Words transferred beyond that one, by packets that were already on their way.
    pub words_after: u32,
    /// The value that a test, wait or verify last saw.
    pub value: Option<u32>,
    /// What [`Gateway::read_block`](crate::Gateway::read_block) had read. Words taken from a FIFO exist nowhere else.
    pub words: Vec<u32>,
    pub(crate) reads_fifo: bool,
    pub(crate) expected: Option<Condition>,
    pub(crate) detail: Option<Arc<str>>,
}

impl Failure {
    /// How many words of a block read its caller has. From a FIFO, those that came after the failure are among them.
    pub fn words_kept(&self) -> usize {
        self.words_done as usize + if self.reads_fifo { self.words_after as usize } else { 0 }
    }

    /// The cause with its details, but neither board nor place.
    pub fn reason(&self) -> String {
        let mut text = self.cause.map_or("unknown cause".to_owned(), |cause| cause.to_string());
        if let Some(detail) = &self.detail {
            text += &format!(" ({})", printable(detail));
        }
        if let Some(comparison) = self.comparison() {
            text += &format!(" ({comparison})");
        }
        match (self.words_done, self.words_after) {
            (0, 0) => text,
            (done, 0) => format!("{text} (after {done} words)"),
            (done, after) => format!("{text} (after {done} words; {after} later words were transferred too)"),
        }
    }

    fn comparison(&self) -> Option<String> {
        let is_mismatch = matches!(self.cause, Some(Cause::Mismatch | Cause::WaitTimedOut));
        let Some(expected) = self.expected.filter(|_| is_mismatch) else {
            return self.value.map(|value| format!("read {value:#010x}"));
        };
        let node = self.register.as_ref().and_then(|name| self.board.table()?.node(name));
        let field = node.map(|node| Mask(node.mask())).filter(|&field| field != Mask::ALL);
        if let (Some(value), Some(field), Condition::Masked { mask, equals }) = (self.value, field, expected) {
            let [value, wanted, bits] = [value, equals, mask].map(|word| field.extract(word));
            let part = if mask == field.0 { String::new() } else { format!(" under the mask {bits:#x}") };
            return Some(format!("read {value}, expected {wanted}{part}"));
        }
        let expected = match expected {
            Condition::Equals(value) => format!("{value:#010x}"),
            Condition::Masked { mask, equals } => format!("{equals:#010x} under the mask {mask:#010x}"),
            Condition::Below(bound) => format!("below {bound:#010x}"),
            Condition::Above(bound) => format!("above {bound:#010x}"),
            Condition::Less(bound) => format!("less than {bound}"),
            Condition::Greater(bound) => format!("greater than {bound}"),
            other => format!("{other:?}"),
        };
        let read = self.value.map(|value| format!("read {value:#010x}, ")).unwrap_or_default();
        Some(format!("{read}expected {expected}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.board, self.outcome)?;
        match (&self.register, self.address) {
            (Some(name), Some(address)) => write!(f, " at {} ({address:#010x})", printable(name))?,
            (None, Some(address)) => write!(f, " at {address:#010x}")?,
            (_, None) => {}
        }
        write!(f, ": {}", self.reason())
    }
}

impl std::error::Error for Failure {}
