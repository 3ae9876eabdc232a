//! Whether this host can give the gateway AF_XDP, and what to change if not. It changes nothing.

use std::fs;

use crateway_core::link::xsk::UMEM_BYTES;
use crateway_core::os::netlink::Interface;
use crateway_core::os::privileges::{self, Capabilities};
use crateway_core::status::{LinkMode, Status};
use crateway_text::printable;
use rustix::process::{Resource, getrlimit};

use crate::status::describe_interface;

const WANTED_SOCKET_BUFFER: u64 = 4 << 20;
/// Every queue costs a socket and its memory, and one worker polls all that it is dealt.
const MANY_QUEUES: u32 = 8;

struct Findings(Vec<String>);

impl Findings {
    fn add(&mut self, fact: String, advice: Option<String>) {
        self.0.push(fact);
        self.0.extend(advice.map(|advice| format!("  -> {advice}")));
    }
}

fn setting(name: &str) -> String {
    fs::read_to_string(format!("/proc/sys/{name}")).map_or("unknown".to_owned(), |text| text.trim().to_owned())
}

/// A running gateway knows best what it got. Otherwise this tells what `serve` would get if started here.
pub fn examine(interface: Option<&Interface>, gateway: Option<&Status>) -> Vec<String> {
    let mut findings = Findings(vec![format!("kernel: {}", setting("kernel/osrelease"))]);
    let held = privileges::held();
    let lacking: Vec<_> = (privileges::FOR_XDP - Capabilities::IPC_LOCK - Capabilities::PERFMON - held)
        .iter_names()
        .map(|(name, _)| format!("CAP_{name}"))
        .collect();
    findings.add(
        format!(
            "privileges of this user: {}",
            if lacking.is_empty() { "enough for AF_XDP".to_owned() } else { format!("no {}", lacking.join(", ")) }
        ),
        (!lacking.is_empty() && gateway.is_none())
            .then(|| "for AF_XDP and E2Bus, start the gateway as root or through its systemd unit".to_owned()),
    );
    let interface = interface.filter(|interface| interface.uses_arp);
    let queues = interface
        .and_then(|interface| crateway_core::os::queue_counts(&interface.name).ok())
        .map_or(1, |counts| counts.receive);
    let needed = u64::from(queues) * UMEM_BYTES;
    let limit = getrlimit(Resource::Memlock).current.filter(|_| !held.contains(Capabilities::IPC_LOCK));
    findings.add(
        format!(
            "locked memory: {}; {queues} queues need {} MiB",
            limit.map_or("unlimited".to_owned(), |limit| format!("{} KiB", limit >> 10)),
            needed >> 20
        ),
        (limit.is_some_and(|limit| limit < needed) && gateway.is_none())
            .then(|| format!("grant CAP_IPC_LOCK, or raise the limit: ulimit -l {}", needed >> 10)),
    );
    if let Ok(buffer) = setting("net/core/rmem_max").parse::<u64>() {
        findings.add(
            format!("largest socket buffer: {} KiB", buffer >> 10),
            (buffer < WANTED_SOCKET_BUFFER && !held.contains(Capabilities::NET_ADMIN))
                .then(|| format!("for many boards on kernel sockets: sysctl net.core.rmem_max={WANTED_SOCKET_BUFFER}")),
        );
    }
    interface.into_iter().for_each(|interface| examine_interface(interface, queues, gateway, &mut findings));
    findings.0.push(gateway.map_or("gateway: none found".to_owned(), |status| {
        format!("gateway: {}, up {} s", status.version, status.uptime_seconds)
    }));
    findings.0.extend(
        gateway
            .iter()
            .flat_map(|status| &status.interfaces)
            .map(|interface| format!("  {}", describe_interface(interface))),
    );
    findings.0
}

fn examine_interface(interface: &Interface, queues: u32, gateway: Option<&Status>, findings: &mut Findings) {
    let name = printable(&interface.name);
    let (state, advice) = match (interface.is_up, interface.has_carrier) {
        (false, _) => ("down", Some(format!("ip link set {name} up"))),
        (true, false) => ("no carrier", Some("check the cable and the switch".to_owned())),
        (true, true) => ("up", None),
    };
    findings.add(format!("interface {name}: {state}, MTU {}", interface.mtu), advice);
    findings.add(
        format!("receive queues: {queues}"),
        (queues > MANY_QUEUES).then(|| format!("one for each worker is enough: ethtool -L {name} combined 1")),
    );
    let Ok(support) = crateway_bpf::xdp_support(interface.index) else { return };
    let mode = match (support.is_zero_copy, support.is_native) {
        (true, _) => "zero-copy",
        (false, true) => "copy mode, in the driver",
        (false, false) => "generic copy mode, or this kernel does not tell",
    };
    findings.add(format!("XDP mode: {mode}"), None);
    let is_ours = gateway.is_some_and(|status| {
        status.interfaces.iter().any(|it| it.name == interface.name && it.link != LinkMode::Socket)
    });
    match (is_ours, support.has_program) {
        (false, true) => findings.add(
            "XDP program: not this gateway's".to_owned(),
            Some(format!("an interface takes only one; `ip -d link show {name}` names it")),
        ),
        (false, false) => findings.add(
            "XDP program: none".to_owned(),
            gateway.is_some().then(|| format!("for AF_XDP, start the gateway with --interface {name}")),
        ),
        (true, _) => findings.add("XDP program: this gateway's".to_owned(), None),
    }
}
