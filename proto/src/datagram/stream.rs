//! EtherBone as the clients of the fronts speak it. Everything is big-endian.
//!
//! A message begins with a head of fixed size, which says how long its body is.

use super::etherbone::{MAGIC, NO_READS, PLAIN, PROBE, PROBE_REPLY, flag};

/// 32-bit addresses and data.
const WIDTHS_32: u8 = 0x44;
/// 64-bit addresses, and 32-bit data.
const WIDTHS_64: u8 = 0x84;

fn numbers(bytes: &[u8], width: usize) -> impl Iterator<Item = u64> {
    bytes.chunks(width).map(super::etherbone::number)
}

fn with_words(head: &[u8], words: &[u32]) -> Vec<u8> {
    head.iter().copied().chain(words.iter().flat_map(|word| word.to_be_bytes())).collect()
}

/// The head of one record: some writes, and then some reads.
#[derive(Clone, Copy, Debug)]
pub struct RecordHead {
    pub flags: u8,
    pub enables: u8,
    pub writes: u8,
    pub reads: u8,
    address_bytes: usize,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct RecordBody {
    /// Where the first value goes.
    pub base: u64,
    pub values: Vec<u32>,
    pub return_address: u64,
    /// Those to read.
    pub addresses: Vec<u64>,
}

impl RecordHead {
    fn write_bytes(&self) -> usize {
        if self.writes == 0 { 0 } else { self.address_bytes + 4 * usize::from(self.writes) }
    }

    pub fn body_bytes(&self) -> usize {
        let read_bytes = if self.reads == 0 { 0 } else { self.address_bytes * (1 + usize::from(self.reads)) };
        self.write_bytes() + read_bytes
    }

    /// `body` has [`Self::body_bytes`].
    pub fn parse_body(&self, body: &[u8]) -> RecordBody {
        let (writes, reads) = body.split_at(self.write_bytes());
        let (base, values) = writes.split_at_checked(self.address_bytes).unwrap_or_default();
        let mut addresses = numbers(reads, self.address_bytes);
        RecordBody {
            base: super::etherbone::number(base),
            values: numbers(values, 4).map(|value| value as u32).collect(),
            return_address: addresses.next().unwrap_or(0),
            addresses: addresses.collect(),
        }
    }

    pub fn ends_cycle(&self) -> bool {
        self.flags & flag::CYC != 0
    }
}

/// As eb-tools speak it: a probe, and then bare records of 32 bits.
pub mod standard {
    use super::*;

    /// A record that only ends the cycle.
    pub const END_OF_CYCLE: [u8; 4] = [flag::CYC, 0, 0, 0];

    pub struct ProbeAnswer {
        pub reply: [u8; 8],
        /// The client can use the widths that the reply offers.
        pub is_agreed: bool,
    }

    /// None if this is not a probe.
    pub fn answer_probe([first, second, kind, widths, a, b, c, d]: [u8; 8]) -> Option<ProbeAnswer> {
        let is_probe = [first, second] == MAGIC && kind & 1 == PROBE & 1;
        is_probe.then_some(ProbeAnswer {
            reply: [first, second, PROBE_REPLY, WIDTHS_32, a, b, c, d],
            is_agreed: widths & WIDTHS_32 == WIDTHS_32,
        })
    }

    pub fn parse_head([flags, enables, writes, reads]: [u8; 4]) -> RecordHead {
        RecordHead { flags, enables, writes, reads, address_bytes: 4 }
    }

    pub const REPLY_HEADER: [u8; 4] = [MAGIC[0], MAGIC[1], NO_READS, WIDTHS_32];

    /// What a client has sent over UDP.
    pub enum Datagram {
        /// With its reply.
        Probe([u8; 8]),
        Records {
            records: Vec<(RecordHead, RecordBody)>,
            wants_reply: bool,
        },
    }

    /// Nothing of a datagram that is cut short is returned.
    pub fn parse_datagram(bytes: &[u8]) -> Result<Datagram, &'static str> {
        const CUT_SHORT: &str = "the datagram ends inside a record";
        if let Some(answer) = bytes.try_into().ok().and_then(answer_probe) {
            return Ok(Datagram::Probe(answer.reply));
        }
        let Some(&[kind @ (PLAIN | NO_READS), WIDTHS_32, ref body @ ..]) = bytes.strip_prefix(&MAGIC) else {
            return Err("the datagram is not EtherBone with 32-bit addresses and data");
        };
        let mut records = Vec::new();
        let mut rest = body;
        while !rest.is_empty() {
            let (&head, after) = rest.split_first_chunk().ok_or(CUT_SHORT)?;
            let head = parse_head(head);
            let (body, after) = after.split_at_checked(head.body_bytes()).ok_or(CUT_SHORT)?;
            records.push((head, head.parse_body(body)));
            rest = after;
        }
        Ok(Datagram::Records { records, wants_reply: kind == PLAIN })
    }

    /// A record that writes the values read to the request's return address.
    pub fn reply(head: &RecordHead, body: &RecordBody, values: &[u32]) -> Vec<u8> {
        let space = if head.flags & flag::BCA != 0 { flag::WCA } else { 0 };
        let stride = if head.flags & flag::RFF != 0 { flag::WFF } else { 0 };
        let flags = head.flags & flag::CYC | space | stride;
        let start = [[flags, head.enables, head.reads, 0], (body.return_address as u32).to_be_bytes()];
        with_words(start.as_flattened(), values)
    }
}

/// As LiteX's `RemoteClient` and wishbone-bridge speak it: a packet header before every record.
pub mod litex {
    use super::*;

    pub const HEAD_BYTES: usize = 12;

    pub fn parse_head(head: [u8; HEAD_BYTES]) -> Result<RecordHead, String> {
        let [first, second, _, widths, .., flags, enables, writes, reads] = head;
        let is_empty = writes == 0 && reads == 0;
        let address_bytes = match widths {
            // A record without a body has no address to misread, whatever its header says.
            _ if is_empty => 4,
            _ if [first, second] != MAGIC => return Err("the request is not EtherBone".to_owned()),
            WIDTHS_32 => 4,
            WIDTHS_64 => 8,
            _ => return Err(format!("the widths {widths:#04x} are neither 32/32 nor 64/32")),
        };
        Ok(RecordHead { flags, enables, writes, reads, address_bytes })
    }

    /// It does not repeat the return address.
    pub fn reply(head: &RecordHead, values: &[u32]) -> Vec<u8> {
        let mut start = crate::datagram::litex::header(0).to_vec();
        start[3] = (head.address_bytes as u8) << 4 | 4;
        start.extend([0, 0xf, head.reads, 0]);
        start.resize(start.len() + head.address_bytes, 0);
        with_words(&start, values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_litex_record_is_empty_whatever_its_widths() {
        for widths in 0..=u8::MAX {
            let head = litex::parse_head([MAGIC[0], MAGIC[1], PLAIN, widths, 0, 0, 0, 0, 0, 0xf, 0, 0]).unwrap();
            assert_eq!((head.body_bytes(), head.parse_body(&[])), (0, RecordBody::default()));
        }
    }
}
