//! The messages of `e2bus_gw`'s ZeroMQ interface, which are little-endian. A request is checked, and cut
//! into sets that are safe on either core.

use std::ops::Range;

use super::command::{self, ERROR_CLEAR, Kind, Shape};

/// 4 MiB. One request of e2lib's can ask for 1.6 MiB.
const MAX_RESPONSE_WORDS: usize = 1 << 20;

/// The status word has 11 bits for it.
const CONSUMED_MASK: u32 = 0x7ff;

/// Statuses that the core never gives.
pub mod status {
    pub const REFUSED: u32 = 0xff;
    pub const NOT_RUN: u32 = 0xfe;
    pub const UNKNOWN: u32 = 0xfd;
}

/// The last word of a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusWord {
    pub status: u32,
    /// Command words that the board took.
    pub consumed: usize,
}

impl StatusWord {
    pub fn parse(word: u32) -> StatusWord {
        StatusWord { status: word >> 16, consumed: (word & CONSUMED_MASK) as usize }
    }
}

/// A message's id, which its reply repeats, and the rest of it.
pub fn split_id(message: &[u8]) -> ([u8; 2], &[u8]) {
    message.split_first_chunk().map_or(([0; 2], &[]), |(&id, rest)| (id, rest))
}

pub fn reply(set_number: u16, id: [u8; 2], data: &[u32], last: StatusWord) -> Vec<u8> {
    let length = 8 + 4 * data.len() as u32;
    let status_word = last.status << 16 | last.consumed as u32 & CONSUMED_MASK;
    let words = [length, length].into_iter().chain(data.iter().copied()).chain([status_word]);
    set_number.to_le_bytes().into_iter().chain(id).chain(words.flat_map(u32::to_le_bytes)).collect()
}

/// The words of a request that go into one set.
pub struct Part {
    pub words: Range<usize>,
    pub response_words: usize,
}

/// How the board would have ended the set, had everything before succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// With so many words consumed.
    Success(usize),
    UnknownOpcode(usize),
}

/// After an error the core rejects every set, until one clears its latch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Latch {
    Clear,
    Set,
}

/// One client's set of commands, cut into the parts that run as jobs.
pub struct Request {
    pub words: Vec<u32>,
    /// It starts with an ERROR-CLEAR that has a latch to clear.
    pub clears_latch: bool,

    pub parts: Vec<Part>,
    pub ending: Ending,
}

impl Request {
    /// `message` starts after the request's id.
    pub fn parse(message: &[u8], latch: Latch) -> Result<Request, String> {
        let [low, high, a, b, c, d, ref set @ ..] = *message else {
            return Err("it is shorter than its header".to_owned());
        };
        let length = usize::from(u16::from_le_bytes([low, high]));
        let buffer_bytes = u32::from_le_bytes([a, b, c, d]) as usize;
        if length != set.len() || !length.is_multiple_of(4) {
            return Err(format!("it announces {length} bytes of commands and holds {}", set.len()));
        }
        let words: Vec<_> = set.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        let clears_latch = latch == Latch::Set && words.first().is_some_and(|word| word >> 28 == ERROR_CLEAR >> 28);
        let first = usize::from(clears_latch);
        let mut request = Request { ending: Ending::Success(words.len()), words, clears_latch, parts: Vec::new() };
        request.split(first, &set[4 * first..])?;
        let response_words = 1 + request.parts.iter().map(|part| part.response_words).sum::<usize>();
        if 4 + 4 * response_words > buffer_bytes || response_words > MAX_RESPONSE_WORDS {
            return Err(format!(
                "its response of {response_words} words exceeds its buffer of {buffer_bytes} bytes, or the limit of {MAX_RESPONSE_WORDS} words"
            ));
        }
        Ok(request)
    }

    fn split(&mut self, first: usize, set: &[u8]) -> Result<(), String> {
        let mut shape = Shape::EMPTY;
        for (at, command) in command::commands(set).map(|(at, command)| (first + at, command)) {
            match command.kind {
                Kind::End => self.ending = Ending::Success(at + 1),
                Kind::Unknown => self.ending = Ending::UnknownOpcode(at),
                Kind::Fill => {
                    return Err(format!("the write at word {at} repeats one data word, which hangs the core"));
                }
                _ if at + command.words > self.words.len() => {
                    return Err(format!("the command at word {at} is cut short"));
                }
                _ => match shape.with(&command).zip(self.parts.last_mut()) {
                    Some((grown, part)) => {
                        (shape, part.words.end, part.response_words) = (grown, at + command.words, grown.response_words)
                    }
                    None => {
                        shape = Shape::EMPTY.with(&command).expect("any one command fits a set");
                        self.parts.push(Part { words: at..at + command.words, response_words: shape.response_words });
                    }
                },
            }
        }
        Ok(())
    }
}
