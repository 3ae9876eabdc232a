//! The CSV file to which `monitor` adds its values.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use crateway_plan::Snapshot;
use crateway_text::cell::guarded;

use crate::exit::bad_input;

const HEADER: [&str; 5] = ["time", "board", "register", "value", "cause"];
/// No row is longer.
const TAIL_BYTES: u64 = 64 << 10;

pub struct Log(csv::Writer<Box<dyn Write>>);

impl Log {
    /// Without a path, on standard output.
    pub fn open(path: Option<&Path>) -> Result<Log> {
        let Some(path) = path else { return Log::begin(Box::new(io::stdout())) };
        let mut file =
            File::options().append(true).create(true).open(path).with_context(|| path.display().to_string())?;
        if file.metadata()?.len() == 0 {
            return Log::begin(Box::new(file));
        }
        if !csv::Reader::from_path(path)?.headers().is_ok_and(|header| header == HEADER[..]) {
            return Err(bad_input(format!("{} is there, and is no log of this command", path.display())));
        }
        file.write_all(end_of_torn_row(path)?).with_context(|| path.display().to_string())?;
        Ok(Log::go_on(Box::new(file)))
    }

    fn begin(out: Box<dyn Write>) -> Result<Log> {
        let mut log = Log::go_on(out);
        log.0.write_record(HEADER)?;
        Ok(log)
    }

    fn go_on(out: Box<dyn Write>) -> Log {
        Log(csv::WriterBuilder::new().buffer_capacity(64 << 10).from_writer(out))
    }

    pub fn add(&mut self, time: SystemTime, snapshot: &Snapshot) -> Result<()> {
        let time = humantime::format_rfc3339_millis(time).to_string();
        for (board, register, reading) in snapshot.readings() {
            let value = reading.number().map(|number| number.to_string()).unwrap_or_default();
            self.0.write_record([
                &time,
                &*guarded(board),
                &guarded(register),
                &value,
                reading.cause().unwrap_or(""),
            ])?;
        }
        Ok(self.0.flush()?)
    }
}

/// What must be added after a row that a full disk has cut short, so that the next is one of its own.
fn end_of_torn_row(path: &Path) -> io::Result<&'static [u8]> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
    let mut tail = Vec::new();
    file.read_to_end(&mut tail)?;
    let torn = tail.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    let has_open_quote = torn.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
    Ok(match torn {
        [] => b"",
        _ if has_open_quote => b"\"\n",
        _ => b"\n",
    })
}
