//! Simulated boards: ordinary ones, and ones of a build chosen at random.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use crateway::Board;
use crateway_core::simulation::INTERFACE;
use crateway_emulator::datagram::DatagramBoard;
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::liteeth::{self, LiteEth};
use crateway_emulator::slow::{Process, Slow};
use crateway_emulator::{Emulator, Identity, e2bus, etherbone, ipbus2};
use crateway_proto::net::{End, Mac};
use crateway_proto::target::{Endpoint, Protocol};
use fastrand::Rng;

const FIRST_IP: Ipv4Addr = Ipv4Addr::new(10, 200, 1, 1);
pub const PROTOCOLS: [Protocol; 5] =
    [Protocol::Ipbus2, Protocol::E2bus, Protocol::Ipbus1, Protocol::Etherbone, Protocol::Litex];
pub const HOST: End<Ipv4Addr> = Mac([2, 0, 0, 0, 0, 1]).at(Ipv4Addr::new(10, 200, 0, 1));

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

impl Model {
    fn new(index: usize, protocol: Protocol) -> Model {
        let identity = Identity::at(SocketAddrV4::new(Ipv4Addr::from_bits(FIRST_IP.to_bits() + index as u32), 50001));
        let uri = match protocol {
            Protocol::Ipbus2 => format!("ipbusudp-2.0://{}", identity.address),
            Protocol::Ipbus1 => format!("ipbusudp-1.3://{}", identity.address),
            Protocol::Etherbone | Protocol::EtherboneBroadcast => format!("etherbone://{}", identity.address),
            Protocol::Litex => format!("litex://{}", identity.address),
            Protocol::E2bus => format!("e2bus://{INTERFACE}/{}", identity.mac),
        };
        Model {
            board: Board::new(&uri).expect("the URI is numeric"),
            protocol,
            identity,
            step: if matches!(protocol, Protocol::Etherbone | Protocol::Litex) { 4 } else { 1 },
            runs_once: matches!(protocol, Protocol::Ipbus2 | Protocol::E2bus),
            repeats_plain_reads: false,
            runs_past_errors: false,
            settings: format!("[[board]]\nmatch = '{}'\n", pattern_of(protocol, identity)),
        }
    }

    /// What matches it in a `[[board]]` section.
    pub fn pattern(&self) -> String {
        pattern_of(self.protocol, self.identity)
    }

    fn set(&mut self, key: &str, value: impl Display) {
        self.settings += &format!("{key} = {value}\n");
    }
}

fn pattern_of(protocol: Protocol, identity: Identity) -> String {
    if protocol == Protocol::E2bus { identity.mac.to_string() } else { identity.address.to_string() }
}

/// The index that a board was built with.
pub fn index_of(board: &Board) -> usize {
    let ip_bits = match board.target().endpoint {
        Endpoint::Udp(address) | Endpoint::Tcp(address) | Endpoint::Hub { board: address, .. } => {
            address.ip().to_bits()
        }
        Endpoint::Broadcast { .. } => unreachable!("no simulated board is a broadcast"),
        Endpoint::Ethernet { mac, .. } => mac.to_bits() as u32,
    };
    (ip_bits - FIRST_IP.to_bits()) as usize
}

/// The usual build of its protocol, which needs no settings.
pub fn ordinary(index: usize, protocol: Protocol) -> (Model, Box<dyn Emulator>) {
    let model = Model::new(index, protocol);
    let identity = model.identity;
    let emulator: Box<dyn Emulator> = match protocol {
        Protocol::Ipbus2 => {
            Box::new(ipbus2::Firmware::new(identity, ipbus2::Build { ram_words: 1, ..Default::default() }))
        }
        Protocol::E2bus => Box::new(e2bus::Core::new(identity.mac, Default::default())),
        Protocol::Ipbus1 => Box::new(DatagramBoard(identity, Ipbus1::like_uhals_dummy())),
        Protocol::Etherbone | Protocol::EtherboneBroadcast => {
            Box::new(DatagramBoard(identity, etherbone::Slave::new(Default::default())))
        }
        Protocol::Litex => Box::new(DatagramBoard(identity, LiteEth::new(Default::default()))),
    };
    (model, emulator)
}

pub fn build(index: usize, protocol: Protocol, random: &mut Rng) -> (Model, Box<dyn Emulator>) {
    let mut model = Model::new(index, protocol);
    let identity = model.identity;
    let emulator: Box<dyn Emulator> = match protocol {
        Protocol::Ipbus2 => {
            let runs_past_errors = random.u8(..8) == 0;
            model.runs_past_errors = runs_past_errors;
            model.set("runs_past_errors", runs_past_errors);
            let build = ipbus2::Build {
                buffers: [1, 2, 3, 4, 16, 16][random.usize(..6)],
                buffer_bytes: [512, 2048, 2048, 8192][random.usize(..4)],
                first_id: [1, 0xffff - random.u16(..300), random.u16(1..)][random.usize(..3)],
                ram_words: 1,
                runs_past_errors,
                answers_unknown_resend_with_zeros: random.u8(..8) == 0,
                ..Default::default()
            };
            Box::new(ipbus2::Firmware::new(identity, build))
        }
        Protocol::E2bus => {
            let build = e2bus::Build {
                is_ext: random.bool(),
                is_paced: random.bool(),
                has_short_acks: random.u8(..4) == 0,
                ignores_timestamps: false,
            };
            model.repeats_plain_reads = build.has_short_acks && !build.is_ext;
            Box::new(e2bus::Core::new(identity.mac, build))
        }
        Protocol::Ipbus1 => Box::new(DatagramBoard(
            identity,
            if random.bool() { Ipbus1::like_the_document() } else { Ipbus1::like_uhals_dummy() },
        )),
        Protocol::Etherbone | Protocol::EtherboneBroadcast => {
            let build = etherbone::Build { is_hardware: random.bool(), ..Default::default() };
            Box::new(DatagramBoard(identity, etherbone::Slave::new(build)))
        }
        Protocol::Litex => {
            let build = liteeth::Build { depth: [4, 16, 255][random.usize(..3)], ..Default::default() };
            model.set("burst", build.depth);
            Box::new(DatagramBoard(identity, LiteEth::new(build)))
        }
    };
    if model.runs_once && random.u8(..6) == 0 {
        model.set("window", random.u8(1..=4));
    }
    if random.u8(..12) == 0 {
        model.set("min_gap", "'20us'");
    }
    (model, emulator)
}

/// Makes some boards slow, and lets some jobs linger in the gateway after they have ended.
pub fn slow_some(model: &mut Model, emulator: Box<dyn Emulator>, random: &mut Rng) -> Box<dyn Emulator> {
    if random.u8(..6) == 0 {
        model.set("min_latency", "'3ms'");
    }
    // Without packet ids, the checker must see a frame's cycles as it arrives, to excuse those of a copy.
    if !model.runs_once || random.u8(..5) > 0 {
        return emulator;
    }
    let per_frame = Duration::from_micros([20, 200, 2000][random.usize(..3)]);
    Box::new(Slow::new(emulator, Process::taking(per_frame)))
}
