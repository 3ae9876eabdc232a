//! `serve`: the gateway as a daemon.

mod arguments;
mod log;

use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub use arguments::Arguments;
use crateway_core::Runtime;
use crateway_core::config::{BoardRules, Config, FileError};
use crateway_fronts::Fronts;
use crateway_fronts::settings::DaemonSettings;
use crateway_os::privileges;
use crossbeam::channel::{self, RecvTimeoutError};
use log::Log;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use crate::exit::{self, Exit};

/// How long jobs in flight get to end after SIGTERM. What is left is cancelled.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);
/// Within the 90 s that systemd gives a service to start.
const LATE_CARD_PATIENCE: Duration = Duration::from_secs(30);
const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

pub fn run(arguments: Arguments, socket: Option<&Path>) -> Result<Exit> {
    let mut log = Log::start(arguments.log_format, arguments.log_level)?;
    crateway_os::raise_descriptor_limit();
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    let only_checks = arguments.check;
    let (config, daemon) = arguments.into_config(socket)?;
    if only_checks {
        crateway_core::check_settings(&config)?;
        Fronts::check(&daemon)?;
        return exit::print(|out| writeln!(out, "The configuration is valid.")).map(|()| Exit::Success);
    }
    if std::env::var_os("NOTIFY_SOCKET").is_some() && wait_for_interfaces(&config.interfaces, &mut signals).is_break() {
        return Ok(Exit::Success);
    }
    let job_socket = config.socket.clone().unwrap_or_default();
    let fronts = Fronts::bind(&daemon)?;
    let file = config.file.clone();
    let fixed_settings = file.as_deref().and_then(|file| read_for_reload(file).ok()).map(|(_, fixed)| fixed);
    // This drops privileges, so no thread that has any may start before it.
    let gateway = Runtime::start(config)?;
    let ready = ready_line(&gateway, &fronts, &job_socket);
    let (signals, fronts) = privileges::without(|| anyhow::Ok((forward(signals)?, fronts.start(gateway.handle())?)))??;
    exit::print(|out| writeln!(out, "{ready}"))?;
    tell_systemd(&[NotifyState::Ready, NotifyState::Status(&ready)]);

    let watchdog = sd_notify::watchdog_enabled();
    loop {
        match signals.recv_timeout(watchdog.map_or(HEALTH_INTERVAL, |limit| HEALTH_INTERVAL.min(limit / 3))) {
            Ok(SIGHUP) => reload(&gateway, &ready, file.as_deref().zip(fixed_settings.as_deref())),
            Ok(_) | Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {}
        }
        gateway.handle().count_lost_log_lines(log.take_lost_lines());
        ensure!(gateway.is_whole() && fronts.are_whole(), "a thread has died");
        if watchdog.is_some() && gateway.responds() {
            tell_systemd(&[NotifyState::Watchdog]);
        }
    }
    info!("stopping");
    tell_systemd(&[NotifyState::Stopping]);
    if !gateway.drain(DRAIN_PATIENCE) {
        warn!("cancelling the jobs that are still open");
    }
    // In this order, so that the fronts still pass on the last reports.
    drop(gateway);
    drop(fronts);
    Ok(Exit::Success)
}

/// A file's `[[board]]` sections, and its other settings in a form that can be compared.
fn read_for_reload(file: &Path) -> Result<(BoardRules, String), FileError> {
    let (mut config, daemon): (Config, _) = DaemonSettings::load(file)?;
    Ok((std::mem::take(&mut config.boards), format!("{config:?} {daemon:?}")))
}

/// `file` comes with its fixed settings as they were at the start. A fault in one file does not keep the other from being read.
fn reload(gateway: &Runtime, ready: &str, file: Option<(&Path, &str)>) {
    let reload_boards = || {
        let Some((file, fixed_at_start)) = file else { return Ok(()) };
        let (rules, fixed) = read_for_reload(file)?;
        if fixed != fixed_at_start {
            warn!("other settings have changed too, and they need a restart");
        }
        gateway.set_board_rules(rules);
        Ok(())
    };
    let mut status = ready.to_owned();
    for (what, result) in [("allow-list", gateway.reload_allow_list()), ("set of [[board]] sections", reload_boards())]
    {
        match result {
            Ok(()) => info!("{what} reloaded"),
            Err(fault) => {
                status = format!("reloading failed, and the old {what} stays in force: {fault}");
                error!("{status}");
            }
        }
    }
    tell_systemd(&[NotifyState::Status(&crateway_text::printable(&status))]);
}

/// At boot, a card's driver may load after the service has started. It breaks if it is told to stop.
fn wait_for_interfaces(names: &[String], signals: &mut Signals) -> ControlFlow<()> {
    let began = Instant::now();
    while let Some(name) = names.iter().find(|name| crateway_os::interface_index(name).is_err())
        && began.elapsed() < LATE_CARD_PATIENCE
    {
        tell_systemd(&[NotifyState::Status(&format!("waiting for the interface {name:?}"))]);
        std::thread::sleep(Duration::from_millis(200));
        if signals.pending().any(|signal| signal != SIGHUP) {
            return ControlFlow::Break(());
        }
    }
    ControlFlow::Continue(())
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
