//! A plan's report as JSON. It goes straight to its output: a tree of JSON values would be many times as
//! large as the words that were read.

use std::io;

use crateway::Cause;
use num_bigint::BigUint;
use serde::{Serialize, Serializer};

use crate::origin::Origin;
use crate::report::{BoardReport, PlanReport, Stop, Value};

/// Raised only by a change that an existing reader of the JSON report cannot ignore.
const JSON_VERSION: u32 = 1;

impl PlanReport {
    /// As `crateway configure --json` prints it.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(&PlanJson::of(self)).expect("all keys are text")
    }

    #[doc(hidden)]
    pub fn write_json(&self, out: impl io::Write) -> io::Result<()> {
        Ok(serde_json::to_writer_pretty(out, &PlanJson::of(self))?)
    }
}

// These keep `serde` out of the public types.
#[derive(Serialize)]
struct PlanJson<'a> {
    version: u32,
    outcome: &'static str,
    seconds: f64,
    plan: &'a Origin,
    #[serde(serialize_with = "boards")]
    boards: &'a [(String, BoardReport)],
}

#[derive(Serialize)]
struct BoardJson<'a> {
    outcome: &'static str,
    uri: &'a str,
    #[serde(flatten)]
    stop: Option<StopJson<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    optional_failures: Vec<StopJson<'a>>,
    #[serde(serialize_with = "values")]
    values: &'a [(String, Value)],
}

#[derive(Serialize)]
struct StopJson<'a> {
    stage: &'a str,
    step: usize,
    last_step: Option<usize>,
    line: usize,
    context: &'a Option<String>,
    register: &'a Option<String>,
    address: Option<u64>,
    cause: Option<&'static str>,
    message: &'a str,
}

#[derive(Serialize)]
#[serde(untagged)]
enum ValueJson<'a> {
    Number(u64),
    Words(&'a [u32]),
    Hexadecimal(String),
}

impl PlanJson<'_> {
    fn of(report: &PlanReport) -> PlanJson<'_> {
        let PlanReport { boards, elapsed, origin } = report;
        PlanJson {
            version: JSON_VERSION,
            outcome: report.outcome().name(),
            seconds: elapsed.as_secs_f64(),
            plan: origin,
            boards,
        }
    }
}

fn boards<S: Serializer>(boards: &[(String, BoardReport)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(boards.iter().map(|(name, BoardReport { outcome, uri, values, stop, optional_failures, .. })| {
        let optional_failures = optional_failures.iter().map(stop_json).collect();
        (
            name,
            BoardJson { outcome: outcome.name(), uri, stop: stop.as_ref().map(stop_json), optional_failures, values },
        )
    }))
}

fn stop_json(stop: &Stop) -> StopJson<'_> {
    let &Stop { ref stage, step, last_step, line, ref context, ref register, address, cause, ref message } = stop;
    StopJson { stage, step, last_step, line, context, register, address, cause: cause.map(Cause::name), message }
}

fn values<S: Serializer>(values: &[(String, Value)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(values.iter().map(|(label, value)| {
        let number = || BigUint::from_slice(value.words());
        let json = match value {
            Value::Block(words) => ValueJson::Words(words),
            _ => number()
                .try_into()
                .map_or_else(|_| ValueJson::Hexadecimal(format!("{:#x}", number())), ValueJson::Number),
        };
        (label, json)
    }))
}
