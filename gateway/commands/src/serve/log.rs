//! The daemon's log. A thread of its own writes it, so a full pipe or a slow disk holds up no other.

use anyhow::Result;
use crateway_os::privileges;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::LevelFilter;

use super::arguments::LogFormat;

/// Enough for a line about each board of several crates at once. Further lines are dropped.
const WAITING_LINES: usize = 1024;

/// Dropping it writes what is left, and waits for that no longer than a second.
pub struct Log {
    lost: ErrorCounter,
    lost_and_told: usize,
    _writer: WorkerGuard,
}

impl Log {
    pub fn start(format: LogFormat, level: impl Into<LevelFilter>) -> Result<Log> {
        let builder = NonBlockingBuilder::default().buffered_lines_limit(WAITING_LINES).thread_name("crateway-log");
        let (lines, writer) = privileges::without(|| builder.finish(std::io::stderr()))?;
        let lost = lines.error_counter();
        // A log that cannot be written is no reason to stop.
        let subscriber = tracing_subscriber::fmt()
            .with_writer(lines)
            .with_ansi(false)
            .with_target(false)
            .log_internal_errors(false)
            .with_max_level(level);
        match format {
            LogFormat::Text => subscriber.init(),
            LogFormat::Json => subscriber.json().flatten_event(true).init(),
        }
        Ok(Log { lost, lost_and_told: 0, _writer: writer })
    }

    /// Since the last call.
    pub fn take_lost_lines(&mut self) -> u64 {
        let lost = self.lost.dropped_lines();
        (lost - std::mem::replace(&mut self.lost_and_told, lost)) as u64
    }
}
