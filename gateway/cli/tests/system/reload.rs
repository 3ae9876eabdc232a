//! New `[[board]]` settings for a gateway that is in use.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crateway::{Board, Job, Outcome};
use crateway_emulator::rack::Direction;
use rustix::process::Signal;

use crate::every_protocol::{COUNTER, mixed_crate};
use crate::setup::*;

fn reload(setup: &Setup, keys: &str) {
    let reloads = || setup.daemon.log().matches("[[board]] sections").count();
    let before = reloads();
    setup.write_file("gateway.toml", format!("[[board]]\nmatch = '*'\n{keys}"));
    setup.daemon.child.signal(Signal::HUP);
    eventually("it has reloaded", || reloads() > before);
    // A worker answers this only after it has taken the settings.
    setup.daemon.status();
}

#[test]
fn no_job_of_any_protocol_is_lost_or_repeated_while_settings_change() {
    let (setup, members) = mixed_crate(links()[0]);
    let is_over = AtomicBool::new(false);
    let rounds = AtomicU32::new(0);
    let mut gateway = setup.client();
    let mut work = || {
        while !is_over.load(Relaxed) {
            let round = rounds.load(Relaxed);
            let words = pattern(900, round);
            let jobs = members.iter().map(|member| {
                let mut job = Job::new(&Board::new(&member.uri).unwrap());
                job.write_block(member.base, &words).unwrap();
                job.verify(member.base, &words).unwrap();
                job.test(member.base + COUNTER * member.step, crateway::Condition::Equals(round)).unwrap();
                job
            });
            jobs.for_each(|job| assert_eq!(gateway.run(&job).unwrap().failure().map(|it| it.to_string()), None));
            rounds.fetch_add(1, Relaxed);
        }
    };
    std::thread::scope(|scope| {
        let worker = scope.spawn(&mut work);
        let changes = [
            "window = 1\ntimeout = '5s'",
            "mtu = 1200\nmin_gap = '20us'\nburst = 2\ntimeout = '4s'",
            "max_rate = '50Mb/s'\ndscp = 8\nruns_past_errors = true\ntimeout = '5s'",
            "packet_ids = false\ntimeout = '5s'",
            "timeout = '4s'",
        ];
        for keys in changes.repeat(3) {
            reload(&setup, keys);
            let began = rounds.load(Relaxed);
            eventually("work goes on", || rounds.load(Relaxed) > began + 1 || worker.is_finished());
        }
        is_over.store(true, Relaxed);
    });
}

#[test]
fn new_settings_take_effect_and_bad_ones_leave_the_old_in_force() {
    let setup = Link::Loopback.start();
    let (sender, lengths) = std::sync::mpsc::channel();
    setup.drop_when(move |direction, packet| direction == Direction::ToBoard && sender.send(packet.len()).is_err());
    let mut gateway = setup.client();
    let words = pattern(2000, 1);
    let mut longest_packet = || {
        lengths.try_iter().for_each(drop);
        let mut job = Job::new(&setup.board(0));
        job.write_block(u64::from(crateway_emulator::bus::map::RAM), &words).unwrap();
        assert_eq!(gateway.run(&job).unwrap().outcome(), Outcome::Done);
        lengths.try_iter().max().unwrap()
    };
    assert!(longest_packet() > 1400);
    reload(&setup, "mtu = 600\nmin_latency = '200ms'");
    eventually("packets are short", || longest_packet() <= 600);
    reload(&setup, "mtu = 6");
    setup.expect_log("gateway.toml:3");
    let began = Instant::now();
    assert!(longest_packet() <= 600 && began.elapsed() >= Duration::from_millis(200));
    reload(&setup, "");
    eventually("packets are long again", || longest_packet() > 1400);
}

#[test]
fn a_setting_that_needs_a_restart_is_pointed_out() {
    let setup = Link::Loopback.start();
    reload(&setup, "window = 2");
    assert!(!setup.daemon.log().contains("need a restart"));
    reload(&setup, "[limits]\nboards = 100");
    setup.expect_log("need a restart");
}

#[test]
fn settings_that_come_while_a_board_is_silent_hold_when_it_is_back() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    gateway.read(&setup.board(0), 0).unwrap();
    // As after new firmware, which has no status, and takes only short packets without an id.
    setup.drop_when(|direction, packet| {
        direction == Direction::ToBoard && (packet[1..3] != [0, 0] || !is_control(packet) || packet.len() > 600)
    });
    failure(gateway.read(&setup.board(0), 0));
    reload(&setup, "packet_ids = false\nmtu = 600");
    let words = pattern(2000, 1);
    eventually("it is served", || gateway.write_block(&setup.board(0), 0x10000, &words).is_ok());
}

#[test]
fn a_mac_that_is_set_during_the_search_for_one_takes_effect() {
    if !has_root() {
        return;
    }
    let config = "[[board]]\nmatch = '*'\ntimeout = '10s'\nopen_timeout = '3s'".to_owned();
    let setup = Options { config, ..Link::Xdp.options() }.start();
    let (sender, questions) = std::sync::mpsc::channel();
    // The board answers no ARP request.
    let tamper = move |_, _, frame: &mut Vec<u8>| frame[12..14] != [8, 6] || sender.send(()).is_err();
    let mac = setup.rack.with(|rack| {
        rack.set_tamper(Some(Box::new(tamper)));
        rack.identities().next().unwrap().mac
    });
    let mut gateway = setup.client();
    let mut job = Job::new(&setup.board(0));
    job.read(0).and_then(|_| job.delay(Duration::from_secs(4))).and_then(|_| job.read(0)).unwrap();
    gateway.submit(&job).unwrap();
    questions.recv_timeout(Duration::from_secs(20)).unwrap();
    reload(&setup, &format!("timeout = '10s'\nopen_timeout = '3s'\nmac = '{mac}'"));
    gateway.wait(None).unwrap().into_result().unwrap();
}

#[test]
fn runs_past_errors_can_be_switched_off_again() {
    let setup = Link::Loopback.start();
    let mut job = Job::new(&setup.board(0));
    (0..10).for_each(|address| _ = job.write(address, 1).unwrap());
    let packets_for_job = || {
        let before = setup.counter("packets");
        setup.client().run(&job).unwrap().into_result().unwrap();
        setup.counter("packets") - before
    };
    reload(&setup, "runs_past_errors = true");
    assert!(packets_for_job() >= 10);
    reload(&setup, "runs_past_errors = false");
    assert!(packets_for_job() < 10);
}
