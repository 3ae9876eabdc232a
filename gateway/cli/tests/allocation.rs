//! Steady traffic allocates nothing in a worker. This is a program of its own, for its allocator.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;
use std::net::SocketAddrV4;
use std::sync::atomic::{AtomicUsize, Ordering};

use crateway::{Board, Condition, Gateway, Job};
use crateway_core::config::{Config, LinkChoice};
use crateway_emulator::rack::{self, Faults, Rack, RunningRack};
use crateway_rig::hub_client::{HubClient, chunk, packet};
use crateway_rig::network::{BOARD_INTERFACE, FIRST_BOARD, GATEWAY_INTERFACE, Network};

const BOARDS: usize = 8;

static WORKER_ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut name = [0u8; 16];
        // SAFETY: the kernel writes at most 16 bytes.
        unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
        WORKER_ALLOCATIONS.fetch_add(name.starts_with(b"crateway-w").into(), Ordering::Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn traffic(gateway: &mut Gateway, hubs: &mut [(SocketAddrV4, HubClient)], jobs: &[Job], rounds: usize) {
    for _ in 0..rounds {
        for (job, (address, hub)) in jobs.iter().zip(hubs.iter_mut()) {
            gateway.submit(job).unwrap();
            hub.send(&chunk(vec![(*address, &packet::read(0x10000, 300)[..]); 3])).unwrap();
        }
        for (_, hub) in hubs.iter_mut() {
            gateway.wait(None).unwrap().into_result().unwrap();
            assert!(hub.receive().unwrap().iter().all(|reply| reply.code == 0));
        }
    }
}

fn assert_steady(first: SocketAddrV4, config: Config, rack: &RunningRack) {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("jobs.sock");
    let config =
        Config { workers: Some(2), socket: Some(socket.clone()), listen: "127.0.0.1:0".parse().ok(), ..config };
    let core = crateway_core::Runtime::start(config).unwrap();
    let mut gateway = Gateway::connect_to(socket).unwrap();
    let connect = |address| (address, HubClient::connect(core.controlhub().unwrap()).unwrap());
    let mut hubs: Vec<_> = rack::addresses(first, BOARDS).map(connect).collect();
    let job_for = |address| {
        let mut job = Job::new(&Board::new(&format!("ipbusudp-2.0://{address}")).unwrap());
        job.write_block(0x10000, vec![7; 3000]).and_then(|_| job.read_block(0x10000, 3000)).unwrap();
        job.wait_until(0x10000, Condition::Equals(7), std::time::Duration::from_secs(1)).unwrap();
        job
    };
    let jobs: Vec<_> = rack::addresses(first, BOARDS).map(job_for).collect();

    // Slow boards make the most jobs be open at once, so the pools reach their full size.
    rack.with(|rack| rack.set_faults(Faults { delay: std::time::Duration::from_millis(10), ..Faults::default() }));
    traffic(&mut gateway, &mut hubs, &jobs, 3);
    rack.with(|rack| rack.set_faults(Faults::loss(0.02)));
    traffic(&mut gateway, &mut hubs, &jobs, 300);
    assert!(WORKER_ALLOCATIONS.swap(0, Ordering::Relaxed) > 0, "the counter must see the set-up");
    traffic(&mut gateway, &mut hubs, &jobs, 300);
    assert_eq!(WORKER_ALLOCATIONS.load(Ordering::Relaxed), 0);
}

#[test]
fn steady_traffic_with_loss_allocates_nothing() {
    let first = SocketAddrV4::new([127, 200, 0, 1].into(), 20_000 + (std::process::id() % 10_000) as u16);
    assert_steady(
        first,
        Config::default(),
        &RunningRack::on_sockets(Rack::ipbus2(first, BOARDS, Default::default())).unwrap(),
    );

    if !rustix::process::geteuid().is_root() {
        assert!(std::env::var_os("CRATEWAY_REQUIRE_ALL").is_none(), "this test needs root");
        return writeln!(std::io::stderr(), "SKIPPED the AF_XDP part of the allocation test: it needs root").unwrap();
    }
    let network = Network::create(4, 1500).unwrap();
    let rack = network
        .boards
        .run(|| RunningRack::on_interface(Rack::ipbus2(FIRST_BOARD, BOARDS, Default::default()), BOARD_INTERFACE));
    let config = Config { interfaces: vec![GATEWAY_INTERFACE.to_owned()], link: LinkChoice::Xdp, ..Config::default() };
    network.gateway.run(|| rack.map(|rack| assert_steady(FIRST_BOARD, config, &rack))).unwrap();
}
