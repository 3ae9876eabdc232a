//! Gateways on other hosts: whole jobs over TCP and TLS, and the commands that look at a site.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddrV4, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crateway::remote::{Answer, VERSION, read_chunk};
use crateway::{Board, Cause, Condition, Job, Outcome, Register};
use crateway_emulator::bus::{e2bus_map, map};
use crateway_emulator::rack::{Faults, Rack};
use crateway_proto::controlhub::opening;
use crateway_rig::network::FIRST_MAC;
use rustix::process::Signal;
use serde_json::json;

use crate::access_control::{TLS, make_certificates, with_list};
use crate::plans::{configure, plan, write_connections};
use crate::setup::*;

/// Passes connections on to `to`, and cuts each after the number of bytes that `limit` gives for its number and
/// direction. It counts the connections.
fn cutting_relay(to: SocketAddrV4, limit: fn(usize, bool) -> u64) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, count) = (listener.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
    let counted = count.clone();
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let number = counted.fetch_add(1, Ordering::Relaxed);
            let Ok(far) = TcpStream::connect(to) else { continue };
            for (is_upwards, from, to) in [(true, &near, &far), (false, &far, &near)] {
                let (from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || {
                    let _ = std::io::copy(&mut (&from).take(limit(number, is_upwards)), &mut to);
                    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                });
            }
        }
    });
    (address.to_string(), count)
}

#[test]
fn a_connection_that_keeps_breaking_loses_no_outcome_and_runs_nothing_twice() {
    let setup = Options { faults: Faults::loss(0.01), ..Link::Loopback.options() }.start();
    let (relay, connections) = cutting_relay(setup.daemon.hub, |number, is_upwards| {
        900 + (number as u64 * 7919 + 613 * u64::from(is_upwards)) % 9000
    });
    let board = Board::new(&format!("{}?via={relay}", setup.uri(0))).unwrap();
    let mut gateway = from_afar();
    let mut job = Job::new(&board);
    let count = job.read(map::COUNTER as u64).unwrap();
    for round in 0..20 {
        (0..100).for_each(|_| _ = gateway.submit(&job).unwrap());
        let counts: Vec<_> = std::iter::from_fn(|| gateway.wait(None)).map(|report| report.value(count)).collect();
        assert_eq!(counts, (100 * round..100 * (round + 1)).map(Some).collect::<Vec<_>>());
    }
    let (words, ram) = (pattern(40_000, 1), Register::from(map::RAM as u64));
    gateway.write_block(&board, ram, &words).unwrap();
    assert!(gateway.read_block(&board, ram, words.len()).unwrap() == words);
    assert!(connections.load(Ordering::Relaxed) > 50);
}

#[test]
fn a_client_that_cannot_come_back_has_its_jobs_cancelled_and_is_told_that_they_are_unknown() {
    let setup = Link::Loopback.start();
    let (relay, _) = cutting_relay(setup.daemon.hub, |number, _| if number == 0 { 600 } else { 0 });
    let mut job = Job::new(&Board::new(&format!("{}?via={relay}", setup.uri(0))).unwrap());
    job.write(1, 1).and_then(|_| job.wait_until(2, Condition::Equals(1), Duration::from_secs(60))).unwrap();
    job.write(3, 1).unwrap();
    let failure = failure(from_afar().run(&job).unwrap().into_result());
    assert_eq!((failure.outcome, failure.cause), (Outcome::Unknown, Some(Cause::HubLost)));
    assert!(failure.to_string().contains(&relay), "{failure}");
    // By the time of that report, nothing more can run.
    setup.poke(0, 2, 1);
    setup.expect_log("has not been heard");
    assert_eq!((setup.peek(0, 1), setup.peek(0, 3)), (1, 0));
}

#[test]
fn cancelling_reaches_the_other_host() {
    let setup = Link::Loopback.start();
    let mut job = Job::new(&setup.far_board(0));
    job.write(1, 1).and_then(|_| job.wait_until(2, Condition::Equals(1), Duration::from_secs(60))).unwrap();
    let last = job.write(3, 1).unwrap();
    let mut gateway = from_afar();
    gateway.submit(&job).unwrap();
    eventually("it has begun", || gateway.wait(Some(Duration::from_millis(1))).is_none() && setup.peek(0, 1) == 1);
    gateway.cancel();
    let report = gateway.wait(None).unwrap();
    assert_eq!((report.failure().unwrap().cause, report.outcome_of(last)), (Some(Cause::Cancelled), Outcome::NotRun));
}

#[test]
fn interrupts_reach_the_other_host() {
    if !has_root() {
        return;
    }
    let setup = Link::Xdp.options().start_with(|_| Rack::default().with_e2bus(FIRST_MAC, 1, Default::default()));
    let board = Board::new(&setup.via(&crate::e2bus::uri(0))).unwrap();
    let mut gateway = from_afar();
    gateway.subscribe(&board).unwrap();
    gateway.write(&board, e2bus_map::INTERRUPT_LINES as u64, 4).unwrap();
    let interrupt = gateway.wait_interrupt(Some(Duration::from_secs(20))).unwrap();
    assert_eq!((interrupt.board.name(), interrupt.value, interrupt.is_reset), (board.name(), 4, false));
}

/// The command finds no daemon on its own host.
fn run_afar(setup: &Setup, arguments: &str) -> Ran {
    Ran::of(&mut crateway(&setup.path(""), arguments))
}

#[test]
fn one_plan_spans_gateways_and_one_that_is_down_costs_only_its_own_boards() {
    let [first, second] = [(); 2].map(|()| Options { faults: Faults::loss(0.02), ..Link::Loopback.options() }.start());
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let behind = |hub: &Setup, board| format!("chtcp-2.0://{}?target={}", hub.daemon.hub, hub.address(board));
    let uris = [behind(&first, 0), second.via(&second.uri(1)), format!("{}?via={closed}", first.uri(1))];
    write_connections(&first, uris.into_iter());
    first.write_file("plan.toml", plan("{ wait = 'io.counter', equals = 9 }, { write = 'ctrl.gain', value = 5 }"));

    run_afar(&first, "configure plan.toml --dry-run").fails(1, &["b02", &closed]);
    assert_eq!(first.peek(0, map::COUNTER), 0);
    let boards = run_afar(&first, "configure plan.toml --json").json()["boards"].take();
    let verdicts = ["b00", "b01", "b02"].map(|id| json!([boards[id]["outcome"], boards[id]["cause"]]));
    assert_eq!(verdicts, [json!(["done", null]), json!(["done", null]), json!(["not_run", "hub_lost"])]);
    let message = boards["b02"].to_string();
    assert!(message.contains(&closed) && !message.contains("power"), "{message}");
    assert_eq!([first.peek(0, 1), second.peek(1, 1), first.peek(1, 1)], [0x50, 0x50, 0]);

    let status = run_afar(&first, &format!("status --gateway {}", second.daemon.hub)).success();
    assert!(status.contains(&second.address(1).ip().to_string()), "{status}");
    let site = run_afar(&first, "status --gateway all --connections connections.xml");
    site.fails(1, &[&closed, &first.daemon.hub.to_string(), &second.daemon.hub.to_string()]);
    let at = format!("--gateway {}", second.daemon.hub);
    second.rack.with(|rack| rack.set_faults(Faults::default()));
    assert!(
        run_afar(&first, &format!("scan {} --protocol ipbus2 --port {} {at}", second.first.ip(), second.first.port()))
            .success()
            .contains(&second.address(0).ip().to_string())
    );
    assert!(run_afar(&first, &format!("probe {} {at}", second.uri(0))).success().contains("buffers: 16"));
}

#[test]
fn a_dry_run_finds_a_board_that_its_gateway_would_refuse() {
    let mut setup = Link::Loopback.start();
    let list = format!("{}\n02:00:00:00:00:01\n", setup.address(0));
    with_list(&mut setup, &list, "");
    let uris = [setup.via(&setup.uri(0)), setup.via(&setup.uri(1)), setup.via("e2bus://nowhere0/02:00:00:00:00:01")];
    write_connections(&setup, uris.into_iter());
    setup.write_file("plan.toml", plan("{ write = 'scratch[0]', value = 3 }"));
    let ran = run_afar(&setup, "configure plan.toml --dry-run");
    ran.fails(1, &["b01", "allow-list", "b02", "nowhere0"]);
    assert!(!ran.err.contains("b00"), "{ran:#?}");
}

#[test]
fn a_trace_from_another_host_takes_a_pattern_and_shows_only_writes() {
    let setup = Link::Loopback.start();
    write_connections(&setup, (0..2).map(|board| setup.via(&setup.uri(board))));
    let mut command = crateway(&setup.path(""), "trace b0* --writes --connections connections.xml");
    let _trace = setup.spawn("trace", &mut command);
    let mut gateway = setup.client();
    eventually("both boards' writes are shown", || {
        for board in [0, 1].map(|board| setup.board(board)) {
            gateway.read(&board, map::COUNTER as u64).and_then(|_| gateway.write(&board, 2, 0xabc)).unwrap();
        }
        ["b00", "b01", "secret"].iter().all(|word| setup.read_file("trace.out").contains(word))
    });
    assert!(!setup.read_file("trace.out").contains("counter"));
}

#[test]
fn the_allow_list_binds_other_hosts() {
    let mut setup = Link::Loopback.start();
    let list = format!("{}\nread-only 127.0.0.0/8\n", setup.address(0));
    with_list(&mut setup, &list, "journal = 'journal.sqlite'");
    let (board, unlisted) = (setup.far_board(0), setup.far_board(1));
    let mut gateway = from_afar();
    assert_eq!(gateway.read(&board, 1).unwrap(), 0);
    assert_eq!(verdict(gateway.write(&board, 1, 1)), (Outcome::NotRun, Cause::ReadOnly));
    assert_eq!(verdict(gateway.read(&unlisted, 1)), (Outcome::NotRun, Cause::NotAllowed));
    let relayed = format!("chtcp-2.0://{0}?target={1}&via={0}", setup.daemon.hub, setup.address(0));
    assert!(Board::new(&relayed).and_then(|board| gateway.read(&board, 1)).is_err());
    let at = format!("--gateway {}", setup.daemon.hub);
    run_afar(&setup, &format!("journal {at}")).fails(1, &["limits this client to reads"]);
    run_afar(&setup, &format!("trace {} {at}", setup.uri(1))).fails(1, &["allow-list"]);
    run_afar(&setup, &format!("reserve {} --for 1h --why test", board.name()))
        .fails(1, &["limits this client to reads"]);
    assert_eq!(setup.peek(0, 1), 0);
}

#[test]
fn our_clients_speak_tls_and_a_wrong_certificate_is_named() {
    if !has_tool("openssl") {
        return;
    }
    let mut setup = Link::Loopback.start();
    make_certificates(&setup);
    with_list(&mut setup, "*", &format!("journal = 'journal.sqlite'\n{TLS}listen = '127.0.0.1:0'"));
    let port = address_in(&setup.daemon.ready, "tls").port();
    let run = |user: &str, ca: &str, host: &str, command: &str| {
        setup.write_file(
            "tls.toml",
            format!("certificate = '{user}.pem'\nkey = '{user}.key'\nca = '{ca}.pem'\nport = {port}"),
        );
        let command = command.replace("BOARD", &format!("chtcp-2.0://{host}:10203?target={}", setup.address(0)));
        Ran::of(crateway(&setup.path(""), &command).env("CRATEWAY_TLS", "tls.toml"))
    };
    run("stranger", "ca", "localhost", "write BOARD 1 5").fails(1, &["localhost", "certificate"]);
    run("friend", "other", "localhost", "write BOARD 1 5").fails(1, &["localhost", "certificate"]);
    run("friend", "ca", "127.0.0.1", "write BOARD 1 5").fails(1, &["certificate", "name"]);
    assert_eq!(setup.peek(0, 1), 0);
    run("friend", "ca", "localhost", "write BOARD 1 5").success();
    assert_eq!(setup.peek(0, 1), 5);
    eventually("the journal names the certificate", || {
        run("friend", "ca", "localhost", "journal BOARD").success().contains("friend")
    });
}

fn call(setup: &Setup, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(setup.daemon.hub).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

#[test]
fn a_bad_caller_is_refused_and_disturbs_nobody() {
    let setup = Link::Loopback.start();
    let (mut gateway, board) = (from_afar(), setup.far_board(0));
    gateway.write(&board, 1, 7).unwrap();
    let hello = br#"{"program": "test", "request": "jobs"}"#;
    let answer_to = |stream: &mut TcpStream| Answer::parse(&read_chunk(stream).unwrap()).unwrap();
    for (version, text, words) in [(VERSION + 1, &hello[..], "different releases"), (VERSION, b"{", "malformed")] {
        let answer = answer_to(&mut call(&setup, &opening::marked(version, text)));
        assert!(matches!(&answer, Answer::Refused(why) if why.contains(words)), "{answer:?}");
    }
    let mut silent = call(&setup, &opening::marked(VERSION, hello));
    let memory = setup.daemon.child.memory_bytes("VmRSS");
    for filling in [0x01, 0x7f, 0xff] {
        let mut stream = call(&setup, &opening::marked(VERSION, hello));
        assert!(matches!(answer_to(&mut stream), Answer::Welcome(_)));
        assert!((0..1024).any(|_| stream.write_all(&[filling; 1 << 20]).is_err()));
    }
    assert!(setup.daemon.child.memory_bytes("VmRSS") < memory + (64 << 20));
    silent.read_to_end(&mut Vec::new()).unwrap();
    assert_eq!(gateway.read(&board, 1).unwrap(), 7);
}

#[test]
fn an_idle_session_gives_back_the_memory_of_a_large_job() {
    let setup = Link::Loopback.start();
    let mut gateway = from_afar();
    failure(gateway.write_block(&setup.far_board(0), map::ERROR as u64, &vec![1; 8_000_000]));
    eventually("it is given back", || setup.daemon.child.memory_bytes("RssShmem") < 4 << 20);
    gateway.write(&setup.far_board(0), 1, 1).unwrap();
}

#[test]
fn a_hub_that_says_nothing_or_nonsense_is_named() {
    let setup = Link::Loopback.start();
    for answer in [&b""[..], b"HTTP/1.1 400 Bad Request\r\n\r\n", &opening::marked(VERSION + 1, b"{}")] {
        let hub = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, answer) = (hub.local_addr().unwrap().to_string(), answer.to_vec());
        std::thread::spawn(move || {
            hub.incoming().flatten().inspect(|mut it| _ = it.write_all(&answer)).collect::<Vec<_>>()
        });
        let board = Board::new(&format!("{}?via={address}", setup.uri(0))).unwrap();
        let failure = failure(from_afar().write(&board, 1, 1));
        assert_eq!((failure.outcome, failure.cause), (Outcome::NotRun, Some(Cause::HubLost)));
        assert!(failure.to_string().contains(&address), "{failure}");
    }
}

#[test]
fn a_plan_that_is_interrupted_on_another_host_stops_there() {
    let setup = Link::Loopback.start();
    write_connections(&setup, [setup.via(&setup.uri(0))].into_iter());
    let steps = "{ write = 'scratch[0]', value = 1 }, { wait = 'scratch[1]', equals = 1, timeout = '60s' }, { write = 'scratch[2]', value = 1 }";
    setup.write_file("plan.toml", plan(steps));
    for signal in [Signal::INT, Signal::KILL] {
        setup.poke(0, 0x100, 0);
        let mut child = setup.spawn("plan", &mut crateway(&setup.path(""), "configure plan.toml"));
        eventually("it has begun", || setup.peek(0, 0x100) == 1);
        child.signal(signal);
        assert!(!child.wait(Duration::from_secs(20)).unwrap().success());
    }
    setup.expect_log("has not been heard");
    setup.poke(0, 0x101, 1);
    configure(&setup, &plan("{ sleep = '50ms' }")).success();
    assert_eq!(setup.peek(0, 0x102), 0);
}
