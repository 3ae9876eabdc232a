//! What the engines do about boards that fall silent or are reset, on a simulated clock.

use std::cell::Cell;
use std::rc::Rc;

use crateway::{Cause, Job, Outcome};
use crateway_proto::target::Protocol;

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
