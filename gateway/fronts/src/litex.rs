//! The front for LiteX's `RemoteClient` and wishbone-bridge, in place of `litex_server`.
//!
//! `RemoteClient` posts writes without waiting, and makes up a value if a read takes more than 2 s. A
//! read that is stuck behind writes must therefore be seen in time, so the front reads ahead.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use crateway::Register;
use crateway_proto::datagram::stream::{RecordBody, RecordHead, litex};

use crate::tcp::{Client, DEADLINE};

/// Of memory, for one client's records. Beyond it, TCP holds the client back.
const MAX_BACKLOG_BYTES: usize = 8 << 20;

/// So that the last job before the limit is not cut short on a healthy board. The client's 2 s have room for it.
const LEAST_FOR_A_JOB: Duration = Duration::from_millis(300);

struct LitexRecord {
    head: RecordHead,
    body: RecordBody,
}

impl LitexRecord {
    fn read(client: &mut Client) -> Result<LitexRecord> {
        let head = litex::parse_head(client.read()?).map_err(|fault| client.malformed(fault))?;

        Ok(LitexRecord { body: client.read_body(&head)?, head })
    }

    fn bytes(&self) -> usize {
        size_of::<LitexRecord>() + 2 * self.head.body_bytes()
    }
}

/// The records that have come and have not run yet.
#[derive(Default)]
struct Backlog {
    records: VecDeque<LitexRecord>,
    bytes: usize,
    /// For each of them that has reads: when the client may have sent it, at the earliest.
    reads_since: VecDeque<Instant>,
    /// What followed them was not a record that may run.
    error: Option<anyhow::Error>,
}

impl Backlog {
    fn has_room(&self) -> bool {
        self.error.is_none() && self.bytes < MAX_BACKLOG_BYTES
    }

    fn read_one(&mut self, client: &mut Client, sent_since: Instant) {
        match LitexRecord::read(client) {
            Ok(record) => {
                self.bytes += record.bytes();
                if record.head.reads > 0 {
                    self.reads_since.push_back(sent_since);
                }
                self.records.push_back(record);
            }
            Err(error) => self.error = Some(error),
        }
    }
}

/// `RemoteClient` waits for a greeting, as `litex_server` sends one.
pub fn greet_and_serve(client: &mut Client) -> Result<()> {
    if let Some(socket) = client.socket {
        client.write(format!("Crateway:{}", socket.local_addr()?).as_bytes())?;
    }
    serve(client)
}

pub fn serve(client: &mut Client) -> Result<()> {
    let mut backlog = Backlog::default();
    while client.has_request() {
        let mut last_look = Instant::now();
        backlog.read_one(client, last_look);
        while let Some(record) = backlog.records.pop_front() {
            backlog.bytes -= record.bytes();
            while backlog.has_room() && client.has_sent_more() {
                backlog.read_one(client, last_look);
            }
            last_look = Instant::now();
            let time_left =
                DEADLINE.saturating_sub(backlog.reads_since.front().map_or(Duration::ZERO, Instant::elapsed));
            if time_left.is_zero() {
                bail!(
                    "a read has waited too long behind posted writes, so the last {} requests were not run; \
                     read back more often, or raise the board's `window`",
                    backlog.records.len() + 1
                );
            }
            let values = run(client, &record, time_left.max(LEAST_FOR_A_JOB))?;
            if record.head.reads > 0 {
                client.write(&litex::reply(&record.head, &values))?;
                backlog.reads_since.pop_front();
            }
        }
        if let Some(error) = backlog.error {
            return Err(error);
        }
    }
    Ok(())
}

/// Returns the values read.
fn run(client: &mut Client, LitexRecord { head, body }: &LitexRecord, timeout: Duration) -> Result<Vec<u32>> {
    let register = |address: u64| Register::from(address & !3).bytes(head.enables & 0xf);
    let mut job = client.job();
    job.timeout(timeout);
    if head.writes > 0 {
        job.write_block(register(body.base), body.values.clone())?;
    }
    let mut reads = Vec::new();
    let mut rest = &body.addresses[..];
    while let Some(&start) = rest.first() {
        // A FIFO read arrives as one address repeated.
        let repeats = run_length(rest, 0);
        let count = if repeats > 1 { repeats } else { run_length(rest, 4) };
        let place = if repeats > 1 { register(start).fifo() } else { register(start) };
        reads.push(job.read_block(place, count)?);
        rest = &rest[count..];
    }
    let report = client.gateway.run(&job)?.into_result()?;
    Ok(reads.iter().flat_map(|&read| report.words(read)).copied().collect())
}

/// How many of the first addresses are `step` apart.
fn run_length(addresses: &[u64], step: u64) -> usize {
    1 + addresses.windows(2).take_while(|pair| pair[1] == pair[0].wrapping_add(step)).count()
}
