//! Packets in words, for `crateway trace`. Each protocol says what its own mean, and takes any bytes.

use std::fmt::Display;

use crate::words::ByteOrder;

/// Of each block.
const SHOWN_WORDS: usize = 4;

/// What an access does to its word.
#[derive(Clone, Copy)]
pub enum Touch {
    Reads,
    /// It may change these bits.
    Changes(u32),
}

impl Touch {
    pub(crate) const WRITES: Touch = Touch::Changes(u32::MAX);

    /// Of an IPbus modify, whose `words` are its address and the two terms.
    pub(crate) fn of_bits(mut words: impl Iterator<Item = u32>) -> Touch {
        let and = words.nth(1).unwrap_or(0);
        Touch::Changes(!and | words.next().unwrap_or(0))
    }
}

pub struct Description<'a> {
    pub lines: Vec<String>,
    name_of: &'a dyn Fn(u64, Touch) -> Option<String>,
}

impl<'a> Description<'a> {
    pub fn new(name_of: &'a dyn Fn(u64, Touch) -> Option<String>) -> Self {
        Description { lines: Vec::new(), name_of }
    }

    pub(crate) fn line(&mut self, line: impl Display) {
        self.lines.push(line.to_string());
    }

    pub(crate) fn unreadable(&mut self, packet: &[u8]) {
        let start: String = packet.iter().take(16).map(|byte| format!("{byte:02x}")).collect();
        self.line(format_args!("not understood: {} bytes, beginning {start}", packet.len()));
    }

    pub(crate) fn place(&self, address: u64, touch: Touch) -> String {
        (self.name_of)(address, touch).map_or(format!("{address:#010x}"), |name| format!("{name} ({address:#010x})"))
    }

    /// `words` are an address, and then any data.
    pub(crate) fn request(&mut self, name: &str, touch: Touch, count: u32, mut words: impl Iterator<Item = u32>) {
        let place = words.next().map(|address| self.place(address.into(), touch)).unwrap_or_default();
        let count = if count == 1 { String::new() } else { format!(" × {count}") };
        self.line(format_args!("{name} {place}{count}{}", values(words.map(u64::from))));
    }

    pub(crate) fn reply(&mut self, name: &str, verdict: &str, words: impl Iterator<Item = u32>) {
        self.line(format_args!("{name} {verdict}{}", values(words.map(u64::from))));
    }
}

/// Uses all of them up, and shows the first few after a colon.
pub(crate) fn values(mut all: impl Iterator<Item = u64>) -> String {
    let shown: String = all.by_ref().take(SHOWN_WORDS).map(|value| format!(" {value:#010x}")).collect();
    match all.count() {
        _ if shown.is_empty() => shown,
        0 => format!(":{shown}"),
        more => format!(":{shown} and {more} more"),
    }
}

#[derive(Clone)]
pub(crate) struct Words<'a>(std::slice::Iter<'a, [u8; 4]>, ByteOrder);

impl Words<'_> {
    pub fn new(bytes: &[u8], order: ByteOrder) -> Words<'_> {
        Words(bytes.as_chunks().0.iter(), order)
    }
}

impl Iterator for Words<'_> {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        self.1.get(self.0.next()?, 0)
    }
}
