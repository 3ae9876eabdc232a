//! What a worker needs from a protocol.

use std::time::Duration;

use crate::counters::Counters;
use crate::job::{AfterError, Cause, JobId, Jobs, WordsAhead};
use crate::retry::Timing;
use crate::time::Time;
use crate::traffic::{Load, Traffic};

/// Local UDP ports that an engine may send from. A reply comes back on the channel of its request.
pub const CHANNELS: u8 = 16;

/// On raw Ethernet, the channel that goes to every board.
pub const BROADCAST: u8 = 1;

/// Something that a board sent unasked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Interrupt {
    /// The lines that are high, or the word written.
    pub value: u64,
    /// Where the board wrote it, if it is a write.
    pub address: Option<u64>,
}

/// What a subscriber hears of a board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BoardEvent {
    Interrupt(Interrupt),
    Reset,
}

/// What a client can subscribe to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Topic {
    Interrupts,
    Resets,
}

impl Topic {
    pub const ALL: [Topic; 2] = [Topic::Interrupts, Topic::Resets];
}

impl BoardEvent {
    pub fn topic(&self) -> Topic {
        match self {
            BoardEvent::Interrupt(_) => Topic::Interrupts,
            BoardEvent::Reset => Topic::Resets,
        }
    }
}

/// The way out to one board.
pub trait Wire {
    /// False if nothing can be sent just now. The engine is called again when something can.
    fn has_room(&mut self) -> bool;
    /// Only after `has_room`. The packet may still be lost.
    fn send(&mut self, channel: u8, payload: &[u8]);
    /// The largest payload that the path carries.
    fn max_payload(&self) -> usize;
}

/// Something that an engine wants its owner to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Notice {
    /// The board cannot be opened, so every job that waits for it fails.
    Unreachable(Cause),
    /// Worth a log line, whether or not a job suffered.
    Trouble(Cause),
    /// The board has been silent for a while: its next hop may have changed.
    DoubtRoute,
    /// The connection to the hub is out of step, and must be made anew.
    Reconnect,
    ExceedsMtu {
        bytes: usize,
        limit: usize,
    },
    /// The board has given this MTU, which may not be its real one.
    DoubtfulMtu(u32),
    RunsPastErrors,
    /// At first contact: the board has had no packet since its last reset.
    Untouched,
    Interrupt(Interrupt),
}

/// What an engine borrows from its owner for the length of one call.
pub struct Context<'a> {
    pub now: Time,
    pub jobs: &'a mut Jobs,
    pub counters: &'a mut Counters,
    pub notices: &'a mut Vec<Notice>,
    pub traffic: &'a mut Traffic,
    /// How long a packet takes through the queue that this board shares with others. Zero without one.
    pub queued_round_trip: Duration,
    /// Since when its jobs have waited for their turn on the link. Now, if they have not.
    pub wanted_since: Time,
    /// When the latest stall of ours ended. `now` leaves stalls out, and a board's clock does not.
    pub last_stall: Time,
    /// Some job is queued for this board.
    pub wanted: bool,
    /// Some client wants its interrupts.
    pub is_watched: bool,
    /// Since the board's last good frame with data, one has come with a wrong checksum.
    pub saw_bad_checksum: bool,
}

impl Context<'_> {
    /// The likelier cause of a missing reply.
    pub fn blame(&self, cause: Cause) -> Cause {
        let is_missing_reply = matches!(cause, Cause::Silent | Cause::NoReply | Cause::ReplyLost);
        if is_missing_reply && self.saw_bad_checksum { Cause::BadChecksum } else { cause }
    }

    /// The limit of an opening, put off by the time that a few more tries would spend in the queue.
    pub(crate) fn allowing_for_queue(&self, limit: Time) -> Time {
        limit + 6 * self.queued_round_trip
    }

    pub(crate) fn abort(&mut self, id: JobId, cause: Cause) {
        let cause = self.blame(cause);
        if let Some(job) = self.jobs.listening(id) {
            job.abort(cause);
        }
    }
}

/// What running a packet a second time would do, the mildest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// It reads plain registers.
    #[default]
    Reads,
    /// It writes the same values again.
    Writes,
    /// It moves a FIFO or modifies a register.
    Unrepeatable,
}

/// The operator's settings for one board, as far as engines use them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EngineSettings {
    pub window: Option<usize>,
    pub timing: Timing,
    pub runs_past_errors: bool,
    pub long_fifo_reads: bool,
    /// An IPbus 2.0 board has no usable status, and is sent packet id 0.
    pub lacks_packet_ids: bool,
    pub burst: Option<u8>,
    pub little_endian: bool,
    /// The most that a packet may do, and still be sent again.
    pub repeats: Option<Effect>,
}

/// The packets that an engine has to repair.
#[derive(Clone, Copy, Debug)]
pub struct Missing {
    pub first: Load,
    pub all: Load,
}

/// What became of a job that was offered to an engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offer {
    /// Its next packet was sent. `bytes` is the longer of that packet and its reply.
    Sent { bytes: usize },
    /// The job moved on without a packet: it was refused, or its next operation needs none.
    NeededNoPacket,
    /// The board takes nothing of any job now. The engine may have sent a packet of its own.
    Busy,
}

/// The reliability engine of one board. It touches only its own state and what [`Context`] lends it.
///
/// Its owner calls it in turns, in this order:
///
/// 1. [`receive`](Self::receive) for every packet that has come. This goes first, or a late turn would
///    look like a lost reply.
/// 2. [`advance`](Self::advance), once, and [`repair`](Self::repair) while something is missing and the link has room.
/// 3. [`offer`](Self::offer) for each job that is ready, until it says [`Offer::Busy`] or leaves a notice.
/// 4. [`finish_turn`](Self::finish_turn), once.
///
/// The next turn is due when a packet or a job comes, or at [`next_timer`](Self::next_timer).
/// [`route_lost`](Self::route_lost) may come between any two turns. After each call the owner acts on
/// the notices in the context, and reads its [`Traffic`].
pub trait Engine {
    fn receive(&mut self, cx: &mut Context, channel: u8, payload: &[u8]);

    /// Runs timers, and sends the questions that recovery owes the board.
    fn advance(&mut self, cx: &mut Context, wire: &mut dyn Wire);

    /// True while it sends nothing, so that packets which it has given up can arrive first.
    fn waits_for_stragglers(&self) -> bool {
        false
    }

    /// What has proved lost, and waits for [`repair`](Self::repair). The traffic's ledger still counts it as in flight.
    fn missing(&self) -> Option<Missing> {
        None
    }

    /// Sends the first of those packets again, or asks for its reply again. False if the wire has no room.
    fn repair(&mut self, _cx: &mut Context, _wire: &mut dyn Wire) -> bool {
        false
    }

    /// Sends the next packet of a ready job, if the board can take it.
    fn offer(&mut self, cx: &mut Context, wire: &mut dyn Wire, job: JobId) -> Offer;

    /// The size of a frame of the engine's own, if the next offer will be used for that and not for the job.
    fn own_frame_ahead(&self) -> Option<WordsAhead> {
        None
    }

    /// What a board behind another hub does with the rest of a packet after an error.
    fn after_error(&self) -> AfterError {
        AfterError::RunsOn
    }

    /// After the last offer of a turn.
    fn finish_turn(&mut self, _cx: &mut Context, _wire: &mut dyn Wire) {}

    /// The route is gone, and with it every packet in flight.
    fn route_lost(&mut self, cx: &mut Context, cause: Cause);

    /// Between two turns. False if it cannot take them until its packets in flight have been answered.
    fn reconfigure(&mut self, settings: EngineSettings) -> bool;

    fn next_timer(&self) -> Time;

    /// Packets whose replies are expected soon.
    fn in_flight(&self) -> usize;

    /// Why a job that reaches its deadline now is late.
    fn diagnosis(&self) -> Cause;

    /// The board has answered in this protocol, and has not been given up since.
    fn is_answering(&self) -> bool;

    fn round_trip(&self) -> Option<Duration>;
}
