//! Rare orders of events, told step by step on a simulated clock.

use std::time::Duration;

use crateway::{Cause, Change, Condition, Gateway, Job, Outcome};
use crateway_proto::target::Protocol;

use crateway_rig::simulate::single_board::SingleBoard;

mod story;
use story::*;

#[test]
fn a_packet_that_was_given_up_cannot_run_after_later_work() {
    for first_id in [1, 500, 0xfffb, 0xfffc, 0xfffd] {
        let (mut bench, mut client) = ipbus_board(first_id, "");
        submit_write(&bench, &mut client, 0, 1, SECOND);
        assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);

        bench.held = Some(Vec::new());
        (0..2).for_each(|_| submit_write(&bench, &mut client, 0, 2, SECOND));
        while bench.held.as_ref().unwrap().len() < 2 {
            bench.step(|_| {});
        }
        bench.gateway.lose_routes();
        (0..2).for_each(|_| assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Unknown));

        let late = bench.held.take().unwrap();
        submit_write(&bench, &mut client, 0, 3, SECOND);
        assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);
        late.iter().for_each(|frame| bench.emulator.receive(bench.now, frame, &mut |_| {}));
        bench.emulator.settle(bench.now + SECOND, &mut |_| {});
        assert_eq!(bench.emulator.bus().plain_ram(0, 1).unwrap(), [3], "from id {first_id}");
    }
}

/// Two writes of 7, to words 0 and 1, are reported unknown. Returns their frames, which the board has not had.
fn give_up_two_writes(bench: &mut SingleBoard, client: &mut Gateway) -> Vec<Vec<u8>> {
    write_now(bench, client, 2, 1);
    bench.held = Some(Vec::new());
    (0..2).for_each(|address| submit_write(bench, client, address, 7, SECOND));
    while bench.held.as_ref().unwrap().len() < 2 {
        bench.step(|_| {});
    }
    bench.gateway.lose_routes();
    (0..2).for_each(|_| assert_eq!(next_report(bench, client).outcome(), Outcome::Unknown));
    bench.held.take().unwrap()
}

#[test]
fn a_late_packet_that_was_given_up_does_not_run_without_the_one_before_it() {
    for micros_late in (0..200).step_by(10) {
        let (mut bench, mut client) = ipbus_board(500, "");
        let late = give_up_two_writes(&mut bench, &mut client);
        submit_write(&bench, &mut client, 2, 3, SECOND);
        bench.run_for(Duration::from_micros(micros_late));
        bench.emulator.receive(bench.now, &late[1], &mut |_| {});
        next_report(&mut bench, &mut client);
        assert_eq!(bench.emulator.bus().plain_ram(0, 3).unwrap(), [0, 0, 3], "{micros_late} µs late");
    }
}

#[test]
fn packets_that_were_given_up_and_come_in_their_order_pass_for_neither_a_reset_nor_a_second_master() {
    for (first_id, keys, millis_late) in [(500, "", 95), (0xfffd, "", 95), (500, "timeout = '200ms'", 15)] {
        let (mut bench, mut client) = ipbus_board(first_id, keys);
        let late = give_up_two_writes(&mut bench, &mut client);
        // It would be stopped after a reset.
        let mut job = Job::new(&bench.model.board);
        job.write(2, 3).unwrap();
        job.follow_writes();
        client.submit(&job).unwrap();
        bench.run_for(Duration::from_millis(millis_late));
        late.iter().for_each(|frame| bench.emulator.receive(bench.now, frame, &mut |_| {}));
        assert_eq!(verdict(&next_report(&mut bench, &mut client)), (Outcome::Done, None), "{first_id} {keys}");
        assert_eq!(bench.emulator.bus().plain_ram(0, 3).unwrap(), [7, 7, 3]);
    }
}

#[test]
fn the_wait_for_packets_that_were_given_up_is_short_and_is_not_blamed_on_the_board() {
    let (mut bench, mut client) = ipbus_board(500, "timeout = '1h'");
    give_up_two_writes(&mut bench, &mut client);
    submit_write(&bench, &mut client, 2, 3, SECOND / 2);
    assert_eq!(verdict(&next_report(&mut bench, &mut client)), (Outcome::NotRun, Some(Cause::GatewayLate)));
    assert_eq!(write_now(&mut bench, &mut client, 2, 4).outcome(), Outcome::Done);

    // The board is away for most of its timeout, and the wait then takes longer than what is left of that.
    let (mut bench, mut client) = ipbus_board(500, "open_timeout = '1s'");
    give_up_two_writes(&mut bench, &mut client);
    let mut job = Job::new(&bench.model.board);
    job.write(2, 3).unwrap();
    client.submit(&job).unwrap();
    bench.stall(Duration::from_millis(950));
    assert_eq!(verdict(&next_report(&mut bench, &mut client)), (Outcome::Done, None));
}

#[test]
fn nothing_follows_a_gap_while_an_earlier_report_waits_for_min_latency() {
    let (mut bench, mut client) = ipbus_board(500, "min_latency = '50ms'\nwindow = 1");
    submit_write(&bench, &mut client, 0, 1, SECOND);
    let mut pause = Job::new(&bench.model.board);
    pause.timeout(SECOND / 100).delay(SECOND).unwrap();
    client.submit(&pause).unwrap();
    submit_write(&bench, &mut client, 1, 1, SECOND);
    let mut outcomes = [(); 3].map(|()| next_report(&mut bench, &mut client).outcome());
    outcomes.sort();
    assert_eq!(outcomes, [Outcome::Done, Outcome::NotRun, Outcome::NotRun]);
    assert_eq!(bench.emulator.bus().plain_ram(0, 2).unwrap(), [1, 0]);
}

#[test]
fn a_litex_write_that_was_only_partly_sent_is_unknown() {
    let (mut bench, mut client) = board_of(Protocol::Litex);
    let mut job = Job::new(&bench.model.board);
    job.write_block(0, &[7; RAM_WORDS][..]).unwrap();
    client.submit(&job).unwrap();
    let words_written = |bench: &mut SingleBoard| {
        bench.emulator.bus().plain_ram(0, RAM_WORDS).unwrap().iter().filter(|&&word| word == 7).count()
    };
    assert!((0..100).any(|_| bench.step(|_| {}) && words_written(&mut bench) > 0));
    bench.held = Some(Vec::new());
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Unknown);
    assert!(words_written(&mut bench) < RAM_WORDS);
}

#[test]
fn a_1_3_packet_whose_reply_would_not_fit_is_not_run() {
    let (mut bench, mut client) = board_of(Protocol::Ipbus1);
    // The byte order, a write of 9 to address 0, and a read of 20 words.
    let packet = [0x1000_00f8, 0x1002_0120, 0, 9, 0x1004_1418, 0];
    for (reply_room, cause, stored) in [(8, Some(Cause::MalformedRequest), 0), (24, None, 9)] {
        let mut job = Job::new(&bench.model.board);
        job.raw_packet(&packet, reply_room).unwrap();
        client.submit(&job).unwrap();
        let report = next_report(&mut bench, &mut client);
        assert_eq!(report.outcome(), if cause.is_some() { Outcome::NotRun } else { Outcome::Done });
        assert_eq!(report.failure().and_then(|failure| failure.cause), cause);
        assert_eq!(bench.emulator.bus().plain_ram(0, 1).unwrap(), [stored]);
    }
}

#[test]
fn an_e2bus_board_is_not_called_hung_during_a_clients_long_poll() {
    let (mut bench, mut client) = board_of(Protocol::E2bus);
    // Until address 0 holds 1: 2,000 retries, 63 << 11 clocks apart.
    let poll = [0x5080_0000 | 2000 << 10 | 11 << 6 | 63, 0, 1];
    let mut job = Job::new(&bench.model.board);
    job.timeout(20 * SECOND).raw_packet(&poll, 4).unwrap();
    client.submit(&job).unwrap();
    let began = bench.now;
    let report = next_report(&mut bench, &mut client);
    assert!(bench.now - began > 2 * SECOND);
    assert_eq!(report.outcome(), Outcome::Done, "{:?}", report.failure());
}

#[test]
fn reads_of_no_words_do_not_keep_an_e2bus_board_from_another_client() {
    let (mut bench, mut hog) = board_of(Protocol::E2bus);
    let mut other = crateway::Gateway::inside(bench.gateway.handle(), "").unwrap();
    let mut empty_reads = Job::new(&bench.model.board);
    empty_reads.timeout(20 * SECOND).pipelined(true);
    (0..2000).for_each(|_| _ = empty_reads.read_block(0, 0).unwrap());
    hog.submit(&empty_reads).unwrap();
    bench.step(|_| {});
    submit_write(&bench, &mut other, 0, 1, 20 * SECOND);
    assert_eq!(next_report(&mut bench, &mut other).outcome(), Outcome::Done);
    assert!(hog.try_wait().is_none());
    assert_eq!(next_report(&mut bench, &mut hog).outcome(), Outcome::Done);
}

#[test]
fn a_write_whose_id_was_taken_is_never_reported_done() {
    let (mut bench, mut client) = ipbus_board(500, "");
    assert_eq!(write_now(&mut bench, &mut client, 5, 0).outcome(), Outcome::Done);
    let foreign = bench.emulator.foreign_request().unwrap();
    bench.emulator.receive(bench.now, &foreign, &mut |_| {});
    bench.emulator.settle(bench.now, &mut |_| {});
    let failure = write_now(&mut bench, &mut client, 5, 0xaa).failure().unwrap();
    assert_eq!((failure.outcome, word_at(&mut bench, 5)), (Outcome::Unknown, 0));
    assert!(failure.to_string().contains("second master"), "{failure}");
    assert_eq!(write_now(&mut bench, &mut client, 5, 0xbb).outcome(), Outcome::Done);
    assert_eq!(word_at(&mut bench, 5), 0xbb);
}

#[test]
fn a_board_that_stalls_is_waited_for_and_runs_the_request_once() {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 5, 0);
    // The second time it is the check after idleness that meets the stall.
    for (count, idle) in [(1, Duration::ZERO), (2, SECOND)] {
        bench.run_for(idle);
        let mut connection = increment_through_port(&bench);
        bench.stall(SECOND / 2);
        bench.run_for(SECOND / 20);
        assert_eq!((hub_code(&mut connection), word_at(&mut bench, 5)), (Some(0), count));
    }
}

#[test]
fn a_board_that_has_never_answered_fails_long_before_any_deadline() {
    let (mut bench, mut client) = ipbus_board(500, "");
    bench.held = Some(Vec::new());
    submit_write(&bench, &mut client, 1, 1, 20 * SECOND);
    let mut connection = increment_through_port(&bench);
    bench.run_for(SECOND / 4);
    let failure = client.try_wait().unwrap().failure().unwrap();
    assert_eq!((failure.outcome, failure.cause), (Outcome::NotRun, Some(Cause::Silent)));
    assert_eq!(hub_code(&mut connection), Some(3));
}

#[test]
fn a_long_wait_outlasts_the_timeout_and_leaves_the_board_to_others() {
    let (mut bench, mut waiter) = ipbus_board(500, "");
    let mut job = Job::new(&bench.model.board);
    job.wait_until(1, Condition::Equals(1), 20 * SECOND).unwrap();
    waiter.submit(&job).unwrap();
    bench.run_for(10 * SECOND);
    assert!(waiter.try_wait().is_none());
    let mut other = another_client(&bench);
    assert_eq!(write_now(&mut bench, &mut other, 1, 1).outcome(), Outcome::Done);
    assert_eq!(next_report(&mut bench, &mut waiter).outcome(), Outcome::Done);
}

#[test]
fn one_clients_short_deadline_does_not_fail_anothers_job() {
    let (mut bench, mut hasty) = ipbus_board(500, "");
    let mut patient = another_client(&bench);
    write_now(&mut bench, &mut hasty, 1, 0);
    submit_write(&bench, &mut hasty, 1, 1, SECOND / 200);
    let mut job = Job::new(&bench.model.board);
    let increment = job.modify(2, Change::Add(1)).unwrap();
    patient.submit(&job).unwrap();
    bench.stall(2 * SECOND / 5);
    assert_eq!(next_report(&mut bench, &mut hasty).outcome(), Outcome::Unknown);
    assert_eq!(next_report(&mut bench, &mut patient).value(increment), Some(0));
    assert_eq!(word_at(&mut bench, 2), 1);
}

#[test]
fn a_pause_counts_from_the_end_of_the_clients_earlier_job() {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 1, 0);
    submit_write(&bench, &mut client, 1, 1, SECOND);
    let mut later = Job::new(&bench.model.board);
    later.delay(SECOND / 5).and_then(|_| later.write(2, 1)).unwrap();
    client.submit(&later).unwrap();
    bench.stall(SECOND / 5);
    bench.run_for(SECOND / 5 - SECOND / 100);
    assert_eq!([word_at(&mut bench, 1), word_at(&mut bench, 2)], [1, 0]);
    bench.run_for(SECOND / 10);
    assert_eq!(word_at(&mut bench, 2), 1);
}

#[test]
fn a_queue_that_was_bound_without_a_carrier_is_woken_once_that_is_back() {
    let (mut bench, mut client) = ipbus_board(1, "");
    bench.gateway.bind_anew_without_carrier();
    bench.run_for(SECOND);
    submit_write(&bench, &mut client, 0, 1, SECOND);
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::NotRun);
    bench.gateway.restore_carrier();
    bench.run_for(SECOND);
    submit_write(&bench, &mut client, 0, 2, SECOND);
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);
}
