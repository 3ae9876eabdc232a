//! Many boards behind one real switch port, or on one large subnet. `bench-rig/tests/load.rs` has more
//! on a simulated clock, and the benchmark says how full the link gets.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crateway::{Board, Cause, Gateway, Job, Report};
use crateway_emulator::bus::{e2bus_map, map};
use crateway_emulator::etherbone;
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::ipbus2::Build;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::{self, Direction, Rack};
use crateway_proto::net::ArpFrame;
use crateway_rig::hub_client::{chunk, packet};
use crateway_rig::network::{FIRST_MAC, Shape};

use crate::setup::*;

const RAM: u64 = map::RAM as u64;
const SMALL: Build = Build::with_ram(4096);

/// Submits a job for each board as fast as the queue takes them, and returns the reports in any order.
pub fn run_on_all(gateway: &mut Gateway, boards: &[Board], fill: impl Fn(&mut Job)) -> Vec<Report> {
    let mut reports = Vec::new();
    for board in boards {
        let mut job = Job::new(board);
        fill(&mut job);
        while let Err(error) = gateway.submit(&job) {
            reports.push(gateway.wait(None).unwrap_or_else(|| panic!("{error}")));
        }
    }
    reports.extend(std::iter::from_fn(|| gateway.wait(None)));
    assert_eq!(reports.len(), boards.len());
    reports
}

fn boards_from_first(setup: &Setup, count: usize) -> Vec<Board> {
    rack::addresses(setup.first, count)
        .map(|address| Board::new(&format!("ipbusudp-2.0://{address}")).unwrap())
        .collect()
}

#[test]
fn no_job_fails_behind_a_switch_port_and_few_bytes_are_repeated() {
    if !has_root() || !has_tool("tc") {
        return;
    }
    for (link, workers) in [(Link::Xdp, 1), (Link::Xdp, 2), (Link::Socket, 2)] {
        for (boards, buffer_bytes) in [(48, 128 << 10), (256, 64 << 10), (512, 16 << 20)] {
            let shape = Some(Shape { megabits: 100, buffer_bytes });
            let setup = Options { boards, workers, shape, build: SMALL, ..link.options() }.start();
            let case = format!("{link:?}, {workers} workers, {boards} boards");
            let mut gateway = setup.client();
            let all = boards_from_first(&setup, boards);
            let words = pattern(4096, 7);
            for report in run_on_all(&mut gateway, &all, |job| _ = job.write_block(RAM, words.clone()).unwrap()) {
                report.into_result().expect(&case);
            }
            let mut jobs: Vec<_> = all.iter().map(Job::new).collect();
            let steps: Vec<_> = jobs.iter_mut().map(|job| job.read_block(RAM, words.len()).unwrap()).collect();
            for (report, step) in gateway.run_all(&jobs).into_iter().zip(steps) {
                assert!(report.into_result().expect(&case).words(step) == words, "{case}");
            }
            // The bound is loose, since a busy machine stalls the switch too. Blind repeats are far beyond it.
            let dropped = setup.bridge.as_ref().unwrap().frame_counts().unwrap().dropped_share();
            let status = setup.daemon.status();
            let repeated = status.boards.iter().map(|board| board.repeated_share).sum::<f64>() / boards as f64;
            assert!(dropped < 0.1 && repeated < 0.2, "{case}: {dropped} dropped, {repeated} repeated");
            assert!(status.boards.iter().all(|board| board.window_bytes > Some(0)), "{case}");
            assert!(status.boards.iter().any(|board| board.queueing_delay_microseconds > Some(0.0)), "{case}");
        }
    }
}

#[test]
fn every_live_board_of_a_large_subnet_is_reached_at_first_contact() {
    const BOARDS: usize = 4096;
    if !has_root() {
        return;
    }
    for live_every in [1, 20] {
        let live = |first| rack::addresses(first, BOARDS).step_by(live_every);
        let setup = Options { workers: 2, ..Link::Xdp.options() }.start_with(|first| {
            let identities = live(first).map(crateway_emulator::Identity::at);
            Rack::default().with(identities, |identity| crateway_emulator::ipbus2::Firmware::new(identity, SMALL))
        });
        let reports =
            run_on_all(&mut setup.client(), &boards_from_first(&setup, BOARDS), |job| _ = job.read(0).unwrap());
        let causes: Vec<_> = reports.iter().filter_map(|report| report.failure()?.cause).collect();
        assert_eq!(BOARDS - causes.len(), live(setup.first).count());
        assert!(causes.iter().all(|&cause| cause == Cause::Silent));
    }
}

/// The boards are there, so that their frames can be counted, and never answer.
fn count_arp_requests(setup: &Setup) -> Arc<AtomicUsize> {
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = requests.clone();
    let tamper = move |_, direction, frame: &mut Vec<u8>| {
        counter.fetch_add(usize::from(direction == Direction::ToBoard && ArpFrame::parse(frame).is_some()), Relaxed);
        false
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(tamper))));
    requests
}

#[test]
fn boards_that_are_switched_off_cost_no_more_arp_than_the_kernel_would_send() {
    const BOARDS: usize = 250;
    if !has_root() {
        return;
    }
    let setup = Options { boards: BOARDS, build: SMALL, ..Link::Xdp.options() }.start();
    let requests = count_arp_requests(&setup);
    let mut gateway = setup.client();
    let mut poll = || run_on_all(&mut gateway, &boards_from_first(&setup, BOARDS), |job| _ = job.read(0).unwrap());
    (0..2).for_each(|_| _ = poll());
    requests.store(0, Relaxed);
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(4) {
        assert!(poll().iter().all(|report| !report.outcome().is_success()));
    }
    // Linux asks three times in four seconds. One more may fall on the edge of the interval.
    let most = BOARDS as f64 * (0.75 * began.elapsed().as_secs_f64() + 1.0);
    assert!((BOARDS as f64..=most).contains(&(requests.load(Relaxed) as f64)), "{requests:?}");
}

#[test]
fn arp_rate_caps_the_broadcasts_and_fails_no_board() {
    if !has_root() {
        return;
    }
    let config = "arp_rate = 15".to_owned();
    let setup = Options { boards: 31, build: SMALL, config, ..Link::Xdp.options() }.start();
    let began = Instant::now();
    let reports = run_on_all(&mut setup.client(), &boards_from_first(&setup, 31), |job| _ = job.read(0).unwrap());
    assert!(reports.iter().all(|report| report.outcome().is_success()));
    assert!(began.elapsed() > Duration::from_millis(1900));
}

#[test]
fn the_port_does_not_wait_for_a_long_search_for_a_dead_board() {
    if !has_root() {
        return;
    }
    // The client would give up long before this.
    let config = "[[board]]\nmatch = '*'\nopen_timeout = '1h'".to_owned();
    let setup = Options { config, ..Link::Xdp.options() }.start();
    let mut hub = setup.hub();
    hub.send(&chunk([(setup.address(9), &packet::read(0, 1)[..])])).unwrap();
    assert_eq!(hub.receive().unwrap()[0].code, 1);
}

#[test]
fn the_boards_of_a_section_together_keep_to_its_max_rate() {
    for link in links() {
        let config = "[[board]]\nmatch = '*'\nmax_rate = '1MB/s'".to_owned();
        let setup = Options { boards: 8, workers: 2, config, ..link.options() }.start();
        let words = pattern(16_000, 1);
        let began = Instant::now();
        let reports = run_on_all(&mut setup.client(), &boards_from_first(&setup, 8), |job| {
            _ = job.write_block(RAM, words.clone()).unwrap()
        });
        assert!(reports.iter().all(|report| report.outcome().is_success()));
        // 512 kB. A slow machine can only make it longer.
        assert!(began.elapsed() > Duration::from_millis(480), "{:?}", began.elapsed());
    }
}

#[test]
fn no_job_of_any_other_protocol_fails_behind_a_switch_port() {
    const BOARDS: usize = 24;
    if !has_root() || !has_tool("tc") {
        return;
    }
    for link in [Link::Xdp, Link::Socket] {
        for scheme in ["ipbusudp-1.3", "etherbone", "litex", "e2bus"] {
            let shape = Some(Shape { megabits: 100, buffer_bytes: 64 << 10 });
            let setup = Options { workers: 2, shape, ..link.options() }.start_with(|first| match scheme {
                "ipbusudp-1.3" => Rack::default().with_datagrams(first, BOARDS, Ipbus1::like_the_document),
                "etherbone" => {
                    Rack::default().with_datagrams(first, BOARDS, || etherbone::Slave::new(Default::default()))
                }
                "litex" => Rack::default().with_datagrams(first, BOARDS, || LiteEth::new(Default::default())),
                _ => Rack::default().with_e2bus(FIRST_MAC, BOARDS, Default::default()),
            });
            let uri = |index| {
                if scheme == "e2bus" {
                    crate::e2bus::uri(index)
                } else {
                    format!("{scheme}://{}", setup.address(index))
                }
            };
            let boards: Vec<_> = (0..BOARDS).map(|index| Board::new(&uri(index)).unwrap()).collect();
            let ram = if scheme == "e2bus" { e2bus_map::RAM.into() } else { 0 };
            let words = pattern(1000, 2);
            let fill = |job: &mut Job| {
                (0..4).for_each(|_| {
                    _ = job.write_block(ram, words.clone()).and_then(|_| job.verify(ram, words.clone())).unwrap()
                });
            };
            for report in run_on_all(&mut setup.client(), &boards, fill) {
                report.into_result().unwrap_or_else(|error| panic!("{link:?}: {error}"));
            }
        }
    }
}
