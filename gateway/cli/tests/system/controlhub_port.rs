//! The ControlHub port: real uHAL, and the weaknesses of ControlHub that must not be copied.

use std::net::Shutdown;

use crateway_emulator::bus::map;
use crateway_emulator::rack::{Direction, Faults};
use crateway_rig::hub_client::{HubClient, chunk, packet};

use crate::setup::*;

fn codes(hub: &mut HubClient) -> Vec<u16> {
    hub.receive().unwrap().iter().map(|reply| reply.code).collect()
}

#[test]
fn real_uhal_is_exact_at_five_percent_loss() {
    for link in if has_root() { vec![Link::Xdp, Link::Socket] } else { vec![Link::Loopback] } {
        let Some(mut uhal) = peer("uhal_client.py") else { return };
        let setup = Options { boards: 8, queues: 4, workers: 2, faults: Faults::loss(0.05), ..link.options() }.start();
        let uris = (0..8).map(|board| format!("chtcp-2.0://{}?target={}", setup.daemon.hub, setup.address(board)));
        assert_eq!(
            Ran::of(uhal.arg(in_repository("examples/crate/board.xml")).args(uris)).success(),
            "8 boards passed\n"
        );
        let status = setup.daemon.status();
        assert!(setup.counter("retransmissions") > 0);
        let Some(network) = &setup.network else { continue };
        let through_kernel = network.gateway.udp_datagrams_received().unwrap();
        if link == Link::Xdp {
            assert!(setup.daemon.ready.contains("link=xdp-copy"));
            assert_eq!((through_kernel, status.interfaces[0].queues), (0, 4));
            assert!(status.frames_received >= setup.counter("replies") && status.frames_handed_off > 0);
        } else {
            assert!(through_kernel >= setup.counter("replies") && status.frames_received == 0);
        }
    }
}

#[test]
fn another_masters_reply_of_the_same_shape_is_not_taken_for_ours() {
    let setup = Link::Loopback.start();
    let mut hub = setup.hub();
    hub.exchange(setup.address(0), &packet::write(1, &[0])).unwrap();
    // The board runs another uHAL client's write under our id, and we are sent the reply.
    let impersonate = |_, direction, frame: &mut Vec<u8>| {
        if direction == Direction::ToBoard && is_control(&frame[42..]) {
            frame[46..54].copy_from_slice(&[0x1f, 1, 0, 0x20, 2, 0, 0, 0]);
        }
        true
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(impersonate))));
    assert_eq!(hub.exchange(setup.address(0), &packet::write(1, &[0xaa])).unwrap().code, 4);
    assert_eq!(setup.peek(0, 1), 0);
    setup.expect_log("second master");
}

#[test]
fn a_reset_does_not_repeat_the_first_write() {
    let setup = Link::Loopback.start();
    setup.drop_when(|direction, payload| direction == Direction::FromBoard && is_control(payload));
    let mut hub = setup.hub();
    hub.send(&chunk([(setup.address(0), &packet::add(5, 1)[..])])).unwrap();
    eventually("it has run", || setup.peek(0, 5) == 1);
    setup.rack.with(|rack| {
        rack.reset(0);
        rack.set_tamper(None);
    });
    assert_eq!((codes(&mut hub), setup.peek(0, 5)), (vec![4], 1));
}

#[test]
fn nothing_that_was_sent_ahead_runs_after_a_failure() {
    let setup = Link::Loopback.start();
    let mut hub = setup.hub();
    hub.exchange(setup.address(0), &packet::read(0, 1)).unwrap();
    setup.drop_when(|direction, payload| direction == Direction::ToBoard && is_control(payload));
    let writes: Vec<_> =
        (0..200).flat_map(|index| chunk([(setup.address(0), &packet::write(index, &[1])[..])])).collect();
    hub.send(&writes).unwrap();
    eventually("some have been sent", || setup.counter("retransmissions") > 2);
    setup.rack.with(|rack| {
        rack.reset(0);
        rack.set_tamper(None);
    });
    let codes: Vec<_> = (0..200).flat_map(|_| codes(&mut hub)).collect();
    assert_eq!(codes[..15], [4; 15], "those in flight are in doubt");
    assert_eq!(codes[15..], [1; 185], "the others were never sent");
    assert!((0..200).all(|address| setup.peek(0, address) == 0));
}

#[test]
fn one_connection_may_mix_boards_and_replies_keep_their_order() {
    let setup = Options { workers: 2, ..Link::Loopback.options() }.start();
    let first = setup.address(0);
    let second = setup.address(1);
    let mut hub = setup.hub();
    let write_a = packet::write(1, &[0xaa]);
    let write_b = packet::write(1, &[0xbb]);
    let read = packet::read(1, 1);
    hub.send(&chunk([(first, &write_a[..]), (second, &write_b[..]), (first, &[0x1234_5678][..])])).unwrap();
    hub.send(&[chunk([(second, &read[..])]), chunk([(first, &read[..])])].concat()).unwrap();
    let replies: Vec<_> = hub.receive().unwrap().iter().map(|reply| (reply.board, reply.code)).collect();
    assert_eq!(replies, [(first, 0), (second, 0), (first, 6)]);
    assert_eq!([(); 2].map(|()| hub.receive().unwrap()[0].data().unwrap()), [[0xbb], [0xaa]]);
}

#[test]
fn every_packet_is_answered_whatever_the_board_says() {
    let setup = Link::Loopback.start();
    let cut_to = |length: usize, control: bool| {
        let cut = move |_, direction, frame: &mut Vec<u8>| {
            if direction == Direction::FromBoard && is_control(&frame[42..]) == control {
                frame.truncate(42 + length);
                let (header, _) =
                    <crateway_proto::net::UdpFrameHeader as zerocopy::FromBytes>::mut_from_prefix(frame).unwrap();
                header.set_payload_length(length);
            }
            true
        };
        setup.rack.with(|rack| rack.set_tamper(Some(Box::new(cut))));
        setup.hub().exchange(setup.address(0), &packet::read(1, 1)).unwrap().code
    };
    assert_eq!(cut_to(60, false), 5);
    assert_eq!(cut_to(2, true), 4);
}

#[test]
fn malformed_chunks_are_counted_and_the_connection_goes_on() {
    let setup = Link::Loopback.start();
    let mut hub = setup.hub();
    let write = chunk([(setup.address(0), &packet::write(1, &[9])[..])]);
    let with_length = |body: &[u8]| [&(body.len() as u32).to_be_bytes()[..], body].concat();
    for bad in [with_length(&[]), with_length(&[1; 5]), with_length(&write[4..write.len() - 4])] {
        hub.send(&bad).unwrap();
        assert_eq!(hub.exchange(setup.address(0), &packet::read(1, 1)).unwrap().data(), Some(vec![0]));
    }
    assert_eq!(setup.daemon.status().drops[named("malformed_chunk")], 3);
    // Firmware would run this with stale words from its buffer.
    assert_eq!(hub.exchange(setup.address(0), &packet::write(1, &[9, 9])[..4]).unwrap().code, 6);
    assert_eq!(setup.peek(0, 1), 0);
}

#[test]
fn a_single_read_does_not_wait_behind_another_clients_queue() {
    let config = "[[board]]\nmatch = '*'\ntimeout = '1m'".to_owned();
    let setup = Options { config, ..Link::Loopback.options() }.start();
    let mut bulk = setup.hub();
    let mut single = setup.hub();
    bulk.exchange(setup.address(0), &packet::read(0, 1)).unwrap();
    setup.rack.with(|rack| {
        rack.bus(0).log = Some(Vec::new());
        rack.bus(0).is_held = true;
    });
    let load = packet::write(map::RAM, &[1; 340]);
    bulk.send(&chunk(vec![(setup.address(0), &load[..]); 60])).unwrap();
    let open_jobs = || setup.daemon.status().boards[0].open_jobs;
    eventually("the load is queued", || open_jobs() == 60);
    single.send(&chunk([(setup.address(0), &packet::read(1, 1)[..])])).unwrap();
    eventually("the read is queued behind it", || open_jobs() == 61);
    setup.rack.with(|rack| rack.bus(0).is_held = false);
    assert_eq!(codes(&mut single), [0]);
    assert_eq!(codes(&mut bulk), [0; 60]);
    let cycles = setup.rack.with(|rack| rack.bus(0).log.take()).unwrap();
    let packets_before = cycles.iter().position(|cycle| !cycle.is_write).unwrap() / 340;
    assert!(packets_before <= 18, "{packets_before} packets ran first, and the window holds 15");
}

#[test]
fn a_client_that_closes_its_sending_side_still_gets_its_replies() {
    let setup = Link::Loopback.start();
    let mut hub = setup.hub();
    hub.send(&chunk([(setup.address(0), &packet::add(5, 1)[..])]).repeat(300)).unwrap();
    hub.stream().shutdown(Shutdown::Write).unwrap();
    assert!((0..300).all(|count| hub.receive().unwrap()[0].data() == Some(vec![count])));
    assert!(hub.receive().is_err());
}

#[test]
fn three_thousand_connections_share_a_thousand_boards() {
    let link = links()[0];
    let setup = Options { boards: 1000, queues: 2, workers: 2, ..link.options() }.start();
    let boards: Vec<_> = crateway_emulator::rack::addresses(setup.first, 1000).collect();
    let mut hubs: Vec<_> = (0..3000).map(|_| setup.hub()).collect();
    for (hub, &board) in hubs.iter_mut().zip(boards.iter().cycle()) {
        hub.send(&chunk([(board, &packet::add(5, 1)[..])])).unwrap();
    }
    assert!(hubs.iter_mut().all(|hub| codes(hub) == [0]));
    assert!((0..1000).all(|board| setup.peek(board, 5) == 3));
}

#[test]
fn nothing_runs_behind_a_failure_on_either_of_two_boards() {
    let setup = Link::Loopback.start();
    let too_long = packet::read(0, 3000);
    let add = packet::add(5, 1);
    let [first, second] = [0, 1].map(|board| setup.address(board));
    let mut hub = setup.hub();
    hub.send(&chunk([(first, &too_long[..]), (second, &too_long), (first, &add), (second, &add)])).unwrap();
    assert_eq!(hub.receive().unwrap().iter().map(|reply| reply.code).collect::<Vec<_>>(), [6, 6, 1, 1]);
    assert_eq!([0, 1].map(|board| setup.peek(board, 5)), [0, 0]);
}
