//! One run: a crate, its clients and its incidents, all from one seed.

use std::hash::{Hash, Hasher};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crateway::Outcome;
use crateway_core::config::Config;
use crateway_core::simulation::{Host, Simulation};
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use fastrand::Rng;

use super::boards::{self, HOST, Model, PROTOCOLS};
use super::checker::{self, History};
use super::clients::Client;
use super::faults::FrameFaults;
use super::network::Network;
use super::shared_bus;
use super::switch::{Port, Switch, Topology};
use super::tally::Summary;
use super::timed_resets::TimedResets;
use super::timeline::Timeline;
use super::wire::Breaks;
use super::work::{JobMix, Purpose, Regime, Work, witness_bus};
use crateway_emulator::Identity;
use crateway_emulator::rack::Direction;

const JOBS: usize = 5000;
/// One run in so many has a single board, and enough jobs to wrap E2Bus's set numbers.
const LONG_RUN_EVERY: u64 = 50;
const LONG_RUN_JOBS: usize = 50_000;
/// One run in so many is of clients that share a board's bus masters.
const SHARED_BUS_EVERY: u64 = 5;
/// One run in so many has clients on other hosts.
const REMOTE_EVERY: u64 = 10;
/// Seeds take these in turn. The length shares no factor with the number of long runs.
const REGIMES: [Regime; 7] = {
    use Regime::*;
    [BoardsAnswer, AllFaults, AllFaults, OnlyResets, AllFaults, AllFaults, AllFaults]
};
/// What a turn of a worker takes.
const TURN: Duration = Duration::from_micros(1);
/// Longer than any fault lasts.
const RECOVERY_TIME: Duration = Duration::from_secs(5);
/// Jobs are open and none has ended for this long.
const HUNG_AFTER: Duration = Duration::from_secs(30);

struct Run {
    now: Time,
    random: Rng,
    gateway: Simulation,
    network: Network,
    models: Vec<Model>,
    clients: Vec<Client>,
    mix: JobMix,
    works: Vec<Work>,
    clients_ever: usize,
    /// The gateway's process is stopped until then, and has been for so long in all.
    stopped_until: Time,
    stopped_for: Duration,
    /// For each board: when its bus lets go, and whether it meets resets or else second masters.
    held_until: Vec<Time>,
    meets_resets: Vec<bool>,
    last_ending: Time,
    regime: Regime,
    /// Some worker has no queue, and another sends its frames a turn later.
    has_handoff: bool,
    has_remote_clients: bool,
}

pub fn run_seed(seed: u64, RunOptions { only, is_traced }: RunOptions) -> Result<Summary> {
    let mut random = Rng::with_seed(seed);
    if seed % SHARED_BUS_EVERY == 2 {
        let protocol = only.unwrap_or(PROTOCOLS[random.usize(..PROTOCOLS.len())]);
        return shared_bus::run(protocol, is_traced, random);
    }
    let is_long = seed % LONG_RUN_EVERY == LONG_RUN_EVERY - 1;
    let count = if is_long { 1 } else { [2, 5, 8][random.usize(..3)] };
    let first = random.usize(..if is_long { 3 } else { PROTOCOLS.len() });
    let mut run =
        Run::new((first..first + count).map(|index| only.unwrap_or(PROTOCOLS[index % PROTOCOLS.len()])), random)?;
    run.network.is_traced = is_traced;
    run.set_regime(REGIMES[seed as usize % REGIMES.len()]);
    if seed % REMOTE_EVERY == 6 {
        run.has_remote_clients = true;
        run.clients = (0..run.clients.len()).map(|_| run.new_client()).collect::<Result<_>>()?;
    }
    run.run_with_faults(if is_long { LONG_RUN_JOBS } else { JOBS })?;
    run.run_without_faults()?;
    run.check()
}

fn random_topology(boards: usize, random: &mut Rng) -> Topology {
    let boards_per_crate = random.usize(1..=boards);
    let mut port = || Port {
        megabits: [100, 1000, 10_000][random.usize(..3)],
        buffer_bytes: [20 << 10, 64 << 10, 1 << 20][random.usize(..3)],
    };
    Topology {
        host: port(),
        uplinks: (0..boards.div_ceil(boards_per_crate)).map(|_| port()).collect(),
        boards_per_crate,
    }
}

/// `more` are further `[[board]]` sections, which override the boards' own.
fn settings_of(models: &[Model], workers: usize, more: &str) -> Result<Config> {
    let sections: String = models.iter().map(|model| &model.settings[..]).collect();
    let settings = format!("workers = {workers}\nlimits.boards = 256\n{sections}{more}");
    Ok(crateway_text::parse_toml(Path::new("settings"), &settings)?)
}

impl Run {
    fn new(protocols: impl Iterator<Item = Protocol>, mut random: Rng) -> Result<Run> {
        let mut boards = Vec::new();
        for (index, protocol) in protocols.enumerate() {
            let (mut model, mut emulator) = boards::build(index, protocol, &mut random);
            *emulator.bus() = witness_bus(random.u32(..));
            let emulator = boards::slow_some(&mut model, emulator, &mut random);
            boards.push((model, emulator));
        }
        let models: Vec<Model> = boards.iter().map(|(model, _)| model.clone()).collect();
        let workers = [1, 1, 1, 2, 3][random.usize(..5)];
        let config = settings_of(&models, workers, "")?;
        let host = Host {
            address: HOST,
            mtu: [1500, 1500, 9000][random.usize(..3)],
            queues: random.usize(1..=4),
            ring: [2, 8, 512, 512][random.usize(..4)],
            seed: random.u64(..),
        };
        let mut run = Run {
            now: Time::ZERO,
            has_handoff: workers > host.queues,
            gateway: Simulation::new(&config, host)?,
            network: Network::new(boards.into_iter(), random.fork()),
            mix: JobMix::new(models.len(), &mut random),
            clients: Vec::new(),
            works: Vec::new(),
            clients_ever: 0,
            stopped_until: Time::ZERO,
            stopped_for: Duration::ZERO,
            held_until: vec![Time::NEVER; models.len()],
            meets_resets: models.iter().map(|model| model.protocol != Protocol::Ipbus2 || random.bool()).collect(),
            last_ending: Time::ZERO,
            regime: Regime::AllFaults,
            has_remote_clients: false,
            models,
            random,
        };
        if run.random.u8(..3) == 0 {
            run.network.switch = Some(Switch::new(&random_topology(run.models.len(), &mut run.random)));
        }
        run.clients = (0..run.random.usize(1..=8)).map(|_| run.new_client()).collect::<Result<_>>()?;
        Ok(run)
    }

    fn set_regime(&mut self, regime: Regime) {
        self.regime = regime;
        if regime != Regime::AllFaults {
            self.mix.make_patient();
        }
        if regime == Regime::OnlyResets {
            self.network.switch = None;
            for (model, board) in self.models.iter().zip(&mut self.network.boards) {
                board.timed_resets = (model.protocol == Protocol::Ipbus2).then(TimedResets::default);
            }
        }
    }

    fn new_client(&mut self) -> Result<Client> {
        self.clients_ever += 1;
        let mut client = Client::new(self.clients_ever, self.gateway.handle(), &self.models, &mut self.random)?;
        if self.has_remote_clients && self.random.u8(..4) > 0 {
            let breaks = if self.regime == Regime::AllFaults { Breaks::ForLong } else { Breaks::Briefly };
            client.move_to_other_host(self.gateway.handle(), breaks, self.random.fork())?;
        }
        Ok(client)
    }

    /// Between the remote clients and the gateway. True if the workers may have something new.
    fn carry(&mut self) -> Result<bool> {
        let (gateway_runs, own_time) = (self.now >= self.stopped_until, self.own_time());
        let mut has_news = false;
        for client in &mut self.clients {
            let Some(wire) = &mut client.wire else { continue };
            has_news |= wire.carry(self.now, gateway_runs)?;
            self.network.tally.add("fault: broken connections", std::mem::take(&mut wire.times_broken));
            if wire.is_connected() && gateway_runs {
                for work in client.cancelled_afar.drain(..) {
                    self.works[work].given_up_at.get_or_insert(own_time);
                }
            }
        }
        Ok(has_news)
    }

    /// After the clock has moved on by `passed`. A client whose session is over makes room for a new one.
    fn tend_remote_clients(&mut self, passed: Duration) -> Result<()> {
        for index in 0..self.clients.len() {
            let client = &self.clients[index];
            if client.wire.as_ref().is_some_and(|wire| !wire.is_connected()) {
                for work in client.works_in_queue() {
                    self.works[work].cut_off_for += passed;
                }
            }
            if client.has_lost_session(self.now) && client.open_jobs() == 0 {
                self.clients[index] = self.new_client()?;
                self.network.tally.add("fault: sessions that are lost", 1);
            }
        }
        Ok(())
    }

    /// The time, less all that the gateway has been stopped for.
    fn own_time(&self) -> Time {
        self.now.max(self.stopped_until).earlier_by(self.stopped_for)
    }

    fn submit(&mut self, client: usize, board: usize, phase: Phase) -> Result<()> {
        let is_final = phase == Phase::AfterFaults;
        let submitted = self.own_time();
        let client = &mut self.clients[client];
        let model = &self.models[board];
        let purpose = Purpose { client: client.number, board, is_final, is_packet: client.uses_port() };
        let work = Work { submitted, ..self.mix.invent(self.works.len(), purpose, model, self.now, &mut self.random) };
        client.submit(self.works.len(), &work, model)?;
        self.works.push(work);
        Ok(())
    }

    /// Lets the workers run, moves on to the next event but not beyond `limit`, and delivers it.
    fn step(&mut self, limit: Time) -> Result<()> {
        let now = self.now;
        self.carry()?;
        let network = &mut self.network;
        let mac_of = |ip| Identity::at(std::net::SocketAddrV4::new(ip, 0)).mac;
        let wake = if now < self.stopped_until {
            self.stopped_until
        } else {
            self.gateway.step(now, mac_of, |frame| network.transmit(now, frame))
        };
        let wake = if self.carry()? { now } else { wake };
        let wires = self.clients.iter().flat_map(|client| &client.wire);
        let wake = wires.map(|wire| wire.next_timer(now)).fold(wake, Time::min);
        let own_time = self.own_time();
        let mut ended = 0;
        for client in &mut self.clients {
            ended += client.collect(own_time, &mut self.works)?;
        }
        if ended > 0 || self.is_idle() {
            self.last_ending = now;
        }
        ensure!(
            now < self.last_ending + HUNG_AFTER,
            "a job never ends: {:x?}",
            self.works
                .iter()
                .find(|work| work.ended.is_none()
                    && self.clients.iter().any(|client| client.number == work.purpose.client))
        );
        let next = self.held_until.iter().copied().fold(wake.min(limit).min(self.network.next_timer()), Time::min);
        self.now = if ended > 0 { now + TURN } else { next.clamp(now + TURN, now + HUNG_AFTER) };
        self.network.gateway_time = self.own_time();
        for (board, until) in self.held_until.iter_mut().enumerate().filter(|(_, until)| **until <= self.now) {
            self.network.boards[board].emulator.bus().is_held = false;
            *until = Time::NEVER;
            self.network.settle(self.now, board);
        }
        self.network.advance(self.now, |board, frame| self.gateway.receive(board, frame));
        self.tend_remote_clients(self.now - now)
    }

    fn is_idle(&self) -> bool {
        self.clients.iter().all(|client| client.open_jobs() == 0)
    }

    fn run_with_faults(&mut self, jobs: usize) -> Result<()> {
        self.network.faults = match self.regime {
            Regime::AllFaults => FrameFaults::random(&mut self.random),
            Regime::BoardsAnswer => FrameFaults::only_loss([0.0, 0.02, 0.1][self.random.usize(..3)]),
            Regime::OnlyResets => FrameFaults::default(),
        };
        let jobs_per_incident = jobs / [3, 20, 100][self.random.usize(..3)];
        let mut next_incident = Time::NEVER;
        while self.works.len() < jobs || !self.is_idle() {
            for index in 0..self.clients.len() {
                while let client = &self.clients[index]
                    && self.works.len() < jobs
                    && client.open_jobs() < client.depth
                    && client.resting_until <= self.now
                    && !client.has_lost_session(self.now)
                {
                    if self.random.u16(..500) == 0 {
                        self.clients[index].resting_until = self.now + self.span(19);
                    }
                    let board = *self.random.choice(&self.clients[index].boards).context("a client has no board")?;
                    self.submit(index, board, Phase::AmongFaults)?;
                    if self.random.usize(..jobs_per_incident) == 0 {
                        next_incident = next_incident.min(self.now + self.span(12));
                    }
                }
            }
            if self.now >= next_incident {
                self.incident()?;
                // Trouble comes in twos, to strike during recovery.
                next_incident = if self.random.u8(..3) == 0 { self.now + self.span(18) } else { Time::NEVER };
            }
            let rests = self.clients.iter().map(|client| client.resting_until).filter(|&until| until > self.now);
            self.step(rests.fold(next_incident, Time::min))?;
        }
        Ok(())
    }

    /// Up to 2^`bits` µs, with every order of magnitude as likely.
    fn span(&mut self, bits: u8) -> Duration {
        let most = 1 << self.random.u8(1..=bits);
        Duration::from_micros(self.random.u64(most / 2..most))
    }

    fn incident(&mut self) -> Result<()> {
        let board = self.random.usize(..self.models.len());
        let client = self.random.usize(..self.clients.len());
        let until = self.now + self.span(21);
        let what = match self.random.u8(..14) {
            12.. if self.regime != Regime::OnlyResets => self.reload()?,
            _ if self.regime == Regime::BoardsAnswer => self.stop_gateway(until),
            _ if self.regime == Regime::OnlyResets => {
                self.network.reset(self.now, board);
                "fault: board resets"
            }
            // After a reset, a second master could lead an IPbus board back to an id in flight, unseen.
            0..4 if self.meets_resets[board] => {
                self.network.reset(self.now, board);
                "fault: board resets"
            }
            0..5 if !self.meets_resets[board] || self.models[board].protocol == Protocol::E2bus => {
                let request =
                    self.network.boards[board].emulator.foreign_request().context("it has no second master")?;
                self.network.intrude(self.now, board, &request);
                "fault: second masters"
            }
            5 if self.models[board].runs_once => {
                self.network.boards[board].emulator.bus().is_held = true;
                self.held_until[board] = until;
                "fault: bus stalls"
            }
            0..7 => {
                let direction = if self.random.bool() { Direction::ToBoard } else { Direction::FromBoard };
                self.network.stall(board, direction, until);
                "fault: network stalls"
            }
            7 => {
                self.note_giving_up(client);
                self.clients[client] = self.new_client()?;
                "fault: clients that die"
            }
            8 => {
                match &mut self.clients[client] {
                    remote if remote.wire.is_some() => remote.cancelled_afar.extend(remote.works_in_queue()),
                    _ => self.note_giving_up(client),
                }
                self.clients[client].cancel();
                "fault: cancellations"
            }
            9 => self.stop_gateway(until),
            10 => {
                self.gateway.lose_routes();
                "fault: interface changes"
            }
            _ => {
                self.network.faults = FrameFaults::random(&mut self.random);
                return Ok(());
            }
        };
        if self.network.is_traced {
            println!("{:12} board {board}: {what}", self.now.0);
        }
        self.network.tally.add(what, 1);
        Ok(())
    }

    fn note_giving_up(&mut self, client: usize) {
        let now = self.own_time();
        for work in self.clients[client].works_in_queue() {
            self.works[work].given_up_at.get_or_insert(now);
        }
    }

    /// The keys call for a new window, a new pace or a new route, and for nothing that could fail a job.
    fn reload(&mut self) -> Result<&'static str> {
        let mut sections = String::new();
        for model in &self.models {
            let key = match self.random.u8(..5) {
                0 if model.runs_once => format!("window = {}", self.random.u8(1..=8)),
                1 => "min_gap = '10us'".to_owned(),
                2 => format!("dscp = {}", self.random.u8(..64)),
                3 => "max_rate = '200Mb/s'".to_owned(),
                _ => continue,
            };
            sections += &format!("[[board]]\nmatch = '{}'\n{key}\n", model.pattern());
        }
        self.gateway.reload(&settings_of(&self.models, 1, &sections)?);
        Ok("fault: reloads of the settings")
    }

    fn stop_gateway(&mut self, until: Time) -> &'static str {
        // Stalls that add up to more than a session's lease would end it.
        let is_too_soon = self.has_remote_clients && self.now < self.stopped_until + Duration::from_millis(500);
        let until = if is_too_soon { self.stopped_until.max(self.now) } else { until };
        self.stopped_for += until - self.stopped_until.max(self.now);
        self.stopped_until = until.max(self.stopped_until);
        "fault: gateway stalls"
    }

    fn run_without_faults(&mut self) -> Result<()> {
        self.network.faults = FrameFaults::default();
        self.has_remote_clients = false;
        for wire in self.clients.iter_mut().flat_map(|client| &mut client.wire) {
            wire.stop_breaking();
        }
        let until = self.now + RECOVERY_TIME;
        while self.now < until {
            self.step(until)?;
        }
        let newcomer = Client::of_every_board(self.clients_ever + 1, self.gateway.handle(), self.models.len())?;
        self.clients.push(newcomer);
        for client in 0..self.clients.len() {
            for board in self.clients[client].boards.clone() {
                self.submit(client, board, Phase::AfterFaults)?;
            }
        }
        // A write that is never acknowledged may still be on its way.
        let until = self.now + RECOVERY_TIME;
        while !self.is_idle() || (self.network.next_arrival() != Time::NEVER && self.now < until) {
            self.step(Time::NEVER)?;
        }
        Ok(())
    }

    fn check(mut self) -> Result<Summary> {
        for (index, (model, attached)) in self.models.iter().zip(&mut self.network.boards).enumerate() {
            let log = attached.emulator.bus().log.take().unwrap_or_default();
            let works = self.works.iter().filter(|work| work.purpose.board == index);
            let met_second_master = self.regime == Regime::AllFaults && !self.meets_resets[index];
            let history = History {
                log: &log,
                moments: &attached.moments,
                copied: &attached.copied,
                regime: self.regime,
                met_second_master,
            };
            let timeline = Timeline::new(&log, &attached.moments, self.has_handoff);
            checker::check_board(model, &history, works.clone())
                .and_then(|()| timeline.check(works))
                .with_context(|| model.board.to_string())?;
            self.network.tally.add("bus cycles", log.len() as u64);
        }
        let mut tally = self.network.tally;
        let mut digest = rustc_hash::FxHasher::default();
        tally.add("jobs", self.works.len() as u64);
        for work in &self.works {
            work.ended.map(|(time, outcome)| (time.0, outcome)).hash(&mut digest);
            tally.add(
                match work.ended.map(|(_, outcome)| outcome) {
                    Some(Outcome::Done) => "jobs done",
                    Some(Outcome::Unconfirmed) => "jobs unconfirmed",
                    Some(Outcome::NotRun) => "jobs not run",
                    Some(Outcome::Failed) => "jobs failed",
                    Some(Outcome::Unknown) => "jobs unknown",
                    None => "jobs of dead clients",
                },
                1,
            );
        }
        Ok(Summary { tally, digest: digest.finish() })
    }
}

/// What a run is told besides its seed.
#[derive(Clone, Copy, Default)]
pub struct RunOptions {
    /// Use no boards of other protocols.
    pub only: Option<Protocol>,
    pub is_traced: bool,
}

/// A job that is submitted after the faults have stopped must succeed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    AmongFaults,
    AfterFaults,
}
