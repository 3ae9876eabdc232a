//! A FIFO to a file.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use crateway_emulator::bus::{Device, Fault, Slave, map};
use crateway_emulator::rack::Faults;
use rustix::process::Signal;
use zerocopy::IntoBytes;

use crate::setup::*;

fn holds_count_to(setup: &Setup, file: &str, end: u32) -> bool {
    std::fs::read(setup.path(file)).unwrap() == (0..end).collect::<Vec<_>>().as_bytes()
}

#[test]
fn every_word_that_was_taken_is_on_disk_after_a_signal() {
    for signal in [Signal::INT, Signal::TERM] {
        let setup = Options { faults: Faults::loss(0.01), ..Link::Loopback.options() }.start();
        setup.poke(0, 0, 100_000);
        let arguments = format!("read {} {} --fifo --output data --level 0 --follow", setup.uri(0), map::COUNTER);
        let mut reader = setup.spawn("reader", &mut setup.command(&arguments));
        eventually("words flow", || setup.peek(0, map::COUNTER) > 300_000);
        reader.signal(signal);
        assert!(reader.wait(Duration::from_secs(20)).unwrap().success());
        assert!(holds_count_to(&setup, "data", setup.peek(0, map::COUNTER)));
        setup.run(&arguments).fails(2, &["holds data"]);
    }
}

#[test]
fn it_reads_what_the_level_says_and_keeps_what_came_before_a_bus_error() {
    let setup = Link::Loopback.start();
    let fill = || {
        setup
            .rack
            .with(|rack| rack.bus(0).overlay(map::FIFO, 1, Slave::Fifo { words: (0..70_000).collect(), depth: 1 }))
    };
    let read = |flags: &str| setup.run(&format!("read {} {} --fifo {flags}", setup.uri(0), map::FIFO));
    fill();
    read("--output a --level 0x1002").success();
    fill();
    read("--output b --count 80000").fails(1, &["bus error", "70000 words are in b"]);
    assert!(holds_count_to(&setup, "a", 70_000) && holds_count_to(&setup, "b", 70_000));
    read("--output c").fails(2, &["--count"]);
}

#[test]
fn a_full_disk_stops_it_before_a_word_is_lost() {
    if !has_root() {
        return;
    }
    let setup = Link::Loopback.start();
    let reader = format!("{CRATEWAY} read {} {} --fifo --output disk/data --count 500000", setup.uri(0), map::COUNTER);
    let script = format!("mkdir disk; mount -t tmpfs -o size=900k none disk; trap 'cp disk/data .' EXIT; {reader}");
    let mut shell = std::process::Command::new("unshare");
    shell.current_dir(setup.path("")).env("CRATEWAY_SOCKET", setup.daemon.socket());
    Ran::of(shell.args(["--mount", "bash", "-c", &script])).fails(1, &["no more words are taken", "No space left"]);
    assert_eq!(setup.peek(0, map::COUNTER), 3 << 16);
    assert!(holds_count_to(&setup, "data", 3 << 16));
}

#[test]
fn words_that_a_full_device_has_lost_are_counted() {
    let setup = Link::Loopback.start();
    let ran = setup.run(&format!("read {} {} --fifo --output /dev/full --count 50000000", setup.uri(0), map::COUNTER));
    let taken = setup.peek(0, map::COUNTER);
    ran.fails(1, &["No space left", &format!("; {taken} words were taken")]);
    assert!(taken <= 1 << 17);
}

#[test]
fn a_limit_on_the_size_of_files_counts_as_a_full_disk() {
    let setup = Link::Loopback.start();
    let reader = format!("{CRATEWAY} read {} {} --fifo --output data --count 500000", setup.uri(0), map::COUNTER);
    let mut shell = std::process::Command::new("bash");
    shell.current_dir(setup.path("")).env("CRATEWAY_SOCKET", setup.daemon.socket());
    let ran = Ran::of(shell.args(["-c", &format!("ulimit -f 8; exec {reader}")]));
    ran.fails(1, &[&format!("; {} words were taken", setup.peek(0, map::COUNTER) - 2048)]);
    assert!(holds_count_to(&setup, "data", 2048));
}

/// It runs empty once, after 1,000 words, and has then been refilled.
#[derive(Debug, Default)]
struct Refilled {
    taken: u32,
    has_run_empty: bool,
}

impl Device for Refilled {
    fn read(&mut self, _: u32) -> Result<u32, Fault> {
        if self.taken == 1000 && !std::mem::replace(&mut self.has_run_empty, true) {
            return Err(Fault::Error);
        }
        self.taken += 1;
        Ok(self.taken - 1)
    }

    fn write(&mut self, _: u32, _: u32) -> Result<(), Fault> {
        Err(Fault::Error)
    }
}

#[test]
fn words_that_were_taken_after_a_fifo_ran_empty_reach_the_file_or_the_caller() {
    let setup = Link::Loopback.start();
    let new_fifo = || {
        let fifo = Arc::new(Mutex::new(Refilled::default()));
        setup.rack.with(|rack| rack.bus(0).overlay(map::FIFO, 1, Slave::Device(fifo.clone())));
        move || fifo.lock().unwrap().taken
    };
    // Words run on only if a later packet was in flight, which on a busy host it may not be.
    let runs_on_into_file = |attempt| {
        let taken = new_fifo();
        let file = format!("data{attempt}");
        setup
            .run(&format!("read {} {} --fifo --output {file} --count 20000", setup.uri(0), map::FIFO))
            .fails(1, &["bus error"]);
        assert!(holds_count_to(&setup, &file, taken()), "{}", taken());
        taken() > 1000
    };
    assert!((0..50).any(runs_on_into_file));

    let runs_on_to_caller = |_| {
        let taken = new_fifo();
        let fifo = crateway::Register::from(u64::from(map::FIFO)).fifo();
        let words = failure(setup.client().read_block(&setup.board(0), fifo, 20_000)).words;
        assert!(words.into_iter().eq(0..taken()));
        taken() > 1000
    };
    assert!((0..50).any(runs_on_to_caller));
}
