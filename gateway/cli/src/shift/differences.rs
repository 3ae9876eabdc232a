//! Printing what `diff` and `configure --audit` have found.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::Result;
use crateway_plan::{Audit, Difference, Reading};
use crateway_text::printable;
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

fn difference_json(difference: &Difference) -> serde_json::Value {
    json!({
        "board": difference.board,
        "register": difference.register,
        "expected": value_json(&difference.expected),
        "found": value_json(&difference.found),
        "cause": difference.cause(),
        "more_words": difference.more_words,
    })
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

pub fn print_diff(differences: &[Difference], form: Form) -> Result<Exit> {
    let printed = exit::print(|out| match form {
        Form::Text => describe(differences, out).and_then(|()| writeln!(out)),
        Form::Json => {
            let differences: Vec<_> = differences.iter().map(difference_json).collect();
            writeln!(out, "{:#}", json!({ "version": 1, "differences": differences }))
        }
    });
    exit_after(printed, differences)
}

pub fn print_audit(audit: &Audit, form: Form) -> Result<Exit> {
    let printed = exit::print(|out| match form {
        Form::Text => describe_audit(audit, out),
        Form::Json => {
            let differences: Vec<_> = audit.differences.iter().map(difference_json).collect();
            let unchecked = audit.unchecked.iter();
            let unchecked: Vec<_> = unchecked
                .map(|it| json!({ "board": it.board, "register": it.register, "line": it.line, "reason": it.reason }))
                .collect();
            let agreeing = audit.agreeing;
            writeln!(
                out,
                "{:#}",
                json!({ "version": 1, "agreeing": agreeing, "differences": differences, "unchecked": unchecked })
            )
        }
    });
    exit_after(printed, &audit.differences)
}

fn describe_audit(audit: &Audit, out: &mut impl Write) -> io::Result<()> {
    let mut boards: BTreeMap<_, usize> = BTreeMap::new();
    audit.unchecked.iter().for_each(|it| *boards.entry((it.line, &it.register, it.reason)).or_default() += 1);
    for ((line, register, reason), count) in boards {
        writeln!(out, "not checked on {count} boards: {} (line {line}): {reason}", printable(register))?;
    }
    describe(&audit.differences, out)?;
    writeln!(out, ", {} agree with the plan", audit.agreeing)
}
