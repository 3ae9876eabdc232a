//! The daemon as a service: starting, stopping, interfaces that change, and taking over from ControlHub.

use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crateway::{Board, Cause, Error, Gateway, Job, Outcome};
use crateway_emulator::Identity;
use crateway_emulator::bus::{Slave, e2bus_map, map};
use crateway_emulator::ipbus2::Firmware;
use crateway_emulator::rack::{Faults, Rack, RunningRack};
use crateway_rig::hub_client::{HubClient, chunk, packet};
use crateway_rig::network::{BOARD_INTERFACE, FIRST_MAC, GATEWAY_INTERFACE};
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::setup::*;

#[test]
fn a_hundred_restarts_with_clients_attached() {
    let mut setup = links()[0].start();
    let mut gateway = setup.client();
    let mut slow = 0;
    for round in 0..100 {
        // No retry: `ready` means that both accept.
        let mut hub = setup.hub();
        gateway.reconnect().unwrap();
        assert_eq!(
            hub.exchange(setup.address(0), &packet::read(map::COUNTER, 1)).unwrap().data().unwrap(),
            [2 * round]
        );
        assert_eq!(gateway.read(&setup.board(0), map::COUNTER as u64).unwrap(), 2 * round + 1);
        setup.daemon.child.signal(if round % 2 == 0 { Signal::TERM } else { Signal::KILL });
        setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
        let began = Instant::now();
        setup.daemon.restart(&setup.options);
        slow += u32::from(began.elapsed() > Duration::from_secs(1));
        assert_eq!(setup.daemon.ready.contains("link=xdp-copy"), setup.options.link == Link::Xdp);
    }
    // Other tests share the machine.
    assert!(slow <= 10, "{slow} starts took more than a second");
}

#[test]
fn min_latency_lets_a_driver_find_its_i2c_core_ready() {
    const I2C: u32 = 0x2000;
    let mut setup = Link::Loopback.start();
    let finds_it_busy = |setup: &Setup, board| {
        // Slower than a real core, so that a slow machine too can catch it busy.
        setup.rack.with(|rack| {
            rack.bus(board).overlay(I2C, 1, Slave::Busy { takes: Duration::from_millis(20), until: None })
        });
        let mut hub = setup.hub();
        let mut send_byte = || {
            [packet::write(I2C, &[0x55]), packet::read(I2C, 1)]
                .map(|packet| hub.exchange(setup.address(board), &packet).unwrap().data().unwrap())
        };
        (0..10).filter(|_| send_byte()[1] == [1]).count()
    };
    // The write may reach the board late in its own time, so this has a wide margin.
    setup.reconfigure(&format!("[[board]]\nmatch = '{}'\nmin_latency = '150ms'", setup.address(1).ip()));
    assert!(finds_it_busy(&setup, 0) > 0);
    assert_eq!(finds_it_busy(&setup, 1), 0);
}

#[test]
fn systemd_hears_of_readiness_health_and_stopping() {
    let setup = Link::Loopback.start();
    let systemd = UnixDatagram::bind(setup.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let next = || {
        let mut message = [0; 512];
        systemd.recv(&mut message).map(|length| String::from_utf8_lossy(&message[..length]).into_owned()).unwrap()
    };
    let mut command = Command::new("sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" serve --socket other.sock --listen 127.0.0.1:0", CRATEWAY]);
    let daemon = setup.spawn(
        "daemon",
        command.current_dir(setup.path("")).env("NOTIFY_SOCKET", setup.path("notify")).env("WATCHDOG_USEC", "100000"),
    );
    let ready = next();
    assert!(ready.starts_with("READY=1\nSTATUS=ready"), "{ready}");
    assert_eq!(
        HubClient::connect(address_in(&ready, "listen"))
            .unwrap()
            .exchange(setup.address(0), &packet::read(0, 1))
            .unwrap()
            .code,
        0
    );
    assert_eq!([next(), next()], ["WATCHDOG=1\n"; 2]);
    daemon.signal(Signal::TERM);
    assert!((0..100).any(|_| next() == "STOPPING=1\n"));
}

#[test]
fn the_unit_passes_systemds_own_checks_and_the_manual_is_made() {
    let Some(prefix) = crate::libraries::installation().filter(|_| has_tool("systemd-analyze")) else { return };
    let read = |path: &str| std::fs::read_to_string(prefix.join(path)).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let unit = folder.path().join("crateway.service");
    std::fs::write(&unit, read("lib/systemd/system/crateway.service").replace("/usr/bin/crateway", CRATEWAY)).unwrap();
    let verified = Ran::of(Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(&unit));
    assert!(verified.code == 0 && !verified.err.contains("crateway"), "{verified:?}");
    Ran::of(Command::new("systemd-analyze").args(["security", "--offline=true", "--threshold=35"]).arg(&unit))
        .success();
    assert!(read("share/man/man1/crateway-serve.1").contains(r"\-\-controlhub\-config"));
    assert!(read("share/bash-completion/completions/crateway").contains("--take-over"));
}

#[test]
fn sigterm_lets_jobs_in_flight_end_and_refuses_new_ones() {
    let mut setup =
        Options { config: "[[board]]\nmatch = '*'\ntimeout = '20s'".to_owned(), ..Link::Loopback.options() }.start();
    let mut gateway = setup.client();
    let mut late = setup.client();
    let mut hub = setup.hub();
    let mut job = Job::new(&setup.board(0));
    gateway.read(&setup.board(0), 0).unwrap();
    setup.rack.with(|rack| rack.bus(0).is_held = true);
    job.write(1, 1).and_then(|_| job.delay(Duration::from_millis(50))).and_then(|_| job.write(2, 2)).unwrap();
    gateway.submit(&job).unwrap();
    hub.send(&chunk([(setup.address(0), &packet::write(3, &[3])[..])])).unwrap();
    eventually("both are open", || setup.daemon.status().boards[0].open_jobs == 2);
    setup.daemon.child.signal(Signal::TERM);
    eventually("it drains", || late.read(&setup.board(1), 0).is_err());
    assert_eq!(verdict(late.write(&setup.board(1), 1, 1)), (Outcome::NotRun, Cause::GatewayLost));
    setup.rack.with(|rack| rack.bus(0).is_held = false);
    assert_eq!((gateway.wait(None).unwrap().outcome(), hub.receive().unwrap()[0].code), (Outcome::Done, 0));
    assert!(setup.daemon.child.wait(Duration::from_secs(20)).unwrap().success() && !setup.daemon.socket().exists());
    assert_eq!([(0, 1), (0, 2), (0, 3), (1, 1)].map(|(board, address)| setup.peek(board, address)), [1, 2, 3, 0]);
}

/// An IPbus and an E2Bus board, each given writes that all differ.
struct Writer {
    gateway: Gateway,
    boards: [(Board, u64); 2],
    outcomes: Vec<Outcome>,
}

impl Writer {
    fn write_to_both(&mut self) -> bool {
        let mut write = |(board, address): &(Board, u64)| {
            let mut job = Job::new(board);
            job.timeout(Duration::from_millis(400)).write(*address, self.outcomes.len() as u32).unwrap();
            self.outcomes.push(self.gateway.run(&job).unwrap().outcome());
            self.outcomes.last() == Some(&Outcome::Done)
        };
        write(&self.boards[0]) & write(&self.boards[1])
    }

    #[track_caller]
    fn recovers(&mut self, from: &str) {
        eventually(&format!("both work after {from}"), || self.write_to_both());
    }
}

#[test]
fn links_that_go_down_change_or_are_made_anew_are_survived_without_a_lie() {
    for link in if has_root() { vec![Link::Xdp, Link::Socket] } else { vec![] } {
        let mut setup = Options { workers: 2, queues: 2, ..link.options() }.start_with(|first| {
            Rack::ipbus2(first, 1, Default::default()).with_e2bus(FIRST_MAC, 1, Default::default())
        });
        setup.rack.with(|rack| (0..2).for_each(|board| rack.bus(board).log = Some(Vec::new())));
        let boards = [(setup.board(0), 1), (Board::new(&crate::e2bus::uri(0)).unwrap(), e2bus_map::RAM as u64)];
        let mut writer = Writer { gateway: setup.client(), boards, outcomes: Vec::new() };
        let network = setup.network.as_ref().unwrap();
        let set = |change: &str| network.gateway.ip(&format!("link set {GATEWAY_INTERFACE} {change}")).unwrap();
        writer.recovers("the start");

        set("down");
        assert!(!(0..3).any(|_| writer.write_to_both()) && !setup.daemon.status().interfaces[0].up);
        set("up");
        writer.recovers("down and up");
        network.boards.ip(&format!("link set {BOARD_INTERFACE} down")).unwrap();
        assert!(!writer.write_to_both());
        if link == Link::Xdp {
            eventually("the lost carrier is noticed", || !setup.daemon.status().interfaces[0].up);
            assert_eq!(verdict(writer.gateway.read(&setup.board(0), 0)), (Outcome::NotRun, Cause::NoRoute));
        }
        network.boards.ip(&format!("link set {BOARD_INTERFACE} up")).unwrap();
        writer.recovers("a lost carrier");
        set("address 02:00:00:00:77:01");
        writer.recovers("a new MAC");

        for queues in [3, 1] {
            network.gateway.ip(&format!("link delete {GATEWAY_INTERFACE}")).unwrap();
            assert!(!writer.write_to_both());
            network.plug_in(queues, 1500).unwrap();
            let rack = setup.rack.with(std::mem::take);
            setup.rack = network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE)).unwrap();
            writer.recovers("a new interface");
            let status = setup.daemon.status();
            assert_eq!(
                (status.interfaces[0].up, status.interfaces[0].queues),
                (true, if link == Link::Xdp { queues } else { 0 })
            );
            assert!(status.boards.iter().all(|board| board.link == Some(status.interfaces[0].link)));
        }

        let log = setup.rack.with(|rack| [0, 1].map(|board| rack.bus(board).log.take().unwrap()).concat());
        assert!(writer.outcomes.contains(&Outcome::NotRun));
        for (value, outcome) in (0..).zip(writer.outcomes) {
            let runs = log.iter().filter(|cycle| cycle.data == value).count();
            assert!(
                matches!((outcome, runs), (Outcome::Done, 1) | (Outcome::NotRun, 0) | (Outcome::Unknown, 0 | 1)),
                "{outcome}, and ran {runs} times"
            );
        }
    }
}

#[test]
fn a_board_that_is_swapped_for_one_with_another_mac_is_found() {
    for link in if has_root() { vec![Link::Xdp, Link::Socket] } else { vec![] } {
        let setup = link.start();
        let mut gateway = setup.client();
        gateway.write(&setup.board(0), 1, 7).unwrap();
        let spare = Identity { mac: FIRST_MAC, address: setup.first };
        setup.rack.with(|rack| {
            *rack = Rack::default().with([spare].into_iter(), |identity| Firmware::new(identity, Default::default()))
        });
        eventually("the spare answers", || matches!(gateway.read(&setup.board(0), 1), Ok(0)));
    }
}

#[test]
fn controlhubs_configuration_is_taken_over() {
    if !has_root() {
        return;
    }
    // In a namespace, since this listens on every address.
    let setup =
        Options { faults: Faults { delay: Duration::from_millis(200), ..Faults::default() }, ..Link::Socket.options() }
            .start();
    setup.write_file("boards.txt", format!("{}\n", setup.address(0)));
    setup.write_file("site.config", "[{controlhub, [{tcp_listen_port, 10300}]}].");
    let config = std::fs::read_to_string(in_repository("gateway/cli/tests/stored/6ceb1bf/sys.config")).unwrap();
    setup.write_file("sys.config", &config);
    let serve = || setup.command("serve --socket other.sock --controlhub-config sys.config");
    let (_daemon, ready) = Child::spawn_ready(serve().stderr(Stdio::null())).unwrap();
    assert!(ready.contains("listen=0.0.0.0:10300"), "{ready}");
    let mut hub = HubClient::connect("10.200.0.1:10300".parse().unwrap()).unwrap();
    // A board this slow needs the patience that the file asks for.
    assert_eq!([0, 1].map(|board| hub.exchange(setup.address(board), &packet::read(0, 1)).unwrap().code), [0, 7]);
    assert!(matches!(setup.client().read(&setup.board(1), 0), Err(Error::Job(_))));

    for (right, wrong, words) in [
        ("device_allowlist_file", "device_allow_list_file", &["sys.config:9", "device_allow_list_file"][..]),
        ("enforcing", "strict", &["sys.config:10", "enforcing or permissive"]),
        ("{max_udp_in_flight, 8},", "{max_udp_in_flight, 8}", &["sys.config:7", "expected a comma"]),
        ("\"site\"", "\"gone\"", &["gone.config"]),
    ] {
        setup.write_file("sys.config", config.replace(right, wrong));
        Ran::of(&mut serve()).fails(2, words);
    }
}

#[test]
fn a_boards_window_and_timeout_hold_on_the_controlhub_port_too() {
    let setup = Options {
        config: "[[board]]\nmatch = '*'\nwindow = 3\ntimeout = '20s'".to_owned(),
        ..Link::Loopback.options()
    }
    .start();
    let mut hub = setup.hub();
    hub.exchange(setup.address(0), &packet::read(0, 1)).unwrap();
    let before = setup.counter("packets");
    setup.rack.with(|rack| rack.bus(0).is_held = true);
    hub.send(&chunk(vec![(setup.address(0), &packet::add(1, 1)[..]); 10])).unwrap();
    // Beyond the port's own deadline.
    std::thread::sleep(Duration::from_millis(1200));
    assert_eq!(setup.counter("packets") - before, 3);
    setup.rack.with(|rack| rack.bus(0).is_held = false);
    assert!(hub.receive().unwrap().iter().all(|reply| reply.code == 0) && setup.peek(0, 1) == 10);
}
