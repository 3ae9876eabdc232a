//! Copying chosen boards' frames for a trace.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crateway_proto::net::MAX_FRAME_BYTES;
use crateway_proto::target::Endpoint;
use crateway_proto::time::Time;
use rustc_hash::FxHashMap;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::frame_queue::FrameQueue;
use crateway_proto::traffic::Direction;

const FRAMES: usize = 1024;
/// In a record's `board`. Readers that do not know of it pass over a board that they have not asked for.
const NAMES_SENDER: u32 = 1 << 31;

/// Precedes each frame in the stream. One with no frame only tells of a loss.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TraceHeader {
    /// Since the Unix epoch.
    pub nanoseconds: u64,
    /// Records dropped since the trace began.
    pub lost: u64,
    /// Its place in the request.
    pub board: u32,
    pub is_request: u16,
    pub(crate) length: u16,
}

impl TraceHeader {
    /// If it has a client's name in place of a frame: the board whose next request is that client's.
    pub fn names_sender_for(&self) -> Option<u32> {
        self.board.checked_sub(NAMES_SENDER)
    }

    pub fn read(stream: &mut impl Read, frame: &mut Vec<u8>) -> io::Result<TraceHeader> {
        let mut record = TraceHeader::new_zeroed();
        stream.read_exact(record.as_mut_bytes())?;
        frame.resize(record.length.into(), 0);
        stream.read_exact(frame).map(|()| record)
    }
}

/// Workers put frames in, and one other thread takes them out.
pub struct Tap {
    /// Each with its place in the request.
    boards: FxHashMap<Endpoint, u32>,
    pub records: FrameQueue<TraceHeader>,
    lost: AtomicU64,
}

impl Tap {
    pub fn new(boards: FxHashMap<Endpoint, u32>) -> Tap {
        Tap { boards, records: FrameQueue::new(FRAMES), lost: AtomicU64::new(0) }
    }

    /// Records that have found no room.
    pub fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }

    /// Without room, the frame goes without a name.
    pub fn record_sender(&self, endpoint: Endpoint, name: &str) {
        let Some(&board) = self.boards.get(&endpoint) else { return };
        let name = &name.as_bytes()[..name.len().min(MAX_FRAME_BYTES)];
        let record = TraceHeader {
            lost: self.lost(),
            board: board | NAMES_SENDER,
            length: name.len() as u16,
            ..TraceHeader::new_zeroed()
        };
        self.records.push(record, &[], name);
    }

    /// False if it had to be dropped.
    pub fn record(&self, now: Time, endpoint: Endpoint, direction: Direction, header: &[u8], payload: &[u8]) -> bool {
        let Some(&board) = self.boards.get(&endpoint) else { return true };
        let payload = &payload[..payload.len().min(MAX_FRAME_BYTES - header.len())];
        let record = TraceHeader {
            nanoseconds: now.0,
            lost: self.lost(),
            board,
            is_request: (direction == Direction::ToBoard).into(),
            length: (header.len() + payload.len()) as u16,
        };
        let is_kept = self.records.push(record, header, payload);
        if !is_kept {
            self.lost.fetch_add(1, Relaxed);
        }
        is_kept
    }
}
