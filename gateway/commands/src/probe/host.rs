//! Whether this host can give the gateway AF_XDP, and what to change if not. It changes nothing.

use std::fs;

use crateway_core::link::drivers;
use crateway_core::link::umem::UMEM_BYTES;
use crateway_core::status::{LinkMode, Status};
use crateway_os::card::Card;
use crateway_os::netlink::Interface;
use crateway_os::privileges::{self, Capabilities};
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

/// What this kernel, or what stands in for it, lacks.
fn missing_features() -> impl Iterator<Item = &'static str> {
    let release = setting("kernel/osrelease");
    let version: Vec<u32> = release.split(['.', '-']).map_while(|number| number.parse().ok()).take(2).collect();
    let is_before = |needed: [u32; 2]| version[..] < needed[..];
    [
        (!crateway_queue::fine_wait::has_epoll_pwait2(), "epoll_pwait2, so each sleep costs a second system call"),
        (!crateway_core::link::HAS_XDP, "AF_XDP, which needs a 64-bit build"),
        (is_before([5, 11]), "busy polling, which came with Linux 5.11"),
        (is_before([6, 6]), "frames above 3,840 bytes on AF_XDP, which came with Linux 6.6"),
    ]
    .into_iter()
    .filter_map(|(is_missing, what)| is_missing.then_some(what))
}

/// A running gateway knows best what it got. Otherwise this tells what `serve` would get if started here.
/// `held` is None in the daemon, whose own threads have given up theirs.
pub fn examine(interface: Option<&Interface>, gateway: Option<&Status>, held: Option<Capabilities>) -> Vec<String> {
    let mut findings = Findings(vec![format!("kernel: {}", setting("kernel/osrelease"))]);
    findings.0.extend(missing_features().map(|what| format!("done without: {what}")));
    let interface = interface.filter(|interface| interface.uses_arp);
    let card = interface.map(Card::of);
    if let Some(held) = held {
        examine_user(held, card.as_ref().map_or(1, |card| card.queues.receive.max(1)), gateway, &mut findings);
    }
    if let Some((interface, card)) = interface.zip(card) {
        examine_interface(interface, &card, &mut findings);
        examine_xdp(interface, &card, gateway, &mut findings);
    }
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

fn examine_user(held: Capabilities, queues: u32, gateway: Option<&Status>, findings: &mut Findings) {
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
}

fn examine_interface(interface: &Interface, card: &Card, findings: &mut Findings) {
    let queues = card.queues.receive;
    let name = printable(&interface.name);
    let (state, advice) = match (interface.is_up, interface.has_carrier) {
        (false, _) => ("down", Some(format!("ip link set {name} up"))),
        (true, false) => ("no carrier", Some("check the cable and the switch".to_owned())),
        (true, true) => ("up", None),
    };
    findings.add(format!("interface {name}: {state}, MTU {}", interface.mtu), advice);
    findings.add(
        format!("receive queues: {queues}"),
        (queues > MANY_QUEUES).then(|| match card.queues.combined {
            0 => format!("one for each worker is enough: ethtool -L {name} rx 1"),
            _ => format!("one for each worker is enough: ethtool -L {name} combined 1"),
        }),
    );
    if let Some(remedy) = drivers::latency_remedy(card) {
        let adaptive = if card.moderates_adaptively { ", adaptive" } else { "" };
        let fact = format!("interrupt moderation: rx-usecs {}{adaptive}", card.moderation_microseconds);
        findings.add(fact, Some(format!("for the lowest latency: {}", printable(&remedy))));
    }
    if interface.is_bond || (interface.master.is_some() && !interface.is_in_vrf) {
        let advice = "for AF_XDP, give the boards an interface of their own".to_owned();
        findings.add(
            "it is a bond, or belongs to a bond or a bridge: UDP boards use kernel sockets".to_owned(),
            Some(advice),
        );
    }
}

fn examine_xdp(interface: &Interface, card: &Card, gateway: Option<&Status>, findings: &mut Findings) {
    let name = printable(&interface.name);
    let Some(support) = crateway_bpf::xdp_support(interface.index).ok().filter(|_| !interface.is_bond) else { return };
    let obstacle = drivers::obstacle(card);
    let cost = drivers::cost_of_attaching(card).filter(|_| obstacle.is_none());
    findings.add(
        format!(
            "driver: {}; attaching the filter {}",
            printable(&card.driver),
            cost.unwrap_or("is not known to disturb the link")
        ),
        None,
    );
    let mode = match &obstacle {
        Some(obstacle) => format!("generic copy mode, since {}", obstacle.cause),
        None if support.is_program_generic => "generic copy mode".to_owned(),
        None if support.is_zero_copy => "zero-copy".to_owned(),
        None if support.is_native => "copy mode, in the driver".to_owned(),
        None => "generic copy mode, or this kernel does not tell".to_owned(),
    };
    findings.add(format!("XDP mode: {mode}"), obstacle.map(|obstacle| printable(&obstacle.remedy).to_string()));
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
