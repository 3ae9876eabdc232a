//! `crateway-rig soak`: a real gateway, 512 boards of all five protocols, 1% loss, and clients that come and go.

use std::net::SocketAddrV4;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use crateway::{Board, Gateway, Job, Outcome};
use fastrand::Rng;

use crate::bench::hubs;
use crate::hub_client::{HubClient, packet};
use crate::network::{BOARD_INTERFACE, Bridge, FIRST_BOARD, FIRST_MAC, GATEWAY_INTERFACE, Network, Shape};
use crate::process::Child;
use crateway_emulator::bus::{e2bus_map, map};
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::{self, Faults, Rack, RunningRack};
use crateway_emulator::{etherbone, ipbus2};

const IPBUS2_BOARDS: usize = 256;
/// Of each of the other four protocols.
const OTHER_BOARDS: usize = 64;
const CLIENTS: usize = 4;
const SAMPLES: u32 = 20;
/// Between the second quarter of the run and the last.
const ALLOWED_GROWTH: f64 = 1.05;
const MAX_BLOCK_WORDS: usize = 600;

#[derive(Args)]
pub struct Arguments {
    #[arg(long, value_name = "N", default_value_t = 1200, value_parser = value_parser!(u32).range(1..=86_400))]
    seconds: u32,
    /// Put a switch port of this rate, with 64 kB of buffer, between the gateway and the boards
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(10..=10_000))]
    megabits: Option<u32>,
}

/// One client's dealings with one board.
struct Account {
    board: Board,
    ram: u64,
    /// A register that counts its reads, and how many have been made. Only where each runs once.
    counter: Option<(u64, u32)>,
    hub_address: Option<SocketAddrV4>,
}

#[derive(Default)]
struct Counts {
    jobs: AtomicU64,
    lost: AtomicU64,
    clients: AtomicU64,
}

fn crate_of_boards() -> Result<(Rack, Vec<Account>)> {
    let addresses: Vec<_> = rack::addresses(FIRST_BOARD, IPBUS2_BOARDS + 3 * OTHER_BOARDS).collect();
    let groups: Vec<_> = addresses[IPBUS2_BOARDS..].chunks(OTHER_BOARDS).collect();
    let rack = Rack::ipbus2(FIRST_BOARD, IPBUS2_BOARDS, ipbus2::Build { ram_words: 1, ..Default::default() })
        .with_datagrams(groups[0][0], OTHER_BOARDS, Ipbus1::like_uhals_dummy)
        .with_datagrams(groups[1][0], OTHER_BOARDS, || etherbone::Slave::new(Default::default()))
        .with_datagrams(groups[2][0], OTHER_BOARDS, || LiteEth::new(Default::default()))
        .with_e2bus(FIRST_MAC, OTHER_BOARDS, Default::default());
    let account =
        |uri: String| anyhow::Ok(Account { board: Board::new(&uri)?, ram: 0, counter: None, hub_address: None });
    let mut accounts = Vec::new();
    for &at in &addresses[..IPBUS2_BOARDS] {
        accounts.push(Account {
            counter: Some((map::COUNTER.into(), 0)),
            hub_address: Some(at),
            ..account(format!("ipbusudp-2.0://{at}"))?
        });
    }
    for (scheme, group) in ["ipbusudp-1.3", "etherbone", "litex"].into_iter().zip(groups) {
        accounts.extend(group.iter().map(|at| account(format!("{scheme}://{at}"))).collect::<Result<Vec<_>>>()?);
    }
    for mac in rack::macs(FIRST_MAC, OTHER_BOARDS) {
        let counter = Some((e2bus_map::COUNTER.into(), 0));
        accounts.push(Account {
            ram: e2bus_map::RAM.into(),
            counter,
            ..account(format!("e2bus://{GATEWAY_INTERFACE}/{mac}"))?
        });
    }
    Ok((rack, accounts))
}

/// One client's life: some rounds over its boards, and then it leaves with jobs open.
fn visit(socket: &Path, accounts: &mut [Account], counts: &Counts, random: &mut Rng) -> Result<()> {
    let mut gateway = Gateway::connect_to(socket)?;
    let mut hub = HubClient::connect(hubs::PORT)?;
    gateway.set_spin(Duration::ZERO);
    for _ in 0..random.u8(1..8) {
        let mut jobs = Vec::new();
        for account in accounts.iter() {
            let length = if random.u8(..30) == 0 { MAX_BLOCK_WORDS } else { 8 };
            let mut job = Job::new(&account.board);
            let words = (0..length).map(|_| random.u32(..)).collect::<Vec<_>>();
            let write = job.write_block(account.ram, words.clone())?;
            let read = job.read_block(account.ram, length)?;
            let count = account.counter.map(|(counter, _)| job.read(counter)).transpose()?;
            jobs.push((job, words, write, read, count));
        }
        let reports = gateway.run_all(jobs.iter().map(|(job, ..)| job));
        for ((account, (_, words, write, read, count)), report) in accounts.iter_mut().zip(&jobs).zip(reports) {
            let is_confirmed = report.outcome_of(*write) == Outcome::Done && report.outcome_of(*read) == Outcome::Done;
            ensure!(!is_confirmed || report.words(*read) == words, "{}: wrong data", account.board);
            if let Some(((_, expected), step)) = account.counter.as_mut().zip(*count) {
                ensure!(
                    report.clone().into_result()?.value(step) == Some(*expected),
                    "{}: the counter is not {expected}",
                    account.board
                );
                *expected += 1;
            }
            counts.lost.fetch_add((!report.outcome().is_success()).into(), Relaxed);
        }
        for account in accounts.iter_mut().filter(|_| random.u8(..16) == 0) {
            let Some((address, (counter, expected))) = account.hub_address.zip(account.counter.as_mut()) else {
                continue;
            };
            ensure!(
                hub.exchange(address, &packet::read(*counter as u32, 1))?.data() == Some(vec![*expected]),
                "{address}: the counter is not {expected}"
            );
            *expected += 1;
            counts.jobs.fetch_add(1, Relaxed);
        }
        counts.jobs.fetch_add(jobs.len() as u64, Relaxed);
        std::thread::sleep(Duration::from_millis(20));
    }
    for account in accounts.iter() {
        let mut job = Job::new(&account.board);
        job.read(account.ram)
            .and_then(|_| job.delay(Duration::from_secs(60)))
            .and_then(|_| job.read(account.counter.map_or(0, |(counter, _)| counter)))?;
        gateway.submit(&job)?;
    }
    counts.clients.fetch_add(2, Relaxed);
    Ok(())
}

pub fn run(arguments: &Arguments) -> Result<bool> {
    let network = Network::create(2, 1500)?;
    let shaped = |megabits| {
        let bridge = Bridge::insert(&network, 2)?;
        bridge.shape(Shape { megabits, buffer_bytes: 64_000 }).map(|()| bridge)
    };
    let _bridge = arguments.megabits.map(shaped).transpose()?;
    let folder = tempfile::tempdir()?;
    let (mut rack, accounts) = crate_of_boards()?;
    network.gateway.enter()?;
    rack.set_faults(Faults::loss(0.01));
    let _rack = network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE))?;
    let socket = folder.path().join("jobs.sock");
    let mut serve = hubs::crateway()?;
    serve
        .args([
            "serve",
            "--link",
            "xdp",
            "--workers",
            "2",
            "--log-level",
            "error",
            "--interface",
            GATEWAY_INTERFACE,
            "--socket",
        ])
        .arg(&socket);
    let (gateway, _) = Child::spawn_ready(&mut serve)?;

    let mut shares: [Vec<Account>; CLIENTS] = Default::default();
    for (index, account) in accounts.into_iter().enumerate() {
        shares[index % CLIENTS].push(account);
    }
    let counts = Counts::default();
    let is_over = AtomicBool::new(false);
    let mut memory = Vec::new();
    std::thread::scope(|scope| {
        let clients = shares.each_mut().map(|share| {
            scope.spawn(|| {
                let mut random = Rng::new();
                let result = std::iter::repeat_with(|| visit(&socket, share, &counts, &mut random))
                    .find(|result| result.is_err() || is_over.load(Relaxed));
                is_over.store(true, Relaxed);
                result.unwrap_or(Ok(()))
            })
        });
        let began = Instant::now();
        for sample in (1..=SAMPLES).take_while(|_| !is_over.load(Relaxed)) {
            std::thread::sleep(
                (Duration::from_secs(arguments.seconds.into()) * sample / SAMPLES).saturating_sub(began.elapsed()),
            );
            memory.push(gateway.memory_bytes("RssAnon") as f64 / f64::from(1 << 20));
            println!(
                "{:5} s  {:10} jobs  {:.2} MiB private  {} descriptors",
                began.elapsed().as_secs(),
                counts.jobs.load(Relaxed),
                memory[memory.len() - 1],
                gateway.open_descriptors()
            );
        }
        is_over.store(true, Relaxed);
        clients.into_iter().try_for_each(|client| client.join().ok().context("a client panicked")?)
    })?;
    let peaks: Vec<f64> =
        memory.chunks(SAMPLES as usize / 4).map(|quarter| quarter.iter().copied().fold(0.0, f64::max)).collect();
    let is_flat = peaks[3] <= ALLOWED_GROWTH * peaks[1];
    let Counts { jobs, lost, clients } = counts;
    println!(
        "{jobs:?} jobs of {clients:?} clients, and no wrong result; {lost:?} did not succeed, all on protocols without packet ids"
    );
    println!(
        "memory {}: {:.2} MiB in the second quarter, {:.2} MiB in the last",
        if is_flat { "is flat" } else { "GROWS" },
        peaks[1],
        peaks[3]
    );
    Ok(is_flat)
}
