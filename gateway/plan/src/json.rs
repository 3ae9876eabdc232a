//! A plan's report as JSON. It goes straight to its output: a tree of JSON values would be many times as
//! large as the words that were read.

use std::io;

use crateway::Cause;
use num_bigint::BigUint;
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::report::{BoardReport, PlanReport, Stop, Value};

/// Raised only by a change that an existing reader of the JSON report cannot ignore.
const JSON_VERSION: u32 = 1;

impl PlanReport {
    /// As `crateway configure --json` prints it.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(&Json(self)).expect("all keys are text")
    }

    #[doc(hidden)]
    pub fn write_json(&self, out: impl io::Write) -> io::Result<()> {
        Ok(serde_json::to_writer_pretty(out, &Json(self))?)
    }
}

/// Keeps `serde` out of the public types.
pub(crate) struct Json<T>(pub T);

impl Serialize for Json<&Value> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Word(word) => word.serialize(out),
            Value::Block(words) => words.serialize(out),
            Value::Wide(words) => {
                let value = BigUint::from_slice(words);
                match u64::try_from(&value) {
                    Ok(number) => number.serialize(out),
                    Err(_) => format!("{value:#x}").serialize(out),
                }
            }
        }
    }
}

impl Serialize for Json<&[(String, Value)]> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(label, value)| (label, Json(value))))
    }
}

fn add_stop<M: SerializeMap>(map: &mut M, stop: &Stop) -> Result<(), M::Error> {
    map.serialize_entry("stage", &stop.stage)?;
    map.serialize_entry("step", &stop.step)?;
    map.serialize_entry("last_step", &stop.last_step)?;
    map.serialize_entry("line", &stop.line)?;
    map.serialize_entry("context", &stop.context)?;
    map.serialize_entry("register", &stop.register)?;
    map.serialize_entry("address", &stop.address)?;
    map.serialize_entry("cause", &stop.cause.map(Cause::name))?;
    map.serialize_entry("message", &stop.message)
}

impl Serialize for Json<&Stop> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        add_stop(&mut map, self.0)?;
        map.end()
    }
}

impl Serialize for Json<&BoardReport> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        map.serialize_entry("outcome", self.0.outcome.name())?;
        map.serialize_entry("uri", &self.0.uri)?;
        self.0.stop.iter().try_for_each(|stop| add_stop(&mut map, stop))?;
        if !self.0.optional_failures.is_empty() {
            map.serialize_entry("optional_failures", &self.0.optional_failures.iter().map(Json).collect::<Vec<_>>())?;
        }
        map.serialize_entry("values", &Json(&self.0.values[..]))?;
        map.end()
    }
}

impl Serialize for Json<&[(String, BoardReport)]> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(name, board)| (name, Json(board))))
    }
}

impl Serialize for Json<&PlanReport> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        map.serialize_entry("version", &JSON_VERSION)?;
        map.serialize_entry("outcome", self.0.outcome().name())?;
        map.serialize_entry("seconds", &self.0.elapsed.as_secs_f64())?;
        map.serialize_entry("plan", &self.0.origin)?;
        map.serialize_entry("boards", &Json(&self.0.boards[..]))?;
        map.end()
    }
}
