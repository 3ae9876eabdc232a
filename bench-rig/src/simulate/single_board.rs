//! A simulated gateway and one board on a perfect network, for fuzzing, properties and short stories.

use std::net::SocketAddrV4;
use std::time::Duration;

use crateway_core::config::Config;
use crateway_core::simulation::{Host, Simulation};
use crateway_proto::time::Time;

use super::boards::{HOST, Model};
use crateway_emulator::chips::BusClock;
use crateway_emulator::{Emulator, Identity};

type Judge = dyn FnMut(&[u8]) -> bool;

/// A gateway and one board on virtual time, for a test that tells a story.
pub struct SingleBoard {
    pub gateway: Simulation,
    pub model: Model,
    pub emulator: Box<dyn Emulator>,
    pub now: Time,
    /// The longest frame that has passed either way.
    pub longest_frame: usize,
    /// While this is Some, requests go here and not to the board.
    pub held: Option<Vec<Vec<u8>>>,
    /// Says of each request whether it is lost.
    pub loses: Box<Judge>,
    /// For the chips that the board may have.
    pub clock: BusClock,
}

impl SingleBoard {
    pub fn new(model: Model, emulator: Box<dyn Emulator>, mtu: usize) -> SingleBoard {
        let config: Config =
            crateway_text::parse_toml("settings".as_ref(), &format!("limits.boards = 16\n{}", model.settings))
                .expect("they are valid");
        let gateway = Simulation::new(&config, Host { address: HOST, mtu, queues: 1, ring: 64, seed: 0 })
            .expect("it can be set up");
        SingleBoard {
            gateway,
            model,
            emulator,
            now: Time::ZERO,
            longest_frame: 0,
            held: None,
            loses: Box::new(|_| false),
            clock: BusClock::simulated(),
        }
    }

    /// `tamper` sees each of the board's frames. False once nothing more will happen.
    pub fn step(&mut self, tamper: impl FnMut(&mut Vec<u8>)) -> bool {
        self.step_until(Time::NEVER, tamper)
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.step_until(end, |_| {});
        }
    }

    /// The board looks at nothing for this long, and then at all that has come.
    pub fn stall(&mut self, duration: Duration) {
        self.held = Some(Vec::new());
        self.run_for(duration);
        for frame in self.held.take().unwrap_or_default() {
            self.emulator.receive(self.now, &frame, &mut |reply| self.gateway.receive(0, reply.to_vec()));
        }
    }

    fn step_until(&mut self, limit: Time, mut tamper: impl FnMut(&mut Vec<u8>)) -> bool {
        let now = self.now;
        self.clock.set(now);
        let mut replies = Vec::new();
        let mut keep = |frame: &[u8]| replies.push(frame.to_vec());
        let transmit = |frame: Vec<u8>| {
            self.longest_frame = self.longest_frame.max(frame.len());
            match &mut self.held {
                _ if (self.loses)(&frame) => {}
                Some(held) => held.push(frame),
                None => self.emulator.receive(now, &frame, &mut keep),
            }
        };
        let wake = self.gateway.step(now, |ip| Identity::at(SocketAddrV4::new(ip, 0)).mac, transmit);
        self.emulator.settle(now, &mut keep);
        let next = if replies.is_empty() { wake.min(self.emulator.next_timer()).min(limit) } else { now };
        for mut reply in replies {
            self.longest_frame = self.longest_frame.max(reply.len());
            tamper(&mut reply);
            self.gateway.receive(0, reply);
        }
        self.now = if next == Time::NEVER { now } else { next.max(now + Duration::from_micros(10)) };
        next != Time::NEVER
    }
}
