//! Asking a gateway for anything but jobs, on this host or on another.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crateway_proto::target::Target;
use crateway_queue::handshake::{self, Introduction, request};
use crateway_queue::records::TargetRecord;
use serde::de::DeserializeOwned;
use zerocopy::IntoBytes;

use super::dial::{self, Unanswered};
use super::hello::{Answer, Request};
use super::socket::{Duplex, Socket};
use crate::origin::{at_default_socket, socket_error};
use crate::{Board, Error, GatewayAddress};

/// For each part of an answer. A probe of a slow board takes longest.
const PATIENCE: Duration = Duration::from_secs(60);
/// The status of 65,536 boards is below this.
const MAX_ANSWER_BYTES: u64 = 256 << 20;

/// Where a daemon answers what is not a job.
#[derive(Clone, Debug)]
pub enum Desk {
    /// Behind this job socket, or the default one.
    Local(Option<PathBuf>),
    /// With one of its boards, if any is known. That tells at once if it is another kind of hub.
    Remote(GatewayAddress, Option<Target>),
}

impl Desk {
    /// That of the gateway which the board's URI names.
    pub fn of(board: &Board) -> Option<Desk> {
        Some(Desk::Remote(board.gateway()?.clone(), Some(board.target_at_gateway())))
    }

    /// True for the error of a desk that has turned out to be another kind of hub.
    pub fn is_other_hub(error: &Error) -> bool {
        matches!(error, Error::System(error) if error.kind() == io::ErrorKind::Unsupported)
    }

    /// Returns the stream of what follows the answer.
    pub fn ask(&self, request: Request) -> Result<Box<dyn Duplex>, Error> {
        let has_no_end =
            matches!(&request, Request::Trace(_)) || matches!(&request, Request::Journal(it) if it.follows);
        let (stream, answer) = match self {
            Desk::Local(socket) => dial::again_if_cut_off(
                || greet_locally(socket.as_deref(), &request),
                |fault| matches!(fault, Error::System(error) if dial::is_cut_off(error)),
            )?,
            Desk::Remote(gateway, board) => {
                dial::dial(gateway, *board, &request, dial::PATIENCE).map_err(|fault| match fault {
                    Unanswered::Failed(error) => self.fault(&error),
                    Unanswered::OtherHub { is_sure: false } => self.fault(&io::ErrorKind::WouldBlock.into()),
                    Unanswered::OtherHub { is_sure: true } => {
                        io::Error::new(io::ErrorKind::Unsupported, format!("{gateway} is ControlHub, or Crateway 0.1"))
                            .into()
                    }
                })?
            }
        };
        if !matches!(answer, Answer::Follows) {
            return Err(self.fault(&io::Error::other("its answer does not fit the request")));
        }
        stream.socket().set_patience((!has_no_end).then_some(PATIENCE))?;
        Ok(stream)
    }

    fn fault(&self, error: &io::Error) -> Error {
        io::Error::other(format!("{self}: {}", dial::in_words(error))).into()
    }

    /// For a request that is answered with one JSON document.
    pub fn ask_for<T: DeserializeOwned>(&self, request: Request) -> Result<T, Error> {
        let text = self.read_all(self.ask(request)?)?;
        serde_json::from_str(&text).map_err(|error| self.fault(&error.into()))
    }

    fn read_all(&self, stream: impl Read) -> Result<String, Error> {
        io::read_to_string(stream.take(MAX_ANSWER_BYTES)).map_err(|error| self.fault(&error))
    }

    /// As `crateway status --json` prints it. An embedded gateway with a job socket answers this too.
    pub fn status_json(&self) -> Result<String, Error> {
        match self {
            Desk::Local(socket) => self.read_all(File::from(ask_job_socket(socket.as_deref(), request::STATUS, &[])?)),
            Desk::Remote(..) => self.read_all(self.ask(Request::Status)?),
        }
    }

    /// A stream of these boards' frames. An embedded gateway with a job socket answers this too.
    pub fn trace(&self, boards: &[Target]) -> Result<Box<dyn Duplex>, Error> {
        let Desk::Local(socket) = self else { return self.ask(Request::Trace(boards.to_vec())) };
        let records: Vec<_> = boards.iter().copied().map(TargetRecord::new).collect();
        Ok(Box::new(Socket(ask_job_socket(socket.as_deref(), request::TRACE, records.as_bytes())?)))
    }
}

impl fmt::Display for Desk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Desk::Local(_) => f.write_str("the gateway on this host"),
            Desk::Remote(gateway, _) => write!(f, "the gateway at {gateway}"),
        }
    }
}

fn greet_locally(socket: Option<&Path>, wanted: &Request) -> Result<(Box<dyn Duplex>, Answer), Error> {
    let mut stream = Socket(ask_job_socket(socket, request::DESK, &Introduction::of_this_program().to_bytes())?);
    let answer = dial::greet(&mut stream, wanted.clone(), handshake::ANSWER_TIMEOUT)?;
    Ok((Box::new(stream), answer))
}

/// Makes a request that is answered with a descriptor.
fn ask_job_socket(socket: Option<&Path>, kind: u32, body: &[u8]) -> Result<OwnedFd, Error> {
    let ask = |path: &Path| {
        let answer = handshake::ask(path, kind, body).map_err(|error| socket_error(path, error))?;
        answer.descriptors.into_iter().next().ok_or(Error::Disconnected)
    };
    socket.map_or_else(|| at_default_socket(ask), ask)
}
