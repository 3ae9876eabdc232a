//! `serve`: the gateway as a daemon.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use crateway_core::Gateway;
use crateway_core::config::{Config, IdlePolicy, LinkChoice};
use crateway_proto::controlhub::wire::DEFAULT_PORT;
use crossbeam::channel::{self, RecvTimeoutError};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use crate::exit::{self, Exit};

/// How long jobs in flight get to end after SIGTERM. What is left is cancelled.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);
const HEALTH_INTERVAL: Duration = Duration::from_secs(1);
const MAX_CPU: usize = 1023;

#[derive(Args)]
pub struct Arguments {
    /// A TOML configuration file; flags override it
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
    /// Pin the workers to these CPUs, such as 2,4-6 [default: the last ones available]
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
}

#[derive(Clone)]
struct CpuList(Vec<usize>);

fn parse_cpus(text: &str) -> Result<CpuList, String> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
        (first <= last && last <= MAX_CPU).then_some(first..=last)
    };
    let ranges =
        text.split(',').map(range).collect::<Option<Vec<_>>>().ok_or("write CPU numbers and ranges, such as 2,4-6")?;
    Ok(CpuList(ranges.into_iter().flatten().collect()))
}

impl Arguments {
    fn into_config(self, socket: Option<&Path>) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        if !self.interfaces.is_empty() {
            config.interfaces = self.interfaces;
        }
        config.link = self.link.unwrap_or(config.link);
        config.idle = self.idle.unwrap_or(config.idle);
        config.workers = self.workers.or(config.workers);
        config.cpus = self.cpus.map_or(config.cpus, |list| list.0);
        config.allow_list = self.allow_list.or(config.allow_list);
        config.listen = self.listen.or(config.listen).or(Some(SocketAddrV4::new(Ipv4Addr::LOCALHOST, DEFAULT_PORT)));
        let default_socket = || crateway_queue::handshake::default_sockets().into_iter().next();
        config.socket = socket.map(Path::to_owned).or(config.socket).or_else(default_socket);
        if config.cpus.is_empty() {
            // The first CPUs tend to take the interrupts and the housekeeping.
            let available = core_affinity::get_core_ids().unwrap_or_default();
            config.cpus = available.iter().rev().take(config.worker_count()).map(|core| core.id).collect();
            config.workers = config.workers.or(Some(1));
        }
        Ok(config)
    }
}

pub fn run(arguments: Arguments, socket: Option<&Path>) -> Result<Exit> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    crateway_core::os::raise_descriptor_limit();
    let signals = watch_signals()?;
    let config = arguments.into_config(socket)?;
    let job_socket = config.socket.clone().unwrap_or_default();
    let fronts = config.fronts.clone();
    let gateway = Gateway::start(config)?;
    let fronts = fronts.iter().map(|front| crateway_fronts::start(front, &job_socket)).collect::<Result<Vec<_>>>()?;
    let is_whole = || gateway.is_whole() && !fronts.iter().any(|front| front.is_finished());
    exit::print(|out| writeln!(out, "{}", ready_line(&gateway, &job_socket)))?;
    loop {
        match signals.recv_timeout(HEALTH_INTERVAL) {
            Ok(SIGHUP) => match gateway.reload_allow_list() {
                Ok(()) => info!("allow-list reloaded"),
                Err(fault) => error!("the old allow-list stays in force: {fault}"),
            },
            Ok(_) | Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => ensure!(is_whole(), "a thread has died; this is a bug"),
        }
    }
    info!("stopping");
    if !gateway.drain(DRAIN_PATIENCE) {
        warn!("cancelling the jobs that are still open");
    }
    Ok(Exit::Success)
}

fn watch_signals() -> Result<channel::Receiver<i32>> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    let (sender, receiver) = channel::unbounded();
    std::thread::Builder::new().spawn(move || signals.forever().try_for_each(|signal| sender.send(signal)))?;
    Ok(receiver)
}

fn ready_line(gateway: &Gateway, socket: &Path) -> String {
    let links: Vec<_> = gateway
        .interfaces()
        .iter()
        .map(|interface| format!("interface={} link={}", interface.name, interface.link))
        .collect();
    let links = if links.is_empty() { "link=socket".to_owned() } else { links.join(" ") };
    let listen = gateway.controlhub().map(|address| format!(" listen={address}")).unwrap_or_default();
    format!("ready {links}{listen} socket={}", socket.display())
}
