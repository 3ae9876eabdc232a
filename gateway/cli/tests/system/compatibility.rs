//! What a release has offered stays: `tests/stored/` holds files that users may have saved, and lists
//! of the names that releases have documented. At a release, CRATEWAY_UPDATE_STORED=1 adds the new ones.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crateway_core::config::ethers::Ethers;
use crateway_proto::net::Mac;
use crateway_rig::process::Child;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::access_control::make_certificates;
use crate::setup::*;

#[path = "../stored/6ceb1bf/program.rs"]
mod rust_program;

fn stored(name: &str) -> PathBuf {
    in_repository("gateway/cli/tests/stored").join(name)
}

fn stored_json(name: &str) -> Value {
    serde_json::from_str(&fs::read_to_string(stored(name)).unwrap()).unwrap()
}

/// For tests that write to the files, or beside them.
fn copy_stored(name: &str, folder: &Path) {
    for file in fs::read_dir(stored(name)).unwrap().flatten() {
        fs::copy(file.path(), folder.join(file.file_name())).unwrap();
    }
}

/// It has a network of its own for the stored addresses, and waits for a board whose process is slow to run.
fn patient_setup() -> Setup {
    Options { config: "[[board]]\nmatch = '*'\ntimeout = '2s'".to_owned(), ..Link::Socket.options() }.start()
}

/// Copies the stored files to the daemon's folder, and starts the board of their table.
fn start_stored_board(setup: &Setup, name: &str, chips: &str) -> Child {
    copy_stored(name, &setup.path(""));
    let arguments = format!("emulate --first 127.0.1.1:50001 --table table.xml --values values.csv {chips}");
    Child::spawn_ready(&mut crateway(&setup.path(""), &arguments)).unwrap().0
}

fn run_connected(setup: &Setup, arguments: &str) -> Ran {
    Ran::of(setup.command(arguments).env("CRATEWAY_CONNECTIONS", "connections.xml"))
}

/// Lets `monitor` add one period to a stored log, and returns the new rows without their times.
fn rows_added_to_log(setup: &Setup, registers: &str) -> Vec<String> {
    let before = fs::read_to_string(setup.path("monitor.csv")).unwrap();
    run_connected(setup, &format!("monitor b1 {registers} --count 1 --csv monitor.csv")).success();
    let after = fs::read_to_string(setup.path("monitor.csv")).unwrap();
    let added = after.strip_prefix(before.as_str()).expect("the stored rows stay");
    let mut rows: Vec<_> = added.lines().map(|row| row.split_once(',').unwrap().1.to_owned()).collect();
    rows.sort();
    rows
}

/// Later releases may add fields, and reword messages.
#[track_caller]
fn assert_holds(current: &Value, earlier: &Value) {
    let current = leaves(current, "");
    for leaf in leaves(earlier, "") {
        assert!(leaf.0.ends_with(".message") || current.contains(&leaf), "no {leaf:?} in {current:#?}");
    }
}

#[track_caller]
pub fn assert_still_there(list: &str, current: impl IntoIterator<Item = String>) {
    let promised: BTreeSet<_> =
        fs::read_to_string(stored(list)).unwrap_or_default().lines().map(str::to_owned).collect();
    let current: BTreeSet<_> = current.into_iter().collect();
    assert!(promised.is_subset(&current), "gone from {list}: {:#?}", &promised - &current);
    if std::env::var_os("CRATEWAY_UPDATE_STORED").is_some() {
        fs::write(stored(list), current.iter().map(|line| format!("{line}\n")).collect::<String>()).unwrap();
    }
}

/// Each leaf with its path.
fn leaves(value: &Value, path: &str) -> Vec<(String, Value)> {
    match value {
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, value)| leaves(value, &format!("{path}.{key}"))).collect()
        }
        Value::Array(items) if items.iter().all(Value::is_object) => {
            items.iter().flat_map(|item| leaves(item, &format!("{path}[]"))).collect()
        }
        leaf => vec![(path.to_owned(), leaf.clone())],
    }
}

#[test]
fn stored_settings_and_plans_still_give_the_same_report_and_status() {
    if !has_root() {
        return;
    }
    let setup = Link::Socket.start();
    let folder = stored("6ceb1bf");
    let run = |arguments: &str| {
        let mut command = crateway(&folder, arguments);
        command.arg("--socket").arg(setup.path("other.sock"));
        command
    };
    let _daemon = Child::spawn_ready(run("serve --config gateway.toml").stderr(Stdio::null())).unwrap();
    let report = leaves(&Ran::of(&mut run("configure plan.toml --json")).json(), "");
    let varies = |path: &str| [".seconds", ".plan.file"].contains(&path) || path.ends_with(".message");
    assert_still_there(
        "report.txt",
        report.into_iter().map(|(path, value)| if varies(&path) { path } else { format!("{path} = {value}") }),
    );
    assert_still_there(
        "status.txt",
        leaves(&Ran::of(&mut run("status --json")).json(), "").into_iter().map(|(path, _)| path),
    );
}

/// The list was made by the first release.
#[test]
fn stored_data_files_still_give_the_same_words() {
    let setup = Link::Loopback.start();
    copy_stored("6ceb1bf/data", &setup.path(""));
    let entry = format!("<connection id='b1' uri='{}' address_table='file://table.xml'/>", setup.uri(0));
    setup.write_file("connections.xml", format!("<connections>{entry}</connections>"));
    // The changelog's step for UTF-16 without a mark.
    for (name, mark) in [("table.xml", [0xff, 0xfe]), ("utf-16-unmarked.txt", [0xfe, 0xff])] {
        setup.run("configure plan.toml").fails(2, &[name, "UTF-16 without a byte order mark"]);
        setup.write_file(name, [&mark[..], &fs::read(setup.path(name)).unwrap()].concat());
    }
    let values = leaves(&setup.run("configure plan.toml --json").json()["boards"]["b1"]["values"], "");
    assert_still_there("words.txt", values.into_iter().map(|(name, words)| format!("{name} = {words}")));
}

#[test]
fn stored_chip_plans_snapshots_values_and_schedules_still_mean_the_same() {
    if !has_root() {
        return;
    }
    // It gives the stored addresses a network of their own.
    let setup = Link::Socket.start();
    let folder = stored("3a078d8");
    let run = |arguments: &str| {
        let mut command = crateway(&folder, arguments);
        command.env("CRATEWAY_SOCKET", setup.path("other.sock")).env("CRATEWAY_CONNECTIONS", "connections.xml");
        command
    };
    let mut boards = Command::new(Path::new(CRATEWAY).with_file_name("crateway-rig"));
    let arguments = "boards --first 127.0.1.1:50001 --table table.xml --values values.csv --i2c i2c@0x68,page=1";
    let _boards = Child::spawn_ready(boards.current_dir(&folder).args(arguments.split(' '))).unwrap();
    let _daemon = Child::spawn_ready(run("serve --config gateway.toml").stderr(Stdio::null())).unwrap();

    let report = leaves(&Ran::of(&mut run("configure plan.toml --redo report.json --json")).json()["boards"], "");
    let lasting = report.into_iter().filter(|(path, _)| !path.ends_with(".message"));
    assert_still_there("chips.txt", lasting.map(|(path, value)| format!("{path} = {value}")));
    Ran::of(&mut run("diff snapshot.csv")).success();
    Ran::of(&mut run("write b1 gain 1")).success();
    Ran::of(&mut run("diff snapshot.csv")).fails(1, &["gain  0x9 -> 0x1"]);
    Ran::of(&mut run("configure restore.toml")).success();
    Ran::of(&mut run("diff snapshot.csv")).success();

    let messages = crateway::read_schedule(&folder.join("schedule.csv")).unwrap();
    let messages: Vec<_> = messages.iter().map(|it| (it.id, it.parameter, it.deadline)).collect();
    assert_eq!(messages, [(0x112c_0ff0_0010_0040, 7, 2000), (5, 0, 1000)]);
}

#[test]
fn a_report_of_the_first_format_still_tells_which_board_to_redo() {
    if !has_root() {
        return;
    }
    let setup = Link::Socket.start();
    let mut redo = crateway(&stored("6ceb1bf"), "configure plan.toml --redo report.json --json");
    let boards = Ran::of(redo.env("CRATEWAY_SOCKET", setup.daemon.socket())).json()["boards"].clone();
    assert!(boards["a"].is_null(), "{boards}");
    assert_holds(&boards["b"], &stored_json("6ceb1bf/report.json")["boards"]["b"]);
}

#[test]
fn a_report_a_snapshot_and_a_monitor_log_from_before_register_files_still_open_whole() {
    if !has_root() {
        return;
    }
    let setup = patient_setup();
    let _board = start_stored_board(&setup, "3a078d8", "--i2c i2c@0x68,page=1");
    let run = |arguments: &str| run_connected(&setup, arguments);

    let redone = run("configure plan.toml --redo done-report.json --json");
    assert_eq!((redone.code, &redone.json()["boards"]), (0, &json!({})));

    assert_eq!(crateway_plan::Snapshot::load(setup.path("blocks-snapshot.csv")).unwrap().readings().count(), 20);
    run("diff blocks-snapshot.csv").fails(1, &["gain  0x9 -> 0x0", "lut[13]  0x29 -> 0x0", "12 differ"]);
    run("restore blocks-snapshot.csv").success();
    run("diff blocks-snapshot.csv").success();
    assert_eq!(run("read b1 lut[12] --count 2").success(), "0x00000028\n0x00000029\n");

    assert_eq!(rows_added_to_log(&setup, "gain id"), ["b1,gain,9,", "b1,id,464374526,"]);
    assert_holds(
        &run("configure plan.toml --json").json()["boards"],
        &stored_json("3a078d8/done-report.json")["boards"],
    );
}

const CHIPS_OF_REGISTER_FILE: &str = "--i2c i2c@0x51,page=0x7f --spi spi@0 --spi spi@1,framing=si534x";

#[test]
fn a_stored_register_file_still_means_the_same() {
    let dump = Ran::of(&mut crateway(&stored("0.2.0"), "table dump table.xml --json")).json();
    let expected = json!({
        "ctrl.reset": { "kind": "action" },
        "gain": { "kind": "setting" },
        "temperature": {
            "signed": true,
            "formula": "val / 4",
            "unit": "C",
            "warn": { "above": 70.0, "below": 5.0 },
            "alarm": { "above": 85.0, "below": -10.0 }
        },
        "state": { "kind": "status", "names": { "0": "idle", "8": "ready" } },
        "errors": { "kind": "clears-on-read" },
        "ram.pointer": { "kind": "pointer" },
        "mask_w": { "read_back": "mask_r" },
        "sensor.supply": { "address": 96, "value_bytes": 2, "kind": "status", "formula": "val / 1000", "unit": "V" },
        "sensor.limit": { "address": 16, "kind": "setting" },
        "sensor.flags": { "address": 112, "value_bytes": 1 },
        "adc.id": { "address": 1 },
        "clock.part": { "address": 2 }
    });
    for (path, fields) in expected.as_object().unwrap() {
        let node = dump.as_array().unwrap().iter().find(|node| node["path"] == path.as_str());
        assert_holds(node.expect(path), fields);
    }
    let table = crateway::Table::load(stored("0.2.0/table.xml")).unwrap();
    assert_eq!(table.meaning("temperature").unwrap().every, Some(Duration::from_secs(10)));
}

#[test]
fn a_stored_snapshot_report_and_monitor_log_with_a_register_file_still_open_whole() {
    if !has_root() {
        return;
    }
    let setup = patient_setup();
    let _board = start_stored_board(&setup, "0.2.0", CHIPS_OF_REGISTER_FILE);
    let run = |arguments: &str| run_connected(&setup, arguments);

    // The rows that agree include one of each chip, and the register that reads back elsewhere.
    assert_eq!(crateway_plan::Snapshot::load(setup.path("snapshot.csv")).unwrap().readings().count(), 12);
    let taken = "2026-12-31T11:28:52Z";
    run("diff snapshot.csv").fails(1, &[taken, "sensor.limit  0x1234 -> 0x0", "4 differ, 0 could not be compared"]);
    run("restore snapshot.csv").success();
    run("diff snapshot.csv").success();
    assert_eq!(run("i2c b1 i2c read 0x51 0x10 --count 2").success(), "0x12\n0x34\n");

    // Only the report has the value of `--set`, which the plan writes here.
    run("write b1 gain 2").success();
    let (redone, earlier) =
        (run("configure plan.toml --redo report.json --json").json(), stored_json("0.2.0/report.json"));
    assert_holds(&redone["boards"], &earlier["boards"]);
    assert_holds(&redone["plan"], &json!({ "checksum": earlier["plan"]["checksum"], "set": { "level": "9" } }));

    assert_eq!(
        rows_added_to_log(&setup, "gain temperature state"),
        ["b1,gain,9,,,,,", "b1,state,8,,8,,ready,ok", "b1,temperature,4092,,-1,C,,warning"]
    );
}

fn entries_in(printed: &str) -> Vec<Value> {
    printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_stored_journal_still_gives_every_kind_of_entry() {
    let folder = TempDir::new().unwrap();
    copy_stored("0.2.0", folder.path());
    let arguments = "journal --file journal.sqlite --connections connections.xml --json";
    let entries = entries_in(&Ran::of(&mut crateway(folder.path(), arguments)).success());
    let expected = [
        json!({ "kind": "start", "time": "2026-12-31T11:28:52.413470Z", "user": "(gateway)", "board": null }),
        json!({ "kind": "note", "detail": "plan /srv/crate/short.toml (CRC-32 b23dd88c) --set level=9, on 1 boards" }),
        json!({ "kind": "write", "user": "root", "program": "pid 28129, crateway", "board": "b1", "value": 9 }),
        json!({ "kind": "write", "register": "gain", "address": 1, "value": 7, "before": 9, "outcome": "done" }),
        json!({ "kind": "modify", "mask": u32::MAX, "value": 9, "before": 7, "detail": "add 2" }),
        json!({ "kind": "write", "register": "lut", "count": 3, "value": null, "checksum": 0xb0e0_2293_u32 }),
        json!({ "kind": "write", "address": 0x99, "outcome": "failed", "cause": "bus_error" }),
        json!({ "kind": "write_configuration", "address": 0, "value": 1 }),
        json!({ "kind": "reset", "board": "b1" }),
        json!({ "kind": "reserve", "detail": "by root until 2026-12-31T12:28:52Z: timing scan" }),
        json!({ "kind": "release", "user": "root", "board": "b1" }),
        json!({ "kind": "reserve", "user": "CN=friend" }),
        json!({ "kind": "break", "detail": "it was reserved by CN=friend until 2026-12-31T12:28:52Z: pedestal run" }),
        json!({ "kind": "gap", "count": null }),
        json!({ "kind": "start" }),
        json!({ "kind": "stop", "number": 16 }),
    ];
    assert_eq!(entries.len(), expected.len());
    for (entry, fields) in entries.iter().zip(&expected) {
        assert_holds(entry, fields);
    }
}

#[test]
fn a_stored_ethers_file_still_gives_the_same_addresses() {
    let ethers = Ethers::load(&stored("0.2.0/ethers")).unwrap();
    assert_eq!(ethers.address_of(Mac([8, 0, 0x30, 0xf1, 0, 1])), Some(Ipv4Addr::new(192, 168, 200, 2)));
    assert_eq!(ethers.address_of(Mac([8, 0, 0x30, 0xf1, 0, 10])), Some(Ipv4Addr::new(192, 168, 200, 3)));
}

#[test]
fn a_gateway_goes_on_with_stored_settings_reservations_and_journal_and_serves_a_stored_tls_client() {
    if !has_root() || !has_tool("openssl") {
        return;
    }
    let setup = patient_setup();
    let _board = start_stored_board(&setup, "0.2.0", CHIPS_OF_REGISTER_FILE);
    make_certificates(&setup);
    // They would have run out.
    let reservations = fs::read_to_string(setup.path("reservations.json")).unwrap();
    setup.write_file("reservations.json", reservations.replace("\"2027-", "\"2127-"));
    let mut serve = crateway(&setup.path(""), "serve --config gateway.toml --socket other.sock");
    let _daemon = Child::spawn_ready(serve.env("STATE_DIRECTORY", setup.path("")).stderr(Stdio::null())).unwrap();
    let local = |arguments: &str| Ran::of(setup.command(arguments).env("CRATEWAY_SOCKET", "other.sock"));
    // To a client of the setup's own daemon, the stored gateway is another host's.
    let remote = |arguments: &str| Ran::of(setup.command(arguments).env("CRATEWAY_TLS", "tls.toml"));
    let [first, second] = ["ipbusudp-2.0://127.0.1.1:50001", "ipbusudp-2.0://127.0.1.2:50001"];

    let held = json!({ "reservations": [
        { "uri": first, "user": "root", "why": "timing scan", "until": "2127-01-30T11:28:53Z" },
        { "uri": second, "user": "CN=friend", "why": "pedestal run", "until": "2127-01-30T11:28:53Z" }
    ] });
    assert_holds(&local("status --json").json(), &held);
    local(&format!("write {second} 1 5")).fails(1, &["reserved", "CN=friend"]);
    remote(&format!("write {first}?via=localhost 1 5")).fails(1, &["reserved", "root"]);
    remote(&format!("release {second}?via=localhost")).success();
    // The certificate does not have this name, so it works only since the client's file lists it as plain.
    assert_eq!(remote(&format!("read {first}?via=127.0.0.1 3")).success(), "0x00000008\n");

    local(&format!("write {first} 1 77")).success();
    eventually("the write follows the stored entries", || {
        let entries = entries_in(&local("journal --json").success());
        entries.iter().skip(16).any(|entry| entry["value"] == 77)
    });
}

#[test]
fn a_stored_rust_program_still_compiles_and_passes() {
    if has_root() {
        let setup = Link::Socket.start();
        rust_program::run(&stored("6ceb1bf"), &setup.daemon.socket()).unwrap();
    }
}

fn flags_of(command: &str) -> Vec<String> {
    let help = Ran::of(&mut crateway(Path::new("."), &format!("{command} -h"))).success();
    let section =
        |title: &str| help.split("\n\n").find_map(|section| section.strip_prefix(title)).unwrap_or_default().to_owned();
    let options = section("Options:");
    let commands = section("Commands:");
    let flags = options
        .lines()
        .filter_map(|line| line.strip_prefix("      --")?.split(' ').next())
        .map(|flag| format!("{command} --{flag}"));
    let commands = commands
        .lines()
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|name| !["", "help"].contains(name));
    flags
        .chain(commands.flat_map(|name| flags_of(&format!("{command} {name}"))))
        .map(|line| line.trim().to_owned())
        .collect()
}

#[test]
fn commands_and_flags() {
    assert_still_there("flags.txt", flags_of(""));
}

#[test]
fn the_c_header_and_the_soname() {
    let header = fs::read_to_string(in_repository("gateway/c/include/crateway.h")).unwrap();
    let lines = header.lines().map(|line| line.split("//").next().unwrap().trim().to_owned() + " ");
    let code: String = lines
        .map(|line| {
            if line.starts_with('#') || line.ends_with("; ") || line.starts_with("CRATEWAY_") || line.ends_with("{ ") {
                line + "\n"
            } else {
                line
            }
        })
        .collect();
    // A field is listed with its place, so that one may be added only at the end.
    let mut within = None;
    let mut place = 0;
    let declarations = code.lines().map(str::trim).map(|line| {
        place += 1;
        match (line.strip_prefix("typedef struct ").and_then(|rest| rest.strip_suffix(" {")), within) {
            (Some(name), _) => (within, place) = (Some(name), 0),
            (_, Some(_)) if line.starts_with('}') => within = None,
            (_, Some(name)) => return format!("{name}, field {place}: {line}"),
            _ => {}
        }
        line.to_owned()
    });
    assert_still_there(
        "c.txt",
        declarations.filter(|line| line.to_lowercase().contains("crateway_") && !line.contains(" reserved[")),
    );
    if let Some(prefix) = crate::libraries::installation() {
        let library = Ran::of(Command::new("objdump").arg("-pT").arg(prefix.join("lib/libcrateway.so"))).success();
        assert!(library.lines().any(|line| line.split_whitespace().eq(["SONAME", "libcrateway.so.0"])));
        assert!(library.lines().filter(|line| line.contains(" .text")).all(|line| line.contains(" crateway_")));
    }
}

#[test]
fn the_python_package_and_its_stubs() {
    let Some((mut surface, prefix)) = peer("python_surface.py").zip(crate::libraries::installation()) else { return };
    let listed = Ran::of(surface.env("PYTHONPATH", prefix.join("python"))).success();
    assert_still_there("python.txt", listed.lines().map(str::to_owned));
    let mut stubtest = Command::new(surface.get_program());
    Ran::of(stubtest.current_dir(prefix.join("python")).args(["-m", "mypy.stubtest", "crateway._native"])).success();
}
