//! Snapshots: taking, comparing and restoring them.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::sync::OnceLock;

use crateway_plan::{RestoreOptions, Snapshot, SnapshotOptions};

use crate::arguments::{Text, Texts, required, set};
use crate::board::Boards;
use crate::findings::FindingsHandle;
use crate::gateway::GatewayHandle;
use crate::status::{Status, create, deliver, explain, free, guard, quietly};

/// The values of many boards' registers and fields, by name.
pub struct SnapshotHandle {
    snapshot: Snapshot,
    /// By board and register. It is made when a value is first asked for.
    values: OnceLock<HashMap<(String, String), u64>>,
}

impl From<Snapshot> for SnapshotHandle {
    fn from(snapshot: Snapshot) -> SnapshotHandle {
        SnapshotHandle { snapshot, values: OnceLock::new() }
    }
}

/// Reads all boards at once, and changes no setting. What cannot be read is recorded as such. `only` and `except` are
/// NULL, or names and patterns up to a NULL, as `crateway snapshot` takes them. The connection must have no job open.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_take(
    gateway: Option<&mut GatewayHandle>,
    boards: Boards,
    count: usize,
    only: Texts,
    except: Texts,
    blocks: bool,
    snapshot: Option<&mut MaybeUninit<*mut SnapshotHandle>>,
) -> Status {
    create(snapshot, || {
        let mut options = SnapshotOptions::default();
        options.only = only.all()?;
        options.except = except.all()?;
        options.blocks = blocks;
        Ok(Snapshot::take(&mut required(gateway, "the gateway")?.gateway, &boards.all(count)?, &options)?.into())
    })
}

/// Reads the registers that `older` has again, from those of its boards that are given.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_retake(
    older: Option<&SnapshotHandle>,
    gateway: Option<&mut GatewayHandle>,
    boards: Boards,
    count: usize,
    snapshot: Option<&mut MaybeUninit<*mut SnapshotHandle>>,
) -> Status {
    create(snapshot, || {
        let gateway = &mut required(gateway, "the gateway")?.gateway;
        Ok(required(older, "the snapshot")?.snapshot.retake(gateway, &boards.all(count)?)?.into())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_load(
    path: Text,
    snapshot: Option<&mut MaybeUninit<*mut SnapshotHandle>>,
) -> Status {
    create(snapshot, || Ok(Snapshot::load(required(path.path(), "the path")?)?.into()))
}

/// Only an older snapshot is replaced.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_save(snapshot: Option<&SnapshotHandle>, path: Text) -> Status {
    guard(|| Ok(required(snapshot, "the snapshot")?.snapshot.save(required(path.path(), "the path")?)?))
}

/// False if it has no such register, could not read it, or has a value of more than 64 bits for it.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_value(
    snapshot: Option<&SnapshotHandle>,
    board: Text,
    name: Text,
    value: Option<&mut MaybeUninit<u64>>,
) -> bool {
    quietly(|| {
        let SnapshotHandle { snapshot, values } = snapshot?;
        let values = values.get_or_init(|| {
            let readings = snapshot.readings();
            readings
                .filter_map(|(board, name, reading)| Some(((board.to_owned(), name.to_owned()), reading.raw()?)))
                .collect()
        });
        set(value, *values.get(&(board.text().ok()??.to_owned(), name.text().ok()??.to_owned()))?);
        Some(true)
    })
}

/// What differs in a newer snapshot, what only one of the two has, and what could not be read.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_diff(
    older: Option<&SnapshotHandle>,
    newer: Option<&SnapshotHandle>,
    findings: Option<&mut MaybeUninit<*mut FindingsHandle>>,
) -> Status {
    create(findings, || {
        let newer = &required(newer, "the newer snapshot")?.snapshot;
        Ok(FindingsHandle::new(&required(older, "the older snapshot")?.snapshot.diff(newer), &newer.left_out(), 0))
    })
}

/// Reads the boards, writes each word whose settings differ once, and reads those back. It returns the worst of the
/// boards' outcomes, and the findings say what differed before. Below 0 there are none. A dry run writes nothing, and
/// is done if every board could be read.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_restore(
    snapshot: Option<&SnapshotHandle>,
    gateway: Option<&mut GatewayHandle>,
    boards: Boards,
    count: usize,
    dry_run: bool,
    findings: Option<&mut MaybeUninit<*mut FindingsHandle>>,
) -> Status {
    deliver(findings, || {
        let mut options = RestoreOptions::default();
        options.dry_run = dry_run;
        let gateway = &mut required(gateway, "the gateway")?.gateway;
        let restoration =
            required(snapshot, "the snapshot")?.snapshot.restore(gateway, &boards.all(count)?, &options)?;
        let status = restoration
            .failure()
            .map_or(Status::CRATEWAY_DONE, |failure| explain(restoration.outcome().into(), failure));
        let differences = restoration.boards.iter().flat_map(|board| &board.differences);
        Ok((status, Some(FindingsHandle::new(differences, &restoration.left_out, 0))))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_snapshot_free(snapshot: Option<Box<SnapshotHandle>>) {
    free(snapshot);
}
