//! The tables of an EtherBone board's self-describing bus (SDB), as big-endian words.

use crate::job::Space;

/// Where the configuration space holds the address of the first table, in two words.
const POINTER: u64 = 8;
const RECORD_WORDS: usize = 16;
/// So many words at the start of a table say how long it is.
const HEAD_WORDS: usize = 2;
/// A table that is damaged, or that leads back to itself, must not keep us reading.
const MAX_DEPTH: usize = 8;
const MAX_TABLE_RECORDS: usize = 256;
const MAX_RECORDS: usize = 4096;

/// Among the flags of a device.
const LITTLE_ENDIAN: u32 = 0x80;
const MAGIC: u32 = u32::from_be_bytes(*b"SDB-");

/// The number in the first two words.
fn long(words: &[u32]) -> u64 {
    u64::from(words[0]) << 32 | u64::from(words[1])
}

/// How many records the table has, this first one included. None if it is no table.
fn record_count(head: &[u32]) -> Option<usize> {
    match *head {
        [MAGIC, second, ..] => Some((second >> 16) as usize),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The bus that the table describes.
    Interconnect,
    Device,
    /// It leads to a further bus, whose table is here.
    Bridge {
        table: u64,
    },
}

/// In a table, addresses are relative to the start of its bus. A [`Walk`] makes them absolute.
#[derive(Clone, Debug)]
pub struct SdbRecord {
    pub kind: Kind,
    pub first: u64,
    pub last: u64,
    pub vendor: u64,
    pub device: u32,
    pub name: String,
    /// Of a device: its memory has the least significant byte of a word first.
    pub is_little_endian: bool,
}

impl SdbRecord {
    /// None for the kinds that describe no addresses.
    fn parse(words: &[u32; RECORD_WORDS]) -> Option<SdbRecord> {
        let bytes = words.map(u32::to_be_bytes);
        let bytes = bytes.as_flattened();
        let kind = match bytes[63] {
            0 => Kind::Interconnect,
            1 => Kind::Device,
            2 => Kind::Bridge { table: long(words) },
            _ => return None,
        };
        Some(SdbRecord {
            kind,
            first: long(&words[2..]),
            last: long(&words[4..]),
            vendor: long(&words[6..]),
            device: words[8],
            is_little_endian: kind == Kind::Device && words[1] & LITTLE_ENDIAN != 0,
            name: String::from_utf8_lossy(&bytes[44..63]).trim_end().to_owned(),
        })
    }
}

/// A device, by what its record says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceId {
    pub vendor: u64,
    pub device: u32,
    /// Among those with the same two numbers, in the order of the tables.
    pub instance: u16,
}

/// What a walk has met, with how many bridges lie above it.
#[derive(Clone, Debug)]
pub enum Finding {
    Record { depth: usize, record: SdbRecord },
    NoTable { depth: usize, address: u64 },
}

/// The words that a walk needs next.
#[derive(Clone, Copy)]
pub struct Request {
    pub space: Space,
    pub address: u64,
    pub words: usize,
}

#[derive(Clone, Copy)]
struct Bus {
    table: u64,
    base: u64,
    depth: usize,
}

enum Task {
    Pointer,
    Head(Bus),
    Table(Bus, usize),
    Note(Finding),
}

/// Goes through all tables of a board, each bridge's right after its record. Its caller does the reading.
pub struct Walk {
    /// The next one is last.
    tasks: Vec<Task>,
    records: usize,
    pub findings: Vec<Finding>,
}

impl Default for Walk {
    fn default() -> Walk {
        Walk { tasks: vec![Task::Pointer], records: 0, findings: Vec::new() }
    }
}

impl Walk {
    /// None when it is over.
    pub fn request(&self) -> Option<Request> {
        Some(match *self.tasks.last()? {
            Task::Pointer => Request { space: Space::Configuration, address: POINTER, words: 2 },
            Task::Head(bus) => Request { space: Space::Bus, address: bus.table, words: HEAD_WORDS },
            Task::Table(bus, count) => Request { space: Space::Bus, address: bus.table, words: count * RECORD_WORDS },
            Task::Note(_) => return None,
        })
    }

    /// Takes all the words of the latest request.
    pub fn take(&mut self, words: &[u32]) -> Result<(), String> {
        match self.tasks.pop() {
            Some(Task::Pointer) => self.enter(Bus { table: long(words), base: 0, depth: 0 })?,
            Some(Task::Head(bus)) => self.take_head(bus, words)?,
            Some(Task::Table(bus, _)) => self.take_table(bus, words)?,
            Some(Task::Note(_)) | None => {}
        }
        while let Some(Task::Note(finding)) = self.tasks.pop_if(|task| matches!(task, Task::Note(_))) {
            self.findings.push(finding);
        }
        Ok(())
    }

    fn enter(&mut self, bus: Bus) -> Result<(), String> {
        if bus.depth > MAX_DEPTH {
            return Err(format!("the SDB tables are nested more than {MAX_DEPTH} deep"));
        }
        if !bus.table.is_multiple_of(4) {
            return Err(format!("an SDB table is said to be at {:#x}, which is not aligned", bus.table));
        }
        self.tasks.push(Task::Head(bus));
        Ok(())
    }

    fn take_head(&mut self, bus: Bus, words: &[u32]) -> Result<(), String> {
        let Some(count) = record_count(words) else {
            self.findings.push(Finding::NoTable { depth: bus.depth, address: bus.table });
            return Ok(());
        };
        self.records += count;
        if count > MAX_TABLE_RECORDS || self.records > MAX_RECORDS {
            return Err(format!("the SDB tables exceed {MAX_TABLE_RECORDS} records each, or {MAX_RECORDS} in all"));
        }
        self.tasks.push(Task::Table(bus, count));
        Ok(())
    }

    fn take_table(&mut self, bus: Bus, words: &[u32]) -> Result<(), String> {
        for mut record in words.as_chunks().0.iter().rev().filter_map(SdbRecord::parse) {
            record.first = bus.base.wrapping_add(record.first);
            record.last = bus.base.wrapping_add(record.last);
            if let Kind::Bridge { table } = record.kind {
                self.enter(Bus { table: bus.base.wrapping_add(table), base: record.first, depth: bus.depth + 1 })?;
            }
            self.tasks.push(Task::Note(Finding::Record { depth: bus.depth, record }));
        }
        Ok(())
    }

    /// Among what has been met so far.
    pub fn device(&self, id: DeviceId) -> Option<&SdbRecord> {
        let records = self.findings.iter().filter_map(|finding| match finding {
            Finding::Record { record, .. } => Some(record),
            Finding::NoTable { .. } => None,
        });
        let is_it = |record: &&SdbRecord| {
            record.kind == Kind::Device && (record.vendor, record.device) == (id.vendor, id.device)
        };
        records.filter(is_it).nth(id.instance.into())
    }
}
