//! A simulated gateway with up to 4,096 ordinary boards behind switches, for questions of load.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::{Result, ensure};
use crateway::{Gateway, Job, Report};
use crateway_core::config::Config;
use crateway_core::simulation::{Host, Simulation};
use crateway_emulator::Identity;
use crateway_emulator::bus::Bus;
use crateway_emulator::slow::{Process, Slow};
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use fastrand::Rng;

use super::boards::{self, HOST, Model};
use super::faults::FrameFaults;
use super::network::Network;
use super::switch::{Switch, Topology};

pub const RAM_WORDS: u32 = 1 << 16;
/// Frames that carry this word are counted, to see whether data is sent twice.
pub const MARKED_WORD: u32 = 0x5a5a_5a5a;
const BOARDS_PER_CLIENT: usize = 64;
const TURN: Duration = Duration::from_micros(1);
const LATENCY: Duration = Duration::from_micros(10);

#[derive(Clone)]
pub enum Speed {
    Instant,
    /// Each board has a process of its own, which takes so long for a frame.
    EachTaking(Duration),
    AllIn(Process),
}

#[derive(Clone)]
pub struct Layout {
    pub protocol: Protocol,
    pub boards: usize,
    pub topology: Option<Topology>,
    pub speed: Speed,
    pub loss: f64,
    pub workers: usize,
    /// Keys of a `[[board]]` section for all boards.
    pub keys: String,
}

impl Layout {
    pub fn of(protocol: Protocol, boards: usize) -> Layout {
        Layout { protocol, boards, topology: None, speed: Speed::Instant, loss: 0.0, workers: 1, keys: String::new() }
    }
}

/// Every board has RAM from address 0. Time passes only in [`Site::next_report`].
pub struct Site {
    pub gateway: Simulation,
    pub network: Network,
    pub models: Vec<Model>,
    pub now: Time,
    pub frames_sent: u64,
    pub marked_frames_sent: u64,
    clients: Vec<Gateway>,
    reports: VecDeque<Report>,
}

impl Site {
    pub fn new(layout: &Layout) -> Result<Site> {
        let mut boards = Vec::new();
        for index in 0..layout.boards {
            let (model, mut emulator) = boards::ordinary(index, layout.protocol);
            *emulator.bus() = Bus::default();
            emulator.bus().add_ram(0, RAM_WORDS);
            emulator = match &layout.speed {
                Speed::Instant => emulator,
                Speed::EachTaking(time) => Box::new(Slow::new(emulator, Process::taking(*time))),
                Speed::AllIn(process) => Box::new(Slow::new(emulator, process.clone())),
            };
            boards.push((model, emulator));
        }
        let models: Vec<Model> = boards.iter().map(|(model, _)| model.clone()).collect();
        let settings = format!("workers = {}\n[[board]]\nmatch = '*'\n{}", layout.workers, layout.keys);
        let config: Config = crateway_text::parse_toml("settings".as_ref(), &settings)?;
        let gateway =
            Simulation::new(&config, Host { address: HOST, mtu: 1500, queues: layout.workers, ring: 2048, seed: 0 })?;
        let mut network = Network::new(boards.into_iter(), Rng::with_seed(0));
        network.make_even(LATENCY);

        network.faults = FrameFaults::only_loss(layout.loss);
        network.switch = layout.topology.as_ref().map(Switch::new);
        let attach = |_| Gateway::inside(gateway.handle(), "");
        let clients = (0..layout.boards.div_ceil(BOARDS_PER_CLIENT)).map(attach).collect::<Result<_, _>>()?;
        let reports = VecDeque::new();
        Ok(Site { gateway, network, models, now: Time::ZERO, frames_sent: 0, marked_frames_sent: 0, clients, reports })
    }

    pub fn job(&self, board: usize) -> Job<'static> {
        Job::new(&self.models[board].board)
    }

    pub fn submit(&mut self, board: usize, job: &Job) -> Result<()> {
        self.clients[board / BOARDS_PER_CLIENT].submit(job)?;
        Ok(())
    }

    /// The index of the board that a report is from.
    pub fn board_of(&self, report: &Report) -> usize {
        boards::index_of(report.board())
    }

    /// None if no job has ended by `limit`.
    pub fn next_report(&mut self, limit: Time) -> Option<Report> {
        while self.reports.is_empty() && self.now < limit {
            self.step(limit);
        }
        self.reports.pop_front()
    }

    /// Runs one job on each board, all at once, and requires that all succeed within `limit`.
    pub fn run_on_all(&mut self, limit: Duration, fill: impl Fn(&mut Job<'static>) -> Result<()>) -> Result<Duration> {
        let began = self.now;
        for board in 0..self.models.len() {
            let mut job = self.job(board);
            fill(&mut job)?;
            self.submit(board, &job)?;
        }
        for ended in 0..self.models.len() {
            let report = self.next_report(began + limit);
            ensure!(report.is_some(), "only {ended} jobs ended within {limit:?}");
            report.map(Report::into_result).transpose()?;
        }
        Ok(self.now - began)
    }

    fn step(&mut self, limit: Time) {
        let now = self.now;
        let transmit = |frame: Vec<u8>| {
            self.frames_sent += 1;
            self.marked_frames_sent += u64::from(frame.windows(4).any(|word| word == MARKED_WORD.to_le_bytes()));
            self.network.transmit(now, frame);
        };
        let wake = self.gateway.step(now, |ip| Identity::at(SocketAddrV4::new(ip, 0)).mac, transmit);
        for client in &mut self.clients {
            self.reports.extend(std::iter::from_fn(|| client.try_wait()));
        }
        let next = if self.reports.is_empty() { wake.min(self.network.next_timer()).min(limit) } else { now };
        self.now = next.max(now + TURN);
        self.network.advance(self.now, |board, frame| self.gateway.receive(board, frame));
    }
}
