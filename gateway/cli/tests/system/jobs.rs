//! The job model, through the job queue.

use std::time::Duration;

use crateway::{Cause, Change, Condition, Error, Gateway, Job, Outcome, Register};
use crateway_emulator::bus::map;
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{Direction, Faults};

use crate::setup::*;

const RAM: u64 = map::RAM as u64;
const ERROR: u64 = map::ERROR as u64;
const SECOND: Duration = Duration::from_secs(1);

#[test]
fn every_operation_gives_the_right_result_under_loss() {
    for link in links() {
        let setup = Options { faults: Faults::loss(0.05), ..link.options() }.start();
        let mut gateway = setup.client();
        let board = setup.board(0);
        let words = pattern(5000, 1);
        let mut job = Job::new(&board);
        job.emulate_modify(true).write_block(RAM, &words).unwrap();
        job.verify(RAM, &words).unwrap();
        let block = job.read_block(RAM + 1, 4999).unwrap();
        job.write_block(Register::from(9).falling(), &[0xf0, 2, 3]).unwrap();
        let rising = job.read_block(7, 3).unwrap();
        let changes = [Change::Add(1), Change::Bits { and: 0x0f, or: 0x100 }, Change::Xor(0x11)];
        let old = changes.map(|change| job.modify(9, change).unwrap());
        job.fence().unwrap();
        job.test(9, Condition::Equals(0x110)).unwrap();
        job.delay(Duration::from_millis(1)).unwrap();
        job.write_block(Register::from(u64::from(map::FIFO)).fifo(), &words[..1000]).unwrap();
        let fifo = job.read_block(Register::from(u64::from(map::FIFO)).fifo(), 1000).unwrap();
        let wait = job.wait_until(u64::from(map::COUNTER), Condition::Above(4), SECOND).unwrap();
        let identity = job.read_block(Register::from(2).configuration(), 2).unwrap();
        let nothing = job.read_block(ERROR, 0).unwrap();

        let report = gateway.run(&job).unwrap().into_result().unwrap();
        assert_eq!((report.words(block), report.words(rising)), (&words[1..], &[3, 2, 0xf0][..]));
        assert_eq!(old.map(|step| report.value(step).unwrap()), [0xf0, 0xf1, 0x101]);
        assert_eq!(report.words(fifo), &words[..1000]);
        assert_eq!(report.tries(wait), 6);
        assert_eq!(report.words(identity), [0x001d_02cb, setup.address(0).ip().to_bits()]);
        assert_eq!(report.outcome_of(nothing), Outcome::Done);
    }
}

#[test]
fn a_job_stops_at_its_first_failure_and_keeps_what_it_read() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let board = setup.board(0);
    for (start, cause) in [(ERROR - 2, Cause::BusError), (u64::from(map::TIMEOUT) - 2, Cause::BusTimeout)] {
        let mut job = Job::new(&board);
        let first = job.write_block(start, &[7, 8]).unwrap();
        let read = job.read_block(start, 4).unwrap();
        let later: Vec<_> = (0..500).map(|_| job.write(1, 1).unwrap()).collect();
        let report = gateway.run(&job).unwrap();
        let failure = report.failure().unwrap();
        assert_eq!((failure.outcome, failure.cause, failure.step), (Outcome::Failed, Some(cause), 1));
        assert_eq!((failure.address, report.words(read)), (Some(start + 2), &[7, 8][..]));
        assert_eq!(report.outcome_of(first), Outcome::Done);
        assert!(later.iter().all(|&step| report.outcome_of(step) == Outcome::NotRun));
        assert_eq!(setup.peek(0, 1), 0);
    }
}

#[test]
fn a_failed_test_wait_or_verify_says_what_it_saw() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let board = setup.board(0);
    setup.poke(0, map::RAM + 700, 9);
    let mut jobs = [(); 3].map(|()| Job::new(&board));
    jobs[0].test(RAM + 700, Condition::Below(9)).unwrap();
    jobs[1].wait_until(RAM + 700, Condition::Less(-1), Duration::from_millis(20)).unwrap();
    jobs[2].verify(RAM, vec![0; 1000]).unwrap();
    for (job, cause) in jobs.iter_mut().zip([Cause::Mismatch, Cause::WaitTimedOut, Cause::Mismatch]) {
        job.write(1, 1).unwrap();
        let failure = gateway.run(job).unwrap().failure().unwrap();
        assert_eq!((failure.cause, failure.address, failure.value), (Some(cause), Some(RAM + 700), Some(9)));
    }
    assert_eq!(setup.peek(0, 1), 0);
}

#[test]
fn a_pipelined_job_reports_what_ran_after_its_failure() {
    let setup = Link::Loopback.start();
    let mut job = Job::new(&setup.board(0));
    job.pipelined(true).write(ERROR, 1).unwrap();
    let writes: Vec<_> = (0..300).map(|address| job.write(address, 1).unwrap()).collect();
    job.fence().unwrap();
    let fenced = job.write(300, 1).unwrap();
    let report = setup.client().run(&job).unwrap();
    let ran: Vec<_> = (0..300).map(|address| setup.peek(0, address) == 1).collect();
    assert!(ran.contains(&true) && ran.contains(&false));
    assert_eq!(writes.iter().map(|&step| report.outcome_of(step) == Outcome::Done).collect::<Vec<_>>(), ran);
    assert_eq!((report.outcome_of(fenced), setup.peek(0, 300)), (Outcome::NotRun, 0));
}

#[test]
fn a_board_caught_running_past_an_error_is_reported_truly_and_then_treated_with_care() {
    for is_configured in [false, true] {
        let config = format!("[[board]]\nmatch = '127.0.0.0/8'\nruns_past_errors = {is_configured}");
        let setup =
            Options { build: Build { runs_past_errors: true, ..Build::default() }, config, ..Link::Loopback.options() }
                .start();
        let mut job = Job::new(&setup.board(0));
        job.read_block(ERROR - 1, 3).unwrap();
        let increment = job.modify(1, Change::Add(1)).unwrap();
        let outcomes = [(); 2].map(|()| setup.client().run(&job).unwrap().outcome_of(increment));
        assert_eq!(outcomes, [if is_configured { Outcome::NotRun } else { Outcome::Done }, Outcome::NotRun]);
        assert_eq!(setup.peek(0, 1), u32::from(!is_configured));
    }
}

#[test]
fn an_emulated_modify_needs_consent_and_is_atomic_among_clients() {
    let setup = Link::Loopback.start();
    let board = setup.board(0);
    assert_eq!(verdict(setup.client().modify(&board, 1, Change::Xor(1))), (Outcome::NotRun, Cause::NotAtomic));
    std::thread::scope(|scope| {
        for bit in 0..4 {
            let mut gateway = setup.client();
            let mut job = Job::new(&board);
            job.emulate_modify(true).modify(1, Change::Xor(1 << bit)).unwrap();
            job.modify(1, Change::Add(0x10)).unwrap();
            scope.spawn(move || crate::transport::repeat(&mut gateway, &job, 501, |_, _| {}));
        }
    });
    assert_eq!(setup.peek(0, 1), 4 * 501 * 0x10 + 0xf);
}

#[test]
fn a_board_that_never_answers_is_called_silent_and_nothing_ran() {
    for link in links() {
        let setup = link.start();
        let mut job = Job::new(&setup.board(9));
        job.timeout(20 * SECOND).write(1, 1).unwrap();
        assert_eq!(verdict(setup.client().run(&job).unwrap().into_result()), (Outcome::NotRun, Cause::Silent));
    }
}

#[test]
fn jobs_behind_an_unknown_one_do_not_run_until_the_client_has_seen_it() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let board = setup.board(0);
    gateway.read(&board, 1).unwrap();
    setup.drop_when(|direction, payload| direction == Direction::FromBoard && is_control(payload));
    let mut first = Job::new(&board);
    let mut second = Job::new(&board);
    first.timeout(SECOND / 10).write(1, 1).unwrap();
    first.fence().unwrap();
    second.write(2, 1).unwrap();
    gateway.submit(&first).and_then(|_| gateway.submit(&second)).unwrap();
    eventually("both have ended", || setup.counter("jobs_not_run") == 1);
    setup.stop_tampering();
    gateway.submit(&second).unwrap();
    let outcomes = [(); 3].map(|()| gateway.wait(None).unwrap().outcome());
    assert_eq!((outcomes, setup.peek(0, 2)), ([Outcome::Unknown, Outcome::NotRun, Outcome::NotRun], 0));
    assert_eq!(gateway.run(&second).unwrap().outcome(), Outcome::Done);
}

#[test]
fn a_full_queue_is_an_ordinary_result_and_cancelling_empties_it() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let board = setup.board(0);
    let mut job = Job::new(&board);
    job.delay(60 * SECOND).and_then(|_| job.write(1, 1)).unwrap();
    let accepted = std::iter::from_fn(|| gateway.submit(&job).ok()).take(5000).count();
    assert_eq!(accepted, 4096);
    assert!(matches!(gateway.submit(&job), Err(Error::QueueFull)));
    gateway.cancel();
    let outcomes: Vec<_> = std::iter::from_fn(|| gateway.wait(None)).map(|report| report.outcome()).collect();
    assert_eq!(outcomes, [Outcome::NotRun; 4096]);
    assert_eq!(gateway.read(&board, 1).unwrap(), 0);
}

#[test]
fn an_embedded_gateway_serves_several_threads_and_long_blocks() {
    let words = pattern(1_200_000, 3);
    let setup =
        Options { build: Build { ram_words: 1_200_000, ..Build::default() }, ..Link::Loopback.options() }.start();
    let gateway = Gateway::embed().unwrap();
    std::thread::scope(|scope| {
        for board in [setup.board(0), setup.board(1)] {
            let mut gateway = gateway.try_clone().unwrap();
            let words = &words;
            scope.spawn(move || {
                gateway.write_block(&board, RAM, words).unwrap();
                assert!(gateway.read_block(&board, RAM, words.len()).unwrap() == *words);
                let failure = failure(gateway.read_block(&board, RAM, words.len() + 1));
                assert_eq!((failure.words_done, failure.address), (1_200_000, Some(RAM + 1_200_000)));
            });
        }
    });
    assert_eq!(setup.counter("packets"), 0, "the daemon had no part in it");
}

#[test]
fn a_stream_of_emulated_modifies_leaves_others_their_turn() {
    let setup = Link::Loopback.start();
    let mut greedy = setup.client();
    let board = setup.board(0);
    let mut job = Job::new(&board);
    (0..60_000).for_each(|_| _ = job.emulate_modify(true).modify(1, Change::Xor(1)).unwrap());
    greedy.submit(&job).unwrap();
    eventually("it has begun", || setup.counter("packets") > 10);
    setup.client().read(&board, 2).unwrap();
    assert!(setup.counter("packets") < 120_000, "the read waited for the whole job");
}
