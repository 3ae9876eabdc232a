//! Private networks for tests and benchmarks.
//!
//! The namespaces have no names. They last as long as something holds them, so nothing is left
//! behind however the process ends.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway_proto::net::Mac;
use rustix::thread::LinkNameSpaceType;

use crate::process;

pub const GATEWAY_INTERFACE: &str = "gateway0";
pub const BOARD_INTERFACE: &str = "crate0";
pub const GATEWAY_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 200, 0, 1);
pub const FIRST_BOARD: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 200, 1, 1), 50001);

pub const FIRST_MAC: Mac = Mac([2, 0, 0, 0xe2, 0xb5, 1]);

/// A network namespace that this process has made.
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
        // As on a card without offloads, the kernel cuts a run of datagrams apart before the wire.
        self.gateway.ip(&format!("link set {GATEWAY_INTERFACE} gso_max_segs 1"))?;
        self.gateway.ip(&format!("address add {GATEWAY_ADDRESS}/16 dev {GATEWAY_INTERFACE}")).map(drop)
    }
}

/// One switch port's rate and buffer, the same in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub megabits: u32,
    pub buffer_bytes: usize,
}

/// Since the shape was set, in both directions.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameCounts {
    pub passed: u64,
    pub dropped: u64,
}

impl FrameCounts {
    pub fn dropped_share(self) -> f64 {
        self.dropped as f64 / (self.passed + self.dropped).max(1) as f64
    }
}

/// A bridge between the gateway and the boards, with `tc tbf` on both its ports.
pub struct Bridge(Namespace);

impl Bridge {
    const PORTS: [&str; 2] = ["tohost", "tocrate"];

    /// Takes the place of the network's direct cable. Do it before anything is attached to the interfaces.
    pub fn insert(network: &Network, queues: usize) -> Result<Bridge> {
        network.gateway.ip(&format!("link delete {GATEWAY_INTERFACE}"))?;
        let switch = Namespace::create()?;
        network.gateway.connect(GATEWAY_INTERFACE, &switch, Bridge::PORTS[0], queues, 1500)?;
        network.boards.connect(BOARD_INTERFACE, &switch, Bridge::PORTS[1], 1, 1500)?;
        switch.ip("link add bridge0 type bridge mcast_snooping 0")?;
        switch.run(|| Ok(fs::write("/proc/sys/net/ipv6/conf/bridge0/disable_ipv6", "1").ok()))?;
        for port in Bridge::PORTS {
            switch.ip(&format!("link set {port} master bridge0"))?;
        }
        switch.ip("link set bridge0 up")?;
        network.gateway.ip(&format!("address add {GATEWAY_ADDRESS}/16 dev {GATEWAY_INTERFACE}"))?;
        // The kernel lets a port forward only once it has noticed its carrier, which can take a second.
        let began = Instant::now();
        while switch.ip("-details link show master bridge0")?.matches("state forwarding").count() < 2 {
            ensure!(began.elapsed() < Duration::from_secs(10), "the bridge does not forward");
            thread::sleep(Duration::from_millis(20));
        }
        Ok(Bridge(switch))
    }

    /// Empties its queues too. Each frame also costs the 24 bytes of its checksum, preamble and gap.
    pub fn shape(&self, Shape { megabits, buffer_bytes }: Shape) -> Result<()> {
        for port in Bridge::PORTS {
            // There is none the first time.
            let _ = self.0.tool("tc", &format!("qdisc delete dev {port} root"));
            let filter = format!("tbf rate {megabits}mbit burst 8k limit {buffer_bytes} overhead 24");
            self.0.tool("tc", &format!("qdisc add dev {port} root {filter}"))?;
        }
        Ok(())
    }

    pub fn frame_counts(&self) -> Result<FrameCounts> {
        let queues: Vec<serde_json::Value> = serde_json::from_str(&self.0.tool("tc", "-statistics -json qdisc show")?)?;
        let sum = |field| {
            queues.iter().filter(|queue| queue["kind"] == "tbf").map(|queue| queue[field].as_u64()).sum::<Option<u64>>()
        };
        let (passed, dropped) = sum("packets").zip(sum("drops")).context("tc gives no counts")?;
        Ok(FrameCounts { passed, dropped })
    }
}
