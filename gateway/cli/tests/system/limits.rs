//! Input beyond each stated limit is refused quickly, under a cap on memory and time.

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use crateway::{Cause, Error, Gateway, Job, Outcome};
use crateway_rig::hub_client::packet;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::setup::*;

const MEMORY_CAP: u64 = 1 << 30;

fn capped(limits: &str) -> Setup {
    let setup = Options { config: format!("[limits]\n{limits}"), boards: 4, ..Link::Loopback.options() }.start();
    prlimit(
        Some(Pid::from_child(&setup.daemon.child.process)),
        Resource::Data,
        Rlimit { current: Some(MEMORY_CAP), maximum: Some(MEMORY_CAP) },
    )
    .unwrap();
    setup
}

fn sleeper(setup: &Setup, board: usize, operations: usize) -> Job<'static> {
    let mut job = Job::new(&setup.board(board));
    (0..operations).for_each(|_| _ = job.delay(Duration::from_secs(600)).unwrap());
    job
}

#[test]
fn clients_connections_and_boards() {
    let setup = capped("clients = 2\nconnections = 2\nboards = 2");
    let [mut first, second] = [setup.client(), setup.client()];
    let mut hubs = vec![setup.hub(), setup.hub()];
    assert!(Gateway::connect_to(setup.daemon.socket()).unwrap_err().to_string().contains("limit on clients"));
    assert!(setup.hub().exchange(setup.address(0), &packet::read(0, 1)).is_err());
    assert_eq!(setup.run("status --json").json()["drops"]["client_turned_away"], 2);
    assert_eq!(hubs[0].exchange(setup.address(0), &packet::read(0, 1)).unwrap().code, 0);
    drop((second, hubs.pop()));
    eventually("the seats are free", || {
        first.try_clone().is_ok() && setup.hub().exchange(setup.address(0), &packet::read(0, 1)).is_ok()
    });

    (0..4).for_each(|board| _ = first.read(&setup.board(board), 0).unwrap());
    (0..2).for_each(|board| _ = first.submit(&sleeper(&setup, board, 1)).unwrap());
    assert_eq!(verdict(first.read(&setup.board(2), 0)), (Outcome::NotRun, Cause::LimitReached));
}

#[test]
fn a_session_from_another_host_takes_a_clients_seat() {
    let setup = capped("clients = 1");
    let (mut first, board) = (from_afar(), setup.far_board(0));
    first.write(&board, 1, 5).unwrap();
    let refusal = failure(from_afar().write(&board, 1, 6));
    assert!(refusal.outcome == Outcome::NotRun && refusal.to_string().contains("limit on clients"), "{refusal}");
    drop(first);
    eventually("the seat is free", || from_afar().read(&board, 1).is_ok_and(|value| value == 5));
}

#[test]
fn the_job_queue_and_one_job() {
    let setup = capped("");
    let mut gateway = setup.client();
    let board = setup.board(0);
    let mut full = sleeper(&setup, 0, 65_536);
    assert!(matches!(full.fence(), Err(Error::Input(_))));
    assert!(matches!(Job::new(&board).read_block(0, (8 << 20) + 1), Err(Error::Input(_))));
    assert!(matches!(gateway.read_block(&board, 0, usize::MAX), Err(Error::Input(_))));
    for (job, fit) in [(&full, 8), (&sleeper(&setup, 0, 1), 4096)] {
        let mut gateway = setup.client();
        assert_eq!((0..5000).take_while(|_| gateway.submit(job).is_ok()).count(), fit);
        assert!(matches!(gateway.submit(job), Err(Error::QueueFull)));
    }
    assert_eq!(gateway.read(&board, 0x1003).unwrap(), 0x1bad_cafe);
}

#[test]
fn queued_bytes_are_taken_from_the_greedy_only() {
    let setup = capped("queued_mib = 8");
    let mut modest = setup.client();
    let mut hub = setup.hub();
    let large = sleeper(&setup, 0, 65_536);
    let mut greedy: Vec<_> = (0..40).map(|_| setup.client()).collect();
    greedy.iter_mut().for_each(|gateway| (0..8).for_each(|_| _ = gateway.submit(&large)));
    assert_eq!(verdict(greedy[39].wait(None).unwrap().into_result()), (Outcome::NotRun, Cause::LimitReached));
    let refused = setup.daemon.status().drops[named("queued_bytes")];

    // Each begins the largest chunk, and never ends it.
    let hoarders: Vec<_> = (0..400).map(|_| setup.hub()).collect();
    let unfinished = [&(256u32 << 10).to_be_bytes()[..], &[0; 250 << 10]].concat();
    hoarders.iter().for_each(|hoarder| _ = hoarder.stream().write_all(&unfinished));
    eventually("most are closed", || setup.daemon.status().drops[named("queued_bytes")] >= refused + 360);
    assert!(setup.daemon.child.memory_bytes("RssAnon") < 64 << 20);
    assert_eq!(modest.read(&setup.board(1), 0x1003).unwrap(), 0x1bad_cafe);
    assert_eq!(hub.exchange(setup.address(1), &packet::read(0, 1)).unwrap().code, 0);
}

#[test]
fn files_and_arguments() {
    let setup = Link::Loopback.start();
    let refused = |arguments: &str, words: &[&str]| {
        let mut command = Command::new("prlimit");
        command.args([&format!("--data={MEMORY_CAP}"), "--cpu=30", CRATEWAY]).args(arguments.split(' '));
        Ran::of(command.current_dir(setup.path("")).env("CRATEWAY_SOCKET", setup.daemon.socket())).fails(2, words);
    };
    let plan = |steps: &str| format!("[[stage]]\nboards = '{}'\nsteps = [{steps}]", setup.uri(0));
    for name in ["huge.xml", "huge.toml", "huge.bin", "huge.csv"] {
        File::create(setup.path(name)).unwrap().set_len(1 << 36).unwrap();
    }
    for command in [
        "table dump huge.xml",
        "table devices huge.xml",
        "configure huge.toml",
        "serve --config huge.toml",
        "serve --allow-list huge.toml",
        "serve --controlhub-config huge.toml",
    ] {
        refused(command, &["larger than the limit"]);
    }
    for level in 0..12 {
        let module = if level == 0 { String::new() } else { format!("module='file://level{}.xml'", level - 1) };
        let nodes: String = (0..10).map(|id| format!("<node id='n{id}' address='0' {module}/>")).collect();
        setup.write_file(&format!("level{level}.xml"), format!("<node>{nodes}</node>"));
    }
    refused("table dump level11.xml", &["4000000"]);
    let endless_loop = "{ for = 'a', in = '0..100000', steps = [{ for = 'b', in = '0..100000', steps = [{ write = 1, value = 'a' }] }] }";
    for (command, content, words) in [
        ("table dump deep.xml", "<node id='a' address='0'>".repeat(100_000), "deep"),
        ("serve --controlhub-config deep.config", "[".repeat(1_000_000), "deep"),
        ("configure deep.toml", format!("stage = {}", "[".repeat(1_000_000)), "deep.toml"),
        (
            "configure brackets.toml",
            plan(&format!("{{ write = 1, value = '{}1' }}", "(".repeat(1_000_000))),
            "brackets.toml:3",
        ),
        ("configure loop.toml", plan(endless_loop), "loop.toml:3"),
        ("configure load.toml", plan("{ load = 0, file = 'huge.bin' }"), "larger than the limit"),
        ("configure apply.toml", plan("{ apply = 'huge.csv' }"), "larger than the limit"),
        ("configure read.toml", plan("{ read = 0, count = 4000000000 }"), "read.toml:3"),
        ("configure sleep.toml", plan("{ sleep = '1000h' }"), "limit"),
        ("configure board.toml", format!("variables.board = 1\n{}", plan("")), "cannot be named"),
        ("serve --config workers.toml", "workers = 65".to_owned(), "between 1 and 64"),
        ("serve --config window.toml", "[[board]]\nmatch = '*'\nwindow = 65".to_owned(), "between 1 and 64"),
    ] {
        setup.write_file(command.rsplit(' ').next().unwrap(), content);
        refused(command, &[words]);
    }
    refused(&format!("read {} 0 --count 4000000000", setup.uri(0)), &["at most"]);
    let uris: Vec<_> = (0..1025).map(|board| setup.uri(board)).collect();
    refused(&format!("trace {}", uris.join(" ")), &["at most 1024"]);
    assert_eq!(setup.counter("packets"), 0);
}
