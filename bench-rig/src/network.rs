//! Private networks for tests and benchmarks.
//!
//! The namespaces have no names. They last as long as something holds them, so nothing is left
//! behind however the process ends.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::thread;

use anyhow::{Context, Result, ensure};
use crateway_proto::net::Mac;
use rustix::thread::LinkNameSpaceType;

use crate::process;

pub const GATEWAY_INTERFACE: &str = "gateway0";
pub const BOARD_INTERFACE: &str = "crate0";
pub const GATEWAY_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 200, 0, 1);
pub const FIRST_BOARD: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 200, 1, 1), 50001);

pub const FIRST_MAC: Mac = Mac([2, 0, 0, 0xe2, 0xb5, 1]);

pub struct Namespace(File);

impl Namespace {
    pub fn create() -> Result<Namespace> {
        let create = || {
            process::unshare_network()
                .context("cannot make a network namespace; it needs root")
                .and_then(|()| Namespace::current())
        };
        let namespace = thread::spawn(create).join().expect("creating a namespace does not panic")?;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// The calling thread's.
    pub fn current() -> Result<Namespace> {
        Ok(Namespace(File::open("/proc/thread-self/ns/net")?))
    }

    /// Moves the calling thread here. Threads and processes that it starts inherit that.
    pub fn enter(&self) -> Result<()> {
        Ok(rustix::thread::move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?)
    }

    /// Runs `act` on a thread in this namespace.
    pub fn run<R: Send>(&self, act: impl FnOnce() -> Result<R> + Send) -> Result<R> {
        let result = thread::scope(|scope| scope.spawn(|| self.enter().and_then(|()| act())).join());
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Runs iproute2's `ip` here, and returns what it printed.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        self.tool("ip", arguments)
    }

    pub fn tool(&self, program: &str, arguments: &str) -> Result<String> {
        let output = self.run(|| {
            Command::new(program)
                .args(arguments.split_whitespace())
                .output()
                .with_context(|| format!("cannot run {program}"))
        })?;
        ensure!(output.status.success(), "{program} {arguments}: {}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Joins this namespace to another with a veth pair, and brings both ends up.
    pub fn connect(&self, name: &str, other: &Namespace, other_name: &str, queues: usize, mtu: usize) -> Result<()> {
        let shape = format!("numtxqueues {queues} numrxqueues {queues} mtu {mtu}");
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.ip(&format!("link add {name} {shape} type veth peer name {other_name} {shape} netns {path}"))?;
        for (namespace, name) in [(self, name), (other, other_name)] {
            // Without IPv6 there is no traffic but ours. A kernel may lack it altogether.
            namespace.run(|| Ok(fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1").ok()))?;
            namespace.ip(&format!("link set {name} up"))?;
        }
        Ok(())
    }

    /// Datagrams that the kernel's UDP has delivered in this namespace.
    pub fn udp_datagrams_received(&self) -> Result<u64> {
        let counters = self.run(|| Ok(fs::read_to_string("/proc/thread-self/net/snmp")?))?;
        let values = counters.lines().filter(|line| line.starts_with("Udp:")).nth(1);
        Ok(values.and_then(|line| line.split_whitespace().nth(1)).context("no UDP counters")?.parse()?)
    }
}

/// A gateway's host and a crate, on one Ethernet segment.
pub struct Network {
    pub gateway: Namespace,
    pub boards: Namespace,
}

impl Network {
    pub fn create(queues: usize, mtu: usize) -> Result<Network> {
        let network = Network { gateway: Namespace::create()?, boards: Namespace::create()? };
        network.plug_in(queues, mtu)?;
        Ok(network)
    }

    pub fn plug_in(&self, queues: usize, mtu: usize) -> Result<()> {
        self.gateway.connect(GATEWAY_INTERFACE, &self.boards, BOARD_INTERFACE, queues, mtu)?;
        self.gateway.ip(&format!("address add {GATEWAY_ADDRESS}/16 dev {GATEWAY_INTERFACE}")).map(drop)
    }
}
