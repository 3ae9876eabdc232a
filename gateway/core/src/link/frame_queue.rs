//! Copies of frames on their way to another thread, in buffers that go round and are never freed.

use crateway_proto::net::MAX_FRAME_BYTES;
use crossbeam::queue::ArrayQueue;

pub struct QueuedFrame<Label> {
    pub label: Label,
    pub bytes: Vec<u8>,
}

/// A ring of whole frames between threads.
pub struct FrameQueue<Label> {
    full: ArrayQueue<QueuedFrame<Label>>,
    empty: ArrayQueue<Vec<u8>>,
}

impl<Label> FrameQueue<Label> {
    pub fn new(frames: usize) -> Self {
        let empty = ArrayQueue::new(frames);
        while empty.push(Vec::with_capacity(MAX_FRAME_BYTES)).is_ok() {}
        FrameQueue { full: ArrayQueue::new(frames), empty }
    }

    /// False if there is no room.
    pub fn push(&self, label: Label, header: &[u8], payload: &[u8]) -> bool {
        if header.len() + payload.len() > MAX_FRAME_BYTES {
            return false;
        }
        let Some(mut bytes) = self.empty.pop() else { return false };
        bytes.clear();
        bytes.extend_from_slice(header);
        bytes.extend_from_slice(payload);
        self.full.push(QueuedFrame { label, bytes }).is_ok()
    }

    #[inline]
    pub fn pop(&self) -> Option<QueuedFrame<Label>> {
        if self.is_empty() { None } else { self.full.pop() }
    }

    pub fn give_back(&self, frame: QueuedFrame<Label>) {
        // The queue has a place for every buffer.
        let _ = self.empty.push(frame.bytes);
    }

    pub fn is_half_free(&self) -> bool {
        self.empty.len() > self.empty.capacity() / 2
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.full.is_empty()
    }
}
