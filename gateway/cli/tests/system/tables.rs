//! Address tables and connection files.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use crate::setup::*;

fn table_command(command: &str, files: &[(&str, &str)]) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    let ran = Ran::of(crateway(folder.path(), &format!("table {command} {}", files[0].0)).env("MODULE", "inner"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), files.len(), "something was run");
    ran
}

fn dump(text: &str) -> Ran {
    table_command("dump", &[("top.xml", text)])
}

fn rows(ran: Ran) -> Vec<String> {
    ran.success().lines().skip(1).map(|line| line.replace('\t', " ")).collect()
}

pub fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

/// It is other people's, and no part of the project. So even CI may lack it.
pub fn corpus() -> Option<PathBuf> {
    let corpus =
        std::env::var_os("CRATEWAY_TABLE_CORPUS").map_or(in_repository("../shared/address-tables"), PathBuf::from);
    if !corpus.is_dir() {
        say_skipped("the corpus of address tables, named by CRATEWAY_TABLE_CORPUS");
        return None;
    }
    Some(corpus)
}

#[test]
fn other_experiments_files_read_as_uhal_reads_them() {
    let Some(corpus) = corpus() else { return };
    let mut compared = 0;
    for path in files_below(&corpus) {
        let name = path.to_str().unwrap();
        let kinds = [(".devices.tsv", "devices"), (".tsv", "dump"), (".error", "dump")];
        let Some((stem, command)) =
            kinds.iter().find_map(|(suffix, command)| Some((name.strip_suffix(suffix)?, command)))
        else {
            continue;
        };
        let ran = Ran::of(crateway(&corpus, &format!("table {command}")).arg(format!("{stem}.xml")));
        let expected = fs::read_to_string(&path).unwrap();
        if name.ends_with(".error") {
            ran.fails(2, &[expected.split(['\'', '"']).nth(1).unwrap()])
        } else {
            assert!(ran.success() == expected, "{name} differs")
        }
        compared += 1;
    }
    assert!(compared >= 50, "only {compared} results were found");
}

#[test]
fn real_uhal_agrees_on_generated_tables() {
    let Some(mut compare) = peer("compare_tables.py") else { return };
    let summary = Ran::of(compare.args([CRATEWAY, "400"])).success();
    assert!(summary.starts_with("400 tables agree"), "{summary}");
}

#[test]
fn a_bad_permission_is_refused_with_file_and_line() {
    for permission in ["W", "bob", ""] {
        dump(&format!("<node>\n\n<node id='a' permission='{permission}'/></node>"))
            .fails(2, &["top.xml:3", "permission"]);
    }
}

#[test]
fn disjoint_fields_at_one_address_do_not_overlap() {
    let table = "<node><node id='a' address='4'><node id='x' mask='1'/></node><node id='b' address='4'><node id='y' mask='2'/></node></node>";
    assert!(table_command("check", &[("top.xml", table)]).success().contains("no faults"));
    table_command("check", &[("top.xml", &table.replace("'2'", "'3'"))]).fails(1, &["a.x", "b.y", "bits 0x00000001"]);
}

#[test]
fn check_names_each_fault_and_the_table_still_loads() {
    let fields: String = (0..5).map(|index| format!("<node id='r{index}' address='{index}' mask='0xf'/>")).collect();
    let table = format!(
        "<node><node id='one' address='1'/>\n<node id='two' address='1'/>
         <node id='narrow' address='0x1000' fwinfo='endpoint;width=6'><node id='ram' mode='block' size='0x440'/></node>
         <node id='crowded' address='0x2000' fwinfo='endpoint; width=2'>{fields}</node>
         <node id='roomy' address='0x3000' fwinfo='endpoint;width=3'>{fields}</node></node>"
    );
    let checked = table_command("check", &[("top.xml", &table)]);
    checked.fails(
        1,
        &["top.xml:2: \"two\" overlaps \"one\"", "\"narrow\" has width=6", "needs width=11", "\"crowded\" has width=2"],
    );
    assert_eq!((checked.out.lines().count(), rows(dump(&table)).len()), (3, 16));
}

#[test]
fn cycles_and_command_substitution_are_errors() {
    let including = |file: &str| format!("<node><node id='m' module='file://{file}'/></node>");
    dump(&including("top.xml")).fails(2, &["top.xml:1", "includes itself"]);
    table_command("dump", &[("top.xml", &including("b.xml")), ("b.xml", &including("./top.xml"))])
        .fails(2, &["b.xml:1", "includes itself"]);
    for command in ["$(touch${IFS}ran)", "`touch${IFS}ran`"] {
        dump(&including(command)).fails(2, &["command substitution"]);
    }
}

#[test]
fn tables_beyond_the_limits_are_refused() {
    dump(&"<node id='a'>".repeat(100_000)).fails(2, &["nested more than"]);
    let level =
        |next: usize| format!("<node>{}</node>", format!("<node id='m' module='file://{next}.xml'/>").repeat(10));
    let files: Vec<_> = (0..=30)
        .map(|depth| (format!("{depth}.xml"), if depth < 30 { level(depth + 1) } else { "<node/>".into() }))
        .collect();
    let files: Vec<_> = files.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
    table_command("dump", &files).fails(2, &["limit of 4000000 nodes"]);
}

#[test]
fn modules_are_found_by_variable_pattern_and_http() {
    const INNER: &str = "<node address='0x11' mask='0xf0'/>";
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/inner.xml", server.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut stream, _) = server.accept().unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{INNER}", INNER.len()).unwrap();
    });
    for module in ["file://${MODULE}.xml", "file://in*r.xm?;", "file:// $UNSET_VARIABLE./inner .xml", &url] {
        let top = format!("<node address='0x100'><node id='m' address='3' module='{module}'/></node>");
        let dumped = table_command("dump", &[("top.xml", &top), ("inner.xml", INNER)]);
        assert_eq!(rows(dumped), ["m 0x00000113 0x000000f0 SINGLE 1 READWRITE"], "{module}");
    }
}

#[test]
fn connection_files_skip_incomplete_entries_and_refuse_contradictions() {
    let entry = |id: &str, uri: &str| format!("<connection id='{id}' uri='{uri}' address_table='file://t.xml'/>\n");
    let devices =
        |entries: String| table_command("devices", &[("c.xml", &format!("<connections>\n{entries}</connections>"))]);
    let listed = devices(entry("b", "x&y") + &entry("B", "1") + &entry("B", "1") + "<connection id='c'/>");
    assert!(listed.err.contains("c.xml:5: skipped"), "{listed:?}");
    assert_eq!(rows(listed), ["B 1 file://t.xml", "b x&y file://t.xml"]);
    devices(entry("a", "1") + &entry("a", "2")).fails(2, &["c.xml:3", "defined differently at c.xml:2"]);
}
