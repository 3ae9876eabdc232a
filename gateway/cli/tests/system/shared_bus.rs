//! Clients that share an I2C or SPI master, and are cut short.

use std::process::Command;
use std::time::Duration;

use crateway::{Board, Cause, Outcome};
use crateway_emulator::chips::BusClock;
use crateway_rig::simulate::shared_bus::chips::{I2C_MASTER, Masters, Part, SPI_MASTER};
use rustix::process::Signal;

use crate::setup::*;

/// What the client that is cut short writes. No other does.
const FILL: u8 = 0xaa;

struct SharedBus {
    setup: Setup,
    masters: Masters,
}

impl SharedBus {
    fn start(byte_time: Duration, keys: &str) -> SharedBus {
        let config = format!("[[board]]\nmatch = '*'\n{keys}");
        let setup = Options { config, ..Link::Loopback.options() }.start();
        let masters = setup.rack.with(|rack| Masters::put_on(rack.bus(0), byte_time, &BusClock::default()));
        SharedBus { setup, masters }
    }

    /// `crateway i2c` or `spi`, for a chip whose registers' numbers have two bytes.
    fn command(&self, part: Part, order: &str) -> Command {
        let (bus, master) = if part == Part::Converter { ("spi", SPI_MASTER) } else { ("i2c", I2C_MASTER) };
        self.setup.command(&format!("{bus} {} {master} --register-bytes 2 --prescale 64 {order}", self.setup.uri(0)))
    }

    fn write(&self, part: Part, register: u32, bytes: &[u8]) -> Result<(), crateway::Error> {
        let board = self.setup.board(0);
        self.setup.client().chip_write(&board, &part.chip(&board, 1, Some(64)).unwrap(), register, bytes)
    }

    fn uhal_driver(&self, order: &str) -> Option<Command> {
        let mut driver = peer("uhal_i2c.py")?;
        let uri = format!("chtcp-2.0://{}?target={}", self.setup.daemon.hub, self.setup.address(0));
        driver.arg(order).arg(in_repository("examples/crate/board.xml")).arg(uri);
        Some(driver)
    }
}

#[test]
fn a_writer_that_is_killed_interrupted_or_out_of_time_leaves_no_byte_of_the_next_in_its_chip() {
    for (signal, keys) in [(Some(Signal::KILL), ""), (Some(Signal::INT), ""), (None, "timeout = '200ms'")] {
        let bus = SharedBus::start(Duration::from_millis(4), keys);
        let long_write = format!("write 0x50 0x100{}", format!(" {FILL}").repeat(200));
        let mut expected = Vec::new();
        for round in 0..8 {
            let before = bus.masters.writes_to(Part::Prom).len();
            let mut first = bus.setup.spawn("first", &mut bus.command(Part::Prom, &long_write));
            eventually("the first writes", || bus.masters.writes_to(Part::Prom).len() > before);
            std::thread::scope(|scope| {
                let second = scope.spawn(|| bus.write(Part::Clock, 0x80, &[round, 0x11]));
                std::thread::sleep(Duration::from_micros(10_000 + 500 * u64::from(round)));
                signal.inspect(|&signal| first.signal(signal));
                second.join().unwrap().unwrap();
            });
            first.wait(Duration::from_secs(20)).unwrap();
            expected.extend([(0x80, round), (0x81, 0x11)]);
        }
        assert_eq!(bus.masters.writes_to(Part::Clock), expected, "{signal:?}");
        assert!(bus.masters.writes_to(Part::Prom).iter().all(|&(_, byte)| byte == FILL), "{signal:?}");
        assert_eq!(bus.masters.disturbances(), 0);
    }
}

#[test]
fn an_spi_transfer_never_starts_while_that_of_a_killed_client_still_shifts() {
    let bus = SharedBus::start(Duration::from_millis(80), "");
    let write = format!("write 2 0x100{}", format!(" {FILL}").repeat(8));
    let mut first = bus.setup.spawn("first", &mut bus.command(Part::Converter, &write));
    eventually("it shifts", || !bus.masters.writes_to(Part::Converter).is_empty());
    first.signal(Signal::KILL);
    first.wait(Duration::from_secs(20)).unwrap();
    bus.write(Part::Converter, 0x200, &[7]).unwrap();
    assert_eq!((bus.masters.writes_to(Part::Converter).pop(), bus.masters.disturbances()), (Some((0x200, 7)), 0));
}

#[test]
fn after_a_long_read_of_zeros_is_cut_short_the_next_transfer_works() {
    for signal in [Signal::INT, Signal::KILL] {
        let bus = SharedBus::start(Duration::from_millis(3), "");
        for round in 0..4 {
            let mut reader = bus.setup.spawn("reader", &mut bus.command(Part::Prom, "read 0x50 0 --count 256"));
            eventually("the chip holds the line", || bus.masters.with_i2c(|i2c| i2c.wires.is_data_held_low()));
            reader.signal(signal);
            assert!(!reader.wait(Duration::from_secs(20)).unwrap().success());
            bus.write(Part::Clock, 0x80, &[round]).unwrap();
            assert_eq!(bus.masters.writes_to(Part::Clock).pop(), Some((0x80, round)));
        }
        assert_eq!(bus.masters.writes_to(Part::Prom), []);
    }
}

#[test]
fn our_transfers_wait_for_a_uhal_driver_that_is_in_the_middle_of_one() {
    let bus = SharedBus::start(Duration::from_micros(200), "");
    bus.write(Part::Clock, 0x80, &[0]).unwrap();
    let Some(mut driver) = bus.uhal_driver("write") else { return };
    let mut driver = bus.setup.spawn("driver", &mut driver);
    eventually("the driver writes", || !bus.masters.writes_to(Part::Prom).is_empty());
    (1..=5).for_each(|round| bus.write(Part::Clock, 0x80, &[round]).unwrap());
    assert!(driver.wait(Duration::from_secs(20)).unwrap().success(), "{}", bus.setup.read_file("driver.err"));
    assert!(bus.masters.writes_to(Part::Prom).into_iter().eq((0..100).map(|byte| (u32::from(byte), byte))));
    assert!(bus.masters.writes_to(Part::Clock).into_iter().eq((0..=5).map(|round| (0x80, round))));
}

#[test]
fn a_transfer_that_another_hub_cannot_keep_whole_is_refused_unsent_unless_we_are_its_sole_client() {
    let bus = SharedBus::start(Duration::from_micros(100), "");
    let hub = crate::hubs::as_controlhub(&bus.setup);
    let board = Board::new(&format!("chtcp-2.0://{hub}?target={}", bus.setup.address(0))).unwrap();
    let chip = Part::Prom.chip(&board, 1, None).unwrap();
    bus.setup.rack.with(|rack| rack.bus(0).log = Some(Vec::new()));
    let mut other_host = Link::Loopback.start();
    let refusal = failure(other_host.client().chip_read(&board, &chip, 0x7f80, 2));
    assert_eq!((refusal.outcome, refusal.cause.map(Cause::name)), (Outcome::NotRun, Some("group_behind_hub")));
    assert_eq!(bus.setup.rack.with(|rack| rack.bus(0).log.take()), Some(Vec::new()));

    other_host.reconfigure("[[board]]\nmatch = '*'\nsole_client = true");
    let bytes = other_host.client().chip_read(&board, &chip, 0x7f80, 2).unwrap();
    assert_eq!(bytes, [0x7f80, 0x7f81].map(|register| Part::Prom.byte_at(register)));
}

#[test]
fn uhal_waits_for_one_group_and_not_for_all_that_are_queued() {
    // A read holds the board for a third of uHAL's patience.
    let bus = SharedBus::start(Duration::from_micros(900), "timeout = '3s'");
    let Some(mut uhal) = bus.uhal_driver("look") else { return };
    let board = bus.setup.board(0);
    let chip = Part::Prom.chip(&board, 1, None).unwrap();
    std::thread::scope(|scope| {
        let uhal = scope.spawn(move || Ran::of(&mut uhal));
        let mut readers: Vec<_> = Vec::new();
        while !uhal.is_finished() {
            readers.retain(|reader: &std::thread::ScopedJoinHandle<_>| !reader.is_finished());
            while readers.len() < 6 {
                readers.push(scope.spawn(|| bus.setup.client().chip_read(&board, &chip, 0, 256).map(drop)));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        uhal.join().unwrap().success();
    });
}

#[test]
fn a_transfer_that_holds_its_board_too_long_says_so_and_does_not_blame_the_bus() {
    let bus = SharedBus::start(Duration::from_millis(3), "");
    let mut reader = bus.setup.spawn("reader", &mut bus.command(Part::Prom, "read 0x50 0 --count 256"));
    eventually("it reads", || !bus.masters.with_i2c(|i2c| i2c.is_idle()));
    bus.setup.client().read(&bus.setup.board(0), 0).unwrap();
    assert_eq!(reader.wait(Duration::from_secs(20)).unwrap().code(), Some(1));
    let message = bus.setup.read_file("reader.err");
    assert!(message.contains(&Cause::GroupTooLong.to_string()), "{message}");
}
