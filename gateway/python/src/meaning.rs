//! What a register's value means.

use std::collections::BTreeMap;

use crateway::{Limits, Permission};
use pyo3::prelude::*;

/// What the register file, or a table's `conversion=` tag, says of one register. Board.meaning gives one.
#[pyclass(frozen, module = "crateway")]
pub struct Meaning {
    pub meaning: crateway::Meaning,
    pub permission: Permission,
}

fn bounds(limits: Limits) -> BTreeMap<&'static str, f64> {
    [("above", limits.above), ("below", limits.below)]
        .into_iter()
        .filter_map(|(side, bound)| Some((side, bound?)))
        .collect()
}

#[pymethods]
impl Meaning {
    /// "setting", "status", "action", "clears-on-read" or "pointer".
    #[getter]
    fn kind(&self) -> String {
        self.meaning.kind_with(self.permission).to_string()
    }

    /// The register at which it is read, if that is not where it is written.
    #[getter]
    fn read_back(&self) -> Option<&str> {
        Some(&self.meaning.read_back.as_ref()?.path)
    }

    #[getter]
    fn formula(&self) -> Option<String> {
        self.meaning.formula.as_ref().map(ToString::to_string)
    }

    #[getter]
    fn unit(&self) -> Option<&str> {
        self.meaning.unit.as_deref()
    }

    /// By raw value.
    #[getter]
    fn names(&self) -> BTreeMap<i64, String> {
        self.meaning.names.as_deref().cloned().unwrap_or_default()
    }

    /// Its limits, under "above" and "below".
    #[getter]
    fn warn(&self) -> BTreeMap<&'static str, f64> {
        bounds(self.meaning.warn)
    }

    #[getter]
    fn alarm(&self) -> BTreeMap<&'static str, f64> {
        bounds(self.meaning.alarm)
    }

    /// The value in its unit.
    fn convert(&self, raw: u64) -> f64 {
        self.meaning.convert(raw)
    }

    /// "ok", "warning" or "alarm".
    fn severity(&self, raw: u64) -> String {
        self.meaning.severity(raw).to_string()
    }

    /// For people, such as "41.25 C", "ready" or "91 C (alarm)".
    fn show(&self, raw: u64) -> String {
        self.meaning.show(raw)
    }
}
