//! Who may do what: the job socket, the allow-list, TLS, and the daemon's own privileges.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use crateway::{Cause, Outcome};
use crateway_emulator::bus::{e2bus_map, map};
use crateway_emulator::etherbone;
use crateway_emulator::rack::Rack;
use crateway_rig::hub_client::{chunk, packet};
use crateway_rig::network::FIRST_MAC;
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::setup::*;

const LITEX_WRITE: &str = "4e6f104400000000000f01000000000800000007";
const LITEX_READ: &str = "4e6f104400000000000f00010000000000000008";

fn reload(setup: &Setup, list: &str, log: &str) {
    let before = setup.daemon.log().matches(log).count();
    setup.write_file("boards.txt", list);
    setup.daemon.child.signal(Signal::HUP);
    eventually(log, || setup.daemon.log().matches(log).count() > before);
}

pub fn with_list(setup: &mut Setup, list: &str, more: &str) {
    setup.write_file("boards.txt", list);
    setup.reconfigure(&format!("allow_list = 'boards.txt'\n{more}"));
}

#[test]
fn an_unlisted_board_gets_code_7_and_no_packet_unless_the_list_is_permissive() {
    let mut setup = Link::Loopback.start();
    let list = format!("{}\n", setup.address(1));
    with_list(&mut setup, &list, "");
    let (sender, packets) = std::sync::mpsc::channel();
    setup.drop_when(move |_, _| sender.send(()).is_err());
    let code = |setup: &Setup, board| setup.hub().exchange(setup.address(board), &packet::write(1, &[7])).unwrap().code;
    assert_eq!((code(&setup, 0), code(&setup, 1)), (7, 0));
    assert_eq!(verdict(setup.client().write(&setup.board(0), 1, 7)), (Outcome::NotRun, Cause::NotAllowed));
    setup.run(&format!("probe {}", setup.uri(0))).fails(1, &["allow-list"]);
    assert_eq!((packets.try_iter().count(), setup.daemon.status().drops[named("not_allowed")]), (0, 3));

    setup.stop_tampering();
    with_list(&mut setup, &list, "allow_list_mode = 'permissive'");
    let lines = setup.daemon.log().matches("not_allowed").count();
    assert_eq!((code(&setup, 0), setup.peek(0, 1)), (0, 7));
    eventually("it is logged", || setup.daemon.log().matches("not_allowed").count() > lines);
}

#[test]
fn a_reload_reaches_open_connections_and_a_bad_line_changes_nothing() {
    let mut setup = Link::Loopback.start();
    with_list(&mut setup, "127.0.0.0/8\n", "");
    let mut hub = setup.hub();
    let mut codes = || {
        [packet::read(1, 1), packet::add(1, 1), packet::write(2, &[1])]
            .map(|packet| hub.exchange(setup.address(0), &packet).unwrap().code)
    };
    assert_eq!(codes(), [0, 0, 0]);
    reload(&setup, "*\nread-only 127.0.0.0/8  # the shift crew\n", "reloaded");
    assert_eq!(codes(), [0, 7, 7]);
    reload(&setup, "*\nboard7\n", "boards.txt:2");
    assert_eq!((codes(), setup.peek(0, 1), setup.daemon.status().drops[named("read_only")]), ([0, 7, 7], 1, 4));
    setup
        .run("serve --socket other.sock --listen 127.0.0.1:0 --allow-list boards.txt")
        .fails(2, &["boards.txt:2", "board7"]);
    reload(&setup, "read-only 127.9.0.0/16\n", "reloaded");
    assert_eq!(codes(), [7, 7, 7]);

    // IPbus 1.3, with a write behind a read.
    reload(&setup, "*\nread-only 127.0.0.0/8\n", "reloaded");
    assert_eq!(hub.exchange(setup.address(1), &[0x1000_00f8, 0x1002_0118, 1, 0x1004_0120, 1, 7]).unwrap().code, 7);
}

fn with_etherbone() -> Setup {
    Link::Loopback
        .options()
        .start_with(|first| Rack::default().with_datagrams(first, 1, || etherbone::Slave::new(Default::default())))
}

#[test]
fn the_list_binds_the_etherbone_and_litex_fronts() {
    let probe = "4e6f11ff00000086";
    let standard = ["080f01000000000800000007", "080f00010000800000000008"].map(|record| format!("{probe}{record}"));
    for (kind, keys, [write, read], reply_bytes) in [
        ("litex", "greeting = false", [LITEX_WRITE, LITEX_READ].map(String::from), 20),
        ("etherbone", "", standard, 20),
    ] {
        let mut setup = with_etherbone();
        let listen = setup.free_port();
        let front =
            format!("[[front]]\nkind = '{kind}'\nboard = 'etherbone://{}'\nlisten = '{listen}'\n{keys}", setup.first);
        with_list(&mut setup, "*\nread-only 127.0.0.0/8", &front);
        let exchange = |request: &str| {
            let mut stream = TcpStream::connect(listen)?;
            stream.write_all(&hex::decode(request).unwrap())?;
            stream.read_exact(&mut vec![0; reply_bytes])
        };
        assert!(exchange(&read).is_ok() && exchange(&write).is_err());
        setup.expect_log("limits this client to reads");
        reload(&setup, "127.9.9.9", "reloaded");
        assert!(exchange(&read).is_err());
        assert_eq!(setup.peek(0, 2), 0);
    }
}

#[test]
fn each_host_on_the_etherbone_fronts_udp_port_has_its_own_rights() {
    let mut setup = with_etherbone();
    let listen = setup.free_port();
    let front = format!("[[front]]\nkind = 'etherbone'\nboard = 'etherbone://{}'\nlisten = '{listen}'", setup.first);
    with_list(&mut setup, "*\nread-only 127.0.0.0/25", &front);
    // More hosts than the front keeps connections for. Each writes its own word, and then reads it.
    for host in (100..140).chain(120..130) {
        let socket = std::net::UdpSocket::bind(format!("127.0.0.{host}:0")).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(5))).unwrap();
        for record in [format!("080f0100{:08x}00000007", 4 * host), format!("080f000100008000{:08x}", 4 * host)] {
            socket.send_to(&hex::decode(format!("4e6f1044{record}")).unwrap(), listen).unwrap();
        }
        let mut reply = [0; 16];
        socket.recv(&mut reply).unwrap();
        assert_eq!(reply[15], if host < 128 { 0 } else { 7 }, "{host}");
    }
    assert_eq!(setup.daemon.status().drops[named("read_only")], 36);
}

#[test]
fn fronts_that_are_stopped_reset_their_clients_and_free_their_ports() {
    let setup = with_etherbone();
    let listen = setup.free_port();
    setup.write_file(
        "own.toml",
        format!("[[front]]\nkind = 'etherbone'\nboard = 'etherbone://{}'\nlisten = '{listen}'", setup.first),
    );
    let (config, settings) = crateway_fronts::settings::DaemonSettings::load(&setup.path("own.toml")).unwrap();
    let core =
        crateway_core::Runtime::start(crateway_core::config::Config { is_daemon: true, ..config.clone() }).unwrap();
    for _ in 0..2 {
        let services = crateway_fronts::desk::Services {
            config: config.clone(),
            journal: None,
            reservations_file: setup.path("reservations"),
            probe: |_, _, _, _| Default::default(),
        };
        let (fronts, _) = crateway_fronts::Fronts::bind(&settings, &Default::default()).unwrap();
        let fronts = fronts.start(core.handle(), services).unwrap();
        let mut client = TcpStream::connect(listen).unwrap();
        client.write_all(&hex::decode("4e6f11ff00000086").unwrap()).unwrap();
        client.read_exact(&mut [0; 8]).unwrap();
        drop(fronts);
        assert_eq!(client.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
        eventually("no client is left", || core.handle().status().unwrap().clients.is_empty());
    }
}

#[test]
fn the_zeromq_front_admits_listed_keys_only_and_obeys_the_list() {
    let Some(mut client) = peer("zmq_guest.py").filter(|_| has_root()) else { return };
    let mut setup = Link::Xdp.options().start_with(|_| Rack::default().with_e2bus(FIRST_MAC, 1, Default::default()));
    Ran::of(peer("zmq_guest.py").unwrap().current_dir(setup.path("")).arg("keys")).success();
    let keys = "curve_secret_key = 'server.secret'\ncurve_client_keys = 'friend.public'";
    with_list(
        &mut setup,
        &format!("{FIRST_MAC}\nread-only 127.0.0.1"),
        &format!("[[front]]\nkind = 'e2bus-zmq'\nboard = '{}'\n{keys}", crate::e2bus::uri(0)),
    );
    assert_eq!(Ran::of(client.current_dir(setup.path("")).arg("tcp://127.0.0.1:56789")).success(), "passed\n");
    setup.expect_log("its key is not listed");
    assert_eq!(setup.peek(0, e2bus_map::RAM), 0);
}

#[test]
fn a_zeromq_front_obeys_a_reloaded_list_and_binds_clients_of_the_old_protocol() {
    if !has_root() {
        return;
    }
    let mut setup = Link::Xdp.options().start_with(|_| Rack::default().with_e2bus(FIRST_MAC, 1, Default::default()));
    let front = format!(
        "[[front]]\nkind = 'e2bus-zmq'\nboard = '{}'\ninterrupts = 'tcp://127.0.0.1:56788'",
        crate::e2bus::uri(0)
    );
    with_list(&mut setup, "127.9.9.9", &front);
    setup.expect_log("not_allowed");
    reload(&setup, &format!("{FIRST_MAC}\nread-only 127.0.0.1"), "reloaded");
    eventually("the board is opened for its interrupts", || {
        setup.daemon.status().boards.iter().any(|board| board.answering)
    });

    // ZMTP 2.0: a greeting for PAIR, no identity, and a request to increment a word.
    let mut stream = TcpStream::connect("127.0.0.1:56789").unwrap();
    stream
        .write_all(&hex::decode("ff00000000000000017f01000000001401000c00400000000000083000000080ffffffef").unwrap())
        .unwrap();
    setup.expect_log("limits this client to reads");
    assert_eq!(setup.peek(0, e2bus_map::RAM), 0);
}

#[test]
fn a_board_that_leaves_the_list_is_no_longer_kept_open_for_its_subscribers() {
    if !has_root() {
        return;
    }
    let mut setup = Link::Xdp.options().start_with(|_| Rack::default().with_e2bus(FIRST_MAC, 1, Default::default()));
    with_list(&mut setup, &FIRST_MAC.to_string(), "");
    let mut gateway = setup.client();
    gateway.subscribe(&gateway.board(&crate::e2bus::uri(0)).unwrap()).unwrap();
    reload(&setup, "02:00:00:00:00:09", "reloaded");
    setup.poke(0, e2bus_map::INTERRUPT_LINES, 1);
    assert!(gateway.wait_interrupt(Some(Duration::from_millis(100))).is_none());
    reload(&setup, "*", "reloaded");
    assert!(gateway.wait_interrupt(Some(Duration::from_secs(20))).is_some());
}

#[test]
fn the_job_socket_is_for_its_owner_and_its_group() {
    if !has_root() || !has_tool("setpriv") {
        return;
    }
    let mut setup = Link::Loopback.start();
    fs::set_permissions(setup.path(""), Permissions::from_mode(0o755)).unwrap();
    // The checkout may be closed to other users.
    fs::copy(CRATEWAY, setup.path("crateway")).unwrap();
    let run_as = |setup: &Setup, groups: &str, command: &str| {
        let arguments = format!("--reuid 4000 {groups} ./crateway {command}");
        Ran::of(Command::new("setpriv").current_dir(setup.path("")).args(arguments.split(' ')))
    };
    let status_as = |setup: &Setup, groups: &str| run_as(setup, groups, "status --socket jobs.sock");
    status_as(&setup, "--regid 4001 --groups 4321").fails(1, &["socket_group"]);
    setup.reconfigure("socket_group = '4321'");
    status_as(&setup, "--regid 4001 --groups 7,4321").success();
    status_as(&setup, "--regid 4321 --clear-groups").success();
    status_as(&setup, "--regid 4001 --groups 7").fails(1, &["Permission denied"]);
    fs::set_permissions(setup.daemon.socket(), Permissions::from_mode(0o666)).unwrap();
    status_as(&setup, "--regid 4001 --groups 7").fails(1, &["nor is in its group"]);
    run_as(&setup, "--regid 4000 --clear-groups", "serve --socket other.sock --listen 127.0.0.1:0")
        .fails(1, &["cannot create the job socket", "set CRATEWAY_SOCKET"]);
    setup.run("serve --socket other.sock --socket-group no-such-group").fails(2, &["no-such-group"]);
}

#[test]
fn every_port_is_on_loopback_until_told_otherwise() {
    if !has_root() {
        return;
    }
    let setup = Link::Socket.start();
    let front = |(kind, board): (&str, String)| format!("[[front]]\nkind = '{kind}'\nboard = '{board}'\n");
    let board = format!("etherbone://{}", setup.first);
    setup.write_file(
        "fronts.toml",
        [("litex", board.clone()), ("etherbone", board), ("e2bus-zmq", crate::e2bus::uri(0))].map(front).concat(),
    );
    let _daemon =
        Child::spawn_ready(setup.command("serve --socket other.sock --config fronts.toml").stderr(Stdio::null()))
            .unwrap();
    let listening = setup.network.as_ref().unwrap().gateway.tool("ss", "-Hltn").unwrap();
    let addresses: Vec<SocketAddrV4> =
        listening.lines().map(|line| line.split_whitespace().nth(3).unwrap().parse().unwrap()).collect();
    assert!(
        addresses.len() == 5 && addresses.iter().all(|address| *address.ip() == Ipv4Addr::LOCALHOST),
        "{listening}"
    );
}

pub fn make_certificates(setup: &Setup) {
    let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost";
    for (name, signing) in [("ca", ""), ("other", ""), ("server", "ca"), ("friend", "ca"), ("stranger", "other")] {
        let signing =
            if signing.is_empty() { String::new() } else { format!("-CA {signing}.pem -CAkey {signing}.key {leaf}") };
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem {signing}"
        );
        Ran::of(Command::new("openssl").current_dir(setup.path("")).args(arguments.split_whitespace())).success();
    }
}

/// Through OpenSSL's own client. None if the connection ends before the reply is whole.
fn over_tls(
    setup: &Setup,
    address: SocketAddrV4,
    user: Option<&str>,
    request: Vec<u8>,
    reply_bytes: usize,
) -> Option<Vec<u8>> {
    let identity = user.map(|user| format!("-cert {user}.pem -key {user}.key")).unwrap_or_default();
    let arguments = format!(
        "s_client -quiet -nocommands -verify_return_error -verify_hostname localhost -CAfile ca.pem -connect {address} {identity}"
    );
    let mut command = Command::new("openssl");
    command
        .current_dir(setup.path(""))
        .args(arguments.split_whitespace())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut client = Child::spawn(&mut command).unwrap();
    let mut reply = vec![0; reply_bytes];
    let mut input = client.process.stdin.take().unwrap();
    std::thread::spawn(move || input.write_all(&request));
    client.process.stdout.take().unwrap().read_exact(&mut reply).ok().map(|()| reply)
}

pub const TLS: &str = "[tls]\ncertificate = 'server.pem'\nkey = 'server.key'\nclient_ca = 'ca.pem'\n";

#[test]
fn the_controlhub_port_behind_tls_serves_only_signed_clients() {
    if !has_tool("openssl") {
        return;
    }
    let mut setup = Link::Loopback.start();
    make_certificates(&setup);
    with_list(&mut setup, "*", &format!("{TLS}listen = '127.0.0.1:0'"));
    let port = address_in(&setup.daemon.ready, "tls");
    let increment = chunk([(setup.address(0), &packet::add(1, 1)[..])]);
    for user in [None, Some("stranger")] {
        assert_eq!(over_tls(&setup, port, user, increment.clone(), 28), None);
    }
    let mut plain = TcpStream::connect(port).unwrap();
    plain.write_all(&increment).unwrap();
    let _ = plain.read_to_end(&mut Vec::new());
    eventually("they are counted", || setup.daemon.status().drops[named("tls_refused")] == 3);
    assert_eq!(setup.peek(0, 1), 0);

    // Far more than any buffer holds, both ways at once.
    let round = chunk(
        [packet::write(map::RAM, &pattern(340, 1)), packet::read(map::RAM, 340), packet::add(1, 1)]
            .iter()
            .map(|packet| (setup.address(0), &packet[..])),
    );
    let mut hub = setup.hub();
    hub.send(&round).unwrap();
    let expected = hub.receive_bytes().unwrap();
    let replies = over_tls(&setup, port, Some("friend"), round.repeat(3000), 3000 * expected.len()).unwrap();
    for (count, reply) in (1u32..).zip(replies.chunks(expected.len())) {
        assert_eq!(reply, [&expected[..expected.len() - 4], &count.to_le_bytes()].concat());
    }

    reload(&setup, "*\nread-only 127.0.0.1", "reloaded");
    assert_eq!(over_tls(&setup, port, Some("friend"), increment, 16).unwrap()[14..], [0, 7]);
    setup.write_file("wrong.toml", TLS.replace("server.key", "friend.key"));
    setup.run("serve --config wrong.toml").fails(2, &["friend.key", "cannot be used with the certificate"]);
}

#[test]
fn a_certificate_of_version_1_is_refused_with_the_remedy() {
    if !has_tool("openssl") {
        return;
    }
    let setup = Link::Loopback.start();
    make_certificates(&setup);
    // Newer releases of openssl no longer make one.
    std::fs::copy(in_repository("gateway/cli/tests/inputs/version-1.pem"), setup.path("server.pem")).unwrap();
    setup.write_file("tls.toml", format!("{TLS}listen = '127.0.0.1:0'"));
    setup.run("serve --config tls.toml --socket other.sock --listen 127.0.0.1:0").fails(2, &["version 1", "-extfile"]);
}

#[test]
fn a_front_behind_tls_serves_only_signed_clients() {
    if !has_tool("openssl") {
        return;
    }
    let mut setup = with_etherbone();
    make_certificates(&setup);
    let port = setup.free_port();
    setup.reconfigure(&format!(
        "{TLS}[[front]]\nkind = 'litex'\nboard = 'etherbone://{}'\nlisten = '{port}'\ngreeting = false\ntls = true",
        setup.first
    ));
    let request = hex::decode([LITEX_WRITE, LITEX_READ].concat()).unwrap();
    assert_eq!((over_tls(&setup, port, Some("stranger"), request.clone(), 20), setup.peek(0, 2)), (None, 0));
    assert_eq!(over_tls(&setup, port, Some("friend"), request, 20).unwrap()[16..], [0, 0, 0, 7]);
}

#[test]
fn only_the_control_thread_keeps_any_capability() {
    const NET_RAW: u64 = 1 << 13;
    const FOR_XDP: u64 = NET_RAW | 1 << 12 | 1 << 14 | 1 << 38 | 1 << 39;
    for (link, kept) in if has_root() { vec![(Link::Xdp, FOR_XDP), (Link::Socket, NET_RAW)] } else { vec![] } {
        let config =
            format!("metrics = '127.0.0.1:0'\n[[front]]\nkind = 'e2bus-zmq'\nboard = '{}'", crate::e2bus::uri(0));
        let setup = Options { config, workers: 2, ..link.options() }.start();
        setup.client().read(&setup.board(0), 0).unwrap();
        let threads = fs::read_dir(format!("/proc/{}/task", setup.daemon.child.id())).unwrap().flatten();
        let mut names = Vec::new();
        for status in threads.map(|thread| fs::read_to_string(thread.path().join("status")).unwrap()) {
            let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().to_owned();
            // The second only starts the first anew, after a replacement that has failed.
            let expected = if ["crateway-ctl", "crateway-start"].contains(&&*field("Name:")) { kept } else { 0 };
            let sets = ["CapEff:", "CapPrm:", "CapBnd:", "CapAmb:", "NoNewPrivs:"]
                .map(|name| u64::from_str_radix(&field(name), 16).unwrap());
            assert_eq!(sets, [expected, expected, 0, 0, 1], "{}", field("Name:"));
            names.push(field("Name:"));
        }
        assert!(
            ["crateway-ctl", "crateway-w1", "crateway-front", "ZMQbg/IO/0"]
                .iter()
                .all(|name| names.contains(&name.to_string())),
            "{names:?}"
        );
    }
}

#[test]
fn root_can_still_reload_a_list_in_another_users_folder() {
    if !has_root() {
        return;
    }
    let mut setup = Link::Loopback.start();
    setup.write_file("boards.txt", "*");
    std::os::unix::fs::chown(setup.path("boards.txt"), Some(4000), Some(4000)).unwrap();
    fs::set_permissions(setup.path("boards.txt"), Permissions::from_mode(0o600)).unwrap();
    setup.reconfigure("allow_list = 'boards.txt'\nmetrics = '127.0.0.1:0'");
    for thread in fs::read_dir(format!("/proc/{}/task", setup.daemon.child.id())).unwrap().flatten() {
        let status = fs::read_to_string(thread.path().join("status")).unwrap();
        let is_exposed = status.contains("crateway-w") || status.contains("crateway-front");
        assert!(!is_exposed || status.contains("CapPrm:\t0000000000000000"), "{status}");
    }
    reload(&setup, "127.9.9.9", "reloaded");
    assert_eq!(verdict(setup.client().read(&setup.board(0), 0)).1, Cause::NotAllowed);
}
