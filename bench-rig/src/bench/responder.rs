//! Loading the boards that live in XDP at the far end of the veth.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use crateway_bpf::{Mode, attach};
use libbpf_rs::{Map, MapCore, MapFlags, Object, ObjectBuilder};
use zerocopy::IntoBytes;

use crate::network::{BOARD_INTERFACE, GATEWAY_INTERFACE, Network};

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/responder.bpf.o"));
const PATTERN_WORDS: u32 = 1 << 16;
const PATTERN_OVERHANG: u32 = 512;
pub const FIRST_BOARD: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 201, 0, 1), 50001);
pub const ROUTER_MAC: &str = "02:00:00:00:00:02";

/// What the word at `address` holds on a board of the benchmark, emulated ones included.
pub fn word_at(board: SocketAddrV4, address: u32) -> u32 {
    pattern(address.wrapping_add(board.ip().to_bits()))
}

fn pattern(index: u32) -> u32 {
    (index % PATTERN_WORDS).wrapping_mul(0x9e37_79b9)
}

/// An XDP program that answers as IPbus boards do, at almost no cost.
pub struct Responder(Object);

impl Responder {
    /// Its boards lie behind one next hop, so that thousands fit in no neighbour table.
    pub fn load(network: &Network) -> Result<Responder> {
        network.gateway.ip(&format!("neighbour add 10.200.0.2 lladdr {ROUTER_MAC} dev {GATEWAY_INTERFACE}"))?;
        network.gateway.ip("route add 10.201.0.0/16 via 10.200.0.2")?;
        // Without this, veth drops the responder's frames unless the hub has an XDP program too.
        network.gateway.tool("ethtool", &format!("-K {GATEWAY_INTERFACE} gro on"))?;
        let responder =
            Responder(ObjectBuilder::default().open_memory(OBJECT)?.load().context("cannot load the responder")?);
        let words: Vec<u32> = (0..PATTERN_WORDS + PATTERN_OVERHANG).map(pattern).collect();
        responder.map("pattern")?.update(&[0; 4], words.as_bytes(), MapFlags::ANY)?;
        Ok(responder)
    }

    fn map(&self, name: &str) -> Result<Map<'_>> {
        self.0.maps().find(|map| map.name() == name).context("a map is missing")
    }

    /// It answers for as long as the result is held.
    pub fn attach(&self, network: &Network) -> Result<[OwnedFd; 2]> {
        let program = |name| self.0.progs().find(|program| program.name() == name).context("a program is missing");
        let xdp = program("respond")?;
        let tc = program("respond_at_length")?;
        let xdp = xdp.as_fd();
        let tc = tc.as_fd();
        network.boards.run(|| {
            let interface = crateway_os::interface_index(BOARD_INTERFACE)?;
            let behind = attach(tc, interface, Mode::TcIngress).context("the responder needs Linux 6.6")?;
            Ok([attach(xdp, interface, Mode::Native)?, behind])
        })
    }

    /// Resend requests and repeated packets so far.
    pub fn recoveries(&self) -> Result<u64> {
        let bytes = self.map("recoveries")?.lookup(&[0; 4], MapFlags::ANY)?.and_then(|bytes| bytes.try_into().ok());
        bytes.map(u64::from_ne_bytes).context("the counter is missing")
    }
}
