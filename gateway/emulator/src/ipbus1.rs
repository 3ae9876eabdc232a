//! An IPbus 1.3 board, after the protocol document and uHAL's dummy. No real firmware was examined.

use crateway_proto::time::Time;
use crateway_proto::words::ByteOrder;

use super::bus::{Bus, map};
use super::datagram::Responder;

const PARTIAL: u32 = 1;
const FAILED: u32 = 2;
/// An MTU of 9000 holds no more.
const MAX_REPLY_WORDS: usize = 2243;

/// An IPbus 1.3 board.
pub struct Ipbus1 {
    bus: Bus,
    /// uHAL's dummy answers a write with Words = 0, where the document echoes the count.
    echoes_write_length: bool,
}

impl Ipbus1 {
    pub fn like_uhals_dummy() -> Ipbus1 {
        Ipbus1 { bus: Bus::ipbus(map::RAM_WORDS), echoes_write_length: false }
    }

    pub fn like_the_document() -> Ipbus1 {
        Ipbus1 { echoes_write_length: true, ..Ipbus1::like_uhals_dummy() }
    }

    /// The words transferred, and whether that was all. None if the request cannot be parsed.
    fn run(&mut self, header: u32, request: &mut dyn Iterator<Item = u32>, data: &mut Vec<u32>) -> Option<(u32, bool)> {
        let count = header >> 8 & 0x1ff;
        let kind = header >> 3 & 0x1f;
        let addresses = |first: u32| (0..count).map(move |index| first.wrapping_add(if kind < 8 { index } else { 0 }));
        let done = match kind {
            _ if header >> 28 != 1 => return None,
            0x1f => return Some((0, true)),
            0x1e => {
                // There is no reserved area.
                data.extend([0, 0]);
                return Some((2, true));
            }
            3 | 8 => addresses(request.next()?)
                .map_while(|address| self.bus.read(address).ok())
                .inspect(|&word| data.push(word))
                .count(),
            4 | 9 => {
                let (first, words): (_, Vec<_>) =
                    (request.next()?, (0..count).map(|_| request.next()).collect::<Option<_>>()?);
                addresses(first).zip(words).map_while(|(address, word)| self.bus.write(address, word).ok()).count()
            }
            5 | 6 => {
                let address = request.next()?;
                let first = request.next()?;
                let second = if kind == 5 { request.next()? } else { 0 };
                let new = self
                    .bus
                    .read(address)
                    .map(|old| if kind == 5 { old & first | second } else { old.wrapping_add(first) });
                data.extend(new.and_then(|new| self.bus.write(address, new).map(|()| new)));
                return Some((data.len() as u32, !data.is_empty()));
            }
            _ => return None,
        } as u32;
        Some((
            if done == count && matches!(kind, 4 | 9) && !self.echoes_write_length { 0 } else { done },
            done == count,
        ))
    }
}

impl Responder for Ipbus1 {
    fn respond(&mut self, _now: Time, request: &[u8]) -> Option<Vec<u8>> {
        let order =
            if request.first()? >> 4 == 1 && request.get(3)? >> 4 == 0xf { ByteOrder::Big } else { ByteOrder::Little };
        let mut words = (0..).map_while(|index| order.get(request, index));
        let mut reply = Vec::new();
        while let Some(header) = words.next() {
            let mut data = Vec::new();
            let outcome = self.run(header, &mut words, &mut data);
            let (count, result) = match outcome {
                Some((count, true)) => (count, 0),
                Some((count @ 1.., false)) => (count, PARTIAL),
                _ => (0, FAILED),
            };
            reply.extend([header & 0xfffe_00f8 | count << 8 | 4 | result].into_iter().chain(data));
            if outcome.is_none() {
                break;
            }
        }
        Some(reply.into_iter().take(MAX_REPLY_WORDS).flat_map(|word| order.bytes(word)).collect())
    }

    fn bus(&mut self) -> &mut Bus {
        &mut self.bus
    }
}
