//! `status`, `top`, `trace`, `probe`, metrics and the log.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};
use std::time::Duration;

use crateway::{Board, Job};
use crateway_emulator::bus::{e2bus_map, map};
use crateway_emulator::etherbone;
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::{self, Direction, Rack};
use crateway_proto::net::UDP_FRAME_HEADER_BYTES;
use crateway_rig::network::{FIRST_MAC, GATEWAY_INTERFACE};
use crateway_rig::process::Child;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::setup::*;

fn trace(setup: &Setup, name: &str, arguments: &str) -> Child {
    let child = setup.spawn(name, &mut setup.command(&format!("trace {arguments}")));
    eventually("it traces", || setup.read_file(&format!("{name}.err")).contains("tracing"));
    child
}

#[track_caller]
fn expect_lines(setup: &Setup, file: &str, lines: &[&str]) {
    lines.iter().for_each(|line| eventually(&format!("{file} has {line:?}"), || setup.read_file(file).contains(line)));
}

#[test]
fn probe_names_what_a_board_lacks_and_touches_no_register() {
    for link in links() {
        let setup = link.start();
        setup.rack.with(|rack| rack.bus(0).log = Some(Vec::new()));
        let probe = || setup.run(&format!("probe {}", setup.uri(0)));
        let report = probe().success();
        for fact in [
            "MTU: 2040",
            "buffers: 16",
            "round trip: ",
            "control request, handed to the bus, packet finished",
            "missing features: none",
            "locked memory",
        ] {
            assert!(report.contains(fact), "no {fact:?} in {report}");
        }
        assert_eq!(report.contains("XDP program: this gateway's"), link == Link::Xdp);
        for (kind, missing) in [(0xf2, "missing: resend"), (0xf1, "missing: status")] {
            std::thread::sleep(Duration::from_millis(100));
            setup.drop_when(move |direction, packet| direction == Direction::ToBoard && packet[3] == kind);
            probe().fails(1, &[missing]);
        }
        assert_eq!(setup.rack.with(|rack| rack.bus(0).log.take()), Some(Vec::new()));
    }
}

#[test]
fn probe_tells_an_ordinary_user_what_the_host_needs() {
    if !has_root() || !has_tool("setpriv") {
        return;
    }
    let setup = Link::Xdp.start();
    let mut command = Command::new("prlimit");
    command.args([
        "--memlock=65536",
        "setpriv",
        "--bounding-set=-all",
        CRATEWAY,
        "probe",
        "--socket",
        "/nonexistent",
        "--interface",
        GATEWAY_INTERFACE,
    ]);
    setup.run(&format!("probe {}", crate::e2bus::uri(0))).fails(2, &["--take-over"]);
    let report = Ran::of(&mut command).success();
    for fact in [
        "no CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF",
        "ulimit -l 10240",
        "receive queues: 1",
        "XDP mode: ",
        "not this gateway's",
        "gateway: none found",
    ] {
        assert!(report.contains(fact), "no {fact:?} in {report}");
    }
}

#[test]
fn a_hanging_board_is_traced_without_a_restart_and_tshark_reads_the_capture() {
    for link in links() {
        let setup = Options { workers: 2, ..link.options() }.start();
        let mut gateway = setup.client();
        let table = in_repository("examples/crate/board.xml");
        gateway.read(&setup.board(0), 0).unwrap();
        let _text = trace(&setup, "text", &format!("{} --table {}", setup.uri(0), table.display()));
        let mut capture = trace(&setup, "capture", &format!("{} --pcap board.pcap --count 6", setup.uri(0)));
        gateway.write(&setup.board(1), 0x77, 1).unwrap();
        gateway.write_block(&setup.board(0), u64::from(map::RAM + 5), &[1, 2, 3, 4, 5, 6]).unwrap();
        gateway.read(&setup.board(0), map::ERROR as u64).unwrap_err();
        let damage = |_, direction, frame: &mut Vec<u8>| {
            frame[24] ^= u8::from(direction == Direction::FromBoard && is_control(&frame[UDP_FRAME_HEADER_BYTES..]));
            true
        };
        setup.rack.with(|rack| rack.set_tamper(Some(Box::new(damage))));
        gateway.read(&setup.board(0), 0x1003).unwrap_err();
        let write = "write lut[5] (0x00010005) × 6: 0x00000001 0x00000002 0x00000003 0x00000004 and 2 more";
        expect_lines(
            &setup,
            "text.out",
            &[
                write,
                "write done",
                "read met a bus error",
                "read id (0x00001003)",
                "resend request for",
                "status: expects",
            ],
        );
        let text = setup.read_file("text.out");
        assert!(!text.contains("0x00000077") && text.contains("checksum is wrong") == (link == Link::Xdp));

        assert!(capture.wait(Duration::from_secs(20)).unwrap().success());
        if has_tool("tshark") {
            let fields = "-n -o ip.check_checksum:TRUE -T fields -e ip.checksum.status -e ip.addr -e udp.payload -r";
            let frames =
                Ran::of(Command::new("tshark").args(fields.split(' ')).arg(setup.path("board.pcap"))).success();
            assert!(
                frames.lines().count() == 6
                    && frames.lines().all(|frame| frame.contains(&setup.first.ip().to_string())),
                "{frames}"
            );
            assert!(frames.starts_with("1\t"), "{frames}");
        }
    }
}

#[test]
fn every_protocols_traffic_is_decoded() {
    if !has_root() {
        return;
    }
    let setup = Link::Xdp.options().start_with(|first| {
        let at: Vec<_> = rack::addresses(first, 3).collect();
        let rack = Rack::default()
            .with_datagrams(at[0], 1, Ipbus1::like_uhals_dummy)
            .with_datagrams(at[1], 1, || etherbone::Slave::new(Default::default()));
        rack.with_datagrams(at[2], 1, || LiteEth::new(Default::default())).with_e2bus(FIRST_MAC, 1, Default::default())
    });
    let uri = |scheme, board| format!("{scheme}://{}", setup.address(board));
    for (uri, address, reply) in [
        (uri("ipbusudp-1.3", 0), 0x10, "read done: 0x0000abcd"),
        (uri("etherbone", 1), 0x10, "write config"),
        (uri("litex", 2), 0x10, "probe reply"),
        (crate::e2bus::uri(0), e2bus_map::RAM as u64, ": 0x0000abcd; status 0"),
    ] {
        let _trace = trace(&setup, "text", &uri);
        let board = Board::new(&uri).unwrap();
        setup.client().write(&board, address, 0xabcd).unwrap();
        setup.client().read(&board, address).unwrap();
        expect_lines(
            &setup,
            "text.out",
            &[&format!("write {address:#010x}: 0x0000abcd"), &format!("read {address:#010x}"), reply],
        );
        assert!(!setup.read_file("text.out").contains("not understood"));
    }
}

#[test]
fn a_trace_that_nobody_reads_drops_its_own_records_and_says_so() {
    let setup = Link::Loopback.start();
    let threads = || std::fs::read_dir(format!("/proc/{}/task", setup.daemon.child.id())).unwrap().count();
    let idle_threads = threads();
    let reader = trace(&setup, "text", &setup.uri(0));
    let mut gateway = setup.client();
    reader.signal(Signal::STOP);
    for _ in 0..10 {
        gateway.write_block(&setup.board(0), map::RAM as u64, &pattern(65_536, 1)).unwrap();
    }
    assert!(setup.daemon.status().drops[named("trace_full")] > 1000);
    reader.signal(Signal::CONT);
    expect_lines(&setup, "text.err", &["frames are missing here"]);
    let others: Vec<_> = (1..8).map(|index| trace(&setup, &format!("other{index}"), &setup.uri(1))).collect();
    setup.run(&format!("trace {}", setup.uri(1))).fails(1, &["8 traces"]);
    drop((reader, others));
    // `status` has started a thread that stays.
    eventually("the writers have gone", || threads() <= idle_threads + 1);
}

#[test]
fn metrics_are_valid_labelled_by_board_and_survive_a_failure() {
    let setup =
        Options { config: "metrics = '127.0.0.1:0'".to_owned(), workers: 2, ..Link::Loopback.options() }.start();
    let Some(mut scrape) = peer("scrape.py") else { return };
    let (mut gateway, odd) = (setup.client(), r#"e2bus://a"}\b/02:00:00:00:00:01"#);
    for _ in 0..5 {
        gateway.read(&setup.board(0), 0).unwrap();
    }
    gateway.read(&Board::new(odd).unwrap(), 0).unwrap_err();
    setup.drop_when(|_, packet| is_control(packet));
    let mut job = Job::new(&setup.board(0));
    job.timeout(Duration::from_millis(50)).write(0, 1).unwrap();
    gateway.run(&job).unwrap();

    let samples = Ran::of(scrape.arg(format!("http://{}/metrics", address_in(&setup.daemon.ready, "metrics")))).json();
    let samples = samples.as_array().unwrap();
    let value = |name: &str, labels: Value| {
        samples.iter().find(|sample| sample[0] == name && sample[1] == labels).map(|sample| sample[2].as_f64().unwrap())
    };
    assert_eq!(value("crateway_board_jobs_total", json!({"board": setup.uri(0), "outcome": "done"})), Some(5.0));
    assert_eq!(value("crateway_board_jobs_total", json!({"board": setup.uri(0), "outcome": "unknown"})), Some(1.0));
    assert_eq!(value("crateway_board_jobs_total", json!({"board": odd, "outcome": "not_run"})), Some(1.0));
    assert_eq!(value("crateway_board_job_latency_seconds_count", json!({"board": setup.uri(0)})), Some(6.0));
    assert!(value("crateway_board_job_latency_seconds_sum", json!({"board": setup.uri(0)})).unwrap() >= 0.05);
    assert!(value("crateway_board_timeouts_total", json!({"board": setup.uri(0)})).unwrap() > 0.0);
    let names: BTreeSet<_> = samples.iter().map(|sample| sample[0].as_str().unwrap()).collect();
    crate::compatibility::assert_still_there("metrics.txt", names.into_iter().map(str::to_owned));
}

#[test]
fn the_log_can_be_json_and_folds_repeats() {
    let setup = Link::Loopback.start();
    setup.write_file("boards.txt", "");
    let mut command =
        setup.command("serve --socket other.sock --listen 127.0.0.1:0 --log-format json --allow-list boards.txt");
    let (mut daemon, _) =
        Child::spawn_ready(command.stderr(std::fs::File::create(setup.path("json")).unwrap())).unwrap();
    let mut gateway = crateway::Gateway::connect_to(setup.path("other.sock")).unwrap();
    (0..100).for_each(|_| _ = gateway.read(&setup.board(0), 0));
    daemon.signal(Signal::TERM);
    daemon.wait(Duration::from_secs(20)).unwrap();
    let lines = setup.read_file("json").lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    let repeats: Vec<_> = lines
        .iter()
        .filter(|line| line["cause"] == "not_allowed" && line["board"] == setup.uri(0))
        .map(|line| line["repeats"].as_u64())
        .collect();
    assert_eq!(repeats, [None, Some(99)]);
}

#[test]
fn top_shows_the_worst_of_256_boards_first_in_a_real_terminal() {
    let setup = Options { boards: 256, ..Link::Loopback.options() }.start();
    setup.run("top").fails(2, &["needs a terminal"]);
    if !has_tool("tmux") {
        return;
    }
    let mut gateway = setup.client();
    (0..=256).for_each(|board| _ = gateway.read(&setup.board(board), if board == 100 { map::ERROR as u64 } else { 0 }));
    let tmux = |arguments: &[&str]| {
        let mut command = Command::new("tmux");
        command
            .args(["-f", "/dev/null", "-u", "-S"])
            .arg(setup.path("tmux"))
            .args(arguments)
            .env("CRATEWAY_SOCKET", setup.daemon.socket());
        command
    };
    let _server = Child::spawn(tmux(&["-D"]).stdin(Stdio::null())).unwrap();
    eventually("tmux listens", || setup.path("tmux").exists());
    Ran::of(&mut tmux(&["new-session", "-d", "-x", "120", "-y", "30", CRATEWAY, "top", "--interval", "100ms"]))
        .success();
    let after = |key: &str, text: &str| {
        Ran::of(&mut tmux(&["send-keys", key]));
        let mut screen = String::new();
        eventually(&format!("top shows {text:?}"), || {
            screen = Ran::of(&mut tmux(&["capture-pane", "-p"])).out;
            screen.contains(text)
        });
        screen
    };
    let screen = after("Home", "1-23 of 257; 1 boards in trouble");
    let rows: Vec<Vec<_>> = screen
        .lines()
        .skip_while(|line| !line.starts_with("BOARD"))
        .skip(1)
        .map(|line| line.split_whitespace().collect())
        .collect();
    assert_eq!(
        [&rows[0][..2], &rows[1][..2], &rows[2][..2]],
        [[&setup.uri(256), "silent"], [&setup.uri(100), "failed"], [&setup.uri(0), "ok"]]
    );
    assert!(after("End", "235-257 of 257").contains(&setup.uri(255)));
    after("Tab", "queue 1, pid");
    setup.daemon.child.signal(Signal::KILL);
    after("Tab", "These figures are old");
    Ran::of(&mut tmux(&["send-keys", "q"]));
    eventually("it has quit", || Ran::of(&mut tmux(&["has-session"])).code != 0);
}

#[test]
fn a_silent_boards_counters_survive_a_job_in_another_protocol() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    for scheme in ["ipbusudp-2.0", "ipbusudp-1.3"] {
        let board = gateway.board(&format!("{scheme}://{}", setup.address(9))).unwrap();
        assert_eq!(verdict(gateway.read(&board, 0)).1, crateway::Cause::Silent);
    }
    assert_eq!((setup.daemon.status().boards.len(), setup.counter("jobs_not_run")), (1, 2));
}
