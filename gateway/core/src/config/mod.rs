//! The gateway's settings, as its TOML file gives them.

pub mod allow_list;
mod boards;
mod controlhub;
mod erlang;
pub mod ethers;

pub mod limits;
mod pattern;
mod rate;

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};

pub use boards::{BoardRules, BoardSettings, Marks, Within};
pub use crateway_text::FileError;

pub use pattern::{BoardPattern, parse_network};
pub use rate::RateLimit;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use strum::EnumString;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum LinkChoice {
    /// AF_XDP zero-copy, then copy mode, then kernel sockets.
    #[default]
    Auto,
    /// AF_XDP or an error.
    Xdp,
    Socket,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum IdlePolicy {
    /// Spin while work keeps coming and nobody else wants the core, and otherwise sleep.
    #[default]
    Adaptive,
    Spin,
    Sleep,
}

/// The default is an embedded gateway's: one unpinned worker on kernel sockets, and no ports.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub interfaces: Vec<String>,
    pub link: LinkChoice,
    /// False forces copy mode, for drivers whose zero-copy mode misbehaves.
    pub zero_copy: bool,
    /// The default is one for each of `cpus`, or else one.
    pub workers: Option<usize>,
    /// The workers are pinned to these in turn.
    pub cpus: Vec<usize>,
    pub idle: IdlePolicy,
    pub socket: Option<PathBuf>,
    /// A name or number. Its members may use the job socket too.
    pub socket_group: Option<String>,
    pub listen: Option<SocketAddrV4>,

    pub limits: limits::Limits,
    /// The most ARP requests in a second.
    pub arp_rate: Within<1, 1_000_000>,
    /// A ControlHub `sys.config`, whose settings apply where this file has none.
    pub controlhub_config: Option<PathBuf>,
    /// A uHAL connection file, whose ids the daemon puts into `board_ids`.
    pub connections: Option<PathBuf>,
    /// By URI, for `status` and the metrics.
    #[serde(skip)]
    pub board_ids: BTreeMap<String, String>,
    pub allow_list: Option<PathBuf>,
    pub allow_list_mode: Option<allow_list::Mode>,
    /// The boards that get their addresses by RARP.
    pub ethers: Option<PathBuf>,
    #[serde(rename = "board")]
    pub boards: BoardRules,
    /// Where this was loaded from.
    #[serde(skip)]
    pub file: Option<PathBuf>,
    /// The workers tell of every write, and somebody takes their records.
    #[serde(skip)]
    pub has_journal: bool,
    /// A daemon gives up its capabilities, has a desk, and lets its workers use their cores between requests. An embedded
    /// gateway does none of that.
    #[serde(skip)]
    pub is_daemon: bool,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            interfaces: Vec::new(),
            link: LinkChoice::Auto,
            zero_copy: true,
            workers: None,
            cpus: Vec::new(),
            idle: IdlePolicy::Adaptive,
            socket: None,
            listen: None,
            connections: None,
            board_ids: BTreeMap::new(),
            allow_list: None,
            allow_list_mode: None,
            socket_group: None,

            limits: limits::Limits::default(),
            arp_rate: Within(20_000),
            controlhub_config: None,
            file: None,
            is_daemon: false,
            has_journal: false,
            ethers: None,
            boards: BoardRules::default(),
        }
    }
}

impl Config {
    /// For an embedded gateway.
    pub fn load(path: &Path) -> Result<Config, FileError> {
        let (config, of_daemon) = Config::load_with::<BTreeMap<String, IgnoredAny>>(path)?;
        if !of_daemon.is_empty() || config.controlhub_config.is_some() {
            return Err(FileError::of(
                path,
                "only `crateway serve` takes [[front]], [tls], metrics, journal, journal_mib and controlhub_config",
            ));
        }
        Ok(config)
    }

    /// The file's keys that only the daemon knows make the second value. Paths in the file are relative to it.
    pub fn load_with<T: DeserializeOwned>(path: &Path) -> Result<(Config, T), FileError> {
        let (mut config, of_daemon): (Config, T) = crateway_text::parse_shared_toml(
            path,
            &read_file(path)?,
            &["front", "tls", "metrics", "journal", "journal_mib"],
        )?;
        let paths = [
            &mut config.socket,
            &mut config.allow_list,
            &mut config.controlhub_config,
            &mut config.connections,
            &mut config.ethers,
        ];
        for relative in paths.into_iter().flatten() {
            *relative = path.with_file_name(&*relative);
        }
        config.file = Some(path.to_owned());
        Ok((config, of_daemon))
    }

    pub fn worker_count(&self) -> usize {
        self.workers.unwrap_or(self.cpus.len().max(1))
    }
}

pub(crate) fn read_file(path: &Path) -> Result<String, FileError> {
    crateway_text::read_text(path, limits::FILE_BYTES)
}
