//! The register file: kinds, conversions and chips, in every command and library.

use serde_json::json;

use crate::described::{Described, MASTERS};
use crate::libraries::{assert_passes_silently, compile, python};
use crate::setup::*;

const NODES: &str = "
    <node id='ctrl' address='0'><node id='soft_rst' mask='1'/><node id='mode' mask='0x70'/></node>
    <node id='events' address='1'/>
    <node id='stat' address='2'><node id='errors' mask='0xff'/><node id='state' mask='0xf00'/></node>
    <node id='sysmon' address='4'>
        <node id='temp' address='0' mask='0xfff0' permission='r'/>
        <node id='vcc' address='1' mask='0xfff0' permission='r' tags='conversion=(val / 4096.) * 3.;V'/>
    </node>
    <node id='link' address='6' mask='0xf' permission='r'/>";

const REGISTERS: &str = "
[[register]]
match = 'ctrl.*_rst'
kind = 'action'
[[register]]
match = 'events'
kind = 'status'
[[register]]
match = 'stat.errors'
kind = 'clears-on-read'
[[register]]
match = 'sysmon.temp'
formula = 'val * 503.975 / 4096 - 273.15'
unit = 'C'
warn = { above = 70 }
alarm = { above = 85, below = 5 }
[[register]]
match = 'link'
names = { 0 = 'idle', 8 = '=ready' }

[device.sfp]
kind = 'opencores-i2c'
master = 'i2c'
address = 0x51
prescale = 1
value_bytes = 2
registers.temperature = { address = 96, signed = true, formula = 'val / 256', unit = 'C' }
registers.limit = { address = 0, bytes = 'little', kind = 'setting' }
registers.flags = { address = 112, value_bytes = 1, kind = 'clears-on-read' }
";

fn start() -> Described {
    let rig = Described::start(&format!("{NODES}{MASTERS}"), REGISTERS, &[]);
    for (name, value) in [("sysmon.temp", 2816), ("sysmon.vcc", 2048), ("link", 8), ("sfp.temperature", 0xf580)] {
        rig.set(name, value);
    }
    rig
}

#[test]
fn a_register_that_clears_on_read_is_read_only_by_its_own_name() {
    let rig = start();
    rig.set("stat", 0x105);
    rig.set("sfp.flags", 3);
    rig.setup
        .write_file("old.csv", "board,register,value,snapshot\nb0,stat.state,1,writable\nb0,stat.errors,0,writable");
    for command in [
        "snapshot b0 --output s.csv",
        "diff s.csv",
        "diff old.csv",
        "restore old.csv",
        "read b0 *",
        "read b0 sfp",
        "monitor b0 * --count 1",
    ] {
        rig.run(command).success();
    }
    rig.configure("{ write = 'stat', value = 1 }", "", "--audit").fails(0, &["clears when it is read"]);
    for command in ["read b0 stat.state", "write b0 stat.state 1", "monitor b0 stat.state --count 1"] {
        rig.run(command).fails(2, &["stat.state", "use the whole word"]);
    }
    rig.run("read b0 stat.*").fails(2, &["its own name"]);
    assert!(rig.take_cycles(0).iter().all(|cycle| cycle.address != 2));
    assert_eq!([(); 2].map(|()| rig.run("read b0 stat.errors").success()), ["0x00000005\n", "0x00000000\n"]);
    assert_eq!([(); 2].map(|()| rig.run("read b0 sfp.flags").success()), ["0x00000003\n", "0x00000000\n"]);
}

#[test]
fn an_action_is_never_saved_audited_or_verified_and_a_status_never_restored() {
    let rig = start();
    let steps =
        "{ write = 'ctrl.soft_rst', value = 1, verify = true }, { write = 'ctrl', value = 0x31, verify = true }";
    rig.configure(steps, "", "").success();
    rig.configure(steps, "", "--audit").fails(0, &["it is an action", "1 agree"]);
    rig.set("ctrl.soft_rst", 1);
    rig.run("snapshot b0 --output s.csv").fails(0, &["1 action (ctrl.soft_rst)"]);
    let saved = rig.setup.read_file("s.csv");
    assert!(saved.contains("b0,ctrl,0x30,writable") && saved.contains("b0,events,0x0,read-only"), "{saved}");
    rig.set("ctrl.soft_rst", 0);
    rig.set("events", 9);
    rig.take_cycles(0);
    rig.run("restore s.csv").success();
    assert!(
        rig.take_writes().iter().all(|(address, _)| (0x10..0x15).contains(address)),
        "only the chip's bus is driven"
    );
    rig.run("diff s.csv").fails(1, &["events  0x0 -> 0x9", "1 differ"]);
}

#[test]
fn an_action_that_reads_as_one_is_shown_so_and_a_restore_does_not_fire_it_again() {
    let rig = start();
    rig.set("ctrl", 0x30);
    rig.run("snapshot b0 --only ctrl --output s.csv").success();
    rig.set("ctrl", 0x51);
    assert_eq!(rig.run("read b0 0x0 --json").json()[0]["value"], 0x51);
    rig.run("monitor b0 0x0 --count 1 --every 5s").fails(0, &[",b0,'0x0,81,"]);
    rig.run("write b0 ctrl.mode 6").success();
    rig.run("restore s.csv").success();
    assert_eq!(rig.take_writes(), [(0, 0x61), (0, 0x30)]);
}

#[test]
fn a_status_that_shares_its_bit_with_a_write_only_action_is_saved_and_never_written_back() {
    let nodes = "<node id='go' address='0'><node id='start' mask='1' permission='w'/>
        <node id='busy' mask='1' permission='r'/><node id='rate' mask='0xf0'/></node>";
    let rig = Described::start(nodes, "register = [{ match = 'start', kind = 'action' }]", &[]);
    rig.set("go.busy", 1);
    rig.run("snapshot b0 --output -").fails(0, &["b0,go.busy,0x1,read-only"]);
    rig.run("write b0 go.rate 2").success();
    assert_eq!(rig.take_writes(), [(0, 0x20)]);
}

#[test]
fn one_flag_is_not_read_without_the_others_that_its_read_would_clear() {
    let nodes = "<node id='flags' address='0'><node id='x' mask='1'/><node id='y' mask='2'/></node>";
    let rig = Described::start(nodes, "register = [{ match = 'flags', kind = 'clears-on-read' }]", &[]);
    rig.set("flags", 3);
    for command in ["read b0 flags.x", "read * flags.x", "write b0 flags.x 1", "monitor b0 flags.x --count 1"] {
        rig.run(command).fails(2, &["flags.x", "use the whole word"]);
    }
    rig.run("monitor b0 flags.x flags.y --count 1 --every 5s").fails(0, &[",flags.x,1,", ",flags.y,1,"]);
    rig.set("flags", 2);
    rig.run("monitor b0 flags --count 1 --every 5s").fails(0, &[",flags.x,0,", ",flags.y,1,"]);
}

#[test]
fn a_ram_behind_a_pointer_is_emulated_and_its_pointer_is_not_audited() {
    let mut rig = Described::empty(1);
    rig.setup.write_file("pointer-ram.registers.toml", "[[register]]\nmatch = 'gains.addr'\nkind = 'pointer'");
    rig.use_table(&rig.setup.path("pointer-ram.xml"), &[]);
    let steps = "{ write = 'gains.addr', value = 0 }, { write = 'gains.data', values = [5, 6, 7] },
        { write = 'gains.addr', value = 1 }, { read = 'gains.data', count = 2 }";
    assert_eq!(rig.configure(steps, "", "--json").json()["boards"]["b0"]["values"]["gains.data"], json!([6, 7]));
    rig.configure(steps, "", "--audit").fails(0, &["0 differ", "a pointer"]);
}

#[test]
fn values_are_shown_by_their_formulas_units_names_and_limits() {
    let rig = start();
    assert_eq!(rig.run("read b0 sysmon --units").success(), "73.3328 C (warning) sysmon.temp\n1.5 V sysmon.vcc\n");
    assert_eq!(rig.run("read b0 sfp.temperature --units").success(), "-10.5 C\n");
    assert_eq!(rig.run("read b0 link --units").success(), "=ready\n");
    assert_eq!(rig.run("read b0 sysmon.temp").success(), "0x00000b00\n");
    rig.run("read * sysmon.temp --units").fails(0, &["-273.15 C (alarm)"]);
    let row = &rig.run("read b0 sysmon.vcc --units --json").json()[0];
    assert_eq!([&row["value"], &row["converted"], &row["unit"]], [&json!(2048), &json!(1.5), &json!("V")]);
    let log = rig.run("monitor b0 link sfp.temperature --count 1 --every 5s").success();
    assert!(log.contains(",link,8,,8,,'=ready,ok\n") && log.contains(",sfp.temperature,62848,,-10.5,C,,ok\n"), "{log}");
    let dump = rig.run("table dump top.xml").success().replace('\t', "|");
    assert!(
        dump.contains("|status||val * 503.975 / 4096 - 273.15|C||above 70|above 85, below 5\n")
            && dump.contains("sfp.limit|"),
        "{dump}"
    );

    // The tag needs no register file, and the file may be named in three more ways.
    std::fs::rename(rig.setup.path("top.registers.toml"), rig.setup.path("site.toml")).unwrap();
    assert_eq!(rig.run("read b0 sysmon --units").success(), "0x00000b00 sysmon.temp\n1.5 V sysmon.vcc\n");
    assert_eq!(rig.run("read b0 link --units --registers site.toml").success(), "=ready\n");
    let mut command = rig.setup.command("read b0 link --units --connections connections.xml");
    assert_eq!(Ran::of(command.env("CRATEWAY_REGISTERS", "site.toml")).success(), "=ready\n");
    let plan = "connections = 'connections.xml'\nregisters = 'site.toml'\n[[stage]]\nboards = 'b0'\nsteps = [{ check = 'sfp.temperature', less = 0 }]";
    rig.setup.write_file("p.toml", plan);
    rig.run("configure p.toml").success();
}

#[test]
fn named_chip_registers_are_written_modified_and_audited_like_any_other() {
    let rig = start();
    rig.run("write b0 sfp.limit 0x1234").success();
    assert_eq!(["i2c@0x51[0]", "i2c@0x51[1]"].map(|name| rig.get(name)), [0x34, 0x12]);
    assert_eq!(rig.run("modify b0 sfp.limit add 0xcc").success(), "0x00001234\n");
    assert_eq!(rig.get("sfp.limit"), 0x1300);
    rig.run("write b0 sfp.limit 0x10000").fails(2, &["16 bits"]);
    let steps = "{ write = 'limit', device = 'sfp', value = 0x100, verify = true }, { modify = 'sfp.limit', or = 2 }, { write = '50', device = 'sfp', value = 1 }";
    rig.configure(steps, "", "").success();
    rig.configure(steps, "", "--audit").fails(0, &["1 agree", "sfp[0x32]", "no register file names it"]);
    rig.set("sfp.limit", 0x100);
    rig.configure(steps, "", "--audit").fails(1, &["sfp.limit  0x102 -> 0x100"]);
}

#[test]
fn a_faulty_register_file_is_refused_with_its_line() {
    let rig = start();
    let device = "[device.d]\nkind = 'opencores-spi'\nmaster = 'spi'\naddress = 0\n";
    for (text, line, cause) in [
        ("\n[[register]]\nmatch = 'ctrl.*_reset'\nkind = 'action'", 3, "matches nothing"),
        ("[[register]]\nmatch = 'evnts'", 2, "did you mean \"events\""),
        ("[[register]]\nmatch = 'events'\nunits = 'C'", 3, "unknown field `units`"),
        ("[[register]]\nmatch = 'events'\nkind = 'strobe'", 2, "not one of"),
        (
            "[[register]]\nmatch = 'ctrl'\nkind = 'status'\n[[register]]\nmatch = '*_rst'\nkind = 'action'",
            5,
            "another kind, from line 2",
        ),
        ("[[register]]\nmatch = 'events'\nformula = 'system(\"ls\")'", 3, "is unknown"),
        ("[[register]]\nmatch = 'link'\nalarm = { above = 15 }", 2, "run from 0 to 15"),
        ("[[register]]\nmatch = 'link'\nwarn = { above = 2, below = 9 }", 2, "every value"),
        ("[[register]]\nmatch = 'link'\nnames = { 16 = 'x' }", 2, "does not fit in 4 bits"),
        ("[[register]]\nmatch = 'link'\nkind = 'action'", 2, "permissions"),
        ("[[register]]\nmatch = 'events'\nkind = 'pointer'", 2, "a port beside it"),
        ("[[register]]\nmatch = 'events'\nread_back = 'sysmon.temp'", 2, "same bit"),
        ("[register]\nmatch = 'events'", 1, "double brackets"),
        (&format!("{device}registers.x = {{ address = 1 }}"), 5, "read_flag"),
        (&format!("{device}{}", device.replace(".d]", ".e]")), 5, "the address of \"d\""),
        (&format!("{device}value_bytes = 5"), 1, "from 1 to 4"),
    ] {
        rig.setup.write_file("top.registers.toml", text);
        for command in ["table check top.xml", "snapshot b0 --output s.csv"] {
            rig.run(command).fails(2, &[&format!("top.registers.toml:{line}:"), cause]);
        }
    }
    assert!(rig.take_cycles(0).is_empty());
    rig.setup.write_file("bad.xml", "<node>\n<node id='t' tags='conversion=val *;C'/></node>");
    rig.run("table check bad.xml").fails(1, &["bad.xml:2", "conversion"]);
}

#[test]
fn a_test_that_no_value_could_fail_or_pass_is_refused() {
    let rig = start();
    for (condition, result) in [
        ("below = 0", "pass"),
        ("above = 0xffffffff", "pass"),
        ("equals = 0, mask = 0", "fail"),
        ("greater = 0x7fffffff", "pass"),
    ] {
        rig.configure(&format!("{{ check = 'events', {condition} }}"), "", "")
            .fails(2, &["test.toml:4", &format!("could {result}")]);
    }
    rig.run("wait b0 events --below 0").fails(2, &["could pass"]);
    rig.configure("{ read = 'link', as = 'n' }, { check = 'events', below = 'n' }", "", "").success();
}

const STAGES: &str = "connections = 'connections.xml'
[[stage]]\nname = 'configure'\nboards = '*'\nsteps = [{ write = 'ctrl.mode', value = 1 }, { read = 'link', as = 'n' }]
[[stage]]\nname = 'start'\nboards = '*'\nsteps = [{ check = 'link', equals = 8 }, { write = 'ctrl.mode', value = 2 }]
[[stage]]\nname = 'stop'\nboards = '*'\nsteps = [{ write = 'ctrl.mode', value = 'n / 2' }]";

#[test]
fn one_stage_of_a_plan_can_be_run_by_itself_and_redone() {
    let rig = start();
    rig.setup.write_file("run.toml", STAGES);
    let report = rig.run("configure run.toml --stage start --json");
    assert_eq!((report.code, rig.get("ctrl.mode")), (1, 2));
    rig.setup.write_file("report.json", report.out);
    rig.boards[1].lock().unwrap().set("link", 8).unwrap();
    rig.run("configure run.toml --redo report.json").success();
    assert_eq!(rig.boards[1].lock().unwrap().get("ctrl.mode"), Ok(2));
    rig.run("configure run.toml --stage stop").fails(2, &["\"n\" is not defined"]);
    rig.run("configure run.toml --stage strat").fails(2, &["no stage \"strat\"", "\"start\""]);
}

#[test]
fn cpp_and_python_have_meanings_restores_chip_files_and_progress() {
    for is_python in [false, true] {
        let rig = start();
        rig.setup.write_file("run.toml", STAGES);
        rig.setup.write_file("chip.csv", "register,value\n20,0x0102\nlimit,7");
        let program = if is_python {
            python(&rig.setup, "gateway/cli/tests/programs/registers.py")
        } else {
            compile(&rig.setup, ["c++", "-std=c++17"], "gateway/cli/tests/programs/registers.cpp")
        };
        program.into_iter().for_each(|mut program| assert_passes_silently(&mut program));
    }
}

#[test]
fn a_snapshot_that_was_cut_off_before_a_chips_setting_does_not_restore_its_board() {
    let rig = start();
    let rows = |cause: &str| format!("board,register,value,snapshot\nb0,ctrl.mode,1,writable\nb0,sfp.limit,,{cause}");
    rig.setup.write_file("s.csv", rows("gateway_lost"));
    rig.run("restore s.csv").fails(1, &["not run"]);
    rig.setup.write_file("s.csv", rows("no_acknowledge"));
    rig.run("restore s.csv").success();
}
