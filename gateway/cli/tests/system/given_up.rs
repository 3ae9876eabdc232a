//! What a client has given up, or has died before, never runs later.

use std::net::SocketAddrV4;
use std::time::Duration;

use crateway::{Board, Gateway, Outcome};
use crateway_emulator::rack::{Rack, RunningRack};
use crateway_rig::network::Namespace;
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::libraries::{assert_passes_silently, python};
use crate::setup::*;

pub fn tasks(setup: &Setup, check: &str) -> Option<std::process::Command> {
    let mut command = python(setup, "gateway/cli/tests/programs/tasks.py")?;
    command.args([check, &setup.uri(0), &setup.daemon.hub.to_string()]);
    Some(command)
}

#[test]
fn a_killed_clients_work_ends_although_its_forked_child_lives() {
    let setup = Link::Loopback.start();
    let Some(mut command) = tasks(&setup, "fork_and_wait") else { return };
    // The child ends with its standard input.
    let mut client = Child::spawn(command.stdin(std::process::Stdio::piped())).unwrap();
    let _keeps_child_alive = client.process.stdin.take();
    eventually("the first write has run", || setup.peek(0, 1) == 1);
    rustix::process::kill_process(rustix::process::Pid::from_child(&client.process), Signal::KILL).unwrap();
    eventually("the job has ended", || setup.counter("jobs_failed") + setup.counter("jobs_done") == 1);
    assert_eq!(setup.peek(0, 1), 1);
}

#[test]
fn an_asyncio_task_that_waits_for_a_register_does_not_hold_up_the_one_that_writes_it() {
    let setup = Link::Loopback.start();
    tasks(&setup, "waiter_and_writer").iter_mut().for_each(assert_passes_silently);
}

#[test]
fn what_a_cancelled_asyncio_task_has_not_sent_never_runs() {
    let setup = Link::Loopback.start();
    tasks(&setup, "cancelled").iter_mut().for_each(assert_passes_silently);
}

#[test]
fn no_asyncio_job_runs_behind_a_gap_under_another_name_of_its_board() {
    let setup = Link::Loopback.start();
    tasks(&setup, "two_names").iter_mut().for_each(assert_passes_silently);
}

#[test]
fn a_write_to_another_hub_that_was_given_up_does_not_land_when_the_way_returns() {
    if !has_root() {
        return;
    }
    let [near, switch, far] = [(); 3].map(|()| Namespace::create().unwrap());
    near.connect("uplink0", &switch, "near0", 1, 1500).unwrap();
    far.connect("uplink0", &switch, "far0", 1, 1500).unwrap();
    for (namespace, command) in [
        (&near, "address add 10.201.0.2/24 dev uplink0"),
        (&near, "route add default via 10.201.0.1"),
        (&far, "address add 10.202.0.2/24 dev uplink0"),
        (&far, "route add default via 10.202.0.1"),
        (&switch, "address add 10.201.0.1/24 dev near0"),
        (&switch, "address add 10.202.0.1/24 dev far0"),
    ] {
        namespace.ip(command).unwrap();
    }
    let forward = |is_on: &str| switch.run(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", is_on)?)).unwrap();
    forward("1");
    let address: SocketAddrV4 = "127.0.0.1:50001".parse().unwrap();
    let rack = far.run(|| RunningRack::on_sockets(Rack::ipbus2(address, 1, Default::default()))).unwrap();
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("allowed"), "*").unwrap();
    std::fs::write(folder.path().join("far.toml"), "allow_list = 'allowed'").unwrap();
    let serve = |namespace: &Namespace, arguments: &str| {
        // A child dies with the thread that started it.
        let home = Namespace::current().unwrap();
        namespace.enter().unwrap();
        let daemon = Child::spawn_ready(crateway(folder.path(), arguments).stderr(std::process::Stdio::null()));
        home.enter().unwrap();
        daemon.unwrap()
    };
    let _daemons = [
        serve(&far, "serve --config far.toml --socket far.sock --listen 10.202.0.2:10203"),
        serve(&near, "serve --socket near.sock"),
    ];
    let hide = || {
        crate::hubs::hide_as_controlhub(std::net::TcpListener::bind("10.202.0.2:10204")?, "10.202.0.2:10203".parse()?);
        Ok(())
    };
    far.run(hide).unwrap();
    // The client itself calls the hub.
    let home = Namespace::current().unwrap();
    near.enter().unwrap();
    for port in [10203, 10204] {
        let mut gateway = Gateway::connect_to(folder.path().join("near.sock")).unwrap();
        let board = Board::new(&format!("chtcp-2.0://10.202.0.2:{port}?target={address}")).unwrap();
        gateway.write(&board, 1, 1).unwrap();
        forward("0");
        assert_eq!(verdict(gateway.write(&board, 1, 2)).0, Outcome::Unknown);
        forward("1");
        eventually("the way is back", || gateway.write(&board, 2, 3).is_ok());
        // Longer than TCP pauses between two tries by then.
        std::thread::sleep(Duration::from_secs(4));
        assert_eq!(rack.with(|rack| rack.bus(0).peek(1)), Ok(1));
    }
    home.enter().unwrap();
}
