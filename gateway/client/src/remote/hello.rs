//! What a client says first to a gateway's desk, and the answer. Each is JSON in a marked chunk.

use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use crateway_proto::controlhub::opening;
use crateway_proto::target::Target;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Raised by every change to these messages, the line, the frames, or the job queue's records that those use.
pub const VERSION: u32 = 2;
/// As for every chunk on the ControlHub port.
const MAX_CHUNK_BYTES: usize = 256 << 10;

/// A client's first message.
#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    /// For `status` and the journal.
    pub program: String,
    /// What it wants.
    pub request: Request,
}

/// All but the first two are answered with [`Answer::Follows`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant says what its fields are")]
pub enum Request {
    /// A new session for whole jobs.
    Jobs,
    /// A new connection for a session.
    Resume(Resume),
    /// The JSON of `crateway status`.
    Status,
    /// The frames of these boards, until one side closes.
    Trace(Vec<Target>),
    /// The lines of `crateway probe`, as JSON, with what went wrong.
    Probe { board: Option<Target>, interface: Option<String> },
    /// For each, as JSON: why it cannot be served, or null. No board is sent anything.
    Check(Vec<BoardUse>),
    /// Entries of the journal, as a line of JSON each.
    Journal(JournalQuery),
    /// These boards for this user. Nothing follows.
    Reserve { boards: Vec<Target>, time: Duration, why: String },
    /// Ends this user's reservations, or with `breaks` anybody's. Nothing follows.
    Release { boards: Vec<Target>, breaks: bool },
}

/// Where a client stands in a session whose connection has broken.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resume {
    /// The session's secret name.
    pub token: u128,
    /// It counts up, so that a connection that was given up cannot take the place of a later one.
    pub attempt: u64,
    /// How much of the gateway's stream has come.
    pub received: u64,
}

/// What a plan would do with one board.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BoardUse {
    /// The board.
    pub target: Target,
    /// It would write to it.
    pub writes: bool,
    /// It would drive a chip on it.
    pub has_chips: bool,
}

/// Which entries of a journal are wanted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct JournalQuery {
    /// Empty for all. Entries of no one board, such as gaps, always come.
    pub boards: Vec<Target>,
    /// Only writes that touch one of these ranges, each given by its first and last address. Empty for all.
    pub addresses: Vec<(u64, u64)>,
    /// Not before this.
    pub since: Option<SystemTime>,
    /// Not after this.
    pub until: Option<SystemTime>,
    /// The number and the time of an entry: only later ones, even if the journal has been begun anew since.
    pub after: Option<(i64, i64)>,
    /// New entries are sent as they come.
    pub follows: bool,
}

/// The gateway's first message.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// To a knock: this is a gateway, and the client may say hello.
    Gateway,
    /// The line begins, or goes on.
    Welcome(Welcome),
    /// The gateway has restarted, or has given the session up.
    NoSuchSession,
    /// What was asked for comes next, until the stream ends.
    Follows,
    /// With the reason.
    Refused(String),
}

/// Where a gateway stands in a session.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Welcome {
    /// The session's secret name.
    pub token: u128,
    /// How much of the client's stream has come.
    pub received: u64,
    /// The age of the session, in nanoseconds.
    pub stamp: u64,
}

fn to_chunk(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let chunk = opening::marked(VERSION, &serde_json::to_vec(message)?);
    if chunk.len() > MAX_CHUNK_BYTES {
        return Err(io::Error::other("one request can name about 5,000 boards of a gateway, and this has more"));
    }
    Ok(chunk)
}

fn from_chunk<T: DeserializeOwned>(body: &[u8]) -> io::Result<T> {
    let (version, text) =
        opening::unmark(body).ok_or_else(|| io::Error::other("it does not speak as Crateway does"))?;
    if version != VERSION {
        return Err(io::Error::other(format!(
            "the gateway and its client are of different releases (versions {} and {} of the protocol); install one release on both hosts",
            version.min(VERSION),
            version.max(VERSION)
        )));
    }
    serde_json::from_slice(text).map_err(|error| io::Error::other(format!("its first message is malformed: {error}")))
}

/// The body of the next chunk. It reads no further.
pub fn read_chunk(stream: &mut (impl Read + ?Sized)) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_CHUNK_BYTES {
        return Err(io::Error::other("it speaks neither as Crateway nor as ControlHub does; is that port for TLS?"));
    }
    let mut body = vec![0; length];
    stream.read_exact(&mut body).map(|()| body)
}

impl Hello {
    pub(super) fn to_chunk(&self) -> io::Result<Vec<u8>> {
        to_chunk(self)
    }

    /// From the body of a chunk.
    pub fn parse(body: &[u8]) -> io::Result<Hello> {
        from_chunk(body)
    }
}

impl Answer {
    /// With its length before it.
    pub fn to_chunk(&self) -> io::Result<Vec<u8>> {
        to_chunk(self)
    }

    /// From the body of a chunk.
    pub fn parse(body: &[u8]) -> io::Result<Answer> {
        from_chunk(body)
    }
}
