//! The devices of a GSI timing receiver: the event input and its queue, the clock, a latch unit, and a soft CPU.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use crate::bus::Fault;

const TAI_AHEAD_OF_UTC: Duration = Duration::from_secs(37);
/// While its bus is held, the input passes nothing on, and takes only so many messages.
const INPUT_MESSAGES: usize = 7;
const QUEUE_EVENTS: usize = 1 << 20;
const LATCH_CHANNELS: usize = 4;
const LATCH_DEPTH: usize = 256;

/// One entry of the SDB table.
pub struct Device {
    pub id: u32,
    pub name: &'static str,
    pub first: u64,
    pub bytes: u64,
}

pub const CONTROL: Device = Device { id: 0xb2af_c251, name: "ECA_UNIT:CONTROL", first: 0x4_0000, bytes: 0x100 };
pub const QUEUE: Device = Device { id: 0xd5a3_faea, name: "ECA_UNIT:QUEUE", first: 0x4_0100, bytes: 0x40 };
pub const LATCH: Device = Device { id: 0x1005_1981, name: "GSI_TM_LATCH_V2", first: 0x4_0200, bytes: 0x100 };
pub const CPU_RESET: Device = Device { id: 0x3a36_2063, name: "FPGA_RESET", first: 0x4_0300, bytes: 0x10 };
pub const CPU_RAM: Device = Device { id: 0x5411_1351, name: "LM32-RAM-User", first: 0x10_0000, bytes: 0x1_0000 };
pub const EVENT_INPUT: Device = Device { id: 0x8752_bf45, name: "ECA_UNIT:EVENTS_IN", first: 0x7fff_fff0, bytes: 4 };
pub const DEVICES: [Device; 6] = [CONTROL, QUEUE, LATCH, CPU_RESET, CPU_RAM, EVENT_INPUT];

impl Device {
    fn offset_of(&self, address: u64) -> Option<u64> {
        address.checked_sub(self.first).filter(|&offset| offset < self.bytes)
    }
}

/// A message that came whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub words: [u32; 8],
    /// On the receiver's clock.
    pub arrived: u64,
}

impl Event {
    pub fn id(&self) -> u64 {
        u64::from(self.words[0]) << 32 | u64::from(self.words[1])
    }

    pub fn deadline(&self) -> u64 {
        u64::from(self.words[6]) << 32 | u64::from(self.words[7])
    }
}

/// The events that nobody has popped. A test can keep a clone, and look without the bus.
#[derive(Clone, Default)]
pub struct Events(Arc<Mutex<VecDeque<Event>>>);

impl Events {
    pub fn lock(&self) -> MutexGuard<'_, VecDeque<Event>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct Receiver {
    pub events: Events,
    /// Of the message that is coming in.
    words: Vec<u32>,
    /// Messages taken since the bus has been held.
    backlog: usize,
    /// It gives bus errors until the cycle ends.
    is_overrun: bool,
    stamps: [VecDeque<u64>; LATCH_CHANNELS],
    /// A bit for each channel that takes stamps. At first none does.
    armed: u32,
    channel: usize,
    cpus_in_reset: u32,
}

/// In nanoseconds. All emulated receivers share it, as White Rabbit's do.
pub fn now() -> u64 {
    (UNIX_EPOCH.elapsed().unwrap_or_default() + TAI_AHEAD_OF_UTC).as_nanos() as u64
}

impl Receiver {
    /// None if the address is none of these devices'. The CPU's memory is plain RAM on the bus.
    pub fn access(&mut self, address: u64, value: Option<u32>, is_held: bool) -> Option<Result<u32, Fault>> {
        let result = if EVENT_INPUT.offset_of(address).is_some() {
            self.backlog = if is_held { self.backlog } else { 0 };
            value.and_then(|word| self.take_word(word))
        } else if let Some(offset) = CONTROL.offset_of(address) {
            Some(match offset {
                0x18 => (now() >> 32) as u32,
                0x1c => now() as u32,
                _ => 0,
            })
        } else if let Some(offset) = QUEUE.offset_of(address) {
            Some(self.queue(offset, value))
        } else if let Some(offset) = LATCH.offset_of(address) {
            self.latch(offset, value)
        } else {
            let offset = CPU_RESET.offset_of(address)?;
            match (offset, value) {
                (0x8, Some(cpus)) => self.cpus_in_reset |= cpus,
                (0xc, Some(cpus)) => self.cpus_in_reset &= !cpus,
                _ => {}
            }
            Some(self.cpus_in_reset)
        };
        Some(result.ok_or(Fault::Error))
    }

    /// The words of a message that is not whole are thrown away, although each was acknowledged.
    pub fn end_cycle(&mut self) {
        self.words.clear();
        self.is_overrun = false;
    }

    fn take_word(&mut self, word: u32) -> Option<u32> {
        self.is_overrun |= self.backlog >= INPUT_MESSAGES || self.events.lock().len() >= QUEUE_EVENTS;
        if self.is_overrun {
            return None;
        }
        self.words.push(word);
        if let Ok(words) = self.words[..].try_into() {
            self.events.lock().push_back(Event { words, arrived: now() });
            self.backlog += 1;
            self.words.clear();
        }
        Some(0)
    }

    /// It gets every message at once, as if a condition matched them all.
    fn queue(&mut self, offset: u64, value: Option<u32>) -> u32 {
        const LATE: u32 = 1;
        const VALID: u32 = 1 << 4;
        let mut events = self.events.lock();
        if offset == 0x4 && value.is_some() {
            events.pop_front();
        }
        events.front().map_or(0, |event| match offset {
            0x08 => VALID | if event.arrived > event.deadline() { LATE } else { 0 },
            0x10..0x20 => event.words[(offset as usize - 0x10) / 4],
            0x24..0x30 => event.words[(offset as usize - 0x10) / 4],
            _ => 0,
        })
    }

    fn latch(&mut self, offset: u64, value: Option<u32>) -> Option<u32> {
        match (offset, value) {
            (0x04, Some(channels)) => self.each_channel(channels, VecDeque::clear),
            (0x08, Some(channels)) => self.each_channel(channels & self.armed, stamp),
            (0x10, Some(channels)) => self.armed |= channels & ((1 << LATCH_CHANNELS) - 1),
            (0x14, Some(channels)) => self.armed &= !channels,
            (0x58, Some(channel)) => self.channel = Some(channel as usize).filter(|&it| it < LATCH_CHANNELS)?,
            (0x5c, Some(_)) => _ = self.stamps[self.channel].pop_front(),
            (0x60, Some(_)) => self.each_channel(1 << self.channel & self.armed, stamp),
            _ => {}
        }
        let oldest = self.stamps[self.channel].front().copied().unwrap_or(0);
        Some(match offset {
            0x00 => (0..).zip(&self.stamps).map(|(channel, stamps)| u32::from(!stamps.is_empty()) << channel).sum(),
            0x0c => self.armed,
            0x34 => LATCH_CHANNELS as u32,
            0x38 => LATCH_DEPTH as u32,
            0x58 => self.channel as u32,
            0x64 => self.stamps[self.channel].len() as u32,
            0x68 => (oldest >> 35) as u32,
            0x6c => (oldest >> 3) as u32,
            0x70 => oldest as u32 & 7,
            _ => 0,
        })
    }

    fn each_channel(&mut self, channels: u32, act: fn(&mut VecDeque<u64>)) {
        for (_, stamps) in (0..).zip(&mut self.stamps).filter(|(channel, _)| channels >> channel & 1 == 1) {
            act(stamps);
        }
    }
}

fn stamp(stamps: &mut VecDeque<u64>) {
    if stamps.len() < LATCH_DEPTH {
        stamps.push_back(now());
    }
}
