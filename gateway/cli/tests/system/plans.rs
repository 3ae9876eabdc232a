//! `crateway configure`.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;

use crateway_emulator::bus::{Fault, Slave, map};
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::Direction;
use crateway_rig::process::Child;
use rustix::process::Signal;
use serde_json::json;
use zerocopy::IntoBytes;

use crate::commands::TABLE;
use crate::setup::*;

/// The boards are `b00`, `b01` and so on.
pub fn write_connections(setup: &Setup, uris: impl Iterator<Item = String>) {
    let entry = |(index, uri)| format!("<connection id='b{index:02}' uri='{uri}' address_table='file://top.xml'/>\n");
    setup.write_file(
        "connections.xml",
        format!("<connections>\n{}</connections>", uris.enumerate().map(entry).collect::<String>()),
    );
    setup.write_file("top.xml", TABLE);
}

fn start(options: Options, named_boards: usize) -> Setup {
    let setup = options.start();
    write_connections(&setup, (0..named_boards).map(|board| setup.uri(board)));
    setup
}

/// The first step is on line 6.
pub fn plan(steps: &str) -> String {
    format!("connections = 'connections.xml'\n[[stage]]\nname = 'first'\nboards = 'b*'\nsteps = [\n{steps}\n]\n")
}

pub fn configure(setup: &Setup, plan: &str) -> Ran {
    setup.write_file("plan.toml", plan);
    setup.run("configure plan.toml --json")
}

#[test]
fn every_kind_of_step_with_loops_and_variables() {
    let setup = start(Link::Loopback.options(), 2);
    setup.write_file("b00.bin", pattern(3000, 0).as_bytes());
    setup.write_file("b01.bin", pattern(3000, 1).as_bytes());
    setup.write_file("words.txt", "Pedestals\n# comment\n0x10\n\n17,\n");
    setup.write_file("gains.csv", "board,register,value\nb*,ctrl.gain,1\nb01,ctrl.gain,0x4\n");
    let steps = "
        { check = 0x1003, equals = 0x1badcafe },
        { write = 'ctrl.reset', value = 1, verify = true },
        { wait = 'io.counter.low', equals = 3, timeout = '500ms' },
        { sleep = '1ms' },
        { load = 'ram', file = '{board}.bin', verify = true },
        { load = 'scratch[8]', file = 'words.txt' },
        { apply = 'gains.csv' },
        { for = 'ch', in = '0..4', steps = [ { write = 'scratch[{ch}]', value = 'base + ch * 2' } ] },
        { for = ['reg', 'data'], in = 'i2c', steps = [ { write = 'io.fifo', values = ['reg << 1 | 1', 'data'] } ] },
        { repeat = 3, steps = [ { modify = 9, add = 2 }, { read = 9, as = 'sum' } ] },
        { read = 'scratch', count = 10 },
        { read = 'io.fifo', count = 4 },
        { read = 'ctrl' },";
    let variables =
        "[variables]\nbase = 10\ni2c = [[0x10, 1], [0x11, 2]]\n[[board]]\nmatch = 'b01'\nvariables = { base = 20 }";
    let ran = configure(&setup, &(plan(steps) + variables));
    assert_eq!(ran.code, 0, "{ran:?}");
    for (index, base, gain) in [(0, 10, 1), (1, 20, 4)] {
        let values = json!({
            "sum": 2, "sum#2": 4, "sum#3": 6,
            "scratch": [base, base + 2, base + 4, base + 6, 0, 0, 0, 0, 16, 17],
            "io.fifo": [0x21, 1, 0x23, 2],
            "ctrl": gain << 4 | 1, "ctrl.reset": 1, "ctrl.gain": gain,
        });
        assert_eq!(
            ran.json()["boards"][format!("b{index:02}")],
            json!({ "outcome": "done", "uri": setup.uri(index), "values": values })
        );
        assert_eq!(setup.peek(index, map::RAM + 2999), pattern(3000, index as u32)[2999]);
    }
}

#[test]
fn steps_share_packets() {
    let setup = start(Link::Loopback.options(), 1);
    configure(&setup, &plan("{ repeat = 1000, steps = [ { write = 'ctrl.reset', value = 1 } ] }")).success();
    // 124 modifies fit a packet of 2,000 bytes, and id 1 carries none.
    assert_eq!(setup.counter("packets"), 1 + 1000u64.div_ceil(124));
}

#[test]
fn a_bus_error_stops_one_board_at_its_step_and_the_others_finish() {
    let setup = start(Options { boards: 12, ..Link::Loopback.options() }, 12);
    setup.rack.with(|rack| rack.bus(7).overlay(0x100 + 40, 1, Slave::Faulty(Fault::Error)));
    let steps: Vec<_> = (1..=100).map(|step| format!("{{ write = 'scratch[{step}]', value = 1 }},")).collect();
    let later = "[[stage]]\nboards = 'b*'\nsteps = [ { write = 'scratch[200]', value = 1 } ]";
    let ran = configure(&setup, &(plan(&steps.join("\n")) + later));
    let report = ran.json();
    let failed = &ran.json()["boards"]["b07"];
    assert_eq!((ran.code, &failed["outcome"], &failed["cause"]), (1, &json!("failed"), &json!("bus_error")));
    assert_eq!([&failed["stage"], &failed["register"]], ["first", "scratch[40]"]);
    assert_eq!([&failed["step"], &failed["line"], &failed["address"]], [40, 45, 0x128]);
    assert!(
        (1..40).all(|step| setup.peek(7, 0x100 + step) == 1) && (41..=200).all(|step| setup.peek(7, 0x100 + step) == 0)
    );
    for board in (0..12).filter(|&board| board != 7) {
        assert_eq!(
            (&report["boards"][format!("b{board:02}")]["outcome"], setup.peek(board, 0x100 + 200)),
            (&json!("done"), 1)
        );
    }
    setup
        .run("configure plan.toml")
        .fails(1, &["b07  failed", "step 40", "scratch[40] at 0x00000128: bus error", "11 done, 1 failed"]);
}

#[test]
fn a_dead_board_holds_up_neither_large_loads_nor_a_poller() {
    const WORDS: usize = 625_000;
    let build = Build { ram_words: WORDS as u32, ..Build::default() };
    // The twelfth board is missing, and is waited for until the command is interrupted.
    let config = "[[board]]\nmatch = '*'\ntimeout = '1h'\nopen_timeout = '1h'".to_owned();
    let setup = start(Options { boards: 11, build, config, ..links()[0].options() }, 12);
    (0..12).for_each(|board| setup.write_file(&format!("b{board:02}.bin"), pattern(WORDS, board).as_bytes()));
    let steps = "{ load = 'ram', file = '{board}.bin', verify = true }, { write = 'scratch[0]', value = 1 }";
    setup.write_file("plan.toml", plan(steps));
    let mut command = setup.spawn("plan", &mut setup.command("configure plan.toml --json"));
    let mut poller = setup.client();
    let mut polls = 0;
    eventually("every live board is loaded", || {
        assert_eq!(poller.read(&setup.board(0), map::COUNTER as u64).unwrap(), polls);
        polls += 1;
        (0..11).all(|board| setup.peek(board, 0x100) == 1)
    });
    eventually("only the dead board has work", || {
        setup.daemon.status().boards.iter().map(|board| board.open_jobs).eq([0; 11].into_iter().chain([1]))
    });
    command.signal(rustix::process::Signal::INT);
    assert!(!command.wait(std::time::Duration::from_secs(20)).unwrap().success());
    let report: serde_json::Value = serde_json::from_str(&setup.read_file("plan.out")).unwrap();
    let outcomes: Vec<_> =
        report["boards"].as_object().unwrap().values().map(|board| board["outcome"].clone()).collect();
    assert_eq!(outcomes, [vec![json!("done"); 11], vec![json!("not_run")]].concat());
    assert_eq!(setup.peek(10, map::RAM + WORDS as u32 - 1), pattern(WORDS, 10)[WORDS - 1]);
}

#[test]
fn ctrl_c_on_a_silent_board_ends_the_command_and_says_what_is_unknown() {
    let config = "[[board]]\nmatch = '127.0.0.0/8'\ntimeout = '1h'".to_owned();
    let setup = start(Options { config, ..Link::Loopback.options() }, 2);
    setup.write_file("plan.toml", plan("{ write = 5, value = 1 },\n{ sleep = '1h' },\n{ write = 6, value = 1 }"));
    setup.drop_when(|direction, payload| direction == Direction::FromBoard && is_control(payload));
    let interrupt = |arguments: &str, has_begun: &dyn Fn() -> bool| {
        let mut child = Child::spawn(setup.command(arguments).stdout(Stdio::piped()).stderr(Stdio::piped())).unwrap();
        eventually("it has begun", has_begun);
        setup.drop_when(|_, _| true);
        child.signal(Signal::INT);
        let code = child.wait(Duration::from_secs(10)).unwrap().code().unwrap();
        let (mut out, mut err) = Default::default();
        child.process.stdout.take().unwrap().read_to_string(&mut out).unwrap();
        child.process.stderr.take().unwrap().read_to_string(&mut err).unwrap();
        Ran { code, out, err }
    };
    let ran = interrupt("configure plan.toml --json", &|| setup.peek(0, 5) + setup.peek(1, 5) == 2);
    let boards = &ran.json()["boards"];
    assert_eq!((ran.code, &boards["b00"]["outcome"], &boards["b00"]["step"]), (3, &json!("unknown"), &json!(1)));
    assert_eq!([&boards["b01"]["outcome"], &boards["b01"]["cause"]], ["failed", "cancelled"]);
    eventually("the retries have stopped", || {
        let before = setup.counter("status_requests");
        std::thread::sleep(Duration::from_millis(100));
        before == setup.counter("status_requests")
    });

    setup.rack.with(|rack| rack.bus(1).is_held = true);
    let packets = setup.counter("packets");
    interrupt(&format!("write {} 7 1", setup.uri(1)), &|| setup.counter("packets") > packets)
        .fails(3, &["unknown at 0x00000007"]);
}

#[test]
fn a_fault_anywhere_in_the_plan_is_named_before_any_packet() {
    let setup = start(Link::Loopback.options(), 2);
    setup.write_file("odd.bin", [0; 7]);
    setup.write_file("b00.txt", "1\n");
    setup.write_file("typo.txt", "1\n2\nO3\n");
    for (step, words) in [
        ("{ write = 'ctrl.rest', value = 1 }", &["plan.toml:7", "did you mean \"ctrl.reset\""][..]),
        ("{ write = 'ctrl.reset', value = 2 }", &["plan.toml:7", "does not fit"]),
        ("{ write = 'ctrl.reset', valeu = 1 }", &["plan.toml:7", "valeu"]),
        ("{ wirte = 'ctrl.reset' }", &["plan.toml:7", "wirte"]),
        ("{ write = 1, value = -1 }", &["plan.toml:7", "-1"]),
        ("{ write = 1, value = 1.5 }", &["plan.toml:7", "whole number"]),
        ("{ write = 1, value = }", &["plan.toml:7"]),
        ("{ sleep = 10 }", &["plan.toml:7", "unit"]),
        ("{ check = 1 }", &["plan.toml:7", "equals"]),
        ("{ modify = 1, xor = 1 }", &["plan.toml:7", "atomically"]),
        ("{ load = 'ram', file = 'odd.bin' }", &["plan.toml:7", "odd.bin", "7 bytes"]),
        ("{ load = 'ram', file = 'typo.txt' }", &["typo.txt:3", "O3"]),
        ("{ load = 'ram', file = '{board}.txt' }", &["plan.toml:7", "b01.txt", "No such file"]),
        ("{ load = 'ram', file = '/dev/zero' }", &["not a regular file"]),
        ("{ load = 'io.fifo', file = 'b00.txt', verify = true }", &["is a port"]),
        (
            "{ for = 'i', in = '250..260', steps = [\n{ write = 'scratch[{i}]', value = 1 } ] }",
            &["plan.toml:8", "i = 256"],
        ),
        ("{ repeat = 4000000000, steps = [] }", &["plan.toml:7", "limit"]),
        ("]\n[[stage]]\nboards = 'c*'\nsteps = [", &["plan.toml:9", "no board matches"]),
        (
            "{ write = 1, value = 'delay' } ]\n[variables]\ndelay = 1\n[[board]]\nmatch = 'b01'\nvariables.dealy = [2",
            &["plan.toml:11", "\"dealy\"", "misspelt"],
        ),
    ] {
        configure(&setup, &plan(&format!("{{ write = 1, value = 1 }},\n{step}"))).fails(2, words);
    }
    setup.write_file("plan.toml", plan("{ write = 1, value = 1 }"));
    assert!(setup.run("configure plan.toml --dry-run").success().contains("2 boards, 2 operations"));
    setup.write_file("plan.toml", plan("{ write = 1, value = 'own' }") + "[[board]]\nmatch = '*'\nvariables.own = 1");
    setup.run("configure plan.toml --dry-run").success();
    Ran::of(setup.command("configure --dry-run").arg(in_repository("examples/crate/plan.toml"))).success();
    assert!(setup.daemon.status().boards.is_empty());
}

fn untidy(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |to_bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(to_bytes).collect();
    vec![text.into(), marked.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

#[test]
fn untidy_files_give_the_same_result_and_ambiguous_ones_a_message() {
    let setup = start(Link::Loopback.options(), 1);
    let steps = plan("{ write = 'scratch', values = [0, 0] },\n{ apply = 'a.csv' },\n{ read = 'scratch', count = 2 }");
    let connections = std::fs::read_to_string(setup.daemon.folder.path().join("connections.xml")).unwrap();
    for csv in [
        "board,register,value\nb00,scratch[0],16\nb00,scratch[1],1000\n",
        "Thresholds, run 7\n\nBoard;Register;VALUE\n;;\nb00;scratch[0];0x10\n\n b00 ; scratch[1] ; 1000,0",
        "sep=\t\nvalue\tnote\tregister\tboard\n0X10\ta, b\tscratch[0]\tb00\n# done\n1000\t\t0x101\tb00\t\t\n",
        "\"b00\",\"scratch[0]\",\"16\"\n\"b00\",\"scratch[1]\",\"1000\"\n",
    ] {
        for variant in 0..4 {
            for (name, text) in
                [("a.csv", csv), ("plan.toml", &steps), ("top.xml", TABLE), ("connections.xml", &connections)]
            {
                setup.write_file(name, &untidy(text)[variant]);
            }
            assert_eq!(
                setup.run("configure plan.toml --json").json()["boards"]["b00"]["values"]["scratch"],
                json!([16, 1000]),
                "{csv}"
            );
        }
    }
    for (row, cause) in [
        ("b00,scratch[0],1.000", "ambiguous"),
        ("b00,scratch[0],1,000", "more than the header's 3 columns"),
        ("b00,scratch[0],ff", "after 0x"),
        ("b00,scratch[0],", "no value"),
        ("b0,scratch[0],1", "did you mean \"b00\""),
        ("b00,scrtch,1", "did you mean \"scratch\""),
    ] {
        setup.write_file("a.csv", format!("board,register,value\n\n{row}\n"));
        setup.run("configure plan.toml").fails(2, &["a.csv:3", cause]);
    }
}
