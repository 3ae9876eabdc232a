//! Links and boards that change under a load, on a simulated clock.

use std::time::Duration;

use crateway::{Cause, Job, Outcome};
use crateway_emulator::slow::Process;
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use crateway_rig::simulate::loads::Transfer;
use crateway_rig::simulate::site::{Layout, Site};
use crateway_rig::simulate::switch::{Port, Switch, Topology};

mod story;

use story::*;

/// Submits each board's job again whenever it ends. Returns the failures.
fn keep_busy(site: &mut Site, jobs: &[Job], until: Time, mut on_report: impl FnMut(&mut Site, usize)) -> Vec<String> {
    let mut failures = Vec::new();
    while let Some(report) = site.next_report(until) {
        let board = site.board_of(&report);
        failures.extend(report.failure().map(|failure| failure.to_string()));
        on_report(site, board);
        if let Some(job) = jobs.get(board) {
            site.submit(board, job).unwrap();
        }
    }
    failures
}

fn start_blocks(site: &mut Site, transfer: Transfer, boards: usize) -> Vec<Job<'static>> {
    let start = |board| {
        let mut job = site.job(board);
        transfer.add_to(&mut job, 4096).unwrap();
        site.submit(board, &job).unwrap();
        job
    };
    (0..boards).map(start).collect()
}

#[test]
fn a_load_that_starts_behind_a_slow_link_does_not_stall_a_board_on_a_fast_one() {
    const SLOW_BOARDS: usize = 500;
    for transfer in Transfer::BOTH {
        for pause in [0, 3, 30, 200].map(Duration::from_millis) {
            let port = |megabits| Port { megabits, buffer_bytes: 128 << 10 };
            let topology =
                Topology { host: port(1000), uplinks: vec![port(10), port(1000)], boards_per_crate: SLOW_BOARDS };
            let layout = Layout { topology: Some(topology), ..Layout::of(Protocol::Ipbus2, SLOW_BOARDS + 1) };
            let mut site = Site::new(&layout).unwrap();
            let mut write = site.job(SLOW_BOARDS);
            Transfer::Write.add_to(&mut write, 2048).unwrap();
            write.delay(pause).unwrap();
            let mut asked_at = site.now;
            let mut slowest = Duration::ZERO;
            let mut write_again = |site: &mut Site, board| {
                if board == SLOW_BOARDS {
                    slowest = slowest.max((site.now - asked_at).saturating_sub(pause));
                    asked_at = site.now;
                    site.submit(board, &write).unwrap();
                }
            };
            write_again(&mut site, SLOW_BOARDS);
            keep_busy(&mut site, &[], Time::ZERO + SECOND / 4, &mut write_again);

            let load = start_blocks(&mut site, transfer, SLOW_BOARDS);
            let failures = keep_busy(&mut site, &load, Time::ZERO + 4 * SECOND, &mut write_again);
            assert_eq!(failures, [""; 0]);
            let slowest = slowest.max((site.now - asked_at).saturating_sub(pause));
            assert!(slowest < SECOND / 20, "{transfer:?}, every {pause:?}: {slowest:?}");
        }
    }
}

#[test]
fn no_distant_board_fails_when_its_link_becomes_200_times_slower() {
    for transfer in Transfer::BOTH {
        for falls_after in [500, 530, 610, 777].map(Duration::from_millis) {
            let topology = |megabits| Topology::one_port(Port { megabits, buffer_bytes: 96 << 10 });
            let layout = Layout { topology: Some(topology(1000)), ..Layout::of(Protocol::Ipbus2, 64) };
            let mut site = Site::new(&layout).unwrap();
            site.network.make_even(SECOND / 200);
            let load = start_blocks(&mut site, transfer, 64);
            assert_eq!(keep_busy(&mut site, &load, Time::ZERO + falls_after, |_, _| {}), [""; 0]);

            site.network.switch = Some(Switch::new(&Topology { host: topology(1000).host, ..topology(5) }));
            let mut ended = 0;
            let failures = keep_busy(&mut site, &load, Time::ZERO + 12 * SECOND, |_, _| ended += 1);
            assert!(failures.is_empty(), "{transfer:?}, {falls_after:?}: {} failed: {}", failures.len(), failures[0]);
            assert!(ended > 300, "{transfer:?}, {falls_after:?}: only {ended} jobs ended");
        }
    }
}

#[test]
fn the_time_that_a_slow_board_takes_over_fillers_is_not_silence() {
    let (mut bench, mut client) = slow_ipbus_board(Process::taking(SECOND / 10), 50, "timeout = '500ms'");
    let mut read = Job::new(&bench.model.board);
    read.read(0).unwrap();
    assert_eq!(run(&mut bench, &mut client, &read).outcome(), Outcome::Done);

    client.submit(&read).unwrap();
    bench.run_for(SECOND / 20);
    bench.emulator.reset();
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Unknown);
    let began = bench.now;
    assert_eq!(run(&mut bench, &mut client, &read).failure().map(|failure| failure.cause), None);
    assert!(bench.now - began > 4 * SECOND, "the ids up to the one that was given up are filled");
}

#[test]
fn questions_to_a_slow_board_are_paced_by_their_own_round_trip() {
    // The fewer packets came before, the less is known of their round trip, and the longer the timer.
    for earlier_packets in 1..=12 {
        // A status request takes about 50 ms, and a full packet 0.7 to 0.9 s.
        for bytes_per_second in [2140, 1850, 1650] {
            lose_a_packet_and_questions_twice(earlier_packets, bytes_per_second);
        }
    }
}

fn lose_a_packet_and_questions_twice(earlier_packets: usize, bytes_per_second: u32) {
    let (mut bench, mut client) =
        slow_ipbus_board(Process::at_bytes_per_second(bytes_per_second), 500, "timeout = '3500ms'");
    let mut write = Job::new(&bench.model.board);
    write.write_block(0, vec![7; 360]).unwrap();
    for _ in 0..earlier_packets {
        assert_eq!(run(&mut bench, &mut client, &write).outcome(), Outcome::Done);
    }

    let mut packets_to_lose = 2;
    let mut questions_to_lose = 2;
    bench.loses = Box::new(move |request| {
        let is_packet = request.len() > 1000;
        if !is_packet && packets_to_lose > 0 {
            return false;
        }
        let left = if is_packet { &mut packets_to_lose } else { &mut questions_to_lose };
        let is_lost = *left > 0;
        *left -= u32::from(is_lost);
        is_lost
    });
    assert_eq!(
        run(&mut bench, &mut client, &write).failure().map(|failure| failure.cause),
        None,
        "{earlier_packets} {bytes_per_second}"
    );
}

#[test]
fn timing_messages_pass_a_bulk_load_that_shares_their_max_rate_but_keep_to_that_rate_themselves() {
    let layout = Layout { keys: "max_rate = '1Mb/s'".to_owned(), ..Layout::of(Protocol::Etherbone, 9) };
    let mut site = Site::new(&layout).unwrap();
    site.run_on_all(SECOND, |job| Transfer::Read.add_to(job, 1)).unwrap();
    let load = start_blocks(&mut site, Transfer::Write, 8);
    let message = |site: &Site, lead| {
        let mut job = site.job(8);
        job.make_urgent((site.now + lead).0).unwrap();
        job.write_block(0, vec![1; 8]).unwrap();
        job
    };
    for _ in 0..40 {
        let job = message(&site, SECOND / 200);
        site.submit(8, &job).unwrap();
        let until = site.now + SECOND / 50;
        assert_eq!(keep_busy(&mut site, &load, until, |_, _| {}), [""; 0]);
    }

    let flood = message(&site, SECOND / 10);
    for _ in 0..1000 {
        site.submit(8, &flood).unwrap();
    }
    let until = site.now + SECOND;
    let failures = keep_busy(&mut site, &load, until, |_, _| {});
    assert!(failures.len() > 800 && failures[0].contains(&Cause::TooLate.to_string()), "{}", failures.len());
}

#[test]
fn a_board_that_never_gets_its_packets_fails_although_its_repairs_wait_for_a_full_link() {
    let topology = Topology::one_port(Port { megabits: 100, buffer_bytes: 96 << 10 });
    let mut site = Site::new(&Layout { topology: Some(topology), ..Layout::of(Protocol::Ipbus2, 65) }).unwrap();
    site.network.boards[64].longest_request = 1000;
    let load = start_blocks(&mut site, Transfer::Write, 65);
    let failures = keep_busy(&mut site, &load[..64], Time::ZERO + 8 * SECOND, |_, _| {});
    assert!(matches!(&failures[..], [failure] if failure.contains("MTU")), "{failures:?}");
}
