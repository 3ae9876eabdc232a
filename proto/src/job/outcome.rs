//! How operations and jobs end. The numbers are part of the job queue's layout.

use std::fmt;

use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

/// What is known about whether something ran. Later variants are worse news.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
pub enum Outcome {
    /// It ran, and the board said so.
    Done = 0,
    /// It was sent, and nothing says whether it succeeded: the board never acknowledges writes, or
    /// the job chose not to ask.
    Unconfirmed = 1,
    /// None of it ran, and none of it will.
    NotRun = 2,
    /// It did not succeed, and what ran of it is known.
    Failed = 3,
    /// It was sent and not answered. It may have run, or may yet run.
    Unknown = 4,
}

impl Outcome {
    /// The name used in JSON: `done`, `unconfirmed`, `not_run`, `failed` or `unknown`.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// True for `Done` and `Unconfirmed`.
    pub fn is_success(self) -> bool {
        self <= Outcome::Unconfirmed
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Outcome::NotRun { "not run" } else { self.name() })
    }
}

/// Why something did not succeed. Its `Display` text says what to try next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumIter, IntoStaticStr, thiserror::Error)]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
#[non_exhaustive]
pub enum Cause {
    #[error("bus error")]
    BusError = 1,
    #[error("bus timeout: no slave answered at that address")]
    BusTimeout = 2,
    #[error("the board rejected the request")]
    Rejected = 3,
    #[error("the value read is not the one expected")]
    Mismatch = 4,
    #[error("the value waited for did not come in time")]
    WaitTimedOut = 5,
    #[error("an earlier operation or job for this board did not succeed")]
    EarlierFailure = 6,
    #[error("cancelled")]
    Cancelled = 7,
    #[error("the deadline passed")]
    Deadline = 8,
    #[error("the board does not answer; check its power, address and protocol")]
    Silent = 9,
    #[error("the board answers status requests, but requests do not reach it; check the path's MTU")]
    RequestLost = 10,
    #[error("the board took the request but did not reply in time")]
    NoReply = 11,
    #[error("the reply cannot be recovered: a second master took its packet id or its buffer, or every copy was lost")]
    ReplyLost = 12,
    #[error("the board was reset")]
    BoardReset = 13,
    #[error("a second master is using the board; send all its clients through one hub")]
    SecondMaster = 14,
    #[error("the board's replies have a wrong IP or UDP checksum")]
    BadChecksum = 15,
    #[error("the board's reply is malformed")]
    MalformedReply = 16,
    #[error("the board's status reply is malformed")]
    MalformedStatus = 17,
    #[error("the packet or its reply exceeds the MTU of the board or of the path to it")]
    ExceedsMtu = 18,
    #[error("the request is malformed")]
    MalformedRequest = 19,
    #[error("the board's protocol has no such operation")]
    Unsupported = 20,
    #[error("the board's protocol cannot do this modify atomically; the job may opt into emulation")]
    NotAtomic = 21,
    #[error("the address is outside the board's address space, or not aligned")]
    BadAddress = 22,
    #[error("the board at this address is in use with another protocol")]
    WrongProtocol = 23,
    #[error("no route to the board on an interface that the gateway uses, or its link is down")]
    NoRoute = 24,
    #[error("a limit of the gateway was reached")]
    LimitReached = 25,
    #[error("the allow-list does not permit it")]
    NotAllowed = 26,
    #[error("the gateway stopped or no longer responds")]
    GatewayLost = 27,
    #[error("the gateway, hub or TCP board on the other host cannot be reached, or closed the connection")]
    HubLost = 28,
    #[error(
        "the board took the request and gave no response: a slave never answered, or a test or modify met a bus error"
    )]
    Hung = 29,
    #[error(
        "this E2Bus core can lose words in a FIFO read of more than 250; read less at a time, or set long_fifo_reads"
    )]
    UnsafeFifoRead = 30,
    #[error("the gateway cannot open the socket that this board needs; its log says why")]
    NoSocket = 31,
    #[error("the request or its reply was lost, and this protocol cannot tell which")]
    Unanswered = 32,
    #[error("the allow-list limits this client to reads")]
    ReadOnly = 33,
    #[error("the gateway was late, not the board: it was stalled, or the job was still waiting for a busy link")]
    GatewayLate = 34,
    #[error("the register was read, and its value has more bits than this call can return")]
    TooWide = 35,
    #[error("the group would hold its board for longer than half of the board's timeout")]
    GroupTooLong = 36,
    #[error("the group does not fit in one datagram, and so cannot be one bus cycle")]
    GroupTooLarge = 37,
    #[error("the timing message could no longer leave with the lead time asked for")]
    TooLate = 38,
    #[error("the board's SDB tables have no such device, or the device has no such offset")]
    NoSuchDevice = 39,
    #[error("the I2C chip does not acknowledge; check its address, its power and any multiplexer before it")]
    NoAcknowledge = 40,
    #[error("I2C arbitration was lost: another master is on the bus, or something holds its data line low")]
    ArbitrationLost = 41,
    #[error("the bus behind this master is stuck: a transfer does not end, or a line stays low")]
    BusStuck = 42,
    #[error("the bus master is not set up; give the device a prescale")]
    MasterNotSetUp = 43,
    #[error("a value that the step needs has not been read, or does not fit")]
    BadValue = 44,
    #[error("another program keeps using this bus master")]
    BusBusy = 45,
    #[error(
        "another hub keeps only one packet whole, and this group or chip transfer needs more; run it on that hub's host, or set sole_client for the board if nothing else uses it"
    )]
    GroupBehindHub = 46,
    #[error("the task that waited for it was cancelled")]
    Withdrawn = 47,
    #[error(
        "this board confirms no write, so one lost packet could give a chip a wrong byte; if its link loses none, set lossless_link for it"
    )]
    ChipWritesUnconfirmed = 48,
    #[error("another user has reserved the board")]
    Reserved = 49,
    /// Only between a gateway and the client library, which gives the rest of the job to the next gateway.
    #[doc(hidden)]
    #[error("the gateway is being replaced")]
    HandedOver = 50,
}

impl Cause {
    /// The name used in JSON, such as `bus_error`.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// Functions rather than methods, since the two types are public and their numbers are not.
#[inline]
pub fn outcome_numbered(number: u8) -> Option<Outcome> {
    Outcome::iter().find(|&outcome| outcome as u8 == number)
}

#[inline]
pub fn cause_numbered(number: u8) -> Option<Cause> {
    (number != 0).then(|| Cause::iter().find(|&cause| cause as u8 == number))?
}

/// True if the board gave this verdict itself, so that the exchange with it is intact.
pub fn is_verdict(cause: Cause) -> bool {
    use Cause::*;
    matches!(cause, BusError | BusTimeout | Rejected | Mismatch | WaitTimedOut)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpResult {
    pub outcome: Outcome,
    pub cause: Option<Cause>,
    /// Words transferred before the first that was not; for a raw packet, the reply's length.
    pub words: u32,
    /// The old value of a modify, the last value of a failed test or wait, the wrong word of a verify.
    pub value: Option<u32>,
    /// Reads made by a test or wait. For a block, the words transferred beyond `words`.
    pub extra: u32,
}

impl OpResult {
    pub const NOT_RUN: OpResult = OpResult { outcome: Outcome::NotRun, cause: None, words: 0, value: None, extra: 0 };
}

/// A job's outcome, and the operation that decided it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub outcome: Outcome,
    pub cause: Option<Cause>,
    pub op: u32,
}

impl Summary {
    pub const DONE: Summary = Summary { outcome: Outcome::Done, cause: None, op: 0 };

    pub fn refused(cause: Cause) -> Summary {
        Summary { outcome: Outcome::NotRun, cause: Some(cause), op: 0 }
    }
}
