//! One client's bus cycle: gathered record by record, run as one group, and answered.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};
use crateway::{Board, Cause, Gateway, Job, Outcome, Register, Report, Step};
use crateway_proto::datagram::etherbone::flag;
use crateway_proto::datagram::stream::{RecordBody, RecordHead, standard};

use crate::tcp::DEADLINE;

/// Below this, reading the config space has no effect on the board.
const HARMLESS_CONFIGURATION: u32 = 0x40;
/// Operations and records. No datagram holds more, not even a jumbo frame.
const MAX_SIZE: usize = 4096;

struct CycleRecord {
    head: RecordHead,
    body: RecordBody,
}

/// One access to the bus.
struct Operation {
    address: u32,
    enables: u8,
    /// None for a read.
    value: Option<u32>,
}

impl CycleRecord {
    /// Hardware slaves too discard config writes that come from the network.
    fn writes(&self) -> impl Iterator<Item = Operation> {
        let step = if self.head.flags & flag::WFF == 0 { 4 } else { 0 };
        let values = self.body.values.iter().filter(|_| self.head.flags & flag::WCA == 0);
        (0..).zip(values).map(move |(index, &value)| Operation {
            address: (self.body.base as u32).wrapping_add(step * index) & !3,
            enables: self.head.enables & 0xf,
            value: Some(value),
        })
    }

    fn operations(&self) -> impl Iterator<Item = Operation> {
        let addresses = self.body.addresses.iter().filter(|_| self.head.flags & flag::RCA == 0);
        let read =
            |&address: &u64| Operation { address: address as u32 & !3, enables: self.head.enables & 0xf, value: None };
        self.writes().chain(addresses.map(read))
    }
}

#[derive(Default)]
pub struct Cycle {
    /// Those that have not run yet.
    records: Vec<CycleRecord>,
    size: usize,
    /// This client's own error register.
    errors: u64,
    /// The client waits for the end of a cycle that it has had a reply in.
    owes_end: bool,
}

impl Cycle {
    pub fn add(&mut self, head: RecordHead, body: RecordBody) -> Result<()> {
        self.size += 1 + body.values.len() + body.addresses.len();
        ensure!(self.size <= MAX_SIZE, Cause::GroupTooLarge);
        self.records.push(CycleRecord { head, body });
        Ok(())
    }

    pub fn has_reads(&self) -> bool {
        self.records.iter().any(|record| record.head.reads > 0)
    }

    pub fn has_writes(&self) -> bool {
        self.records.iter().any(|record| record.head.writes > 0)
    }

    /// Runs the records so far, and returns those of the reply.
    pub fn run(&mut self, gateway: &mut Gateway, board: &Board) -> Result<Vec<u8>> {
        let records = std::mem::take(&mut self.records);
        self.size = 0;
        let operations: Vec<_> = records.iter().flat_map(CycleRecord::operations).collect();
        let mut results = run_as_group(gateway, board, &operations)?.into_iter();
        let mut reply = Vec::new();
        for record @ CycleRecord { head, body } in &records {
            let mut take = |errors: &mut u64| {
                let result = results.next().flatten();
                *errors = *errors << 1 | u64::from(result.is_none());
                // A failed read still fills its slot, and the error register marks it.
                result.unwrap_or(0)
            };
            for _ in record.writes() {
                let _ = take(&mut self.errors);
            }
            let read = |&address: &u64| match head.flags & flag::RCA {
                0 => Ok(take(&mut self.errors)),
                _ => configuration(gateway, board, self.errors, address as u32),
            };
            let values = body.addresses.iter().map(read).collect::<Result<Vec<_>>>()?;
            if head.reads > 0 {
                reply.extend(standard::reply(head, body, &values));
            } else if head.ends_cycle() && self.owes_end {
                reply.extend(standard::END_OF_CYCLE);
            }
            self.owes_end = (self.owes_end || head.reads > 0) && !head.ends_cycle();
        }
        Ok(reply)
    }
}

/// A step for each word, so that each has its own outcome. Returns each one's value, or None for a bus error.
fn run_as_group(gateway: &mut Gateway, board: &Board, operations: &[Operation]) -> Result<Vec<Option<u32>>> {
    let Some(first) = operations.first() else { return Ok(Vec::new()) };
    let mut job = Job::new(board);
    job.timeout(DEADLINE).pipelined(true);
    if u64::from(first.address) == crateway::EVENT_INPUT {
        job.make_urgent(u64::MAX)?;
    }
    let mut uses: HashMap<u32, usize> = HashMap::new();
    for operation in operations {
        *uses.entry(operation.address).or_default() += 1;
    }
    job.begin_group()?;
    let add = |operation: &Operation| {
        let register = Register::from(u64::from(operation.address)).bytes(operation.enables);
        // An address that comes twice may be a FIFO, and must not be sent again.
        let register = if uses[&operation.address] > 1 { register.fifo() } else { register };
        match operation.value {
            Some(value) => job.write(register, value),
            None => job.read(register),
        }
    };
    let steps = operations.iter().map(add).collect::<Result<Vec<_>, _>>()?;
    job.end_group()?;
    let report = gateway.run(&job)?;
    steps.into_iter().map(|step| result_of(&report, step)).collect()
}

fn result_of(report: &Report, step: Step) -> Result<Option<u32>> {
    match (report.outcome_of(step), report.cause_of(step), report.failure()) {
        (Outcome::Done | Outcome::Unconfirmed, ..) => Ok(Some(report.value(step).unwrap_or(0))),
        (Outcome::Failed, Some(Cause::BusError), _) => Ok(None),
        // An error bit would claim a bus error.
        (.., Some(failure)) => Err(failure.into()),
        (.., None) => bail!("an operation did not succeed"),
    }
}

fn configuration(gateway: &mut Gateway, board: &Board, errors: u64, address: u32) -> Result<u32> {
    match address & !3 {
        0 => Ok((errors >> 32) as u32),
        4 => Ok(errors as u32),
        address @ ..HARMLESS_CONFIGURATION if board.target().protocol.capabilities().has_configuration_space => {
            let mut job = Job::new(board);
            let step =
                job.timeout(DEADLINE).repeatable(true).read(Register::from(u64::from(address)).configuration())?;
            Ok(gateway.run(&job)?.into_result()?.words(step)[0])
        }
        // As a software slave answers for registers that it does not have.
        _ => Ok(0),
    }
}
