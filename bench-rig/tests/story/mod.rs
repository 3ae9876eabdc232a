//! One gateway and one board on a simulated clock, for tests that tell a story step by step.

#![allow(dead_code, reason = "each test program uses some of it")]

use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crateway::{Cause, Gateway, Job, Outcome, Report};
use crateway_emulator::bus::Bus;
use crateway_emulator::slow::{Process, Slow};
use crateway_emulator::{Emulator, ipbus2};
use crateway_proto::target::Protocol;
use crateway_rig::hub_client::{chunk, packet};
use crateway_rig::simulate::boards::{self, Model};
use crateway_rig::simulate::single_board::SingleBoard;
use fastrand::Rng;

pub const SECOND: Duration = Duration::from_secs(1);
pub const RAM_WORDS: usize = 4096;

pub fn ipbus_parts(first_id: u16, keys: &str) -> (Model, Box<dyn Emulator>) {
    let (mut model, _) = boards::ordinary(0, Protocol::Ipbus2);
    model.settings += keys;
    let board = ipbus2::Firmware::new(model.identity, ipbus2::Build { first_id, ..Default::default() });
    (model, Box::new(board))
}

pub fn ipbus_board(first_id: u16, keys: &str) -> (SingleBoard, Gateway) {
    let (model, board) = ipbus_parts(first_id, keys);
    set_up(model, board)
}

pub fn slow_ipbus_board(process: Process, first_id: u16, keys: &str) -> (SingleBoard, Gateway) {
    let (model, board) = ipbus_parts(first_id, keys);
    set_up(model, Box::new(Slow::new(board, process)))
}

pub fn board_of(protocol: Protocol) -> (SingleBoard, Gateway) {
    let (model, board) = boards::build(0, protocol, &mut Rng::with_seed(0));
    set_up(model, board)
}

pub fn set_up(model: Model, mut board: Box<dyn Emulator>) -> (SingleBoard, Gateway) {
    *board.bus() = Bus::default();
    board.bus().add_ram(0, RAM_WORDS as u32);
    let bench = SingleBoard::new(model, board, 1500);
    let client = another_client(&bench);
    (bench, client)
}

pub fn another_client(bench: &SingleBoard) -> Gateway {
    Gateway::inside(bench.gateway.handle(), "").unwrap()
}

pub fn submit_write(bench: &SingleBoard, client: &mut Gateway, address: u64, value: u32, timeout: Duration) {
    let mut job = Job::new(&bench.model.board);
    job.timeout(timeout).write(address, value).unwrap();
    client.submit(&job).unwrap();
}

pub fn next_report(bench: &mut SingleBoard, client: &mut Gateway) -> Report {
    let step = || (bench.step(|_| {}), client.try_wait()).1;
    std::iter::repeat_with(step).take(200_000).flatten().next().expect("the job ends")
}

pub fn run(bench: &mut SingleBoard, client: &mut Gateway, job: &Job) -> Report {
    client.submit(job).unwrap();
    next_report(bench, client)
}

pub fn write_now(bench: &mut SingleBoard, client: &mut Gateway, address: u64, value: u32) -> Report {
    submit_write(bench, client, address, value, SECOND);
    next_report(bench, client)
}

pub fn word_at(bench: &mut SingleBoard, address: u32) -> u32 {
    bench.emulator.bus().peek(address).unwrap()
}

pub fn ordinary_board(protocol: Protocol, keys: &str) -> (SingleBoard, Gateway) {
    let (mut model, board) = boards::ordinary(0, protocol);
    model.settings += keys;
    set_up(model, board)
}

pub fn verdict(report: &Report) -> (Outcome, Option<Cause>) {
    (report.outcome(), report.failure().and_then(|failure| failure.cause))
}

pub fn reload(bench: &SingleBoard, keys: &str) {
    let settings = format!("{}{keys}", bench.model.settings);
    bench.gateway.reload(&crateway_text::parse_toml("settings".as_ref(), &settings).unwrap());
}

/// A connection to the ControlHub port.
pub fn connect_to_port(bench: &SingleBoard) -> UnixStream {
    let (ours, theirs) = UnixStream::pair().unwrap();
    ours.set_nonblocking(true).unwrap();
    bench
        .gateway
        .handle()
        .serve_connection(theirs.into(), (Ipv4Addr::LOCALHOST, 1).into(), Default::default())
        .unwrap();
    ours
}

/// Sends one increment of address 5 on a connection of its own.
pub fn increment_through_port(bench: &SingleBoard) -> UnixStream {
    let mut connection = connect_to_port(bench);
    connection.write_all(&chunk([(bench.model.identity.address, &packet::add(5, 1)[..])])).unwrap();
    connection
}

/// None while there is no reply.
pub fn hub_code(connection: &mut UnixStream) -> Option<u8> {
    let mut reply = [0; 64];
    connection.read(&mut reply).ok().map(|_| reply[15])
}
