//! Links that are faster, and boards that are slower, than a real run allows. All of it is on a simulated
//! clock, on which the gateway's own work takes almost no time.

use std::time::Duration;

use anyhow::Result;
use crateway_proto::target::Protocol;

use super::results::{Metric, OF_LINK};
use super::workloads::Figures;
use crate::simulate::boards::PROTOCOLS;
use crate::simulate::loads::{Economy, Transfer, twenty_crates};

pub const SIMULATED: &str = "Crateway, simulated";

const fn metric(name: &'static str, unit: &'static str) -> Metric {
    Metric { boards: "the simulator", name, unit }
}

const CRATES_USE: [Metric; 2] =
    [metric("20 crates under 10 Gb/s, read", OF_LINK), metric("20 crates under 10 Gb/s, write", OF_LINK)];
const SLOW_CRATE_COST: [Metric; 2] = [
    metric("cost of a crate at 100 Mb/s to the others, read", "%"),
    metric("cost of a crate at 100 Mb/s to the others, write", "%"),
];
const REPEATS: Metric = metric("boards that take 1 ms to 2 s: data sent twice", "packets");

fn datagrams(protocol: Protocol) -> Metric {
    let name = match protocol {
        Protocol::Ipbus2 => "1 ms to 2 s, IPbus 2.0: most datagrams",
        Protocol::Ipbus1 => "1 ms to 2 s, IPbus 1.3: most datagrams",
        Protocol::E2bus => "1 ms to 2 s, E2Bus: most datagrams",
        Protocol::Etherbone | Protocol::EtherboneBroadcast => "1 ms to 2 s, EtherBone: most datagrams",
        Protocol::Litex => "1 ms to 2 s, LiteX: most datagrams",
    };
    metric(name, "for each packet needed")
}

pub fn goals() -> Vec<(Metric, f64)> {
    let mut goals = vec![(REPEATS, 0.0)];
    goals.extend(CRATES_USE.map(|metric| (metric, 95.0)));
    goals.extend(SLOW_CRATE_COST.map(|metric| (metric, 5.0)));
    goals.extend(PROTOCOLS.map(|protocol| (datagrams(protocol), 1.5)));
    goals
}

/// The twenty crates take long, and are run only for `large_transfers`.
pub fn measure(large_transfers: &[Transfer]) -> Result<Figures> {
    let mut figures = Vec::new();
    for (index, transfer) in large_transfers.iter().copied().enumerate() {
        let crates = twenty_crates(transfer)?;
        figures.push((CRATES_USE[index], 100.0 * crates.used_share));
        figures.push((SLOW_CRATE_COST[index], 100.0 * crates.cost_of_slow_crate));
    }
    let mut repeats = 0;
    for protocol in PROTOCOLS {
        let mut most = 0.0_f64;
        for milliseconds in [1, 15, 100, 400, 2000] {
            let cost = Economy::of_slow_board(protocol, Duration::from_millis(milliseconds))?;
            repeats += cost.data_packets_sent - cost.data_packets_needed;
            most = most.max(cost.datagrams_per_packet());
        }
        figures.push((datagrams(protocol), most));
    }
    figures.push((REPEATS, repeats as f64));
    Ok(figures)
}
