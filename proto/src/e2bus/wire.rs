//! Frames, from the version field on. Numbers are big-endian, and command words little-endian.

pub const VERSION: [u8; 2] = [0, 1];
pub const MAX_ACKS: usize = 127;
pub const SEGMENT_WORDS: usize = 251;
/// Set and segment numbers have 15 bits.
pub const NUMBERS: u64 = 1 << 15;

pub const SET: u8 = 0x5a;
const NOTHING: u8 = 0x51;
const INTERRUPT: u8 = 0x59;
const QUERY_REPLY: u8 = 0x71;
/// B8: any other special code, and a query that is not broadcast, can stop a board for good.
pub const RESET: [u8; 4] = [0, 1, 0x5b, 1];
pub const BROADCAST_QUERY: [u8; 4] = [0, 1, 0x5b, 0];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    pub segment: u16,
    /// Of the latest copy: the board times its repeats by it.
    pub timestamp: [u8; 2],
}

/// Builds a frame of acks, closed by a set if there is one.
pub fn downlink(frame: &mut Vec<u8>, acks: impl Iterator<Item = Ack>, set: Option<(u16, &[u8])>) {
    frame.clear();
    frame.extend(VERSION);
    for ack in acks.take(MAX_ACKS) {
        frame.extend((0x8000 | ack.segment).to_be_bytes());
        frame.extend(ack.timestamp);
    }
    let Some((number, commands)) = set else { return frame.push(NOTHING) };
    let [high, low] = number.to_be_bytes();
    frame.extend([SET, high, low, 0]);
    frame.extend_from_slice(commands);
}

/// The room that a set takes in the board's ring. A short frame's padding is stored with it.
pub fn footprint(command_bytes: usize) -> usize {
    (4 + command_bytes).max(44)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    pub ack: Ack,
    /// The low bits of its set's number.
    pub set: u8,
    pub is_last: bool,
    pub words: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UplinkRecord<'a> {
    Interrupt(u8),
    SetAck(u16),
    Segment(Segment<'a>),
    QueryReply,
    Malformed,
}

pub fn uplink(frame: &[u8]) -> impl Iterator<Item = UplinkRecord<'_>> {
    let mut rest = frame.strip_prefix(&VERSION).unwrap_or(&[0]);
    std::iter::from_fn(move || {
        let (record, after): (_, &[u8]) = match *rest {
            [] | [NOTHING, ..] => return None,
            [INTERRUPT, lines, ref after @ ..] => (UplinkRecord::Interrupt(lines), after),
            [high @ 0x80..=0xff, low, ref after @ ..] => {
                (UplinkRecord::SetAck(u16::from_be_bytes([high & 0x7f, low])), after)
            }
            [QUERY_REPLY, ..] => (UplinkRecord::QueryReply, &[]),
            [SET, set, early, late, count @ 1..=251, 0, low, high, ref words @ ..]
                if words.len() >= 4 * usize::from(count) =>
            {
                let ack = Ack { segment: u16::from_be_bytes([high & 0x7f, low]), timestamp: [early, late] };
                (
                    UplinkRecord::Segment(Segment {
                        ack,
                        set,
                        is_last: high >= 0x80,
                        words: &words[..4 * usize::from(count)],
                    }),
                    &[],
                )
            }
            _ => (UplinkRecord::Malformed, &[]),
        };
        rest = after;
        Some(record)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::words::from_hex;

    #[test]
    fn recorded_frames_are_read_and_built() {
        let frame = from_hex("0001 5905 8001 5a01 0002 0200 0080 11000000 03000000 5151");
        let ack = Ack { segment: 0, timestamp: [0, 2] };
        let segment = Segment { ack, set: 1, is_last: true, words: &frame[14..22] };
        assert_eq!(
            uplink(&frame).collect::<Vec<_>>(),
            [UplinkRecord::Interrupt(5), UplinkRecord::SetAck(1), UplinkRecord::Segment(segment)]
        );
        assert_eq!(uplink(&frame[..21]).last(), Some(UplinkRecord::Malformed));

        let mut built = Vec::new();
        downlink(&mut built, [ack].into_iter(), None);
        assert_eq!(built, from_hex("0001 8000 0002 51"));
        downlink(&mut built, [].into_iter(), Some((1, &from_hex("00000020 05000000 ffffffef"))));
        assert_eq!(built, from_hex("0001 5a 0001 00 00000020 05000000 ffffffef"));
    }
}
