//! `crateway-rig restarts`: a gateway is replaced and killed under load and loss. Then what its clients were told, and
//! its journal, are held against the boards' own logs.

use std::collections::HashMap;
use std::net::SocketAddrV4;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use crateway::{Board, Gateway, Job, Outcome};
use crateway_emulator::bus::e2bus_map;
use crateway_emulator::rack::{self, Faults, Rack, RunningRack};
use crateway_journal::{Entry, Kind, Reader};
use rustix::process::Signal;

use crate::bench::hubs;
use crate::hub_client::{HubClient, packet};
use crate::network::{BOARD_INTERFACE, FIRST_BOARD, FIRST_MAC, GATEWAY_INTERFACE, Network};
use crate::process::Child;

const IPBUS_BOARDS: usize = 32;
const E2BUS_BOARDS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(20);
/// A kill may cost the journal the writes that had ended so shortly before.
const NOT_YET_STORED: Duration = Duration::from_millis(500);
/// For so long after a kill's restart, clients may still be finding their way back.
const RECOVERY: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Arguments {
    #[arg(long, value_name = "N", default_value_t = 50)]
    replacements: u16,
    #[arg(long, value_name = "N", default_value_t = 10)]
    kills: u16,
}

/// No two have the same value.
struct Write {
    value: u32,
    submitted: Instant,
    ended: Instant,
    outcome: Outcome,
}

#[derive(Default)]
struct Load {
    next_value: AtomicU32,
    is_over: AtomicBool,
}

impl Load {
    fn with_jobs(&self, mut gateway: Gateway, via: &str) -> Result<Vec<Write>> {
        let ipbus = rack::addresses(FIRST_BOARD, IPBUS_BOARDS).map(|at| (format!("ipbusudp-2.0://{at}"), 1));
        let e2bus = rack::macs(FIRST_MAC, E2BUS_BOARDS)
            .map(|mac| (format!("e2bus://{GATEWAY_INTERFACE}/{mac}"), e2bus_map::RAM));
        let board = |(uri, address)| Ok((Board::new(&format!("{uri}{via}"))?, u64::from(address)));
        let boards = ipbus.chain(e2bus).map(board).collect::<Result<Vec<_>>>()?;
        gateway.set_spin(Duration::ZERO);
        let mut writes = Vec::new();
        while !self.is_over.load(Relaxed) {
            let (submitted, mut values, mut jobs) = (Instant::now(), Vec::new(), Vec::new());
            for (board, address) in boards.iter().chain(&boards) {
                let (mut job, value) = (Job::new(board), self.next_value.fetch_add(1, Relaxed));
                job.write(*address, value)?;
                values.push(value);
                jobs.push(job);
            }
            let (reports, ended) = (gateway.run_all(&jobs), Instant::now());
            let told = values.into_iter().zip(reports);
            writes.extend(told.map(|(value, report)| Write { value, submitted, ended, outcome: report.outcome() }));
            sleep(Duration::from_millis(5));
        }
        Ok(writes)
    }

    /// As uHAL does, it connects anew after an error.
    fn with_packets(&self, board: SocketAddrV4) -> Result<Vec<Write>> {
        let (mut writes, mut hub) = (Vec::new(), None);
        while !self.is_over.load(Relaxed) {
            let (value, submitted) = (self.next_value.fetch_add(1, Relaxed), Instant::now());
            let mut connection = hub.take().or_else(|| HubClient::connect(hubs::PORT).ok());
            let reply = connection.as_mut().and_then(|hub| hub.exchange(board, &packet::write(1, &[value])).ok());
            let is_done = reply.is_some_and(|reply| reply.data().is_some());
            let outcome = if is_done { Outcome::Done } else { Outcome::Unknown };
            hub = connection.filter(|_| is_done);
            writes.push(Write { value, submitted, ended: Instant::now(), outcome });
            sleep(Duration::from_micros(500));
        }
        Ok(writes)
    }
}

fn serve(folder: &Path) -> Result<Child> {
    let flags = "serve --replace --link xdp --workers 2 --log-level error --socket jobs.sock --journal journal.sqlite";
    let mut command = hubs::crateway()?;
    Ok(Child::spawn_ready(command.current_dir(folder).args(flags.split(' ')).args(["--interface", GATEWAY_INTERFACE]))?
        .0)
}

/// Returns when each kill came, and when the next gateway was ready.
fn disturb(arguments: &Arguments, gateway: &mut Child, folder: &Path) -> Result<Vec<(Instant, Instant)>> {
    let mut is_kill = [vec![false; arguments.replacements.into()], vec![true; arguments.kills.into()]].concat();
    fastrand::shuffle(&mut is_kill);
    let mut kills = Vec::new();
    for is_kill in is_kill {
        sleep(Duration::from_millis(fastrand::u64(20..400)));
        if is_kill {
            // So that the allowance for a kill excuses no replacement.
            sleep(NOT_YET_STORED);
            let killed = Instant::now();
            gateway.signal(Signal::KILL);
            gateway.wait(PATIENCE)?;
            *gateway = serve(folder)?;
            kills.push((killed, Instant::now()));
            sleep(RECOVERY);
        } else {
            let mut old = std::mem::replace(gateway, serve(folder)?);
            ensure!(old.wait(PATIENCE)?.success(), "the old gateway has failed");
        }
    }
    Ok(kills)
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (network, folder) = (Network::create(2, 1500)?, tempfile::tempdir()?);
    let mut rack = Rack::ipbus2(FIRST_BOARD, IPBUS_BOARDS, Default::default()).with_e2bus(
        FIRST_MAC,
        E2BUS_BOARDS,
        Default::default(),
    );
    rack.set_faults(Faults::loss(0.01));
    for board in 0..IPBUS_BOARDS + E2BUS_BOARDS {
        rack.bus(board).log = Some(Vec::new());
    }
    network.gateway.enter()?;
    let rack = network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE))?;
    let mut gateway = serve(folder.path())?;
    let (local, remote) = (Gateway::connect_to(folder.path().join("jobs.sock"))?, Gateway::for_other_hosts()?);
    let load = Load::default();
    let (kills, writes) = std::thread::scope(|scope| {
        let clients = [
            scope.spawn(|| load.with_jobs(local, "")),
            scope.spawn(|| load.with_jobs(remote, &format!("?via={}", hubs::PORT))),
            scope.spawn(|| load.with_packets(FIRST_BOARD)),
        ];
        let kills = disturb(arguments, &mut gateway, folder.path());
        load.is_over.store(true, Relaxed);
        (kills, clients.map(|client| client.join().ok().context("a client panicked")?))
    });
    gateway.signal(Signal::TERM);
    gateway.wait(PATIENCE)?;

    let (mut rack, mut runs) = (rack.stop(), HashMap::new());
    for cycle in (0..IPBUS_BOARDS + E2BUS_BOARDS).flat_map(|board| rack.bus(board).log.take()).flatten() {
        *runs.entry(cycle.data).or_insert(0) += u32::from(cycle.is_write);
    }
    let (mut reader, mut entries) =
        (Reader::open(&folder.path().join("journal.sqlite"), Default::default())?, Vec::new());
    while let Some(batch) = reader.next_batch()? {
        entries.extend(batch);
    }
    let writes: Vec<_> = writes.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    check(&writes, &runs, &entries, &kills?)
}

fn fits(outcome: &str, runs: u32) -> bool {
    matches!((outcome, runs), ("done", 1) | ("not_run", 0) | ("unknown", 0 | 1))
}

fn check(writes: &[Write], runs: &HashMap<u32, u32>, entries: &[Entry], kills: &[(Instant, Instant)]) -> Result<()> {
    let runs_of = |value| runs.get(&value).copied().unwrap_or(0);
    let mut in_journal = HashMap::new();
    for entry in entries.iter().filter(|entry| entry.kind == Kind::Write) {
        let (value, outcome) = entry.value.zip(entry.outcome.as_deref()).context("an entry is not whole")?;
        ensure!(fits(outcome, runs_of(value)), "the journal is wrong: {entry:?} ran {} times", runs_of(value));
        let is_repeated = in_journal.insert(value, outcome).is_some_and(|earlier| earlier != "not_run");
        ensure!(!is_repeated, "the journal has {entry:?} twice");
    }
    let (mut failed, mut cut_off, mut missing) = (0, 0, 0);
    for &Write { value, submitted, ended, outcome } in writes {
        ensure!(fits(outcome.name(), runs_of(value)), "write {value} is {outcome:?}, and ran {} times", runs_of(value));
        let is_near_kill =
            |before, after| kills.iter().any(|&(kill, ready)| ended + before >= kill && submitted <= ready + after);
        if outcome != Outcome::Done {
            ensure!(is_near_kill(Duration::ZERO, RECOVERY), "write {value} is {outcome:?}, with no kill to blame");
            failed += 1;
        }
        if runs_of(value) > 0 && !in_journal.contains_key(&value) {
            *if is_near_kill(NOT_YET_STORED, Duration::ZERO) { &mut cut_off } else { &mut missing } += 1;
        }
    }
    let gaps: Vec<_> = entries.iter().filter(|entry| entry.kind == Kind::Gap).collect();
    let counted: u64 = gaps.iter().flat_map(|gap| gap.count).sum();
    ensure!(missing <= counted, "the journal lacks {missing} writes, and its gaps count {counted}");
    ensure!(gaps.len() >= kills.len(), "the journal has {} gaps for {} kills", gaps.len(), kills.len());
    println!("{} writes, and no false outcome; {failed} did not succeed, all at a kill", writes.len());
    println!("the journal has {}; kills cut off {cut_off}, and its gaps count {counted}", in_journal.len());
    Ok(())
}
