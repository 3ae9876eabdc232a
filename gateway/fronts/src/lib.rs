//! Ports for the existing clients of one board. Each front is a thread and an ordinary client of
//! the job queue, so it shares the board fairly and under the same rules as everyone else.
//!
//! This crate is internal.

mod e2bus;
mod etherbone;
mod litex;
mod log;
mod tcp;

use std::path::Path;

use anyhow::{Context, Result};
use crateway::{Board, Gateway};
use crateway_core::config::{FrontConfig, FrontKind};

/// Returns once the front listens. It runs for as long as the process does.
pub fn start(config: &FrontConfig, job_socket: &Path) -> Result<std::thread::JoinHandle<()>> {
    let start = || {
        let (board, gateway) = (Board::new(&config.board)?, Gateway::connect_to(job_socket)?);
        let has_zmq_keys = config.interrupts.is_some() || config.curve_secret_key.is_some();
        if (has_zmq_keys && config.kind != FrontKind::E2busZmq)
            || (config.greeting.is_some() && config.kind != FrontKind::Litex)
        {
            return Err(bad_setting(
                "interrupts and curve_secret_key go only with e2bus-zmq, and greeting only with litex",
            ));
        }
        let run = match config.kind {
            FrontKind::Etherbone => tcp::bind(config, board, gateway, etherbone::serve)?,
            FrontKind::Litex => tcp::bind(config, board, gateway, litex::serve)?,
            FrontKind::E2busZmq => e2bus::bind(config, board, gateway)?,
        };
        anyhow::Ok(std::thread::Builder::new().name("crateway-front".to_owned()).spawn(run)?)
    };
    start().with_context(|| format!("the front at {:?}", config.listen))
}

type Run = Box<dyn FnOnce() + Send>;

fn bad_setting(cause: impl Into<String>) -> anyhow::Error {
    crateway::Error::Input(cause.into()).into()
}
