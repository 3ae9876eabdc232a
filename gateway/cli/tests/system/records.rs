//! Reports, logs and counters tell what has happened.

use std::fmt::Write;
use std::ops::ControlFlow;
use std::process::Command;
use std::time::Duration;

use crateway_emulator::bus::map;
use crateway_emulator::rack::Faults;
use crateway_rig::process::Child;
use rustix::process::Signal;
use serde_json::json;

use crate::commands::TABLE;
use crate::plans::{plan, write_connections};
use crate::setup::*;

#[test]
fn after_the_gateways_death_a_report_names_the_last_step_that_may_have_run() {
    let setup = Link::Loopback.start();
    write_connections(&setup, [setup.uri(0)].into_iter());
    let writes: String = (1..=118).map(|step| format!("{{ write = 1, value = {step} }},\n")).collect();
    setup.write_file("plan.toml", plan(&(writes + "{ wait = 2, equals = 1, timeout = '60s' }")));
    let mut configure = setup.spawn("configure", &mut setup.command("configure plan.toml --json"));
    eventually("it waits", || setup.peek(0, 1) == 118);
    setup.daemon.child.signal(Signal::KILL);
    configure.wait(Duration::from_secs(20)).unwrap();
    let report: serde_json::Value = serde_json::from_str(&setup.read_file("configure.out")).unwrap();
    let board = &report["boards"]["b00"];
    assert_eq!([&board["outcome"], &board["step"], &board["last_step"]], [&json!("unknown"), &json!(1), &json!(119)]);
}

#[test]
fn a_monitor_that_started_first_moves_to_the_daemon() {
    if !has_root() {
        return;
    }
    // The default socket is in a folder that only these two see.
    let script = r#"
mount -t tmpfs none /run || exit
"$0" monitor "$1" 0 --every 20ms --csv log.csv 2>monitor.err &
until [ -s log.csv ]; do sleep 0.02; done
"$0" serve --listen 127.0.0.1:0 >ready &
until [ -s ready ] && "$0" status | grep -F "$1"; do sleep 0.02; done
cat monitor.err"#;
    let setup = Link::Loopback.start();
    let mut command = Command::new("timeout");
    command.args([
        "-s",
        "KILL",
        "20",
        "unshare",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "bash",
        "-c",
        script,
        CRATEWAY,
    ]);
    command.arg(setup.uri(0)).current_dir(setup.path("")).env_remove("CRATEWAY_SOCKET").env_remove("XDG_RUNTIME_DIR");
    assert!(Ran::of(&mut command).success().contains("now uses it"));
}

#[test]
fn a_power_cycle_that_outlasts_the_timeout_is_counted_and_logged_as_one_reset() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    (0..5).for_each(|_| _ = gateway.read(&setup.board(0), 0).unwrap());
    setup.drop_when(|_, _| true);
    (0..2).for_each(|_| _ = failure(gateway.read(&setup.board(0), 0)));
    setup.rack.with(|rack| rack.reset(0));
    setup.stop_tampering();
    eventually("it is back", || gateway.read(&setup.board(0), 0).is_ok());
    assert_eq!(setup.counter("resets"), 1);
    setup.expect_log("reset");
}

#[test]
fn many_differences_and_large_snapshots_work_or_are_refused_under_a_memory_limit() {
    let setup = Link::Loopback.start();
    for (name, value) in [("a.csv", 1), ("b.csv", 2)] {
        let mut text = "board,register,value\n".to_owned();
        (0..400_000).for_each(|row| writeln!(text, "b{},r{},{value}", row / 1000, row % 1000).unwrap());
        setup.write_file(name, text);
    }
    setup.write_file("t.xml", "<node><node id='ram' address='0x10000' mode='block' size='7000000'/></node>");
    let within_600_mb = |arguments: &str| {
        let mut shell = Command::new("sh");
        shell.current_dir(setup.path("")).env("CRATEWAY_SOCKET", setup.daemon.socket());
        Ran::of(shell.args(["-c", &format!("ulimit -v 600000; exec {CRATEWAY} {arguments} >/dev/null")]))
    };
    within_600_mb("diff a.csv b.csv --json").fails(1, &[]);
    within_600_mb(&format!("snapshot {} --table t.xml --blocks --output s.csv", setup.uri(0))).fails(2, &["limit"]);
}

#[test]
fn a_monitors_first_row_does_not_join_a_torn_one() {
    let setup = Link::Loopback.start();
    for torn in ["2026-01-01T00:00:00.000Z,b,ga", "2026-01-01T00:00:00.000Z,\"a,b"] {
        setup.write_file("log.csv", format!("time,board,register,value,cause\n{torn}"));
        setup.run(&format!("monitor {} 0x1003 --csv log.csv --count 1", setup.uri(0))).success();
        let rows = csv::ReaderBuilder::new().flexible(true).from_path(setup.path("log.csv")).unwrap().into_records();
        let rows: Vec<_> = rows.map(Result::unwrap).collect();
        assert_eq!((rows.len(), &rows[1][1]), (2, &setup.uri(0)[..]), "{rows:?}");
    }
}

#[test]
fn a_trace_names_the_field_that_a_write_changes() {
    let setup = Link::Loopback.start();
    let board = format!("{} --table {}", setup.uri(0), in_repository("examples/crate/board.xml").display());
    let _trace: Child = setup.spawn("trace", &mut setup.command(&format!("trace {board}")));
    eventually("it traces", || setup.read_file("trace.err").contains("tracing"));
    setup.run(&format!("write {board} ctrl.enable 1")).success();
    eventually("it names the field", || setup.read_file("trace.out").contains(" ctrl.enable (0x00000000)"));
}

#[test]
fn a_long_load_shows_progress_before_it_ends() {
    let faults = Faults { delay: Duration::from_millis(2), ..Faults::default() };
    let setup = Options { faults, ..Link::Loopback.options() }.start();
    setup.rack.with(|rack| rack.bus(0).add_ram(0x100_0000, 1 << 20));
    write_connections(&setup, [setup.uri(0)].into_iter());
    setup.write_file("image.bin", vec![7; 4 << 20]);
    setup.write_file("plan.toml", plan("{ load = 0x1000000, file = 'image.bin' }"));
    let mut is_seen_halfway = false;
    let plan = crateway_plan::Plan::load(setup.path("plan.toml")).unwrap();
    let observe = |progress: &crateway_plan::Progress| {
        is_seen_halfway |= (0.1..0.9).contains(&progress.fraction);
        ControlFlow::Continue(())
    };
    assert!(plan.run_observed(&mut setup.client(), observe).unwrap().outcome().is_success());
    assert!(is_seen_halfway);
}

#[test]
fn a_dash_is_the_standard_output() {
    let setup = Link::Loopback.start();
    setup.write_file("top.xml", TABLE);
    let uri = setup.uri(0);
    assert_eq!(
        setup.run(&format!("read {uri} {} --fifo --count 2 --output -", map::COUNTER)).success(),
        "\0\0\0\0\x01\0\0\0"
    );
    assert!(setup.run(&format!("snapshot {uri} --table top.xml --only ctrl --output -")).success().contains("ctrl"));
    assert!(setup.run(&format!("monitor {uri} 0 --count 1 --csv -")).success().starts_with("time,board"));
    assert!(!setup.path("-").exists());
}

#[test]
fn jobs_are_counted_by_outcome_from_the_gateways_start() {
    let Some(mut scrape) = peer("scrape.py") else { return };
    let setup = Options { config: "metrics = '127.0.0.1:0'".into(), ..Link::Loopback.options() }.start();
    scrape.arg(format!("http://{}/metrics", address_in(&setup.daemon.ready, "metrics")));
    let mut shows_unknown = |count: u32| {
        Ran::of(&mut scrape)
            .json()
            .as_array()
            .unwrap()
            .contains(&json!(["crateway_jobs_total", { "outcome": "unknown" }, count]))
    };
    assert!(shows_unknown(0));
    setup.drop_when(|direction, packet| {
        direction == crateway_emulator::rack::Direction::FromBoard && is_control(packet)
    });
    assert_eq!(verdict(setup.client().write(&setup.board(0), 1, 1)).0, crateway::Outcome::Unknown);
    assert!(shows_unknown(1));
}
