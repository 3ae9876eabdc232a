//! Hosts that hide processes, lack libraries, or change under the gateway.

use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use crateway::Gateway;
use crateway_emulator::rack::{Rack, RunningRack};
use crateway_rig::network::{FIRST_BOARD, Namespace};
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::setup::*;

#[test]
fn a_gateway_with_its_own_pid_namespace_serves_a_client_outside() {
    if !has_root() {
        return;
    }
    let setup = Link::Loopback.start();
    let mut command = Command::new("unshare");
    command.args(["--pid", "--fork", "--kill-child", CRATEWAY, "serve", "--listen", "127.0.0.1:0", "--socket"]);
    let _daemon = Child::spawn_ready(command.arg(setup.path("inner.sock"))).unwrap();
    let mut gateway = Gateway::connect_to(setup.path("inner.sock")).unwrap();
    assert_eq!(gateway.read(&setup.board(0), 0x1003).unwrap(), 0x1bad_cafe);
}

#[test]
fn a_routing_rule_moves_a_board_to_another_interface() {
    if !has_root() {
        return;
    }
    let setup = Link::Xdp.start();
    let host = &setup.network.as_ref().unwrap().gateway;
    let other_crate = Namespace::create().unwrap();
    host.connect("other0", &other_crate, "crate0", 1, 1500).unwrap();
    host.ip("address add 10.200.0.2/32 dev other0").unwrap();
    host.ip("route add 10.200.1.0/24 dev other0 table 7").unwrap();
    std::fs::write("/proc/sys/net/ipv4/conf/other0/rp_filter", "0").unwrap();
    let twin =
        other_crate.run(|| RunningRack::on_interface(Rack::ipbus2(FIRST_BOARD, 1, Default::default()), "crate0"));
    twin.as_ref().unwrap().with(|rack| rack.bus(0).write(1, 7)).unwrap();
    let mut gateway = setup.client();
    // The changes so far must have been noticed, or they would hide that the rule is not.
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(gateway.read(&setup.board(0), 1).unwrap(), 0);
    host.ip("rule add to 10.200.1.0/24 table 7").unwrap();
    // With `--link xdp`, a board on an interface that was not named is out of reach.
    eventually("the old way is left", || gateway.read(&setup.board(0), 1).ok() != Some(0));
}

#[test]
fn sigterm_ends_the_wait_for_a_late_interface() {
    let setup = Link::Loopback.start();
    let systemd = UnixDatagram::bind(setup.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let mut serve = setup.command("serve --socket other.sock --listen 127.0.0.1:0 --interface late0");
    let mut daemon = setup.spawn("daemon", serve.env("NOTIFY_SOCKET", setup.path("notify")));
    systemd.recv(&mut [0; 256]).unwrap();
    daemon.signal(Signal::TERM);
    assert!(daemon.wait(Duration::from_secs(20)).unwrap().success());
}

#[test]
fn an_etherbone_front_whose_udp_port_is_taken_is_an_error() {
    let setup = Link::Loopback.start();
    let listen = setup.free_port();
    let _taken = UdpSocket::bind(listen).unwrap();
    let front = format!("[[front]]\nkind = 'etherbone'\nboard = 'etherbone://{}'\nlisten = '{listen}'", setup.first);
    setup.write_file("front.toml", front);
    let mut daemon =
        setup.spawn("daemon", &mut setup.command("serve --config front.toml --socket other.sock --listen 127.0.0.1:0"));
    assert_eq!(daemon.wait(Duration::from_secs(20)).unwrap().code(), Some(2));
    assert!(setup.read_file("daemon.err").contains("udp = false"));
}

#[test]
fn a_check_finds_that_libzmq_cannot_be_loaded() {
    let setup = Link::Loopback.start();
    let front = format!("[[front]]\nkind = 'e2bus-zmq'\nboard = '{}'", crate::e2bus::uri(0));
    setup.write_file("front.toml", front);
    setup.write_file("libzmq.so.5", "no library");
    let mut check = setup.command("serve --check --config front.toml");
    Ran::of(check.env("LD_LIBRARY_PATH", setup.path(""))).fails(2, &["libzmq"]);
}
