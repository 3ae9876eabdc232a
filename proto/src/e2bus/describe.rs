//! Frames in words.

use super::command::{self, ERROR_CLEAR, Kind};
use super::wire::{self, SET, UplinkRecord, VERSION};
use crate::describe::{Description, Touch, Words, values};
use crate::traffic::Direction;
use crate::words::ByteOrder::Little;

pub(super) fn describe(frame: &[u8], direction: Direction, out: &mut Description) {
    if direction == Direction::ToBoard {
        return downlink(frame, out);
    }
    for record in wire::uplink(frame) {
        match record {
            UplinkRecord::Interrupt(lines) => out.line(format_args!("interrupt {lines:#04x}")),
            UplinkRecord::SetAck(number) => out.line(format_args!("ack of set {number}")),
            UplinkRecord::QueryReply => out.line("query reply"),
            UplinkRecord::Malformed => out.unreadable(frame),
            UplinkRecord::Segment(segment) => {
                let mut words = Words::new(segment.words, Little).map(u64::from).collect::<Vec<_>>();
                let status = words
                    .pop_if(|_| segment.is_last)
                    .map(|word| format!("; status {}", word >> 16))
                    .unwrap_or_default();
                out.line(format_args!("segment {}{}{status}", segment.ack.segment, values(words.into_iter())));
            }
        }
    }
}

fn downlink(frame: &[u8], out: &mut Description) {
    let Some(records) = frame.strip_prefix(&VERSION) else { return out.unreadable(frame) };
    let acks = records.as_chunks::<4>().0.iter().take_while(|ack| ack[0] >= 0x80).count();
    match records[4 * acks..] {
        _ if frame.starts_with(&wire::RESET) => out.line("reset"),
        _ if frame.starts_with(&wire::BROADCAST_QUERY) => out.line("query"),
        [SET, high, low, _, ref set @ ..] => {
            out.line(format_args!("set {}, {acks} acks", u16::from_be_bytes([high, low])));
            for (at, command) in command::commands(set) {
                let (name, count) = match command.kind {
                    Kind::Write { count } => ("write", count),
                    Kind::Read { is_fifo } => {
                        (if is_fifo { "read FIFO" } else { "read" }, command.response_words as u32)
                    }
                    Kind::Modify => ("modify", 1),
                    Kind::Test => ("test", 1),
                    Kind::Poll { .. } => ("poll", 1),
                    Kind::End => return,
                    _ if Little.get(set, at) == Some(ERROR_CLEAR) => return out.line("clear the error"),
                    _ => return out.unreadable(frame),
                };
                let touch = match command.kind {
                    Kind::Write { .. } => Touch::WRITES,
                    Kind::Modify => Touch::Changes(command::bits_changed_by(Words::new(set, Little).skip(at))),
                    _ => Touch::Reads,
                };
                out.request(name, touch, count, Words::new(set, Little).skip(at + 1).take(command.words - 1));
            }
        }
        _ => out.line(format_args!("{acks} acks")),
    }
}
