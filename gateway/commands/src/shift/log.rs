//! The CSV file to which `monitor` adds its values.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result};
use crateway_plan::{Point, Sample};
use crateway_text::cell::guarded;

use crate::exit::bad_input;

const HEADER: [&str; 9] = ["time", "board", "register", "value", "cause", "converted", "unit", "name", "severity"];
/// A log of registers without formulas, units, names or limits has only so many of them.
const PLAIN_COLUMNS: usize = 5;
/// No row is longer.
const TAIL_BYTES: u64 = 64 << 10;

pub struct Log {
    writer: csv::Writer<Box<dyn Write>>,
    columns: usize,
}

impl Log {
    /// Without a path, on standard output. A log that is there already keeps its columns.
    pub fn open(path: Option<&Path>, has_conversions: bool) -> Result<Log> {
        let columns = if has_conversions { HEADER.len() } else { PLAIN_COLUMNS };
        let Some(path) = path else { return Log::begin(Box::new(io::stdout()), columns) };
        let mut file =
            File::options().append(true).create(true).open(path).with_context(|| path.display().to_string())?;
        if file.metadata()?.len() == 0 {
            return Log::begin(Box::new(file), columns);
        }
        let header = csv::Reader::from_path(path)?.headers().cloned().unwrap_or_default();
        if header != HEADER[..] && header != HEADER[..PLAIN_COLUMNS] {
            return Err(bad_input(format!("{} is there, and is no log of this command", path.display())));
        }
        file.write_all(end_of_torn_row(path)?).with_context(|| path.display().to_string())?;
        Ok(Log::go_on(Box::new(file), header.len()))
    }

    fn begin(out: Box<dyn Write>, columns: usize) -> Result<Log> {
        let mut log = Log::go_on(out, columns);
        log.writer.write_record(&HEADER[..columns])?;
        Ok(log)
    }

    fn go_on(out: Box<dyn Write>, columns: usize) -> Log {
        Log { writer: csv::WriterBuilder::new().buffer_capacity(64 << 10).from_writer(out), columns }
    }

    pub fn add(&mut self, points: &[Point], samples: &[Sample]) -> Result<()> {
        for Sample { point, reading, time, .. } in samples {
            let point = &points[*point];
            let time = humantime::format_rfc3339_millis(*time).to_string();
            let value = reading.number().map(|number| number.to_string()).unwrap_or_default();
            let (board, register) = (guarded(point.board().name()), guarded(point.register()));
            let plain = [&time, &*board, &register, &value, reading.cause().unwrap_or("")];
            let converted = point.conversion().zip(reading.raw()).map(|(meaning, raw)| {
                let [unit, name] = [meaning.unit.as_deref(), meaning.name_of(raw)]
                    .map(|text| guarded(text.unwrap_or_default()).into_owned());
                [meaning.convert(raw).to_string(), unit, name, meaning.severity(raw).to_string()]
            });
            let converted = converted.unwrap_or_default();
            self.writer
                .write_record(plain.into_iter().chain(converted.iter().map(String::as_str)).take(self.columns))?;
        }
        Ok(self.writer.flush()?)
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
