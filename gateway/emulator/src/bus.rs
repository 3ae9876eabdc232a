//! The slaves behind an emulated board, and a log of what was done to them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Error,
    /// No slave answers.
    Timeout,
}

/// One access, as the bus saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cycle {
    pub is_write: bool,
    pub address: u32,
    pub data: u32,
    pub fault: Option<Fault>,
}

/// A slave with behaviour of its own. Addresses count from its first.
pub trait Device: std::fmt::Debug + Send {
    fn read(&mut self, address: u32) -> Result<u32, Fault>;
    fn write(&mut self, address: u32, data: u32) -> Result<(), Fault>;
}

/// What answers at a range of addresses.
#[derive(Clone, Debug)]
pub enum Slave {
    Ram(Vec<u32>),
    /// RAM of any size, which holds only what was written.
    Sparse(rustc_hash::FxHashMap<usize, u32>),
    /// A read returns it and then adds 1, so a second execution shows.
    Counter(u32),
    /// It runs down to 0. Time passes for it only when it is read.
    Countdown(u32),
    Byte(u32),
    Fifo {
        words: VecDeque<u32>,
        depth: usize,
    },
    /// The level of the FIFO at this address.
    Level(u32),
    Constant {
        value: u32,
        on_write: Fault,
    },
    Faulty(Fault),
    /// It cannot be peeked at; its owner keeps a handle for that.
    Device(Arc<Mutex<dyn Device>>),
    /// Reads as 1 for so long after a write, in real time.
    Busy {
        takes: Duration,
        until: Option<Instant>,
    },
    /// Every read gives a new value, so a reply can be matched to its cycle. It keeps nothing, and
    /// fails at word `fails_at` of every `period`.
    Witness {
        state: u32,
        period: u32,
        fails_at: u32,
    },
}

/// A board's registers and memories, which every protocol core reads and writes.
#[derive(Clone, Debug, Default)]
pub struct Bus {
    slaves: Vec<(Range<u32>, Slave)>,
    /// Every cycle that was started, if switched on.
    pub log: Option<Vec<Cycle>>,
    /// Requests are taken and queued, but not run.
    pub is_held: bool,
    /// From an address to the slave's own, and a number that is added to what is read there.
    decode: Option<fn(u32) -> (u32, u32)>,
}

const CLOCKS_PER_READ: u32 = 128;

/// The memory map of the E2Bus recordings.
pub mod e2bus_map {
    pub const RAM: u32 = 0x8000_0000;
    pub const RAM_WORDS: u32 = 1024;
    pub const COUNTDOWN: u32 = 0x4000_0000;
    pub const ERROR: u32 = 0xf000_0000;
    pub const READ_ONLY: u32 = 0xf000_0001;
    pub const COUNTER: u32 = 0xf000_0002;
    pub const NEVER_ANSWERS: u32 = 0xf000_0003;
    pub const INTERRUPT_LINES: u32 = 0xf000_0004;

    pub(super) fn decode(address: u32) -> (u32, u32) {
        match address >> 28 {
            0..=3 => (RAM + address % RAM_WORDS, address.wrapping_add(12)),
            8..=0xb => (RAM + address % RAM_WORDS, 0),
            0xf => (ERROR + address % 8, 0),
            _ => (COUNTDOWN, 0),
        }
    }
}

/// The memory map of the IPbus recordings.
pub mod map {
    pub const SMALL_RAM: u32 = 0;
    pub const ERROR: u32 = 0x400;
    pub const TIMEOUT: u32 = 0xc00;
    pub const COUNTER: u32 = 0x1000;
    pub const FIFO: u32 = 0x1001;
    pub const RAM: u32 = 0x1_0000;
    pub const RAM_WORDS: u32 = 0x1_0000;
}

impl Bus {
    pub fn ipbus(ram_words: u32) -> Bus {
        let mut bus = Bus::default();
        for (start, words) in [(map::RAM, ram_words), (map::SMALL_RAM, 0x400), (0x800, 0x400)] {
            bus.add_ram(start, words);
        }
        bus.add(map::COUNTER, 1, Slave::Counter(0));
        bus.add(map::FIFO, 1, Slave::Fifo { words: VecDeque::new(), depth: 1024 });
        bus.add(0x1002, 1, Slave::Level(map::FIFO));
        bus.add(0x1003, 1, Slave::Constant { value: 0x1bad_cafe, on_write: Fault::Timeout });
        bus.add(map::TIMEOUT, 0x400, Slave::Faulty(Fault::Timeout));
        bus
    }

    pub fn e2bus() -> Bus {
        let mut bus = Bus { decode: Some(e2bus_map::decode), ..Bus::default() };
        bus.add_ram(e2bus_map::RAM, e2bus_map::RAM_WORDS);
        bus.add(e2bus_map::COUNTER, 1, Slave::Counter(0));
        bus.add(e2bus_map::INTERRUPT_LINES, 1, Slave::Byte(0));
        bus.add(e2bus_map::COUNTDOWN, 1, Slave::Countdown(0));
        bus.add(e2bus_map::READ_ONLY, 1, Slave::Constant { value: 0xaa, on_write: Fault::Error });
        bus.add(e2bus_map::NEVER_ANSWERS, 1, Slave::Faulty(Fault::Timeout));
        bus
    }

    /// One device at all addresses.
    pub fn of_device(device: Arc<Mutex<dyn Device>>) -> Bus {
        let mut bus = Bus::default();
        bus.add(0, u32::MAX, Slave::Device(device));
        bus
    }

    pub fn add(&mut self, start: u32, words: u32, slave: Slave) {
        self.slaves.push((start..start + words, slave));
    }

    pub fn add_ram(&mut self, start: u32, words: u32) {
        self.add(start, words, Slave::Ram(vec![0; words as usize]));
    }

    /// Puts a slave in front of whatever is at these addresses.
    pub fn overlay(&mut self, start: u32, words: u32, slave: Slave) {
        self.slaves.insert(0, (start..start + words, slave));
    }

    #[inline]
    fn slave(&mut self, address: u32) -> Option<(usize, &mut Slave)> {
        let address = self.decode.map_or(address, |decode| decode(address).0);
        let (range, slave) = self.slaves.iter_mut().find(|(range, _)| range.contains(&address))?;
        Some(((address - range.start) as usize, slave))
    }

    /// A run of RAM, for block transfers that need no log. None sends the caller word by word.
    #[inline]
    pub fn plain_ram(&mut self, address: u32, words: usize) -> Option<&mut [u32]> {
        let end = address.checked_add(words as u32).filter(|_| self.log.is_none() && self.decode.is_none())?;
        match self.slaves.iter_mut().find(|(range, _)| range.start < end && address < range.end)? {
            (range, Slave::Ram(ram)) => ram.get_mut(address.checked_sub(range.start)? as usize..)?.get_mut(..words),
            _ => None,
        }
    }

    #[inline]
    pub fn read(&mut self, address: u32) -> Result<u32, Fault> {
        let result = match self.slave(address) {
            Some((_, Slave::Counter(count))) => Ok(std::mem::replace(count, count.wrapping_add(1))),
            Some((_, Slave::Countdown(left))) => Ok(std::mem::replace(left, left.saturating_sub(CLOCKS_PER_READ))),
            Some((index, Slave::Witness { state, period, fails_at })) if index as u32 % *period != *fails_at => {
                *state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                Ok(*state)
            }
            Some((_, Slave::Fifo { words, .. })) => words.pop_front().ok_or(Fault::Error),
            Some((index, Slave::Device(device))) => {
                device.lock().unwrap_or_else(PoisonError::into_inner).read(index as u32)
            }
            _ => self.peek(address),
        };
        self.record(Cycle { is_write: false, address, data: result.unwrap_or(0), fault: result.err() });
        result
    }

    /// What a read would give, without its effects.
    pub fn peek(&mut self, address: u32) -> Result<u32, Fault> {
        let addend = self.decode.map_or(0, |decode| decode(address).1);
        match self.slave(address).ok_or(Fault::Error)? {
            (index, Slave::Ram(ram)) => Ok(ram[index].wrapping_add(addend)),
            (
                _,
                Slave::Counter(value) | Slave::Countdown(value) | Slave::Byte(value) | Slave::Constant { value, .. },
            ) => Ok(*value),
            (_, Slave::Fifo { words, .. }) => words.front().copied().ok_or(Fault::Error),
            (_, &mut Slave::Level(fifo)) => match self.slave(fifo) {
                Some((_, Slave::Fifo { words, .. })) => Ok(words.len() as u32),
                _ => Err(Fault::Error),
            },
            (index, Slave::Sparse(ram)) => Ok(ram.get(&index).copied().unwrap_or(0)),
            (_, Slave::Faulty(fault)) => Err(*fault),
            (_, Slave::Busy { until, .. }) => Ok(until.is_some_and(|until| Instant::now() < until).into()),
            (_, Slave::Witness { .. } | Slave::Device(_)) => Err(Fault::Error),
        }
    }

    #[inline]
    pub fn write(&mut self, address: u32, data: u32) -> Result<(), Fault> {
        let mut result = Ok(());
        match self.slave(address) {
            Some((index, Slave::Ram(ram))) => ram[index] = data,
            Some((_, Slave::Counter(count) | Slave::Countdown(count))) => *count = data,
            Some((index, Slave::Sparse(ram))) => _ = ram.insert(index, data),
            Some((_, Slave::Busy { takes, until })) => *until = Some(Instant::now() + *takes),
            Some((index, Slave::Witness { period, fails_at, .. })) if index as u32 % *period != *fails_at => {}
            Some((index, Slave::Device(device))) => {
                result = device.lock().unwrap_or_else(PoisonError::into_inner).write(index as u32, data)
            }
            Some((_, Slave::Byte(byte))) => *byte = data & 0xff,
            Some((_, Slave::Fifo { words, depth })) if words.len() < *depth => words.push_back(data),
            Some((_, Slave::Constant { on_write: fault, .. } | Slave::Faulty(fault))) => result = Err(*fault),
            _ => result = Err(Fault::Error),
        }
        self.record(Cycle { is_write: true, address, data, fault: result.err() });
        result
    }

    #[inline]
    fn record(&mut self, cycle: Cycle) {
        if let Some(log) = &mut self.log {
            log.push(cycle);
        }
    }
}
