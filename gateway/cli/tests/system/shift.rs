//! Audits, snapshots, `read` over many boards, `monitor`, `scan`, and boards' ids.

use std::time::Duration;

use crateway_emulator::rack::Faults;
use crateway_rig::process::Child;
use rustix::process::Signal;
use serde_json::json;

use crate::bring_up::Crate;
use crate::libraries::{assert_passes_silently, python};
use crate::setup::*;

fn run(setup: &Setup, arguments: &str) -> Ran {
    Ran::of(setup.command(arguments).env("CRATEWAY_CONNECTIONS", "connections.xml"))
}

/// With 2% loss, and `crate01.slot01` dead.
fn crate_with_a_dead_board() -> Crate {
    let config = "[[board]]\nmatch = '*'\ntimeout = '500ms'".to_owned();
    let rig = Crate::start(Options { boards: 3, config, faults: Faults::loss(0.02), ..Link::Loopback.options() });
    rig.setup.drop_when(|_, _| true);
    rig
}

#[test]
fn an_audit_names_what_has_drifted_and_what_it_cannot_check_and_writes_nothing() {
    let rig = Crate::start(Link::Loopback.options());
    rig.setup.write_file("words.txt", "1\n2\n3\n4\n");
    let steps = "
        { write = 'ctrl', value = 0x31 }, { write = 'ctrl.reset', value = 0 },
        { load = 'lut[8]', file = 'words.txt' }, { write = 'lut[9]', value = 7 },
        { write = 'io.ctrl.pll_reset', value = 1, audit = false },
        { write = 'readout.fifo', value = 5 }, { write = '0x1001', value = 6 },
        { write = '0', device = 'prom', value = 1 },
        { write = 'trigger_delay', value = 1 }, { modify = 'trigger_delay', add = 1 },
        { read = 'id', as = 'id' },
        { write = 'io.serial', value = 'id % 7' }, { write = 'channels.ch1.setup.gain', value = 3 }";
    let device = "[device.prom]\nkind = 'opencores-i2c'\nmaster = 'io.uid_i2c'\naddress = 0x50\nprescale = 1";
    rig.configure(steps, device, "").success();
    let clean = rig.configure(steps, device, "--audit").success();
    for words in ["0 differ", "audit = false", "a port", "a chip", "there before", "a value that is read"] {
        assert!(clean.contains(words), "{words}: {clean}");
    }
    for (name, value) in
        [("ctrl.reset", 1), ("lut[10]", 0), ("lut[11]", 0), ("channels.ch1.setup", 0x41), ("io.ctrl", 0)]
    {
        rig.set(1, name, value);
    }
    let audit = rig.configure(steps, device, "--audit --json");
    assert_eq!(audit.code, 1);
    let difference = |register, expected, found, more_words| json!({ "board": "crate01.slot02", "register": register, "expected": expected, "found": found, "cause": null, "more_words": more_words });
    let expected = [
        difference("ctrl.reset", 0, 1, 0),
        difference("lut[10]", 3, 0, 1),
        difference("channels.ch1.setup.gain", 3, 4, 0),
    ];
    assert_eq!(audit.json()["differences"], json!(expected));
    assert_eq!(["ctrl.reset", "readout.fifo", "readout.fifo"].map(|name| rig.get(1, name)), [1, 5, 6]);
    rig.setup.drop_when(|_, _| true);
    rig.configure(steps, device, "--audit").fails(1, &["crate01.slot01", "5 could not be compared"]);
}

#[test]
fn a_snapshot_records_a_dead_board_shows_a_change_and_restores_it() {
    let rig = crate_with_a_dead_board();
    rig.set(1, "channels.ch2.setup.gain", 5);
    rig.set(1, "readout.fifo", 9);
    run(&rig.setup, "snapshot crate01.* --output old.csv --except io.*_i2c --except io.spi")
        .fails(1, &["crate01.slot01"]);
    let old = rig.setup.read_file("old.csv");
    for row in
        ["crate01.slot02,channels.ch2.setup.gain,0x5,writable", "crate01.slot03,id,0x1badcafe,read-only", "slot01,id,,"]
    {
        assert!(old.contains(row), "{row}: {old}");
    }
    assert!(![",lut", ",readout.fifo", ",io.uid_i2c"].iter().any(|name| old.contains(name)));
    rig.set(1, "channels.ch2.setup.gain", 6);
    run(&rig.setup, "diff old.csv").fails(1, &["crate01.slot02  channels.ch2.setup.gain  0x5 -> 0x6\n", "2 differ"]);

    // As a spreadsheet with other habits saves it.
    rig.setup.write_file(
        "saved.csv",
        format!("\u{feff}{}", old.replace(',', ";").replace('\n', "\r\n").replace(";0x5;", ";5;")),
    );
    run(&rig.setup, "diff old.csv saved.csv").fails(1, &["0 differ"]);
    rig.configure("{ apply = 'saved.csv' }", "", "").fails(2, &["saved.csv:2", "crate01.slot01", "--except"]);
    rig.configure("{ apply = 'saved.csv' }", "", "--except *01").success();
    assert_eq!((rig.get(1, "channels.ch2.setup.gain"), rig.get(1, "readout.fifo")), (5, 9));
    run(&rig.setup, "snapshot *02 --output live.csv --only channels --only lut[3]").success();
    assert!(run(&rig.setup, "diff live.csv").success().starts_with("0 differ, 0 could"));
    run(&rig.setup, "snapshot *02 --output live.csv --only chanels").fails(2, &["channels"]);
}

#[test]
fn neighbours_are_read_as_blocks_a_bus_error_costs_one_word_and_no_name_becomes_a_formula() {
    use crateway_emulator::bus::{Fault, Slave};
    let setup = Link::Loopback.start();
    let nodes: String = (0..1000).map(|at| format!("<node id='=r{at}' address='{at}'/>")).collect();
    setup.write_file("wide.xml", format!("<node>{nodes}</node>"));
    (0..1000).for_each(|at| setup.poke(0, at, at));
    let snapshot = format!("snapshot {} --table wide.xml --output all.csv", setup.uri(0));
    setup.run(&snapshot).success();
    assert!(setup.counter("packets") <= 4, "{}", setup.counter("packets"));
    for (first, count) in [(0, 1), (400, 30), (999, 1)] {
        setup.rack.with(|rack| rack.bus(0).overlay(first, count, Slave::Faulty(Fault::Error)));
    }
    setup.run(&snapshot).fails(1, &["bus_error: 32 registers"]);
    for (at, row) in (0..).zip(setup.read_file("all.csv").lines().skip(1)) {
        let rest = if matches!(at, 0 | 400..430 | 999) { ",bus_error".to_owned() } else { format!("{at:#x},writable") };
        assert!(row.starts_with(&format!("{},'=r{at},{rest},", setup.uri(0))), "{row}");
    }
    setup.run("diff all.csv --table wide.xml").fails(1, &["0 differ, 32 could not be compared"]);
}

#[test]
fn nothing_is_read_that_must_not_be_and_no_bit_without_a_name_goes_unseen() {
    use crateway_emulator::bus::map;
    let setup = Link::Loopback.start();
    let fields = "<node id='low' mask='1'/><node id='busy' mask='2' permission='r'/>";
    let nodes = format!("<node id='csr' address='0'>{fields}</node><node id='count' address='0x1000'>{fields}</node>");
    setup.write_file("t.xml", format!("<node>{nodes}<node id='port' address='0x1001' mode='port'/></node>"));
    let uri = setup.uri(0);
    let audit = |table: &str, steps: &str| {
        setup.write_file("plan.toml", format!("{table}\n[[stage]]\nboards = '{uri}'\nsteps = [{steps}]"));
        setup.run("configure plan.toml --audit").success()
    };
    setup.poke(0, 0, 3);
    (0..3).for_each(|word| setup.poke(0, map::FIFO, word));
    audit("table = 't.xml'", "{ write = 'csr', value = 1 }");
    audit("", "{ write = '0x1001', value = 7 }, { write = '0x1001', values = [2, 3], fifo = true }");

    setup.run(&format!("snapshot {uri} --table t.xml --output s.csv --except count.busy")).success();
    setup.poke(0, 0, 0x103);
    setup.run("diff s.csv --table t.xml").fails(1, &["csr  0x3 -> 0x103", "1 differ"]);
    setup.run(&format!("snapshot {uri} --table t.xml --output port.csv --only 0x1001")).success();
    setup.run("diff port.csv").success();
    assert_eq!([map::COUNTER, map::FIFO].map(|address| setup.peek(0, address)), [0, 1]);

    let saved = setup.read_file("s.csv");
    setup.run(&format!("monitor {uri} 0 --csv s.csv --count 1")).fails(2, &["no log"]);
    setup.run(&format!("snapshot {} --table t.xml --output s.csv", setup.uri(2))).fails(1, &["no file"]);
    assert_eq!(setup.read_file("s.csv"), saved);
}

#[test]
fn the_last_values_of_a_board_that_has_died_are_kept() {
    let setup = Link::Loopback.start();
    let snapshot = format!("snapshot {} {} --only 0 --output s.csv", setup.uri(0), setup.uri(1));
    setup.run(&snapshot).success();
    let whole = setup.read_file("s.csv");
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(|board, _, _| board == 0))));
    setup.run(&snapshot).fails(1, &["s.csv.old1"]);
    setup.run(&snapshot).fails(1, &["not read"]);
    assert_eq!(setup.read_file("s.csv.old1"), whole);
    assert!(!setup.path("s.csv.old2").exists());
}

#[test]
fn read_takes_patterns_and_prints_a_table_csv_or_json() {
    let rig = crate_with_a_dead_board();
    let table = run(&rig.setup, "read crate01.* io.stat");
    let rows: Vec<Vec<_>> = table.out.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(
        (table.code, &rows[0][1..], &rows[2][..]),
        (1, &["io.stat", "io.stat.locked", "io.stat.sfp_lost"][..], &["crate01.slot02", "0x3", "0x1", "0x1"][..])
    );
    assert!(rows[1][1].starts_with('('), "{table:?}");
    assert_eq!(run(&rig.setup, "read *0[23] *.ch?.threshold --csv").success().lines().count(), 9);
    assert_eq!(run(&rig.setup, "read crate01.slot03 0x1003 --json").json()[0]["value"], 0x1bad_cafe);
    run(&rig.setup, "read *03 *fifo").fails(2, &["its own name"]);
    run(&rig.setup, "read *03 lut --count 2").fails(2, &["pattern"]);
}

#[test]
fn a_monitor_leaves_out_what_it_cannot_read_and_never_repeats_an_old_value() {
    let Some(mut scrape) = peer("scrape.py") else { return };
    let rig = Crate::start(Link::Loopback.options());
    let port = rig.setup.free_port();
    let arguments = format!(
        "monitor * uptime io.stat.locked --every 200ms --csv log.csv --metrics {port} --connections connections.xml"
    );
    let mut monitor = rig.setup.spawn("monitor", &mut rig.setup.command(&arguments));
    eventually("it serves", || rig.setup.read_file("monitor.err").contains("metrics at"));
    scrape.arg(format!("http://{port}/metrics"));
    let mut shows = |board: &str| {
        let sample = json!(["crateway_register_value", { "board": board, "register": "uptime" }, 60.0]);
        Ran::of(&mut scrape).json().as_array().unwrap().contains(&sample)
    };
    eventually("both are shown", || shows("crate01.slot01") && shows("crate01.slot02"));
    rig.setup.drop_when(|_, _| true);
    eventually("only the live one is shown", || !shows("crate01.slot01") && shows("crate01.slot02"));
    eventually("it says which boards answer", || {
        let samples = Ran::of(&mut scrape).json();
        let says = |board, value| {
            samples
                .as_array()
                .unwrap()
                .contains(&json!(["crateway_monitor_board_answering", { "board": board }, value]))
        };
        says("crate01.slot01", 0.0) && says("crate01.slot02", 1.0)
    });
    monitor.signal(Signal::TERM);
    assert!(monitor.wait(Duration::from_secs(20)).unwrap().success());
    let log = rig.setup.read_file("log.csv");
    assert!(
        log.starts_with("time,board,register,value,cause\n") && log.contains("Z,crate01.slot01,uptime,60,\n"),
        "{log}"
    );
    assert!(log.lines().rfind(|row| row.contains("slot01,uptime")).unwrap().contains("uptime,,"), "{log}");
}

#[test]
fn a_scan_finds_the_boards_that_the_allow_list_has_and_touches_no_register() {
    let mut setup = Options { boards: 5, ..Link::Loopback.options() }.start();
    setup.write_file("boards.txt", format!("{}/30", std::net::Ipv4Addr::from_bits(setup.first.ip().to_bits() - 1)));
    setup.reconfigure("allow_list = 'boards.txt'");
    setup.rack.with(|rack| (0..5).for_each(|board| rack.bus(board).log = Some(Vec::new())));
    let scan = setup.run(&format!(
        "scan {}/28 --protocol ipbus2 --port {} --timeout 5s",
        setup.first.ip(),
        setup.first.port()
    ));
    assert!(scan.err.contains("11 addresses") && scan.err.contains("allow-list"), "{scan:?}");
    assert!(scan.success().lines().eq((0..3).map(|board| setup.uri(board))));
    assert!(setup.rack.with(|rack| (0..5).all(|board| rack.bus(board).log.as_ref().unwrap().is_empty())));
    setup.run("scan 127.0.0.0/15 --protocol ipbus2").fails(2, &["/16"]);
    setup.run("scan 127.0.0.1/32").fails(2, &["--protocol"]);
}

#[test]
fn ids_name_boards_a_trace_names_clients_and_a_mistyped_address_is_forgotten() {
    let Some(mut scrape) = peer("scrape.py") else { return };
    let mut setup = Link::Loopback.start();
    let entry = format!("<connection id='a\"b\\c' uri='{}' address_table='file://none.xml'/>", setup.uri(0));
    setup.write_file("ids.xml", format!("<connections>{entry}</connections>"));
    let dead = setup.address(2);
    setup.reconfigure(&format!(
        "connections = 'ids.xml'\nmetrics = '127.0.0.1:0'\n[[board]]\nmatch = '{}'\ntimeout = '20ms'",
        dead.ip()
    ));
    setup.client().read(&setup.board(0), 0).unwrap();
    let mut trace: Child = setup.spawn("trace", &mut setup.command("trace a\"b\\c --count 2"));
    eventually("it traces", || setup.read_file("trace.err").contains("tracing"));
    setup.run(&format!("read {} 0", setup.uri(0))).success();
    assert!(trace.wait(Duration::from_secs(20)).unwrap().success());
    let traced = setup.read_file("trace.out");
    assert!(traced.lines().next().is_some_and(|line| line.contains("a\"b\\c [") && line.contains("pid ")), "{traced}");
    assert!(
        setup.run("status").success().lines().any(|line| line.starts_with("a\"b\\c") && line.contains(&setup.uri(0)))
    );

    setup.run(&format!("read {} 0", setup.uri(2))).fails(1, &[]);
    eventually("it is unused", || setup.daemon.status().boards.iter().map(|board| board.unused).eq([false, true]));
    let samples = Ran::of(scrape.arg(format!("http://{}/metrics", address_in(&setup.daemon.ready, "metrics")))).json();
    let named = |name: &str| {
        json!(samples.as_array().unwrap().iter().filter(|it| it[0] == name).map(|it| &it[1]).collect::<Vec<_>>())
    };
    assert_eq!(named("crateway_board_info"), json!([{ "board": setup.uri(0), "id": "a\"b\\c" }]));
    assert_eq!(named("crateway_board_answering"), json!([{ "board": setup.uri(0) }]));

    let dashboard = std::fs::read_to_string(in_repository("packaging/grafana-dashboard.json")).unwrap();
    let words = dashboard.split(|character: char| !character.is_alphanumeric() && character != '_');
    for metric in words.filter(|word| word.starts_with("crateway_")) {
        assert_ne!(named(metric), json!([]), "{metric}");
    }
}

#[test]
fn python_takes_compares_and_audits() {
    let rig = Crate::start(Link::Loopback.options());
    python(&rig.setup, "gateway/cli/tests/programs/shift.py").iter_mut().for_each(assert_passes_silently);
}

#[test]
fn the_live_tables_end_when_their_terminal_goes() {
    let setup = Link::Loopback.start();
    for arguments in ["top".to_owned(), format!("monitor {} 0", setup.uri(0))] {
        let Some(mut terminal) = peer("hang_up.py") else { return };
        terminal.env("CRATEWAY_SOCKET", setup.daemon.socket()).arg(CRATEWAY).args(arguments.split(' '));
        assert_passes_silently(&mut terminal);
    }
}
