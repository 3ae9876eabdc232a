//! The gateway's settings, as its TOML file gives them.

pub mod allow_list;
mod boards;
mod controlhub;
mod erlang;
mod fronts;
pub mod limits;
mod pattern;
mod rate;

use std::collections::BTreeMap;
use std::net::{SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};

pub use boards::{BoardRules, BoardSettings, Marks, Within};
pub use crateway_text::FileError;
pub use fronts::{FrontConfig, FrontKind, TlsConfig};
pub use pattern::{BoardPattern, parse_network};
pub use rate::RateLimit;
use serde::Deserialize;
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
    /// Spin while work comes densely, and otherwise sleep.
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
    pub metrics: Option<SocketAddr>,
    pub tls: Option<TlsConfig>,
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
    #[serde(rename = "board")]
    pub boards: BoardRules,
    /// The daemon runs these as clients of its own job queue.
    #[serde(rename = "front")]
    pub fronts: Vec<FrontConfig>,
    /// Where this was loaded from.
    #[serde(skip)]
    pub file: Option<PathBuf>,
    /// For a daemon: the thread that starts the gateway gives up its capabilities.
    #[serde(skip)]
    pub drops_privileges: bool,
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
            metrics: None,
            tls: None,
            limits: limits::Limits::default(),
            arp_rate: Within(20_000),
            controlhub_config: None,
            file: None,
            drops_privileges: false,
            boards: BoardRules::default(),
            fronts: Vec::new(),
        }
    }
}

impl Config {
    /// Paths in the file are relative to it.
    pub fn load(path: &Path) -> Result<Config, FileError> {
        let mut config: Config = crateway_text::parse_toml(path, &read_file(path)?)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let keys =
            config.fronts.iter_mut().flat_map(|front| [&mut front.curve_secret_key, &mut front.curve_client_keys]);
        let tls = config.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key, &mut tls.client_ca]);
        let own = [&mut config.socket, &mut config.allow_list, &mut config.controlhub_config, &mut config.connections];
        for relative in own.into_iter().chain(keys).flatten().chain(tls) {
            *relative = folder.join(&*relative);
        }
        config.file = Some(path.to_owned());
        Ok(config)
    }

    pub fn worker_count(&self) -> usize {
        self.workers.unwrap_or(self.cpus.len().max(1))
    }
}

pub(crate) fn read_file(path: &Path) -> Result<String, FileError> {
    crateway_text::read_text(path, limits::FILE_BYTES)
}
