//! The slaves behind an emulated board, and a log of what was done to them.

use std::collections::VecDeque;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Error,
    /// No slave answers.
    Timeout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cycle {
    pub is_write: bool,
    pub address: u32,
    pub data: u32,
    pub failed: bool,
}

#[derive(Clone, Debug)]
pub enum Slave {
    Ram(Vec<u32>),
    /// A read returns it and then adds 1, so a second execution shows.
    Counter(u32),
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
}

#[derive(Clone, Debug, Default)]
pub struct Bus {
    slaves: Vec<(Range<u32>, Slave)>,
    /// Every cycle that a slave answered, if switched on.
    pub log: Option<Vec<Cycle>>,
    /// Requests are taken and queued, but not run.
    pub is_held: bool,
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
        let (range, slave) = self.slaves.iter_mut().find(|(range, _)| range.contains(&address))?;
        Some(((address - range.start) as usize, slave))
    }

    /// A run of RAM, for block transfers that need no log. None sends the caller word by word.
    #[inline]
    pub fn plain_ram(&mut self, address: u32, words: usize) -> Option<&mut [u32]> {
        let end = address.checked_add(words as u32).filter(|_| self.log.is_none())?;
        match self.slaves.iter_mut().find(|(range, _)| range.start < end && address < range.end)? {
            (range, Slave::Ram(ram)) => ram.get_mut(address.checked_sub(range.start)? as usize..)?.get_mut(..words),
            _ => None,
        }
    }

    #[inline]
    pub fn read(&mut self, address: u32) -> Result<u32, Fault> {
        let result = match self.slave(address) {
            Some((_, Slave::Counter(count))) => Ok(std::mem::replace(count, count.wrapping_add(1))),
            Some((_, Slave::Fifo { words, .. })) => words.pop_front().ok_or(Fault::Error),
            _ => self.peek(address),
        };
        self.record(false, address, result.unwrap_or(0), result.err());
        result
    }

    /// What a read would give, without its effects.
    pub fn peek(&mut self, address: u32) -> Result<u32, Fault> {
        match self.slave(address).ok_or(Fault::Error)? {
            (index, Slave::Ram(ram)) => Ok(ram[index]),
            (_, Slave::Counter(value) | Slave::Constant { value, .. }) => Ok(*value),
            (_, Slave::Fifo { words, .. }) => words.front().copied().ok_or(Fault::Error),
            (_, &mut Slave::Level(fifo)) => match self.slave(fifo) {
                Some((_, Slave::Fifo { words, .. })) => Ok(words.len() as u32),
                _ => Err(Fault::Error),
            },
            (_, Slave::Faulty(fault)) => Err(*fault),
        }
    }

    #[inline]
    pub fn write(&mut self, address: u32, data: u32) -> Result<(), Fault> {
        let mut result = Ok(());
        match self.slave(address) {
            Some((index, Slave::Ram(ram))) => ram[index] = data,
            Some((_, Slave::Counter(count))) => *count = data,
            Some((_, Slave::Fifo { words, depth })) if words.len() < *depth => words.push_back(data),
            Some((_, Slave::Constant { on_write: fault, .. } | Slave::Faulty(fault))) => result = Err(*fault),
            _ => result = Err(Fault::Error),
        }
        self.record(true, address, data, result.err());
        result
    }

    #[inline]
    fn record(&mut self, is_write: bool, address: u32, data: u32, fault: Option<Fault>) {
        if let Some(log) = self.log.as_mut().filter(|_| fault != Some(Fault::Timeout)) {
            log.push(Cycle { is_write, address, data, failed: fault.is_some() });
        }
    }
}
