//! Groups on a bus master that others use too, on a simulated clock.

use std::time::Duration;

use crateway::{Cause, Gateway, Job, Outcome, Transfers};
use crateway_emulator::chips::BusTrouble;
use crateway_proto::job::masters::i2c;
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use crateway_rig::simulate::shared_bus::chips::{I2C_MASTER, Masters, Part};
use crateway_rig::simulate::single_board::SingleBoard;

mod story;
use story::*;

const MILLISECOND: Duration = Duration::from_millis(1);
const DATA: u64 = (I2C_MASTER + i2c::DATA) as u64;
const COMMAND: u64 = (I2C_MASTER + i2c::COMMAND) as u64;
const START_AND_WRITE: u32 = 0x90;

fn board_with_chips() -> (SingleBoard, Gateway, Masters) {
    let (mut bench, client) = ipbus_board(500, "");
    let masters = Masters::put_on(bench.emulator.bus(), MILLISECOND, &bench.clock);
    (bench, client, masters)
}

fn chip_write(bench: &SingleBoard, part: Part, bytes: &[u8]) -> Job<'static> {
    let chip = part.chip(&bench.model.board, bench.model.step, None).unwrap();
    let mut job = Job::new(&bench.model.board);
    let mut transfers = Transfers::default();
    transfers.write(&mut job, &chip, 0x80, bytes).unwrap();
    transfers.end(&mut job).unwrap();
    job
}

#[test]
fn a_group_does_not_come_between_a_drivers_byte_and_its_command() {
    let (mut bench, mut client, masters) = board_with_chips();
    let mut driver = another_client(&bench);
    write_now(&mut bench, &mut driver, DATA, 0x50 << 1);
    client.submit(&chip_write(&bench, Part::Clock, &[7])).unwrap();
    bench.run_for(20 * MILLISECOND);
    assert!(masters.with_i2c(|i2c| i2c.is_idle()) && masters.writes_to(Part::Clock).is_empty());
    assert_eq!(next_report(&mut bench, &mut client).outcome(), Outcome::Done);
}

#[test]
fn nor_does_either_of_two_groups_that_are_the_first_to_claim_its_master() {
    let (mut bench, first, masters) = board_with_chips();
    let (second, mut driver) = (another_client(&bench), another_client(&bench));
    write_now(&mut bench, &mut driver, DATA, 0x50 << 1);
    let mut clients = [first, second];
    for client in &mut clients {
        client.submit(&chip_write(&bench, Part::Clock, &[7])).unwrap();
    }
    bench.run_for(20 * MILLISECOND);
    assert!(masters.with_i2c(|i2c| i2c.is_idle()) && masters.writes_to(Part::Clock).is_empty());
    for client in &mut clients {
        assert_eq!(next_report(&mut bench, client).outcome(), Outcome::Done);
    }
}

#[test]
fn a_bus_that_a_driver_has_abandoned_is_freed_and_one_that_it_never_leaves_is_given_up() {
    for goes_on in [false, true] {
        let (mut bench, mut client, masters) = board_with_chips();
        let mut driver = another_client(&bench);
        write_now(&mut bench, &mut driver, DATA, 0x50 << 1);
        write_now(&mut bench, &mut driver, COMMAND, START_AND_WRITE);
        client.submit(&chip_write(&bench, Part::Clock, &[7])).unwrap();
        for _ in 0..300 {
            bench.run_for(20 * MILLISECOND);
            if goes_on {
                write_now(&mut bench, &mut driver, DATA, 0);
            }
        }
        let expected = if goes_on { (Outcome::NotRun, Some(Cause::BusBusy)) } else { (Outcome::Done, None) };
        assert_eq!(verdict(&client.try_wait().unwrap()), expected);
        assert_eq!(masters.writes_to(Part::Prom), []);
    }
}

#[test]
fn a_bus_that_cannot_be_freed_is_called_stuck() {
    let (mut bench, mut client, masters) = board_with_chips();
    masters.with_i2c(|i2c| i2c.trouble = Some(BusTrouble::ClockHeldLow));
    write_now(&mut bench, &mut client, COMMAND, START_AND_WRITE);
    let job = chip_write(&bench, Part::Clock, &[7]);
    assert_eq!(verdict(&run(&mut bench, &mut client, &job)).1, Some(Cause::BusStuck));
}

#[test]
fn the_report_of_a_cancelled_transfer_comes_only_once_the_bus_is_idle() {
    let (mut bench, mut client, masters) = board_with_chips();
    client.submit(&chip_write(&bench, Part::Prom, &[7; 50])).unwrap();
    bench.run_for(10 * MILLISECOND + MILLISECOND / 2);
    client.cancel();
    assert_eq!(verdict(&next_report(&mut bench, &mut client)).1, Some(Cause::Cancelled));
    assert!(masters.with_i2c(|i2c| i2c.is_idle()));
}

#[test]
fn a_deadline_that_comes_with_a_transfers_last_answer_leaves_the_board_usable() {
    let transfer_within = |timeout| {
        let (mut bench, mut client, masters) = board_with_chips();
        let mut job = chip_write(&bench, Part::Clock, &[7]);
        let outcome = run(&mut bench, &mut client, job.timeout(timeout)).outcome();
        let took = bench.now - Time::ZERO;
        assert_eq!(write_now(&mut bench, &mut client, 0, 1).outcome(), Outcome::Done, "{timeout:?}");
        bench.run_for(20 * MILLISECOND);
        assert!(masters.with_i2c(|i2c| i2c.is_idle()));
        (outcome, took)
    };
    let (_, took) = transfer_within(SECOND);
    let outcomes: Vec<_> = (0..20).map(|steps| transfer_within(took - steps * Duration::from_micros(5)).0).collect();
    assert!(outcomes[0] == Outcome::Done && outcomes[19] != Outcome::Done, "{outcomes:?}");
}

#[test]
fn a_transfer_that_is_cut_at_any_point_leaves_the_core_switched_on() {
    // On LiteX, each write of the set-up has a packet of its own.
    let mut was_ever_off = false;
    for turns in 0..60 {
        let (mut bench, mut client) = ordinary_board(Protocol::Litex, "lossless_link = true");
        Masters::put_on(bench.emulator.bus(), MILLISECOND, &bench.clock);
        let chip = Part::Prom.chip(&bench.model.board, bench.model.step, Some(64)).unwrap();
        let mut job = Job::new(&bench.model.board);
        let mut transfers = Transfers::default();
        transfers.write(&mut job, &chip, 0x80, &[7; 9]).and_then(|()| transfers.end(&mut job)).unwrap();
        client.submit(&job).unwrap();
        for _ in 0..turns {
            bench.step(|_| {});
        }
        was_ever_off |= bench.emulator.bus().read(I2C_MASTER + i2c::CONTROL).unwrap() == 0;
        client.cancel();
        bench.run_for(100 * MILLISECOND);

        assert_eq!(bench.emulator.bus().read(I2C_MASTER + i2c::CONTROL).unwrap(), i2c::ENABLED, "after {turns} turns");
    }
    assert!(was_ever_off);
}

#[test]
fn a_plain_job_waits_for_one_group_and_a_group_that_is_too_long_ends() {
    let (mut bench, mut plain, _) = board_with_chips();
    let mut others = [(); 4].map(|()| another_client(&bench));
    others.iter_mut().for_each(|other| _ = other.submit(&chip_write(&bench, Part::Prom, &[7; 100])).unwrap());
    bench.run_for(100 * MILLISECOND);
    let began = bench.now;
    write_now(&mut bench, &mut plain, 1, 1);
    assert!(bench.now - began < 150 * MILLISECOND, "{:?}", bench.now - began);
    bench.run_for(SECOND);

    let mut hog = Job::new(&bench.model.board);
    hog.begin_group().and_then(|()| hog.write(2, 1)).and_then(|_| hog.delay(10 * SECOND)).unwrap();
    hog.write(2, 2).and_then(|_| hog.end_group()).unwrap();
    let mut holder = another_client(&bench);
    holder.submit(&hog).unwrap();
    bench.run_for(MILLISECOND);
    assert_eq!(write_now(&mut bench, &mut plain, 1, 2).outcome(), Outcome::Done);
    assert_eq!(verdict(&next_report(&mut bench, &mut holder)).1, Some(Cause::GroupTooLong));
}

#[test]
fn nobody_comes_between_a_group_that_ran_out_of_time_and_its_closing() {
    // The earlier report is held back, so the group is not the first job of its client when its time ends.
    let (mut bench, mut client) = ipbus_board(500, "min_latency = '500ms'\ntimeout = '600ms'");
    let masters = Masters::put_on(bench.emulator.bus(), MILLISECOND, &bench.clock);
    let mut other = another_client(&bench);
    masters.with_i2c(|i2c| i2c.trouble = Some(BusTrouble::ClockHeldLow));
    submit_write(&bench, &mut client, 1, 1, 3 * SECOND);
    client.submit(&chip_write(&bench, Part::Clock, &[7])).unwrap();
    bench.run_for(10 * MILLISECOND);
    submit_write(&bench, &mut other, 2, 1, 3 * SECOND);
    // The group has 300 ms, and the closing then waits 150 ms for its byte.
    bench.run_for(400 * MILLISECOND);
    assert_eq!(word_at(&mut bench, 2), 0);
    bench.run_for(200 * MILLISECOND);
    assert_eq!(word_at(&mut bench, 2), 1);
}

#[test]
fn a_board_that_confirms_no_write_drives_a_chip_only_if_its_link_is_declared_lossless() {
    let refused = (Outcome::NotRun, Some(Cause::ChipWritesUnconfirmed));
    for (keys, expected, bytes) in [("", refused, 0), ("lossless_link = true", (Outcome::Unconfirmed, None), 2)] {
        let (mut bench, mut client) = ordinary_board(Protocol::Litex, keys);
        let masters = Masters::put_on(bench.emulator.bus(), MILLISECOND, &bench.clock);
        let job = chip_write(&bench, Part::Prom, &[1, 2]);
        assert_eq!(verdict(&run(&mut bench, &mut client, &job)), expected);
        assert_eq!(masters.writes_to(Part::Prom).len(), bytes);
    }
}
