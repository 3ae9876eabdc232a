//! The Rust, C, C++ and Python libraries, and the examples in each.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use crateway::{Cause, Job, Outcome};
use crateway_emulator::bus::{e2bus_map, map};
use crateway_emulator::rack::Rack;
use crateway_rig::network::FIRST_MAC;
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::setup::*;

const STRICT: [&str; 4] = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"];

fn built() -> &'static Path {
    Path::new(CRATEWAY).parent().unwrap()
}

/// An installation of what `make test` has built, with the Python package in `python`.
pub fn installation() -> Option<&'static Path> {
    static PREFIX: OnceLock<PathBuf> = OnceLock::new();
    let install = || {
        let prefix = Path::new(env!("CARGO_TARGET_TMPDIR")).join("installation");
        let _ = fs::remove_dir_all(&prefix);
        Ran::of(Command::new(in_repository("scripts/stage")).args([built(), &prefix])).success();
        fs::create_dir(prefix.join("python")).unwrap();
        Ran::of(Command::new("cp").arg("-r").args([in_repository("gateway/python/crateway"), prefix.join("python")]))
            .success();
        fs::copy(built().join("lib_native.so"), prefix.join("python/crateway/_native.abi3.so")).unwrap();
        fs::copy(built().join("libcrateway_uhal.so"), prefix.join("python/crateway/libcrateway_uhal.so")).unwrap();
        prefix
    };
    can_run(built().join("lib_native.so").exists(), "the libraries that `make test` builds")
        .then(|| PREFIX.get_or_init(install).as_path())
}

fn beside(setup: &Setup, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(setup.path("")).env("CRATEWAY_SOCKET", setup.daemon.socket());
    command
}

pub fn compile(setup: &Setup, compiler: [&str; 2], source: &str) -> Option<Command> {
    let prefix = installation()?;
    let flags = Ran::of(
        Command::new("pkg-config")
            .args(["--cflags", "--libs", "crateway"])
            .env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig")),
    )
    .success();
    Ran::of(
        beside(setup, compiler[0])
            .arg(compiler[1])
            .args(STRICT)
            .arg(in_repository(source))
            .args(flags.split_whitespace())
            .args(["-pthread", "-o", "program"]),
    )
    .success();
    let mut command = beside(setup, setup.path("program"));
    command.env("LD_LIBRARY_PATH", prefix.join("lib"));
    Some(command)
}

pub fn python(setup: &Setup, script: &str) -> Option<Command> {
    let mut command = beside(setup, peer("")?.get_program());
    command.env("PYTHONPATH", installation()?.join("python")).args(["-W", "error"]).arg(in_repository(script));
    Some(command)
}

/// With the boards of the setup, and then one that does not exist.
fn python_check(setup: &Setup, check: &str) -> Option<Command> {
    let mut command = python(setup, "gateway/cli/tests/programs/library.py")?;
    command
        .arg(check)
        .arg(in_repository("examples/crate/board.xml"))
        .args((0..=setup.options.boards).map(|board| setup.uri(board)));
    Some(command)
}

#[track_caller]
pub fn assert_passes_silently(command: &mut Command) {
    let ran = Ran::of(command);
    assert_eq!((ran.code, &ran.out[..], &ran.err[..]), (0, "passed\n", ""));
}

#[test]
fn each_languages_example_configures_a_crate_and_monitors_it() {
    let languages: [fn(&Setup) -> Option<Command>; 5] = [
        |setup| installation().map(|_| beside(setup, built().join("examples/monitor"))),
        |setup| compile(setup, ["cc", "-std=gnu99"], "examples/c/monitor.c"),
        |setup| python(setup, "examples/python/monitor.py"),
        |setup| cmake(setup, "monitor"),
        |setup| cmake(setup, "monitor_static"),
    ];
    for language in languages {
        let setup = Link::Loopback.start();
        let Some(mut example) = language(&setup) else { continue };
        for file in fs::read_dir(in_repository("examples/crate")).unwrap().flatten() {
            fs::copy(file.path(), setup.daemon.folder.path().join(file.file_name())).unwrap();
        }
        let entry = |(board, id)| {
            format!("<connection id='{id}' uri='{}' address_table='file://board.xml'/>", setup.uri(board))
        };
        setup.write_file(
            "connections.xml",
            format!(
                "<connections>{}</connections>",
                [(0, "crate01.slot03"), (1, "crate02.slot01")].map(entry).concat()
            ),
        );
        setup.write_file("lut.bin", [7; 4096]);
        let out = Ran::of(example.args(["plan.toml", "1"])).success();
        let mut lines: Vec<_> = out.lines().collect();
        lines.sort();
        assert_eq!(
            lines,
            ["configured 2 boards", "crate01.slot03 enable=1 delay=40", "crate02.slot01 enable=1 delay=48"]
        );
        assert_eq!(setup.peek(1, 0x103ff), 0x0707_0707);
    }
}

fn cmake(setup: &Setup, target: &str) -> Option<Command> {
    let prefix = installation().filter(|_| has_tool("cmake"))?;
    Ran::of(
        beside(setup, "cmake")
            .args(["-B", "build", "-S"])
            .arg(in_repository("examples/cpp"))
            .env("CMAKE_PREFIX_PATH", prefix),
    )
    .success();
    Ran::of(beside(setup, "cmake").args(["--build", "build", "--target", target])).success();
    Some(beside(setup, setup.path("build").join(target)))
}

#[test]
fn c_and_cpp_handle_failures_misuse_threads_and_fork() {
    let setup = Link::Loopback.start();
    let Some(mut program) = compile(&setup, ["c++", "-std=c++17"], "gateway/cli/tests/programs/library.cpp") else {
        return;
    };
    assert_passes_silently(program.args([setup.uri(0), setup.uri(2)]).arg(in_repository("examples/crate/board.xml")));
}

#[test]
fn python_handles_buffers_failures_batches_ctrl_c_and_asyncio() {
    for check in
        ["buffers", "failures", "batches", "waiting", "interrupted_batch", "fork_while_a_thread_waits", "many_tasks"]
    {
        let setup = Options { boards: 3, ..Link::Loopback.options() }.start();
        python_check(&setup, check).iter_mut().for_each(assert_passes_silently);
    }
}

#[test]
fn python_sees_the_daemon_die_and_reconnects() {
    let mut setup = Link::Loopback.start();
    let Some(mut command) = python_check(&setup, "restart") else { return };
    let (mut client, _) = Child::spawn_ready(&mut command).unwrap();
    setup.daemon.child.signal(Signal::KILL);
    setup.daemon.child.wait(Duration::from_secs(10)).unwrap();
    setup.daemon.restart(&setup.options);
    assert!(client.wait(Duration::from_secs(60)).unwrap().success());
}

#[test]
fn interrupts_reach_python_and_an_event_loop_and_survive_a_reconnection() {
    if !has_root() || installation().is_none() {
        return;
    }
    let mut setup = Link::Xdp.options().start_with(|_| Rack::default().with_e2bus(FIRST_MAC, 1, Default::default()));
    let uri = crate::e2bus::uri(0);
    let mut gateway = setup.client();
    gateway.subscribe(&gateway.board(&uri).unwrap()).unwrap();
    setup.reconfigure("");
    gateway.reconnect().unwrap();
    let Some(mut command) = python(&setup, "gateway/cli/tests/programs/library.py") else { return };
    assert_passes_silently(command.args(["interrupts", "", &uri]));
    assert_eq!(gateway.wait_interrupt(Some(Duration::from_secs(20))).unwrap().value, 0x21);
    let example = |name: &str| beside(&setup, built().join("examples").join(name));
    assert_eq!(Ran::of(example("event_loop").arg(&uri)).success(), format!("{uri}: interrupt 0x21\n"));
    assert_eq!(
        Ran::of(example("many_boards").args([e2bus_map::READ_ONLY.to_string(), uri.clone()])).success(),
        format!("{uri}: 0x000000aa\n")
    );
}

#[test]
fn a_wish_to_cancel_that_comes_too_late_spares_the_next_job() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let mut job = Job::new(&setup.board(0));
    job.delay(Duration::from_micros(200)).and_then(|_| job.write(1, 1)).unwrap();
    for _ in 0..200 {
        gateway.cancel();
        assert_eq!(gateway.run(&job).unwrap().outcome(), Outcome::Done);
    }
    job.delay(Duration::from_secs(600)).unwrap();
    gateway.cancel_when(|| true);
    assert_eq!(verdict(gateway.run(&job).unwrap().into_result()).1, Cause::Cancelled);
}

#[test]
fn a_failed_block_read_keeps_the_words_that_it_took_from_a_fifo() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let fifo = crateway::Register::from(u64::from(map::FIFO)).fifo();
    gateway.write_block(&setup.board(0), fifo, &[1, 2, 3]).unwrap();
    assert_eq!(failure(gateway.read_block(&setup.board(0), fifo, 5)).words, [1, 2, 3]);
}

#[test]
fn ten_thousand_tasks_on_dead_boards_do_not_freeze_an_event_loop() {
    let setup = Link::Loopback.start();
    let Some(mut command) = python_check(&setup, "dead_boards") else { return };
    assert_passes_silently(&mut command);
}
