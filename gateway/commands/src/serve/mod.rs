//! `serve`: the gateway as a daemon.

mod arguments;
mod log;
mod replace;
mod running;
mod starter;
mod systemd;

use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
pub use arguments::Arguments;
use crateway_core::config::{BoardRules, Config, FileError};
use crateway_core::inheritance::Inheritance;
use crateway_core::status::DropCause;
use crateway_fronts::Fronts;
use crateway_fronts::desk::reservations;
use crateway_fronts::settings::DaemonSettings;
use crateway_os::privileges;
use crossbeam::channel::{self, Receiver};
use log::Log;
use replace::{Predecessor, Successor};
use running::{Running, beside_socket, reservations_file};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;
use starter::Starter;
use tracing::{error, info, warn};

use crate::exit::{self, Exit};

/// Within the 90 s that systemd gives a service to start.
const LATE_CARD_PATIENCE: Duration = Duration::from_secs(30);
const HEALTH_INTERVAL: Duration = Duration::from_secs(1);
/// The unit has systemd send it for a restart, and SIGTERM for a stop.
const RESTART: i32 = SIGUSR2;

/// What the main thread waits for.
enum Event {
    Signal(i32),
    Successor(Successor),
}

struct Daemon {
    /// With the `[[board]]` sections as they were last loaded.
    config: Config,
    settings: Arc<DaemonSettings>,
    /// The file's other settings as they were at the start, in a form that can be compared.
    fixed_settings: Option<String>,
    starter: Starter,
    log: Log,
}

pub fn run(arguments: Arguments, socket: Option<&Path>) -> Result<Exit> {
    let (only_checks, replaces) = (arguments.check, arguments.replace);
    let stored = if only_checks { Ok(Inheritance::default()) } else { systemd::take_stored() };
    let log = Log::start(arguments.log_format, arguments.log_level)?;
    let stored = stored.inspect_err(|error| warn!("cannot go on from the gateway before: {error}")).unwrap_or_default();
    crateway_os::raise_descriptor_limit();
    // A limit on the size of files then fails the journal's write, as a full disk does, and does not kill the process.
    signal_hook::flag::register(SIGXFSZ, Default::default())?;
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, RESTART])?;
    let (config, settings) = arguments.into_config(socket)?;
    // What can be known to be wrong costs the old gateway's clients no pause.
    if only_checks || replaces {
        crateway_core::check_settings(&config)?;
        Fronts::check(&settings)?;
    }
    if only_checks {
        return exit::print(|out| writeln!(out, "The configuration is valid.")).map(|()| Exit::Success);
    }
    if systemd::is_supervising() && wait_for_interfaces(&config.interfaces, &mut signals).is_break() {
        return Ok(Exit::Success);
    }
    let fixed_settings = config.file.as_deref().and_then(|file| read_for_reload(file).ok()).map(|(_, fixed)| fixed);
    let daemon = Daemon { config, settings: settings.into(), fixed_settings, starter: Starter::new()?, log };
    let replace_socket = beside_socket(&daemon.config, "replace");
    let mut taken_over = None;
    if replaces {
        reservations::load(&reservations_file(&daemon.config))?;
        taken_over = Predecessor::take_over(&replace_socket).context("cannot replace the running gateway")?;
    }
    let (predecessor, inherited) = taken_over.unzip();
    let mut successors = None;
    // This drops privileges, so no other thread that has any may start before it.
    let running = Running::start(&daemon.config, &daemon.settings, inherited.unwrap_or(stored), || {
        if let Some(predecessor) = predecessor {
            predecessor.dismiss();
        }
        successors =
            replace::listen(&replace_socket).inspect_err(|error| warn!("--replace will not work: {error}")).ok();
    })?;
    daemon.starter.keep_only(running.gateway.capabilities())?;
    let events = privileges::without(|| gather_events(signals, successors))??;
    exit::print(|out| writeln!(out, "{}", running.ready_line))?;
    systemd::tell(&[NotifyState::Ready, NotifyState::Status(&running.ready_line)]);
    daemon.serve(running, &events).map(|()| Exit::Success)
}

impl Daemon {
    fn serve(mut self, mut running: Running, events: &Receiver<Event>) -> Result<()> {
        let watchdog = sd_notify::watchdog_enabled();
        loop {
            match events.recv_timeout(watchdog.map_or(HEALTH_INTERVAL, |limit| HEALTH_INTERVAL.min(limit / 3))) {
                Ok(Event::Signal(SIGHUP)) => self.reload(&running),
                Ok(Event::Signal(RESTART)) if systemd::is_supervising() => {
                    info!("restarting");
                    let (inheritance, _leaving) = running.hand_over();
                    return systemd::store(&inheritance).context("cannot leave the connections with systemd");
                }
                Ok(Event::Signal(_)) => break,
                Ok(Event::Successor(successor)) if systemd::is_supervising() => {
                    successor.refuse("it is a service of systemd's; use `systemctl restart`");
                }
                Ok(Event::Successor(mut successor)) => {
                    if successor.accept() {
                        let Some(again) = self.give_way(running, successor)? else { return Ok(()) };
                        running = again;
                    }
                }
                Err(_) => {}
            }
            running.gateway.handle().count_drops(DropCause::LogFull, self.log.take_lost_lines());
            ensure!(running.gateway.is_whole() && running.fronts.are_whole(), "a thread has died");
            if watchdog.is_some() && running.gateway.responds() {
                systemd::tell(&[NotifyState::Watchdog]);
            }
        }
        info!("stopping");
        systemd::tell(&[NotifyState::Stopping]);
        let _ = std::fs::remove_file(beside_socket(&self.config, "replace"));
        running.stop();
        Ok(())
    }

    /// None if the successor serves. Otherwise this gateway has started again.
    fn give_way(&self, running: Running, successor: Successor) -> Result<Option<Running>> {
        info!("handing over to a new gateway");
        let (inheritance, leaving) = running.hand_over();
        if successor.takes(&inheritance) {
            drop(inheritance);
            return Ok(None);
        }
        warn!("the new gateway has not started, so this one goes on");
        let (config, settings) = (self.config.clone(), self.settings.clone());
        let running = self.starter.run(move || Running::start(&config, &settings, inheritance, || {}))?;
        drop(leaving);
        running.map(Some)
    }

    /// A fault in one file does not keep the others from being read.
    fn reload(&mut self, Running { gateway, ready_line, .. }: &Running) {
        let mut results = vec![("allow-list", gateway.reload_allow_list())];
        if self.config.ethers.is_some() {
            results.push(("ethers file", gateway.reload_ethers()));
        }
        let boards = self.config.file.as_deref().map(read_for_reload).transpose().map(|read| {
            let Some((mut rules, fixed)) = read else { return };
            if self.fixed_settings != Some(fixed) {
                warn!("other settings have changed too, and they need a restart");
            }
            rules.inherited = self.config.boards.inherited;
            gateway.set_board_rules(rules.clone());
            self.config.boards = rules;
        });
        results.push(("set of [[board]] sections", boards));
        let mut status = ready_line.clone();
        for (what, result) in results {
            match result {
                Ok(()) => info!("{what} reloaded"),
                Err(fault) => {
                    status = format!("reloading failed, and the old {what} stays in force: {fault}");
                    error!("{status}");
                }
            }
        }
        systemd::tell(&[NotifyState::Status(&crateway_text::printable(&status))]);
    }
}

/// A file's `[[board]]` sections, and its other settings in a form that can be compared.
fn read_for_reload(file: &Path) -> Result<(BoardRules, String), FileError> {
    let (mut config, daemon): (Config, _) = DaemonSettings::load(file)?;
    Ok((std::mem::take(&mut config.boards), format!("{config:?} {daemon:?}")))
}

/// At boot, a card's driver may load after the service has started. It breaks if it is told to stop.
fn wait_for_interfaces(names: &[String], signals: &mut Signals) -> ControlFlow<()> {
    let began = Instant::now();
    while let Some(name) = names.iter().find(|name| crateway_os::interface_index(name).is_err())
        && began.elapsed() < LATE_CARD_PATIENCE
    {
        systemd::tell(&[NotifyState::Status(&format!("waiting for the interface {name:?}"))]);
        std::thread::sleep(Duration::from_millis(200));
        if signals.pending().any(|signal| signal != SIGHUP) {
            return ControlFlow::Break(());
        }
    }
    ControlFlow::Continue(())
}

fn gather_events(mut signals: Signals, successors: Option<UnixListener>) -> Result<Receiver<Event>> {
    let (sender, events) = channel::unbounded();
    let for_signals = sender.clone();
    std::thread::Builder::new()
        .spawn(move || signals.forever().try_for_each(|signal| for_signals.send(Event::Signal(signal))).is_ok())?;
    let Some(listener) = successors else { return Ok(events) };
    std::thread::Builder::new().spawn(move || {
        for stream in listener.incoming() {
            match stream.map(Successor::admit) {
                Ok(Some(successor)) => _ = sender.send(Event::Successor(successor)),
                Ok(None) => {}
                // There is no descriptor left just now.
                Err(_) => std::thread::sleep(HEALTH_INTERVAL),
            }
        }
    })?;
    Ok(events)
}
