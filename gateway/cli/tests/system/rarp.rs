//! Giving boards their addresses.

use std::time::Duration;

use crateway_rig::network::BOARD_INTERFACE;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{RecvFlags, SendFlags};
use rustix::process::Signal;

use crate::setup::*;

/// The address that a board with this MAC is given. The frames are spelled out as in RFC 903.
fn ask(setup: &Setup, mac: &str) -> Option<[u8; 4]> {
    let exchange = || {
        let index = crateway_os::netlink::Netlink::open()?.interface_named(BOARD_INTERFACE)?.index;
        let socket = crateway_os::packet_socket(index, 0x8035)?;
        set_socket_timeout(&socket, Timeout::Recv, Some(Duration::from_millis(500)))?;
        let request = hex::decode(format!("ffffffffffff{mac}80350001080006040003{mac}00000000{mac}00000000"))?;
        rustix::net::send(&socket, &request, SendFlags::empty())?;
        let mut reply = [0; 60];
        Ok(rustix::net::recv(&socket, &mut reply, RecvFlags::empty()).ok().map(|_| reply))
    };
    let reply = setup.network.as_ref().unwrap().boards.run(exchange).unwrap()?;
    assert_eq!(
        [&reply[..6], &reply[12..22], &reply[28..38]].map(hex::encode),
        [mac, "80350001080006040004", &format!("0ac80001{mac}")]
    );
    reply[38..42].try_into().ok()
}

#[test]
fn a_listed_board_is_given_its_address_and_a_reload_reads_the_file_again() {
    for link in if has_root() { vec![Link::Xdp, Link::Socket] } else { vec![] } {
        // No emulator takes the frames on the boards' side.
        let mut setup = link.start();
        std::mem::replace(
            &mut setup.rack,
            crateway_emulator::rack::RunningRack::on_sockets(Default::default()).unwrap(),
        )
        .stop();
        setup.write_file("ethers", "8:0:30:f1:0:1 10.200.1.7\n");
        setup.reconfigure("ethers = 'ethers'");
        eventually("it answers", || ask(&setup, "080030f10001") == Some([10, 200, 1, 7]));
        assert_eq!(ask(&setup, "080030f10002"), None);
        for (text, log) in [("8:0:30:f1:0:2 10.200.1.8\n", "ethers file reloaded"), ("\n8:0:30:f1:0:2\n", "ethers:2")] {
            setup.write_file("ethers", text);
            setup.daemon.child.signal(Signal::HUP);
            setup.expect_log(log);
            eventually("it answers", || ask(&setup, "080030f10002") == Some([10, 200, 1, 8]));
        }
        assert_eq!(ask(&setup, "080030f10001"), None);
    }
}
