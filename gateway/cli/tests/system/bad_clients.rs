//! Clients that flood, lie or die harm only themselves.

use std::io::Write;
use std::time::Duration;

use crateway::{Cause, Error, Job, Outcome};
use crateway_emulator::bus::map;
use crateway_proto::job::{Block, Op, SharedData};
use crateway_proto::target::{Endpoint, Protocol, Target};
use crateway_queue::ClientLane;
use crateway_queue::handshake::Attachment;
use crateway_queue::layout::DATA_WORDS;
use crateway_queue::records::{OpRecord, Submission, TargetRecord};
use crateway_rig::hub_client::{chunk, packet};
use rustix::process::Signal;
use zerocopy::IntoBytes;

use crate::setup::*;

#[test]
fn a_client_that_floods_and_never_reads_meets_back_pressure() {
    let setup = Link::Loopback.start();
    let flooder = setup.hub();
    let requests = chunk([(setup.address(0), &packet::read(map::RAM, 340)[..])]).repeat(1000);
    setup.client().read(&setup.board(0), 0).unwrap();
    let before = setup.daemon.child.memory_bytes("VmRSS");
    flooder.stream().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let sent = (0..5000).take_while(|_| flooder.stream().write_all(&requests).is_ok()).count();
    assert!(sent < 5000, "the gateway took 160 MB of requests");
    assert!(setup.daemon.child.memory_bytes("VmRSS") < before + (4 << 20));
    assert_eq!(setup.client().read(&setup.board(0), 0x1003).unwrap(), 0x1bad_cafe);
}

#[test]
fn an_oversized_chunk_closes_only_its_own_connection() {
    let setup = Link::Loopback.start();
    let mut bystander = setup.hub();
    let greedy = chunk(vec![(setup.address(0), &packet::read(map::RAM, 340)[..]); 1000]);
    for bytes in [&b"GET / HTTP/1.1\r\n"[..], &greedy] {
        let mut hub = setup.hub();
        hub.send(bytes).unwrap();
        assert_ne!(hub.receive().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    }
    assert_eq!((setup.daemon.status().drops[named("oversized_chunk")], setup.counter("packets")), (2, 0));
    assert_eq!(bystander.exchange(setup.address(0), &packet::read(0, 1)).unwrap().code, 0);
}

pub fn bare_lane(setup: &Setup) -> ClientLane {
    ClientLane::open(Attachment::request(&setup.daemon.socket()).unwrap().lanes.remove(0)).unwrap()
}

#[test]
fn malformed_jobs_are_refused_unsent() {
    let setup = Link::Loopback.start();
    let target = TargetRecord::new(Target { protocol: Protocol::Ipbus2, endpoint: Endpoint::Udp(setup.address(0)) });
    let good = Submission { ops: 1, target, ..Submission::default() };
    let write = |data, count| OpRecord::new(&Op::Write(Block { data, count, ..Block::word(0) }));
    for (submission, op, cause) in [
        (Submission { block: u32::MAX, ..good }, write(0, 1), Cause::MalformedRequest),
        (Submission { ops: 1 << 17, ..good }, write(0, 1), Cause::LimitReached),
        (Submission { flags: 1 << 15, ..good }, write(0, 1), Cause::MalformedRequest),
        (Submission { target: TargetRecord::default(), ..good }, write(0, 1), Cause::MalformedRequest),
        (good, OpRecord::default(), Cause::MalformedRequest),
        (good, write(DATA_WORDS - 1, 2), Cause::MalformedRequest),
        (good, write(u32::MAX, 2), Cause::MalformedRequest),
        (good, write(0, (8 << 20) + 1), Cause::LimitReached),
        (good, write(u32::MAX, u32::MAX), Cause::LimitReached),
    ] {
        let mut lane = bare_lane(&setup);
        lane.memory().copy_in(0, op.as_bytes());
        lane.submit(submission);
        let mut completion = None;
        eventually("it is answered", || {
            completion = lane.take();
            completion.is_some()
        });
        let summary = completion.unwrap().summary();
        assert_eq!((summary.outcome, summary.cause), (Outcome::NotRun, Some(cause)));
    }
    assert_eq!(setup.counter("packets"), 0);
}

#[test]
fn a_dead_clients_waiting_jobs_never_run() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let mut job = Job::new(&setup.board(0));
    job.write(1, 1).unwrap();
    job.delay(Duration::from_secs(60)).and_then(|_| job.write(2, 1)).unwrap();
    gateway.submit(&job).unwrap();
    eventually("it has begun", || setup.peek(0, 1) == 1);
    drop(gateway);
    eventually("it has ended", || setup.counter("jobs_failed") == 1);
    assert_eq!(setup.peek(0, 2), 0);
    let troubled = setup.daemon.status().departed_in_trouble;
    assert!(
        matches!(&troubled[..], [client] if client.counts.outcomes.failed == 1 && client.name.starts_with("queue 1,")),
        "{troubled:?}"
    );
}

#[test]
fn when_the_gateway_dies_or_hangs_the_jobs_that_it_may_have_taken_end_as_unknown() {
    for signal in [Signal::KILL, Signal::STOP] {
        let setup = Link::Loopback.start();
        let mut gateway = setup.client();
        let mut job = Job::new(&setup.board(0));
        job.delay(Duration::from_secs(60)).unwrap();
        gateway.submit(&job).unwrap();
        eventually("it is taken", || setup.daemon.status().boards.first().is_some_and(|board| board.open_jobs == 1));
        setup.daemon.child.signal(Signal::STOP);
        std::thread::sleep(Duration::from_millis(100));
        gateway.submit(&job).unwrap();
        setup.daemon.child.signal(signal);
        // A gateway that only hangs may yet take the second.
        for outcome in [Outcome::Unknown, if signal == Signal::KILL { Outcome::NotRun } else { Outcome::Unknown }] {
            assert_eq!(verdict(gateway.wait(None).unwrap().into_result()), (outcome, Cause::GatewayLost));
        }
        assert!(matches!(gateway.submit(&job), Err(Error::Disconnected)));
    }
}
