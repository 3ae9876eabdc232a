//! Which boards clients may reach, and which clients may only read. It reads ControlHub's format, and more.

use std::net::IpAddr;
use std::path::Path;

use crateway_proto::target::Endpoint;
use ipnet::Ipv4Net;
use serde::Deserialize;

use crate::config::{BoardPattern, FileError, parse_network, read_file};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Enforcing,
    /// Unlisted boards are logged and served.
    Permissive,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Listed,
    Tolerated,
    Refused,
}

/// The default allows every board.
#[derive(Debug, Default)]
pub struct AllowList {
    patterns: Option<Vec<BoardPattern>>,
    read_only: Vec<Ipv4Net>,
    mode: Mode,
}

impl AllowList {
    pub fn load(path: &Path, mode: Mode) -> Result<AllowList, FileError> {
        AllowList::parse(&read_file(path)?, mode).map_err(|(line, cause)| FileError::at(path, line, cause))
    }

    pub fn parse(text: &str, mode: Mode) -> Result<AllowList, (usize, String)> {
        let entries = (1..).zip(text.lines()).map(|(line, text)| (line, text.split('#').next().unwrap_or(text).trim()));
        let mut patterns = Vec::new();
        let mut read_only = Vec::new();
        for (line, entry) in entries.filter(|(_, entry)| !entry.is_empty()) {
            match entry.split_once(char::is_whitespace).filter(|(word, _)| word.eq_ignore_ascii_case("read-only")) {
                Some((_, clients)) => read_only.push(
                    parse_network(clients)
                        .ok_or_else(|| (line, format!("{clients:?} is not an IPv4 address or subnet")))?,
                ),
                None => patterns.push(entry.parse().map_err(|cause| (line, cause))?),
            }
        }
        Ok(AllowList { patterns: Some(patterns), read_only, mode })
    }

    /// In either mode. An IPv6 client cannot be listed, so it is limited as soon as anyone is.
    #[inline]
    pub fn is_read_only(&self, client: IpAddr) -> bool {
        self.read_only.iter().any(|network| match client.to_canonical() {
            IpAddr::V4(client) => network.contains(&client),
            IpAddr::V6(_) => true,
        })
    }

    /// For a board behind another hub, both it and the hub must be listed.
    pub fn judge(&self, endpoint: &Endpoint) -> Verdict {
        let Some(patterns) = &self.patterns else { return Verdict::Listed };
        let is_listed = |endpoint: Endpoint| patterns.iter().any(|pattern| pattern.matches(&endpoint));
        let hub_is_listed = match *endpoint {
            Endpoint::Hub { hub, .. } => is_listed(Endpoint::Udp(hub)),
            _ => true,
        };
        match self.mode {
            _ if hub_is_listed && is_listed(*endpoint) => Verdict::Listed,
            Mode::Enforcing => Verdict::Refused,
            Mode::Permissive => Verdict::Tolerated,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_counts() {
        let text = "# boards\r\n127.0.0.1:50201\n\n 127.0.0.1:50202 # v1.2: new\n127.1.0.0/16\n127.0.0.9:1,2\n";
        let list = AllowList::parse(text, Mode::Enforcing).unwrap();
        let judge = |board: &str| list.judge(&Endpoint::Udp(board.parse().unwrap()));
        for board in ["127.0.0.1:50201", "127.0.0.1:50202", "127.1.2.3:9", "127.0.0.9:2"] {
            assert_eq!(judge(board), Verdict::Listed, "{board}");
        }
        for board in ["127.0.0.1:50203", "127.2.0.1:9", "127.0.0.9:3"] {
            assert_eq!(judge(board), Verdict::Refused, "{board}");
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        let (line, cause) = AllowList::parse("127.0.0.1\nboard7\n", Mode::Enforcing).unwrap_err();
        assert_eq!(line, 2);
        assert!(cause.contains("board7"), "{cause}");
    }
}
