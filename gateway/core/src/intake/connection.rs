//! One connection to the ControlHub port: chunks in, one job per packet, chunks out.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::os::fd::OwnedFd;
use std::time::Duration;

use crateway_proto::controlhub::opening;
use crateway_proto::controlhub::wire::{self, HubRecord, ReplyHeader, code};
use crateway_proto::engine::Notice;
use crateway_proto::job::{Cause, JobId, Jobs, Op, RawPacket, Summary};
use crateway_proto::net::{IP_UDP_HEADER_BYTES, MAX_MTU};
use crateway_proto::target::{Endpoint, Target};
use crateway_proto::time::Time;
use rustc_hash::FxHashMap;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown};
use zerocopy::IntoBytes;

use super::{IntakeContext, Phase};
use crate::config::limits::{CHUNK_BYTES, CONNECTION_BACKLOG_BYTES, CONNECTION_PACKETS};
use crate::identity::{Caller, Client, Identity};
use crate::inheritance::PausedConnection;
use crate::reporting::Event;
use crate::scheduler::{ClientId, Finished, Patience, Submission};
use crate::status::{ClientCounts, ClientStatus, DropCause};

/// A client that was sending ahead when a packet failed has more on its way. That is refused too
/// for this long, or a block write would go on with a gap in it.
const GAP_MEMORY: Duration = Duration::from_millis(100);
const GAP_MEMORY_AFTER_START: Duration = Duration::from_millis(300);
/// While this many packets are still with the board, replies wait a moment to share a system call.
const GATHER_FROM_PACKETS: usize = 12;
const GATHER_FOR: Duration = Duration::from_micros(80);
const MIN_READ_BYTES: usize = 1024;

struct Packet {
    board: SocketAddrV4,
    job: Option<JobId>,
    summary: Option<Summary>,
    ends_chunk: bool,
}

/// What a connection needs next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    AnotherTurn,
    /// Its next packet is for this other worker's board.
    Worker(usize),
    /// It is one of our own clients, and wants whole jobs.
    Desk,
    Closing,
}

/// One client of the ControlHub port. It turns requests into jobs, and their ends into replies.
pub struct Connection {
    /// TCP, or one end of a socket pair whose other end speaks TLS.
    pub stream: OwnedFd,
    pub client: Client,
    input: Vec<u8>,
    /// `input[..consumed]` has been dealt with.
    consumed: usize,
    /// Bytes of the current chunk that are left, which start with a whole record.
    chunk_left: usize,
    packets: VecDeque<Packet>,
    first_tag: u32,
    /// Of the jobs of `packets`.
    job_bytes: usize,
    /// What its intake has counted for it.
    pub counted_bytes: usize,
    output: Vec<u8>,
    /// `output[..complete]` is whole chunks. uHAL blocks on a chunk whose start it has seen.
    complete: usize,
    gathering_since: Option<Time>,
    /// Boards on which a packet has left a gap, each with until when later ones are refused.
    gaps: FxHashMap<SocketAddrV4, Time>,
    pub may_read: bool,
    pub may_write: bool,
    pub peer_closed: bool,
    input_ended: bool,
    output_failed: bool,
    pub is_queued: bool,
    counts: ClientCounts,
}

impl Connection {
    pub fn new(stream: OwnedFd, client: Client) -> Connection {
        Connection {
            stream,
            client,
            input: Vec::new(),
            consumed: 0,
            chunk_left: 0,
            packets: VecDeque::new(),
            first_tag: 0,
            job_bytes: 0,
            counted_bytes: 0,
            output: Vec::new(),
            complete: 0,
            gathering_since: None,
            gaps: FxHashMap::default(),
            may_read: true,
            may_write: true,
            peer_closed: false,
            input_ended: false,
            output_failed: false,
            is_queued: false,
            counts: ClientCounts::default(),
        }
    }

    /// None if the state makes no sense.
    pub fn resume(stream: OwnedFd, client: Client, paused: PausedConnection) -> Option<Connection> {
        let PausedConnection { input, chunk_left, output, complete, gaps, .. } = paused;
        let is_sound = complete <= output.len()
            && (chunk_left == 0 || wire::split_request(input.get(..chunk_left)?).is_some())
            && (complete == output.len() || (complete + 4 <= output.len() && chunk_left > 0));
        // The new gateway's clock has only just started.
        let gaps = gaps.into_iter().map(|board| (board, Time::ZERO + GAP_MEMORY_AFTER_START)).collect();
        is_sound.then(|| Connection { input, chunk_left, output, complete, gaps, ..Connection::new(stream, client) })
    }

    /// It has no packet with a board.
    pub fn is_idle(&self) -> bool {
        self.packets.is_empty()
    }

    /// It must be idle.
    pub fn pause(mut self, now: Time) -> (OwnedFd, PausedConnection) {
        self.gaps.retain(|_, until| now < *until || self.complete > 0);
        let paused = PausedConnection {
            name: self.client.name,
            user: self.client.identity.user.clone(),
            address: self.client.identity.address,
            input: self.input.split_off(self.consumed),
            chunk_left: self.chunk_left,
            output: self.output,
            complete: self.complete,
            gaps: self.gaps.into_keys().collect(),
        };
        (self.stream, paused)
    }

    pub fn into_caller(self) -> Caller {
        let identity = Identity { is_uhal: false, ..Identity::clone(&self.client.identity) };
        Caller { stream: self.stream, received: self.input, identity, permit: Some(self.client.permit) }
    }

    #[inline]
    pub fn finish(&mut self, finished: &Finished, cx: &mut IntakeContext) {
        let packet = &mut self.packets[finished.tag.wrapping_sub(self.first_tag) as usize];
        packet.summary = Some(finished.summary);
        let board = packet.board;
        if finished.summary.leaves_gap() && (self.packets.len() > 1 || self.has_more_input()) {
            self.note_gap(board, cx.now);
        }
    }

    /// True if the client has sent more than has been made into jobs, even if it is still in the socket.
    #[cold]
    fn has_more_input(&self) -> bool {
        self.consumed < self.input.len() || rustix::io::ioctl_fionread(&self.stream).is_ok_and(|bytes| bytes > 0)
    }

    #[cold]
    fn note_gap(&mut self, board: SocketAddrV4, now: Time) {
        // While replies are unsent, the client cannot know of any gap.
        if self.complete == 0 && self.gaps.len() >= 2 * CONNECTION_PACKETS {
            self.gaps.retain(|_, until| now < *until);
        }
        self.gaps.insert(board, now + GAP_MEMORY);
    }

    #[cold]
    fn is_behind_gap(&mut self, board: SocketAddrV4, now: Time) -> bool {
        let is_behind = self.gaps.get(&board).is_some_and(|&until| now < until || self.complete > 0);
        if !is_behind {
            self.gaps.remove(&board);
        }
        is_behind
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.input.capacity() + self.output.capacity() + self.job_bytes
    }

    pub fn status(&self) -> ClientStatus {
        ClientStatus { name: self.client.name.clone(), counts: self.counts }
    }

    pub fn shrink(&mut self) {
        self.input.drain(..std::mem::take(&mut self.consumed));
        self.input.shrink_to_fit();
        self.output.shrink_to_fit();
    }

    /// Ends it as soon as its packets are back from the boards, and answers none of them.
    pub fn evict(&mut self, cx: &mut IntakeContext) {
        if !std::mem::replace(&mut self.output_failed, true) {
            self.complain(DropCause::QueuedBytes, cx);
        }
        let _ = rustix::net::shutdown(&self.stream, Shutdown::Both);
        self.input = Vec::new();
        self.consumed = 0;
        self.chunk_left = 0;
        self.input_ended = true;
        self.write();
    }

    /// Sends what is ready, then takes what has come.
    #[inline]
    pub fn serve(&mut self, id: usize, cx: &mut IntakeContext) -> Need {
        self.reply(cx.scheduler.jobs());
        let may_gather = self.complete > 0 && self.may_write && self.packets.len() >= GATHER_FROM_PACKETS;
        if !may_gather || cx.now >= *self.gathering_since.get_or_insert(cx.now) + GATHER_FOR {
            self.gathering_since = None;
            self.write();
        }
        let mut need = self.admit(id, cx);
        if need.is_none() && self.may_read && !self.input_ended {
            self.read();
            need = self.admit(id, cx);
        }
        match need {
            _ if self.gathering_since.is_some() => Need::AnotherTurn,
            _ if self.packets.front().is_some_and(|packet| packet.summary.is_some()) => Need::AnotherTurn,
            Some(Need::Worker(_)) if !self.packets.is_empty() => Need::Nothing,
            Some(need) => need,
            None if !self.input_ended => {
                if self.may_read {
                    Need::AnotherTurn
                } else {
                    Need::Nothing
                }
            }
            None if self.packets.is_empty() && self.complete == 0 => Need::Closing,
            None => Need::Nothing,
        }
    }

    fn read(&mut self) {
        self.input.drain(..self.consumed);
        self.consumed = 0;
        self.input.reserve(MIN_READ_BYTES);
        match rustix::net::recv(&self.stream, spare_capacity(&mut self.input), RecvFlags::DONTWAIT) {
            Ok((0, _)) => self.input_ended = true,
            // A short read has emptied the socket, but the end of the stream needs a read of its own.
            Ok(_) if self.input.len() < self.input.capacity() => self.may_read = self.peer_closed,
            Ok(_) if self.input.len() < CONNECTION_BACKLOG_BYTES / 2 => self.input.reserve(self.input.len()),
            Ok(_) | Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => self.may_read = false,
            Err(_) => self.input_ended = true,
        }
    }

    /// Turns records into jobs. None if it stopped for want of input.
    #[inline]
    fn admit(&mut self, id: usize, cx: &mut IntakeContext) -> Option<Need> {
        loop {
            let is_full = self.packets.len() >= CONNECTION_PACKETS || self.complete >= CONNECTION_BACKLOG_BYTES;
            if is_full || cx.phase == Phase::Paused {
                return Some(Need::Nothing);
            }
            if self.counts.requests == 0 && self.consumed == 0 && cx.has_desk && self.asks_for_desk() {
                return Some(Need::Desk);
            }
            while self.chunk_left == 0 {
                self.begin_chunk(cx)?;
            }
            let input = std::mem::take(&mut self.input);
            let need = self.admit_record(id, &input[self.consumed..][..self.chunk_left], cx);
            self.input = input;
            if need.is_some() {
                return need;
            }
        }
    }

    #[cold]
    fn asks_for_desk(&self) -> bool {
        let first_chunk = wire::chunk_length(&self.input).and_then(|length| self.input[4..].get(..length));
        first_chunk.is_some_and(|body| opening::is_knock(body) || opening::unmark(body).is_some())
    }

    /// Nothing of a chunk runs until all of it has come. None if it has not.
    fn begin_chunk(&mut self, cx: &mut IntakeContext) -> Option<()> {
        let stream = &self.input[self.consumed..];
        let length = wire::chunk_length(stream)?;
        let body = if length <= CHUNK_BYTES { stream[4..].get(..length)? } else { &[] };
        let mut rest = body;
        let mut reply_bytes = 0;
        while let Some((record, after)) = wire::split_request(rest) {
            reply_bytes += size_of::<ReplyHeader>() + wire::classify(record.packet).map_or(0, |(_, bytes)| bytes);
            rest = after;
        }
        if length.max(reply_bytes) > CHUNK_BYTES {
            self.complain(DropCause::OversizedChunk, cx);
            self.input_ended = true;
            self.consumed = self.input.len();
            return None;
        }
        let is_malformed = !rest.is_empty() || length == 0;
        self.consumed += 4;
        if reply_bytes > 0 && length.is_multiple_of(4) {
            self.chunk_left = length
        } else {
            self.consumed += length
        }
        if is_malformed {
            self.complain(DropCause::MalformedChunk, cx);
        }
        Some(())
    }

    fn complain(&mut self, drop: DropCause, cx: &mut IntakeContext) {
        self.counts.malformed += 1;
        cx.complain_of(&self.client.identity, drop);
    }

    #[inline]
    fn admit_record(&mut self, id: usize, chunk: &[u8], cx: &mut IntakeContext) -> Option<Need> {
        let (record, rest) = wire::split_request(chunk).expect("the chunk starts with a whole record");
        let owner = Endpoint::Udp(record.board).owner(cx.workers);
        if owner != cx.worker {
            return Some(Need::Worker(owner));
        }
        let ends_chunk = wire::split_request(rest).is_none();
        let left = if ends_chunk { 0 } else { rest.len() };
        self.consumed += chunk.len() - left;
        self.chunk_left = left;
        self.counts.requests += 1;
        let (job, summary) = match self.submit(id, record, cx) {
            Ok(job) => (Some(job), None),
            Err(cause) => (None, Some(Summary::refused(cause))),
        };
        self.packets.push_back(Packet { board: record.board, job, summary, ends_chunk });
        None
    }

    #[inline]
    fn submit(&mut self, id: usize, record: HubRecord, cx: &mut IntakeContext) -> Result<JobId, Cause> {
        let Some((protocol, reply_bytes)) = wire::classify(record.packet) else {
            self.complain(DropCause::MalformedRequest, cx);
            return Err(Cause::MalformedRequest);
        };
        let target = Target { protocol, endpoint: Endpoint::Udp(record.board) };
        if record.packet.len().max(reply_bytes) > MAX_MTU {
            let notice = Notice::ExceedsMtu {
                bytes: record.packet.len().max(reply_bytes),
                limit: MAX_MTU - IP_UDP_HEADER_BYTES,
            };
            cx.reporter.log(Event::Board { target, notice });
            if self.chunk_left > 0 || !self.packets.is_empty() {
                self.note_gap(record.board, cx.now);
            }
            cx.drops.count(DropCause::ExceedsMtu);
            return Err(Cause::ExceedsMtu);
        }
        if cx.phase == Phase::Draining {
            cx.drops.count(DropCause::Draining);
            return Err(Cause::GatewayLost);
        }
        if !self.gaps.is_empty() && self.is_behind_gap(record.board, cx.now) {
            return Err(Cause::EarlierFailure);
        }
        let (job_id, job) = cx.scheduler.jobs().create();
        let request_words = record.packet.len() as u32 / 4;
        let reply_room = reply_bytes as u32 / 4;
        job.data.own.extend_from_slice(record.packet);
        job.data.own.resize(record.packet.len() + reply_bytes, 0);

        job.push(Op::Raw(RawPacket { request: 0, request_words, reply: request_words, reply_room }));
        let submission = Submission {
            strand: 0,
            client: ClientId::Connection(id),
            tag: self.first_tag.wrapping_add(self.packets.len() as u32),
            target,
            job: job_id,
            patience: Patience::OfThePort,
        };
        cx.accept(&self.client.identity, submission)?;
        self.job_bytes += record.packet.len() + reply_bytes;
        Ok(job_id)
    }

    /// One reply chunk for each request chunk, with its records in the same order.
    #[inline]
    fn reply(&mut self, jobs: &mut Jobs) {
        while let Some(&Packet { board, job, summary: Some(summary), ends_chunk }) = self.packets.front() {
            if self.output.len() == self.complete {
                self.output.extend_from_slice(&[0; 4]);
            }
            let code = wire::code_for(summary);
            let packet = job.filter(|_| code == code::SUCCESS).map_or(&[][..], |job| jobs.get(job).raw_reply());
            self.output.extend_from_slice(ReplyHeader::new(board, code, packet.len()).as_bytes());
            self.output.extend_from_slice(packet);
            if ends_chunk {
                let length = (self.output.len() - self.complete - 4) as u32;
                self.output[self.complete..][..4].copy_from_slice(&length.to_be_bytes());
                self.complete = self.output.len();
            }
            if let Some(job) = job {
                self.job_bytes -= jobs.get(job).data.own.len();
                jobs.remove(job);
            }
            self.counts.outcomes.note(summary.outcome);
            self.packets.pop_front();
            self.first_tag = self.first_tag.wrapping_add(1);
        }
    }

    #[inline]
    fn write(&mut self) {
        while self.complete > 0 && (self.may_write || self.output_failed) {
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            let sent = match rustix::net::send(&self.stream, &self.output[..self.complete], flags) {
                Ok(sent) => sent,
                Err(Errno::INTR) => 0,
                Err(Errno::AGAIN) => {
                    self.may_write = false;
                    return;
                }
                Err(_) => {
                    // What a client sent before it left still runs, as it does with ControlHub.
                    self.output_failed = true;
                    self.complete
                }
            };
            self.output.drain(..sent);
            self.complete -= sent;
        }
    }
}
