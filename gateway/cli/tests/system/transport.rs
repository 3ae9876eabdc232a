//! Situations that IPbus users have met.

use std::thread::sleep;
use std::time::Duration;

use crateway::{Board, Cause, Change, Gateway, Job, Outcome, Register, Report};
use crateway_emulator::bus::{Slave, map};
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{Direction, Faults};
use crateway_rig::hub_client::{chunk, packet};

use crate::setup::*;

const COUNTER: u64 = map::COUNTER as u64;

/// Submits the job so many times, with many in flight, and checks each report in order.
pub fn repeat(gateway: &mut Gateway, job: &Job, times: u32, mut check: impl FnMut(u32, Report)) {
    let mut submitted = 0;
    let mut checked = 0;
    while checked < times {
        while submitted < times && gateway.open_jobs() < 64 {
            gateway.submit(job).unwrap();
            submitted += 1;
        }
        check(checked, gateway.wait(None).unwrap().into_result().unwrap());
        checked += 1;
    }
}

#[test]
fn a_million_increments_and_fifo_reads_are_exact_under_loss() {
    for link in links() {
        let setup = Options { faults: Faults::loss(0.001), ..link.options() }.start();
        let mut gateway = setup.client();
        let board = setup.board(0);
        let mut job = Job::new(&board);
        let sums: Vec<_> = (0..10).map(|_| job.modify(5, Change::Add(1)).unwrap()).collect();
        let fifo = job.read_block(Register::from(COUNTER).fifo(), 10).unwrap();
        // More packets than there are ids, so this crosses the wrap.
        repeat(&mut gateway, &job, 100_000, |round, report| {
            let expected: Vec<_> = (10 * round..10 * round + 10).collect();
            assert_eq!(sums.iter().map(|&sum| report.value(sum).unwrap()).collect::<Vec<_>>(), expected);
            assert_eq!(report.words(fifo), expected);
        });
        assert_eq!((setup.peek(0, 5), setup.peek(0, map::COUNTER)), (1_000_000, 1_000_000));
        assert!(setup.counter("retransmissions") > 0 && setup.counter("resend_requests") > 0);
    }
}

#[test]
fn fifo_reads_are_unbroken_under_reordering_and_duplication() {
    for link in links() {
        let setup =
            Options { faults: Faults { duplication: 0.1, reordering: 0.1, ..Faults::default() }, ..link.options() }
                .start();
        let mut gateway = setup.client();
        for round in 0..30 {
            let words = gateway.read_block(&setup.board(0), Register::from(COUNTER).fifo(), 10_000).unwrap();
            assert!(words.into_iter().eq(10_000 * round..10_000 * (round + 1)), "round {round}");
        }
        assert!(setup.counter("duplicate_replies") > 0);
    }
}

#[test]
fn clients_of_a_board_that_ignores_status_get_code_3_and_others_carry_on() {
    for link in links() {
        let setup = link.start();
        setup.drop_when(|_, payload| payload.starts_with(&[0x20, 0, 0, 0xf1]));
        let mut clients: Vec<_> = (0..12).map(|_| setup.hub()).collect();
        clients
            .iter_mut()
            .for_each(|client| client.send(&chunk([(setup.address(0), &packet::add(5, 1)[..])])).unwrap());
        assert_eq!(
            setup.hub().exchange(setup.address(1), &packet::read(0x1003, 1)).unwrap().data(),
            Some(vec![0x1bad_cafe])
        );
        for client in &mut clients {
            assert_eq!(client.receive().unwrap()[0].code, 3);
        }
        assert_eq!(setup.peek(0, 5), 0);
    }
}

#[test]
fn zeros_in_answer_to_a_resend_are_counted_and_reach_nobody() {
    for link in links() {
        let setup =
            Options { build: Build { answers_unknown_resend_with_zeros: true, ..Build::default() }, ..link.options() }
                .start();
        let mut gateway = setup.client();
        let board = setup.board(0);
        gateway.write(&board, 5, 77).unwrap();
        // The reply is lost, and the first request for it names an id that the board does not know.
        let mut is_first_reply = true;
        let mut is_first_resend = true;
        let tamper = move |_, direction, frame: &mut Vec<u8>| match frame
            .get_mut(crateway_proto::net::UDP_FRAME_HEADER_BYTES..)
        {
            Some([0x20, high, _, 0xf2, ..]) if std::mem::take(&mut is_first_resend) => {
                *high = 0x77;
                true
            }
            Some(payload) if direction == Direction::FromBoard && is_control(payload) => {
                !std::mem::take(&mut is_first_reply)
            }
            _ => true,
        };
        setup.rack.with(|rack| rack.set_tamper(Some(Box::new(tamper))));
        assert_eq!(gateway.read(&board, 5).unwrap(), 77);
        assert!(setup.counter("malformed_replies") > 0);
    }
}

/// On kernel sockets the kernel drops such frames before the gateway can see them.
#[test]
fn a_wrong_checksum_is_blamed() {
    if !has_root() {
        return;
    }
    let setup = Link::Xdp.start();
    let mut gateway = setup.client();
    let board = setup.board(0);
    gateway.read(&board, 5).unwrap();
    let spoil = |_, direction, frame: &mut Vec<u8>| {
        if direction == Direction::FromBoard && is_control(&frame[42..]) {
            frame[24] ^= 0x55;
        }
        true
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(spoil))));
    let failure = failure(gateway.write(&board, 5, 1));
    assert_eq!((failure.outcome, failure.cause), (Outcome::Unknown, Some(Cause::BadChecksum)));
    assert!(failure.to_string().contains("checksum"));
    setup.expect_log("checksum");
    setup.stop_tampering();
    assert_eq!(gateway.read(&board, 5).unwrap(), 1);
}

#[test]
fn large_packets_work_where_they_fit_and_otherwise_name_the_mtu() {
    for link in links() {
        for (mtu, largest) in [(1500, 0), (9000, 2029)] {
            let setup =
                Options { build: Build { buffer_bytes: mtu + 8, ..Build::default() }, mtu, ..link.options() }.start();
            let mut gateway = setup.client();
            let words = pattern(2029, 6);
            gateway.write_block(&setup.board(0), map::RAM as u64, &words).unwrap();
            for count in [375, 389, 390, 2028, 2029] {
                let reply = setup.hub().exchange(setup.address(0), &packet::read(map::RAM, count as u32)).unwrap();
                if count <= largest {
                    assert_eq!(reply.data().unwrap(), words[..count]);
                } else {
                    assert_eq!(reply.code, 6);
                    setup.expect_log("MTU");
                }
                assert_eq!(gateway.read_block(&setup.board(0), map::RAM as u64, count).unwrap(), words[..count]);
            }
            if mtu == 9000 {
                assert_eq!(setup.hub().exchange(setup.address(1), &packet::write(map::RAM, &words)).unwrap().code, 0);
                assert_eq!(setup.peek(1, map::RAM + 2028), words[2028]);
            }
        }
    }
}

#[test]
fn a_reset_is_harmless_when_idle_and_repeats_nothing_in_flight() {
    for link in links() {
        let setup = link.start();
        let mut gateway = setup.client();
        let board = setup.board(0);
        gateway.write(&board, 5, 1).unwrap();
        sleep(Duration::from_millis(100));
        setup.rack.with(|rack| rack.reset(0));
        assert_eq!(gateway.modify(&board, 5, Change::Add(1)).unwrap(), Some(1));

        setup.drop_when(|direction, payload| direction == Direction::FromBoard && is_control(payload));
        submit_increment(&mut gateway, &board);
        eventually("the increment has run", || setup.peek(0, 5) == 3);
        setup.rack.with(|rack| {
            rack.reset(0);
            rack.set_tamper(None);
        });
        assert_eq!(verdict(gateway.wait(None).unwrap().into_result()), (Outcome::Unknown, Cause::BoardReset));
        assert_eq!(gateway.read(&board, 5).unwrap(), 3);
        assert_eq!(setup.counter("resets"), 2);
    }
}

fn submit_increment(gateway: &mut Gateway, board: &Board) {
    let mut job = Job::new(board);
    job.modify(5, Change::Add(1)).unwrap();
    gateway.submit(&job).unwrap();
}

#[test]
fn a_thousand_short_lived_clients_keep_order_and_leave_nothing_behind() {
    for link in links() {
        let setup = link.start();
        setup.rack.with(|rack| {
            rack.bus(0).overlay(7, 1, Slave::Fifo { words: Default::default(), depth: 2000 });
            rack.bus(0).log = Some(Vec::new());
        });
        let visit = |number: u32| {
            if number.is_multiple_of(2) {
                let mut hub = setup.hub();
                for (address, value) in [(6, number), (7, !number)] {
                    assert_eq!(hub.exchange(setup.address(0), &packet::write(address, &[value])).unwrap().code, 0);
                }
            } else {
                let mut gateway = setup.client();
                gateway
                    .write(&setup.board(0), 6, number)
                    .and_then(|_| gateway.write(&setup.board(0), 7, !number))
                    .unwrap();
            }
        };
        let measure = || {
            eventually("all clients have left", || setup.daemon.status().clients.len() == 1);
            sleep(Duration::from_millis(50));
            (setup.daemon.child.open_descriptors(), setup.daemon.child.memory_bytes("VmRSS"))
        };
        (0..100).for_each(visit);
        let (descriptors, memory) = measure();
        (100..1000).for_each(visit);
        let (descriptors_after, memory_after) = measure();
        assert!(descriptors_after <= descriptors, "{descriptors} descriptors became {descriptors_after}");
        assert!(memory_after < memory + (1 << 20), "{memory} bytes became {memory_after}");
        let cycles = setup.rack.with(|rack| rack.bus(0).log.take()).unwrap();
        assert!(
            cycles
                .iter()
                .map(|cycle| (cycle.address, cycle.data))
                .eq((0..1000).flat_map(|number| [(6, number), (7, !number)]))
        );
    }
}
