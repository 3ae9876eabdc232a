//! The habits of real hosts: older kernels, addresses that come and go, and ordinary users.

use std::process::Command;

use crateway::{Cause, Outcome};
use crateway_core::status::LinkMode;
use crateway_emulator::bus::{Slave, map};
use crateway_emulator::rack::Faults;
use crateway_rig::network::GATEWAY_INTERFACE;

use crate::setup::*;

#[test]
fn it_works_on_a_kernel_without_epoll_pwait2() {
    let Some(python) = peer("") else { return };
    let setup = Options { faults: Faults::loss(0.1), ..Link::Loopback.options() }.start();
    let mut command = Command::new("timeout");
    command.arg("60").arg(python.get_program()).arg(in_repository("gateway/cli/tests/programs/without_pwait2.py"));
    command.env_remove("CRATEWAY_SOCKET").args([
        CRATEWAY,
        "wait",
        &setup.uri(0),
        "0x1000",
        "--above",
        "50",
        "--timeout",
        "30s",
    ]);
    let ran = Ran::of(&mut command);
    assert!(ran.err.contains("embeds one"), "{ran:?}");
    assert_eq!(ran.success(), "52 tries\n");
    let mut probe = Command::new(python.get_program());
    probe.arg(in_repository("gateway/cli/tests/programs/without_pwait2.py")).args([CRATEWAY, "probe"]);
    assert!(Ran::of(&mut probe).success().contains("done without: epoll_pwait2"));
}

#[test]
fn it_works_under_valgrind() {
    if !has_tool("valgrind") {
        return;
    }
    let setup = Link::Loopback.start();
    let mut command = Command::new("timeout");
    command
        .args(["120", "valgrind", "--tool=none", CRATEWAY, "write", &setup.uri(0), "1", "7"])
        .env_remove("CRATEWAY_SOCKET");
    let ran = Ran::of(&mut command);
    assert!(ran.code == 0 && ran.err.contains("embeds one") && setup.peek(0, 1) == 7, "{ran:?}");
}

#[test]
fn a_user_without_a_runtime_folder_gets_a_private_socket() {
    if !has_root() || !has_tool("setpriv") {
        return;
    }
    let script = r#"
        exec 3<"$0"
        mount -t tmpfs none /tmp && cd /tmp && cat <&3 >crateway && chmod 755 crateway || exit
        user="setpriv --reuid 4000 --regid 4000 --clear-groups ./crateway"
        mkdir -m 777 crateway-4000
        $user serve --listen 127.0.0.1:0
        echo "in another's folder: $?"
        rmdir crateway-4000
        mkfifo ready
        $user serve --listen 127.0.0.1:0 >ready &
        head -n 1 ready
        $user status"#;
    let mut command = Command::new("timeout");
    command.args(["60", "unshare", "--mount", "--pid", "--fork", "--kill-child", "bash", "-c", script, CRATEWAY]);
    let out = Ran::of(command.env_remove("XDG_RUNTIME_DIR").env_remove("CRATEWAY_SOCKET")).success();
    for expected in ["in another's folder: 2", "socket=/tmp/crateway-4000/jobs.sock", "1 workers"] {
        assert!(out.contains(expected), "{out}");
    }
}

#[test]
fn boards_follow_the_hosts_address_and_status_says_when_they_use_sockets() {
    if !has_root() {
        return;
    }
    let mut setup = Link::Xdp.start();
    // With the default link, which may fall back.
    setup.daemon.child.signal(rustix::process::Signal::TERM);
    setup.daemon.child.wait(std::time::Duration::from_secs(20)).unwrap();
    let mut serve =
        setup.command(&format!("serve --interface {GATEWAY_INTERFACE} --listen 127.0.0.1:0 --log-level error"));
    setup.daemon.child = crateway_rig::process::Child::spawn_ready(&mut serve).unwrap().0;
    let ip = |arguments: &str| setup.network.as_ref().unwrap().gateway.ip(arguments).unwrap();
    let (sender, sources) = std::sync::mpsc::channel();
    setup.rack.with(|rack| {
        rack.set_tamper(Some(Box::new(move |_, _, frame| {
            let _ = (frame[12..14] == [8, 0]).then(|| sender.send(frame[26..30].to_vec()));
            true
        })))
    });
    let mut gateway = setup.client();
    gateway.read(&setup.board(0), 0).unwrap();
    ip(&format!("address flush dev {GATEWAY_INTERFACE}"));
    ip(&format!("address add 10.200.0.9/16 dev {GATEWAY_INTERFACE}"));
    eventually("frames have the new source", || {
        gateway.read(&setup.board(0), 0).is_ok() && sources.try_iter().any(|source| source == [10, 200, 0, 9])
    });

    for arguments in ["link add other0 type veth peer name other1", "link set other0 arp off up", "link set other1 up"]
    {
        ip(arguments);
    }
    ip("address add 10.9.0.1/24 dev other0");
    ip("route add default dev other0");
    ip(&format!("address flush dev {GATEWAY_INTERFACE}"));
    eventually("it refuses the default route", || {
        gateway.read(&setup.board(0), 0).is_err_and(|error| error.to_string().contains("no route"))
    });
    assert_eq!(verdict(gateway.read(&setup.board(1), 0)), (Outcome::NotRun, Cause::NoRoute));
    // A route that is meant for the boards is taken.
    ip("route add 10.200.0.0/15 dev other0");
    eventually("it uses sockets", || {
        let _ = gateway.read(&setup.board(0), 0);
        setup.run("status").success().contains("1 boards use kernel sockets")
    });
    ip(&format!("address add 10.200.0.1/16 dev {GATEWAY_INTERFACE}"));
    eventually("it is back on AF_XDP", || {
        gateway.read(&setup.board(0), 0).is_ok() && setup.daemon.status().boards[0].link == Some(LinkMode::XdpCopy)
    });
}

#[test]
fn status_names_a_number_of_workers_that_spreads_the_boards() {
    let setup = Options { boards: 48, workers: 2, ..Link::Loopback.options() }.start();
    let read = |board| _ = setup.client().read(&setup.board(board), 0).unwrap();
    (0..48).step_by(4).for_each(read);
    let advice = "one worker has 12 of the 12 boards; 3 workers would spread them";
    assert!(setup.run("status").success().contains(advice));
    (0..48).for_each(read);
    assert!(!setup.run("status").success().contains("one worker has"));
}

#[test]
fn a_configuration_is_checked_beside_the_gateway_that_uses_it() {
    let setup = Link::Loopback.start();
    let check = |config: &str| {
        setup.write_file("new.toml", format!("listen = '{}'\n{config}", setup.daemon.hub));
        setup.run("serve --check --config new.toml")
    };
    setup.write_file("boards.txt", "10.0.0.1\nnonsense");
    check("").success();
    check("allow_list = 'boards.txt'").fails(2, &["boards.txt:2"]);
    check("socket_group = 'no-such-group'").fails(2, &["no-such-group"]);
    check("[[front]]\nkind = 'litex'\nboard = 'litex:/x'").fails(2, &["litex:/x"]);
    setup.client().read(&setup.board(0), 0).unwrap();
}

#[test]
fn qualify_passes_on_memory_and_fails_on_anything_else() {
    let setup = Options { faults: Faults::loss(0.01), ..Link::Loopback.options() }.start();
    let qualify = || {
        let mut command = Command::new(std::path::Path::new(CRATEWAY).with_file_name("crateway-rig"));
        command
            .current_dir(setup.path(""))
            .env("CRATEWAY_SOCKET", setup.daemon.socket())
            .args(["qualify", &setup.uri(0)]);
        let ran = Ran::of(command.args("--scratch 0x10000 --words 4096 --seconds 1 --output report.json".split(' ')));
        (ran.code, serde_json::from_str::<serde_json::Value>(&setup.read_file("report.json")).unwrap())
    };
    let (code, report) = qualify();
    assert!(
        code == 0 && report["adds"]["counted"].as_u64() > Some(0) && report["machine"]["link"] == "socket",
        "{report}"
    );
    assert_eq!(setup.peek(0, map::RAM + 4096), 0);
    setup.rack.with(|rack| rack.bus(0).overlay(map::RAM, 1, Slave::Byte(0)));
    let (code, report) = qualify();
    assert!(code == 1 && report["passed"] == false && report["blocks"]["failure"].is_string(), "{report}");
}
