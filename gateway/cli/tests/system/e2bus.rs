//! E2Bus boards. They have no IP, so every test here needs a veth network, and root.

use std::time::Duration;

use crateway::{Board, Cause, Change, Condition, Job, Outcome, Register};
use crateway_emulator::bus::e2bus_map as map;
use crateway_emulator::e2bus::Build;
use crateway_emulator::rack::{self, Direction, Faults, Rack};
use crateway_rig::network::{FIRST_MAC, GATEWAY_INTERFACE};

use crate::setup::*;
use crate::transport::repeat;

const RAM: u64 = map::RAM as u64;
const COUNTER: u64 = map::COUNTER as u64;
const LINES: u64 = map::INTERRUPT_LINES as u64;
const SECOND: Duration = Duration::from_secs(1);
const ROUGH: Faults =
    Faults { loss: 0.15, duplication: 0.05, reordering: 0.1, delay: Duration::ZERO, back_to_back: false };

pub fn uri(board: usize) -> String {
    format!("e2bus://{GATEWAY_INTERFACE}/{}", rack::macs(FIRST_MAC, board + 1).last().unwrap())
}

fn board(index: usize) -> Board {
    Board::new(&uri(index)).unwrap()
}

fn start(options: Options, build: Build) -> Option<Setup> {
    let count = options.boards;
    let make = |_| {
        let mut rack = Rack::default().with_e2bus(FIRST_MAC, count, build);
        // Otherwise a rack that runs late would miss the pause after a reset, and blame the gateway.
        rack.times_arrivals = true;
        rack
    };
    has_root().then(|| options.start_with(make))
}

fn assert_unprovoked(setup: &Setup) {
    assert_eq!(setup.rack.with(|rack| rack.provocations()), 0);
}

#[test]
fn a_million_increments_run_exactly_once_at_fifteen_percent_loss() {
    let Some(setup) = start(Options { faults: ROUGH, queues: 4, workers: 2, ..Link::Xdp.options() }, Build::default())
    else {
        return;
    };
    let mut job = Job::new(&board(0));
    let steps: Vec<_> = (0..125).map(|_| job.modify(RAM, Change::Add(1)).unwrap()).collect();
    repeat(&mut setup.client(), &job, 8000, |round, report| {
        assert!(steps.iter().map(|&step| report.value(step).unwrap()).eq(125 * round..125 * (round + 1)));
    });
    assert_eq!(setup.peek(0, map::RAM), 1_000_000);
    assert!(setup.counter("retransmissions") > 500 && setup.daemon.status().frames_received > 8000);
    assert_unprovoked(&setup);
}

#[test]
fn one_clients_errors_and_waits_cost_another_nothing_on_either_core() {
    for (link, is_ext) in [(Link::Xdp, false), (Link::Socket, false), (Link::Xdp, true)] {
        let build = Build { is_ext, has_short_acks: true, ..Build::default() };
        let Some(setup) = start(Options { faults: ROUGH, workers: 2, ..link.options() }, build) else { return };
        let [mut unlucky, mut reader, mut loader] = [(); 3].map(|()| setup.client());
        let board = board(1);
        let words = pattern(1000, 1);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut failing = Job::new(&board);
                let mut waiting = Job::new(&board);
                failing
                    .write_block(u64::from(map::ERROR), vec![0; 700])
                    .and_then(|_| failing.write(RAM + 1023, 1))
                    .unwrap();
                waiting.wait_until(RAM + 1023, Condition::Equals(1), SECOND / 1000).unwrap();
                for _ in 0..50 {
                    assert_eq!(
                        verdict(unlucky.run(&failing).unwrap().into_result()),
                        (Outcome::Failed, Cause::BusError)
                    );
                    assert_eq!(
                        verdict(unlucky.run(&waiting).unwrap().into_result()),
                        (Outcome::Failed, Cause::WaitTimedOut)
                    );
                }
            });
            scope.spawn(|| {
                let mut job = Job::new(&board);
                job.write_block(RAM, &words).and_then(|_| job.verify(RAM, &words)).unwrap();
                repeat(&mut loader, &job, 100, |_, _| {});
            });
            let mut job = Job::new(&board);
            let fifo = job.read_block(Register::from(COUNTER).fifo(), 200).unwrap();
            repeat(&mut reader, &job, 100, |round, report| {
                assert!(report.words(fifo).iter().copied().eq(200 * round..200 * (round + 1)))
            });
        });
        assert_eq!((setup.peek(1, map::COUNTER), setup.peek(1, map::RAM + 1023)), (20_000, 0));
        assert_unprovoked(&setup);
    }
}

#[test]
fn every_modify_and_test_through_the_command_line() {
    let Some(setup) = start(Link::Xdp.options(), Build::default()) else { return };
    let run = |command: &str, rest: &str| setup.run(&format!("{command} {} {rest}", uri(0)));
    run("write", "0x80000002 7 8 0x10 --falling").success();
    assert_eq!(run("read", "0x80000000 --count 3").success(), "0x00000010\n0x00000008\n0x00000007\n");
    let changes = ["increment", "decrement", "add 0x20", "subtract 1", "and 0x2c", "or 1", "xor 0xf", "invert"];
    let old_values = changes.map(|change| run("modify", &format!("0x80000000 {change}")).success());
    assert_eq!(old_values, [0x10, 0x11, 0x10, 0x30, 0x2f, 0x2c, 0x2d, 0x22].map(|old| format!("{old:#010x}\n")));
    // It holds 0xffffffdd, which is -35.
    for (passing, failing) in [
        ("--equals 0xffffffdd", "--equals 1"),
        ("--equals 0xd0 --mask 0xf0", "--equals 0 --mask 1"),
        ("--below 0xffffffff", "--below 1"),
        ("--above 1", "--above 0xffffffdd"),
        ("--less 1", "--less -35"),
        ("--greater -36", "--greater 1"),
    ] {
        run("check", &format!("0x80000000 {passing}")).success();
        run("check", &format!("0x80000000 {failing}")).fails(1, &["read 0xffffffdd"]);
    }
    let packets = setup.counter("packets");
    assert_eq!(run("wait", "0xf0000002 --equals 150").success(), "151 tries\n");
    assert!(setup.counter("packets") < packets + 30, "the board did the polling");
    run("modify", "0xf0000001 increment").fails(1, &["bus error"]);
    assert_unprovoked(&setup);
}

#[test]
fn a_long_fifo_read_is_refused_only_where_it_can_lose_words() {
    let allowed = format!("[[board]]\nmatch = '{FIRST_MAC}'\nlong_fifo_reads = true");
    for (is_ext, config, is_refused) in [(false, "", true), (true, "", false), (false, &allowed, false)] {
        let Some(setup) =
            start(Options { config: config.to_owned(), ..Link::Xdp.options() }, Build { is_ext, ..Build::default() })
        else {
            return;
        };
        let mut job = Job::new(&board(0));
        job.write(RAM, 1).unwrap();
        let fifo = job.read_block(Register::from(COUNTER).fifo(), 3000).unwrap();
        let report = setup.client().run(&job).unwrap();
        if is_refused {
            assert_eq!(
                (report.outcome(), report.cause_of(fifo), setup.peek(0, map::RAM)),
                (Outcome::NotRun, Some(Cause::UnsafeFifoRead), 0)
            );
        } else {
            assert!(report.words(fifo).iter().copied().eq(0..3000));
        }
        assert_unprovoked(&setup);
    }
}

#[test]
fn a_hung_board_is_reported_as_unknown_and_recovers() {
    let Some(setup) = start(Link::Xdp.options(), Build::default()) else { return };
    let mut gateway = setup.client();
    let never_answers = u64::from(map::NEVER_ANSWERS);
    let error = u64::from(map::ERROR);
    assert_eq!(verdict(gateway.read(&board(0), never_answers)), (Outcome::Unknown, Cause::Hung));
    assert_eq!(verdict(gateway.modify(&board(0), error, Change::Add(1))), (Outcome::Unknown, Cause::Hung));
    assert_eq!(gateway.read(&board(0), 1).unwrap(), 13);
    assert_eq!(verdict(gateway.read(&board(9), 1)), (Outcome::NotRun, Cause::Silent));
    assert_unprovoked(&setup);
}

#[test]
fn an_interface_too_narrow_for_a_full_segment_is_refused_before_anything_runs() {
    let Some(setup) = start(Options { mtu: 1000, ..Link::Xdp.options() }, Build::default()) else { return };
    assert_eq!(verdict(setup.client().write(&board(0), RAM, 7)), (Outcome::NotRun, Cause::ExceedsMtu));
    assert_eq!(setup.peek(0, map::RAM), 0);
}

#[test]
fn a_power_cycle_at_the_wrap_repeats_nothing() {
    const INCREMENT: [u8; 4] = 0x3008_0000_u32.to_le_bytes();
    let Some(setup) = start(Link::Xdp.options(), Build::default()) else { return };
    let mut gateway = setup.client();
    let mut job = Job::new(&board(0));
    job.modify(RAM, Change::Add(1)).unwrap();
    repeat(&mut gateway, &job, 100, |_, _| {});
    // From the first increment after the wrap, the board is not heard, so that set is sent again and again.
    // It is set 2, unless a busy machine has made the acks stale and a filler goes first.
    let mut has_wrapped = false;
    let mut is_deaf = false;
    let deafen = move |_, direction, frame: &mut Vec<u8>| {
        if direction == Direction::ToBoard {
            let mut set = frame[16..].chunks(4).skip_while(|record| record[0] >= 0x80);
            has_wrapped |= set.next().is_some_and(|header| header.starts_with(&[0x5a, 0, 2]));
            is_deaf |= has_wrapped && set.next() == Some(&INCREMENT);
        }
        direction == Direction::ToBoard || !is_deaf
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(deafen))));
    let mut done = 100;
    loop {
        gateway.submit(&job).unwrap();
        match gateway.wait(Some(SECOND / 2)) {
            Some(report) => done += u32::from(report.into_result().is_ok()),
            None => break,
        }
        assert!(done < 40_000, "the numbers never wrapped");
    }
    assert!(done > 10_000 && setup.peek(0, map::RAM) == done + 1);
    setup.rack.with(|rack| {
        rack.reset(0);
        rack.set_tamper(None);
    });
    assert_eq!(gateway.wait(None).unwrap().outcome(), Outcome::Unknown);
    assert_eq!(gateway.read(&board(0), RAM).unwrap(), done + 1);

    std::thread::sleep(SECOND / 10);
    setup.rack.with(|rack| rack.reset(0));
    assert_eq!(gateway.read(&board(0), RAM).unwrap(), done + 1, "when idle, a power cycle costs no job");
    assert_unprovoked(&setup);
}

#[test]
fn interrupts_reach_subscribers_and_a_slow_one_holds_nobody_up() {
    for link in [Link::Xdp, Link::Socket] {
        let Some(setup) = start(Options { queues: 2, workers: 2, ..link.options() }, Build::default()) else { return };
        setup.poke(0, map::INTERRUPT_LINES, 0x80);
        let mut slow = setup.client();
        let mut quick = setup.client();
        slow.subscribe(&board(1)).and_then(|()| quick.subscribe(&board(1))).unwrap();
        assert!(quick.wait_interrupt(Some(SECOND / 20)).is_none(), "a board that nobody opened is left alone");
        quick.write(&board(1), LINES, 5).unwrap();
        for _ in 0..5000 {
            let interrupt = quick.wait_interrupt(Some(10 * SECOND)).unwrap();
            assert_eq!((interrupt.board.name(), interrupt.value), (uri(1).as_str(), 5));
        }
        assert!(std::iter::from_fn(|| slow.wait_interrupt(None)).take(4200).any(|interrupt| interrupt.lost > 0));
        assert!(setup.run(&format!("watch {} --count 1", uri(1))).success().ends_with(" 0x05\n"));
        setup.rack.with(|rack| rack.reset(1));
        setup.poke(1, map::INTERRUPT_LINES, 6);
        assert!(
            std::iter::from_fn(|| quick.wait_interrupt(Some(10 * SECOND))).any(|interrupt| interrupt.value == 6),
            "it is reopened"
        );
        assert_eq!(setup.daemon.status().boards.len(), 1);
        slow.unsubscribe(&board(1)).unwrap();
        assert!(slow.prepare_to_poll(), "interrupts that nobody wants keep an event loop awake");
    }
}

#[test]
fn a_real_zeromq_client_drives_a_board_and_hears_its_interrupt() {
    // Public, and for this test only.
    const SECRET_KEY: &str = "JTKVSB%%)wK0E.X)V>+}o?pNmC{O&4W4b!Ni{Lh6";
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("key"), format!("{SECRET_KEY}\r\n")).unwrap();
    let path = folder.path().display();
    for (listen, interrupts, key) in [
        ("tcp://127.0.0.1:56789".to_owned(), "tcp://127.0.0.1:56788".to_owned(), Some(SECRET_KEY)),
        (format!("ipc://{path}/commands"), format!("ipc://{path}/interrupts"), None),
    ] {
        let curve = key.map(|_| format!("curve_secret_key = '{path}/key'")).unwrap_or_default();
        let config = format!(
            "[[front]]\nkind = 'e2bus-zmq'\nboard = '{}'\nlisten = '{listen}'\ninterrupts = '{interrupts}'\n{curve}",
            uri(0)
        );
        let options = Options { config, faults: Faults::loss(0.05), ..Link::Xdp.options() };
        let Some((setup, mut client)) = start(options, Build::default()).zip(peer("zmq_client.py")) else { return };
        assert_eq!(Ran::of(client.args([&listen, &interrupts]).args(key)).success(), "passed\n");
        setup.expect_log("hangs the core");
        assert_unprovoked(&setup);
    }
}

#[test]
fn a_board_with_a_long_gap_between_frames_still_runs_guarded_commands() {
    let config = format!("[[board]]\nmatch = '{FIRST_MAC}'\nmin_gap = '3ms'");
    let Some(setup) = start(Options { config, ..Link::Xdp.options() }, Build::default()) else { return };
    let mut client = setup.client();
    client.write(&board(0), RAM, 0).unwrap();
    for count in 0..8 {
        assert_eq!(client.modify(&board(0), RAM, crateway::Change::Add(1)).unwrap(), Some(count));
    }
    assert_unprovoked(&setup);
}

#[test]
fn a_board_that_acks_and_loses_its_first_segment_is_reset_again() {
    let Some(setup) = start(Link::Xdp.options(), Build::default()) else { return };
    let mut resets = 0;
    let only_acks_until_reopened = move |_, direction, frame: &mut Vec<u8>| {
        match direction {
            rack::Direction::ToBoard => resets += usize::from(frame[14..].starts_with(&[0, 1, 0x5b, 1])),
            rack::Direction::FromBoard if resets <= 4 => {
                frame[18..].fill(0x51);
                return frame[16] & 0x80 != 0;
            }
            rack::Direction::FromBoard => {}
        }
        true
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(only_acks_until_reopened))));
    setup.client().write(&board(0), RAM, 7).unwrap();
    assert_eq!(setup.peek(0, map::RAM), 7);
}
