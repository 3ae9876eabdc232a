//! The limit on a plan's memory. All of it is counted before the first packet.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

/// A word that a step reads is kept for the report, and may be turned into text.
pub const BYTES_PER_WORD_READ: u64 = 32;
/// A label in the report, with its bookkeeping.
pub const BYTES_PER_VALUE_READ: u64 = 256;

pub struct Budget {
    limit: u64,
    used: u64,
}

impl Budget {
    /// The other half is for reading one file at a time, for the job queue, and for the calling program.
    pub fn half_of_what_is_allowed() -> Budget {
        Budget { limit: allowed_bytes() / 2, used: 0 }
    }

    pub fn take(&mut self, bytes: u64) -> Result<(), String> {
        self.check(bytes)?;
        self.used += bytes;
        Ok(())
    }

    /// For memory that is needed only for a moment.
    pub fn check(&self, bytes: u64) -> Result<(), String> {
        if self.used.saturating_add(bytes) <= self.limit {
            return Ok(());
        }
        Err(format!(
            "the plan's files, its steps and what it reads need more than the limit of {} MiB, which is half of the \
             memory that this process may use; split the plan",
            self.limit >> 20
        ))
    }
}

/// What this process may use.
pub fn allowed_bytes() -> u64 {
    let host = rustix::system::sysinfo();
    let installed = host.totalram as u64 * u64::from(host.mem_unit);
    let caps = [Resource::As, Resource::Data].into_iter().filter_map(|resource| getrlimit(resource).current);
    caps.chain(control_group_cap()).fold(installed, u64::min)
}

/// The least of this process's control group and of those above it.
fn control_group_cap() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let cap_of = |line: &str| {
        let (root, file, group) = match line.split_once(':')?.1.split_once(":/")? {
            ("", group) => ("/sys/fs/cgroup", "memory.max", group),
            ("memory", group) => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => return None,
        };
        let read = |group: &Path| fs::read_to_string(Path::new(root).join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(cap_of).min()
}
