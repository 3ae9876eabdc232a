//! Standard EtherBone over TCP, as eb-tools speak it: a probe, and then bare records of 32 bits.

use anyhow::Result;
use crateway::{Cause, Outcome, Register};
use crateway_proto::datagram::etherbone::flag;
use crateway_proto::datagram::stream::standard;

use crate::tcp::Client;

/// Below this, reading the config space has no effect on the board.
const HARMLESS_CONFIGURATION: u32 = 0x40;

/// An address, and the value to write there if it is a write.
type Operation = (u32, Option<u32>);

pub fn serve(client: &mut Client) -> Result<()> {
    if !client.has_request() {
        return Ok(());
    }
    let answer = standard::answer_probe(client.read()?);
    let answer = answer.ok_or_else(|| client.malformed("the stream does not start with a probe"))?;
    client.write(&answer.reply)?;
    let mut cycle = Cycle::default();
    while answer.is_agreed && client.has_request() {
        cycle.record(client)?;
    }
    Ok(())
}

#[derive(Default)]
struct Cycle {
    /// This client's own error register.
    errors: u64,
    /// The client waits for the end of a cycle that it has had a reply in.
    owes_end: bool,
}

impl Cycle {
    fn record(&mut self, client: &mut Client) -> Result<()> {
        let head = standard::parse_head(client.read()?);
        let body = client.read_body(&head)?;
        if head.writes > 0 {
            client.check_may_write()?;
        }
        // Hardware slaves too discard config writes that come from the network.
        if head.flags & flag::WCA == 0 {
            let step = if head.flags & flag::WFF == 0 { 4 } else { 0 };
            let write = |(index, &value): (u32, &u32)| ((body.base as u32).wrapping_add(step * index), Some(value));
            let writes: Vec<_> = (0..).zip(&body.values).map(write).collect();
            self.run(client, head.enables, &writes)?;
        }
        let addresses = body.addresses.iter().map(|&address| address as u32);
        let values = match head.flags & flag::RCA {
            0 => self.run(client, head.enables, &addresses.map(|address| (address, None)).collect::<Vec<_>>())?,
            _ => addresses.map(|address| self.configuration(client, address)).collect::<Result<_>>()?,
        };
        if head.reads > 0 {
            client.write(&standard::reply(&head, &body, &values))?;
            self.owes_end = true;
        } else if head.ends_cycle() && self.owes_end {
            client.write(&standard::END_OF_CYCLE)?;
        }
        if head.ends_cycle() {
            *self = Cycle::default();
        }
        Ok(())
    }

    fn configuration(&self, client: &mut Client, address: u32) -> Result<u32> {
        match address & !3 {
            0 => Ok((self.errors >> 32) as u32),
            4 => Ok(self.errors as u32),
            address @ ..HARMLESS_CONFIGURATION
                if crateway::internal::target_of(&client.board).protocol.capabilities().has_configuration_space =>
            {
                let mut job = client.job();
                let step = job.repeatable(true).read(Register::from(u64::from(address)).configuration())?;
                Ok(client.gateway.run(&job)?.into_result()?.words(step)[0])
            }
            // As a software slave answers for registers that it does not have.
            _ => Ok(0),
        }
    }

    /// A step for each word, so that each has its own outcome. On this bus a failed operation does
    /// not stop later ones, so those that the job left out are run next.
    fn run(&mut self, client: &mut Client, enables: u8, operations: &[Operation]) -> Result<Vec<u32>> {
        let mut results = Vec::new();
        while let rest @ [_, ..] = &operations[results.len()..] {
            let mut job = client.job();
            let add = |(index, &(address, value)): (usize, &Operation)| {
                let register = Register::from(u64::from(address & !3)).bytes(enables & 0xf);
                let is_fifo = operations
                    .iter()
                    .enumerate()
                    .any(|(other, operation)| operation.0 == address && other != results.len() + index);
                let register = if is_fifo { register.fifo() } else { register };
                match value {
                    Some(value) => job.write(register, value),
                    None => job.read(register),
                }
            };
            let steps = rest.iter().enumerate().map(add).collect::<Result<Vec<_>, _>>()?;
            let report = client.gateway.run(job.pipelined(true))?;
            for step in steps {
                let has_failed = match (report.outcome_of(step), report.cause_of(step)) {
                    (Outcome::Done | Outcome::Unconfirmed, _) => false,
                    (Outcome::Failed, Some(Cause::BusError)) => true,
                    (Outcome::NotRun, Some(Cause::EarlierFailure)) if step.index() > 0 => break,
                    // An error bit would claim a bus error.
                    _ => {
                        return Err(report
                            .into_result()
                            .err()
                            .map_or_else(|| anyhow::anyhow!("an operation did not succeed"), Into::into));
                    }
                };
                self.errors = self.errors << 1 | u64::from(has_failed);
                // A failed read still fills its slot, and the error register marks it.
                results.push(report.value(step).unwrap_or(0));
            }
        }
        Ok(results)
    }
}
