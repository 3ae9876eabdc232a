//! Boards that take long over each datagram, or pause.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crateway::{Board, Change};
use crateway_emulator::bus::map;
use crateway_emulator::ipbus2::Build;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::{Direction, Rack};
use crateway_emulator::slow::Process;
use crateway_rig::hub_client::{chunk, packet};

use crate::setup::*;

fn slow_ipbus(options: Options, milliseconds: u64) -> Setup {
    let process = || Process::taking(Duration::from_millis(milliseconds));
    options.start_with(|first| Rack::ipbus2(first, 1, Build::default()).slowed(process))
}

fn count_datagrams(setup: &Setup) -> Arc<AtomicUsize> {
    let datagrams = Arc::new(AtomicUsize::new(0));
    let counter = datagrams.clone();
    setup.drop_when(move |direction, _| {
        counter.fetch_add(usize::from(direction == Direction::ToBoard), Relaxed);
        false
    });
    datagrams
}

#[test]
fn controlhubs_response_timeout_is_enough_for_a_board_that_takes_100_ms() {
    for link in links() {
        let mut setup = slow_ipbus(link.options(), 100);
        setup.write_file("sys.config", "[{controlhub, [{device_response_timeout, 1000}]}].");
        setup.reconfigure("controlhub_config = 'sys.config'");
        let datagrams = count_datagrams(&setup);
        let mut hub = setup.hub();
        for count in 0..5 {
            hub.send(&chunk([(setup.address(0), &packet::add(5, 1)[..])])).unwrap();
            assert_eq!(hub.receive().unwrap()[0].data(), Some(vec![count]));
        }
        // A status request, a filler and the five, and room for a check after a stall of this machine.
        assert!(datagrams.load(Relaxed) <= 9, "{datagrams:?}");
    }
}

#[test]
fn timeout_is_enough_for_a_slow_litex_board() {
    for link in links() {
        let config = "[[board]]\nmatch = '*'\ntimeout = '3s'".to_owned();
        let setup = Options { config, ..link.options() }.start_with(|first| {
            let rack = Rack::default().with_datagrams(first, 1, || LiteEth::new(Default::default()));
            rack.slowed(|| Process::taking(Duration::from_millis(400)))
        });
        let board = Board::new(&format!("litex://{}", setup.address(0))).unwrap();
        let mut gateway = setup.client();
        gateway.write(&board, 0x4000_0000, 77).unwrap();
        assert_eq!(gateway.read(&board, 0x4000_0000).unwrap(), 77);
    }
}

#[test]
fn a_packet_on_the_port_waits_for_as_long_as_its_board_makes_progress() {
    for link in links() {
        for (milliseconds, clients, packets) in [(15, 1, 100), (2, 8, 200)] {
            let setup = slow_ipbus(link.options(), milliseconds);
            let request = chunk([(setup.address(0), &packet::read(map::RAM, 340)[..])]);
            let mut hubs: Vec<_> = (0..clients).map(|_| setup.hub()).collect();
            hubs.iter_mut().for_each(|hub| hub.send(&request.repeat(packets)).unwrap());
            for hub in &mut hubs {
                (0..packets).for_each(|_| assert_eq!(hub.receive().unwrap()[0].code, 0));
            }
            assert_eq!(setup.counter("retransmissions"), 0);
        }
    }
}

#[test]
fn a_target_that_runs_any_id_and_pauses_runs_each_write_once_and_probe_names_it() {
    for link in links() {
        let setup = Options { build: Build { runs_any_id: true, ..Build::default() }, ..link.options() }.start();
        let mut gateway = setup.client();
        for count in 0..200 {
            if count % 10 == 5 {
                setup.rack.with(|rack| rack.stall(0, Duration::from_millis(8)));
            }
            gateway.modify(&setup.board(0), 5, Change::Add(1)).unwrap();
        }
        assert_eq!(setup.peek(0, 5), 200);
        setup.rack.with(|rack| rack.bus(0).log = Some(Vec::new()));
        setup.run(&format!("probe {}", setup.uri(0))).fails(1, &["missing: the check of packet ids"]);
        assert_eq!(setup.rack.with(|rack| rack.bus(0).log.take()), Some(Vec::new()));
        assert_eq!(gateway.read(&setup.board(0), 5).unwrap(), 200);
    }
}
