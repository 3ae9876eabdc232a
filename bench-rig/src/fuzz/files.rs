//! The files that users write. A form feed separates the files of one input.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use crateway::{Board, Connections, Register, Table};
use crateway_core::config::Config;
use crateway_core::config::allow_list::AllowList;
use crateway_emulator::chips::ChipPlace;
use crateway_emulator::table::{Chips, Layout, TableBoard, load_values};
use crateway_plan::{Plan, Sampler, Snapshot};
use crateway_proto::uri::Uri;

const CONNECTIONS: &str = "<connections>
<connection id='crate01.slot03' uri='ipbusudp-2.0://127.0.0.1:1' address_table='file://board.xml'/>
<connection id='crate02.slot01' uri='litex://127.0.0.2:1' address_table='file://board.xml'/>
</connections>";

/// Writes each part of the input under its names, and gives `read` the folder.
pub(super) fn in_files(input: &[u8], names: &[&[&str]], read: impl FnOnce(&Path)) {
    let folder = tempfile::tempdir().expect("there is room for a folder");
    for (part, names) in input.splitn(names.len(), |&byte| byte == 0xc).zip(names) {
        for name in *names {
            fs::write(folder.path().join(name), part).expect("there is room for a file");
        }
    }
    read(folder.path());
}

pub fn tables(input: &[u8]) {
    in_files(input, &[&["top.xml", "csr.csv", "csr.json"], &["channel.xml"], &["top.registers.toml"]], |folder| {
        for table in ["top.xml", "csr.csv", "csr.json"].into_iter().flat_map(|name| Table::load(folder.join(name))) {
            if table.nodes().nth(10_000).is_none() {
                assert!(table.nodes().all(|node| !node.path().is_empty()));
                crateway_table::check(&table);
                table.nearest("ctrl.enabel");
                table.word_uses();
                for node in table.nodes() {
                    table.meaning_of(&node).show(node.address());
                }
            }
        }
        if let Ok(connections) = &Connections::load(folder.join("top.xml")) {
            for device in connections.devices() {
                let _ = (Uri::parse(device.uri()), connections.table(device));
            }
        }
    });
}

/// The register file of the example's table.
pub fn registers(input: &[u8]) {
    in_files(input, &[&["board.registers.toml"]], |folder| {
        add_crate(folder);
        let Ok(table) = Table::load(folder.join("board.xml")) else { return };
        for meaning in table.nodes().map(|node| table.meaning_of(&node)) {
            let _ = (meaning.show(0), meaning.show(u32::MAX.into()), meaning.converted_range());
        }
        let board = Board::new("ipbusudp-2.0://127.0.0.1:1").expect("it is valid").with_table(table);
        let _ = Sampler::new(&[board], &Default::default());
    });
}

pub fn plans(input: &[u8]) {
    // A plan resolves the hosts in its URIs. Without a colon or an escape it can name none.
    let plan_bytes = input.iter().take_while(|&&byte| byte != 0xc).count();
    let input: Vec<u8> =
        (0..).zip(input).map(|(at, &byte)| if at < plan_bytes && byte == b'\\' { b' ' } else { byte }).collect();
    if crateway_text::decode(Path::new(""), &input[..plan_bytes], "utf-8").is_ok_and(|plan| plan.contains("://")) {
        return;
    }
    let loaded = ["lut.bin", "lut.txt", "lut.mem", "lut.mif", "lut.coe"];
    in_files(&input, &[&["plan.toml"], &["thresholds.csv", "clock_a.txt"], &loaded, &["common.toml"]], |folder| {
        add_crate(folder);
        load_plan(folder, "plan.toml");
    });
}

fn add_crate(folder: &Path) {
    let fixed = [
        ("connections.xml", CONNECTIONS),
        ("board.xml", include_str!("../../../examples/crate/board.xml")),
        ("channel.xml", include_str!("../../../examples/crate/channel.xml")),
    ];
    for (name, text) in &fixed {
        fs::write(folder.join(name), text).expect("there is room for a file");
    }
}

fn load_plan(folder: &Path, name: &str) {
    let connections = Connections::load(folder.join("connections.xml")).expect("it is valid");
    if let Ok(plan) = Plan::load_with(folder.join(name), connections) {
        plan.list_writes(&mut std::io::sink()).expect("a sink takes everything");
    }
}

/// A plan of one step for the IPbus board.
fn load_step(folder: &Path, step: &str) {
    let clock = "[device.clock]\nkind = 'opencores-i2c'\nmaster = 'io.pll_i2c'\naddress = 0x68\npage_register = 1";
    let plan = format!("{clock}\n[[stage]]\nboards = 'crate01.*'\nsteps = [{{ {step} }}]");
    fs::write(folder.join("step.toml"), plan).expect("there is room for a file");
    load_plan(folder, "step.toml");
}

/// Files for `load`. The first byte chooses the name and the radix.
pub fn words(input: &[u8]) {
    let Some((&choice, text)) = input.split_first() else { return };
    let name = ["lut.txt", "lut.mem", "lut.mif", "lut.coe"][usize::from(choice) % 4];
    let radix = ["", ", radix = 2", ", radix = 10", ", radix = 16", ", bytes = 'big'"][usize::from(choice) / 4 % 5];
    in_files(text, &[&[name]], |folder| {
        add_crate(folder);
        load_step(folder, &format!("load = 'lut', file = '{name}'{radix}"));
    });
}

/// One file as a snapshot, a schedule, a register file, a board's values, settings, a chip's settings and rows, and its text as a name.
pub fn sheets(input: &[u8]) {
    in_files(input, &[&["sheet.csv"]], |folder| {
        let sheet = folder.join("sheet.csv");
        add_crate(folder);
        if let Ok(snapshot) = Snapshot::load(&sheet) {
            snapshot.write_csv(std::io::sink()).expect("a sink takes everything");
        }
        let _ = crateway::read_schedule(&sheet);
        let _ = Table::load_with_registers(folder.join("board.xml"), Some(&sheet)).map(|table| Layout::new(table, 1));
        let table = Table::load(folder.join("board.xml")).expect("it is valid");
        let chips = Chips { i2c: vec!["io.uid_i2c@0x50".parse().expect("it is valid")], ..Chips::default() };
        let board =
            TableBoard::new(Arc::new(Layout::new(table.clone(), 1)), &chips).expect("the table has that master");
        let _ = load_values(&sheet, &mut [board]);
        load_step(folder, "apply = 'sheet.csv'");
        load_step(folder, "apply = 'sheet.csv', device = 'clock', verify = true");
        load_step(
            folder,
            "for = 'row', rows = 'sheet.csv', steps = [{ write = 'lut[{row.index}]', value = 'row.value' }]",
        );

        let name = String::from_utf8_lossy(input);
        let board = Board::new("etherbone://127.0.0.1:1").expect("it is valid").with_table(table);
        let _ = (name.parse::<ChipPlace>(), board.span_of(Register::parse(&name, &board)));
    });
}

pub fn settings(input: &[u8]) {
    in_files(input, &[&["settings", "sys.config"], &["site.config"]], |folder| {
        let _ = (
            crateway_fronts::settings::DaemonSettings::load(&folder.join("settings")),
            Config::default().inherit_from_controlhub(&folder.join("sys.config")),
        );
        let _ = (
            AllowList::load(&folder.join("settings"), Default::default()),
            Uri::parse(&String::from_utf8_lossy(input)),
        );
    });
}
