//! Chips, plans that use what they read, and boards made from a table.

use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crateway::{Chip, ChipSettings, Table};
use crateway_emulator::bus::Bus;
use crateway_emulator::chips::BusTrouble;
use crateway_emulator::rack::{Faults, Rack};
use crateway_emulator::table::{Chips, Layout, TableBoard, load_values};
use serde_json::json;

use crate::libraries::{assert_passes_silently, compile, python};
use crate::setup::*;

const UID_MASTER: u32 = 0x2008;
const I2C: &str = "i2c crate01.slot01 io.uid_i2c --connections connections.xml";

/// The example's crate, with its files in the daemon's folder.
pub struct Crate {
    pub setup: Setup,
    boards: Vec<Arc<Mutex<TableBoard>>>,
}

impl Crate {
    pub fn start(options: Options) -> Crate {
        let example = in_repository("examples/crate");
        let layout = Arc::new(Layout::new(Table::load(example.join("board.xml")).unwrap(), 1));
        let i2c = ["io.uid_i2c@0x50", "io.uid_i2c@0x74,bytes=0", "io.pll_i2c@0x68,page=1"];
        let chips = Chips {
            i2c: i2c.map(|chip| chip.parse().unwrap()).into(),
            spi: vec!["io.spi@2".parse().unwrap()],
            i2c_byte_time: Duration::from_micros(90),
            ..Chips::default()
        };
        let mut boards: Vec<_> =
            (0..options.boards).map(|_| TableBoard::new(layout.clone(), &chips).unwrap()).collect();
        load_values(&example.join("emulated.csv"), &mut boards).unwrap();
        let boards: Vec<_> = boards.into_iter().map(|board| Arc::new(Mutex::new(board))).collect();
        let setup = options.start_with(|first| {
            let mut rack = Rack::ipbus2(first, boards.len(), Default::default());
            boards.iter().enumerate().for_each(|(index, board)| *rack.bus(index) = Bus::of_device(board.clone()));
            rack
        });
        for file in fs::read_dir(example).unwrap().flatten() {
            fs::copy(file.path(), setup.daemon.folder.path().join(file.file_name())).unwrap();
        }
        let entry = |index: usize| {
            let uri = setup.uri(index);
            format!("<connection id='crate01.slot{:02}' uri='{uri}' address_table='file://board.xml'/>", index + 1)
        };
        let entries: String = (0..boards.len()).map(entry).collect();
        setup.write_file("connections.xml", format!("<connections>{entries}</connections>"));
        Crate { setup, boards }
    }

    pub fn get(&self, board: usize, name: &str) -> u32 {
        self.boards[board].lock().unwrap().get(name).unwrap()
    }

    pub fn set(&self, board: usize, name: &str, value: u32) {
        self.boards[board].lock().unwrap().set(name, value).unwrap();
    }

    fn with_master<R>(&self, act: impl FnOnce(&mut crateway_emulator::chips::I2cMaster) -> R) -> R {
        act(self.boards[0].lock().unwrap().i2c.get_mut(&UID_MASTER).unwrap())
    }

    /// The first step is on line 4.
    pub fn configure(&self, steps: &str, rest: &str, flags: &str) -> Ran {
        let stage = format!("[[stage]]\nboards = '*'\nsteps = [{steps}]");
        self.setup.write_file("test.toml", format!("connections = 'connections.xml'\n{stage}\n{rest}"));
        self.setup.run(&format!("configure test.toml {flags}"))
    }
}

#[test]
fn the_example_gives_each_board_the_clock_that_its_prom_asks_for() {
    for link in links() {
        let rig = Crate::start(Options { faults: Faults::loss(0.02), ..link.options() });
        let listed = rig.setup.run("configure bring-up.toml --dry-run --list --boards *01").success();
        assert!(
            listed.contains("io.serial at 0x00002002 = a value from uid") && !listed.contains("slot02"),
            "{listed}"
        );
        let report = rig.setup.run("configure bring-up.toml --json");
        assert_eq!(report.code, 0, "{report:?}");
        for (board, expected) in [(0, [0x28, 0xc3, 17]), (1, [0x32, 0xc3, 42])] {
            let names = ["io.pll_i2c@0x68[0x235]", "io.pll_i2c@0x68[0xb24]", "io.serial"];
            assert_eq!(names.map(|name| rig.get(board, name)), expected);
        }
        let second = &report.json()["boards"]["crate01.slot02"];
        assert_eq!(second["values"]["uid"], json!([0, 0, 0, 0, 2, 42]));
        assert_eq!(second["optional_failures"][0]["register"], "io.stat.sfp_lost");
        assert!(rig.with_master(|master| master.is_idle() && master.commands_too_early == 0));
    }
}

#[test]
fn each_fault_of_an_i2c_bus_is_named_and_the_bus_is_left_idle() {
    let rig = Crate::start(Link::Loopback.options());
    let run = |order: &str| rig.setup.run(&format!("{I2C} {order}"));
    run("read 0x50 0xff").fails(1, &["not set up"]);
    assert_eq!(run("scan --prescale 64").success(), "0x50\n0x74\n");
    run("write 0x74 4").success();
    run("write 0x50 0xfc 7 8").success();
    assert_eq!(run("read 0x50 0xfc --count 4").success(), "0x07\n0x08\n0x01\n0x11\n");
    for (trouble, address, cause) in [
        (None, 0x51, "acknowledge"),
        (Some(BusTrouble::OtherMaster), 0x50, "arbitration"),
        (Some(BusTrouble::ClockHeldLow), 0x50, "stuck"),
    ] {
        assert!(rig.with_master(|master| master.is_idle()), "before {cause}");
        rig.with_master(|master| master.trouble = trouble);
        run(&format!("write {address} 0 1")).fails(1, &[cause, "io.uid_i2c"]);
    }
    assert_eq!(rig.get(0, "io.uid_i2c@0x50[0]"), 0);
    rig.setup.run("i2c crate01.slot01 id --connections connections.xml scan").fails(2, &["too small"]);

    let spi = |order: &str| {
        rig.setup.run(&format!("spi crate01.slot01 io.spi --prescale 4 --connections connections.xml {order}"))
    };
    spi("write 2 0x10 1 2 3 4 5 6").success();
    assert_eq!(spi("read 2 0x94 --count 2").success(), "0x05\n0x06\n");
}

#[test]
fn clients_on_one_i2c_bus_do_not_garble_each_other() {
    let rig = Crate::start(Options { faults: Faults::loss(0.01), ..Link::Loopback.options() });
    let board = rig.setup.board(0).with_table(Table::load(rig.setup.path("board.xml")).unwrap());
    let mut settings = ChipSettings::default();
    settings.prescale = Some(64);
    settings.page_register = Some(1);
    let chip = Chip::i2c(&board, "io.pll_i2c", 0x68, settings).unwrap();
    let client = |mut gateway: crateway::Gateway, page: u8| {
        for round in 0..40 {
            let register = u32::from(page) << 8 | 0x20;
            gateway.chip_write(&board, &chip, register, &[page, round]).unwrap();
            assert_eq!(gateway.chip_read(&board, &chip, register, 2).unwrap(), [page, round]);
        }
    };
    std::thread::scope(|scope| {
        for (gateway, page) in (0..3).map(|page| (rig.setup.client(), page)) {
            scope.spawn(move || client(gateway, page));
        }
    });
}

#[test]
fn a_value_that_does_not_fit_fails_its_board_and_redo_runs_only_that_one() {
    let rig = Crate::start(Link::Loopback.options());
    let steps = "{ modify = 'trigger_delay', add = 1 }, { read = 'io.serial', as = 'n' }, \
                 { write = 'ctrl.mode', value = 'n + more' }";
    let run = |flags: &str| rig.configure(steps, "[variables]\nmore = 0", flags);
    rig.set(1, "io.serial", 8);
    let first = run("--json");
    first.fails(1, &["bad_value"]);
    rig.setup.write_file("report.json", &first.out);
    run("--redo report.json --set more=-3").success();
    assert_eq!([0, 1].map(|board| (rig.get(board, "trigger_delay"), rig.get(board, "ctrl.mode"))), [(1, 0), (2, 5)]);

    rig.setup.write_file("report.json", first.out.replace("\"failed\"", "\"unknown\""));
    run("--redo report.json").fails(2, &["--redo-unknown"]);
    run("--set mroe=1").fails(2, &["mroe"]);
    assert_eq!(rig.get(1, "trigger_delay"), 2);
    run("--redo report.json --redo-unknown --set more=-8").success();
    assert_eq!(rig.get(1, "trigger_delay"), 3);
}

#[test]
fn retries_rows_includes_and_required_stages() {
    let rig = Crate::start(Link::Loopback.options());
    rig.setup.write_file("delays.csv", "Delays\nChannel;Delay\n1;11\n3;33\n");
    rig.setup.write_file("common.toml", "[sequence.count]\nsteps = [{ modify = '{what}', add = 1 }]");
    rig.set(1, "io.stat.locked", 0);
    let plan = "connections = 'connections.xml'\ninclude = ['common.toml']
        [[stage]]\nboards = '*'\nrequired = true\nsteps = [
          { for = 'row', rows = 'delays.csv', steps = [{ write = 'channels.ch{row.channel}.threshold', value = 'row.delay' }] },
          { retry = 3, steps = [{ call = 'count', with = { what = 'trigger_delay' } }, { check = 'io.stat.locked', equals = 1 }] },
        ]
        [[stage]]\nboards = '*'\nsteps = [{ write = 'ctrl.enable', value = 1 }]";
    rig.setup.write_file("test.toml", plan);
    rig.setup.run("configure test.toml").fails(1, &["required stage"]);
    let state = |board| ["channels.ch3.threshold", "trigger_delay", "ctrl.enable"].map(|name| rig.get(board, name));
    assert_eq!([state(0), state(1)], [[33, 1, 0], [33, 3, 0]]);
}

#[test]
fn an_unknown_outcome_is_neither_retried_nor_optional() {
    let rig = Crate::start(Link::Loopback.options());
    rig.configure("{ read = 'id' }", "", "").success();
    rig.setup.drop_when(|direction, _| direction == crateway_emulator::rack::Direction::FromBoard);
    let steps = "{ retry = 3, optional = true, steps = [{ modify = 'trigger_delay', add = 1 }] }";
    rig.configure(steps, "", "").fails(3, &["unknown"]);
    assert_eq!(rig.get(0, "trigger_delay"), 1);
}

#[test]
fn faults_in_any_branch_are_refused_with_their_place_before_the_first_packet() {
    let rig = Crate::start(Link::Loopback.options());
    let device = "[device.d]\nkind = 'opencores-i2c'\nmaster = 'id'\naddress = 1";
    let circle = "[sequence.a]\nsteps = [{ call = 'b' }]\n[sequence.b]\nsteps = [{ call = 'a' }]";
    for (steps, rest, words) in [
        ("{ write = 'nothing', value = 1, when = '0' }", "", ["test.toml:4", "nothing"]),
        ("{ read = 'id', as = 'n' }, { write = 'ctrl', value = 'm', when = 'n == 3' }", "", ["test.toml:4", "\"m\""]),
        ("{ read = 'id', as = 'n' }, { write = 'channels.ch{n}.threshold', value = 1 }", "", ["test.toml:4", "read"]),
        ("{ call = 'a' }", circle, ["test.toml:8", "a -> b -> a"]),
        ("{ read = '0', device = 'd' }", device, ["test.toml:", "too small"]),
    ] {
        rig.configure(steps, rest, "").fails(2, &words);
    }
    rig.setup.write_file("a.toml", "include = ['b.toml']\n[[stage]]\nboards = '*'\nsteps = []");
    rig.setup.write_file("b.toml", "\ninclude = ['a.toml']");
    rig.setup.run("configure a.toml").fails(2, &["b.toml:2"]);
    assert!(rig.setup.daemon.status().boards.is_empty());
}

#[test]
fn a_board_from_a_table_keeps_its_permissions_whoever_asks() {
    let rig = Crate::start(Link::Loopback.options());
    let run = |order: &str| rig.setup.run(&order.replace("URI", &rig.setup.uri(0)));
    run("write URI 0x1003 1").fails(1, &["bus error"]);
    run("read URI 0x1004").fails(1, &["bus error"]);
    run("write URI 0x1001 --fifo 5 6").success();
    assert_eq!(run("read URI 0x1001 --fifo --count 2").success(), "0x00000005\n0x00000006\n");
    run("write URI 0x2001 0").fails(1, &["bus error"]);
    assert_eq!(rig.get(0, "io.stat.locked"), 1);
}

#[test]
fn cpp_and_python_have_nodes_chips_and_options_and_python_its_own_boards() {
    let rig = Crate::start(Link::Loopback.options());
    let cpp = compile(&rig.setup, ["c++", "-std=c++17"], "gateway/cli/tests/programs/bring_up.cpp");
    for mut program in cpp.into_iter().chain(python(&rig.setup, "gateway/cli/tests/programs/bring_up.py")) {
        assert_passes_silently(&mut program);
    }
}
