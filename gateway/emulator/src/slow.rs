//! A board that takes time over each frame, as one in software or in a logic simulator does.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crateway_proto::net::ArpFrame;
use crateway_proto::time::Time;

use crate::bus::Bus;
use crate::{Emulator, Output};

/// Further frames are lost, as in a full socket buffer.
const MAX_WAITING: usize = 4096;

/// What runs slow boards, one frame at a time. Boards that are given clones of it take turns.
#[derive(Clone, Debug, Default)]
pub struct Process {
    per_frame: Duration,
    per_byte: Duration,
    busy_until: Arc<AtomicU64>,
}

impl Process {
    pub fn taking(per_frame: Duration) -> Process {
        Process { per_frame, ..Process::default() }
    }

    pub fn at_bytes_per_second(bytes: u32) -> Process {
        Process { per_byte: Duration::from_secs(1) / bytes, ..Process::default() }
    }

    /// Returns when it will have dealt with the frame.
    fn take(&self, now: Time, frame: &[u8]) -> Time {
        let start = now.max(Time(self.busy_until.load(Relaxed)));
        let end = start + self.per_frame + self.per_byte * frame.len() as u32;
        self.busy_until.store(end.0, Relaxed);
        end
    }
}

/// Passes each frame on to its board when the process has got to it.
pub struct Slow {
    board: Box<dyn Emulator>,
    process: Process,
    waiting: VecDeque<(Time, Vec<u8>)>,
}

impl Slow {
    pub fn new(board: Box<dyn Emulator>, process: Process) -> Slow {
        Slow { board, process, waiting: VecDeque::new() }
    }
}

impl Emulator for Slow {
    fn receive(&mut self, now: Time, frame: &[u8], out: Output) {
        // The kernel of the board's host answers ARP.
        if ArpFrame::parse(frame).is_some() {
            self.board.receive(now, frame, out);
        } else if self.waiting.len() < MAX_WAITING {
            self.waiting.push_back((self.process.take(now, frame), frame.to_vec()));
        }
    }

    fn settle(&mut self, now: Time, out: Output) {
        while let Some((_, frame)) = self.waiting.pop_front_if(|(due, _)| *due <= now) {
            self.board.receive(now, &frame, out);
            self.board.settle(now, out);
        }
        self.board.settle(now, out);
    }

    fn next_timer(&self) -> Time {
        self.waiting.front().map_or(Time::NEVER, |(due, _)| *due).min(self.board.next_timer())
    }

    fn reset(&mut self) {
        self.waiting.clear();
        self.board.reset();
    }

    fn bus(&mut self) -> &mut Bus {
        self.board.bus()
    }

    fn provocations(&self) -> u64 {
        self.board.provocations()
    }

    fn foreign_request(&self) -> Option<Vec<u8>> {
        self.board.foreign_request()
    }
}
