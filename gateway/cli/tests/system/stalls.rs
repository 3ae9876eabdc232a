//! The gateway's own stalls, for which no board may be blamed.

use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use crateway::{Board, Cause, Gateway, Job};
use crateway_core::status::Status;
use crateway_emulator::bus::map;
use crateway_rig::hub_client::{chunk, packet};
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::setup::*;

/// Stops the gateway when so many frames have passed, and loses the last of them.
fn stop_gateway_during(setup: &Setup, frames: usize, stall: Duration, start: impl FnOnce()) {
    let (reached, is_reached) = mpsc::channel();
    let (stopped, is_stopped) = mpsc::channel();
    let mut seen = 0;
    let tamper = move |_, _, _: &mut Vec<u8>| {
        seen += 1;
        seen != frames || reached.send(()).ok().and_then(|()| is_stopped.recv().ok()).is_none()
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(tamper))));
    start();
    is_reached.recv_timeout(Duration::from_secs(20)).unwrap();
    setup.daemon.child.signal(Signal::STOP);
    stopped.send(()).unwrap();
    std::thread::sleep(stall);
    setup.daemon.child.signal(Signal::CONT);
}

#[test]
fn a_stall_at_first_contact_or_in_a_block_fails_nothing() {
    for link in links() {
        for (frames, milliseconds) in [(1, 300), (3, 300), (100, 1200)] {
            let setup = link.start();
            let mut gateway = setup.client();
            let mut hub = setup.hub();
            let words = pattern(60_000, 3);
            let mut job = Job::new(&setup.board(0));
            job.write_block(u64::from(map::RAM), &words[..]).unwrap();
            stop_gateway_during(&setup, frames, Duration::from_millis(milliseconds), || {
                gateway.submit(&job).unwrap();
                hub.send(&chunk([(setup.address(0), &packet::add(5, 1)[..])]).repeat(50)).unwrap();
            });
            gateway.wait(None).unwrap().into_result().unwrap();
            (0..50).for_each(|_| assert_eq!(hub.receive().unwrap()[0].code, 0));
            assert_eq!([setup.peek(0, 5), setup.peek(0, map::RAM + 59_999)], [50, words[59_999]]);
        }
    }
}

#[test]
fn a_job_whose_own_timeout_passes_in_a_stall_names_the_gateway() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let mut job = Job::new(&setup.board(0));
    job.timeout(Duration::from_millis(500)).read_block(u64::from(map::RAM), 60_000).unwrap();
    stop_gateway_during(&setup, 10, Duration::from_millis(700), || _ = gateway.submit(&job).unwrap());
    assert_eq!(gateway.wait(None).unwrap().failure().unwrap().cause, Some(Cause::GatewayLate));
}

#[test]
fn a_log_that_nobody_reads_blocks_nothing_and_its_losses_are_counted() {
    let setup = Link::Loopback.start();
    let (_unread, full) = std::io::pipe().unwrap();
    rustix::fs::fcntl_setfl(&full, rustix::fs::OFlags::NONBLOCK).unwrap();
    while rustix::io::write(&full, &[b'\n'; 512]).is_ok() {}
    rustix::fs::fcntl_setfl(&full, rustix::fs::OFlags::empty()).unwrap();
    let mut command = setup.command("serve --socket blocked.sock --listen 127.0.0.1:0");
    let (_daemon, _) = Child::spawn_ready(command.stderr(Stdio::from(full))).unwrap();
    let mut gateway = Gateway::connect_to(setup.path("blocked.sock")).unwrap();
    let dead = |port: u16| Board::new(&format!("ipbusudp-2.0://{}:{port}", setup.address(5).ip())).unwrap();
    let dead: Vec<_> = (2000..4000).map(dead).collect();
    crate::shared_links::run_on_all(&mut gateway, &dead, |job| _ = job.read(0).unwrap());
    gateway.read(&setup.board(1), 0).unwrap();
    let status = || serde_json::from_str::<Status>(&gateway.status_json().unwrap()).unwrap();
    eventually("lost lines are counted", || status().drops[named("log_full")] > 0);
}
