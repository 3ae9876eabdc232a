//! Running the transactions of one control packet, as the reference firmware does.

use crateway_proto::words::ByteOrder;

use crate::bus::{Bus, Fault};

/// What the data lines hold during a bus error.
const JUNK: u32 = 0xeeee_eeee;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Modify {
    Bits,
    Sum,
}

/// Runs the transactions of one packet on the bus, and writes its reply.
pub struct Transactor<'a> {
    pub bus: &'a mut Bus,
    pub order: ByteOrder,
    /// The whole receive buffer: lengths are not checked, so stale words may be taken.
    pub request: &'a [u8],
    pub reply: &'a mut Vec<u8>,
    /// Where the reply's buffer ends. What does not fit is lost.
    pub reply_limit: usize,
    pub configuration: [u32; 4],
    pub next_word: usize,
    pub runs_past_errors: bool,
}

impl Transactor<'_> {
    pub fn run(&mut self, request_words: usize) {
        while self.next_word < request_words {
            let header = self.take();
            if header >> 28 != 2 || header & 0xf != 0xf {
                return;
            }
            let address = self.take();
            let count = header >> 8 & 0xff;
            let header_at = self.reply.len();
            self.emit(0);
            let (words, code) = match header >> 4 & 0xf {
                0 => self.read(address, count, 1),
                1 => self.write(address, count, 1),
                3 => self.write(address, count, 0),
                4 => self.modify(address, count, Modify::Bits),
                5 => self.modify(address, count, Modify::Sum),
                6 => self.access_configuration(count, |transactor| {
                    transactor.emit(transactor.configuration[address as usize % 4])
                }),
                7 => self.access_configuration(count, |transactor| _ = transactor.take()),
                _ => self.read(address, count, 0),
            };
            if let Some(slot) = self.reply.get_mut(header_at..header_at + 4) {
                slot.copy_from_slice(&self.order.bytes(header & 0xffff_00f0 | (words & 0xff) << 8 | code));
            }
            if code != 0 && !self.runs_past_errors {
                return;
            }
        }
    }

    #[inline]
    fn take(&mut self) -> u32 {
        self.next_word += 1;
        self.order.get(self.request, self.next_word - 1).unwrap_or(0)
    }

    #[inline]
    fn emit(&mut self, word: u32) {
        if self.reply.len() + 4 <= self.reply_limit {
            self.reply.extend_from_slice(&self.order.bytes(word));
        }
    }

    /// Each returns the reply's word count and info code.
    fn read(&mut self, address: u32, count: u32, step: u32) -> (u32, u32) {
        let is_plain =
            step == 1 && self.order == ByteOrder::Little && self.reply.len() + 4 * count as usize <= self.reply_limit;
        if let Some(ram) = self.bus.plain_ram(address, count as usize).filter(|_| is_plain) {
            self.reply.extend_from_slice(zerocopy::IntoBytes::as_bytes(ram));
            return (count, 0);
        }
        for done in 0..count {
            match self.bus.read(address.wrapping_add(done * step)) {
                Ok(word) => self.emit(word),
                Err(Fault::Timeout) => return (done, 6),
                Err(Fault::Error) => {
                    self.emit(JUNK);
                    return (done + 1, 4);
                }
            }
        }
        (count, 0)
    }

    fn write(&mut self, address: u32, count: u32, step: u32) -> (u32, u32) {
        let first = self.next_word;
        self.next_word += count as usize;
        let data =
            self.request.get(4 * first..4 * self.next_word).filter(|_| step == 1 && self.order == ByteOrder::Little);
        if let Some((ram, data)) = self.bus.plain_ram(address, count as usize).zip(data) {
            zerocopy::IntoBytes::as_mut_bytes(ram).copy_from_slice(data);
            return (count, 0);
        }
        for done in 0..count {
            let word = self.order.get(self.request, first + done as usize).unwrap_or(0);
            match self.bus.write(address.wrapping_add(done * step), word) {
                Ok(()) => {}
                Err(Fault::Timeout) => return (done, 7),
                Err(Fault::Error) => return (done + 1, 5),
            }
        }
        (count, 0)
    }

    fn modify(&mut self, address: u32, count: u32, kind: Modify) -> (u32, u32) {
        let is_bits = kind == Modify::Bits;
        if count == 0 {
            return (0, 0);
        }
        let first = self.take();
        let second = if is_bits { self.take() } else { 0 };
        let mut old = 0;
        for _ in 0..count {
            let result = self.bus.read(address);
            if result != Err(Fault::Timeout) {
                self.emit(result.unwrap_or(JUNK));
            }
            match result {
                Ok(word) => old = word,
                Err(fault) => return (0, if fault == Fault::Error { 4 } else { 6 }),
            }
        }
        match self.bus.write(address, if is_bits { old & first | second } else { old.wrapping_add(first) }) {
            Ok(()) => (1, 0),
            Err(Fault::Error) => (1, 5),
            Err(Fault::Timeout) => (0, 7),
        }
    }

    fn access_configuration(&mut self, count: u32, mut access: impl FnMut(&mut Self)) -> (u32, u32) {
        for _ in 0..count {
            access(self);
        }
        (count + 1, 0)
    }
}
