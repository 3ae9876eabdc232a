//! Printing what `diff` and `configure --audit` have found.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::Result;
use crateway_plan::{Audit, Difference, Reading, Unchecked};
use crateway_text::printable;
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::exit::{self, Exit};

/// A value is a number, or text if it has more than 32 bits. Anything else is null.
pub fn value_json(reading: &Reading) -> serde_json::Value {
    match reading.number().map(u32::try_from) {
        Some(Ok(word)) => word.into(),
        Some(Err(_)) => reading.to_string().into(),
        None => serde_json::Value::Null,
    }
}

// Both go straight to the output: a tree of JSON values would be many times as large as what it tells of.

#[derive(Serialize)]
struct DiffJson<'a> {
    version: u32,
    differences: Differences<'a>,
    left_out: &'a [String],
}

#[derive(Serialize)]
struct AuditJson<'a> {
    version: u32,
    agreeing: usize,
    differences: Differences<'a>,
    #[serde(serialize_with = "unchecked_json")]
    unchecked: &'a [Unchecked],
}

pub struct Differences<'a>(pub &'a [Difference]);

impl Serialize for Differences<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.0.iter().map(|difference| {
            json!({
                "board": difference.board,
                "register": difference.register,
                "expected": value_json(&difference.expected),
                "found": value_json(&difference.found),
                "cause": difference.cause(),
                "more_words": difference.more_words,
            })
        }))
    }
}

fn unchecked_json<S: Serializer>(unchecked: &[Unchecked], out: S) -> Result<S::Ok, S::Error> {
    let row =
        |it: &Unchecked| json!({ "board": it.board, "register": it.register, "line": it.line, "reason": it.reason });
    out.collect_seq(unchecked.iter().map(row))
}

pub fn print_json(out: &mut impl Write, document: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, document)?;
    writeln!(out)
}

/// A dead board takes one line, however many registers it has.
fn describe(differences: &[Difference], out: &mut impl Write) -> io::Result<()> {
    let are_alike = |one: &Difference, next: &Difference| {
        let has_same_causes = one.expected.cause() == next.expected.cause() && one.found.cause() == next.found.cause();
        one.board == next.board && one.cause().is_some() && has_same_causes
    };
    for alike in differences.chunk_by(are_alike) {
        let Difference { board, register, expected, found, more_words, .. } = &alike[0];
        let more = match (alike.len() - 1, more_words) {
            (0, 0) => String::new(),
            (0, words) => format!(", and {words} more words"),
            (registers, _) => format!(", and so for {registers} more registers"),
        };
        writeln!(out, "{}  {}  {expected} -> {found}{more}", printable(board), printable(register))?;
    }
    let not_compared = differences.iter().filter_map(Difference::cause).count();
    write!(out, "{} differ, {not_compared} could not be compared", differences.len() - not_compared)
}

fn exit_after(printed: Result<()>, differences: &[Difference]) -> Result<Exit> {
    printed.map(|()| if differences.is_empty() { Exit::Success } else { Exit::Failed })
}

#[derive(Clone, Copy)]
pub enum Form {
    Text,
    Json,
}

impl Form {
    pub fn json_if(is_json: bool) -> Form {
        if is_json { Form::Json } else { Form::Text }
    }
}

pub fn print_diff(differences: &[Difference], left_out: &[String], form: Form) -> Result<Exit> {
    let printed = exit::print(|out| match form {
        Form::Text => {
            describe(differences, out)?;
            writeln!(out)?;
            left_out.iter().try_for_each(|line| writeln!(out, "{line}"))
        }
        Form::Json => print_json(out, &DiffJson { version: 1, differences: Differences(differences), left_out }),
    });
    exit_after(printed, differences)
}

pub fn print_audit(audit: &Audit, form: Form) -> Result<Exit> {
    let printed = exit::print(|out| match form {
        Form::Text => describe_audit(audit, out),
        Form::Json => {
            let Audit { agreeing, differences, unchecked, .. } = audit;
            print_json(
                out,
                &AuditJson { version: 1, agreeing: *agreeing, differences: Differences(differences), unchecked },
            )
        }
    });
    exit_after(printed, &audit.differences)
}

fn describe_audit(audit: &Audit, out: &mut impl Write) -> io::Result<()> {
    let mut boards: BTreeMap<_, usize> = BTreeMap::new();
    for it in &audit.unchecked {
        *boards.entry((it.line, &it.register, it.reason)).or_default() += 1;
    }
    for ((line, register, reason), count) in boards {
        writeln!(out, "not checked on {count} boards: {} (line {line}): {reason}", printable(register))?;
    }
    describe(&audit.differences, out)?;
    writeln!(out, ", {} agree with the plan, {} steps were not checked", audit.agreeing, audit.unchecked.len())
}
