//! `serve`: the gateway as a daemon.

mod arguments;
mod log;

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
pub use arguments::Arguments;
use crateway_core::Runtime;
use crateway_core::os::privileges;
use crateway_fronts::Fronts;
use crossbeam::channel::{self, RecvTimeoutError};
use log::Log;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use crate::exit::{self, Exit};

/// How long jobs in flight get to end after SIGTERM. What is left is cancelled.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);
/// After the last job, the fronts' threads get this long to send their replies.
const LAST_REPLIES: Duration = Duration::from_millis(50);
const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

pub fn run(arguments: Arguments, socket: Option<&Path>) -> Result<Exit> {
    let mut log = Log::start(arguments.log_format, arguments.log_level)?;
    crateway_core::os::raise_descriptor_limit();
    let signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    let only_checks = arguments.check;
    let config = arguments.into_config(socket)?;
    if only_checks {
        crateway_core::check_settings(&config)?;
        Fronts::check(&config)?;
        return exit::print(|out| writeln!(out, "The configuration is valid.")).map(|()| Exit::Success);
    }
    let job_socket = config.socket.clone().unwrap_or_default();
    let fronts = Fronts::bind(&config)?;
    // This drops privileges, so no thread that has any may start before it.
    let gateway = Runtime::start(config)?;
    let ready = ready_line(&gateway, &fronts, &job_socket);
    let (signals, fronts) = privileges::without(|| anyhow::Ok((forward(signals)?, fronts.start(gateway.handle())?)))??;
    exit::print(|out| writeln!(out, "{ready}"))?;
    tell_systemd(&[NotifyState::Ready, NotifyState::Status(&ready)]);

    let watchdog = sd_notify::watchdog_enabled();
    loop {
        match signals.recv_timeout(watchdog.map_or(HEALTH_INTERVAL, |limit| HEALTH_INTERVAL.min(limit / 3))) {
            Ok(SIGHUP) => match gateway.reload_allow_list() {
                Ok(()) => info!("allow-list reloaded"),
                Err(fault) => error!("the old allow-list stays in force: {fault}"),
            },
            Ok(_) | Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {}
        }
        gateway.handle().count_lost_log_lines(log.take_lost_lines());
        ensure!(gateway.is_whole() && !fronts.iter().any(|front| front.is_finished()), "a thread has died");
        if watchdog.is_some() && gateway.responds() {
            tell_systemd(&[NotifyState::Watchdog]);
        }
    }
    info!("stopping");
    tell_systemd(&[NotifyState::Stopping]);
    if !gateway.drain(DRAIN_PATIENCE) {
        warn!("cancelling the jobs that are still open");
    }
    drop(gateway);
    if !fronts.is_empty() {
        std::thread::sleep(LAST_REPLIES);
    }
    Ok(Exit::Success)
}

fn tell_systemd(state: &[NotifyState]) {
    sd_notify::notify(state).unwrap_or_else(|error| warn!("cannot notify systemd: {error}"));
}

fn forward(mut signals: Signals) -> Result<channel::Receiver<i32>> {
    let (sender, receiver) = channel::unbounded();
    std::thread::Builder::new().spawn(move || signals.forever().try_for_each(|signal| sender.send(signal)))?;
    Ok(receiver)
}

fn ready_line(gateway: &Runtime, fronts: &Fronts, socket: &Path) -> String {
    let links: Vec<_> = gateway
        .interfaces()
        .iter()
        .map(|interface| format!("interface={} link={}", interface.name, interface.link))
        .collect();
    let links = if links.is_empty() { "link=socket".to_owned() } else { links.join(" ") };
    let ports = [("listen", gateway.controlhub().map(Into::into)), ("tls", fronts.tls), ("metrics", fronts.metrics)];
    let ports: String = ports.iter().filter_map(|(name, address)| Some(format!(" {name}={}", (*address)?))).collect();
    format!("ready {links}{ports} socket={}", socket.display())
}
