//! The EtherBone and LiteX fronts, against recorded clients and LiteX's own.

use std::io::{Read, Write};
use std::net::{SocketAddr, SocketAddrV4, TcpListener, TcpStream};
use std::time::Duration;

use crateway_emulator::etherbone::{self, Build};
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::{Faults, Rack};
use serde_json::Value;

use crate::setup::*;

/// `kind` is the front's, and the board's scheme too. Returns where the front listens.
pub fn start(kind: &str, keys: &str) -> (Setup, SocketAddr) {
    let mut setup = Link::Loopback.options().start_with(|first| match kind {
        "litex" => Rack::default().with_datagrams(first, 1, || LiteEth::new(Default::default())),
        _ => Rack::default().with_datagrams(first, 1, || etherbone::Slave::new(Build::default())),
    });
    let listen = TcpListener::bind(SocketAddrV4::new(*setup.first.ip(), 0)).unwrap().local_addr().unwrap();
    setup.options.config =
        format!("[[front]]\nkind = '{kind}'\nboard = '{kind}://{}'\nlisten = '{listen}'\n{keys}", setup.first);
    setup.daemon = Daemon::start(&setup.options);
    (setup, listen)
}

fn expect(stream: &mut TcpStream, hex: &str, case: &str) {
    let mut bytes = vec![0; hex.len() / 2];
    stream.read_exact(&mut bytes).unwrap();
    assert_eq!(hex::encode(bytes), hex, "{case}");
}

#[test]
fn recorded_clients_get_the_recorded_replies() {
    let document: Value =
        serde_json::from_slice(&std::fs::read(in_repository("vectors/etherbone.json")).unwrap()).unwrap();
    for (id, kind) in [
        ("tools-tcp-word", "etherbone"),
        ("tools-tcp-error", "etherbone"),
        ("tools-tcp-default-read", "etherbone"),
        ("tcp-stream", "etherbone"),
        ("tcp-open-cycle", "etherbone"),
        ("remoteclient-basic", "litex"),
        ("remoteclient-burst", "litex"),
        ("litex-server-tag", "litex"),
        ("wishbone-bridge-greeting", "litex"),
    ] {
        let (_setup, listen) = start(kind, if kind == "litex" { "greeting = false" } else { "" });
        let case = document["cases"].as_array().unwrap().iter().find(|case| case["id"] == id).unwrap();
        let mut stream = TcpStream::connect(listen).unwrap();
        for step in case["steps"].as_array().unwrap() {
            let text = |key: &str| step[key].as_str().unwrap_or_default();
            match text("from") {
                _ if step.get("run").is_some() => stream = TcpStream::connect(listen).unwrap(),
                "client" => stream.write_all(&hex::decode(text("hex")).unwrap()).unwrap(),
                // "CommUDP", the greeting.
                "server" if text("hex").starts_with("436f6d6d") => {}
                "server" => expect(&mut stream, text("hex"), id),
                _ => {
                    stream.write_all(&hex::decode(text("send")).unwrap()).unwrap();
                    // The recorded slave offered every width, and the front offers 32 bits.
                    let replies = step["replies"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .map(|reply| reply.as_str().unwrap().replace("4e6f16ff", "4e6f1644"));
                    replies.for_each(|reply| expect(&mut stream, &reply, id));
                }
            }
        }
        if id == "wishbone-bridge-greeting" {
            expect(&mut stream, "4e6f104400000000000f01000000000012345678", id);
        }
    }
}

#[test]
fn an_etherbone_client_gets_each_error_bit_and_a_reset_when_the_outcome_is_unknown() {
    let (setup, listen) = start("etherbone", "");
    let mut stream = TcpStream::connect(listen).unwrap();
    setup.poke(0, 1, 7);
    let addresses = "0000000480000000".repeat(100);
    stream
        .write_all(
            &hex::decode(format!("4e6f11ff00000001a00f00c800008000{addresses}e80f00010000800100000004")).unwrap(),
        )
        .unwrap();
    expect(
        &mut stream,
        &format!("4e6f164400000001060fc80000008000{}0e0f01000000800155555555", "0000000700000000".repeat(100)),
        "errors",
    );
    setup.drop_when(|_, _| true);
    stream.write_all(&hex::decode("a80f00010000800000000004").unwrap()).unwrap();
    assert_eq!(stream.read(&mut [0; 4]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn litexs_own_client_works_many_at_once_and_raises_when_the_board_is_gone() {
    let Some(mut client) = peer("litex_client.py") else { return };
    let (setup, listen) = start("litex", "");
    client.current_dir(setup.daemon.folder.path()).args([listen.ip().to_string(), listen.port().to_string()]);
    assert_eq!(Ran::of(&mut client).success(), "8 clients passed\n");
    assert_eq!(setup.rack.with(|rack| rack.provocations()), 0);
    setup.drop_when(|_, _| true);
    Ran::of(&mut client).fails(1, &["ConnectionResetError"]);
    setup.expect_log("does not answer");
}

#[test]
fn a_read_behind_many_posted_writes_is_right_or_raises() {
    for (writes, delay, ending) in [(300, 0, "right"), (3000, 1, "ConnectionResetError")] {
        let Some(mut client) = peer("litex_posted_writes.py") else { return };
        let (setup, listen) = start("litex", "");
        setup.rack.with(|rack| rack.set_faults(Faults { delay: Duration::from_millis(delay), ..Faults::default() }));
        client.current_dir(setup.daemon.folder.path());
        client.args([listen.ip().to_string(), listen.port().to_string(), writes.to_string()]);
        assert_eq!(Ran::of(&mut client).success().trim(), ending);
    }
}
