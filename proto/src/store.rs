//! Buffers for the packets that an engine must keep, allocated when the board is opened.

/// One buffer of a [`PacketStore`], and how much of it is used.
#[derive(Debug)]
pub(crate) struct Stored {
    index: u16,
    pub length: usize,
}

#[derive(Debug, Default)]
pub(crate) struct PacketStore {
    bytes: Vec<u8>,
    buffer_bytes: usize,
    /// Last in, first out: a board with one packet in flight keeps touching the same memory.
    free: Vec<u16>,
}

impl PacketStore {
    /// Every buffer must have been given back.
    pub fn resize(&mut self, buffers: usize, buffer_bytes: usize) {
        if (buffers, buffer_bytes) != (self.free.len(), self.buffer_bytes) {
            let free = (0..buffers as u16).rev().collect();
            *self = PacketStore { bytes: vec![0; buffers * buffer_bytes], buffer_bytes, free };
        }
    }

    #[inline]
    pub fn take(&mut self) -> Stored {
        Stored { index: self.free.pop().expect("the store is sized for a full window"), length: 0 }
    }

    pub fn keep(&mut self, packet: &[u8]) -> Stored {
        let mut stored = self.take();
        stored.length = packet.len();
        self.buffer(&stored)[..packet.len()].copy_from_slice(packet);
        stored
    }

    #[inline]
    pub fn give_back(&mut self, stored: Stored) {
        self.free.push(stored.index);
    }

    /// The whole buffer, to build a packet in.
    #[inline]
    pub fn buffer(&mut self, stored: &Stored) -> &mut [u8] {
        &mut self.bytes[usize::from(stored.index) * self.buffer_bytes..][..self.buffer_bytes]
    }

    #[inline]
    pub fn packet(&self, stored: &Stored) -> &[u8] {
        &self.bytes[usize::from(stored.index) * self.buffer_bytes..][..stored.length]
    }
}
