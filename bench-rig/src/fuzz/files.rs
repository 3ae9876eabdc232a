//! The files that users write. A form feed separates the files of one input.

use std::fs;
use std::path::Path;

use crateway::{Connections, Table};
use crateway_core::config::Config;
use crateway_core::config::allow_list::AllowList;
use crateway_plan::Plan;
use crateway_proto::uri::Uri;

const CONNECTIONS: &str = "<connections>
<connection id='crate01.slot03' uri='ipbusudp-2.0://127.0.0.1:1' address_table='file://board.xml'/>
<connection id='crate02.slot01' uri='litex://127.0.0.2:1' address_table='file://board.xml'/>
</connections>";

/// Writes each part of the input under its names, and gives `read` the folder.
fn in_files(input: &[u8], names: &[&[&str]], read: impl FnOnce(&Path)) {
    let folder = tempfile::tempdir().expect("there is room for a folder");
    for (part, names) in input.splitn(names.len(), |&byte| byte == 0xc).zip(names) {
        names.iter().for_each(|name| fs::write(folder.path().join(name), part).expect("there is room for a file"));
    }
    read(folder.path());
}

pub fn tables(input: &[u8]) {
    in_files(input, &[&["top.xml", "csr.csv", "csr.json"], &["channel.xml"]], |folder| {
        for table in ["top.xml", "csr.csv", "csr.json"].into_iter().flat_map(|name| Table::load(folder.join(name))) {
            if table.nodes().nth(10_000).is_none() {
                assert!(table.nodes().all(|node| !node.path().is_empty()));
                crateway_table::check(&table);
                table.nearest("ctrl.enabel");
            }
        }
        for connections in Connections::load(folder.join("top.xml")).iter() {
            connections.devices().for_each(|device| _ = (Uri::parse(device.uri()), connections.table(device)));
        }
    });
}

pub fn plans(input: &[u8]) {
    // A plan resolves the hosts in its URIs. Without a colon or an escape it can name none.
    let plan_bytes = input.iter().take_while(|&&byte| byte != 0xc).count();
    let input: Vec<u8> =
        (0..).zip(input).map(|(at, &byte)| if at < plan_bytes && byte == b'\\' { b' ' } else { byte }).collect();
    if crateway_text::decode(&input[..plan_bytes]).contains("://") {
        return;
    }
    let loaded = ["lut.bin", "lut.txt", "lut.mem", "lut.mif", "lut.coe"];
    in_files(&input, &[&["plan.toml"], &["thresholds.csv"], &loaded], |folder| {
        let fixed = [
            ("connections.xml", CONNECTIONS),
            ("board.xml", include_str!("../../../examples/crate/board.xml")),
            ("channel.xml", include_str!("../../../examples/crate/channel.xml")),
        ];
        fixed.iter().for_each(|(name, text)| fs::write(folder.join(name), text).expect("there is room for a file"));
        let _ = Plan::load_with(
            folder.join("plan.toml"),
            Connections::load(folder.join("connections.xml")).expect("it is valid"),
        );
    });
}

pub fn settings(input: &[u8]) {
    in_files(input, &[&["settings", "sys.config"], &["site.config"]], |folder| {
        let _ = (
            Config::load(&folder.join("settings")),
            Config::default().inherit_from_controlhub(&folder.join("sys.config")),
        );
        let _ = (
            AllowList::load(&folder.join("settings"), Default::default()),
            Uri::parse(&String::from_utf8_lossy(input)),
        );
    });
}
