//! The gateway or its board stands still for a while, on a simulated clock.

use std::time::Duration;

use crateway::{Cause, Job, Outcome};
use crateway_proto::target::Protocol;

mod story;
use story::*;

const MILLISECOND: Duration = Duration::from_millis(1);

#[test]
fn a_stall_inside_a_long_sleep_is_not_taken_for_a_hung_board() {
    let (mut bench, mut client) = ordinary_board(Protocol::E2bus, "");
    write_now(&mut bench, &mut client, 1, 0);
    // The board acknowledges the set, so the gateway has nothing to repeat, and only waits for the result.
    bench.emulator.bus().is_held = true;
    let mut job = Job::new(&bench.model.board);
    job.write(1, 7).unwrap();
    client.submit(&job).unwrap();
    bench.run_for(5 * MILLISECOND);
    // The whole host stands still, the board's process too, for nearly the half second after which it counts as hung.
    bench.now = bench.now + 480 * MILLISECOND;
    bench.run_for(100 * MILLISECOND);
    bench.emulator.bus().is_held = false;
    assert_eq!(verdict(&next_report(&mut bench, &mut client)), (Outcome::Done, None));
}

#[test]
fn an_e2bus_board_can_be_opened_after_one_very_long_round_trip() {
    let (mut bench, mut client) = ordinary_board(Protocol::E2bus, "timeout = '20s'\nopen_timeout = '200ms'");
    (0..4).for_each(|_| _ = write_now(&mut bench, &mut client, 1, 0));
    submit_write(&bench, &mut client, 1, 1, 20 * SECOND);
    bench.stall(8 * SECOND);
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);

    bench.gateway.lose_routes();
    bench.run_for(60 * SECOND);
    // The pause after the opening's reset grows with the round trip, and must still fit into the opening.
    submit_write(&bench, &mut client, 1, 2, 20 * SECOND);
    assert_eq!(verdict(&next_report(&mut bench, &mut client)), (Outcome::Done, None));
}

#[test]
fn a_timestamp_from_before_a_stall_does_not_lengthen_an_e2bus_boards_repeat_timer() {
    let time_to_repeat = |stall: Duration| {
        let (mut bench, mut client) = ordinary_board(Protocol::E2bus, "");
        submit_write(&bench, &mut client, 1, 1, 20 * SECOND);
        // The board's first segment waits in the card while the gateway stands still.
        let mut has_answered = false;
        while !has_answered {
            bench.step(|_| has_answered = true);
        }
        bench.now = bench.now + stall;
        assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);

        submit_write(&bench, &mut client, 1, 2, 20 * SECOND);
        while word_at(&mut bench, 1) != 2 {
            bench.step(Vec::clear);
        }
        let lost_at = bench.now;
        assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);
        bench.now - lost_at
    };
    let [usual, after_stall] = [Duration::ZERO, 250 * MILLISECOND].map(time_to_repeat);
    assert!(after_stall < 2 * usual, "{usual:?}, {after_stall:?}");
}

#[test]
fn a_jobs_own_timeout_runs_on_through_a_stall_and_the_board_is_not_blamed() {
    let (mut bench, mut client) = ipbus_board(500, "");
    let mut job = Job::new(&bench.model.board);
    job.timeout(SECOND).delay(100 * MILLISECOND).and_then(|_| job.write(1, 1)).unwrap();
    client.submit(&job).unwrap();
    bench.run_for(10 * MILLISECOND);
    bench.now = bench.now + 2 * SECOND;
    assert_eq!(verdict(&next_report(&mut bench, &mut client)), (Outcome::NotRun, Some(Cause::GatewayLate)));
    assert_eq!(word_at(&mut bench, 1), 0);
}
