//! The benchmark's boards, on which its figures depend.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::time::Duration;

use crateway_os::Outbox;
use crateway_rig::bench::responder::{FIRST_BOARD, Responder, word_at};
use crateway_rig::network::{GATEWAY_ADDRESS, Network};

use crate::setup::*;

/// The responder's later hook came with Linux 6.6.
fn has_tc_hook() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.trim().split(['.', '-']).take(2).map(|part| part.parse().unwrap()).collect();
    can_run(version >= vec![6, 6], "Linux 6.6")
}

#[test]
fn block_reads_that_come_in_one_batch_are_all_answered_in_order() {
    if !has_root() || !has_tc_hook() {
        return;
    }
    let network = Network::create(1, 1500).unwrap();
    let responder = Responder::load(&network).unwrap();
    let _attached = responder.attach(&network).unwrap();
    let socket = network.gateway.run(|| Ok(UdpSocket::bind((GATEWAY_ADDRESS, 0))?)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let header = |id: u32| 0x2000_00f0 | id << 8;
    let mut outbox = Outbox::default();
    for id in 1..=15 {
        outbox.push(Some(FIRST_BOARD), &[&[header(id), 0x2000_ff0f, id].map(u32::to_le_bytes).concat()]);
    }
    assert_eq!(outbox.send_segmented(socket.as_fd(), 0..15), 0);
    for id in 1..=15 {
        let mut reply = [0; 1500];
        assert_eq!(socket.recv(&mut reply).unwrap(), 4 * (2 + 255));
        assert_eq!(reply[..12], [header(id), 0x2000_ff00, word_at(FIRST_BOARD, id)].map(u32::to_le_bytes).concat());
    }
    assert_eq!(responder.recoveries().unwrap(), 0);
}
