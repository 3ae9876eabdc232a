//! What a release has offered stays: `tests/stored/` holds files that users may have saved, and lists
//! of the names that releases have documented. At a release, CRATEWAY_UPDATE_STORED=1 adds the new ones.

use std::collections::BTreeSet;
use std::fs;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crateway_rig::process::Child;
use serde_json::Value;

use crate::setup::*;

#[path = "../stored/0.1/program.rs"]
mod rust_program;

fn stored(name: &str) -> PathBuf {
    in_repository("gateway/cli/tests/stored").join(name)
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
    let folder = stored("0.1");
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
    for file in fs::read_dir(stored("0.1/data")).unwrap().flatten() {
        fs::copy(file.path(), setup.daemon.folder.path().join(file.file_name())).unwrap();
    }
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
    let folder = stored("0.2");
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
fn a_stored_rust_program_still_compiles_and_passes() {
    if has_root() {
        let setup = Link::Socket.start();
        rust_program::run(&stored("0.1"), &setup.daemon.socket()).unwrap();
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
