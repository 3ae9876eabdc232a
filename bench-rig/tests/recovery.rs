//! What the engines do about boards that fall silent or are reset, on a simulated clock.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use crateway::{Cause, Change, Job, Outcome};
use crateway_emulator::slow::Process;
use crateway_proto::net::UDP_FRAME_HEADER_BYTES;
use crateway_proto::target::Protocol;
use crateway_rig::simulate::single_board::SingleBoard;

mod story;
use story::*;

#[test]
fn a_board_that_was_reset_while_idle_costs_no_job() {
    for protocol in [Protocol::Ipbus2, Protocol::E2bus] {
        let (mut bench, mut client) = ordinary_board(protocol, "");
        (0..5).for_each(|_| _ = write_now(&mut bench, &mut client, 1, 1));
        bench.run_for(SECOND);
        bench.emulator.reset();
        assert_eq!(verdict(&write_now(&mut bench, &mut client, 1, 2)), (Outcome::Done, None), "{protocol:?}");
    }
}

#[test]
fn work_for_a_board_that_has_fallen_silent_is_not_run_rather_than_unknown() {
    for (protocol, keys) in [(Protocol::Ipbus2, ""), (Protocol::E2bus, ""), (Protocol::Etherbone, "window = 4")] {
        let (mut bench, mut client) = ordinary_board(protocol, keys);
        let mut later = another_client(&bench);
        (0..5).for_each(|_| _ = write_now(&mut bench, &mut client, 0, 1));
        bench.held = Some(Vec::new());
        submit_write(&bench, &mut client, 0, 2, SECOND);
        bench.run_for(SECOND / 5);
        assert_eq!(write_now(&mut bench, &mut later, 0, 3).outcome(), Outcome::NotRun, "{protocol:?}");
    }
}

#[test]
fn a_dead_board_is_left_in_peace_once_nobody_waits_for_it() {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 1, 1);
    bench.held = Some(Vec::new());
    write_now(&mut bench, &mut client, 1, 2);
    bench.run_for(SECOND);
    bench.held = Some(Vec::new());
    bench.run_for(10 * SECOND);
    assert_eq!(bench.held.unwrap().len(), 0);
}

#[test]
fn a_reply_that_the_board_never_gives_again_costs_no_other_job() {
    let (mut bench, mut client) = ipbus_board(500, "");
    let mut other = another_client(&bench);
    write_now(&mut bench, &mut client, 1, 1);
    let mut job = Job::new(&bench.model.board);
    job.read(1).unwrap();
    bench.emulator.bus().write(1, 0x1234_5678).unwrap();
    client.submit(&job).unwrap();
    let lose_reply = |frame: &mut Vec<u8>| {
        if frame.windows(4).any(|word| word == 0x1234_5678_u32.to_le_bytes()) {
            frame.clear();
        }
    };
    (0..3).for_each(|_| _ = bench.step(lose_reply));
    submit_write(&bench, &mut other, 2, 1, 9 * SECOND / 10);
    let end = bench.now + 2 * SECOND;
    while bench.now < end && bench.step(lose_reply) {}
    assert_eq!(verdict(&next_report(&mut bench, &mut client)), (Outcome::Unknown, Some(Cause::ReplyLost)));
    assert_eq!(next_report(&mut bench, &mut other).outcome(), Outcome::Done);
}

#[test]
fn writes_that_get_no_reply_do_not_flood_a_silent_board() {
    let (mut bench, mut client) = ordinary_board(Protocol::Litex, "");
    write_now(&mut bench, &mut client, 0, 1);
    let long_frames = Rc::new(Cell::new(0));
    let counted = long_frames.clone();
    bench.loses = Box::new(move |frame| {
        counted.update(|count| count + u32::from(frame.len() > 100));
        true
    });
    let mut job = Job::new(&bench.model.board);
    job.write_block(0, &[7; RAM_WORDS][..]).unwrap();
    assert!(!run(&mut bench, &mut client, &job).outcome().is_success());
    assert!(long_frames.get() <= 1, "{}", long_frames.get());
}

#[derive(PartialEq)]
enum Packet {
    Control,
    Status,
    Resend,
}

/// Of an IPbus 2.0 frame. Only control packets are little-endian.
fn kind_of(frame: &[u8]) -> Packet {
    match frame[UDP_FRAME_HEADER_BYTES..] {
        [0x20, _, _, 0xf1, ..] => Packet::Status,
        [0x20, _, _, 0xf2, ..] => Packet::Resend,
        _ => Packet::Control,
    }
}

/// The frame's UDP payload, to be changed. Its checksum is switched off.
fn payload_of(frame: &mut [u8]) -> &mut [u8] {
    frame[UDP_FRAME_HEADER_BYTES - 2..UDP_FRAME_HEADER_BYTES].fill(0);
    &mut frame[UDP_FRAME_HEADER_BYTES..]
}

fn writes_seen(bench: &mut SingleBoard) -> usize {
    bench.emulator.bus().log.iter().flatten().filter(|cycle| cycle.is_write).count()
}

#[test]
fn a_board_that_is_reset_after_its_first_work_does_not_run_that_again() {
    for (protocol, earlier_jobs) in [(Protocol::Ipbus2, 0), (Protocol::E2bus, 0), (Protocol::E2bus, 1)] {
        let (mut bench, mut client) =
            if protocol == Protocol::Ipbus2 { ipbus_board(1, "") } else { ordinary_board(protocol, "") };
        (0..earlier_jobs).for_each(|_| _ = write_now(&mut bench, &mut client, 1, 1));
        bench.emulator.bus().log = Some(Vec::new());
        let mut job = Job::new(&bench.model.board);
        job.write(5, 1).unwrap();
        client.submit(&job).unwrap();
        let last_request = Rc::new(Cell::new(Vec::new()));
        let seen = last_request.clone();
        bench.loses = Box::new(move |frame| {
            seen.set(frame.to_vec());
            false
        });
        let mut replies = Vec::new();
        while writes_seen(&mut bench) == 0 {
            replies.drain(..).for_each(|reply| bench.gateway.receive(0, reply));
            bench.step(|reply| replies.push(std::mem::take(reply)));
        }
        bench.emulator.reset();
        // The network has doubled it. The board keeps it until the number before it has come.
        bench.emulator.receive(bench.now, &last_request.take(), &mut |_| {});
        assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Unknown, "{protocol:?}");
        assert_eq!(writes_seen(&mut bench), 1, "{protocol:?}");
    }
}

#[test]
fn a_reply_to_some_other_request_is_not_taken_for_the_answer() {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 1, 7);
    // Nothing else looks into the reply to a uHAL client's packet.
    let packet = crateway_rig::hub_client::packet::read(1, 1);
    let mut job = Job::new(&bench.model.board);
    let step = job.raw_packet(&packet, 3).unwrap();
    client.submit(&job).unwrap();
    let mut has_tampered = false;
    while !has_tampered {
        bench.step(|frame| {
            // The transaction's id, and the word read.
            let payload = payload_of(frame);
            payload[6] ^= 1;
            payload[8] = 9;
            has_tampered = true;
        });
    }
    let report = next_report(&mut bench, &mut client);
    assert_eq!((report.outcome(), report.value(step)), (Outcome::Unknown, None));
}

#[test]
fn the_buffer_of_a_reply_that_may_still_be_resent_is_not_used_again() {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 1, 1);
    let sent_since_resend = Rc::new(Cell::new(None));
    let counted = sent_since_resend.clone();
    // Only the answer to a later question would show that the board has dealt with the resend.
    bench.loses = Box::new(move |frame| {
        match kind_of(frame) {
            Packet::Resend => counted.set(Some(0)),
            Packet::Control => counted.set(counted.get().map(|count| count + 1)),
            Packet::Status => return counted.get().is_some(),
        }
        false
    });
    submit_write(&bench, &mut client, 1, 2, SECOND);
    while word_at(&mut bench, 1) != 2 {
        bench.step(Vec::clear);
    }
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);
    let mut job = Job::new(&bench.model.board);
    (0..10).for_each(|_| _ = job.write_block(0, &[7; RAM_WORDS][..]).unwrap());
    client.submit(&job).unwrap();
    bench.run_for(SECOND / 10);
    assert!(sent_since_resend.get().is_some_and(|count| count < 16), "{sent_since_resend:?}");
}

#[test]
fn a_board_that_is_slow_over_data_is_asked_again_at_the_pace_of_its_answers() {
    let (mut bench, mut client) = slow_ipbus_board(Process::at_bytes_per_second(5000), 500, "");
    let mut job = Job::new(&bench.model.board);
    job.write_block(0, &[7; 340][..]).unwrap();
    (0..10).for_each(|_| _ = run(&mut bench, &mut client, &job));
    // The request, and then three questions about it.
    let mut lost = 0;
    bench.loses = Box::new(move |_| {
        lost += 1;
        lost <= 4
    });
    let began = bench.now;
    assert_eq!(run(&mut bench, &mut client, &job).outcome(), Outcome::Done);
    assert!(bench.now - began < 5 * SECOND / 4, "{:?}", bench.now - began);
}

/// The request is lost, and so many status replies then say that the board expects another id.
fn write_with_odd_statuses(mut odd: usize) -> (Outcome, Option<Cause>) {
    let (mut bench, mut client) = ipbus_board(500, "");
    write_now(&mut bench, &mut client, 1, 1);
    let mut is_first = true;
    bench.loses = Box::new(move |_| std::mem::take(&mut is_first));
    submit_write(&bench, &mut client, 1, 2, SECOND);
    let end = bench.now + SECOND / 2;
    let mut falsify = |frame: &mut Vec<u8>| {
        if kind_of(frame) == Packet::Status && odd > 0 {
            odd -= 1;
            payload_of(frame)[13..15].copy_from_slice(&700_u16.to_be_bytes());
        }
    };
    while bench.now < end && bench.step(&mut falsify) {}
    verdict(&next_report(&mut bench, &mut client))
}

#[test]
fn one_odd_status_is_doubted_and_a_second_shows_a_second_master() {
    assert_eq!(write_with_odd_statuses(1), (Outcome::Done, None));
    assert_eq!(write_with_odd_statuses(2), (Outcome::Unknown, Some(Cause::SecondMaster)));
}

#[test]
fn an_e2bus_board_whose_round_trip_was_measured_in_stalls_can_be_opened_again() {
    let (mut bench, mut client) = ordinary_board(Protocol::E2bus, "");
    write_now(&mut bench, &mut client, 1, 1);
    // The round trip grows little by little, so that no set is repeated, and each is measured.
    let mut stall = Duration::from_micros(100);
    while stall < 2 * SECOND / 5 {
        submit_write(&bench, &mut client, 1, 1, 10 * SECOND);
        bench.stall(stall);
        next_report(&mut bench, &mut client);
        stall += stall / 30;
    }
    bench.emulator.reset();
    let outcomes = [(); 30].map(|()| write_now(&mut bench, &mut client, 1, 2).outcome());
    assert_eq!(outcomes[29], Outcome::Done, "{outcomes:?}");
}

#[test]
fn a_write_that_may_be_repeated_never_lands_on_top_of_a_later_one() {
    let (mut bench, mut client) = ordinary_board(Protocol::Etherbone, "window = 4");
    (0..20).for_each(|_| _ = write_now(&mut bench, &mut client, 0, 0));
    let mut is_first = true;
    bench.loses = Box::new(move |_| std::mem::take(&mut is_first));
    for value in [1, 2] {
        let mut job = Job::new(&bench.model.board);
        job.repeatable(true).write(0, value).unwrap();
        client.submit(&job).unwrap();
    }
    bench.run_for(2 * SECOND);
    assert_eq!(word_at(&mut bench, 0), 2);
}

#[test]
fn without_packet_ids_a_group_waits_until_it_is_alone_on_the_wire() {
    let (mut bench, mut client) = ordinary_board(Protocol::Etherbone, "window = 4");
    let mut other = another_client(&bench);
    (0..20).for_each(|_| _ = write_now(&mut bench, &mut client, 0, 0));
    bench.held = Some(Vec::new());
    submit_write(&bench, &mut client, 0, 1, SECOND);
    bench.run_for(Duration::from_micros(100));
    let mut job = Job::new(&bench.model.board);
    job.begin_group().unwrap();
    job.write(4, 1).unwrap();
    job.end_group().unwrap();
    other.submit(&job).unwrap();
    bench.run_for(Duration::from_micros(100));
    assert_eq!(bench.held.unwrap().len(), 1);
}

#[test]
fn a_cycle_that_writes_does_not_follow_a_read_that_failed() {
    let (mut bench, mut client) = ordinary_board(Protocol::Etherbone, "");
    let mut job = Job::new(&bench.model.board);
    job.read(8 * RAM_WORDS as u64).unwrap();
    job.begin_group().unwrap();
    job.read(0).unwrap();
    job.write(0, 1).unwrap();
    job.end_group().unwrap();
    assert_eq!(verdict(&run(&mut bench, &mut client, &job)), (Outcome::Failed, Some(Cause::BusError)));
    assert_eq!(word_at(&mut bench, 0), 0);
}

#[test]
fn nothing_follows_a_job_that_a_reset_cut_off_while_an_earlier_report_is_held_back() {
    let (mut bench, mut client) = ipbus_board(500, "min_latency = '500ms'\nwindow = 1");
    submit_write(&bench, &mut client, 0, 1, SECOND);
    bench.run_for(SECOND / 100);
    bench.emulator.reset();
    let mut job = Job::new(&bench.model.board);
    job.modify(1, Change::Add(1)).unwrap();
    client.submit(&job).unwrap();
    submit_write(&bench, &mut client, 2, 1, SECOND);
    let outcomes = [(); 3].map(|()| next_report(&mut bench, &mut client).outcome());
    assert_eq!((outcomes, word_at(&mut bench, 2)), ([Outcome::Done, Outcome::Unknown, Outcome::NotRun], 0));
}

/// A stall shows only as a late waking, so one that begins and ends within a sleep would count as the board's silence.
#[test]
fn a_worker_that_awaits_a_reply_never_sleeps_for_long() {
    let (mut bench, mut client) = ipbus_board(500, "timeout = '60s'");
    write_now(&mut bench, &mut client, 1, 1);
    bench.held = Some(Vec::new());
    submit_write(&bench, &mut client, 1, 2, 60 * SECOND);
    let end = bench.now + 10 * SECOND;
    while bench.now < end {
        let before = bench.now;
        bench.step(|_| {});
        assert!(bench.now - before <= SECOND / 10);
    }
}
