//! Making and ending reservations, and the file in which they outlive a restart.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::PoisonError;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use crateway::FileError;
use crateway_core::reservations::{Reservation, Reservations};
use crateway_core::{Identity, User};
use crateway_journal::{Entry, Kind};
use crateway_proto::target::Target;
use serde::{Deserialize, Serialize};

use super::Desk;

const VERSION: u32 = 1;
/// That a reservation may last.
pub const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_WHY_BYTES: usize = 500;
const MAX_RESERVATIONS: usize = 65_536;
const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    version: u32,
    reservations: T,
}

#[derive(Serialize, Deserialize)]
struct StoredReservation {
    board: Target,
    holder: User,
    holder_name: String,
    why: String,
    /// In RFC 3339.
    until: String,
}

/// There are none if there is no file.
pub fn load(path: &Path) -> Result<Reservations, FileError> {
    if !path.exists() {
        return Ok(Reservations::default());
    }
    let fault = |cause: &dyn std::fmt::Display| {
        FileError::of(path, format!("{cause}; to end all reservations, remove this file"))
    };
    let text = crateway_text::read_text(path, MAX_FILE_BYTES)?;
    let stored: Stored<serde_json::Value> = serde_json::from_str(&text).map_err(|error| fault(&error))?;
    if stored.version != VERSION {
        return Err(fault(&format!("it is of version {}, from a later release", stored.version)));
    }
    let reservation = |StoredReservation { board, holder, holder_name, why, until }| {
        let until = humantime::parse_rfc3339(&until).map_err(|error| fault(&error))?;
        Ok(Reservation { target: board, holder, holder_name, why, until })
    };
    Vec::deserialize(stored.reservations).map_err(|error| fault(&error))?.into_iter().map(reservation).collect()
}

/// The old file stays whole until the new one is on the disk.
fn save(path: &Path, reservations: &Reservations) -> Result<()> {
    let stored = |it: &Reservation| StoredReservation {
        board: it.target,
        holder: it.holder.clone(),
        holder_name: it.holder_name.clone(),
        why: it.why.clone(),
        until: humantime::format_rfc3339_millis(it.until).to_string(),
    };
    let reservations: Vec<_> = reservations.in_force().into_iter().map(stored).collect();
    let path = std::path::absolute(path)?;
    let file = tempfile::NamedTempFile::new_in(path.parent().context("it has no folder")?)?;
    let mut writer = BufWriter::new(file.as_file());
    serde_json::to_writer_pretty(&mut writer, &Stored { version: VERSION, reservations })?;
    writer.flush()?;
    drop(writer);
    file.as_file().sync_data()?;
    Ok(file.persist(path).map(drop)?)
}

fn in_words(held: &Reservation) -> String {
    let until = humantime::format_rfc3339_seconds(held.until);
    format!("by {} until {until}: {}", held.holder_name, held.why)
}

impl Desk {
    pub(super) fn reserve(&self, client: &Identity, boards: &[Target], time: Duration, why: &str) -> Result<()> {
        self.check_may_write(client, "reserve a board")?;
        self.check_serves(boards)?;
        ensure!(!time.is_zero() && time <= LONGEST, "a reservation lasts for some time, and 30 days at most");
        ensure!(!why.trim().is_empty(), "a reservation needs a reason, which others will see");
        ensure!(why.len() <= MAX_WHY_BYTES, "a reason has at most {MAX_WHY_BYTES} bytes");
        let holder_name = client.user.name();
        let until = SystemTime::now() + time;
        self.change_reservations(client, boards, |reservations, target| {
            if let Some(held) = reservations.of(&target.endpoint).filter(|held| held.holder != client.user) {
                bail!("{target} is reserved {}", in_words(held));
            }
            let reservation = Reservation {
                target,
                holder: client.user.clone(),
                holder_name: holder_name.clone(),
                why: why.to_owned(),
                until,
            };
            let detail = in_words(&reservation);
            reservations.insert(reservation);
            Ok(Some((Kind::Reserve, detail)))
        })
    }

    pub(super) fn release(&self, client: &Identity, boards: &[Target], breaks: bool) -> Result<()> {
        self.check_may_write(client, "release a board")?;
        // On a port, root may be a tunnel that passes anybody on.
        let is_root = client.user == User::Uid(0) && client.address.is_none();
        ensure!(!breaks || is_root, "only root on the gateway's host may break a reservation");
        self.change_reservations(client, boards, |reservations, target| {
            let Some(held) = reservations.of(&target.endpoint) else { return Ok(None) };
            let is_own = held.holder == client.user;
            ensure!(is_own || breaks, "{target} is reserved {}; root can end that with --break", in_words(held));
            let detail = format!("it was reserved {}", in_words(held));
            reservations.remove(&target.endpoint);
            Ok(Some((if is_own { Kind::Release } else { Kind::Break }, detail)))
        })
    }

    /// For all of the boards or none. `change` returns what the journal is to say.
    fn change_reservations(
        &self,
        client: &Identity,
        boards: &[Target],
        change: impl Fn(&mut Reservations, Target) -> Result<Option<(Kind, String)>>,
    ) -> Result<()> {
        let _only_one = self.reserving.lock().unwrap_or_else(PoisonError::into_inner);
        let mut reservations: Reservations = self.gateway.reservations().in_force().into_iter().cloned().collect();
        let user = client.user.name();
        let mut entries = Vec::new();
        for &board in boards {
            if let Some((kind, detail)) = change(&mut reservations, board)? {
                let (user, program) = (user.clone(), client.program.clone());
                entries.push(Entry { board: Some(board), user, program, detail: Some(detail), ..Entry::now(kind) });
            }
        }
        ensure!(
            reservations.in_force().len() <= MAX_RESERVATIONS,
            "the limit of {MAX_RESERVATIONS} reservations is reached"
        );
        // The next gateway may have read the file already.
        ensure!(!self.stop.comes_within(Duration::ZERO), "it is just restarting; try again");
        let file = &self.services.reservations_file;
        save(file, &reservations).with_context(|| format!("cannot keep the reservations in {}", file.display()))?;
        self.gateway.set_reservations(reservations)?;
        if let Some(journal) = &self.services.journal {
            for entry in entries {
                journal.add(entry);
            }
        }
        Ok(())
    }
}
