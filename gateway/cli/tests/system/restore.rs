//! Putting snapshots back, by `restore` and by a plan's `apply`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crateway::{Mode, Permission, Table};
use crateway_emulator::bus::{Fault, Slave};
use crateway_emulator::rack::Direction;
use rustix::process::Signal;

use crate::described::{Described, MASTERS};
use crate::setup::*;
use crate::tables::{corpus, files_below};

const CONTROL: &str = "<node id='ctrl' address='0'>
    <node id='soft_rst' mask='1'/><node id='mode' mask='0x70'/><node id='gain' mask='0xff00'/>
    <node id='busy' mask='0x10000' permission='r'/><node id='start' mask='0x10000' permission='w'/>
</node>";

fn many_registers(count: u32) -> String {
    (0..count).map(|at| format!("<node id='r{at}' address='{at}'/>")).collect()
}

#[test]
fn a_folder_is_neither_read_nor_written_even_where_an_old_snapshot_has_a_row_for_it() {
    let mut rig = Described::empty(1);
    rig.use_table(&rig.setup.path("folder-nodes.xml"), &[]);
    rig.set("0", 5);
    rig.set("2", 0x17);
    rig.run("snapshot b0 --output new.csv").success();
    let old =
        "board,register,value,snapshot\nb0,settings.trigger,0x5,writable\nb0,settings.trigger.prescale,0x17,writable";
    rig.setup.write_file("old.csv", old);
    for file in ["new.csv", "old.csv"] {
        for is_by_plan in [false, true] {
            rig.set("2", 0x18);
            let ran = if is_by_plan {
                rig.configure(&format!("{{ apply = '{file}' }}"), "", "")
            } else {
                rig.run(&format!("restore {file}"))
            };
            ran.success();
            assert_eq!(rig.take_writes(), [(2, 0x17)], "{file}");
        }
        rig.run(&format!("diff {file}")).success();
    }
}

#[test]
fn each_word_that_differs_is_written_once_and_a_write_only_bit_gets_zero() {
    let rig = Described::start(&format!("{CONTROL}<node id='delay' address='1'/>"), "", &[]);
    rig.set("ctrl", 0x1_2230);
    rig.run("snapshot * --output s.csv").success();
    rig.set("ctrl", 0x1_4450);
    let listed = rig.run("restore s.csv --dry-run").success();
    assert!(listed.contains("b0  ctrl.mode  0x5 -> 0x3") && listed.contains("Nothing was written"), "{listed}");
    assert_eq!(rig.take_writes(), []);
    let report = rig.run("restore s.csv --json").json();
    assert_eq!(rig.take_writes(), [(0, 0x2230)]);
    assert_eq!((&report["outcome"], &report["boards"]["b0"]["written"]), (&"done".into(), &1.into()));
    assert!(report["taken"].as_str().unwrap().ends_with('Z'));
    assert!(rig.take_cycles(1).iter().all(|cycle| !cycle.is_write));

    // A field that is edited in the file counts for more than the row of its whole register.
    rig.setup.write_file("s.csv", rig.setup.read_file("s.csv").replace("b0,ctrl.mode,0x3", "b0,ctrl.mode,7"));
    rig.run("restore s.csv b0").success();
    assert_eq!(rig.take_writes(), [(0, 0x2270)]);
    rig.setup.write_file("s.csv", rig.setup.read_file("s.csv").replace("b0,ctrl.mode,7", "b0,ctrl.mode,8"));
    rig.run("restore s.csv").fails(2, &["s.csv:", "does not fit"]);
}

#[test]
fn a_board_that_the_snapshot_has_no_rows_for_is_not_done() {
    let rig = Described::start(CONTROL, "", &[]);
    rig.run("snapshot b0 --output s.csv").success();
    rig.run("restore s.csv *").fails(1, &["b1  not run", "no rows", "1 done, 1 not run"]);
    rig.setup.write_file(
        "p.toml",
        "connections = 'connections.xml'\n[[stage]]\nboards = '*'\nsteps = [{ apply = 's.csv' }]",
    );
    rig.run("configure p.toml").fails(1, &["no rows", "1 done, 1 not run"]);
}

#[test]
fn a_write_only_register_is_restored_by_its_read_back_or_said_to_be_beyond_the_snapshot() {
    let nodes = "<node id='dut'><node id='MaskW' address='0' permission='w'/><node id='MaskR' address='8' permission='r'/></node>";
    let rig = Described::start(nodes, "[[register]]\nmatch = 'dut.MaskW'\nread_back = 'MaskR'", &[]);
    rig.configure("{ write = 'dut.MaskW', value = 5, verify = true }", "", "").success();
    rig.run("snapshot b0 --output s.csv").success();
    rig.run("write b0 dut.MaskW 6").success();
    assert_eq!(rig.run("read b0 dut.MaskW").success(), "0x00000006\n");
    rig.run("configure test.toml --audit").fails(1, &["dut.MaskW  0x5 -> 0x6"]);
    rig.run("modify b0 dut.MaskW increment").fails(2, &["read back from another address"]);
    rig.take_writes();
    rig.run("restore s.csv").success();
    assert_eq!((rig.take_writes(), rig.get("dut.MaskR")), (vec![(0, 5)], 5));

    std::fs::remove_file(rig.setup.path("top.registers.toml")).unwrap();
    let beyond = "1 write-only register without a read_back (dut.MaskW)";
    rig.run("snapshot b0 --output s.csv").fails(0, &[beyond]);
    rig.run("restore s.csv").fails(0, &[beyond]);
    rig.configure("{ apply = 's.csv' }", "", "").fails(0, &[beyond]);
    rig.configure("{ apply = 's.csv' }", "", "--audit").fails(0, &["dut.MaskW", "beyond the snapshot"]);
}

#[test]
fn every_summary_says_what_was_left_out() {
    let nodes = format!(
        "{CONTROL}<node id='lut' address='0x100' mode='block' size='4'/><node id='fifo' address='2' mode='port'/>"
    );
    let rig = Described::start(&nodes, "", &[]);
    let left_out = ["1 block (lut)", "1 port (fifo)"];
    rig.run("snapshot b0 --output s.csv").fails(0, &left_out);
    rig.set("lut[2]", 9);
    for command in ["diff s.csv", "diff s.csv s.csv", "diff s.csv --json", "restore s.csv"] {
        rig.run(command).fails(0, &left_out);
    }
    assert!(!rig.run("snapshot b0 --output s.csv --blocks").err.contains("lut"));
    rig.set("lut[2]", 1);
    rig.run("restore s.csv").success();
    assert_eq!(rig.take_writes(), [(0x102, 9)]);
}

#[test]
fn a_bus_master_is_left_out_whether_its_class_its_module_or_its_registers_show_it() {
    let core = "<node id='ps_lo' address='0'/><node id='ps_hi' address='1'/><node id='ctrl' address='2'/><node id='data' address='3'/>";
    let mut rig = Described::empty(1);
    rig.setup.write_file("my_i2c.xml", format!("<node>{core}<node id='command' address='4'/></node>"));
    let nodes = format!(
        "<node id='spill' address='0'/><node id='a' address='0x10' module='file://my_i2c.xml'/>
        <node id='b' address='0x20' class='I2CMasterNode'>{core}</node>
        <node id='c' address='0x30'>{core}<node id='cmd_stat' address='4'/></node>"
    );
    rig.setup.write_file("top.xml", format!("<node>{nodes}</node>"));
    rig.use_table(&rig.setup.path("top.xml"), &[]);
    let rows: String =
        ["spill", "a.command", "b.data", "c.cmd_stat"].map(|name| format!("b0,{name},0x81,writable\n")).concat();
    rig.setup.write_file("old.csv", format!("board,register,value,snapshot\n{rows}"));
    rig.run("restore old.csv").fails(0, &["registers of bus masters"]);
    assert_eq!(rig.take_writes(), [(0, 0x81)]);

    // Only its own name makes a setting of what looks like a master.
    rig.setup.write_file("top.registers.toml", "register = [{ match = '*', kind = 'setting' }]");
    rig.run("restore old.csv").fails(0, &["registers of bus masters"]);
    assert_eq!(rig.take_writes(), []);
    rig.setup.write_file("top.registers.toml", "register = [{ match = 'b', kind = 'setting' }]");
    rig.run("restore old.csv").success();
    assert_eq!(rig.take_writes(), [(0x23, 0x81)]);
}

#[test]
fn a_snapshot_file_that_ends_within_a_value_is_refused() {
    let rig = Described::start(&many_registers(2), "", &[]);
    rig.set("r1", 0x1234);
    let whole = rig.run("snapshot b0 --output -").out;
    rig.setup.write_file("s.csv", whole.split_once("34,writable").unwrap().0);
    rig.run("restore s.csv").fails(2, &["s.csv:3", "cut short"]);
    assert_eq!(rig.take_writes(), []);
}

#[test]
fn a_register_that_refuses_or_forgets_its_value_fails_its_board_and_the_others_get_theirs() {
    let rig = Described::start(&many_registers(4), "", &[]);
    (0..4).for_each(|at| rig.set(&at.to_string(), 7));
    rig.run("snapshot b0 --output s.csv").success();
    (0..4).for_each(|at| rig.set(&at.to_string(), 1));
    rig.setup.rack.with(|rack| rack.bus(0).overlay(2, 1, Slave::Counter(0)));
    rig.run("restore s.csv --dry-run").success();
    rig.setup.rack.with(|rack| rack.bus(0).overlay(1, 1, Slave::Constant { value: 1, on_write: Fault::Error }));
    rig.run("restore s.csv").fails(1, &["b0  failed", "r1 reads 0x1, not 0x7", "bus error"]);
    assert_eq!((rig.get("r0"), rig.get("r3")), (7, 7));
}

#[test]
fn a_restore_that_is_cut_short_says_so_and_a_second_writes_only_the_rest() {
    const COUNT: u32 = 3000;
    for is_by_signal in [false, true] {
        let rig = Described::start(&many_registers(COUNT), "", &[]);
        rig.run("snapshot b0 --output s.csv").success();
        (0..COUNT).for_each(|at| rig.set(&at.to_string(), 1));
        // A packet of writes is long, and one that asks for reads is not.
        let mut long_packets = 0;
        rig.setup.drop_when(move |direction, payload| {
            long_packets += usize::from(direction == Direction::ToBoard && payload.len() > 500);
            long_packets > 3
        });
        let mut restore =
            rig.setup.spawn("restore", &mut rig.setup.command("restore s.csv --connections connections.xml"));
        if is_by_signal {
            eventually("it writes", || rig.get("r0") == 0);
            restore.signal(Signal::INT);
        }
        assert_eq!(restore.wait(Duration::from_secs(20)).unwrap().code(), Some(3));
        assert!(rig.setup.read_file("restore.out").contains("b0  unknown"));
        rig.setup.stop_tampering();
        eventually("it is restored", || rig.run("restore s.csv").code == 0);
        assert_eq!(rig.take_writes(), (0..COUNT).map(|at| (at, 0)).collect::<Vec<_>>());
    }
}

#[test]
fn two_restores_at_once_of_different_fields_of_one_word_keep_each_others() {
    let rig = Described::start(CONTROL, "", &[]);
    std::thread::scope(|scope| {
        for (field, greatest) in [("mode", 7), ("gain", 255)] {
            let rig = &rig;
            scope.spawn(move || {
                for round in 1..=30 {
                    let row = format!("board,register,value,snapshot\nb0,ctrl.{field},{},writable", round % greatest);
                    rig.setup.write_file(field, row);
                    rig.run(&format!("restore {field}")).success();
                    assert_eq!(rig.get(&format!("ctrl.{field}")), round % greatest);
                }
            });
        }
    });
}

#[test]
fn only_the_chip_registers_that_are_called_settings_are_restored() {
    let registers =
        "[device.dac]\nkind = 'opencores-i2c'\nmaster = 'i2c'\naddress = 0x50\nprescale = 1\nvalue_bytes = 2
        registers.level = { address = 0, kind = 'setting' }\nregisters.trim = { address = 2, kind = 'setting' }
        registers.temperature = { address = 4 }";
    let rig = Described::start(MASTERS, registers, &["i2c@0x50,busy=20ms"]);
    let names = ["dac.level", "dac.trim", "dac.temperature"];
    names.iter().for_each(|name| rig.set(name, 0x1234));
    rig.run("snapshot b0 --output s.csv").success();
    names.iter().for_each(|name| rig.set(name, 1));
    rig.run("diff s.csv").fails(1, &["dac.temperature  0x1234 -> 0x1", "3 differ"]);
    rig.run("restore s.csv").fails(0, &["no setting (dac.temperature)", "2 words"]);
    assert_eq!(names.map(|name| rig.get(name)), [0x1234, 0x1234, 1]);
}

/// By address: the bits that the table says can be both written and read. The test's own view of the table.
fn settings_of(table: &Table) -> BTreeMap<u32, u32> {
    let is_master = |path: &str| ["i2c", "spi."].iter().any(|word| path.to_lowercase().contains(word));
    let is_core = ["cmd_stat", "divider"].iter().any(|name| table.node(name).is_some());
    let leaves = || table.nodes().filter(|node| !node.is_group() && node.mode() != Mode::Group);
    let shunned: BTreeSet<_> = leaves()
        .filter(|node| node.mode() == Mode::Port || is_core || is_master(node.path()) && !node.path().contains("rst_"))
        .map(|node| node.address())
        .collect();
    let mut settings = BTreeMap::new();
    for node in leaves().filter(|node| node.permission() == Permission::ReadWrite && node.mode() != Mode::Port) {
        let words = if node.mode() == Mode::Block { node.size() } else { 1 };
        // Both ends and the middle of a block will do.
        for address in [0, words / 2, words - 1].map(|word| node.address() + u64::from(word)) {
            if !shunned.contains(&address) {
                *settings.entry(address as u32).or_default() |= node.mask();
            }
        }
    }
    settings
}

#[test]
fn on_every_real_table_a_restore_brings_the_settings_back_and_touches_nothing_else() {
    let Some(corpus) = corpus() else { return };
    let is_result = |path: &std::path::PathBuf| {
        path.extension().is_some_and(|it| it == "tsv") && !path.to_string_lossy().ends_with(".devices.tsv")
    };
    let tables: Vec<_> =
        files_below(&corpus).into_iter().filter(is_result).map(|path| path.with_extension("xml")).collect();
    assert!(tables.len() >= 30, "only {} tables were found", tables.len());
    let mut rig = Described::empty(1);
    let mut restored = 0;
    for path in tables {
        let table = Table::load(&path).unwrap();
        let settings = settings_of(&table);
        rig.use_table(&path, &[]);
        let word = |address: &u32| rig.get(&address.to_string());
        settings.keys().for_each(|&address| rig.set(&address.to_string(), pattern(2, address)[1]));
        let before: Vec<_> = settings.keys().map(word).collect();
        let _ = std::fs::remove_file(rig.setup.path("s.csv"));
        // The blocks of a few test tables have millions of words.
        let is_huge = |node: &crateway::Node| node.mode() == Mode::Block && node.size() > 1 << 16;
        let huge: Vec<_> = table.nodes().filter(is_huge).collect();
        let except: String = huge.iter().map(|node| format!(" --except {}", node.path())).collect();
        let taken = rig.run(&format!("snapshot b0 --blocks --output s.csv{except}"));
        if settings.is_empty() && taken.code == 1 {
            continue;
        }
        assert_eq!(taken.code, 0, "{path:?}: {taken:?}");
        let is_saved = |address: u32| {
            !huge.iter().any(|node| (node.address()..node.address() + u64::from(node.size())).contains(&address.into()))
        };
        let scrambled: Vec<_> =
            settings.iter().filter(|&(&address, _)| is_saved(address) && address % 3 != 1).collect();
        for &(address, bits) in &scrambled {
            rig.set(&address.to_string(), word(address) ^ bits);
        }
        rig.take_cycles(0);
        let ran = rig.run("restore s.csv");
        assert_eq!(ran.code, 0, "{path:?}: {ran:?}");
        let cycles = rig.take_cycles(0);
        let written: Vec<_> = cycles.iter().filter(|cycle| cycle.is_write).map(|cycle| &cycle.address).collect();
        assert_eq!(written, scrambled.iter().map(|(address, _)| *address).collect::<Vec<_>>(), "{path:?}");
        assert!(cycles.iter().all(|cycle| cycle.fault.is_none()), "{path:?}");
        for ((address, bits), before) in settings.iter().zip(before) {
            assert_eq!(word(address) & bits, before & bits, "{path:?} at {address:#x}");
        }
        restored += written.len();
    }
    assert!(restored > 400, "only {restored} words were restored");
}
