//! The poller under `monitor` and the servers for control systems.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use crateway::{Board, Cause, Gateway, Outcome, Severity};
use crateway_plan::{BackgroundPoller, Delivered, PollOptions, Poller, Sample, Setpoint, Sources, Written};
use rustix::process::Signal;

use crate::described::{Described, MASTERS};
use crate::setup::*;

const NODES: &str = "<node id='a' address='0'/><node id='b' address='1'/><node id='serial' address='2'/>
    <node id='flags' address='3'><node id='x' mask='1'/><node id='y' mask='2'/></node>";
const REGISTERS: &str = "register = [
    { match = 'serial', every = '1h' }, { match = 'b', warn = { above = 5 } },
    { match = 'flags', kind = 'clears-on-read' }, { match = 'flags.y', every = '1h' },
]
[device.sfp]
kind = 'opencores-i2c'
master = 'i2c'
address = 0x51
prescale = 0x40
registers.level = { address = 4 }";

fn start_crate() -> Described {
    Described::start(&format!("{NODES}{MASTERS}"), REGISTERS, &["i2c@0x51"])
}

fn boards_of(rig: &Described) -> Vec<Board> {
    Sources { connections: Some(&rig.setup.path("connections.xml")), table: None, registers: None }.boards("*").unwrap()
}

fn options(registers: &str, every: Duration) -> PollOptions {
    let mut options = PollOptions::default();
    options.registers = registers.split(' ').map(str::to_owned).collect();
    options.every = every;
    options
}

/// A poller, with the latest sample of each point.
struct Watched {
    poller: BackgroundPoller,
    latest: Vec<Option<Sample>>,
}

impl Watched {
    fn start(gateway: &Gateway, boards: &[Board], options: &PollOptions) -> Watched {
        let poller = BackgroundPoller::start(Poller::new(boards, options).unwrap(), gateway, Delivered::All).unwrap();
        Watched { latest: vec![None; poller.points().len()], poller }
    }

    fn point(&self, board: usize, register: &str) -> usize {
        self.poller.points().iter().position(|it| it.board_index() == board && it.register() == register).unwrap()
    }

    /// None stands for a sample without a value.
    #[track_caller]
    fn until(&mut self, board: usize, register: &str, raw: Option<u64>) -> Sample {
        let point = self.point(board, register);
        eventually(&format!("{register} of board {board} is {raw:?}"), || {
            for sample in self.poller.wait(Duration::from_millis(50)).unwrap() {
                let place = sample.point;
                self.latest[place] = Some(sample);
            }
            self.latest[point].as_ref().is_some_and(|sample| sample.reading.raw() == raw)
        });
        self.latest[point].clone().unwrap()
    }

    fn begin_write(&self, board: usize, register: &str, value: i128) -> mpsc::Receiver<Written> {
        let (sender, outcome) = mpsc::channel();
        let point = self.point(board, register);
        self.poller.write(point, Setpoint::Whole(value), move |written| _ = sender.send(written)).unwrap();
        outcome
    }

    fn write(&self, board: usize, register: &str, value: i128) -> Written {
        self.begin_write(board, register, value).recv().unwrap()
    }
}

#[test]
fn each_register_is_read_at_its_own_period() {
    let rig = start_crate();
    let log = rig.run("monitor b0 a serial flags.x flags.y --every 50ms --count 4").success();
    let rows = |register: &str| log.matches(&format!(",b0,{register},")).count();
    // The fields of a word that clears on read cannot be read apart.
    assert_eq!(["a", "flags.x", "flags.y"].map(rows), [4; 3], "{log}");
    // It is read once more whenever a late answer makes its board go or come back.
    assert!(rows("serial") == 1 || log.contains("deadline"), "{log}");
    rig.setup.write_file("fast.toml", "[[register]]\nmatch = 'a'\nevery = '1ms'");
    rig.run("monitor b0 a --registers fast.toml").fails(2, &["fast.toml", "shortest period"]);
}

#[test]
fn a_dead_board_holds_up_no_other() {
    let rig = start_crate();
    rig.setup.drop_when(|_, _| true);
    let mut poller = Poller::new(&boards_of(&rig), &options("a b", Duration::from_secs(100))).unwrap();
    let mut gateway = rig.setup.client();
    let samples = poller.poll(&mut gateway, Duration::from_secs(20));
    assert_eq!(samples.iter().map(|it| (it.point, it.reading.raw())).collect::<Vec<_>>(), [(2, Some(0)), (3, Some(0))]);
    assert_eq!((gateway.open_jobs(), poller.is_answering(0), poller.is_answering(1)), (1, false, true));
}

#[test]
fn slow_values_and_chips_go_and_come_back_with_their_board() {
    let rig = start_crate();
    rig.set("b", 6);
    rig.set("serial", 7);
    let options = options("b serial sfp", Duration::from_millis(300));
    let mut watched = Watched::start(&rig.setup.client(), &boards_of(&rig), &options);
    assert_eq!(watched.until(0, "b", Some(6)).severity, Some(Severity::Warning));
    watched.until(0, "serial", Some(7));
    rig.run("write b0 sfp.level 9").success();
    watched.until(0, "sfp.level", Some(9));
    rig.setup.drop_when(|_, _| true);
    let gone = watched.until(0, "serial", None);
    assert_eq!((gone.severity, gone.board_answered), (None, false));
    watched.until(0, "sfp.level", None);
    rig.set("serial", 8);
    rig.setup.stop_tampering();
    assert!(watched.until(0, "serial", Some(8)).time > gone.time);
}

#[test]
fn values_turn_invalid_while_the_gateway_hangs_and_return_after_its_restart() {
    let mut rig = start_crate();
    let mut options = options("a serial", Duration::from_millis(200));
    options.writable.push("*".to_owned());
    let mut watched = Watched::start(&rig.setup.client(), &boards_of(&rig), &options);
    assert_eq!(watched.write(0, "serial", 1).outcome, Outcome::Done);
    // Its period is an hour, so it was read for the write's sake.
    watched.until(0, "serial", Some(1));
    rig.setup.daemon.child.signal(Signal::STOP);
    watched.until(0, "a", None);
    rig.setup.daemon.child.signal(Signal::KILL);
    rig.setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
    let refused = watched.write(0, "a", 2);
    assert_eq!((refused.outcome, refused.cause), (Outcome::NotRun, Some(Cause::GatewayLost)));
    watched.until(0, "serial", None);
    rig.setup.daemon.restart(&rig.setup.options);
    watched.until(0, "serial", Some(1));
    assert_eq!(watched.write(0, "a", 3).outcome, Outcome::Done);
    assert_eq!(rig.take_writes(), [(2, 1), (0, 3)]);
}

#[test]
fn a_flood_of_writes_to_a_dead_board_is_bounded_and_holds_up_no_other() {
    let rig = start_crate();
    rig.setup.drop_when(|_, _| true);
    let mut options = options("a", Duration::from_secs(1));
    options.writable.push("a".to_owned());
    let watched = Watched::start(&rig.setup.client(), &boards_of(&rig), &options);
    let flood: Vec<_> = (0..1000).map(|value| watched.begin_write(0, "a", value)).collect();
    assert_eq!(watched.write(1, "a", 5).outcome, Outcome::Done);
    let outcomes: Vec<_> = flood.iter().map(|outcome| outcome.recv().unwrap()).collect();
    assert!(outcomes.iter().all(|written| written.outcome == Outcome::NotRun), "{outcomes:?}");
    assert!(outcomes.iter().filter(|written| written.cause == Some(Cause::LimitReached)).count() > 900);
    assert_eq!(rig.take_writes(), []);
}

#[test]
fn boards_of_two_hosts_are_polled_together_and_one_gateways_restart_disturbs_only_its_own() {
    let (steady, mut restarted) = (Link::Loopback.start(), Link::Loopback.start());
    steady.poke(0, 1, 11);
    restarted.poke(0, 1, 22);
    let mut options = options("0x1", Duration::from_millis(300));
    options.writable.push("0x1".to_owned());
    let mut watched = Watched::start(&from_afar(), &[steady.far_board(0), restarted.far_board(0)], &options);
    watched.until(0, "0x1", Some(11));
    watched.until(1, "0x1", Some(22));
    restarted.daemon.child.signal(Signal::STOP);
    watched.until(1, "0x1", None);
    assert_eq!(watched.write(0, "0x1", 12).outcome, Outcome::Done);
    watched.until(0, "0x1", Some(12));
    restarted.daemon.child.signal(Signal::KILL);
    restarted.daemon.child.wait(Duration::from_secs(20)).unwrap();
    restarted.poke(0, 1, 23);
    restarted.daemon.restart(&restarted.options);
    watched.until(1, "0x1", Some(23));
    assert_eq!((watched.write(1, "0x1", 24).outcome, restarted.peek(0, 1)), (Outcome::Done, 24));
}

#[test]
fn a_gateway_that_hangs_on_this_host_leaves_no_old_value_of_another_host_standing() {
    let (own, far) = (Link::Loopback.start(), Link::Loopback.start());
    far.poke(0, 1, 11);
    let options = options("0x1", Duration::from_millis(300));
    let mut watched = Watched::start(&own.client(), &[own.board(0), far.far_board(0)], &options);
    watched.until(1, "0x1", Some(11));
    own.daemon.child.signal(Signal::STOP);
    // The hang is noticed after about seven seconds, and then the gateway is called anew.
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(12) {
        let samples = watched.poller.wait(Duration::from_secs(3)).unwrap();
        assert!(!samples.is_empty(), "the poller has stood still");
    }
    own.daemon.child.signal(Signal::CONT);
    own.poke(0, 1, 22);
    watched.until(0, "0x1", Some(22));
}
