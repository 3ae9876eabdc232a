//! Targets that differ from the reference firmware: over TCP, without status, or with odd replies.

use std::io::{Read, Write};
use std::net::{SocketAddr, SocketAddrV4, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crateway::{Board, Cause, Change, Job, Outcome, Register};
use crateway_emulator::bus::map;
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::Direction;
use crateway_proto::net::UDP_FRAME_HEADER_BYTES;
use crateway_rig::hub_client::packet;

use crate::setup::*;

const RAM: u64 = map::RAM as u64;

/// Gives an emulated board a TCP port, for a few connections. Real uHAL shows that its framing is right.
fn behind_tcp(board: SocketAddrV4) -> SocketAddr {
    fn relay(mut stream: TcpStream, board: SocketAddrV4) -> std::io::Result<()> {
        let socket = UdpSocket::bind((*board.ip(), 0))?;
        socket.connect(board).and(socket.set_read_timeout(Some(Duration::from_secs(2))))?;
        loop {
            let mut count = [0; 4];
            stream.read_exact(&mut count)?;
            let mut packet = vec![0; u32::from_be_bytes(count).min(2000) as usize];
            stream.read_exact(&mut packet).and_then(|()| socket.send(&packet))?;
            packet.resize(2000, 0);
            let length = socket.recv(&mut packet)?;
            stream.write_all(&[&(length as u32).to_be_bytes(), &packet[..length]].concat())?;
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let serve = move |stream| _ = std::thread::spawn(move || relay(stream, board));
    std::thread::spawn(move || listener.incoming().take(8).flatten().for_each(serve));
    address
}

/// Changes the payloads that board 0 sends.
fn change_replies(setup: &Setup, change: impl Fn(&mut Vec<u8>) + Send + 'static) {
    let tamper = move |_, direction, frame: &mut Vec<u8>| {
        if direction == Direction::FromBoard {
            let mut payload = frame.split_off(UDP_FRAME_HEADER_BYTES);
            change(&mut payload);
            let (mut header, _) =
                crateway_proto::net::UdpFrameHeader::split(frame).map(|(header, rest)| (*header, rest)).unwrap();
            header.set_payload_length(payload.len());
            *frame = [zerocopy::IntoBytes::as_bytes(&header), &payload].concat();
        }
        true
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(tamper))));
}

fn assert_uhal_passes(uri: &str) {
    let Some(mut uhal) = peer("uhal_client.py") else { return };
    assert_eq!(Ran::of(uhal.arg(in_repository("examples/crate/board.xml")).arg(uri)).success(), "1 boards passed\n");
}

fn assert_jobs_work(setup: &Setup, board: &Board) {
    let mut gateway = setup.client();
    let words = pattern(5000, 3);
    gateway.write_block(board, RAM, &words).unwrap();
    assert_eq!(gateway.read_block(board, RAM, words.len()).unwrap(), words);
    assert_eq!(gateway.modify(board, RAM + 1, Change::Add(5)).unwrap(), Some(words[1]));
    let mut job = Job::new(board);
    job.write(u64::from(map::ERROR), 1).and_then(|_| job.write(RAM, 7)).unwrap();
    assert_eq!(verdict(gateway.run(&job).unwrap().into_result()), (Outcome::Failed, Cause::BusError));
    assert_eq!([0, 1].map(|word| setup.peek(0, map::RAM + word)), [words[0], words[1].wrapping_add(5)]);
}

#[test]
fn a_tcp_board_that_real_uhal_can_use_is_served() {
    let version_1 = crate::datagrams::start(Link::Loopback, "", Ipbus1::like_the_document);
    for (version, setup) in [("2.0", Link::Loopback.start()), ("1.3", version_1)] {
        let uri = format!("ipbustcp-{version}://{}", behind_tcp(setup.address(0)));
        assert_uhal_passes(&uri);
        assert_jobs_work(&setup, &Board::new(&uri).unwrap());
    }
}

#[test]
fn a_tcp_board_that_is_absent_ran_nothing_and_one_that_hangs_up_leaves_its_job_unknown() {
    let setup = Link::Loopback.start();
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let absent = Board::new(&format!("ipbustcp-2.0://{closed}")).unwrap();
    assert_eq!(verdict(setup.client().write(&absent, 1, 1)), (Outcome::NotRun, Cause::HubLost));

    let board = Board::new(&format!("ipbustcp-2.0://{}", behind_tcp(setup.address(0)))).unwrap();
    setup.drop_when(|direction, packet| direction == Direction::ToBoard && packet.len() > 12);
    assert_eq!(failure(setup.client().write(&board, 1, 1)).outcome, Outcome::Unknown);
    setup.stop_tampering();
    eventually("it is connected anew", || setup.client().write(&board, 1, 2).is_ok());
}

#[test]
fn a_board_without_status_is_served_with_id_0_and_nothing_is_sent_twice() {
    for link in links() {
        let mut setup = link.start();
        let is_status = |packet: &[u8]| packet.starts_with(&[0x20, 0, 0, 0xf1]);
        setup.drop_when(move |_, packet| is_status(packet));
        setup.run(&format!("probe {}", setup.uri(0))).fails(1, &["packet_ids = false"]);
        setup.reconfigure("[[board]]\nmatch = '*'\npacket_ids = false");
        assert_uhal_passes(&format!("chtcp-2.0://{}?target={}", setup.daemon.hub, setup.address(0)));
        assert_jobs_work(&setup, &setup.board(0));
        assert!(setup.run(&format!("probe {}", setup.uri(0))).success().contains("no usable status"));

        let mut gateway = setup.client();
        let lose_one_reply = || {
            let mut is_lost = false;
            setup.drop_when(move |direction, packet| {
                direction == Direction::FromBoard && packet.len() == 12 && !std::mem::replace(&mut is_lost, true)
            });
        };
        lose_one_reply();
        assert_eq!(verdict(gateway.modify(&setup.board(0), 9, Change::Add(1))), (Outcome::Unknown, Cause::Unanswered));
        lose_one_reply();
        let mut job = Job::new(&setup.board(0));
        let read = job.repeatable(true).read(Register::from(9)).unwrap();
        assert_eq!(gateway.run(&job).unwrap().value(read), Some(1));
    }
}

#[test]
fn a_status_with_a_senseless_mtu_is_said_once_and_uhals_packets_pass() {
    for mtu in [0u32, 64, 368] {
        let setup = Link::Loopback.start();
        change_replies(&setup, move |reply| {
            if reply.starts_with(&[0x20, 0, 0, 0xf1]) {
                reply[4..8].copy_from_slice(&mtu.to_be_bytes());
            }
        });
        let words = pattern(340, mtu);
        for _ in 0..2 {
            assert_eq!(setup.hub().exchange(setup.address(0), &packet::write(map::RAM, &words)).unwrap().code, 0);
            assert_eq!(setup.client().read_block(&setup.board(0), RAM, words.len()).unwrap(), words);
            // An idle board is asked for its status again.
            std::thread::sleep(Duration::from_millis(120));
        }
        setup.expect_log(&format!("MTU of {mtu} bytes"));
        assert_eq!(setup.daemon.log().matches("MTU").count(), 1);
    }
}

#[test]
fn a_litex_server_whose_probe_reply_has_no_tag_works() {
    for reply in ["4e6f164400000000", "4e6f12440000000000000000"] {
        let setup = crate::datagrams::start(Link::Loopback, "", || LiteEth::new(Default::default()));
        change_replies(&setup, move |payload| {
            if payload[2] & 2 != 0 {
                *payload = hex::decode(reply).unwrap();
            }
        });
        let board = Board::new(&format!("litex://{}", setup.address(0))).unwrap();
        let mut gateway = setup.client();
        gateway.write_block(&board, 0x100, &pattern(40, 1)).unwrap();
        assert_eq!(gateway.read_block(&board, 0x100, 40).unwrap(), pattern(40, 1));
    }
}
