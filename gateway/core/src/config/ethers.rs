//! An `ethers` file: the address that each board is given when it asks by RARP.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::path::Path;

use crateway_proto::net::Mac;

use super::{FileError, read_file};

#[derive(Debug, Default)]
pub struct Ethers(HashMap<Mac, Ipv4Addr>);

impl Ethers {
    /// Host names are resolved now.
    pub fn load(path: &Path) -> Result<Ethers, FileError> {
        Ethers::parse(&read_file(path)?).map_err(|(line, cause)| FileError::at(path, line, cause))
    }

    fn parse(text: &str) -> Result<Ethers, (usize, String)> {
        let mut addresses = HashMap::new();
        let mut owners = HashMap::new();
        for (line, entry) in (1..).zip(text.lines()) {
            let Some((mac, address)) = parse_line(entry).map_err(|cause| (line, cause))? else { continue };
            if let Some(other) = addresses.insert(mac, address).filter(|&other| other != address) {
                return Err((line, format!("{mac} has been given {other} already")));
            }
            if let Some(other) = owners.insert(address, mac).filter(|&other| other != mac) {
                return Err((line, format!("{address} has been given to {other} already")));
            }
        }
        Ok(Ethers(addresses))
    }

    pub fn address_of(&self, board: Mac) -> Option<Ipv4Addr> {
        self.0.get(&board).copied()
    }
}

/// None for a line that is blank or a comment.
fn parse_line(line: &str) -> Result<Option<(Mac, Ipv4Addr)>, String> {
    let entry = line.split('#').next().unwrap_or(line);
    match entry.split_whitespace().collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [mac, host] => Ok(Some((parse_mac(mac)?, crateway_os::look_up(host)?))),
        _ => Err(format!("{:?} is not a MAC address, a space, and an IPv4 address or host name", entry.trim())),
    }
}

/// In this format a byte may have just one digit.
fn parse_mac(text: &str) -> Result<Mac, String> {
    let padded = |byte: &str| if byte.len() == 1 { format!("0{byte}") } else { byte.to_owned() };
    text.split([':', '-']).map(padded).collect::<Vec<_>>().join(":").parse()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_entry_counts() {
        let ethers =
            Ethers::parse("# crate 1\r\n8:0:30:F1:0:a\t10.0.0.7 # slot 1\r\n\n08-00-30-f1-00-0b 10.0.0.8").unwrap();
        assert_eq!(ethers.address_of(Mac([8, 0, 0x30, 0xf1, 0, 10])), Some(Ipv4Addr::new(10, 0, 0, 7)));
        assert_eq!(ethers.address_of(Mac([8, 0, 0x30, 0xf1, 0, 11])), Some(Ipv4Addr::new(10, 0, 0, 8)));
    }

    #[test]
    fn a_bad_or_contradicting_line_is_named() {
        for (second, fault) in [
            ("2:0:0:0:0:1 10.0.0.2", "given 10.0.0.1 already"),
            ("2:0:0:0:0:2 10.0.0.1", "given to 02:00:00:00:00:01"),
            ("2:0:0:0:0:2 10.0.2", "not an IPv4 address"),
            ("2:0:0:0:2 10.0.0.2", "not a MAC"),
            ("2:0:0:0:0:2", "a space"),
        ] {
            let (line, cause) = Ethers::parse(&format!("2:0:0:0:0:1 10.0.0.1\n{second}")).unwrap_err();
            assert!(line == 2 && cause.contains(fault), "{cause}");
        }
    }
}
