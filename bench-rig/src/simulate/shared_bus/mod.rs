//! A run in which clients share one board's I2C and SPI masters, and are cancelled, killed and timed out at any point.

mod checker;
pub mod chips;
mod driver;

use std::hash::{Hash, Hasher};
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::{Result, ensure};
use checker::Errand;
use chips::{Masters, Part, Transfer};
use crateway::{ChipReading, Gateway, Job, Outcome, Transfers};
use crateway_core::config::Config;
use crateway_core::simulation::{Host, Simulation};
use crateway_emulator::Identity;
use crateway_emulator::bus::Bus;
use crateway_emulator::chips::BusClock;
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use driver::PlainDriver;
use fastrand::Rng;

use super::boards::{self, HOST, Model};
use super::faults::FrameFaults;
use super::network::Network;
use super::tally::Summary;

const ERRANDS: usize = 300;
const TURN: Duration = Duration::from_micros(1);
const LONGEST_RUN: Duration = Duration::from_secs(3600);
/// Longer than a closing takes, and shorter than it takes the next transfer to find a bus abandoned.
const SETTLING_TIME: Duration = Duration::from_millis(300);

/// What the clients have to put up with, beside each other.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Company {
    Nobody,
    /// A program that drives the I2C master by itself.
    PlainDriver,
    GatewayDeaths,
    Loss,
}

struct OpenJob {
    errand: usize,
    transfers: Transfers,
    readings: Vec<Option<ChipReading>>,
}

struct Client {
    gateway: Gateway,
    open: Option<OpenJob>,
}

struct Run {
    now: Time,
    random: Rng,
    clock: BusClock,
    gateway: Simulation,
    network: Network,
    model: Model,
    masters: Masters,
    company: Company,
    clients: Vec<Client>,
    driver: Option<PlainDriver>,
    errands: Vec<Errand>,
    transfers_ever: usize,
}

pub fn run(protocol: Protocol, is_traced: bool, mut random: Rng) -> Result<Summary> {
    let (model, mut emulator) = boards::ordinary(0, protocol);
    let clock = BusClock::simulated();
    *emulator.bus() = Bus::default();
    // A board's opening may read its first word.
    emulator.bus().add_ram(0, 1);
    let masters = Masters::put_on(emulator.bus(), Duration::from_micros([20, 90, 900][random.usize(..3)]), &clock);
    let mut network = Network::new([(model.clone(), emulator)].into_iter(), random.fork());
    network.is_traced = is_traced;
    let company = [Company::Nobody, Company::PlainDriver, Company::GatewayDeaths, Company::Loss][random.usize(..4)];
    if company == Company::Loss {
        network.faults = FrameFaults::only_loss(if model.runs_once { 0.02 } else { 0.001 });
    }
    let mut run = Run {
        now: Time::ZERO,
        gateway: start_gateway(company, &mut random)?,
        clients: Vec::new(),
        driver: None,
        errands: Vec::new(),
        transfers_ever: 0,
        random,
        clock,
        network,
        model,
        masters,
        company,
    };
    run.connect_clients()?;
    if company == Company::PlainDriver {
        run.driver = Some(PlainDriver::new(run.new_client()?.gateway));
    }
    run.run_errands()?;
    run.finish()
}

fn start_gateway(company: Company, random: &mut Rng) -> Result<Simulation> {
    let is_lossless = company != Company::Loss;
    let settings = format!("workers = 1\nlimits.boards = 16\n[[board]]\nmatch = '*'\nlossless_link = {is_lossless}");
    let config: Config = crateway_text::parse_toml("settings".as_ref(), &settings)?;
    Ok(Simulation::new(&config, Host { address: HOST, mtu: 1500, queues: 1, ring: 64, seed: random.u64(..) })?)
}

impl Run {
    fn new_client(&self) -> Result<Client> {
        Ok(Client { gateway: Gateway::inside(self.gateway.handle(), "")?, open: None })
    }

    fn connect_clients(&mut self) -> Result<()> {
        self.clients = (0..self.random.usize(2..=3)).map(|_| self.new_client()).collect::<Result<_>>()?;
        Ok(())
    }

    fn run_errands(&mut self) -> Result<()> {
        let mut next_incident = Time::ZERO;
        while self.errands.len() < ERRANDS {
            for client in 0..self.clients.len() {
                if self.clients[client].open.is_none() {
                    self.submit(client)?;
                    next_incident = next_incident.min(self.now + self.span());
                }
            }
            if self.driver.as_ref().is_some_and(|driver| driver.is_idle() && driver.resting_until <= self.now) {
                let transfer = self.invent(Part::Prom);
                self.errands.push(Errand {
                    transfers: vec![transfer],
                    outcome: Some(Outcome::Done),
                    ..Errand::default()
                });
                if let Some(driver) = &mut self.driver {
                    driver.begin(&transfer);
                }
            }
            if self.now >= next_incident {
                self.incident()?;
                next_incident = Time::NEVER;
            }
            self.step(next_incident)?;
        }
        Ok(())
    }

    /// Up to about the time of a slow job, with every order of magnitude as likely.
    fn span(&mut self) -> Duration {
        let most = 1 << self.random.u8(6..=16);
        Duration::from_micros(self.random.u64(..most))
    }

    fn invent(&mut self, part: Part) -> Transfer {
        self.transfers_ever += 1;
        Transfer::invent(self.transfers_ever, part, &mut self.random)
    }

    fn submit(&mut self, client: usize) -> Result<()> {
        let mut errand = Errand::default();
        let mut job = Job::new(&self.model.board);
        let mut chips = Vec::new();
        for _ in 0..[1, 1, 2, 3][self.random.usize(..4)] {
            let part = if self.random.u8(..20) == 0 { Part::Absent } else { Part::PRESENT[self.random.usize(..3)] };
            // Without packet ids, a cut can come between the writes that switch the core off and on.
            // An SPI master is refused until it has a divider.
            let prescale = (self.random.bool() || !self.model.runs_once || part == Part::Converter).then_some(64);
            chips.push(part.chip(&self.model.board, self.model.step, prescale)?);
            errand.transfers.push(self.invent(part));
        }
        if self.random.u8(..8) == 0 {
            job.timeout(self.span());
            errand.may_be_cut_short = true;
        }

        // As behind a multiplexer.
        let is_one_group = self.random.u8(..4) == 0;
        let mut transfers = Transfers::default();
        if is_one_group {
            job.begin_group()?;
            transfers.claim(&mut job, chips.iter())?;
        }
        let mut readings = Vec::new();
        for (chip, transfer) in chips.iter().zip(&errand.transfers) {
            let register = transfer.register_number();
            if transfer.is_write {
                transfers.write(&mut job, chip, register, &transfer.bytes())?;
                readings.push(None);
            } else {
                readings.push(Some(transfers.read(&mut job, chip, register, transfer.count as usize)?));
            }
        }
        transfers.end(&mut job)?;
        if is_one_group {
            job.end_group()?;
        }
        self.clients[client].gateway.submit(&job)?;
        self.clients[client].open = Some(OpenJob { errand: self.errands.len(), transfers, readings });
        self.errands.push(errand);
        Ok(())
    }

    fn incident(&mut self) -> Result<()> {
        let client = self.random.usize(..self.clients.len());
        let what = match self.random.u8(..20) {
            0 if self.company == Company::GatewayDeaths => {
                self.restart_gateway()?;
                "fault: gateways that die in a transfer"
            }
            0..5 => {
                self.clients[client] = self.new_client()?;
                "fault: clients that die in a transfer"
            }
            5..10 => {
                // Later jobs could be stopped too, so it goes on as a new client.
                self.cancel(client)?;
                self.clients[client] = self.new_client()?;
                "fault: transfers that are cancelled"
            }
            _ => return Ok(()),
        };
        self.network.tally.add(what, 1);
        Ok(())
    }

    fn cancel(&mut self, client: usize) -> Result<()> {
        let Some(open) = &self.clients[client].open else { return Ok(()) };
        self.errands[open.errand].may_be_cut_short = true;
        self.clients[client].gateway.cancel();
        while self.clients[client].open.is_some() {
            self.step(Time::NEVER)?;
        }
        Ok(())
    }

    /// A packet of a dead gateway's could run after those of the next, so the network is left to run empty.
    fn restart_gateway(&mut self) -> Result<()> {
        while self.network.next_arrival() != Time::NEVER {
            self.now = self.network.next_timer().max(self.now + TURN);
            self.clock.set(self.now);
            self.network.advance(self.now, |_, _| {});
        }
        self.gateway = start_gateway(self.company, &mut self.random)?;
        self.connect_clients()
    }

    fn step(&mut self, limit: Time) -> Result<()> {
        let now = self.now;
        ensure!(now < Time::ZERO + LONGEST_RUN, "a job never ends");
        let mac_of = |ip| Identity::at(SocketAddrV4::new(ip, 0)).mac;
        let mut next = self.gateway.step(now, mac_of, |frame| self.network.transmit(now, frame)).min(limit);
        for client in &mut self.clients {
            if let Some(report) = client.gateway.try_wait()
                && let Some(open) = client.open.take()
            {
                let errand = &mut self.errands[open.errand];
                errand.outcome = Some(report.outcome());
                errand.read = open.readings.iter().map(|reading| reading.as_ref()?.bytes(&report)).collect();
                if let Some(mut failure) = report.failure() {
                    open.transfers.explain(&mut failure);
                    errand.cause = failure.cause;
                }
                next = now;
            }
        }
        if let Some(driver) = &mut self.driver {
            if driver.step(now, &self.model, &mut self.random)? {
                next = now;
            } else if driver.resting_until > now {
                next = next.min(driver.resting_until);
            }
        }
        self.now = next.min(self.network.next_timer()).clamp(now + TURN, now + SETTLING_TIME);
        self.clock.set(self.now);
        self.network.advance(self.now, |board, frame| self.gateway.receive(board, frame));
        Ok(())
    }

    fn finish(mut self) -> Result<Summary> {
        while self.driver.as_ref().is_some_and(|driver| !driver.is_idle()) {
            self.step(Time::NEVER)?;
        }
        self.clients.clear();
        let until = self.now + SETTLING_TIME;
        while self.now < until {
            self.step(until)?;
        }
        let is_sure_to_close = matches!(self.company, Company::Nobody | Company::PlainDriver);
        ensure!(!is_sure_to_close || self.masters.with_i2c(|i2c| i2c.is_idle()), "a dead client left the bus held");
        checker::check(&self.errands, &self.masters, self.company != Company::Loss)?;

        let mut tally = self.network.tally;
        let mut digest = rustc_hash::FxHasher::default();
        tally.add("jobs on a shared bus", self.errands.len() as u64);
        for errand in &self.errands {
            (self.now.0, errand.outcome).hash(&mut digest);
            tally.add("jobs on a shared bus that were done", errand.outcome.is_some_and(Outcome::is_success).into());
        }
        Ok(Summary { tally, digest: digest.finish() })
    }
}
