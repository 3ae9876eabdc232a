//! From jobs to control packets, and from replies back to results.

use super::CAPABILITIES;
use super::reply::{Answer, ReplyWalk};
use super::wire::{self, Kind, MAX_TRANSACTION_WORDS, Transaction, info};
use crate::counters::Counter;
use crate::engine::{Context, EngineSettings, Notice};
use crate::job::{
    Access, AfterError, Block, Cause, Change, Job, JobId, Packer, Position, RawPacket, Space, Stride, Transfer,
};
use crate::words::{ByteOrder, Writer};

/// What must be remembered about a packet, beside its bytes, to settle its reply.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub job: JobId,
    start: Position,
    /// The first two words of a raw packet as its client wrote them.
    client_head: Option<[u8; 8]>,
    pub length: usize,
    pub reply_length: usize,
}

/// Packs a job's operations into IPbus 2.0 transactions, and settles them from the reply.
pub(crate) struct Codec {
    /// Goes in the first transaction's id. Every uHAL client numbers transactions from 0, so
    /// without it another master's reply could pass for ours.
    tag: u16,
    is_said_to_run_past_errors: bool,
    /// The board has shown it, so no setting takes it back.
    has_run_past_error: bool,
}

impl Codec {
    pub fn new(seed: u32, settings: &EngineSettings) -> Codec {
        Codec {
            tag: seed as u16 & 0xfff,
            is_said_to_run_past_errors: settings.runs_past_errors,
            has_run_past_error: false,
        }
    }

    pub fn reconfigure(&mut self, settings: &EngineSettings) {
        self.is_said_to_run_past_errors = settings.runs_past_errors;
    }

    #[inline]
    pub fn after_error(&self) -> AfterError {
        if self.is_said_to_run_past_errors || self.has_run_past_error { AfterError::RunsOn } else { AfterError::Stops }
    }

    /// Never 0, the first id of every uHAL client, nor the small numbers after it.
    #[inline]
    pub fn next_tag(&mut self) -> u16 {
        self.tag = if (0x100..0xfff).contains(&self.tag) { self.tag + 1 } else { 0x100 };
        self.tag
    }

    /// Builds the job's next packet. The buffer's length bounds the reply too. A raw packet that
    /// cannot be sent stops its job, and gives None.
    #[inline]
    pub fn encode(&mut self, cx: &mut Context, job: JobId, packet_id: u16, buffer: &mut [u8]) -> Option<Request> {
        let tag = self.next_tag();
        let mut packer = Packer::new(cx.jobs.get(job), &CAPABILITIES, self.after_error());
        let mut request = Request { job, start: packer.start(), client_head: None, length: 0, reply_length: 0 };
        let Some(Access::Raw(raw)) = packer.peek() else {
            (request.length, request.reply_length) =
                pack(&mut packer, packet_id, tag, buffer, |packer, _, words| packer.take(words));
            return Some(request);
        };
        match copy_raw(&packer, raw, buffer) {
            Ok((order, reply_length)) => {
                request.client_head = buffer.first_chunk().copied();
                request.length = raw.request_words as usize * 4;
                request.reply_length = reply_length;
                let first = order.get(buffer, 1)?;
                order.set(buffer, 0, wire::control_header(packet_id));
                order.set(buffer, 1, wire::with_transaction_id(first, tag));
                packer.take(1);
                Some(request)
            }
            Err(notice) => {
                cx.notices.push(notice);
                cx.jobs.get(job).stop(if let Notice::Trouble(cause) = notice { cause } else { Cause::ExceedsMtu });
                None
            }
        }
    }

    /// Whether `reply`, which has the packet's id, really answers `packet`.
    #[inline]
    pub fn check(packet: &[u8], reply: &[u8]) -> Result<(), Cause> {
        if reply.len() < 8 || !reply.len().is_multiple_of(4) {
            return Err(Cause::MalformedReply);
        }
        if packet[..4] != reply[..4] {
            return Err(Cause::SecondMaster);
        }
        let mut walk = ReplyWalk::new(packet, reply);
        let mut transactions = wire::transactions(packet, walk.order).enumerate();
        transactions.try_for_each(|(index, asked)| match walk.answer_to(asked) {
            Answer::Unreadable if index == 0 && !walk.echoes(1, asked) => Err(Cause::SecondMaster),
            Answer::Unreadable if !walk.after_error && walk.at * 4 < reply.len() => Err(Cause::MalformedReply),
            _ => Ok(()),
        })?;
        if walk.after_error || walk.at * 4 == reply.len() { Ok(()) } else { Err(Cause::MalformedReply) }
    }

    /// Settles every piece of a packet from its checked reply.
    #[inline]
    pub fn settle(&mut self, cx: &mut Context, request: &Request, packet: &[u8], reply: &[u8]) {
        let Some(job) = cx.jobs.listening(request.job) else { return };
        job.answered(cx.now);
        let mut walk = ReplyWalk::new(packet, reply);
        if let Some(mut head) = request.client_head {
            if tells_of_bus_error(packet, reply) {
                cx.counters.count(Counter::BusErrorsPassedOn);
            }
            let client_id = walk.order.get(&head, 1).unwrap_or(0) >> 16;
            let first = walk.order.get(reply, 1).unwrap_or(0);
            walk.order.set(&mut head, 1, wire::with_transaction_id(first, client_id as u16));
            return job.settle_raw(request.start, &head, reply);
        }
        let mut at = request.start;
        let mut ran_on = false;
        for asked in wire::transactions(packet, walk.order) {
            let after_error = walk.after_error;
            let answer = walk.answer_to(asked);
            ran_on |= after_error && !matches!(answer, Answer::Skipped);
            settle_piece(job, at, asked, answer);
            at = job.after(at, asked.words.into());
        }
        if ran_on && self.after_error() == AfterError::Stops {
            cx.notices.push(Notice::RunsPastErrors);
        }
        self.has_run_past_error |= ran_on;
    }

    /// Settles every piece of a packet that is known not to have run.
    pub fn settle_not_run(cx: &mut Context, request: &Request, packet: &[u8], cause: Cause) {
        let Some(job) = cx.jobs.listening(request.job) else { return };
        if request.client_head.is_some() {
            return job.settle_not_run(request.start, cause);
        }
        wire::transactions(packet, ByteOrder::Little).fold(request.start, |at, asked| {
            job.settle_not_run(at, cause);
            job.after(at, asked.words.into())
        });
    }
}

#[inline]
pub(crate) fn tells_of_bus_error(packet: &[u8], reply: &[u8]) -> bool {
    let mut walk = ReplyWalk::new(packet, reply);
    wire::transactions(packet, walk.order)
        .any(|asked| matches!(walk.answer_to(asked), Answer::Failed { cause: Cause::BusError | Cause::BusTimeout, .. }))
}

pub(crate) fn copy_raw(packer: &Packer, raw: RawPacket, buffer: &mut [u8]) -> Result<(ByteOrder, usize), Notice> {
    const MALFORMED: Notice = Notice::Trouble(Cause::MalformedRequest);
    let length = raw.request_words as usize * 4;
    let limit = buffer.len();
    let packet = buffer.get_mut(..length).ok_or(Notice::ExceedsMtu { bytes: length, limit })?;
    packer.copy_data(raw.request, packet);
    let (order, _) = wire::parse_control_header(packet).ok_or(MALFORMED)?;
    match wire::reply_length(packet).ok_or(MALFORMED)? {
        bytes if bytes > limit => Err(Notice::ExceedsMtu { bytes, limit }),
        bytes if bytes > raw.reply_room as usize * 4 => Err(MALFORMED),
        bytes => Ok((order, bytes)),
    }
}

/// Returns the lengths of the request and of its reply. Little-endian, as uHAL sends it: some
/// boards know no other order. `take` must tell the packer of each piece.
#[inline]
pub(crate) fn pack(
    packer: &mut Packer,
    packet_id: u16,
    tag: u16,
    buffer: &mut [u8],
    mut take: impl FnMut(&mut Packer, Access, u32),
) -> (usize, usize) {
    let limit = buffer.len() / 4;
    let mut out = Writer::new(buffer, ByteOrder::Little);
    out.word(wire::control_header(packet_id));
    let mut id = tag;
    let mut reply_words = 1;
    while let Some(access) = packer.peek() {
        let request_room = out.words_left();
        let reply_room = limit - reply_words;
        let (address, (kind, words)) = match access {
            Access::Read(block) => (block.address, shape(&block, Transfer::Read, reply_room.saturating_sub(1))),
            Access::Write(block) => (block.address, shape(&block, Transfer::Write, request_room.saturating_sub(2))),
            Access::Modify { address, change: Change::Add(_) } => (address, (Kind::ModifySum, 1)),
            Access::Modify { address, .. } => (address, (Kind::ModifyBits, 1)),
            Access::Raw(_) | Access::Test { .. } => break,
        };
        let transaction = Transaction { id, words, kind, info: info::REQUEST };
        if transaction.request_words() > request_room || transaction.reply_data_words() >= reply_room {
            break;
        }
        out.word(transaction.header());
        out.word(address as u32);
        match access {
            Access::Write(block) => packer.copy_data(block.data, out.reserve(usize::from(words) * 4)),
            Access::Modify { change: Change::Add(addend), .. } => out.word(addend),
            Access::Modify { change: Change::Bits { and, or }, .. } => {
                out.word(and);
                out.word(or);
            }
            _ => {}
        }
        take(packer, access, words.into());
        reply_words += 1 + transaction.reply_data_words();
        id = (id + 1) & 0xfff;
    }
    (out.length(), reply_words * 4)
}

/// The transaction for the start of a block, with room for so many data words.
#[inline]
fn shape(block: &Block, transfer: Transfer, room: usize) -> (Kind, u8) {
    let (kinds, most) = match (block.space, block.stride) {
        // The document counts configuration addresses up and the firmware does not.
        (Space::Configuration, _) => ([Kind::ReadConfiguration, Kind::WriteConfiguration], 1),
        (Space::Bus, Stride::Rising) => ([Kind::Read, Kind::Write], MAX_TRANSACTION_WORDS),
        (Space::Bus, Stride::Fixed) => ([Kind::ReadFixed, Kind::WriteFixed], MAX_TRANSACTION_WORDS),
        (Space::Bus, Stride::Falling) => ([Kind::Read, Kind::Write], 1),
    };
    (kinds[transfer as usize], block.count.min(most).min(room.max(1) as u32) as u8)
}

#[inline]
fn settle_piece(job: &mut Job, at: Position, asked: Transaction, answer: Answer) {
    match answer {
        Answer::Done(_) if asked.kind.is_write() => job.settle_write(at, asked.words.into()),
        Answer::Done(data) if asked.kind.is_modify() => job.settle_modify(at, ByteOrder::Little.get(data, 0)),
        Answer::Done(data) => job.settle_read(at, data),
        Answer::Failed { words, data, cause } => job.settle_failure(at, words, data, cause),
        Answer::Skipped => job.settle_not_run(at, Cause::EarlierFailure),
        Answer::Unreadable => job.settle_unknown(at, Cause::MalformedReply),
    }
}
