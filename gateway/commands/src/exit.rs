//! Exit statuses, and output that survives a closed pipe.

use std::io::{self, BufWriter, StdoutLock, Write};

use crateway::{Error, FileError, Outcome};
use crateway_core::StartError;

pub const HELP: &str = "Exit status: 0 all done or unconfirmed; 1 something failed or did not run; \
                        2 bad usage or input, and nothing was sent; 3 some outcome is unknown.";

/// The command's exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Success = 0,
    Failed = 1,
    BadInput = 2,
    Unknown = 3,
}

impl From<Outcome> for Exit {
    fn from(outcome: Outcome) -> Exit {
        match outcome {
            Outcome::Done | Outcome::Unconfirmed => Exit::Success,
            Outcome::Failed | Outcome::NotRun => Exit::Failed,
            Outcome::Unknown => Exit::Unknown,
        }
    }
}

impl Exit {
    pub fn report(error: &anyhow::Error) -> Exit {
        note(format_args!("{error:#}"));
        match (error.downcast_ref(), error.downcast_ref()) {
            (Some(Error::Job(failure)), _) => failure.outcome.into(),
            (Some(Error::Input(_) | Error::File(_)), _)
            | (_, Some(StartError::Settings(_) | StartError::File(_) | StartError::Interface { .. })) => Exit::BadInput,
            _ if error.is::<FileError>() => Exit::BadInput,
            _ => Exit::Failed,
        }
    }
}

pub fn bad_input(cause: impl Into<String>) -> anyhow::Error {
    Error::Input(cause.into()).into()
}

/// A line on standard error. If even that fails, the exit status is all that is left.
pub fn note(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "crateway: {message}");
}

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(write: impl FnOnce(&mut BufWriter<StdoutLock>) -> io::Result<()>) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(anyhow::anyhow!("cannot write the output: {error}"))
        }
        _ => Ok(()),
    }
}

/// The outcome decides the exit status even if the output could not be written.
pub fn after_printing(printed: anyhow::Result<()>, outcome: Outcome) -> Exit {
    match (printed.map_err(note), Exit::from(outcome)) {
        (Err(()), Exit::Success) => Exit::Failed,
        (_, exit) => exit,
    }
}
