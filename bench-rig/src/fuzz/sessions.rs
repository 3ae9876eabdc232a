//! What a remote client and its gateway send each other.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::time::Duration;

use crateway::remote::{Answer, Hello, Session};
use crateway::{ByHand, Change, Condition, Job};
use crateway_proto::time::Time;

use super::wire::single_board;

/// One direction of a connection. Each edit is a place in the stream, in two bytes, and the bits to flip there.
#[derive(Default)]
struct Damaging<'a> {
    edits: &'a [[u8; 3]],
    passed: usize,
    bytes: VecDeque<u8>,
}

impl Write for Damaging<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut bytes = bytes.to_vec();
        for &[low, high, bits] in self.edits {
            let place = usize::from(u16::from_le_bytes([low, high & 7])).checked_sub(self.passed);
            if let Some(byte) = place.and_then(|place| bytes.get_mut(place)) {
                *byte ^= bits;
            }
        }
        self.passed += bytes.len();
        self.bytes.write(&bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Damaging<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.bytes.is_empty() { Err(io::ErrorKind::WouldBlock.into()) } else { self.bytes.read(buffer) }
    }
}

/// The first byte chooses a board, and with its top bit the direction that the rest damages.
pub fn sessions(input: &[u8]) {
    let Some((&choice, rest)) = input.split_first() else { return };
    let _ = (Hello::parse(rest), Answer::parse(rest));
    let (mut up, mut down) = (Damaging::default(), Damaging::default());
    if choice >= 128 { &mut down } else { &mut up }.edits = rest.as_chunks().0;

    let mut bench = single_board(choice);
    let (mut client, end) = ByHand::connect().expect("there are descriptors");
    let (mut session, welcome) = Session::open(bench.gateway.handle(), "".into(), 0, 0).expect("there is room");
    end.work(0, |caller| caller.welcome(welcome, 0));
    let mut job = Job::new(&bench.model.board);
    job.emulate_modify(true).timeout(Duration::from_millis(50));
    let mut fill = || {
        let write = job.write_block(0, vec![7; 5])?;
        job.begin_group()?;
        let [read, sum] = [job.read_block(0, 5)?, job.modify(0, Change::Add(1))?];
        job.end_group()?;
        Ok::<_, crateway::Error>([
            write,
            read,
            sum,
            job.wait_until(0, Condition::Equals(9), Duration::from_micros(50))?,
        ])
    };
    let steps = fill().expect("the job is valid");
    for _ in 0..2 {
        client.submit(&job).expect("there is room");
    }
    // A damaged job may take as long as it likes.
    while client.open_jobs() > 0 && bench.now < Time::ZERO + Duration::from_millis(100) {
        let now = bench.now.0;
        let _ = end.work(now, |caller| caller.write_to(&mut up, now));
        let mut serve = || session.read_from(&mut up, now).and(session.work(now)).and(session.write_to(&mut down, now));
        if serve().is_err() {
            return;
        }
        let _ = end.work(now, |caller| caller.read_from(&mut down, now));
        while let Some(report) = client.try_wait() {
            let _ =
                (steps.map(|step| (report.words(step), report.value(step))), report.failure().map(|it| it.to_string()));
        }
        if !bench.step(|_| {}) {
            bench.now = bench.now + Duration::from_millis(10);
        }
    }
    assert!(rest.len() >= 3 || client.open_jobs() == 0, "a job never ends");
}
