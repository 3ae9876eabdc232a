//! All that runs while the daemon serves: the core, the fronts and the journal.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use crateway_core::Runtime;
use crateway_core::config::Config;
use crateway_core::inheritance::Inheritance;
use crateway_fronts::desk::{Services, reservations};
use crateway_fronts::settings::DaemonSettings;
use crateway_fronts::{Fronts, RunningFronts};
use crateway_journal::Journal;
use crateway_os::privileges;

use super::arguments::state_folder;

/// How long jobs in flight get to end, or to come to a place from which the next gateway can go on. What is left is cancelled.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);
/// In a hand-over. After that the next gateway starts, and records a gap that may be empty.
const JOURNAL_PATIENCE: Duration = Duration::from_millis(150);
const USUAL_JOURNAL_MIB: u64 = 1024;

/// Its parts stop in the order of its fields, so that the fronts pass on the last reports and the journal has the last writes.
pub struct Running {
    pub gateway: Runtime,
    pub fronts: RunningFronts,
    journal: Option<Journal>,
    /// The fronts' listeners, for the next gateway to inherit.
    bequest: Inheritance,
    pub ready_line: String,
}

/// What is left after a hand-over. Dropping it waits a moment for the last words to remote clients, and for the disk.
pub struct Leaving {
    _fronts: RunningFronts,
    _journal: Option<Journal>,
}

/// A file beside the job socket.
pub fn beside_socket(config: &Config, extension: &str) -> PathBuf {
    config.socket.clone().unwrap_or_default().with_added_extension(extension)
}

pub fn reservations_file(config: &Config) -> PathBuf {
    state_folder().map_or_else(|| beside_socket(config, "reservations"), |folder| folder.join("reservations.json"))
}

impl Running {
    /// It drops the calling thread's privileges. `commit` is called once nothing is likely to fail any more, and before
    /// any inherited connection is touched.
    pub fn start(
        config: &Config,
        settings: &DaemonSettings,
        inherited: Inheritance,
        commit: impl FnOnce(),
    ) -> Result<Running> {
        let reservations_file = reservations_file(config);
        let reservations = reservations::load(&reservations_file)?;
        let (fronts, bequest) = Fronts::bind(settings, &inherited)?;
        let mut gateway = Runtime::start_from(config.clone(), &inherited, reservations)?;
        commit();
        gateway.adopt(inherited);
        let ready_line = ready_line(&gateway, &fronts, config.socket.as_deref().unwrap_or(Path::new("")));
        let (handle, records) = (gateway.handle().clone(), gateway.take_records());
        let (fronts, journal) = privileges::without(|| {
            let most_bytes = settings.journal_mib.map_or(USUAL_JOURNAL_MIB, |mib| mib.0 as u64) << 20;
            let journal = settings
                .journal
                .as_ref()
                .map(|file| Journal::start(file, most_bytes, records, handle.clone()))
                .transpose()?;
            let notes = journal.as_ref().map(Journal::notes);
            let services =
                Services { config: config.clone(), journal: notes, reservations_file, probe: crate::probe::for_desk };
            anyhow::Ok((fronts.start(&handle, services)?, journal))
        })??;
        Ok(Running { gateway, fronts, journal, bequest, ready_line })
    }

    pub fn stop(self) {
        if !self.gateway.drain(DRAIN_PATIENCE) {
            tracing::warn!("cancelling the jobs that are still open");
        }
    }

    /// When this returns, nothing of it speaks to a board any more.
    pub fn hand_over(self) -> (Inheritance, Leaving) {
        let Running { gateway, mut fronts, mut journal, bequest, .. } = self;
        let handle = gateway.handle().clone();
        fronts.stop_listening();
        let mut inheritance = gateway.hand_over(DRAIN_PATIENCE);
        // Callers that the desk has not taken yet are cut off. They call again, and reach the next gateway.
        drop(handle.take_callers());
        if let Some(journal) = &mut journal {
            journal.finish(JOURNAL_PATIENCE);
        }
        inheritance.add_all(bequest);
        (inheritance, Leaving { _fronts: fronts, _journal: journal })
    }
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
