//! An embedded gateway, whose worker's turns pass between its own thread and those that call it.

use std::time::Duration;

use crateway::{Cause, Change, Gateway, Job, Outcome};
use crateway_emulator::rack::Faults;

use crate::setup::*;

/// Each add returns the count before it, so one that ran twice or never shows.
#[test]
fn callers_at_every_pace_run_each_add_once_under_loss() {
    let setup = Options { faults: Faults::loss(0.03), ..Link::Loopback.options() }.start();
    let gateway = Gateway::embed().unwrap();
    let count_up = |pause: Duration| {
        let (mut gateway, board) = (gateway.try_clone().unwrap(), setup.board(0));
        move || -> Vec<u32> {
            let add = |_| {
                std::thread::sleep(pause);
                gateway.modify(&board, 1, Change::Add(1)).unwrap().unwrap()
            };
            (0..300).map(add).collect()
        }
    };
    let mut counts: Vec<u32> = std::thread::scope(|scope| {
        let threads = [0, 100, 1000].map(|micros| scope.spawn(count_up(Duration::from_micros(micros))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    counts.sort_unstable();
    assert_eq!(counts, (0..900).collect::<Vec<_>>());
    assert_eq!(setup.peek(0, 1), 900);
}

#[test]
fn what_no_caller_waits_for_is_done_by_the_workers_own_thread() {
    let setup = Link::Loopback.start();
    let (mut gateway, board) = (Gateway::embed().unwrap(), setup.board(0));
    for value in 1..=20 {
        std::thread::sleep(Duration::from_millis(2));
        gateway.read(&board, 1).unwrap();
        let mut job = Job::new(&board);
        job.write(1, value).unwrap();
        gateway.submit(&job).unwrap();
        eventually("the write has run", || setup.peek(0, 1) == value);
        assert_eq!(gateway.wait(None).unwrap().outcome(), Outcome::Done);
    }
}

#[test]
fn a_board_that_falls_silent_in_a_callers_turn_still_times_out() {
    let setup = Link::Loopback.start();
    let (mut gateway, board) = (Gateway::embed().unwrap(), setup.board(0));
    gateway.write(&board, 1, 1).unwrap();
    std::thread::sleep(Duration::from_millis(200));
    setup.drop_when(|_, _| true);
    assert_eq!(verdict(gateway.write(&board, 1, 2)), (Outcome::NotRun, Cause::Silent));
    setup.stop_tampering();
    eventually("it is served again", || gateway.read(&board, 1).is_ok_and(|value| value == 1));
}

#[test]
fn a_long_spin_does_not_keep_a_call_from_being_cancelled() {
    let setup = Link::Loopback.start();
    let (mut gateway, board) = (Gateway::embed().unwrap(), setup.board(0));
    gateway.read(&board, 1).unwrap();
    std::thread::sleep(Duration::from_millis(20));
    gateway.set_spin(Duration::MAX);
    gateway.cancel_when(|| true);
    let mut job = Job::new(&board);
    job.delay(Duration::from_secs(20)).and_then(|_| job.write(1, 1)).unwrap();
    assert_eq!(verdict(gateway.run(&job).unwrap().into_result()), (Outcome::NotRun, Cause::Cancelled));
    assert_eq!(setup.peek(0, 1), 0);
}
