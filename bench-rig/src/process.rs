//! Child processes that cannot outlive us, what they cost, and the rig's other unsafe calls.

#![allow(unsafe_code)]

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal};
use rustix::thread::UnshareFlags;

const READY_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn unshare_network() -> io::Result<()> {
    // SAFETY: the call is unsafe only when it unshares the descriptor table, which this does not.
    Ok(unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNET) }?)
}

/// Killed, with all its descendants, when dropped; and by the kernel if the thread that started it ends.
pub struct Child {
    pub process: process::Child,
    is_reaped: bool,
}

impl Child {
    pub fn spawn(command: &mut Command) -> Result<Child> {
        let die_with_parent = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?);
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(die_with_parent) };
        let process =
            command.process_group(0).spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        Ok(Child { process, is_reaped: false })
    }

    /// Starts a server, and returns it with the line that says that it is ready.
    pub fn spawn_ready(command: &mut Command) -> Result<(Child, String)> {
        let mut child = Child::spawn(command.stdout(Stdio::piped()))?;
        let output = child.process.stdout.take().context("the child has no output")?;
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            for line in BufReader::new(output).lines().map_while(Result::ok) {
                let _ = sender.send(line);
            }
        });
        while let Ok(line) = lines.recv_timeout(READY_TIMEOUT) {
            if line.starts_with("ready") {
                return Ok((child, line));
            }
        }
        bail!("{command:?} never became ready")
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// To the whole process group.
    pub fn signal(&self, signal: Signal) {
        if !self.is_reaped {
            let _ = rustix::process::kill_process_group(Pid::from_child(&self.process), signal);
        }
    }

    pub fn wait(&mut self, timeout: Duration) -> Result<ExitStatus> {
        let began = Instant::now();
        while began.elapsed() < timeout {
            if let Some(status) = self.process.try_wait()? {
                self.is_reaped = true;
                return Ok(status);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        bail!("process {} is still running after {timeout:?}", self.id())
    }

    /// The process and its descendants.
    fn family(&self) -> Vec<u32> {
        let mut family = vec![self.id()];
        let mut next = 0;
        while let Some(&id) = family.get(next) {
            let children = thread_files(id, "children");
            family.extend(
                children.iter().flat_map(|list| list.split_whitespace()).filter_map(|child| child.parse::<u32>().ok()),
            );
            next += 1;
        }
        family
    }

    /// Of all living threads of the family.
    pub fn cpu_time(&self) -> Duration {
        let files = self.family().into_iter().flat_map(|id| thread_files(id, "schedstat"));
        Duration::from_nanos(files.filter_map(|text| text.split(' ').next()?.parse::<u64>().ok()).sum())
    }

    /// Watches it until it ends.
    pub fn peak_memory_bytes(&mut self) -> Result<u64> {
        let mut peak = 0;
        let began = Instant::now();
        while self.process.try_wait()?.is_none() && began.elapsed() < Duration::from_secs(300) {
            peak = peak.max(self.memory_bytes("VmHWM"));
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(peak)
    }

    /// A field of `/proc/PID/status`, such as `VmRSS`, summed over the family.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let kibibytes = |id| {
            let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse::<u64>().ok())
        };
        1024 * self.family().into_iter().filter_map(kibibytes).sum::<u64>()
    }

    pub fn open_descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id())).map_or(0, Iterator::count)
    }
}

fn thread_files(process: u32, name: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    threads.filter_map(|thread| fs::read_to_string(thread.path().join(name)).ok()).collect()
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _ = self.process.wait();
    }
}
