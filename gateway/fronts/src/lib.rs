//! The ports that the daemon serves on threads of their own: the desk, metrics, the ControlHub port behind
//! TLS, and the fronts for existing clients of one board. Such a front is an ordinary client of the
//! job queue, so it shares the board fairly and under the same rules as everyone else.
//!
//! This crate is internal.

pub mod desk;
mod e2bus;
pub mod etherbone;
mod listener;
pub mod litex;
mod metrics;
mod peers;
mod relay;
pub mod scrape;
pub mod settings;
pub mod tcp;
mod threads;
mod tls;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use crateway::Board;
use crateway_core::Handle;
use crateway_core::inheritance::Inheritance;
use desk::Services;
use listener::{Listener, Ports};
use settings::{DaemonSettings, FrontKind, FrontSettings};
use threads::Run;
pub use threads::RunningFronts;
use tls::Tls;

/// Bound, and not yet serving. So every file is read and every port taken before privileges are dropped.
pub struct Fronts {
    runs: Vec<Run>,
    pub metrics: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
}

impl Fronts {
    /// Takes no port. The keys of ZeroMQ fronts are not read.
    pub fn check(settings: &DaemonSettings) -> Result<()> {
        let tls = settings.tls.as_ref().map(Tls::load).transpose()?;
        for front in &settings.fronts {
            check(front, tls.as_ref()).with_context(|| format!("the front at {:?}", front.listen))?;
        }
        Ok(())
    }

    /// Also returns the listeners that the next gateway can be given.
    pub fn bind(settings: &DaemonSettings, inherited: &Inheritance) -> Result<(Fronts, Inheritance)> {
        let mut ports = Ports { inherited, bequest: Inheritance::default() };
        let mut fronts = Fronts { runs: Vec::new(), metrics: None, tls: None };
        let tls = settings.tls.as_ref().map(Tls::load).transpose()?;
        if let Some(address) = settings.metrics {
            let listener = Listener::bind(address, &mut ports).context("the metrics port")?;
            fronts.metrics = Some(listener.address);
            fronts.runs.push(metrics::serve(listener));
        }
        if let Some((address, tls)) = settings.tls.as_ref().and_then(|tls| tls.listen).zip(tls.clone()) {
            let listener = Listener::bind(address, &mut ports).context("the TLS port")?;
            fronts.tls = Some(listener.address);
            fronts.runs.push(tls.serve_controlhub(listener));
        }
        for front in &settings.fronts {
            fronts
                .bind_one(front, tls.as_ref(), &mut ports)
                .with_context(|| format!("the front at {:?}", front.listen))?;
        }
        Ok((fronts, ports.bequest))
    }

    fn bind_one(&mut self, front: &FrontSettings, tls: Option<&Tls>, ports: &mut Ports) -> Result<()> {
        let (board, tls) = check(front, tls)?;
        match &front.kind {
            &FrontKind::Etherbone { udp, .. } => {
                let (run, address) = tcp::bind(&front.listen, board.clone(), tls, etherbone::serve, ports)?;
                self.runs.push(run);
                if udp {
                    self.runs.push(etherbone::udp::bind(address, board)?);
                }
            }
            &FrontKind::Litex { greeting, .. } => {
                let serve = if greeting { litex::greet_and_serve } else { litex::serve };
                self.runs.push(tcp::bind(&front.listen, board, tls, serve, ports)?.0);
            }
            FrontKind::E2busZmq(settings) => self.runs.extend(e2bus::bind(&front.listen, settings, board)?),
        }
        Ok(())
    }

    pub fn start(mut self, gateway: &Handle, services: Services) -> Result<RunningFronts> {
        self.runs.push(desk::serve(services));
        Ok(RunningFronts::start(self.runs, gateway)?)
    }
}

/// Returns its board, and its TLS settings if it has any.
fn check(front: &FrontSettings, tls: Option<&Tls>) -> Result<(Board, Option<Tls>)> {
    let tls = match front.kind {
        FrontKind::E2busZmq(_) => e2bus::libzmq::load().map(|()| None)?,
        FrontKind::Etherbone { tls: false, .. } | FrontKind::Litex { tls: false, .. } => None,
        _ => Some(tls.cloned().ok_or_else(|| bad_setting("tls needs a [tls] section"))?),
    };
    let board = Board::new(&front.board)?;
    if board.gateway().is_some() && !board.is_behind_hub() {
        return Err(bad_setting("a front serves only a board of its own gateway; put it on that host"));
    }
    Ok((board, tls))
}

fn bad_setting(cause: impl Into<String>) -> anyhow::Error {
    crateway::Error::Input(cause.into()).into()
}
