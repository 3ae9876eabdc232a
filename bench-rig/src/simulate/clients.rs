//! Clients that keep some jobs in flight, and write down what they are told.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crateway::{Change, Condition, Gateway, Job, Outcome, Register, Report, Step, Ticket};
use crateway_core::Handle;
use crateway_proto::job::Stride;
use crateway_proto::time::Time;
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::boards::Model;
use super::port::PortClient;
use super::wire::{Breaks, Wire};
use super::work::{Kind, TEST_BOUND, Told, WAIT_BOUND, Work};

enum Front {
    Queue(Box<Gateway>, FxHashMap<Ticket, (usize, Vec<Step>)>),
    Port(PortClient),
}

impl Front {
    fn queue(gateway: &Handle) -> Result<Front> {
        Ok(Front::Queue(Box::new(Gateway::inside(gateway, "")?), FxHashMap::default()))
    }
}

/// A simulated program that submits jobs, through the queue, from another host, or through the port.
pub struct Client {
    /// One that takes a dead client's place has a new number.
    pub number: usize,
    front: Front,
    pub boards: Vec<usize>,
    pub depth: usize,
    pub resting_until: Time,
    /// If it is on another host.
    pub wire: Option<Wire>,
    /// The jobs that it has cancelled, until the gateway can know of that.
    pub cancelled_afar: Vec<usize>,
}

impl Client {
    pub fn new(number: usize, gateway: &Handle, models: &[Model], random: &mut Rng) -> Result<Client> {
        let favourite = random.usize(..models.len());
        let uses_port = models[favourite].protocol == crateway_proto::target::Protocol::Ipbus2 && random.u8(..3) == 0;
        let (front, boards) = if uses_port {
            (Front::Port(PortClient::connect(gateway, number as u16)?), vec![favourite])
        } else {
            (Front::queue(gateway)?, (0..models.len()).filter(|&board| board == favourite || random.bool()).collect())
        };
        // On the port, more than the gateway takes from one connection at a time.
        let depth = [1, 4, 16, if uses_port { 100 } else { 40 }][random.usize(..4)];
        Ok(Client { depth, ..Client::with_front(number, front, boards) })
    }

    fn with_front(number: usize, front: Front, boards: Vec<usize>) -> Client {
        Client { number, front, boards, depth: 1, resting_until: Time::ZERO, wire: None, cancelled_afar: Vec::new() }
    }

    /// Before its first job. A client of the port stays as it is.
    pub fn move_to_other_host(&mut self, gateway: &Handle, breaks: Breaks, random: Rng) -> Result<()> {
        if let Front::Queue(connection, _) = &mut self.front {
            let (remote, wire) = Wire::connect(gateway, breaks, random)?;
            (**connection, self.wire) = (remote, Some(wire));
        }
        Ok(())
    }

    pub fn has_lost_session(&self, now: Time) -> bool {
        self.wire.as_ref().is_some_and(|wire| wire.is_over(now))
    }

    pub fn of_every_board(number: usize, gateway: &Handle, boards: usize) -> Result<Client> {
        Ok(Client::with_front(number, Front::queue(gateway)?, (0..boards).collect()))
    }

    pub fn uses_port(&self) -> bool {
        matches!(self.front, Front::Port(_))
    }

    pub fn open_jobs(&self) -> usize {
        match &self.front {
            Front::Queue(_, open) => open.len(),
            Front::Port(port) => port.open.len(),
        }
    }

    /// The numbers of its open jobs. A packet that has reached the port cannot be taken back.
    pub fn works_in_queue(&self) -> Vec<usize> {
        match &self.front {
            Front::Queue(_, open) => open.values().map(|&(work, _)| work).collect(),
            Front::Port(_) => Vec::new(),
        }
    }

    pub fn cancel(&mut self) {
        if let Front::Queue(gateway, _) = &mut self.front {
            gateway.cancel();
        }
    }

    pub fn submit(&mut self, index: usize, work: &Work, model: &Model) -> Result<()> {
        let (gateway, open) = match &mut self.front {
            Front::Port(port) => return port.submit(index, work, model.identity.address),
            Front::Queue(gateway, open) => (gateway, open),
        };
        let mut job = Job::new(&model.board);
        job.pipelined(work.is_pipelined).repeatable(work.is_repeatable).emulate_modify(true);
        if let Some(timeout) = work.timeout {
            job.timeout(timeout);
        }
        if let Some(not_after) = work.not_after {
            job.make_urgent(not_after.0)?;
        }
        let steps = work.operations.iter().enumerate().map(|(index, operation)| {
            if work.groups.iter().any(|group| group.start == index) {
                job.begin_group()?;
            }
            let at = Register::from(u64::from(operation.address) * model.step);
            let at = match operation.stride {
                Stride::Fixed => at.fifo(),
                Stride::Falling => at.falling(),
                _ => at,
            };
            let step = match operation.kind {
                Kind::Read => job.read_block(at, operation.count as usize),
                Kind::Write => {
                    job.write_block(at, (0..operation.count).map(|word| operation.data(word)).collect::<Vec<_>>())
                }
                Kind::Add => job.modify(at, Change::Add(operation.data(0))),
                Kind::Test => job.test(at, Condition::Below(TEST_BOUND)),
                Kind::Wait => job.wait_until(at, Condition::Below(WAIT_BOUND), Duration::from_micros(300)),
                Kind::Pause => job.delay(operation.pause()),
            }?;
            if work.groups.iter().any(|group| group.end == index + 1) {
                job.end_group()?;
            }
            Ok(step)
        });
        let steps = steps.collect::<Result<_>>()?;
        open.insert(gateway.submit(&job)?, (index, steps));
        Ok(())
    }

    /// Returns how many jobs have ended.
    pub fn collect(&mut self, now: Time, works: &mut [Work]) -> Result<usize> {
        let mut count = 0;
        while let Some((index, outcome)) = self.next_report(works)? {
            ensure!(works[index].ended.replace((now, outcome)).is_none(), "a job ended twice");
            works[index].unknown_to_jobs_before = works.len();
            count += 1;
        }
        Ok(count)
    }

    fn next_report(&mut self, works: &mut [Work]) -> Result<Option<(usize, Outcome)>> {
        let (gateway, open) = match &mut self.front {
            Front::Port(port) => return port.collect(works),
            Front::Queue(gateway, open) => (gateway, open),
        };
        let Some(report) = gateway.try_wait() else { return Ok(None) };
        let (index, steps) = open.remove(&report.ticket()).context("a report came twice")?;
        for (operation, step) in works[index].operations.iter_mut().zip(steps) {
            operation.told = Some(told(&report, step));
        }
        Ok(Some((index, report.outcome())))
    }
}

fn told(report: &Report, step: Step) -> Told {
    let failure = report.failure().filter(|failure| failure.step == step.index());
    Told {
        outcome: report.outcome_of(step),
        cause: report.cause_of(step),
        words: report.words(step).to_vec(),
        value: report.value(step),
        transferred: failure.map(|failure| failure.words_done + failure.words_after),
    }
}
