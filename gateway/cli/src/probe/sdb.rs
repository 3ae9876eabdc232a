//! Walking an EtherBone board's self-describing bus (SDB) tables.

use anyhow::{Result, ensure};
use crateway::{Board, Gateway, Job, Register};
use crateway_proto::sdb::{self, Kind, RECORD_WORDS, Record};
use crateway_text::printable;

/// A table that is damaged, or that leads back to itself, must not keep us reading.
const MAX_DEPTH: usize = 8;
const MAX_TABLE_RECORDS: usize = 256;
const MAX_RECORDS: usize = 4096;

pub fn survey(gateway: &mut Gateway, board: &Board, lines: &mut Vec<String>) -> Result<()> {
    Walk { gateway, board, lines, records: 0 }.root()
}

struct Walk<'a> {
    gateway: &'a mut Gateway,
    board: &'a Board,
    lines: &'a mut Vec<String>,
    records: usize,
}

impl Walk<'_> {
    fn read(&mut self, register: Register, count: usize) -> Result<Vec<u32>> {
        let mut job = Job::new(self.board);
        let step = job.repeatable(true).read_block(register, count)?;
        let report = self
            .gateway
            .run(&job)?
            .into_result()
            .map_err(|error| anyhow::anyhow!("cannot read the SDB tables: {error}"))?;
        Ok(report.words(step).to_vec())
    }

    fn root(&mut self) -> Result<()> {
        let table = sdb::long(&self.read(Register::from(sdb::POINTER).configuration(), 2)?);
        self.table(table, 0, 0)
    }

    /// Addresses in a table are relative to `base`, where its bus starts.
    fn table(&mut self, table: u64, base: u64, depth: usize) -> Result<()> {
        ensure!(depth <= MAX_DEPTH, "the SDB tables are nested more than {MAX_DEPTH} deep");
        ensure!(table.is_multiple_of(4), "an SDB table is said to be at {table:#x}, which is not aligned");
        let indent = "  ".repeat(depth);
        let Some(count) = sdb::record_count(&self.read(table.into(), sdb::HEAD_WORDS)?) else {
            self.lines.push(format!("{indent}no SDB table at {table:#010x}"));
            return Ok(());
        };
        self.records += count;
        ensure!(
            count <= MAX_TABLE_RECORDS && self.records <= MAX_RECORDS,
            "the SDB tables exceed {MAX_TABLE_RECORDS} records each, or {MAX_RECORDS} in all"
        );
        let words = self.read(table.into(), count * RECORD_WORDS)?;
        for Record { kind, first, last, vendor, device, name } in words.as_chunks().0.iter().filter_map(Record::parse) {
            let first = base.wrapping_add(first);
            let last = base.wrapping_add(last);
            if kind != Kind::Interconnect || depth == 0 {
                let name = printable(&name);
                self.lines.push(format!("{indent}{first:#010x}-{last:#010x}  {vendor:016x}:{device:08x}  {name}"));
            }
            if let Kind::Bridge { table } = kind {
                self.table(base.wrapping_add(table), first, depth + 1)?;
            }
        }
        Ok(())
    }
}
