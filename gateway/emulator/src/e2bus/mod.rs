//! The E2Bus core in both its revisions, with the faults B1 to B8.

mod executor;
mod transmitter;

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::net::Mac;
use crateway_proto::time::Time;
use executor::{Executor, Source, Step};
use transmitter::{Segment, Transmitter, ticks};

use super::bus::{Bus, e2bus_map};
use super::{Emulator, Output};

const RING_BYTES: usize = 8187;
const SLOTS: usize = 32;
const SEGMENT_WORDS: usize = 251;
const ACK_RING: usize = 128;
const STALE_ACKS_LAST: Duration = Duration::from_micros(6);

/// The choices that a firmware's author has made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Build {
    pub is_ext: bool,
    pub is_paced: bool,
    /// Slaves acknowledge for one clock only, which B5 needs.
    pub has_short_acks: bool,
    /// For recordings, whose acks echo another clock.
    pub ignores_timestamps: bool,
}

struct StoredSet {
    number: u16,
    footprint: usize,
    /// Taken when it starts.
    words: Option<Vec<u32>>,
    is_finished: bool,
}

/// All that a RESET clears.
#[derive(Default)]
struct Session {
    slots: [u16; SLOTS],
    /// In the order of arrival, which is also the order in which space is freed.
    ring: VecDeque<StoredSet>,
    expected: u16,
    running: Option<Executor>,
    /// What the executor is waiting to do.
    waiting: Option<Step>,
    paused_until: Time,
    is_latched: bool,
    next_segment: u16,
    open_segment: Vec<u32>,
    /// The last segment closed in this very instant.
    has_just_closed: bool,
    is_mid_response: bool,
}

/// The status word is the last of a response.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Emitted {
    Data,
    Status,
}

/// An E2Bus board, with the faults of the real core.
#[derive(Default)]
pub struct Core {
    build: Build,
    mac: Mac,
    bus: Bus,
    session: Session,
    transmitter: Transmitter,
    is_deaf: bool,
    /// The timestamps of the last acks, which a RESET replays.
    ack_ring: VecDeque<u16>,
    stale_acks_until: Time,
    provocations: u64,
    now: Time,
    last_lines: u8,
    pub interrupt_pins: u8,
    pub resets: u64,
}

impl Core {
    pub fn new(mac: Mac, build: Build) -> Core {
        let mut core = Core { build, mac, bus: Bus::e2bus(), ..Core::default() };
        core.reset();
        core
    }

    /// When the poll that is running will have taken its time.
    pub fn paused_until(&self) -> Time {
        self.session.paused_until
    }

    fn restart(&mut self, peer: &[u8]) {
        self.session = Session { slots: [0xffff; SLOTS], expected: 1, ..Session::default() };
        self.transmitter.header = [peer, &self.mac.0, &[0xe2, 0xb5, 0, 1]].concat();
        self.transmitter.segments.clear();
        self.transmitter.set_acks.clear();
    }

    fn special(&mut self, frame: &[u8], code: u8) {
        match code {
            1 => {
                self.restart(&frame[6..12]);
                self.resets += 1;
                // B7
                for &timestamp in &self.ack_ring {
                    self.transmitter.feed_average(self.now, timestamp);
                }
                if !std::mem::take(&mut self.ack_ring).is_empty() {
                    self.stale_acks_until = self.now + STALE_ACKS_LAST;
                }
            }
            0 if self.build.is_ext => self.transmitter.owes_query_reply += 1,
            // B8
            _ => (self.is_deaf, self.provocations) = (true, self.provocations + 1),
        }
    }

    /// False if it does not fit, and the whole frame is dropped.
    fn store(&mut self, record: &[u8]) -> bool {
        let Some((&[_, high, low, _], commands)) = record.split_first_chunk() else { return false };
        let session = &mut self.session;
        if session.ring.iter().map(|set| set.footprint).sum::<usize>() + record.len() > RING_BYTES {
            self.provocations += 1;
            return false;
        }
        let number = u16::from_be_bytes([high, low]);
        let slot = &mut session.slots[usize::from(number) % SLOTS];
        if slot.wrapping_sub(number) & 0x4000 != 0 {
            *slot = number;
            let word = |bytes: &[u8]| bytes.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte));
            let words = Some(commands.chunks(4).map(word).collect());
            session.ring.push_back(StoredSet {
                number,
                footprint: record.len().next_multiple_of(4),
                words,
                is_finished: false,
            });
        }
        self.transmitter.set_acks.push(number & 0x7fff);
        true
    }

    fn acknowledge(&mut self, [high, low, early, late]: [u8; 4]) {
        let number = u16::from_be_bytes([high & 0x7f, low]);
        self.transmitter.segments.retain(|segment| segment.number != number);
        if !self.build.ignores_timestamps {
            let timestamp = u16::from_be_bytes([early, late]);
            self.transmitter.feed_average(self.now, timestamp);
            self.ack_ring.truncate(ACK_RING - 1);
            self.ack_ring.push_front(timestamp);
        }
    }

    fn is_segment_free(&self) -> bool {
        self.transmitter
            .segments
            .iter()
            .all(|segment| self.session.next_segment.wrapping_sub(segment.number) & 0x7fff < 3)
    }

    fn execute(&mut self) {
        self.session.has_just_closed = false;
        while !self.bus.is_held && self.now >= self.session.paused_until {
            let step = match self.session.waiting.take() {
                Some(step) => step,
                None => match self.next_step() {
                    Some(step) => self.meet_faults(step),
                    None => return,
                },
            };
            match step {
                Step::Pause { nanos } => self.session.paused_until = self.now + Duration::from_nanos(nanos),
                Step::Emit(word, _) if self.is_segment_free() => self.emit(word, Emitted::Data),
                Step::Finish(word, _) if self.is_segment_free() => {
                    self.emit(word, Emitted::Status);
                    self.finish_set();
                }
                _ => return self.session.waiting = Some(step),
            }
        }
    }

    fn next_step(&mut self) -> Option<Step> {
        let session = &mut self.session;
        if session.running.is_none() && session.slots[usize::from(session.expected) % SLOTS] == session.expected {
            let set = session.ring.iter_mut().rfind(|set| set.number == session.expected)?;
            session.running = Some(Executor::new(set.words.take()?, &self.build));
        }
        Some(session.running.as_mut()?.next(&mut self.bus, &mut session.is_latched))
    }

    /// What the core's faults make of a step that has to wait for its segment.
    fn meet_faults(&mut self, step: Step) -> Step {
        let is_blocked = !self.is_segment_free();
        let is_master = !self.build.is_ext;
        let is_opening = self.session.open_segment.is_empty() && self.session.has_just_closed;
        let step = match step {
            // B1. What the real core does here depends on timing, and is never what was asked.
            Step::Finish(_, true) if is_blocked || (is_opening && self.session.is_mid_response) => Step::Hang(true),
            // B4
            Step::Emit(_, Source::Modify) if is_master && is_blocked => Step::Hang(true),
            Step::Emit(_, Source::PassedPoll) if is_master && (is_blocked || is_opening) => Step::Hang(true),
            // B5
            Step::Emit(_, source @ Source::Read { address })
                if is_master && self.build.has_short_acks && (is_blocked || is_opening) =>
            {
                let _ = self.bus.read(address);
                Step::Emit(self.bus.read(address).unwrap_or(0), source)
            }
            step => step,
        };
        self.provocations += u64::from(step == Step::Hang(true));
        step
    }

    fn emit(&mut self, word: u32, kind: Emitted) {
        let is_last = kind == Emitted::Status;
        let session = &mut self.session;
        session.open_segment.push(word);
        session.is_mid_response = !is_last;
        if !is_last && session.open_segment.len() < SEGMENT_WORDS {
            return;
        }
        let number = session.next_segment;
        let set = session.expected as u8;
        let words = std::mem::take(&mut session.open_segment);
        session.next_segment = (number + 1) & 0x7fff;
        session.has_just_closed = true;
        // B7: a stale ack frees it before it is sent.
        if self.now < self.stale_acks_until {
            return self.provocations += 1;
        }
        self.transmitter.segments.push_back(Segment {
            number,
            set,
            is_last,
            words,
            last_sent: ticks(self.now) ^ 0x8000,
        });
    }

    fn finish_set(&mut self) {
        let session = &mut self.session;
        for set in session.ring.iter_mut().filter(|set| set.number == session.expected) {
            set.is_finished = true;
        }
        while session.ring.pop_front_if(|set| set.is_finished).is_some() {}
        session.running = None;
        session.expected = (session.expected + 1) & 0x7fff;
    }

    fn lines(&mut self) -> u8 {
        self.interrupt_pins | self.bus.peek(e2bus_map::INTERRUPT_LINES).unwrap_or(0) as u8
    }
}

impl Emulator for Core {
    fn receive(&mut self, now: Time, frame: &[u8], _out: Output) {
        self.now = now;
        let Some((header, records)) =
            frame.split_first_chunk::<16>().filter(|(header, _)| header[12..] == [0xe2, 0xb5, 0, 1])
        else {
            return;
        };
        let is_broadcast = header[..6] == Mac::BROADCAST.0;
        if self.is_deaf || !(header[..6] == self.mac.0 || (is_broadcast && self.build.is_ext)) {
            return;
        }
        let acks = records.as_chunks::<4>().0.iter().take_while(|ack| ack[0] >= 0x80).count();
        let (acks, closing) = records.split_at(4 * acks);
        let is_accepted = match *closing {
            _ if acks.len() > 4 * (ACK_RING - 1) => false,
            [0x5b, code, ..] => return self.special(frame, code),
            _ if is_broadcast => false,
            [0x5a, ..] => self.store(closing),
            [0x51, ..] => true,
            _ => false,
        };
        if is_accepted {
            for &ack in acks.as_chunks().0 {
                self.acknowledge(ack);
            }
            self.execute();
        }
    }

    fn settle(&mut self, now: Time, out: Output) {
        self.now = now;
        self.execute();
        self.last_lines = self.lines();
        while let Some(frame) = self.transmitter.next_frame(now, self.last_lines) {
            out(frame);
        }
    }

    fn next_timer(&self) -> Time {
        let pause = Some(self.session.paused_until).filter(|&until| until > self.now);
        self.transmitter.next_timer(self.now, self.last_lines).min(pause.unwrap_or(Time::NEVER))
    }

    /// A power cycle, except that the slaves keep their state.
    fn reset(&mut self) {
        self.transmitter = Transmitter::default();
        self.transmitter.is_paced = self.build.is_paced;
        self.is_deaf = false;
        self.ack_ring.clear();
        self.restart(&[0; 6]);
    }

    fn bus(&mut self) -> &mut Bus {
        &mut self.bus
    }

    fn provocations(&self) -> u64 {
        self.provocations
    }

    /// Another host opens the board.
    fn foreign_request(&self) -> Option<Vec<u8>> {
        Some([&self.mac.0[..], &[2, 0, 0, 0, 0, 9, 0xe2, 0xb5, 0, 1, 0x5b, 1]].concat())
    }
}
