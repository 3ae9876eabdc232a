//! `crateway-epics` and `crateway-opcua`, against clients that others wrote.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use crateway_emulator::rack::Direction;
use crateway_rig::process::Child;
use rustix::process::Signal;

use crate::described::{Described, MASTERS};
use crate::journal::entries;
use crate::libraries::python;
use crate::setup::*;

const NODES: &str = r#"
<node id='sysmon' address='0'><node id='vcc' address='7' permission='r'/><node id='temp' address='0' mask='0xfff' permission='r' description='Die "$(HOME)" \ ${A=b}'/></node>
<node id='count' address='1' permission='r'/>
<node id='link' address='2' mask='0xf'/>
<node id='bias' address='3' mask='0xfff'/>
<node id='word' address='4'/>
<node id='ctrl' address='5'><node id='reset' mask='1'/><node id='enable' mask='2'/></node>
<node id='start' address='6' permission='w'/>"#;

const REGISTERS: &str = "register = [
    { match = 'temp', formula = 'val / 8 - 40', unit = '°C', warn = { above = 70, below = 0 }, alarm = { above = 85 } },
    { match = 'link', names = { 0 = 'idle', 8 = 'ready' }, alarm = { above = 8 } },
    { match = 'bias', formula = 'val / 1000', unit = 'V' },
    { match = 'reset', kind = 'action' },
]
[device.sfp]
kind = 'opencores-i2c'
master = 'i2c'
address = 0x51
prescale = 0x40
registers.offset = { address = 4, signed = true, kind = 'setting' }";

const SERVED: &str = "b? sysmon count link bias word ctrl sfp --every 500ms --connections connections.xml";
const WRITABLE: &str = "--writable * --writable start";
/// After the first request with this word in it, board 0 is no longer heard.
const FATAL_WORD: u32 = 0x00c0_ffee;

fn start_crate() -> Described {
    let mut rig = Described::start(&format!("{NODES}{MASTERS}"), REGISTERS, &["i2c@0x51"]);
    rig.setup.reconfigure("journal = 'journal.sqlite'");
    rig.set("sysmon.temp", 500);
    rig.set("count", 0xffff_fffe);
    rig.set("link", 8);
    rig
}

/// Of board 0 since the last call, without those that drive the chip's bus.
fn take_writes(rig: &Described) -> Vec<[u32; 2]> {
    rig.take_writes().into_iter().filter(|&(address, _)| address < 0x10).map(Into::into).collect()
}

/// What a client script has asked of the crate. `peers/crate_hands.py` is the other end.
fn obey(rig: &Described, order: &str) -> String {
    match order.split(' ').collect::<Vec<_>>()[..] {
        ["set", name, value] => rig.set(name, value.parse().unwrap()),
        ["writes"] => return format!("{:?}", take_writes(rig)),
        ["silence"] => rig.setup.drop_when(|_, _| true),
        ["revive"] => rig.setup.stop_tampering(),
        ["die-at-fatal-word"] => {
            let mut is_dead = false;
            rig.setup.drop_when(move |direction, payload| {
                is_dead |=
                    payload.chunks(4).any(|word| word == FATAL_WORD.to_le_bytes() || word == FATAL_WORD.to_be_bytes());
                is_dead && direction != Direction::ToBoard
            });
        }
        _ => panic!("the client has printed {order:?}"),
    }
    "null".to_owned()
}

fn run_client(rig: &Described, command: &mut Command) {
    let errors = std::fs::File::create(rig.setup.path("client.err")).unwrap();
    let mut client = Child::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors)).unwrap();
    let mut answers = client.process.stdin.take().unwrap();
    for order in BufReader::new(client.process.stdout.take().unwrap()).lines() {
        writeln!(answers, "{}", obey(rig, &order.unwrap())).unwrap();
    }
    let status = client.wait(Duration::from_secs(60)).unwrap();
    assert!(status.success(), "{}\nserver: {}", rig.setup.read_file("client.err"), rig.setup.read_file("server.err"));
}

/// With its `ready` line.
fn start_server(setup: &Setup, command: &mut Command) -> (Child, String) {
    let errors = std::fs::File::create(setup.path("server.err")).unwrap();
    Child::spawn_ready(command.stderr(errors))
        .unwrap_or_else(|error| panic!("{error}\n{}", setup.read_file("server.err")))
}

/// Both client scripts write 1.25 V, and later the fatal word.
fn expect_in_journal(setup: &Setup) {
    for (register, value, outcome) in [("bias", 1250, "done"), ("word", FATAL_WORD, "unknown")] {
        eventually(&format!("the journal has the write to {register}"), || {
            let writes = entries(setup, &format!("b0 {register}"), &["write", "modify"], 1);
            writes.iter().any(|entry| entry["value"] == value && entry["outcome"] == outcome)
        });
    }
}

fn stop_server(mut server: Child) {
    server.signal(Signal::TERM);
    assert!(server.wait(Duration::from_secs(20)).unwrap().success());
}

/// The boards' own port will not do, since the gateway may bind that too.
fn channel_access_port(setup: &Setup) -> u16 {
    setup.first.port() - 10_000
}

/// The ports are this test's own, and nothing is broadcast.
fn on_own_ports<'c>(command: &'c mut Command, setup: &Setup) -> &'c mut Command {
    let port = channel_access_port(setup);
    command.env("EPICS_CA_SERVER_PORT", port.to_string()).env("EPICS_PVAS_SERVER_PORT", "0");
    command.env("EPICS_PVA_BROADCAST_PORT", (port - 8000).to_string());
    for protocol in ["CA", "PVA"] {
        command
            .env(format!("EPICS_{protocol}_ADDR_LIST"), "127.0.0.1")
            .env(format!("EPICS_{protocol}_AUTO_ADDR_LIST"), "NO");
    }
    command
}

fn epics(setup: &Setup, arguments: &str) -> Option<Command> {
    let mut command = python(setup, "gateway/cli/tests/programs/epics_server.py")?;
    on_own_ports(&mut command, setup).args(arguments.split(' '));
    Some(command)
}

fn opcua(setup: &Setup, arguments: &str) -> Option<Command> {
    let program = Path::new(CRATEWAY).with_file_name("crateway-opcua");
    let mut command = Command::new(&program);
    command.current_dir(setup.path("")).env("CRATEWAY_SOCKET", setup.daemon.socket()).args(arguments.split(' '));
    can_run(program.exists(), "the OPC UA server that `make test` builds").then_some(command)
}

#[test]
fn epics_clients_read_subscribe_and_write_and_see_a_board_go_and_come_back() {
    let rig = start_crate();
    let Some(mut server) = epics(&rig.setup, &format!("{SERVED} {WRITABLE} --prefix lab:")) else { return };
    let (server, _) = start_server(&rig.setup, &mut server);
    run_client(&rig, on_own_ports(&mut peer("epics_client.py").unwrap(), &rig.setup).arg(server.id().to_string()));
    expect_in_journal(&rig.setup);
    stop_server(server);
}

#[test]
fn epics_names_are_listed_and_those_that_epics_cannot_have_are_refused() {
    let rig = Described::start(&format!("{NODES}<node id='a/b' address='8'/><node id='a_b' address='9'/>"), "", &[]);
    let list = |arguments: &str| {
        epics(&rig.setup, &format!("b0 {arguments} --list --connections connections.xml"))
            .map(|mut it| Ran::of(&mut it))
    };
    let Some(plain) = list("sysmon.temp word") else { return };
    assert_eq!(plain.success(), "b0:sysmon:temp\nb0:word\n");
    assert_eq!(list("word --writable word").unwrap().success(), "b0:word\nb0:word:SP\nb0:word:STATUS\n");
    list("a?b").unwrap().fails(2, &["'a/b'", "'a_b'", "both be b0:a_b", "--rename"]);
    assert_eq!(list("a?b --rename a/b=ab").unwrap().success(), "b0:ab\nb0:a_b\n");
    let long = format!("sysmon.temp --prefix {}", "x".repeat(47));
    list(&long).unwrap().fails(2, &["sysmon.temp", "61 characters", "--rename"]);
    assert!(list(&format!("{long} --rename sysmon.=")).unwrap().success().ends_with("xb0:temp\n"));
    list("word --prefix $(A)").unwrap().fails(2, &["prefix"]);
    list("count --writable count").unwrap().fails(2, &["\"count\" cannot be made writable"]);
    let _taken = std::net::UdpSocket::bind(("127.0.0.1", channel_access_port(&rig.setup))).unwrap();
    Ran::of(&mut epics(&rig.setup, "b0 word --connections connections.xml").unwrap()).fails(1, &["cannot listen"]);
    assert_eq!(rig.take_cycles(0).len(), 0);
}

#[test]
fn an_opcua_client_browses_subscribes_and_writes_and_sees_a_board_go_and_come_back() {
    let rig = start_crate();
    let Some(mut client) = peer("opcua_client.py") else { return };
    let Some(mut server) = opcua(&rig.setup, &format!("{SERVED} {WRITABLE} --listen 127.0.0.1:0")) else { return };
    let (server, ready) = start_server(&rig.setup, &mut server);
    run_client(&rig, client.args([address_in(&ready, "listen").to_string(), server.id().to_string()]));
    expect_in_journal(&rig.setup);
    stop_server(server);
}

#[test]
fn opcua_beyond_loopback_takes_only_encrypted_sessions_with_trusted_certificates() {
    let rig = start_crate();
    let Some(mut client) = peer("opcua_secure_client.py") else { return };
    let Some(mut open) = opcua(&rig.setup, &format!("{SERVED} --listen 0.0.0.0:0")) else { return };
    Ran::of(&mut open).fails(2, &["beyond loopback", "--certificates"]);
    let mut server = opcua(&rig.setup, &format!("{SERVED} --listen 127.0.0.1:0 --certificates pki")).unwrap();
    let (server, ready) = start_server(&rig.setup, &mut server);
    run_client(&rig, client.arg(address_in(&ready, "listen").to_string()).current_dir(rig.setup.path("")));
    stop_server(server);
    assert!(take_writes(&rig).is_empty());
}

#[test]
fn neither_server_cuts_a_wide_register() {
    let (setup, _) = crate::fronts::start("litex", "");
    let constants = "constant,config_csr_data_width,32,,\nconstant,config_bus_address_width,32,,";
    setup.write_file("soc.csv", format!("csr_register,wide,0x100,2,rw\ncsr_register,huge,0x110,5,rw\n{constants}"));
    let uri = format!("litex://{}", setup.first);
    setup.run(&format!("write {uri} huge 0x{} --table soc.csv", "f".repeat(40))).success();
    let served = format!("{uri} wide huge --table soc.csv --every 500ms --writable *");
    let Some(mut epics) = epics(&setup, &format!("{served} --rename {uri}=soc")) else { return };
    let Some(mut opcua) = opcua(&setup, &format!("{served} --listen 127.0.0.1:0")) else { return };
    let (_epics, (_opcua, ready)) = (start_server(&setup, &mut epics), start_server(&setup, &mut opcua));
    let huge = (num_bigint::BigUint::from(1u8) << 160u8) - 1u8;
    let mut clients = peer("wide_clients.py").unwrap();
    clients.args([address_in(&ready, "listen").to_string(), uri, huge.to_string()]);
    Ran::of(on_own_ports(&mut clients, &setup)).success();
}

#[test]
fn the_poller_is_open_to_python() {
    let rig = start_crate();
    let Some(mut program) = python(&rig.setup, "gateway/cli/tests/programs/poller.py") else { return };
    Ran::of(&mut program).success();
    assert_eq!(take_writes(&rig), [[3, 1250]]);
}
