//! Boards behind other hubs.

use std::io::{Read, Write};
use std::net::TcpListener;

use crateway::{Board, Cause, Outcome};
use crateway_emulator::bus::map;
use crateway_emulator::rack::Faults;
use serde_json::json;
use zerocopy::IntoBytes;

use crate::plans::{configure, plan, write_connections};
use crate::setup::*;

#[test]
fn one_plan_drives_several_hubs_and_uses_the_queue_for_its_own() {
    let [local, second, third] =
        [(); 3].map(|()| Options { faults: Faults::loss(0.02), ..Link::Loopback.options() }.start());
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let behind = |hub: &Setup, board| format!("chtcp-2.0://{}?target={}", hub.daemon.hub, hub.address(board));
    let uris = [
        behind(&local, 0),
        behind(&second, 0),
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
    for (answer, cause) in
        [("", Cause::HubLost), ("ffffffff", Cause::MalformedReply), ("0000000c000000087f00000100070003", Cause::Silent)]
    {
        let hub = TcpListener::bind("127.0.0.1:0").unwrap();
        let board = Board::new(&format!("chtcp-2.0://{}?target=127.0.0.1:7", hub.local_addr().unwrap())).unwrap();
        std::thread::spawn(move || {
            // The knock is answered as a packet for a dead board.
            let (mut stream, _) = hub.accept().unwrap();
            crateway::remote::read_chunk(&mut stream).unwrap();
            stream.write_all(&hex::decode("0000000c000000087f00000100070003").unwrap()).unwrap();
            let (mut stream, _) = hub.accept().unwrap();
            stream.read_exact(&mut [0; 24]).unwrap();
            stream.write_all(&hex::decode("00000014000000107f00000100070000f000002000000020").unwrap()).unwrap();
            stream.read_exact(&mut [0; 28]).unwrap();
            stream.write_all(&hex::decode(answer).unwrap()).unwrap();
        });
        assert_eq!(verdict(setup.client().write(&board, 1, 1)), (Outcome::Unknown, cause));
    }
}
