//! A board of any protocol and build, chosen at random.

use std::net::{Ipv4Addr, SocketAddrV4};

use crateway::Board;
use crateway_core::simulation::INTERFACE;
use crateway_proto::net::Mac;
use crateway_proto::target::Protocol;
use fastrand::Rng;

use crateway_emulator::datagram::DatagramBoard;
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::{Emulator, Identity, e2bus, etherbone, ipbus2};

pub const PROTOCOLS: [Protocol; 5] =
    [Protocol::Ipbus2, Protocol::E2bus, Protocol::Ipbus1, Protocol::Etherbone, Protocol::Litex];
pub const HOST: (Mac, Ipv4Addr) = (Mac([2, 0, 0, 0, 0, 1]), Ipv4Addr::new(10, 200, 0, 1));

/// What clients and the checker may know of a board.
#[derive(Clone)]
pub struct Model {
    pub board: Board,
    pub protocol: Protocol,
    pub identity: Identity,
    /// Addresses in a word.
    pub step: u64,
    pub runs_once: bool,
    /// E2Bus B5: the core itself reads plain registers again.
    pub repeats_plain_reads: bool,
    pub runs_past_errors: bool,
    /// Its `[[board]]` section.
    pub settings: String,
}

pub fn build(index: usize, protocol: Protocol, random: &mut Rng) -> (Model, Box<dyn Emulator>) {
    let identity = Identity::at(SocketAddrV4::new(Ipv4Addr::new(10, 200, 1, index as u8 + 1), 50001));
    let (mut keys, mut repeats_plain_reads, mut runs_past_errors) = (String::new(), false, false);
    let (scheme, emulator): (_, Box<dyn Emulator>) = match protocol {
        Protocol::Ipbus2 => {
            runs_past_errors = random.u8(..8) == 0;
            keys = format!("runs_past_errors = {runs_past_errors}");
            let build = ipbus2::Build {
                buffers: [1, 2, 3, 4, 16, 16][random.usize(..6)],
                buffer_bytes: [512, 2048, 2048, 8192][random.usize(..4)],
                first_id: [1, 0xffff - random.u16(..300), random.u16(1..)][random.usize(..3)],
                ram_words: 1,
                runs_past_errors,
                answers_unknown_resend_with_zeros: random.u8(..8) == 0,
                ..Default::default()
            };
            ("ipbusudp-2.0", Box::new(ipbus2::Firmware::new(identity, build)))
        }
        Protocol::E2bus => {
            let build = e2bus::Build {
                is_ext: random.bool(),
                is_paced: random.bool(),
                has_short_acks: random.u8(..4) == 0,
                ignores_timestamps: false,
            };
            repeats_plain_reads = build.has_short_acks && !build.is_ext;
            ("e2bus", Box::new(e2bus::Core::new(identity.mac, build)))
        }
        Protocol::Ipbus1 => ("ipbusudp-1.3", Box::new(DatagramBoard(identity, Ipbus1::new(random.bool())))),
        Protocol::Etherbone => {
            let build = etherbone::Build { is_hardware: random.bool(), ..Default::default() };
            ("etherbone", Box::new(DatagramBoard(identity, etherbone::Slave::new(build))))
        }
        Protocol::Litex => {
            let build =
                crateway_emulator::liteeth::Build { depth: [4, 16, 255][random.usize(..3)], ..Default::default() };
            keys = format!("burst = {}", build.depth);
            ("litex", Box::new(DatagramBoard(identity, LiteEth::new(build))))
        }
    };
    let runs_once = matches!(protocol, Protocol::Ipbus2 | Protocol::E2bus);
    if runs_once && random.u8(..6) == 0 {
        keys += &format!("\nwindow = {}", random.u8(1..=4));
    }
    if random.u8(..12) == 0 {
        keys += "\nmin_gap = '20us'";
    }
    let (pattern, place) = match protocol {
        Protocol::E2bus => (identity.mac.to_string(), format!("{INTERFACE}/{}", identity.mac)),
        _ => (identity.address.to_string(), identity.address.to_string()),
    };
    let model = Model {
        board: Board::new(&format!("{scheme}://{place}")).expect("the URI is numeric"),
        protocol,
        identity,
        step: if matches!(protocol, Protocol::Etherbone | Protocol::Litex) { 4 } else { 1 },
        runs_once,
        repeats_plain_reads,
        runs_past_errors,
        settings: format!("[[board]]\nmatch = '{pattern}'\n{keys}\n"),
    };
    (model, emulator)
}
