//! Loads for a simulated [`Site`], shared by the tests and the benchmark.

use std::time::Duration;

use anyhow::{Context, Result};
use crateway::Job;
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;

use super::network::SWITCH_DROPS;
use super::site::{Layout, MARKED_WORD, Site, Speed};
use super::switch::{Port, Topology};

const JOBS_AHEAD: usize = 4;
const PATIENCE: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    Read,
    Write,
}

impl Transfer {
    pub const BOTH: [Transfer; 2] = [Transfer::Read, Transfer::Write];

    /// The share of a link's bits that is data, in full IPbus 2.0 packets of 1,538 bytes on the wire.
    pub fn best_share(self) -> f64 {
        let words = match self {
            Transfer::Read => 365.0,
            Transfer::Write => 363.0,
        };
        4.0 * words / 1538.0
    }

    pub fn add_to(self, job: &mut Job<'static>, words: usize) -> Result<()> {
        match self {
            Transfer::Read => job.read_block(0, words)?,
            Transfer::Write => job.write_block(0, vec![MARKED_WORD; words])?,
        };
        Ok(())
    }
}

/// Blocks to or from the first boards of a site, without a pause. Any further board is asked for one word at a time.
#[derive(Clone, Copy)]
pub struct Bulk {
    pub transfer: Transfer,
    pub boards: usize,
    pub block_words: usize,
    pub duration: Duration,
}

#[derive(Debug)]
pub struct BulkResult {
    /// Each board's, within the duration.
    pub bytes_per_second: Vec<f64>,
    /// Of all boards together, from the first job to the last, with their opening.
    pub total_bytes_per_second: f64,
    pub dropped_share: f64,
    pub slowest_word: Duration,
}

impl BulkResult {
    /// What the board that got least got, as a part of an equal share.
    pub fn least_share(&self) -> f64 {
        let all: f64 = self.bytes_per_second.iter().sum();
        self.bytes_per_second.iter().copied().fold(f64::MAX, f64::min) * self.bytes_per_second.len() as f64 / all
    }
}

impl Bulk {
    /// An error if any job fails.
    pub fn run(self, layout: &Layout) -> Result<BulkResult> {
        let mut site = Site::new(layout)?;
        let mut jobs = Vec::new();
        let mut open = 0;
        for board in 0..layout.boards {
            let mut job = site.job(board);
            if board < self.boards {
                self.transfer.add_to(&mut job, self.block_words)?
            } else {
                Transfer::Read.add_to(&mut job, 1)?
            }
            for _ in 0..if board < self.boards { JOBS_AHEAD } else { 1 } {
                site.submit(board, &job)?;
                open += 1;
            }
            jobs.push(job);
        }
        let block_bytes = 4.0 * self.block_words as f64;
        let mut bytes_in_time = vec![0.0; self.boards];
        let mut total_bytes = 0.0;
        let mut asked_at = vec![None; layout.boards];
        let mut slowest_word = Duration::ZERO;
        while open > 0 {
            let report = site.next_report(site.now + PATIENCE).context("a job never ends")?.into_result()?;
            let board = site.board_of(&report);
            let is_in_time = site.now - Time::ZERO < self.duration;
            if board < self.boards {
                total_bytes += block_bytes;
                bytes_in_time[board] += if is_in_time { block_bytes } else { 0.0 };
            } else if let Some(asked) = asked_at[board].replace(site.now) {
                slowest_word = slowest_word.max(site.now - asked);
            }
            if is_in_time { site.submit(board, &jobs[board])? } else { open -= 1 }
        }
        let dropped = site.network.tally.0.get(SWITCH_DROPS).copied().unwrap_or(0);
        Ok(BulkResult {
            bytes_per_second: bytes_in_time.iter().map(|bytes| bytes / self.duration.as_secs_f64()).collect(),
            total_bytes_per_second: total_bytes / (site.now - Time::ZERO).as_secs_f64(),
            dropped_share: dropped as f64 / site.network.frames_offered as f64,
            slowest_word,
        })
    }
}

/// What a block write cost, beside what it needs.
#[derive(Debug)]
pub struct Economy {
    pub took: Duration,
    pub data_packets_needed: u64,
    pub data_packets_sent: u64,
    /// Up to the first answer to a job.
    pub opening_datagrams: u64,
    /// All that followed.
    pub datagrams: u64,
}

impl Economy {
    /// Opens every board with a read of one word, and then writes a block to each.
    pub fn of_writing(layout: &Layout, words: usize) -> Result<Economy> {
        let write = |job: &mut Job<'static>| Transfer::Write.add_to(job, words);
        let mut ideal = Site::new(&Layout { speed: Speed::Instant, loss: 0.0, topology: None, ..layout.clone() })?;
        ideal.run_on_all(PATIENCE, write)?;
        let mut site = Site::new(layout)?;
        site.run_on_all(PATIENCE, |job| Transfer::Read.add_to(job, 1))?;
        let opening_datagrams = site.frames_sent;
        Ok(Economy {
            took: site.run_on_all(PATIENCE, write)?,
            data_packets_needed: ideal.marked_frames_sent,
            data_packets_sent: site.marked_frames_sent,
            opening_datagrams,
            datagrams: site.frames_sent - opening_datagrams,
        })
    }

    /// One board that takes so long over each frame. From 20 ms on, its `timeout` says so.
    pub fn of_slow_board(protocol: Protocol, takes: Duration) -> Result<Economy> {
        let timeout = (5 * takes).max(Duration::from_secs(1));
        let keys =
            if takes.as_millis() < 20 { String::new() } else { format!("timeout = '{}ms'", timeout.as_millis()) };
        let layout = Layout { speed: Speed::EachTaking(takes), keys, ..Layout::of(protocol, 1) };
        // About 100 packets of any protocol.
        Economy::of_writing(&layout, if protocol == Protocol::Litex { 400 } else { 33_000 })
    }

    pub fn datagrams_per_packet(&self) -> f64 {
        self.datagrams as f64 / self.data_packets_needed as f64
    }
}

#[derive(Debug)]
pub struct TwentyCrates {
    /// Of what the host's port can carry.
    pub used_share: f64,
    /// When one crate has only 100 Mb/s: how far the others fall short of using all that it leaves them.
    pub cost_of_slow_crate: f64,
}

/// A host at 10 Gb/s, and 20 crates of 12 boards, each on 1 Gb/s with 128 kB of buffer.
pub fn twenty_crates(transfer: Transfer) -> Result<TwentyCrates> {
    const CRATES: usize = 20;
    const BOARDS_PER_CRATE: usize = 12;
    let port = |megabits| Port { megabits, buffer_bytes: 128 << 10 };
    let boards = CRATES * BOARDS_PER_CRATE;
    let run = |first_uplink| {
        let mut uplinks = vec![port(1000); CRATES];
        uplinks[0] = first_uplink;
        let topology = Topology { host: port(10_000), uplinks, boards_per_crate: BOARDS_PER_CRATE };
        let layout = Layout { topology: Some(topology), ..Layout::of(Protocol::Ipbus2, boards) };
        Bulk { transfer, boards, block_words: 4096, duration: Duration::from_millis(150) }.run(&layout)
    };
    let of_others = |result: &BulkResult| result.bytes_per_second[BOARDS_PER_CRATE..].iter().sum::<f64>();
    let even = run(port(1000))?;
    let with_slow_crate = run(port(100))?;
    let slow_crates_part = port(100).bytes_per_second() * transfer.best_share();
    Ok(TwentyCrates {
        used_share: even.total_bytes_per_second / (port(10_000).bytes_per_second() * transfer.best_share()),
        cost_of_slow_crate: 1.0
            - of_others(&with_slow_crate) / (even.bytes_per_second.iter().sum::<f64>() - slow_crates_part),
    })
}
