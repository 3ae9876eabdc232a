//! Boards behind other hubs.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, SocketAddrV4, TcpListener, TcpStream};

use crateway::remote::read_chunk;
use crateway::{Board, Cause, Outcome};
use crateway_emulator::bus::map;
use crateway_emulator::rack::Faults;
use crateway_proto::controlhub::opening;
use serde_json::json;
use zerocopy::IntoBytes;

use crate::plans::{configure, plan, write_connections};
use crate::setup::*;

/// What a hub answers for a dead board. To a knock, it says that this hub is not Crateway.
const NO_ANSWER: &str = "0000000c000000087f00000100070003";

/// Passes only packets on to the gateway at `to`, so that it passes for ControlHub.
pub fn hide_as_controlhub(listener: TcpListener, to: SocketAddrV4) {
    let serve = move |mut near: TcpStream| {
        let first = read_chunk(&mut near)?;
        if opening::is_knock(&first) {
            return near.write_all(&hex::decode(NO_ANSWER).unwrap());
        }
        let mut far = TcpStream::connect(to)?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        far.write_all(&[&(first.len() as u32).to_be_bytes()[..], &first].concat())?;
        for (mut from, mut to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
            std::thread::spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        }
        Ok(())
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|near| _ = serve(near)));
}

/// The address of such a hub on loopback.
pub fn as_controlhub(setup: &Setup) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    hide_as_controlhub(listener, setup.daemon.hub);
    address
}

#[test]
fn one_plan_drives_several_hubs_and_uses_the_queue_for_its_own() {
    let [local, second, third] =
        [(); 3].map(|()| Options { faults: Faults::loss(0.02), ..Link::Loopback.options() }.start());
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let behind = |hub: &Setup, board| format!("chtcp-2.0://{}?target={}", hub.daemon.hub, hub.address(board));
    let uris = [
        behind(&local, 0),
        format!("chtcp-2.0://{}?target={}", as_controlhub(&second), second.address(0)),
        behind(&third, 1),
        behind(&third, 9),
        format!("chtcp-2.0://{closed}?target={}", third.address(0)),
    ];
    write_connections(&local, uris.into_iter());
    let words = pattern(30_000, 2);
    local.write_file("lut.bin", words.as_bytes());
    let steps = "{ load = 'ram', file = 'lut.bin', verify = true }, { wait = 'io.counter', equals = 9 }, { write = 'ctrl.gain', value = 5 }";
    let boards = configure(&local, &plan(steps)).json()["boards"].take();
    let verdicts: Vec<_> =
        boards.as_object().unwrap().values().map(|board| json!([board["outcome"], board["cause"]])).collect();
    let done = json!(["done", null]);
    assert_eq!(
        verdicts,
        [done.clone(), done.clone(), done, json!(["not_run", "silent"]), json!(["not_run", "hub_lost"])]
    );
    for (setup, board) in [(&local, 0), (&second, 0), (&third, 1)] {
        assert_eq!((setup.peek(board, map::RAM + 29_999), setup.peek(board, 1)), (words[29_999], 0x50));
    }
    let status = local.daemon.status();
    assert!(status.clients.iter().all(|client| client.name.starts_with("queue")));
    let direct: Vec<_> =
        status.boards.iter().map(|board| &board.uri).filter(|uri| uri.starts_with("ipbusudp")).collect();
    assert_eq!(direct, [&local.uri(0)], "no other hub's board is spoken to directly");
}

#[test]
fn a_hub_that_fails_mid_job_leaves_it_unknown() {
    let setup = Link::Loopback.start();
    for (answer, cause) in [("", Cause::HubLost), ("ffffffff", Cause::MalformedReply), (NO_ANSWER, Cause::Silent)] {
        let hub = TcpListener::bind("127.0.0.1:0").unwrap();
        let board = Board::new(&format!("chtcp-2.0://{}?target=127.0.0.1:7", hub.local_addr().unwrap())).unwrap();
        std::thread::spawn(move || {
            let (mut knocked, _) = hub.accept().unwrap();
            read_chunk(&mut knocked).and_then(|_| knocked.write_all(&hex::decode(NO_ANSWER).unwrap())).unwrap();
            let (mut stream, _) = hub.accept().unwrap();
            stream.read_exact(&mut [0; 24]).unwrap();
            stream.write_all(&hex::decode("00000014000000107f00000100070000f000002000000020").unwrap()).unwrap();
            stream.read_exact(&mut [0; 28]).unwrap();
            stream.write_all(&hex::decode(answer).unwrap()).unwrap();
        });
        assert_eq!(verdict(setup.client().write(&board, 1, 1)), (Outcome::Unknown, cause));
    }
}
