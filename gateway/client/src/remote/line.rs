//! A stream of frames that outlives its connections. Both ends keep what they have sent until the other has counted it,
//! so a new connection goes on at the very byte where the old one broke.
//!
//! On the wire the stream is cut into segments. Each has a header, which so overtakes all that is still waiting.

use std::io::{self, Read, Write};

use zerocopy::{FromBytes, Immutable, IntoBytes};

const SECOND: u64 = 1_000_000_000;
/// A client counts as dead once it has not repeated a stamp younger than this. All times here are in nanoseconds.
pub(super) const LEASE: u64 = 5 * SECOND;
/// Each end sends a header at least this often.
pub(super) const HEARTBEAT: u64 = SECOND / 4;

const MAX_SEGMENT_BYTES: usize = 64 << 10;
/// The largest job with its operations, or its report.
const MAX_FRAME_BYTES: usize = 35 << 20;
/// After so many bytes the other end is told at once, so that it can free them.
const COUNT_EVERY_BYTES: u64 = 256 << 10;
/// In one call, so that a fast sender cannot keep us from answering.
const MOST_READS: usize = 16;
/// A buffer beyond this is given back when it is idle.
const KEPT_BYTES: usize = 256 << 10;

/// Why a line cannot go on as it is.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Another connection can take its place.
    #[error(transparent)]
    Broken(#[from] io::Error),
    /// The other end has broken the rules, or the session is over.
    #[error("{0}")]
    Fatal(&'static str),
    /// The other end has left in good order.
    #[error("it has left")]
    Goodbye,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SegmentHeader {
    /// Of the stream, after this header.
    bytes: u32,
    is_goodbye: u32,
    /// How much of the other end's stream has come.
    received: u64,
    /// A gateway sends the age of the session. A client repeats the latest that it has had.
    stamp: u64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct FrameHeader {
    kind: u32,
    bytes: u32,
}

/// Bytes that are added at the end and taken from the start.
#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    start: usize,
}

impl Queue {
    fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn tidy(&mut self) {
        if 2 * self.start >= self.bytes.len() {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
    }

    fn shrink(&mut self) {
        self.tidy();
        self.bytes.shrink_to(KEPT_BYTES.max(2 * self.bytes.len()));
    }
}

#[derive(Default)]
pub(super) struct Line {
    /// Our stream from byte number `confirmed` on.
    outgoing: Queue,
    confirmed: u64,
    /// The next byte to go into a segment, and the furthest that any connection has got.
    next: u64,
    pub ever_sent: u64,
    segment: Queue,
    /// The stream below us still holds some of it, as TLS may.
    is_unflushed: bool,
    sent_at: u64,
    says_goodbye: bool,

    scratch: Vec<u8>,
    /// As much of the next header as has come.
    header: Vec<u8>,
    segment_left: usize,
    incoming: Queue,
    pub received: u64,
    received_and_told: u64,
    /// From the latest header, until it is taken.
    pub stamp_heard: Option<u64>,
}

impl Line {
    /// Returns the length of the stream up to the frame's end.
    pub fn push_frame(&mut self, kind: u32, write_body: impl FnOnce(&mut Vec<u8>)) -> u64 {
        let stream = &mut self.outgoing.bytes;
        let start = stream.len();
        stream.resize(start + size_of::<FrameHeader>(), 0);
        write_body(stream);
        let bytes = (stream.len() - start - size_of::<FrameHeader>()) as u32;
        stream[start..][..size_of::<FrameHeader>()].copy_from_slice(FrameHeader { kind, bytes }.as_bytes());
        self.length()
    }

    fn length(&self) -> u64 {
        self.confirmed + self.outgoing.rest().len() as u64
    }

    /// Its kind and its body.
    pub fn take_frame(&mut self) -> Result<Option<(u32, &[u8])>, Fault> {
        let Ok((header, rest)) = FrameHeader::read_from_prefix(self.incoming.rest()) else { return Ok(None) };
        let bytes = header.bytes as usize;
        if bytes > MAX_FRAME_BYTES {
            return Err(Fault::Fatal("a frame is longer than any job"));
        }
        if rest.len() < bytes {
            return Ok(None);
        }
        self.incoming.start += size_of::<FrameHeader>() + bytes;
        Ok(Some((header.kind, &self.incoming.bytes[self.incoming.start - bytes..self.incoming.start])))
    }

    /// For a new connection, whose other end has had so much of our stream.
    pub fn restart(&mut self, received: u64) -> Result<(), Fault> {
        self.confirm(received)?;
        self.next = received;
        self.segment = Queue::default();
        self.is_unflushed = false;
        self.header.clear();
        self.segment_left = 0;
        Ok(())
    }

    fn confirm(&mut self, received: u64) -> Result<(), Fault> {
        if !(self.confirmed..=self.ever_sent).contains(&received) {
            return Err(Fault::Fatal("it counts bytes that were never sent"));
        }
        self.outgoing.start += (received - self.confirmed) as usize;
        self.outgoing.tidy();
        self.confirmed = received;
        self.next = self.next.max(received);
        Ok(())
    }

    /// The stream must not block. True if anything came.
    pub fn read_from(&mut self, stream: &mut (impl Read + ?Sized)) -> Result<bool, Fault> {
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.resize(MAX_SEGMENT_BYTES, 0);
        self.incoming.tidy();
        let result = self.read_through(&mut scratch, stream);
        self.scratch = scratch;
        result
    }

    fn read_through(&mut self, scratch: &mut [u8], stream: &mut (impl Read + ?Sized)) -> Result<bool, Fault> {
        for reads in 0..MOST_READS {
            let length = match stream.read(scratch) {
                Ok(0) => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed").into()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(reads > 0),
                read => read?,
            };
            self.receive(&scratch[..length])?;
            if length < scratch.len() {
                break;
            }
        }
        Ok(true)
    }

    fn receive(&mut self, mut bytes: &[u8]) -> Result<(), Fault> {
        while !bytes.is_empty() {
            let wanted =
                if self.segment_left > 0 { self.segment_left } else { size_of::<SegmentHeader>() - self.header.len() };
            let part;
            (part, bytes) = bytes.split_at(wanted.min(bytes.len()));
            if self.segment_left > 0 {
                self.incoming.bytes.extend_from_slice(part);
                self.segment_left -= part.len();
                self.received += part.len() as u64;
                continue;
            }
            self.header.extend_from_slice(part);
            if let Ok(header) = SegmentHeader::read_from_bytes(&self.header) {
                self.header.clear();
                self.begin_segment(header)?;
            }
        }
        Ok(())
    }

    fn begin_segment(&mut self, header: SegmentHeader) -> Result<(), Fault> {
        if header.bytes as usize > MAX_SEGMENT_BYTES || header.is_goodbye > 1 {
            return Err(Fault::Fatal("a segment is malformed"));
        }
        if header.is_goodbye == 1 {
            return Err(Fault::Goodbye);
        }
        self.segment_left = header.bytes as usize;
        self.stamp_heard = Some(header.stamp);
        self.confirm(header.received)
    }

    /// The next header ends the session. What has not gone into a segment is never sent.
    pub fn say_goodbye(&mut self) {
        self.says_goodbye = true;
    }

    /// True if there is more to send than a heartbeat.
    pub fn has_unsent(&self) -> bool {
        self.next < self.length() || !self.segment.rest().is_empty() || self.is_unflushed
    }

    /// When [`Line::write_to`] must be called at the latest.
    pub fn next_heartbeat(&self) -> u64 {
        self.sent_at + HEARTBEAT
    }

    /// As much as the stream takes without blocking.
    pub fn write_to(&mut self, stream: &mut (impl Write + ?Sized), now: u64, stamp: u64) -> io::Result<()> {
        match self.write_segments(stream, now, stamp) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            result => result,
        }
    }

    fn write_segments(&mut self, stream: &mut (impl Write + ?Sized), now: u64, stamp: u64) -> io::Result<()> {
        while !self.segment.rest().is_empty() || self.fill_segment(now, stamp) {
            self.is_unflushed = true;
            match stream.write(self.segment.rest())? {
                0 => return Err(io::ErrorKind::WouldBlock.into()),
                written => self.segment.start += written,
            }
        }
        if self.is_unflushed {
            stream.flush()?;
            self.is_unflushed = false;
        }
        Ok(())
    }

    /// False if none is due.
    fn fill_segment(&mut self, now: u64, stamp: u64) -> bool {
        let is_goodbye = std::mem::take(&mut self.says_goodbye);
        if is_goodbye {
            self.outgoing.bytes.truncate(self.outgoing.start + (self.next - self.confirmed) as usize);
        }
        let is_heartbeat = now >= self.next_heartbeat();
        let owes_count = self.received - self.received_and_told >= COUNT_EVERY_BYTES;
        if self.next == self.length() && !is_heartbeat && !owes_count && !is_goodbye {
            return false;
        }
        if is_heartbeat {
            self.outgoing.shrink();
            self.incoming.shrink();
        }
        let waiting = &self.outgoing.rest()[(self.next - self.confirmed) as usize..];
        let body = &waiting[..waiting.len().min(MAX_SEGMENT_BYTES)];
        let header =
            SegmentHeader { bytes: body.len() as u32, is_goodbye: is_goodbye.into(), received: self.received, stamp };
        self.segment.start = 0;
        self.segment.bytes.clear();
        self.segment.bytes.extend_from_slice(header.as_bytes());
        self.segment.bytes.extend_from_slice(body);
        self.next += body.len() as u64;
        self.ever_sent = self.ever_sent.max(self.next);
        self.received_and_told = self.received;
        self.sent_at = now;
        true
    }

    pub fn held_bytes(&self) -> usize {
        self.outgoing.bytes.len() + self.incoming.bytes.len()
    }
}
