//! The ports that the daemon serves on threads of their own: metrics, the ControlHub port behind
//! TLS, and the fronts for existing clients of one board. Such a front is an ordinary client of the
//! job queue, so it shares the board fairly and under the same rules as everyone else.
//!
//! This crate is internal.

mod e2bus;
pub mod etherbone;
mod listener;
pub mod litex;
mod metrics;
mod relay;
pub mod scrape;
pub mod tcp;
mod tls;

use std::net::SocketAddr;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use crateway::Board;
use crateway_core::Handle;
use crateway_core::config::{Config, FrontConfig, FrontKind};
use listener::Listener;
use tls::Tls;

type Run = Box<dyn FnOnce(Handle) -> Result<()> + Send>;

/// Bound, and not yet serving. So every file is read and every port taken before privileges are dropped.
pub struct Fronts {
    runs: Vec<Run>,
    pub metrics: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
}

impl Fronts {
    /// Takes no port. The keys of ZeroMQ fronts are not read.
    pub fn check(config: &Config) -> Result<()> {
        let tls = config.tls.as_ref().map(Tls::load).transpose()?;
        config.fronts.iter().try_for_each(|front| {
            check(front, tls.as_ref()).map(drop).with_context(|| format!("the front at {:?}", front.listen()))
        })
    }

    pub fn bind(config: &Config) -> Result<Fronts> {
        let mut fronts = Fronts { runs: Vec::new(), metrics: None, tls: None };
        let tls = config.tls.as_ref().map(Tls::load).transpose()?;
        if let Some(address) = config.metrics {
            let listener = Listener::bind(address).context("the metrics port")?;
            fronts.metrics = Some(listener.address);
            fronts.runs.push(metrics::serve(listener));
        }
        if let Some((address, tls)) = config.tls.as_ref().and_then(|tls| tls.listen).zip(tls.clone()) {
            let listener = Listener::bind(address).context("the TLS port")?;
            fronts.tls = Some(listener.address);
            fronts.runs.push(tls.serve_controlhub(listener));
        }
        for front in &config.fronts {
            fronts
                .runs
                .extend(bind(front, tls.as_ref()).with_context(|| format!("the front at {:?}", front.listen()))?);
        }
        Ok(fronts)
    }

    /// They run for as long as the process does.
    pub fn start(self, gateway: &Handle) -> Result<Vec<JoinHandle<()>>> {
        let start = |run: Run| {
            let gateway = gateway.clone();
            spawn(move || run(gateway).unwrap_or_else(|error| tracing::error!("a front has stopped: {error:#}")))
        };
        self.runs.into_iter().map(start).collect()
    }
}

/// Returns its board, and its TLS settings if it has any.
fn check(config: &FrontConfig, tls: Option<&Tls>) -> Result<(Board, Option<Tls>)> {
    let is_zmq = config.kind == FrontKind::E2busZmq;
    for (key, is_given, is_allowed) in [
        ("interrupts", config.interrupts.is_some(), is_zmq),
        ("curve_secret_key", config.curve_secret_key.is_some(), is_zmq),
        ("curve_client_keys", config.curve_client_keys.is_some(), is_zmq),
        ("greeting", config.greeting.is_some(), config.kind == FrontKind::Litex),
        // UDP would let in clients that TLS keeps out.
        ("udp", config.udp == Some(true), config.kind == FrontKind::Etherbone && !config.tls),
        ("tls", config.tls, !is_zmq),
    ] {
        if is_given && !is_allowed {
            return Err(bad_setting(format!("{key} does not go with this kind of front")));
        }
    }
    if is_zmq {
        e2bus::libzmq::load()?;
    }
    let tls = config.tls.then(|| tls.cloned().ok_or_else(|| bad_setting("tls needs a [tls] section"))).transpose()?;
    Ok((Board::new(&config.board)?, tls))
}

fn bind(config: &FrontConfig, tls: Option<&Tls>) -> Result<Vec<Run>> {
    let (board, tls) = check(config, tls)?;
    Ok(match config.kind {
        FrontKind::Etherbone => {
            let (tcp, address) = tcp::bind(config, board.clone(), tls, etherbone::serve)?;
            let udp = config.udp.unwrap_or(!config.tls).then(|| etherbone::udp::bind(address, board)).transpose()?;
            [tcp].into_iter().chain(udp).collect()
        }
        FrontKind::Litex => vec![tcp::bind(config, board, tls, litex::serve)?.0],
        FrontKind::E2busZmq => vec![e2bus::bind(config, board)?],
    })
}

fn spawn(run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    Ok(std::thread::Builder::new().name("crateway-front".to_owned()).spawn(run)?)
}

fn bad_setting(cause: impl Into<String>) -> anyhow::Error {
    crateway::Error::Input(cause.into()).into()
}
