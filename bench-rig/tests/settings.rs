//! A board's settings hold, and new ones take effect, on a simulated clock.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use crateway::{Job, Outcome};

mod story;
use story::*;

/// Counts the frames that the gateway sends from now on, and gives the length of the last.
fn watch_frames(bench: &mut crateway_rig::simulate::single_board::SingleBoard) -> Rc<Cell<(u32, usize)>> {
    let seen = Rc::new(Cell::new((0, 0)));
    let noted = seen.clone();
    bench.loses = Box::new(move |frame| {
        noted.set((noted.get().0 + 1, frame.len()));
        false
    });
    seen
}

#[test]
fn min_gap_and_max_rate_bound_the_frames_of_a_load() {
    for keys in ["min_gap = '10ms'", "max_rate = '1Mb/s'"] {
        let (mut bench, mut client) = ipbus_board(500, keys);
        let frames = watch_frames(&mut bench);
        let mut job = Job::new(&bench.model.board);
        (0..20).for_each(|_| _ = job.write_block(0, &[7; RAM_WORDS][..]).unwrap());
        client.submit(&job).unwrap();
        bench.run_for(SECOND);
        assert!((50..=110).contains(&frames.get().0), "{keys}: {:?}", frames.get());
    }
}

#[test]
fn min_latency_holds_a_report_back() {
    let (mut bench, mut client) = ipbus_board(500, "min_latency = '50ms'");
    submit_write(&bench, &mut client, 1, 1, SECOND);
    bench.run_for(Duration::from_millis(49));
    assert!(word_at(&mut bench, 1) == 1 && client.try_wait().is_none());
}

#[test]
fn new_settings_take_effect_on_a_board_whose_window_is_never_empty() {
    let process = crateway_emulator::slow::Process::taking(Duration::from_millis(1));
    let (mut bench, mut client) = slow_ipbus_board(process, 500, "");
    let frames = watch_frames(&mut bench);
    let mut job = Job::new(&bench.model.board);
    (0..100).for_each(|_| _ = job.write_block(0, &[7; RAM_WORDS][..]).unwrap());
    client.submit(&job).unwrap();
    bench.run_for(SECOND / 10);
    reload(&bench, "window = 2\nmin_gap = '10ms'");
    bench.run_for(SECOND / 10);
    let before = frames.get().0;
    bench.run_for(SECOND / 10);
    assert!((5..=11).contains(&(frames.get().0 - before)));
}

#[test]
fn the_answer_to_an_outdated_search_for_a_route_is_not_used() {
    let (mut bench, mut client) = ipbus_board(500, "");
    bench.gateway.holds_routes = true;
    let mut job = Job::new(&bench.model.board);
    job.write_block(0, &[7; RAM_WORDS][..]).unwrap();
    client.submit(&job).unwrap();
    bench.run_for(SECOND / 100);
    reload(&bench, "mtu = 600");
    bench.run_for(SECOND / 100);
    bench.gateway.holds_routes = false;
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);
    assert!(bench.longest_frame <= 614, "{}", bench.longest_frame);
}

#[test]
fn new_settings_wait_for_the_packets_in_flight_and_new_packets_wait_for_them() {
    for keys in ["window = 2", "packet_ids = false"] {
        let (mut bench, mut client) = ipbus_board(500, "");
        let mut other = another_client(&bench);
        (0..20).for_each(|_| _ = write_now(&mut bench, &mut client, 1, 1));
        bench.held = Some(Vec::new());
        submit_write(&bench, &mut client, 1, 2, SECOND);
        bench.run_for(Duration::from_micros(30));
        reload(&bench, keys);
        submit_write(&bench, &mut other, 2, 0x1234_5678, SECOND);
        bench.run_for(Duration::from_micros(50));
        let is_others = |frame: &Vec<u8>| frame.windows(4).any(|word| word == 0x1234_5678_u32.to_le_bytes());
        assert!(!bench.held.take().unwrap().iter().any(is_others), "{keys}");
        // The first request has been lost, and only the engine that sent it can repeat it.
        assert_eq!(
            [&mut client, &mut other].map(|it| next_report(&mut bench, it).outcome()),
            [Outcome::Done; 2],
            "{keys}"
        );
    }
}
