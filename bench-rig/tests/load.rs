//! Shared links and slow boards, on a simulated clock. So nothing here depends on the machine's speed.

use std::time::Duration;

use crateway::{Cause, Outcome};
use crateway_emulator::slow::Process;
use crateway_proto::target::Protocol;
use crateway_rig::simulate::boards::PROTOCOLS;
use crateway_rig::simulate::loads::{Bulk, Economy, Transfer, twenty_crates};
use crateway_rig::simulate::site::{Layout, Site, Speed};
use crateway_rig::simulate::switch::{Port, Topology};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

fn behind_port(protocol: Protocol, boards: usize, buffer_bytes: usize) -> Layout {
    let topology = Topology::one_port(Port { megabits: 100, buffer_bytes });
    Layout { topology: Some(topology), ..Layout::of(protocol, boards) }
}

fn bulk(transfer: Transfer, boards: usize) -> Bulk {
    Bulk { transfer, boards, block_words: 4096, duration: if boards > 48 { 2 * SECOND } else { SECOND / 2 } }
}

#[test]
fn a_shared_port_is_filled_fairly_and_not_overloaded() {
    for transfer in Transfer::BOTH {
        for (boards, workers) in [(1, 1), (12, 1), (48, 1), (48, 3), (256, 1), (256, 2)] {
            for buffer_bytes in [64 << 10, 16 << 20] {
                let layout = Layout { workers, ..behind_port(Protocol::Ipbus2, boards + 1, buffer_bytes) };
                let case = format!("{transfer:?}, {boards} boards, {workers} workers, {buffer_bytes} bytes");
                let result = bulk(transfer, boards).run(&layout).expect(&case);
                let used = result.total_bytes_per_second / (12.5e6 * transfer.best_share());
                assert!(used >= 0.95, "{case}: {used}");
                assert!(result.dropped_share < 0.01, "{case}: {}", result.dropped_share);
                assert!(result.least_share() >= 0.5, "{case}: {}", result.least_share());
                assert!(result.slowest_word < 10 * MILLISECOND, "{case}: {:?}", result.slowest_word);
            }
        }
    }
}

#[test]
fn no_protocol_loses_a_job_or_floods_a_shared_port() {
    for protocol in PROTOCOLS {
        // A LiteX packet holds only a few words.
        let block_words = if protocol == Protocol::Litex { 64 } else { 1024 };
        for transfer in Transfer::BOTH {
            for (boards, buffer_bytes, workers) in
                [(12, 128 << 10, 1), (256, 64 << 10, 1), (256, 64 << 10, 2), (256, 16 << 20, 1)]
            {
                let layout = Layout { workers, ..behind_port(protocol, boards, buffer_bytes) };
                let case =
                    format!("{protocol:?}, {transfer:?}, {boards} boards, {workers} workers, {buffer_bytes} bytes");
                let result = Bulk { transfer, boards, block_words, duration: SECOND / 4 }.run(&layout).expect(&case);
                assert!(result.dropped_share < 0.01, "{case}: {}", result.dropped_share);
            }
        }
    }
}

#[test]
fn a_slow_crate_costs_the_others_little() {
    for transfer in Transfer::BOTH {
        let crates = twenty_crates(transfer).unwrap();
        assert!(crates.used_share >= 0.95 && crates.cost_of_slow_crate < 0.05, "{transfer:?}: {crates:?}");
    }
}

#[test]
fn a_window_spares_a_slow_litex_board_most_of_its_probes() {
    let speed = Speed::EachTaking(Duration::from_millis(15));
    let layout = Layout { speed, keys: "window = 3".to_owned(), ..Layout::of(Protocol::Litex, 1) };
    let cost = Economy::of_writing(&layout, 400).unwrap();
    assert!(cost.data_packets_sent == cost.data_packets_needed && cost.datagrams_per_packet() <= 1.5, "{cost:?}");
}

#[test]
fn a_slow_board_is_sent_no_data_twice_and_few_questions() {
    for protocol in PROTOCOLS {
        for milliseconds in [1, 15, 100, 400, 2000] {
            let case = format!("{protocol:?}, {milliseconds} ms");
            let cost = Economy::of_slow_board(protocol, milliseconds * MILLISECOND).expect(&case);
            let most = match protocol {
                // It answers no write, so each is followed by a read that shows that it has passed.
                Protocol::Litex => 2.1,
                // The core repeats its segments after half a second at most, and the copies need acks.
                Protocol::E2bus if milliseconds > 100 => 2.0,
                _ => 1.5,
            };
            assert_eq!(cost.data_packets_sent, cost.data_packets_needed, "{case}");
            assert!(cost.datagrams_per_packet() <= most, "{case}: {cost:?}");
        }
    }
}

#[test]
fn a_board_that_takes_5_kb_a_second_needs_little_more_time_than_its_data() {
    const WRITES: u32 = 20;
    for (loss, most_packets) in [(0.0, 4 * WRITES), (0.05, 5 * WRITES)] {
        let speed = Speed::AllIn(Process::at_bytes_per_second(5000));
        let layout = Layout { speed, loss, keys: "timeout = '10s'".to_owned(), ..Layout::of(Protocol::Ipbus2, 1) };
        let mut site = Site::new(&layout).unwrap();
        let write = |_| site.run_on_all(60 * SECOND, |job| Transfer::Write.add_to(job, 1100)).unwrap();
        let took: Duration = (0..WRITES).map(write).sum();
        assert!(site.marked_frames_sent <= most_packets.into(), "{loss}: {}", site.marked_frames_sent);
        assert!(took < most_packets * SECOND / 4, "{loss}: {took:?}");
    }
}

#[test]
fn boards_that_share_one_slow_process_all_finish_under_loss() {
    for boards in [60, 300] {
        for microseconds in [100, 500, 1000] {
            let speed = Speed::AllIn(Process::taking(Duration::from_micros(microseconds)));
            let layout = Layout { speed, loss: 0.01, ..Layout::of(Protocol::Ipbus2, boards) };
            let cost = Economy::of_writing(&layout, 4096).unwrap();
            assert!(cost.datagrams_per_packet() <= 1.5, "{cost:?}");
            // Each needs a status request, a filler and a read.
            assert!(cost.opening_datagrams < 4 * boards as u64, "{cost:?}");
        }
    }
}

#[test]
fn four_thousand_boards_are_opened_through_one_small_port() {
    let mut site = Site::new(&behind_port(Protocol::Ipbus2, 4096, 64 << 10)).unwrap();
    site.run_on_all(SECOND, |job| Transfer::Read.add_to(job, 365)).unwrap();
    assert!(site.frames_sent < 4 * 4096, "{}", site.frames_sent);
}

#[test]
fn max_rate_is_shared_by_the_boards_of_a_section_across_workers() {
    for transfer in Transfer::BOTH {
        for (boards, workers) in [(1, 1), (12, 3)] {
            let layout =
                Layout { workers, keys: "max_rate = '20Mb/s'".to_owned(), ..Layout::of(Protocol::Ipbus2, boards) };
            let result = bulk(transfer, boards).run(&layout).unwrap();
            let used = result.total_bytes_per_second / (2.5e6 * transfer.best_share());
            assert!((0.95..=1.02).contains(&used), "{transfer:?}, {boards} boards: {used}");
        }
    }
}

#[test]
fn a_job_that_times_out_in_our_own_queue_does_not_blame_its_board() {
    let layout = Layout { keys: "max_rate = '100kb/s'".to_owned(), ..Layout::of(Protocol::Ipbus2, 2) };
    let mut site = Site::new(&layout).unwrap();
    site.run_on_all(SECOND, |job| Transfer::Read.add_to(job, 1)).unwrap();
    let mut job = site.job(0);
    Transfer::Write.add_to(job.timeout(SECOND / 20), 4096).unwrap();
    site.submit(0, &job).unwrap();
    let report = site.next_report(site.now + SECOND).unwrap();
    assert_ne!(report.outcome(), Outcome::Done);
    assert_eq!(report.failure().unwrap().cause, Some(Cause::GatewayLate));
    // Without a timeout of its own it takes as long as it needs, which is more than the board's timeout.
    assert!(site.run_on_all(60 * SECOND, |job| Transfer::Write.add_to(job, 4096)).unwrap() > 2 * SECOND);
}

#[test]
fn a_rate_that_leaves_a_board_idle_between_packets_still_lets_its_jobs_end() {
    for protocol in PROTOCOLS {
        for (boards, rate) in [(1, "10kb/s"), (100, "1Mb/s")] {
            let mut site =
                Site::new(&Layout { keys: format!("max_rate = '{rate}'"), ..Layout::of(protocol, boards) }).unwrap();
            let case = format!("{protocol:?}, {boards} boards");
            site.run_on_all(120 * SECOND, |job| Transfer::Write.add_to(job, 40)).expect(&case);
        }
    }
}
