//! Frames that one worker passes to another: a reply that came on the wrong NIC queue, or a
//! request from a worker that has no queue of its own.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crateway_queue::sleep;

use super::frame_queue::FrameQueue;
use crateway_os::Waker;

const FRAMES: usize = 1024;

#[derive(Clone, Copy)]
pub enum Errand {
    Deliver,
    Transmit,
    /// It is no frame. This worker wants to know when the frames before it have left the card.
    GiveReceipt {
        worker: usize,
    },
}

#[derive(Clone, Copy)]
pub struct Label {
    pub errand: Errand,
    /// Its place among the gateway's interfaces.
    pub interface: usize,
}

/// The frames that wait for one worker, and the means to wake it for them.
pub struct Handoff {
    pub frames: FrameQueue<Label>,
    pub waker: Waker,
    /// For each interface, how many receipts this worker has been given.
    pub receipts: Vec<AtomicU64>,
    asleep: AtomicU32,
}

impl Handoff {
    pub fn for_each_of(workers: usize, interfaces: usize) -> io::Result<Arc<[Handoff]>> {
        let frames = if workers > 1 { FRAMES } else { 1 };
        let make = |_| {
            let receipts = (0..interfaces).map(|_| AtomicU64::new(0)).collect();
            Ok(Handoff { frames: FrameQueue::new(frames), waker: Waker::new()?, receipts, asleep: AtomicU32::new(0) })
        };
        (0..workers).map(make).collect()
    }

    /// After handing frames over.
    pub fn wake_if_asleep(&self) {
        if sleep::must_wake(&self.asleep) {
            self.waker.wake();
        }
    }

    /// False if a frame has been handed over meanwhile.
    pub fn announce_sleep(&self) -> bool {
        sleep::announce_sleep(&self.asleep);
        self.frames.is_empty()
    }

    pub fn announce_waking(&self) {
        sleep::announce_waking(&self.asleep);
    }
}
