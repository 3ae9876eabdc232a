//! The flags of `serve`, laid over its configuration files.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, ValueEnum};
use crateway::{Board, Connections};
use crateway_core::config::{Config, IdlePolicy, LinkChoice};
use crateway_fronts::settings::DaemonSettings;
use crateway_os::cpus;
use crateway_proto::controlhub::wire::DEFAULT_PORT;
use crateway_queue::socket_paths;

use crate::exit::bad_input;

#[derive(Args)]
pub struct Arguments {
    /// A TOML configuration file; flags override it. SIGHUP reloads its [[board]] sections
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Reach boards on this interface through AF_XDP; may be repeated
    #[arg(long = "interface", value_name = "IF")]
    interfaces: Vec<String>,
    /// How to reach boards [default: auto]
    #[arg(long, value_name = "auto|xdp|socket", value_parser = |text: &str| text.parse::<LinkChoice>().or(Err("use auto, xdp or socket")))]
    link: Option<LinkChoice>,
    /// Worker threads [default: one for each of --cpus, or one]
    #[arg(long, value_name = "N")]
    workers: Option<usize>,
    /// Pin the workers to these CPUs, such as 2,4-6 [default: the last ones on the first interface's NUMA node]
    #[arg(long, value_name = "LIST", value_parser = parse_cpus)]
    cpus: Option<CpuList>,
    /// What a worker does when it has no work [default: adaptive]
    #[arg(long, value_name = "adaptive|spin|sleep", value_parser = |text: &str| text.parse::<IdlePolicy>().or(Err("use adaptive, spin or sleep")))]
    idle: Option<IdlePolicy>,
    /// The ControlHub port [default: 127.0.0.1:10203]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<SocketAddrV4>,
    /// Serve only the boards in this file; SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    allow_list: Option<PathBuf>,
    /// A uHAL connection file, whose ids then name the boards in status, top, trace and the metrics
    #[arg(long, value_name = "FILE")]
    connections: Option<PathBuf>,
    /// Let this group use the job socket too
    #[arg(long, value_name = "GROUP")]
    socket_group: Option<String>,
    /// Serve Prometheus metrics here
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
    /// Take the settings of ControlHub's sys.config, and listen on all addresses as it does
    #[arg(long, value_name = "FILE")]
    controlhub_config: Option<PathBuf>,
    /// Record every write in this SQLite file [default: in $STATE_DIRECTORY if that is set, and otherwise none]
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
    /// Give the boards of this file their addresses by RARP; SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    ethers: Option<PathBuf>,
    /// Take over from the gateway on the same job socket, unnoticed by its clients
    #[arg(long, conflicts_with = "check")]
    pub replace: bool,
    /// Only check the settings and the files that they name. No port, socket or interface is touched
    #[arg(long)]
    pub check: bool,
    #[arg(long, default_value = "text")]
    pub log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: tracing::Level,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone)]
struct CpuList(Vec<usize>);

fn parse_cpus(text: &str) -> Result<CpuList, &'static str> {
    cpus::parse_list(text).map(CpuList).ok_or("write CPU numbers and ranges, such as 2,4-6")
}

/// By the URI that the gateway knows each board by. Of several ids for one board, the first counts.
fn board_ids(connections: &Connections, listen: Option<SocketAddrV4>) -> BTreeMap<String, String> {
    let mut ids = BTreeMap::new();
    for device in connections.devices() {
        match Board::new(device.uri()) {
            Ok(board) if !board.is_behind_hub() && !board.is_served_at(listen) => {}
            Ok(board) => _ = ids.entry(board.target_behind(listen).to_string()).or_insert(device.id().to_owned()),
            Err(error) => tracing::warn!("the id {:?} is not used: {error}", device.id()),
        }
    }
    ids
}

/// Where systemd, or a container's settings, want the gateway to keep its files.
pub fn state_folder() -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("STATE_DIRECTORY")?).next().filter(|folder| folder != "")
}

impl Arguments {
    pub fn into_config(self, socket: Option<&Path>) -> Result<(Config, DaemonSettings)> {
        let (mut config, mut daemon) =
            self.config.as_deref().map(DaemonSettings::load).transpose()?.unwrap_or_default();
        if !self.interfaces.is_empty() {
            config.interfaces = self.interfaces;
        }
        config.link = self.link.unwrap_or(config.link);
        config.idle = self.idle.unwrap_or(config.idle);
        config.workers = self.workers.or(config.workers);
        config.cpus = self.cpus.map_or(config.cpus, |list| list.0);
        config.allow_list = self.allow_list.or(config.allow_list);
        config.socket_group = self.socket_group.or(config.socket_group);
        daemon.metrics = self.metrics.or(daemon.metrics);
        config.ethers = self.ethers.or(config.ethers);
        let kept_by_service = state_folder().map(|folder| folder.join("journal.sqlite"));
        daemon.journal = self
            .journal
            .or(daemon.journal)
            .or(kept_by_service)
            .filter(|_| daemon.journal_mib.is_none_or(|mib| mib.0 > 0));
        config.has_journal = daemon.journal.is_some();
        config.listen = self.listen.or(config.listen);
        if let Some(file) = self.controlhub_config.or(config.controlhub_config.take()) {
            for remark in &config.inherit_from_controlhub(&file)? {
                tracing::info!("{remark}");
            }
        }
        config.listen.get_or_insert(SocketAddrV4::new(Ipv4Addr::LOCALHOST, DEFAULT_PORT));
        if let Some(file) = self.connections.or(config.connections.take()) {
            config.board_ids = board_ids(&Connections::load(file)?, config.listen);
        }
        config.is_daemon = true;
        config.socket = socket.map(Path::to_owned).or(config.socket);
        if config.socket.is_none() && !self.check {
            config.socket = Some(socket_paths::for_gateway().map_err(|error| bad_input(error.to_string()))?);
        }
        if config.cpus.is_empty() {
            let available: Vec<_> = core_affinity::get_core_ids().iter().flatten().map(|core| core.id).collect();
            let near_card = config.interfaces.first().map(|name| cpus::near(name)).unwrap_or_default();
            config.cpus = cpus::for_workers(&available, &near_card, config.worker_count());
            config.workers = config.workers.or(Some(1));
        }
        Ok((config, daemon))
    }
}
