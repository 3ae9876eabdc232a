//! What boards and clients send, into a simulated gateway.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crateway::{Change, Condition, Job};
use crateway_fronts::{etherbone, litex, tcp};
use crateway_proto::describe::Description;
use crateway_proto::e2bus::zmq::{Latch, Request};
use crateway_proto::job::{Block, Op, SharedData};
use crateway_proto::net::{ArpFrame, ETHERNET_HEADER_BYTES, UDP_FRAME_HEADER_BYTES, UdpFrameHeader};
use crateway_proto::target::{Endpoint, Protocol, Target};
use crateway_proto::time::Time;
use crateway_proto::traffic::Direction;
use crateway_queue::ClientLane;
use crateway_queue::records::{OpRecord, Submission, TargetRecord};
use zerocopy::{FromBytes, IntoBytes};

use crate::simulate::boards::{self, PROTOCOLS};
use crate::simulate::single_board::SingleBoard;

pub(super) fn single_board(choice: u8) -> SingleBoard {
    let protocol = PROTOCOLS[usize::from(choice) % PROTOCOLS.len()];
    let (model, emulator) = boards::build(0, protocol, &mut fastrand::Rng::with_seed(choice.into()));
    SingleBoard::new(model, emulator, 1500)
}

/// The first byte chooses a board. The rest damages its replies: for each, a count of edits, and
/// then for each edit a place and a byte.
pub fn frames(input: &[u8]) {
    let Some((&choice, mut edits)) = input.split_first() else { return };
    let describe = |packet: &[u8]| {
        for (protocol, direction) in PROTOCOLS
            .into_iter()
            .flat_map(|protocol| [(protocol, Direction::FromBoard), (protocol, Direction::ToBoard)])
        {
            (protocol.capabilities().describe)(packet, direction, &mut Description::new(&|_, _| None));
        }
    };
    describe(edits);
    let _ = (ArpFrame::parse(edits), UdpFrameHeader::split(edits).map(|(header, rest)| header.checked_payload(rest)));

    let mut bench = single_board(choice);
    let mut client = crateway::Gateway::inside(bench.gateway.handle(), "").expect("there is room");
    let ram = if bench.model.protocol == Protocol::E2bus { 0x8000_0000 } else { 0 };
    for count in [1, 3, 300] {
        let mut job = Job::new(&bench.model.board);
        job.pipelined(count == 3).emulate_modify(true).timeout(Duration::from_millis(100));
        let mut fill = || {
            job.write_block(ram, vec![7; count])?;
            job.read_block(ram, count)?;
            job.modify(ram, Change::Add(1))?;
            job.wait_until(ram, Condition::Equals(8), Duration::from_micros(50))?;
            job.read_block(0xf000_0000, 2)
        };
        fill().and_then(|_| client.submit(&job)).expect("the job is valid");
    }
    let header_bytes =
        if bench.model.protocol == Protocol::E2bus { ETHERNET_HEADER_BYTES } else { UDP_FRAME_HEADER_BYTES };
    let mut damage = |frame: &mut Vec<u8>| {
        let Some(&count) = edits.split_off_first() else { return };
        for &[place, byte] in edits.split_off(..2 * usize::from(count % 8)).unwrap_or_default().as_chunks().0 {
            match place {
                255 => frame.resize(header_bytes + usize::from(byte) * 4, 0),
                254 => frame.truncate(header_bytes + usize::from(byte)),
                _ => frame.get_mut(header_bytes + usize::from(place)).into_iter().for_each(|old| *old ^= byte),
            }
        }
        if let Ok((header, payload)) = UdpFrameHeader::mut_from_prefix(frame)
            && header_bytes == UDP_FRAME_HEADER_BYTES
        {
            header.set_payload_length(payload.len());
        }
        describe(&frame[header_bytes..]);
    };
    while client.open_jobs() > 0 {
        assert!(bench.now < Time::ZERO + Duration::from_millis(500), "a job has outlived its deadline");
        let may_go_on = bench.step(&mut damage);
        while client.try_wait().is_some() {}
        assert!(may_go_on || client.open_jobs() == 0, "a job never ends");
    }
}

/// The first byte chooses a front, and the rest is what its client sends.
pub fn fronts(input: &[u8]) {
    let Some((&choice, stream)) = input.split_first() else { return };
    match choice % 4 {
        0 => _ = Request::parse(stream, if choice >= 128 { Latch::Set } else { Latch::Clear }),
        1 => controlhub_port(stream),
        2 => tcp_front(litex::serve, stream),
        _ if choice >= 128 => udp_front(stream),
        _ => tcp_front(etherbone::serve, stream),
    }
}

fn controlhub_port(stream: &[u8]) {
    let mut bench = single_board(0);
    let (mut ours, theirs) = UnixStream::pair().expect("there are descriptors");
    bench
        .gateway
        .handle()
        .serve_connection(theirs.into(), (Ipv4Addr::LOCALHOST, 1).into(), Default::default())
        .expect("there is room");
    ours.set_nonblocking(true)
        .and(ours.write(stream))
        .and(ours.shutdown(std::net::Shutdown::Write))
        .expect("the socket works");
    while ours.read_to_end(&mut Vec::new()).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        assert!(bench.step(|_| {}), "the connection is never closed");
    }
}

struct Script<'a>(&'a [u8]);

impl Read for Script<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Script<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

const PEER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1));

fn tcp_front(serve: fn(&mut tcp::Client) -> anyhow::Result<()>, stream: &[u8]) {
    beside_a_board(|handle, board| {
        tcp::Client::new(&mut Script(stream), PEER, Default::default(), handle, board)
            .and_then(|mut client| serve(&mut client))
    });
}

fn udp_front(datagram: &[u8]) {
    beside_a_board(|handle, board| {
        let mut gateway = crateway::Gateway::inside(handle, "")?;
        etherbone::udp::answer(datagram, handle, &mut gateway, &board).map(drop)
    });
}

fn beside_a_board(front: impl FnOnce(&crateway_core::Handle, crateway::Board) -> anyhow::Result<()> + Send) {
    let mut bench = single_board(3);
    let handle = bench.gateway.handle().clone();
    let board = bench.model.board.clone();
    std::thread::scope(|scope| {
        let front = scope.spawn(|| front(&handle, board));
        while !front.is_finished() {
            if !bench.step(|_| {}) {
                std::thread::yield_now();
            }
        }
    });
}

/// One word, with its operation at the start of the data.
pub fn submit_read(lane: &mut ClientLane, board: SocketAddrV4) {
    let target = TargetRecord::new(Target { protocol: Protocol::Ipbus2, endpoint: Endpoint::Udp(board) });
    lane.memory().copy_in(0, OpRecord::new(&Op::Read(Block { data: 12, ..Block::word(0) })).as_bytes());
    lane.submit(Submission { ops: 1, target, ..Submission::default() });
}

/// The first byte chooses a board. Then come a submission, and the start of the data area.
pub fn queue(input: &[u8]) {
    let Some((&choice, rest)) = input.split_first() else { return };
    let Ok((mut submission, data)) = Submission::read_from_prefix(rest) else { return };
    let mut bench = single_board(choice);
    let mut lane = ClientLane::open(bench.gateway.handle().attach("").expect("there is room").lanes.remove(0))
        .expect("the layout is ours");
    // A hub or a TCP board would be dialled for real.
    if choice < 200 || submission.target.parse().is_some_and(|target| target.endpoint.tcp_peer().is_some()) {
        submission.target = TargetRecord::new(bench.model.board.target());
    }
    lane.memory().copy_in(0, data);
    for _ in 0..2 {
        lane.submit(submission);
    }
    for step in 0.. {
        if step == 200 {
            lane.cancel_all();
        }
        let may_go_on = bench.step(|_| {});
        if lane.take().is_some() && lane.taken() == 2 {
            return;
        }
        assert!((may_go_on || lane.has_completion()) && step < 20_000, "a job never ends");
    }
}
