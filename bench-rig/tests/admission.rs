//! What the two ways in refuse, and what they stop, on a simulated clock.

use std::io::{Read, Write};
use std::net::Ipv4Addr;

use crateway::{Backlog, Board, Cause, Job, Outcome};
use crateway_core::config::allow_list::{AllowList, Mode};
use crateway_proto::job::{Block, Op, SharedData};
use crateway_proto::target::Protocol;
use crateway_queue::ClientLane;
use crateway_queue::records::{OpRecord, Submission, TargetRecord};
use crateway_rig::hub_client::{chunk, packet};
use crateway_rig::simulate::single_board::SingleBoard;
use zerocopy::IntoBytes;

mod story;
use story::*;

fn allow(bench: &mut SingleBoard, list: &str) {
    bench.gateway.set_allow_list(AllowList::parse(list, Mode::Enforcing).unwrap());
    bench.run_for(SECOND / 100);
}

fn pause_and_write(bench: &SingleBoard, address: u64) -> Job<'static> {
    let mut job = Job::new(&bench.model.board);
    job.delay(SECOND / 20).and_then(|_| job.write(address, 1)).unwrap();
    job
}

#[test]
fn a_board_that_is_taken_off_the_allow_list_is_refused_from_then_on() {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 1, 1);
    allow(&mut bench, "10.9.9.9");
    assert_eq!(verdict(&write_now(&mut bench, &mut client, 1, 2)), (Outcome::NotRun, Some(Cause::NotAllowed)));
}

#[test]
fn a_client_that_may_only_read_writes_by_neither_way() {
    let (mut bench, mut client) = ipbus_board(500, "");
    allow(&mut bench, "*\nread-only 127.0.0.1");
    let mut connection = increment_through_port(&bench);
    let increment = packet::add(5, 1);
    let mut job = Job::new(&bench.model.board);
    job.raw_packet(&increment, 4).unwrap();
    let identity = crateway_core::Identity { address: Some(Ipv4Addr::LOCALHOST.into()), ..Default::default() };
    let mut reader = crateway::Gateway::inside(bench.gateway.handle(), identity).unwrap();
    let mut plain_write = Job::new(&bench.model.board);
    plain_write.read(5).and_then(|_| plain_write.write(5, 1)).unwrap();
    assert_eq!(verdict(&run(&mut bench, &mut reader, &plain_write)), (Outcome::NotRun, Some(Cause::ReadOnly)));
    assert_eq!(verdict(&run(&mut bench, &mut reader, &job)), (Outcome::NotRun, Some(Cause::ReadOnly)));
    assert_eq!(write_now(&mut bench, &mut client, 6, 1).outcome(), Outcome::Done);
    bench.run_for(SECOND / 10);
    assert_eq!((hub_code(&mut connection), word_at(&mut bench, 5)), (Some(7), 0));
}

#[test]
fn a_gateway_that_is_stopping_ends_its_open_jobs_and_takes_no_new_ones() {
    let (mut bench, mut client) = ipbus_board(500, "");
    let mut connection = connect_to_port(&bench);
    let mut other = another_client(&bench);
    client.submit(&pause_and_write(&bench, 1)).unwrap();
    bench.run_for(SECOND / 100);
    bench.gateway.drain();
    bench.run_for(SECOND / 100);
    connection.write_all(&chunk([(bench.model.identity.address, &packet::add(5, 1)[..])])).unwrap();
    assert_eq!(write_now(&mut bench, &mut other, 2, 1).outcome(), Outcome::NotRun);
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);
    assert_eq!([1, 2, 5].map(|address| word_at(&mut bench, address)), [1, 0, 0]);
}

#[test]
fn a_board_in_use_is_not_spoken_to_in_another_protocol() {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 1, 1);
    let mut job = Job::new(&Board::new(&format!("etherbone://{}", bench.model.identity.address)).unwrap());
    job.read(0).unwrap();
    assert_eq!(verdict(&run(&mut bench, &mut client, &job)), (Outcome::NotRun, Some(Cause::WrongProtocol)));
}

#[test]
fn a_group_that_another_hub_cannot_keep_whole_is_refused() {
    let (mut bench, mut client) = ipbus_board(500, "");
    let mut job = Job::new(&Board::new("chtcp-2.0://10.200.9.9:10203?target=10.0.0.1:50001").unwrap());
    job.begin_group().and_then(|()| job.write(1, 1)).and_then(|_| job.delay(SECOND / 1000)).unwrap();
    job.write(2, 1).and_then(|_| job.end_group()).unwrap();
    bench.gateway.holds_routes = true;
    assert_eq!(verdict(&run(&mut bench, &mut client, &job)), (Outcome::NotRun, Some(Cause::GroupBehindHub)));
}

#[test]
fn a_wish_to_cancel_reaches_jobs_that_the_worker_has_not_taken_yet() {
    let (mut bench, mut client) = ipbus_board(500, "");
    bench.run_for(SECOND);
    let job = pause_and_write(&bench, 1);
    (0..1000).for_each(|_| _ = client.submit(&job).unwrap());
    client.cancel();
    bench.run_for(SECOND);
    assert!((0..1000).all(|_| next_report(&mut bench, &mut client).failure().unwrap().cause == Some(Cause::Cancelled)));
}

#[test]
fn a_withdrawn_job_stops_alone_and_a_dead_clients_jobs_all_stop() {
    let (mut bench, mut client) = ipbus_board(500, "");
    let mut dying = another_client(&bench);
    dying.submit(&pause_and_write(&bench, 3)).unwrap();
    let mut backlog = Backlog::default();
    let tickets = [1, 2].map(|address| backlog.submit(&mut client, &pause_and_write(&bench, address), 0).unwrap());
    bench.run_for(SECOND / 100);
    backlog.withdraw(&mut client, &tickets[..1]);
    drop(dying);
    bench.run_for(SECOND);
    assert_eq!([1, 2, 3].map(|address| word_at(&mut bench, address)), [0, 1, 0]);
}

#[test]
fn a_job_that_was_submitted_before_its_client_knew_of_a_gap_is_not_run() {
    let (mut bench, mut client) = ipbus_board(500, "");
    let mut gap = Job::new(&bench.model.board);
    gap.timeout(SECOND / 100).delay(SECOND).unwrap();
    client.submit(&gap).unwrap();
    bench.run_for(SECOND / 10);
    submit_write(&bench, &mut client, 1, 1, SECOND);
    bench.run_for(SECOND / 10);
    assert_eq!(word_at(&mut bench, 1), 0);
}

#[test]
fn a_job_beyond_its_lanes_memory_or_limits_is_refused() {
    let (mut bench, _) = ipbus_board(500, "");
    let good = Submission { ops: 1, target: TargetRecord::new(bench.model.board.target()), ..Default::default() };
    for (submission, count, cause) in [
        (Submission { block: u32::MAX / 2, ..good }, 1, Cause::MalformedRequest),
        (Submission { ops: 1 << 17, ..good }, 1, Cause::LimitReached),
        (good, (8 << 20) + 1, Cause::LimitReached),
    ] {
        let mut lane = ClientLane::open(bench.gateway.handle().attach("").unwrap().lanes.remove(0)).unwrap();
        lane.memory().copy_in(0, OpRecord::new(&Op::Write(Block { count, ..Block::word(0) })).as_bytes());
        lane.submit(submission);
        bench.run_for(SECOND / 10);
        assert_eq!(lane.take().unwrap().summary().cause, Some(cause));
    }
}

#[test]
fn nothing_of_an_oversized_chunk_runs() {
    let (mut bench, _) = ordinary_board(Protocol::Ipbus2, "");
    let mut connection = connect_to_port(&bench);
    let address = bench.model.identity.address;
    let [increment, read] = [packet::add(5, 1), packet::read(0, 340)];
    let records = [(address, &increment[..])].into_iter().chain([(address, &read[..]); 1000]);
    connection.write_all(&chunk(records)).unwrap();
    bench.run_for(SECOND);
    assert_eq!((connection.read(&mut [0; 4]).unwrap(), word_at(&mut bench, 5)), (0, 0));
}
