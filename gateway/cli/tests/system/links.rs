//! AF_XDP among the host's other traffic, interfaces and routes.

use std::net::{SocketAddrV4, UdpSocket};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crateway::{Board, Cause, Job, Outcome};
use crateway_emulator::bus::map;
use crateway_emulator::rack::{Faults, Rack, RunningRack};
use crateway_rig::network::{GATEWAY_INTERFACE, Namespace};
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::setup::*;

fn load_and_verify(gateway: &mut crateway::Gateway, boards: &[Board]) {
    for (seed, board) in (0..).zip(boards) {
        let mut job = Job::new(board);
        let words = pattern(4000, seed);
        job.write_block(map::RAM as u64, &words).and_then(|_| job.verify(map::RAM as u64, &words)).unwrap();
        gateway.submit(&job).unwrap();
    }
    for _ in boards {
        gateway.wait(None).unwrap().into_result().unwrap();
    }
}

#[test]
fn replies_reach_their_worker_whatever_the_number_of_queues() {
    for (queues, workers) in if has_root() { vec![(4, 2), (1, 3), (3, 1)] } else { vec![] } {
        let setup = Options { boards: 64, queues, workers, faults: Faults::loss(0.01), ..Link::Xdp.options() }.start();
        load_and_verify(&mut setup.client(), &(0..64).map(|board| setup.board(board)).collect::<Vec<_>>());
        assert_eq!(setup.network.as_ref().unwrap().gateway.udp_datagrams_received().unwrap(), 0);
        assert_eq!(setup.daemon.status().frames_handed_off > 0, workers > 1);
    }
}

#[test]
fn another_programs_ipbus_is_untouched_and_kill_9_leaves_the_interface_clean() {
    if !has_root() {
        return;
    }
    let mut setup = Link::Xdp.start();
    let describe =
        |setup: &Setup| setup.network.as_ref().unwrap().gateway.ip(&format!("link show {GATEWAY_INTERFACE}")).unwrap();
    let direct_read_works = |board: SocketAddrV4| {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        socket.send_to(&hex::decode("200000f02000010f00001003").unwrap(), board).unwrap();
        let mut reply = [0; 12];
        socket.recv(&mut reply).unwrap();
        assert_eq!(hex::encode(reply), "200000f0200001001badcafe");
    };
    setup.client().write(&setup.board(0), 1, 7).unwrap();
    assert!(describe(&setup).contains("xdp"));
    direct_read_works(setup.address(1));
    setup.daemon.child.signal(Signal::KILL);
    setup.daemon.child.wait(Duration::from_secs(10)).unwrap();
    eventually("the filter is gone", || !describe(&setup).contains("xdp"));
    direct_read_works(setup.address(0));
    setup.daemon.restart(&setup.options);
    assert_eq!(setup.client().read(&setup.board(0), 1).unwrap(), 7);
}

#[test]
fn boards_are_reached_on_two_interfaces_and_through_a_router() {
    if !has_root() {
        return;
    }
    let [host, router, near, far] = [(); 4].map(|()| Namespace::create().unwrap());
    host.connect("near0", &near, "crate0", 2, 1500).unwrap();
    host.connect("uplink0", &router, "host0", 1, 1500).unwrap();
    router.connect("far0", &far, "crate0", 1, 1500).unwrap();
    for (namespace, command) in [
        (&host, "address add 10.200.0.1/24 dev near0"),
        (&host, "address add 10.201.0.1/24 dev uplink0"),
        (&host, "route add 10.202.0.0/24 via 10.201.0.2"),
        (&router, "address add 10.201.0.2/24 dev host0"),
        (&router, "address add 10.202.0.1/24 dev far0"),
    ] {
        namespace.ip(command).unwrap();
    }
    router.run(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?)).unwrap();
    let firsts = ["10.200.0.10:50001", "10.202.0.10:60001"];
    let rack =
        |first: &str| RunningRack::on_interface(Rack::ipbus2(first.parse().unwrap(), 1, Default::default()), "crate0");
    let _racks = [near.run(|| rack(firsts[0])).unwrap(), far.run(|| rack(firsts[1])).unwrap()];
    let folder = tempfile::tempdir().unwrap();
    let test = || {
        let serve = "serve --socket jobs.sock --link xdp --workers 2 --interface near0 --interface uplink0";
        let (_daemon, ready) = Child::spawn_ready(&mut crateway(folder.path(), serve))?;
        assert!(ready.contains("interface=near0 link=xdp-copy interface=uplink0 link=xdp-copy"), "{ready}");
        let mut gateway = crateway::Gateway::connect_to(folder.path().join("jobs.sock"))?;
        load_and_verify(&mut gateway, &firsts.map(|first| Board::new(&format!("ipbusudp-2.0://{first}")).unwrap()));
        for unreachable in ["10.203.0.1", "10.200.0.255"] {
            let board = Board::new(&format!("ipbusudp-2.0://{unreachable}:50001"))?;
            assert_eq!(verdict(gateway.read(&board, 0)), (Outcome::NotRun, Cause::NoRoute));
        }
        Ok(())
    };
    host.run(test).unwrap();
    assert_eq!(host.udp_datagrams_received().unwrap(), 0);
}

#[test]
fn where_xdp_is_not_to_be_had_auto_says_why_and_xdp_refuses() {
    if !has_root() {
        return;
    }
    let setup = Link::Xdp.start();
    let second = |link: &str| -> Command {
        setup.command(&format!(
            "serve --socket second.sock --listen 127.0.0.1:0 --interface {GATEWAY_INTERFACE} --link {link}"
        ))
    };
    Ran::of(&mut second("xdp")).fails(2, &["another gateway"]);
    let (_daemon, ready) = Child::spawn_ready(second("auto").stderr(std::process::Stdio::null())).unwrap();
    assert!(ready.contains("link=socket"), "{ready}");
    assert!(setup.run("status --socket second.sock").success().contains("another gateway"));
}

#[test]
fn workers_send_through_others_where_there_are_fewer_transmit_than_receive_queues() {
    if !has_root() {
        return;
    }
    let mut setup = Options { boards: 4, queues: 4, workers: 4, ..Link::Xdp.options() }.start();
    let interface = crateway_rig::network::GATEWAY_INTERFACE;
    setup.daemon.child.signal(rustix::process::Signal::TERM);
    let host = &setup.network.as_ref().unwrap().gateway;
    eventually("the queues are free", || host.tool("ethtool", &format!("-L {interface} tx 1")).is_ok());
    setup.daemon.child.wait(std::time::Duration::from_secs(20)).unwrap();
    setup.daemon.restart(&setup.options);
    assert!(setup.daemon.ready.contains("link=xdp-copy"));
    (0..4).for_each(|board| assert_eq!(setup.client().read(&setup.board(board), 0x1003).unwrap(), 0x1bad_cafe));
}

#[test]
fn a_spinning_worker_claims_no_busy_polling_on_veth_and_finds_replies_on_queues_that_have_long_been_idle() {
    if !has_root() {
        return;
    }
    let setup = Options { boards: 64, queues: 16, config: "idle = 'spin'".into(), ..Link::Xdp.options() }.start();
    assert!(!setup.daemon.status().interfaces[0].busy_polling, "a veth queue has no NAPI id");
    let boards: Vec<_> = (0..64).map(|board| setup.board(board)).collect();
    for _ in 0..3 {
        std::thread::sleep(Duration::from_millis(300));
        load_and_verify(&mut setup.client(), &boards);
    }
    assert_eq!(setup.counter("retransmissions"), 0);
}

#[test]
fn blocks_on_kernel_sockets_arrive_frame_by_frame_whether_or_not_the_interface_passes_runs_on_whole() {
    for most_segments in if has_root() { vec![1, 65_535] } else { vec![] } {
        let setup = Link::Socket.start();
        let host = &setup.network.as_ref().unwrap().gateway;
        host.ip(&format!("link set {GATEWAY_INTERFACE} gso_max_segs {most_segments}")).unwrap();
        let longest = Arc::new(AtomicUsize::new(0));
        let seen = longest.clone();
        setup.drop_when(move |_, payload| seen.fetch_max(payload.len(), Ordering::Relaxed) == usize::MAX);
        (0..20).for_each(|_| load_and_verify(&mut setup.client(), &[setup.board(0)]));
        assert_eq!(longest.load(Ordering::Relaxed), 1472);
    }
}
