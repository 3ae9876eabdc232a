//! The tables of an EtherBone board's self-describing bus (SDB), as big-endian words.

/// Where the configuration space holds the address of the first table, in two words.
pub const POINTER: u64 = 8;
pub const RECORD_WORDS: usize = 16;
/// So many words at the start of a table say how long it is.
pub const HEAD_WORDS: usize = 2;

const MAGIC: u32 = u32::from_be_bytes(*b"SDB-");

/// The number in the first two words.
pub fn long(words: &[u32]) -> u64 {
    u64::from(words[0]) << 32 | u64::from(words[1])
}

/// How many records the table has, this first one included. None if it is no table.
pub fn record_count(head: &[u32]) -> Option<usize> {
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

/// Addresses are relative to the start of the table's bus.
#[derive(Clone, Debug)]
pub struct Record {
    pub kind: Kind,
    pub first: u64,
    pub last: u64,
    pub vendor: u64,
    pub device: u32,
    pub name: String,
}

impl Record {
    /// None for the kinds that describe no addresses.
    pub fn parse(words: &[u32; RECORD_WORDS]) -> Option<Record> {
        let bytes = words.map(u32::to_be_bytes);
        let bytes = bytes.as_flattened();
        let kind = match bytes[63] {
            0 => Kind::Interconnect,
            1 => Kind::Device,
            2 => Kind::Bridge { table: long(words) },
            _ => return None,
        };
        Some(Record {
            kind,
            first: long(&words[2..]),
            last: long(&words[4..]),
            vendor: long(&words[6..]),
            device: words[8],
            name: String::from_utf8_lossy(&bytes[44..63]).trim_end().to_owned(),
        })
    }
}
