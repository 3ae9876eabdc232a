//! LiteEth's Etherbone core, with the ways in which a wrong packet derails it.

use std::time::Duration;

use crateway_proto::time::Time;

use super::bus::{Bus, Slave};
use super::datagram::Responder;
use super::wishbone::Wishbone;

/// The choices that a firmware's author has made.
#[derive(Clone, Copy, Debug)]
pub struct Build {
    /// `buffer_depth`: the most operations in one record.
    pub depth: usize,
    /// It locks up if two packets come closer than this.
    pub min_gap: Duration,
}

impl Default for Build {
    fn default() -> Build {
        Build { depth: 16, min_gap: Duration::ZERO }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Sound,
    /// Until the FPGA is loaded again.
    Stalled,
    LosesNext,
    /// Every word of later records is written, from this address up.
    Writing(u32),
}

/// A LiteX board.
pub struct LiteEth {
    build: Build,
    pub wishbone: Wishbone,
    state: State,
    last_packet: Option<Time>,
    provocations: u64,
}

impl LiteEth {
    pub fn new(build: Build) -> LiteEth {
        let mut bus = Bus::default();
        bus.add(0, 1 << 30, Slave::Sparse(Default::default()));
        LiteEth { build, wishbone: Wishbone::new(bus), state: State::Sound, last_packet: None, provocations: 0 }
    }

    fn derail(&mut self, state: State) {
        self.state = state;
        self.provocations += 1;
    }

    /// Returns the address after the last.
    fn write(&mut self, base: u32, enables: u8, values: &[u32]) -> u32 {
        values.iter().fold(base, |address, &value| {
            // Bus errors are invisible.
            let _ = self.wishbone.access((address & !3).into(), enables, Some(value));
            address.wrapping_add(4)
        })
    }

    fn read(&mut self, enables: u8, tag: u32, addresses: &[u32]) -> Vec<u8> {
        let values = addresses
            .iter()
            .map(|&address| self.wishbone.access((address & !3).into(), enables & 0xf, None).unwrap_or(u32::MAX));
        let head = [0x4e6f_1044, 0, u32::from_be_bytes([0, enables, addresses.len() as u8, 0]), tag];
        head.into_iter().chain(values).flat_map(u32::to_be_bytes).collect()
    }

    fn run_record(&mut self, [_, enables, writes, reads]: [u8; 4], words: &[u32]) -> Option<Vec<u8>> {
        let writes = usize::from(writes);
        let reads = usize::from(reads);
        match (self.state, words) {
            (State::Writing(next), _) => self.state = State::Writing(self.write(next, enables & 0xf, words)),
            (_, []) => self.derail(State::LosesNext),
            _ if words.len() > self.build.depth + 1 => self.derail(State::Stalled),
            (_, &[tag, ref addresses @ ..]) if writes == 0 && addresses.len() == reads => {
                return Some(self.read(enables, tag, addresses));
            }
            (_, &[base, ref values @ ..]) if reads == 0 && values.len() == writes => {
                _ = self.write(base, enables & 0xf, values)
            }
            // Writes and reads together, a second record, or a header of the wrong length.
            (_, &[base, ref rest @ ..]) => {
                let (values, rest) = rest.split_at(writes.min(rest.len()));
                self.write(base, enables & 0xf, values);
                self.derail(State::Writing(*words.last()?));
                return rest.first().filter(|_| reads > 0).map(|&tag| self.read(enables, tag, &[tag]));
            }
        }
        None
    }
}

impl Responder for LiteEth {
    const REPLIES_TO_OWN_PORT: bool = true;

    fn respond(&mut self, now: Time, request: &[u8]) -> Option<Vec<u8>> {
        if self.last_packet.replace(now).is_some_and(|last| now - last < self.build.min_gap) {
            self.derail(State::Stalled);
        }
        let &[0x4e, 0x6f, flags, _, _, _, _, _, ref body @ ..] = request else { return None };
        match (self.state, body.as_chunks().0) {
            (State::Stalled, _) => {}
            (State::LosesNext, _) => self.state = State::Sound,
            (_, []) => self.derail(State::Stalled),
            _ if flags & 1 == 1 => return Some([&[0x4e, 0x6f, 0x12, 0x44, 0, 0, 0, 0], body].concat()),
            (_, [header, words @ ..]) => {
                return self
                    .run_record(*header, &words.iter().map(|&word| u32::from_be_bytes(word)).collect::<Vec<_>>());
            }
        }
        None
    }

    fn bus(&mut self) -> &mut Bus {
        &mut self.wishbone.bus
    }

    fn reset(&mut self) {
        self.state = State::Sound;
    }

    fn provocations(&self) -> u64 {
        self.provocations
    }
}
