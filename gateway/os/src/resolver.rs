//! From a host's name to its address.

use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};

/// `host` is an IPv4 address, or a name for the system's resolver. This may block.
pub fn look_up(host: &str) -> Result<Ipv4Addr, String> {
    // The resolver would read 192.168.1 or 010.0.0.1 as some other address.
    if host.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return host.parse().map_err(|_| format!("{host:?} is not an IPv4 address"));
    }
    for address in (host, 0).to_socket_addrs().map_err(|error| format!("cannot resolve {host:?}: {error}"))? {
        if let IpAddr::V4(address) = address.ip() {
            return Ok(address);
        }
    }
    Err(format!("{host:?} has no IPv4 address"))
}
