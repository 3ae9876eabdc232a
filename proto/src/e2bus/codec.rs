//! From jobs to sets, and from responses back to results.

use super::command::{self, Command, Guard, Kind, MAX_SET_WORDS, MAX_WRITE_WORDS, ONE_SEGMENT_WORDS, Shape, status};
use super::wire::SEGMENT_WORDS;
use crate::job::{Access, Cause, Job, Op, Packer, Position, RawPacket, Stride, TestResult};
use crate::words::{ByteOrder::Little, Writer};

/// With the status word, four full segments.
pub const MAX_RESPONSE_WORDS: usize = 4 * SEGMENT_WORDS - 1;
pub const MAX_SET_BYTES: usize = 4 * (MAX_SET_WORDS + 2);
/// A wait holds the board for about 130 µs at a time.
const RETRIES_PER_SLICE: u32 = 63;

/// B1: the core misbehaves when it takes the last word of a frame, so END is never that word.
pub fn close(out: &mut Writer) {
    out.word(command::END);
    out.word(0);
}

/// Packs as much as needs no more than `guard`. None if even the first access needs more.
pub fn pack(packer: &mut Packer, guard: Guard, out: &mut Writer) -> Option<Shape> {
    let mut shape = Shape::EMPTY;
    while let Some(access) = packer.peek() {
        let room = (out.words_left() - 2).min(MAX_SET_WORDS - shape.words);
        let (word, address, operands, count) = match access {
            Access::Read(block) | Access::Write(block) if block.count == 0 => {
                // No command moves nothing, so an empty set stands for it.
                if shape.words == 0 {
                    packer.take(0);
                    return Some(shape);
                }
                break;
            }
            Access::Read(block) => {
                let is_short = block.stride == Stride::Fixed && block.count as usize <= ONE_SEGMENT_WORDS;
                let limit = if is_short {
                    block.count as usize
                } else {
                    MAX_RESPONSE_WORDS.saturating_sub(shape.response_words)
                };
                let count = block.count.min(limit.max(1) as u32);
                (command::read(block.stride, count), block.address, [None; 2], count)
            }
            Access::Write(block) => {
                let count = block.count.min(MAX_WRITE_WORDS).min(room.saturating_sub(2).max(1) as u32);
                (command::write(block.stride, count), block.address, [None; 2], count)
            }
            Access::Modify { address, change } => {
                let (word, operand) = command::modify(change).expect("the job model offers only atomic changes");
                (word, address, [operand, None], 1)
            }
            Access::Test { address, condition, may_repeat } => {
                let (word, first, second) = command::test(condition, may_repeat.then_some(RETRIES_PER_SLICE));
                (word, address, [Some(first), second], 1)
            }
            Access::Raw(_) => break,
        };
        let parsed = Command::parse(word);
        let fits =
            |grown: &Shape| grown.guard <= guard && parsed.words <= room && grown.response_words <= MAX_RESPONSE_WORDS;
        let Some(grown) = shape.with(&parsed).filter(fits) else { break };
        for word in [Some(word), Some(address as u32)].into_iter().chain(operands).flatten() {
            out.word(word);
        }
        if let Access::Write(block) = access {
            packer.copy_data(block.data, out.reserve(4 * count as usize));
        }
        packer.take(count);
        shape = grown;
    }
    (shape.words > 0).then_some(shape)
}

/// Copies a front's commands, which must be whole, safe as one set, and without END or ERROR-CLEAR.
/// With whether they hold a long FIFO read.
pub fn copy_raw(packer: &Packer, raw: RawPacket, out: &mut Writer) -> Result<(Shape, bool), Cause> {
    let words = raw.request_words as usize;
    if words + 2 > out.words_left() {
        return Err(Cause::ExceedsMtu);
    }
    let set = out.reserve(4 * words);
    packer.copy_data(raw.request, set);
    let is_allowed = |(_, command): &(usize, Command)| !matches!(command.kind, Kind::Fill | Kind::End | Kind::Unknown);
    let shape = command::commands(set)
        .take_while(is_allowed)
        .try_fold(Shape::EMPTY, |shape, (_, command)| shape.with(&command));
    // A failed test emits one word, and the status is another.
    let is_whole = |shape: &Shape| shape.words == words && shape.response_words + 2 <= raw.reply_room as usize;
    let has_long_fifo_read = command::commands(set).any(|(_, command)| command.is_long_fifo_read());
    Ok((shape.filter(is_whole).ok_or(Cause::MalformedRequest)?, has_long_fifo_read))
}

/// The first operation that is a FIFO read of more than one segment.
pub fn long_fifo_read(job: &Job) -> Option<u32> {
    (0..job.len() as u32).find(|&index| {
        matches!(job.op(index), Op::Read(block) | Op::Verify(block) if block.stride == Stride::Fixed && block.count as usize > ONE_SEGMENT_WORDS)
    })
}

/// A set's response, split into its data and its status word.
#[derive(Clone, Copy)]
pub struct Response<'a> {
    data: &'a [u8],
    pub status: u32,
    consumed: usize,
}

impl<'a> Response<'a> {
    /// None unless it is a response that these commands can give.
    pub fn check(set: &[u8], response: &'a [u8]) -> Option<Response<'a>> {
        let (data, &last) = response.split_last_chunk()?;
        let status = u32::from_le_bytes(last) >> 16;
        let consumed = u32::from_le_bytes(last) as usize & 0xffff;
        let response = Response { data, status, consumed };
        if status == status::REJECTED {
            return (data.is_empty() && consumed == 0).then_some(response);
        }
        if Little.get(set, 0) == Some(command::ERROR_CLEAR) {
            return (data.is_empty() && (status, consumed) == (status::SUCCESS, 2)).then_some(response);
        }
        let mut emitted = 0;
        for (at, command) in command::commands(set) {
            if consumed <= at + command.words {
                let own_words = (data.len() / 4).checked_sub(emitted)?;
                let fits = match status {
                    status::SUCCESS => command.kind == Kind::End && own_words == 0,
                    _ => command.kind != Kind::End && own_words <= command.response_words.max(1),
                };
                return (fits && consumed > at).then_some(response);
            }
            emitted += command.response_words;
        }
        None
    }

    pub const NOT_RUN: Response<'static> = Response { data: &[], status: status::REJECTED, consumed: 0 };

    /// Settles every piece of a job's set. What did not run is put down to `cause`.
    pub fn settle(self, job: &mut Job, start: Position, set: &[u8], cause: Cause) {
        let mut commands = command::commands(set).take_while(|(_, command)| command.kind != Kind::End).peekable();
        if commands.peek().is_none() {
            return if self.status == status::SUCCESS {
                job.settle_write(start, 0)
            } else {
                job.settle_not_run(start, cause)
            };
        }
        let mut at = start;
        let mut data = self.data;
        for (first, command) in commands {
            let count = match command.kind {
                Kind::Write { count } => count,
                _ => command.response_words as u32,
            };
            if self.consumed <= first {
                job.settle_not_run(at, cause);
            } else if self.status != status::SUCCESS && self.consumed <= first + command.words {
                self.settle_failure(job, at, &command, self.consumed - first, data);
            } else {
                let (own, rest) = data.split_at(4 * command.response_words);
                settle_success(job, at, &command, own);
                data = rest;
            }
            at = job.after(at, count);
        }
    }

    fn settle_failure(self, job: &mut Job, at: Position, command: &Command, consumed: usize, data: &[u8]) {
        match (command.kind, self.status) {
            (Kind::Write { .. }, status::WRITE_ERROR) => {
                job.settle_failure(at, consumed.saturating_sub(3) as u32, &[], Cause::BusError)
            }
            (Kind::Read { .. }, status::READ_ERROR) => job.settle_failure(at, 0, data, Cause::BusError),
            (Kind::Modify, status::MODIFY_ERROR) => job.settle_failure(at, 0, &[], Cause::BusError),
            (Kind::Test, code) if status::TEST_FAILED.contains(&code) => {
                job.settle_test(at, TestResult::Failed(Little.get(data, 0)), 1)
            }
            (Kind::Poll { retries, .. }, code) if status::POLL_RAN_OUT.contains(&code) => {
                job.settle_test(at, TestResult::Failed(Little.get(data, 0)), retries + 1);
            }
            _ => job.settle_unknown(at, Cause::MalformedReply),
        }
    }
}

fn settle_success(job: &mut Job, at: Position, command: &Command, data: &[u8]) {
    match command.kind {
        Kind::Write { count } => job.settle_write(at, count),
        Kind::Read { .. } => job.settle_read(at, data),
        Kind::Modify => job.settle_modify(at, Little.get(data, 0)),
        Kind::Poll { retries, .. } => {
            job.settle_test(at, TestResult::Passed, 1 + retries.saturating_sub(Little.get(data, 0).unwrap_or(0)))
        }
        _ => job.settle_test(at, TestResult::Passed, 1),
    }
}
