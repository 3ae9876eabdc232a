//! Interfaces that refuse, are taken, or belong to something else.

use std::time::{Duration, Instant};

use crateway_core::link::xsk::Xsk;
use crateway_core::status::LinkMode;
use crateway_rig::network::{BOARD_INTERFACE, GATEWAY_INTERFACE};
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::setup::*;

fn ip(setup: &Setup, arguments: &str) -> String {
    setup.network.as_ref().unwrap().gateway.ip(arguments).unwrap()
}

/// Starts the gateway again, with the default link.
fn serve_again(setup: &mut Setup) {
    setup.daemon.child.signal(Signal::TERM);
    setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
    let mut serve =
        setup.command(&format!("serve --interface {GATEWAY_INTERFACE} --listen 127.0.0.1:0 --log-level error"));
    setup.daemon.child = Child::spawn_ready(&mut serve).unwrap().0;
}

#[test]
fn generic_mode_is_named_with_the_drivers_own_reason() {
    if !has_root() {
        return;
    }
    let mut setup = Link::Socket.start();
    setup.network.as_ref().unwrap().boards.ip(&format!("link set {BOARD_INTERFACE} mtu 9000")).unwrap();
    serve_again(&mut setup);
    let status = setup.run("status").success();
    assert!(status.contains("Peer MTU is too large") && status.contains("Generic mode"), "{status}");
    let probed = setup.run(&format!("probe --interface {GATEWAY_INTERFACE}")).success();
    assert!(probed.contains("XDP mode: generic copy mode\n") && probed.contains("driver: veth"), "{probed}");
    setup.client().read(&setup.board(0), 0).unwrap();
}

#[test]
fn a_queue_that_stays_taken_neither_resets_the_link_nor_keeps_clients_waiting() {
    if !has_root() {
        return;
    }
    let setup = Link::Xdp.start();
    ip(&setup, &format!("link set {GATEWAY_INTERFACE} down"));
    eventually("it has let go", || setup.daemon.status().interfaces[0].link == LinkMode::Socket);
    setup.daemon.child.signal(Signal::STOP);
    ip(&setup, &format!("link set {GATEWAY_INTERFACE} up"));
    let rival = Xsk::bind(GATEWAY_INTERFACE, 0, LinkMode::XdpCopy, 1500).unwrap();
    setup.daemon.child.signal(Signal::CONT);
    let filter = || {
        let links: serde_json::Value =
            serde_json::from_str(&ip(&setup, &format!("-json link show {GATEWAY_INTERFACE}"))).unwrap();
        links[0]["xdp"]["prog"]["id"].as_u64()
    };
    eventually("the filter is attached", || filter().is_some());
    let first = filter();
    // The first attempt waits two seconds for the queue, and only then says why it has failed.
    assert_eq!(setup.daemon.status().interfaces[0].reason, None);
    setup.expect_log("another program");
    drop(rival);
    eventually("AF_XDP is back", || setup.client().read(&setup.board(0), 0).is_ok());
    assert_eq!(filter(), first);
}

#[test]
fn a_bridges_port_says_that_its_boards_use_sockets() {
    if !has_root() {
        return;
    }
    let setup = Link::Xdp.start();
    ip(&setup, "link add bridge1 type bridge");
    ip(&setup, &format!("link set {GATEWAY_INTERFACE} master bridge1"));
    for command in ["status".to_owned(), format!("probe --interface {GATEWAY_INTERFACE}")] {
        eventually("it says so", || setup.run(&command).success().contains("UDP boards use kernel sockets"));
    }
}

#[test]
fn an_interface_that_cannot_serve_is_bad_input() {
    let setup = Link::Loopback.start();
    let serve = |arguments| setup.run(&format!("serve --socket other.sock --listen 127.0.0.1:0 {arguments}"));
    serve("--interface nosuch0").fails(2, &["nosuch0", "ip link"]);
    serve("--interface lo --link xdp").fails(2, &["Ethernet", "link = \"auto\""]);
}

#[test]
fn min_gap_holds_for_a_worker_without_a_queue_of_its_own() {
    if !has_root() {
        return;
    }
    let config = "[[board]]\nmatch = '*'\nmin_gap = '5ms'".to_owned();
    let setup = Options { workers: 2, config, ..Link::Xdp.options() }.start();
    for board in 0..2 {
        let began = Instant::now();
        (0..21).for_each(|value| setup.client().write(&setup.board(board), 1, value).map(drop).unwrap());
        assert!(began.elapsed() >= Duration::from_millis(100) && setup.peek(board, 1) == 20);
    }
}

#[test]
fn a_send_that_the_kernel_refuses_is_logged() {
    if !has_root() {
        return;
    }
    let setup = Link::Socket.start();
    setup.client().read(&setup.board(0), 0).unwrap();
    // The gateway does not follow rules, so it goes on sending.
    ip(&setup, "rule add ipproto udp dport 50001 prohibit");
    failure(setup.client().read(&setup.board(0), 0));
    setup.expect_log("sending on a socket has failed: Permission denied");
}

#[test]
fn a_priority_puts_a_tag_on_each_frame() {
    for link in [Link::Xdp, Link::Socket].into_iter().filter(|_| has_root() && has_tool("tshark")) {
        let setup = Options { config: "[[board]]\nmatch = '*'\npriority = 5".to_owned(), ..link.options() }.start();
        let mut capture = std::process::Command::new("dumpcap");
        capture
            .args(["-i", BOARD_INTERFACE, "-f", "udp dst port 50001", "-c", "1", "-a", "duration:20", "-w"])
            .arg(setup.path("tag.pcap"));
        let network = setup.network.as_ref().unwrap();
        network.boards.enter().unwrap();
        let mut capture = setup.spawn("capture", &mut capture);
        network.gateway.enter().unwrap();
        eventually("a frame is caught", || {
            setup.client().read(&setup.board(0), 0).unwrap();
            capture.process.try_wait().unwrap().is_some()
        });
        let mut show = std::process::Command::new("tshark");
        show.args("-n -T fields -e vlan.priority -e vlan.id -r".split(' ')).arg(setup.path("tag.pcap"));
        assert_eq!(Ran::of(&mut show).success(), "5\t0\n", "{link:?}");
    }
}
