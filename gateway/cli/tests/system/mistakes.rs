//! Users' slips, which must be refused before they cost a register's value or a file.

use std::process::Command;

use crate::commands::TABLE;
use crate::given_up::tasks;
use crate::libraries::assert_passes_silently;
use crate::plans::{plan, write_connections};
use crate::setup::*;

#[test]
fn a_step_in_python_is_no_number_and_fits_only_its_own_report() {
    let setup = Link::Loopback.start();
    tasks(&setup, "steps").iter_mut().for_each(assert_passes_silently);
}

#[test]
fn a_step_in_cpp_is_no_number_and_an_ignored_report_is_a_warning() {
    let setup = Link::Loopback.start();
    let compiles = |body: &str| {
        setup.write_file(
            "slip.cpp",
            format!("#include <crateway.hpp>\nvoid f(crateway::Gateway &gateway, crateway::Job &job) {{ {body} }}"),
        );
        let mut compiler = Command::new("c++");
        compiler.args(["-std=c++17", "-Werror", "-fsyntax-only", "-I"]).arg(in_repository("gateway/c/include"));
        Ran::of(compiler.arg(setup.path("slip.cpp"))).code == 0
    };
    assert!(compiles("auto v = job.read(1); job.write(1, *gateway.run(job).value(v) | 0x100);"));
    assert!(!compiles("auto v = job.read(1); job.write(1, v | 0x100);"));
    assert!(!compiles("gateway.run(job);"));
}

#[test]
#[should_panic = "another job"]
fn a_step_in_rust_fits_only_its_own_report() {
    let setup = Link::Loopback.start();
    let [mut job, mut other] = [(); 2].map(|()| crateway::Job::new(&setup.board(0)));
    job.read(1).unwrap();
    setup.client().run(&job).unwrap().value(other.read(2).unwrap());
}

#[test]
fn a_node_that_only_gathers_registers_is_not_written() {
    let setup = Link::Loopback.start();
    let folder = "<node id='folder' address='4'><node id='a' address='0'/><node id='b' address='1'/></node>";
    setup.write_file("t.xml", format!("<node>{folder}</node>"));
    setup.run(&format!("write {} folder 2 --table t.xml", setup.uri(0))).fails(2, &["folder", "gathers"]);
    let board = setup.board(0).with_table(crateway::Table::load(setup.path("t.xml")).unwrap());
    assert!(matches!(setup.client().write(&board, "folder", 2), Err(crateway::Error::Input(_))));
    assert_eq!(setup.peek(0, 4), 0);
}

#[test]
fn a_snapshot_replaces_only_a_snapshot_and_a_capture_only_a_capture() {
    let setup = Link::Loopback.start();
    setup.write_file("top.xml", TABLE);
    for content in [&b"<connections/>"[..], &[7, 0, 0, 0, 0xff, 0xfe, 0, 0]] {
        setup.write_file("precious", content);
        let snapshot = format!("snapshot {} --table top.xml --only ctrl --output precious", setup.uri(0));
        setup.run(&snapshot).fails(2, &["precious", "not replaced"]);
        setup.run(&format!("trace {} --pcap precious", setup.uri(0))).fails(2, &["precious", "not replaced"]);
        assert_eq!(std::fs::read(setup.path("precious")).unwrap(), content);
    }
}

#[test]
fn redo_keeps_the_values_that_were_set_and_refuses_another_plans_report() {
    let setup = Link::Loopback.start();
    write_connections(&setup, [setup.uri(0)].into_iter());
    let steps = "{ check = 2, equals = 1 }, { write = 3, value = 'gain' }";
    setup.write_file("plan.toml", plan(steps) + "[variables]\ngain = 1");
    setup.write_file("other.toml", plan("{ write = 4, value = 1 }"));
    let first = setup.run("configure plan.toml --set gain=3 --json");
    first.fails(1, &["mismatch"]);
    setup.write_file("report.json", &first.out);
    setup.poke(0, 2, 1);
    setup.run("configure plan.toml --redo report.json").success();
    assert_eq!(setup.peek(0, 3), 3);
    setup.run("configure other.toml --redo report.json").fails(2, &["another plan"]);
    assert_eq!(setup.peek(0, 4), 0);
}
