//! Naming a set of boards, in settings and in the allow-list.

use std::net::Ipv4Addr;
use std::str::FromStr;

use crateway_proto::net::Mac;
use crateway_proto::target::Endpoint;
use crateway_proto::uri::Uri;
use ipnet::Ipv4Net;

/// `ADDRESS` or `ADDRESS/BITS`, either with `:PORT,PORT…`; a MAC; the URI of a broadcast; or `*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BoardPattern {
    Any,
    Ip { network: Ipv4Net, ports: Vec<u16> },
    Mac(Mac),
    Broadcast(Endpoint),
}

impl FromStr for BoardPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<BoardPattern, String> {
        if text == "*" {
            return Ok(BoardPattern::Any);
        }
        if text.starts_with("etherbone-broadcast://") {
            let no_host = |_: &_| Err("a broadcast has no host".to_owned());
            return Ok(BoardPattern::Broadcast(Uri::parse(text)?.resolve(no_host)?.endpoint));
        }
        if let Ok(mac) = text.parse() {
            return Ok(BoardPattern::Mac(mac));
        }
        let (network, ports) = text.split_once(':').map_or((text, None), |(network, ports)| (network, Some(ports)));
        let network = parse_network(network);
        let ports = ports.iter().flat_map(|ports| ports.split(',')).map(|port| port.trim().parse().ok()).collect();
        match (network, ports) {
            (Some(network), Some(ports)) => Ok(BoardPattern::Ip { network, ports }),
            _ => Err(format!("{text:?} is not an IPv4 address or subnet with optional ports, nor a MAC address")),
        }
    }
}

/// An address or a subnet. `ipnet` alone would read `010.0.0.0/8`, which others take for octal.
pub fn parse_network(text: &str) -> Option<Ipv4Net> {
    let (address, bits) = text.split_once('/').unwrap_or((text, "32"));
    Ipv4Net::new(address.trim().parse::<Ipv4Addr>().ok()?, bits.trim().parse().ok()?).ok()
}

impl BoardPattern {
    pub fn matches(&self, endpoint: &Endpoint) -> bool {
        match (self, endpoint) {
            (BoardPattern::Any, _) => true,
            (
                BoardPattern::Ip { network, ports },
                Endpoint::Udp(board) | Endpoint::Tcp(board) | Endpoint::Hub { board, .. },
            ) => network.contains(board.ip()) && (ports.is_empty() || ports.contains(&board.port())),
            (BoardPattern::Mac(wanted), Endpoint::Ethernet { mac, .. }) => wanted == mac,
            (BoardPattern::Broadcast(wanted), _) => wanted == endpoint,
            _ => false,
        }
    }
}
