//! Real uHAL on the job queue gives what it gives over TCP.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::rack::Faults;
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::libraries::installation;
use crate::setup::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Tcp,
    Preloaded,
    Imported,
}

fn via_hub(setup: &Setup, board: usize) -> String {
    format!("chtcp-2.0://localhost:{}?target={}", setup.daemon.hub.port(), setup.address(board))
}

/// A script of `tests/peers`. It is an error if it was to get the job queue and does not.
fn script(setup: &Setup, way: Way, name: &str) -> Option<Command> {
    let prefix = installation()?;
    let plain = peer(name)?;
    let mut command =
        Command::new(if way == Way::Preloaded { prefix.join("bin/crateway") } else { plain.get_program().into() });
    match way {
        Way::Tcp => &mut command,
        Way::Preloaded => command.args(["uhal", "--"]).arg(plain.get_program()),
        Way::Imported => command.args([
            "-c",
            "import crateway.uhal, runpy, sys; del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')",
        ]),
    };
    command.args(plain.get_args()).env("PYTHONPATH", prefix.join("python"));
    command.env("CRATEWAY_SOCKET", setup.daemon.socket()).env("CRATEWAY_UHAL", "require");
    Some(command)
}

pub fn case(setup: &Setup, way: Way, name: &str) -> Option<Command> {
    let mut command = script(setup, way, "uhal_cases.py")?;
    command.arg(name).arg(in_repository("examples/crate/board.xml")).arg(via_hub(setup, 0));
    Some(command)
}

/// Runs a case each way, each time on new boards, and checks that all print the same, which has the `expected` lines.
#[track_caller]
fn assert_alike(name: &str, start: impl Fn() -> (Setup, Vec<String>), expected: &[&str]) {
    let run = |way| {
        let (setup, arguments) = start();
        let ran = Ran::of(case(&setup, way, name)?.args(arguments));
        assert_eq!(ran.err, "");
        Some(ran.success())
    };
    let Some(over_tcp) = run(Way::Tcp) else { return };
    for start in expected {
        assert!(over_tcp.lines().any(|line| line.starts_with(start)), "no {start:?} in\n{over_tcp}");
    }
    assert_eq!(run(Way::Preloaded).unwrap(), over_tcp);
    assert_eq!(run(Way::Imported).unwrap(), over_tcp);
}

fn plain() -> (Setup, Vec<String>) {
    (Link::Loopback.start(), Vec::new())
}

fn with_allow_list(list: impl Fn(&Setup) -> String) -> Setup {
    let mut setup = Link::Loopback.start();
    setup.write_file("allowed", list(&setup));
    setup.reconfigure("allow_list = 'allowed'");
    setup
}

#[test]
fn every_value_is_right_under_loss_on_both_links_and_with_several_workers() {
    for (link, way) in links().into_iter().zip([Way::Preloaded, Way::Imported]) {
        let setup = Options { boards: 6, workers: 2, faults: Faults::loss(0.02), ..link.options() }.start();
        let Some(mut uhal) = script(&setup, way, "uhal_client.py") else { return };
        uhal.arg(in_repository("examples/crate/board.xml")).args((0..6).map(|board| via_hub(&setup, board)));
        assert_eq!(Ran::of(&mut uhal).success(), "6 boards passed\n");
        assert!(setup.counter("retransmissions") > 0);
    }
}

#[test]
fn ipbus_1_3_is_served_too() {
    let setup = crate::datagrams::start(Link::Loopback, "", Ipbus1::like_the_document);
    let Some(mut uhal) = script(&setup, Way::Preloaded, "uhal_client.py") else { return };
    uhal.arg(in_repository("examples/crate/board.xml")).arg(via_hub(&setup, 0).replace("2.0:", "1.3:"));
    assert_eq!(Ran::of(&mut uhal).success(), "1 boards passed\n");
}

#[test]
fn bus_errors_dead_boards_and_refusals_give_the_same_exceptions() {
    let start = || {
        let setup = with_allow_list(|setup| format!("{}\n{}", setup.address(0), setup.address(2)));
        let others = vec![via_hub(&setup, 2), via_hub(&setup, 1)];
        (setup, others)
    };
    let expected = [
        "read error exception Bad response code",
        "afterwards [0, 1]",
        "dead exception The ControlHub did not receive any response",
        "forbidden exception The ControlHub returned error code 0x0007",
        "too large exception The ControlHub returned error code 0x0006",
        "a long write to a dead board exception",
    ];
    assert_alike("errors", start, &expected);
}

#[test]
fn a_few_packets_are_not_sent_before_the_dispatch() {
    assert_alike("undispatched", plain, &["before [0]", "dispatched [7]"]);
}

#[test]
fn a_client_that_may_only_read_over_tcp_may_only_read() {
    let start = || (with_allow_list(|_| "*\nread-only 127.0.0.1".to_owned()), Vec::new());
    assert_alike("read_only", start, &["write exception The ControlHub returned error code 0x0007", "read [0]"]);
}

#[test]
fn uhals_own_timeout_holds_for_a_slow_board_and_for_a_stopped_gateway() {
    let slow = || {
        (
            Options { config: "[[board]]\nmatch = '*'\nmin_latency = '500ms'".into(), ..Link::Loopback.options() }
                .start(),
            Vec::new(),
        )
    };
    assert_alike("timeouts", slow, &["short TcpTimeout", "long [0]"]);
    let with_pid = || {
        let setup = Link::Loopback.start();
        let pid = setup.daemon.child.process.id().to_string();
        (setup, vec![pid])
    };
    assert_alike("stopped_gateway", with_pid, &["stopped TcpTimeout", "running again [0]"]);
}

#[test]
fn threads_and_forked_children_each_count_once() {
    assert_alike("threads", plain, &["count [1600]", "True"]);
    assert_alike("forks", plain, &["[0, 0, 0, 0]", "count [501]"]);
}

/// Over TCP the child would hang, since uHAL's thread is not there.
#[test]
fn a_dispatch_that_a_child_inherits_fails_there_and_goes_on_in_the_parent() {
    let setup = Link::Loopback.start();
    let Some(mut uhal) = case(&setup, Way::Preloaded, "fork_in_mid_dispatch") else { return };
    assert_eq!(Ran::of(&mut uhal).success(), "child exception  []\nparent True\n");
}

#[test]
fn a_late_import_keeps_the_order_of_packets_and_leaves_no_page_writable() {
    let setup = Link::Loopback.start();
    for way in [Way::Tcp, Way::Preloaded] {
        let Some(mut uhal) = case(&setup, way, "late_import") else { return };
        // The one writable mapping is the library's data.
        assert_eq!(Ran::of(&mut uhal).success(), "True\n1\n");
    }
}

#[test]
fn status_names_the_program_and_a_restart_between_dispatches_goes_unnoticed() {
    let mut setup = Link::Loopback.start();
    let Some(mut command) = case(&setup, Way::Preloaded, "on_request") else { return };
    let mut uhal = Child::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped())).unwrap();
    let mut lines = BufReader::new(uhal.process.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "ready [0]");
    let mut dispatch = || {
        writeln!(uhal.process.stdin.as_ref().unwrap()).unwrap();
        lines.next().unwrap()
    };
    for (signal, count) in [(Signal::TERM, 1), (Signal::KILL, 2)] {
        assert!(setup.run("status").success().contains("uHAL in uhal_cases.py"));
        setup.daemon.child.signal(signal);
        setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
        setup.daemon.restart(&setup.options);
        assert_eq!(dispatch(), format!("ready [{count}]"));
    }
}

#[test]
fn without_the_job_socket_or_with_another_hub_it_uses_tcp_and_says_so_once() {
    let [setup, other] = [(); 2].map(|()| Link::Loopback.start());
    for (socket, reason) in [(setup.path("absent"), "absent"), (other.daemon.socket(), "is not the local gateway")] {
        let Some(mut uhal) = case(&setup, Way::Preloaded, "undispatched") else { return };
        Ran::of(uhal.env("CRATEWAY_SOCKET", socket)).out.lines().for_each(|line| {
            assert!(line.contains("exception CRATEWAY_UHAL=require") && line.contains(reason), "{line}")
        });
        let ran = Ran::of(uhal.env_remove("CRATEWAY_UHAL"));
        assert!(ran.err.starts_with("crateway: uHAL uses TCP") && ran.err.contains(reason), "{ran:?}");
        assert_eq!(ran.err.lines().count(), 1);
        assert!(ran.success().ends_with("dispatched [7]\n"));
    }
}

#[test]
fn a_uhal_that_is_not_whole_or_is_linked_statically_is_left_alone() {
    let Some(prefix) = installation() else { return };
    let folder = tempfile::TempDir::new().unwrap();
    let build = |arguments: &str| {
        let source = in_repository("gateway/cli/tests/programs/other_uhal.cpp");
        Ran::of(Command::new("c++").current_dir(&folder).arg(source).args(arguments.split(' '))).success();
    };
    build("-DLIBRARY -shared -fPIC -o libold.so");
    build("-DPROGRAM ./libold.so -o dynamic");
    build("-DPROGRAM -DLIBRARY -o static");
    for (program, reason) in [("./dynamic", "this uHAL lacks"), ("./static", "linked statically")] {
        let mut command = Command::new(prefix.join("bin/crateway"));
        Ran::of(command.current_dir(&folder).args(["uhal", "--", program])).fails(0, &["uses TCP", reason, "it ran"]);
        let refused = Ran::of(command.env("CRATEWAY_UHAL", "require"));
        assert!(refused.code != 0 && refused.err.contains(reason) && refused.out.is_empty(), "{refused:?}");
    }
    Ran::of(&mut crateway(Path::new("."), "uhal -- ./absent")).fails(2, &["cannot run"]);
}

#[test]
fn a_long_write_goes_on_before_the_dispatch() {
    assert_alike("long_undispatched", plain, &["most are written"]);
}

#[test]
fn a_timeout_is_in_uhals_log() {
    let config = "[[board]]\nmatch = '*'\nmin_latency = '500ms'".into();
    let setup = Options { config, ..Link::Loopback.options() }.start();
    for way in [Way::Tcp, Way::Preloaded] {
        let Some(mut uhal) = case(&setup, way, "logged_timeout") else { return };
        let out = Ran::of(&mut uhal).success();
        assert!(out.lines().any(|line| line.contains("ERROR") && line.contains("Timeout")), "{out}");
    }
}
