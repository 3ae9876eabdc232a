//! The habits of common drivers, as read in the source of Linux 6.12 and 7.3. Only igb's have been seen.

use crateway_os::card::Card;

/// Above it, drivers need a filter that takes frames in several parts.
pub(super) const MAX_PLAIN_MTU: usize = 3000;
const USUAL_MTU: usize = 1500;
const IGB_MAX_MTU: usize = 3046;

/// Why a driver will not run the filter itself.
#[derive(Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub cause: String,
    pub remedy: String,
}

/// What attaching the filter does to the link. None if it is not known to do anything.
pub fn cost_of_attaching(card: &Card) -> Option<&'static str> {
    Some(match card.driver.as_str() {
        "igb" => "takes the carrier away for a second or two, and so does detaching",
        "igc" => "closes and opens the interface on Linux 6.12, and not on 7.3",
        "ixgbe" => "restarts the interface",
        "i40e" => "resets the whole function",
        "ice" => "takes the link down and up, and again for each queue",
        "bnxt_en" => "closes and opens the interface",
        _ => return None,
    })
}

/// The first that is known of.
pub fn obstacle(card: &Card) -> Option<Obstacle> {
    let Card { name, driver, .. } = card;
    let found = |what: &str, remedy: String| Some(Obstacle { cause: format!("{driver} refuses XDP {what}"), remedy });
    let mtu_above = |most: usize| found(&format!("above an MTU of {most}"), format!("ip link set {name} mtu {most}"));
    match driver.as_str() {
        "igb" if card.mtu > IGB_MAX_MTU => mtu_above(IGB_MAX_MTU),
        "igc" | "ixgbe" if card.mtu > USUAL_MTU => mtu_above(USUAL_MTU),
        "ixgbe" if card.virtual_functions > 0 => {
            found("with SR-IOV", format!("echo 0 >/sys/class/net/{name}/device/sriov_numvfs"))
        }
        "ixgbe" | "mlx5_core" if card.has_lro => found("with LRO", format!("ethtool -K {name} lro off")),
        "mlx5_core" if card.has_hardware_gro => found("with hardware GRO", format!("ethtool -K {name} rx-gro-hw off")),
        "bnxt_en" if card.queues.combined == 0 => {
            found("on channels that are not combined", format!("ethtool -L {name} rx 0 tx 0 combined 1"))
        }
        "tg3" => found("altogether", "use another card, or link = \"socket\"".to_owned()),
        _ => None,
    }
}

/// The command that stops the card from holding interrupts back. None if it does not.
pub fn latency_remedy(card: &Card) -> Option<String> {
    let adaptive = if card.moderates_adaptively { " adaptive-rx off adaptive-tx off" } else { "" };
    let moderates = card.moderates_adaptively || card.moderation_microseconds > 0;
    moderates.then(|| format!("ethtool -C {}{adaptive} rx-usecs 0", card.name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crateway_os::card::QueueCounts;

    fn card(driver: &str) -> Card {
        let queues = QueueCounts { receive: 4, transmit: 4, combined: 4 };
        Card { name: "eth1".to_owned(), driver: driver.to_owned(), mtu: 1500, queues, ..Card::default() }
    }

    #[test]
    fn each_refusal_has_its_remedy() {
        for (card, remedy) in [
            (Card { mtu: 3047, ..card("igb") }, "mtu 3046"),
            (Card { mtu: 1501, ..card("igc") }, "mtu 1500"),
            (Card { virtual_functions: 2, ..card("ixgbe") }, "sriov_numvfs"),
            (Card { has_lro: true, ..card("ixgbe") }, "lro off"),
            (Card { has_hardware_gro: true, ..card("mlx5_core") }, "rx-gro-hw off"),
            (Card { queues: QueueCounts::default(), ..card("bnxt_en") }, "combined 1"),
            (card("tg3"), "another card"),
        ] {
            assert!(obstacle(&card).unwrap().remedy.contains(remedy), "{card:?}");
        }
        for driver in ["igb", "igc", "ixgbe", "i40e", "ice", "mlx5_core", "bnxt_en", "veth"] {
            assert_eq!(obstacle(&card(driver)), None);
        }
    }
}
