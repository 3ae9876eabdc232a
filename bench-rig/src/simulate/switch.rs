//! Switches with rates and finite buffers: one port for the gateway's host, and an uplink for each crate.

use std::time::Duration;

use crateway_emulator::rack::Direction;
use crateway_proto::time::Time;

/// Checksum, preamble and gap.
const UNSEEN_BYTES: usize = 24;
const MIN_FRAME_BYTES: usize = 60;
/// The host's own network card makes its sender wait, and loses nothing.
const UNLIMITED: usize = usize::MAX;

#[derive(Clone, Copy, Debug)]
pub struct Port {
    pub megabits: u32,
    pub buffer_bytes: usize,
}

impl Port {
    pub fn bytes_per_second(self) -> f64 {
        f64::from(self.megabits) * 1e6 / 8.0
    }
}

/// The switch ports between the gateway and each board.
#[derive(Clone, Debug)]
pub struct Topology {
    pub host: Port,
    /// Board N is in crate N / `boards_per_crate`.
    pub uplinks: Vec<Port>,
    pub boards_per_crate: usize,
}

impl Topology {
    /// All boards are behind this one port, in both directions. The host's card is ten times as fast.
    pub fn one_port(port: Port) -> Topology {
        Topology {
            host: Port { megabits: 10 * port.megabits, ..port },
            uplinks: vec![port],
            boards_per_crate: usize::MAX,
        }
    }
}

/// One direction of a port.
struct Queue {
    port: Port,
    empty_at: Time,
}

impl Queue {
    fn new(port: Port) -> Queue {
        Queue { port, empty_at: Time::ZERO }
    }

    /// When the frame will have left. None if there is no room for it.
    fn pass(&mut self, now: Time, frame: &[u8]) -> Option<Time> {
        let rate = self.port.bytes_per_second();
        let waiting_bytes = ((self.empty_at - now).as_secs_f64() * rate) as usize;
        if waiting_bytes + frame.len() > self.port.buffer_bytes {
            return None;
        }
        let bytes = frame.len().max(MIN_FRAME_BYTES) + UNSEEN_BYTES;
        self.empty_at = self.empty_at.max(now) + Duration::from_secs_f64(bytes as f64 / rate);
        Some(self.empty_at)
    }
}

/// Each of its ports must be given its frames in the order of their times.
pub struct Switch {
    from_host: Queue,
    to_host: Queue,
    to_crates: Vec<Queue>,
    from_crates: Vec<Queue>,
    boards_per_crate: usize,
}

impl Switch {
    pub fn new(topology: &Topology) -> Switch {
        let uplinks = || topology.uplinks.iter().copied().map(Queue::new).collect();
        Switch {
            from_host: Queue::new(Port { buffer_bytes: UNLIMITED, ..topology.host }),
            to_host: Queue::new(topology.host),
            to_crates: uplinks(),
            from_crates: uplinks(),
            boards_per_crate: topology.boards_per_crate,
        }
    }

    pub fn pass_host_port(&mut self, now: Time, direction: Direction, frame: &[u8]) -> Option<Time> {
        match direction {
            Direction::ToBoard => self.from_host.pass(now, frame),
            Direction::FromBoard => self.to_host.pass(now, frame),
        }
    }

    pub fn pass_uplink(&mut self, now: Time, board: usize, direction: Direction, frame: &[u8]) -> Option<Time> {
        let queues = match direction {
            Direction::ToBoard => &mut self.to_crates,
            Direction::FromBoard => &mut self.from_crates,
        };
        queues[board / self.boards_per_crate].pass(now, frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_sends_at_its_rate_and_drops_what_its_buffer_cannot_hold() {
        let mut queue = Queue::new(Port { megabits: 100, buffer_bytes: 4000 });
        let frame = [0; 1226];
        let exits = [(); 4].map(|()| queue.pass(Time::ZERO, &frame).map(|time| time.0 / 1000));
        assert_eq!(exits, [Some(100), Some(200), Some(300), None]);
        assert_eq!(queue.pass(Time(100_000), &frame), Some(Time(400_000)));
    }
}
