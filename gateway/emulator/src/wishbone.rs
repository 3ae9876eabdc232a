//! A bus of bytes and byte enables, for the EtherBone emulators. Word `n` of the `Bus` below it
//! holds bytes `4n` to `4n + 3`, the first as its most significant.

use super::bus::{Bus, Fault};
use super::timing::Receiver;

/// The bus as EtherBone and LiteX see it, with addresses that count bytes.
pub struct Wishbone {
    pub bus: Bus,
    /// Operations as the recordings write them, if switched on.
    pub trace: Option<Vec<String>>,
    /// Its devices come before those of `bus`.
    pub receiver: Option<Receiver>,
}

impl Wishbone {
    pub fn new(bus: Bus) -> Wishbone {
        Wishbone { bus, trace: None, receiver: None }
    }

    pub fn end_cycle(&mut self) {
        self.receiver.iter_mut().for_each(Receiver::end_cycle);
    }

    /// One operation on the 32-bit word that holds `address`. A read gives all of the word.
    pub fn access(&mut self, address: u64, enables: u8, value: Option<u32>) -> Result<u32, Fault> {
        if let Some(trace) = &mut self.trace {
            trace.push(value.map_or(format!("r {address:08x} {enables:x}"), |value| {
                format!("w {address:08x} {enables:x} {value:08x}")
            }));
        }
        if let Some(result) = self.receiver.as_mut().and_then(|it| it.access(address & !3, value, self.bus.is_held)) {
            return result;
        }
        let word = u32::try_from(address / 4).map_err(|_| Fault::Error)?;
        let Some(value) = value else { return self.bus.read(word) };
        let mask = u32::from_le_bytes([0, 1, 2, 3].map(|byte| if enables >> byte & 1 == 1 { 0xff } else { 0 }));
        let kept = self.bus.peek(word).unwrap_or(0) & !mask;
        self.bus.write(word, kept | value & mask).map(|()| 0)
    }
}
