//! Reserving a board, and bringing one back after a reset.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use crateway::{Cause, Change, Condition, Job, Outcome};
use crateway_emulator::rack::Direction;
use crateway_rig::hub_client::packet;
use rustix::process::Signal;

use crate::journal::{entries, with_journal};
use crate::libraries::{assert_passes_silently, compile, python};
use crate::plans::{plan, write_connections};
use crate::setup::*;

/// With a journal. None without root.
fn open_to_other_users() -> Option<Setup> {
    if !has_root() || !has_tool("setpriv") {
        return None;
    }
    let mut setup = with_journal();
    setup.reconfigure("journal = 'journal.sqlite'\nsocket_group = '4321'");
    fs::set_permissions(setup.path(""), Permissions::from_mode(0o755)).unwrap();
    // The checkout may be closed to other users.
    fs::copy(CRATEWAY, setup.path("crateway")).unwrap();
    Some(setup)
}

fn run_as(setup: &Setup, user: u32, command: &str) -> Ran {
    let arguments = format!(
        "--reuid {user} --regid 4321 --clear-groups ./crateway {command} --socket jobs.sock --connections connections.xml"
    );
    Ran::of(Command::new("setpriv").current_dir(setup.path("")).args(arguments.split(' ')))
}

#[test]
fn others_can_read_a_reserved_board_and_are_told_who_holds_it() {
    let Some(mut setup) = open_to_other_users() else { return };
    run_as(&setup, 4000, "reserve b00 --for 1h --why timing-scan").success();
    for restart in 0..3 {
        run_as(&setup, 4000, "write b00 1 7").success();
        run_as(&setup, 4001, "write b00 1 8").fails(1, &["reserved", "4000", "not run"]);
        run_as(&setup, 4001, "write b01 1 8").success();
        assert!(run_as(&setup, 4001, "read b00 1").success().contains('7'));
        assert_eq!(verdict(from_afar().write(&setup.far_board(0), 1, 8)), (Outcome::NotRun, Cause::Reserved));
        assert_eq!(setup.hub().exchange(setup.address(0), &packet::write(1, &[8])).unwrap().code, 7);
        assert!(setup.run("status").success().contains("timing-scan"));
        if restart == 0 {
            setup.daemon.replace(&setup.options);
        } else {
            setup.daemon.child.signal(Signal::KILL);
            setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
            setup.daemon.restart(&setup.options);
        }
    }
    assert_eq!(setup.peek(0, 1), 7);
    run_as(&setup, 4001, "reserve b0* --for 1h --why mine").fails(1, &["4000", "timing-scan"]);
    run_as(&setup, 4000, "write b01 1 9").success();
    run_as(&setup, 4001, "release b00 --break").fails(1, &["only root"]);
    run_as(&setup, 0, "release b00").fails(1, &["--break"]);
    run_as(&setup, 0, "release b00 --break").success();
    run_as(&setup, 4001, "write b00 1 8").success();
    let told = entries(&setup, "b00", &["reserve", "break"], 2);
    assert!(told[1]["user"] == "root" && told[1]["detail"].to_string().contains("timing-scan"), "{told:?}");

    run_as(&setup, 4000, "reserve b00 --for 1s --why brief").success();
    eventually("it has run out", || run_as(&setup, 4001, "write b00 1 8").code == 0);
}

#[test]
fn cpp_and_python_reserve_boards_and_hear_of_resets() {
    let setup = with_journal();
    let cpp = compile(&setup, ["c++", "-std=c++17"], "gateway/cli/tests/programs/night.cpp");
    let programs = cpp.into_iter().chain(python(&setup, "gateway/cli/tests/programs/night.py"));
    for (mut program, (board, why)) in programs.zip([(0, "from C++"), (1, "from Python")]) {
        assert_passes_silently(program.env_remove("CRATEWAY_SOCKET").arg(setup.via(&setup.uri(board))));
        let told = entries(&setup, &setup.uri(board), &["reserve", "release"], 2);
        assert!(told[0]["detail"].to_string().contains(why) && told[1]["kind"] == "release", "{told:?}");
    }
}

#[test]
fn keep_configures_just_the_board_that_was_reset_within_its_bound_and_not_while_it_is_reserved() {
    let mut setup = Link::Loopback.start();
    write_connections(&setup, (0..2).map(|board| setup.uri(board)));
    setup.write_file("plan.toml", plan("{ write = 'scratch[0]', value = 5 }"));
    let mut keeper = setup.spawn("keep", &mut setup.command("configure plan.toml --keep --per-hour 2"));
    let says = |setup: &Setup, words: &str| eventually(words, || setup.read_file("keep.err").contains(words));
    let power_cycle = |setup: &Setup| {
        setup.poke(0, 0x100, 0);
        setup.rack.with(|rack| rack.reset(0));
    };
    says(&setup, "watching 2 boards");
    setup.poke(1, 0x100, 6);
    power_cycle(&setup);
    eventually("it is configured", || setup.peek(0, 0x100) == 5);

    setup.daemon.replace(&setup.options);
    let mut gateway = setup.client();
    gateway.reserve(&[setup.board(0)], Duration::from_secs(3600), "repair").unwrap();
    gateway.read(&setup.board(0), 0).unwrap();
    power_cycle(&setup);
    says(&setup, "b00 waits: it is reserved");
    assert_eq!(setup.peek(0, 0x100), 0);
    gateway.release(&[setup.board(0)]).unwrap();
    eventually("it is configured", || setup.peek(0, 0x100) == 5);

    power_cycle(&setup);
    says(&setup, "configured 2 times within an hour");
    keeper.signal(Signal::TERM);
    assert!(keeper.wait(Duration::from_secs(20)).unwrap().success());
    assert_eq!([setup.peek(0, 0x100), setup.peek(1, 0x100)], [0, 6]);
}

#[test]
fn keep_refuses_a_plan_whose_boards_cannot_show_a_reset() {
    let setup = Link::Loopback.start();
    write_connections(&setup, [format!("ipbusudp-1.3://{}", setup.address(0))].into_iter());
    setup.write_file("plan.toml", plan("{ write = 'scratch[0]', value = 5 }"));
    setup.run("configure plan.toml --keep").fails(2, &["shows its resets"]);
}

#[test]
fn a_reservation_stops_another_users_job_that_has_begun() {
    let Some(setup) = open_to_other_users() else { return };
    let (mut other, board) = (setup.client(), setup.board(0));
    let mut job = Job::new(&board);
    job.write(1, 5).and_then(|_| job.wait_until(2, Condition::Equals(9), Duration::from_secs(60))).unwrap();
    job.write(1, 6).unwrap();
    other.submit(&job).unwrap();
    eventually("it has begun", || setup.peek(0, 1) == 5);
    run_as(&setup, 4000, "reserve b00 --for 1h --why scan").success();
    setup.poke(0, 2, 9);
    let failure = other.wait(None).unwrap().failure().unwrap();
    assert_eq!((failure.outcome, failure.cause, setup.peek(0, 1)), (Outcome::Failed, Some(Cause::Reserved), 5));
    assert!(failure.to_string().contains("4000"), "{failure}");
}

#[test]
fn a_reservation_stops_a_modify_between_its_halves_and_the_ports_packet_behind_it() {
    let Some(mut setup) = open_to_other_users() else { return };
    setup.reconfigure("socket_group = '4321'\n[[board]]\nmatch = '*'\ntimeout = '30s'");
    let (mut other, board) = (setup.client(), setup.board(0));
    other.write(&board, 1, 5).unwrap();
    let packets_before = setup.counter("packets");
    setup.drop_when(|direction, payload| direction == Direction::FromBoard && is_control(payload));
    let mut job = Job::new(&board);
    job.emulate_modify(true).modify(1, Change::Xor(0xff)).unwrap();
    other.submit(&job).unwrap();
    eventually("its read is sent", || setup.counter("packets") > packets_before);
    let (mut hub, address) = (setup.hub(), setup.address(0));
    let queued = std::thread::spawn(move || hub.exchange(address, &packet::write(2, &[8])).unwrap().code);
    eventually("both are open", || setup.daemon.status().boards[0].open_jobs == 2);

    run_as(&setup, 4000, "reserve b00 --for 1h --why scan").success();
    setup.stop_tampering();
    assert_eq!(other.wait(None).unwrap().failure().unwrap().cause, Some(Cause::Reserved));
    assert_eq!(queued.join().unwrap(), 7);
    assert_eq!([setup.peek(0, 1), setup.peek(0, 2)], [5, 0]);
}

#[test]
fn keep_goes_on_with_the_boards_that_a_required_stage_held_back_once_it_has_passed() {
    let setup = Link::Loopback.start();
    write_connections(&setup, (0..2).map(|board| setup.uri(board)));
    let stages = "connections = 'connections.xml'
        [[stage]]
        boards = 'b00'
        required = true
        steps = [{ check = 'scratch[1]', equals = 1 }]
        [[stage]]
        boards = 'b*'
        steps = [{ write = 'scratch[0]', value = 5 }]";
    setup.write_file("plan.toml", stages);
    let mut keeper = setup.spawn("keep", &mut setup.command("configure plan.toml --keep"));
    eventually("it watches", || setup.read_file("keep.err").contains("watching 2 boards"));
    assert_eq!(setup.peek(1, 0x100), 0);

    setup.poke(0, 0x101, 1);
    setup.rack.with(|rack| rack.reset(0));
    eventually("both are configured", || [setup.peek(0, 0x100), setup.peek(1, 0x100)] == [5, 5]);
    keeper.signal(Signal::TERM);
    assert!(keeper.wait(Duration::from_secs(20)).unwrap().success());
}

#[test]
fn reserve_tells_of_the_boards_that_it_got_when_another_host_is_down() {
    let setup = Link::Loopback.start();
    let unreachable = format!("{}?via={}", setup.uri(1), setup.free_port());
    let reserve = format!("reserve {} {unreachable} --for 1h --why scan", setup.uri(0));
    setup.run(&reserve).fails(1, &["the gateway at", "1 boards are reserved"]);
}

#[test]
fn keep_configures_a_board_that_was_reserved_at_the_start_once_it_is_free() {
    let Some(setup) = open_to_other_users() else { return };
    setup.write_file("plan.toml", plan("{ write = 'scratch[0]', value = 5 }"));
    run_as(&setup, 4000, "reserve b00 --for 1h --why repair").success();
    let mut keeper = setup.spawn("keep", &mut setup.command("configure plan.toml --keep"));
    eventually("it waits", || setup.read_file("keep.err").contains("b00 waits: it is reserved"));
    run_as(&setup, 4000, "release b00").success();
    eventually("it is configured", || setup.read_file("keep.out").contains("1 boards in"));
    keeper.signal(Signal::TERM);
    assert!(keeper.wait(Duration::from_secs(20)).unwrap().success());
    assert_eq!(setup.peek(0, 0x100), 5);
}

#[test]
fn a_job_does_not_go_on_after_a_reset_that_has_undone_its_writes() {
    let setup = Link::Loopback.start();
    let (mut gateway, board) = (setup.client(), setup.board(0));
    let mut job = Job::new(&board);
    job.write(1, 5).and_then(|_| job.delay(Duration::from_secs(60))).and_then(|_| job.write(2, 6)).unwrap();
    gateway.submit(&job).unwrap();
    let mut other = setup.client();
    eventually("it has begun", || other.read(&board, 1).unwrap() == 5);
    setup.rack.with(|rack| rack.reset(0));
    let _ = other.read(&board, 1);
    assert_eq!(verdict(gateway.wait(None).unwrap().into_result()), (Outcome::Failed, Cause::BoardReset));
    assert_eq!(setup.peek(0, 2), 0);
}

#[test]
fn a_plan_is_not_done_if_its_board_was_reset_in_a_pause_whatever_job_comes_next() {
    let setup = Link::Loopback.start();
    write_connections(&setup, [setup.uri(0)].into_iter());
    let (write, sleep) = ("{ write = 'scratch[0]', value = 5 }", "{ sleep = '3s' }");
    let later = "{ write = 'scratch[1]', value = 6, optional = true }";
    let other_job = "{ read = 'scratch[0]', optional = true }";
    for steps in [[write, sleep, later, later], [write, other_job, sleep, later]] {
        setup.poke(0, 0x100, 0);
        setup.write_file("plan.toml", plan(&steps.join(", ")));
        let mut configure = setup.spawn("plan", &mut setup.command("configure plan.toml"));
        eventually("it has begun", || setup.peek(0, 0x100) == 5);
        std::thread::sleep(Duration::from_millis(500));
        setup.rack.with(|rack| rack.reset(0));
        assert!(!configure.wait(Duration::from_secs(20)).unwrap().success());
        assert!(setup.read_file("plan.out").contains("was reset"), "{}", setup.read_file("plan.out"));
        assert_eq!(setup.peek(0, 0x101), 0);
    }
}
