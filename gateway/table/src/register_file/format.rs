//! A register file as its TOML has it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crateway_text::Parsed;
use serde::Deserialize;
use toml::Spanned;

use crate::chip::{ByteOrder, ChipBus, Framing};
use crate::formula::Formula;
use crate::meaning::{Limits, Meaning, RegisterKind};
use crate::period::parse_period;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(default)]
    pub register: Vec<Spanned<Entry>>,
    #[serde(default)]
    pub device: BTreeMap<Spanned<String>, Device>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Device {
    pub kind: Parsed<ChipBus>,
    pub master: toml::Value,
    pub address: u8,
    pub prescale: Option<u16>,
    pub page_register: Option<u8>,
    pub register_bytes: Option<u8>,
    pub mode: Option<u8>,
    pub value_bytes: Option<u8>,
    pub bytes: Option<Parsed<ByteOrder>>,
    pub page_bytes: Option<u16>,
    pub framing: Option<Parsed<Framing>>,
    pub read_flag: Option<u32>,
    pub write_flag: Option<u32>,
    #[serde(default)]
    pub registers: BTreeMap<Spanned<String>, Entry>,
}

/// A `[[register]]`, or a register of a device. Only the first has `match` and `read_back`, and only the second
/// `address`, `value_bytes` and `bytes`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    #[serde(rename = "match")]
    pub pattern: Option<Spanned<String>>,
    pub read_back: Option<String>,
    pub address: Option<u32>,
    pub value_bytes: Option<u8>,
    pub bytes: Option<Parsed<ByteOrder>>,
    kind: Option<String>,
    formula: Option<Parsed<Formula>>,
    unit: Option<String>,
    signed: Option<bool>,
    names: Option<BTreeMap<String, String>>,
    warn: Option<Limits>,
    alarm: Option<Limits>,
    every: Option<String>,
}

/// What one entry says, or all the entries that match one register together.
#[derive(Clone, Default)]
pub struct Statement {
    pub kind: Option<RegisterKind>,
    formula: Option<Formula>,
    unit: Option<Arc<str>>,
    signed: Option<bool>,
    names: Option<Arc<BTreeMap<i64, String>>>,
    warn: Option<Limits>,
    alarm: Option<Limits>,
    every: Option<Duration>,
}

impl Entry {
    pub fn statement(&self) -> Result<Statement, String> {
        let kind = |text: &String| {
            let kinds = "setting, status, action, clears-on-read and pointer";
            text.parse().map_err(|_| format!("the kind {text:?} is not one of {kinds}"))
        };
        Ok(Statement {
            kind: self.kind.as_ref().map(kind).transpose()?,
            formula: self.formula.as_ref().map(|formula| formula.0.clone()),
            unit: self.unit.as_deref().map(Arc::from),
            signed: self.signed,
            names: self.names.as_ref().map(names_by_value).transpose()?.map(Arc::new),
            warn: self.warn.map(|limits| checked("warn", limits)).transpose()?,
            alarm: self.alarm.map(|limits| checked("alarm", limits)).transpose()?,
            every: self.every.as_deref().map(parse_period).transpose()?,
        })
    }
}

fn names_by_value(names: &BTreeMap<String, String>) -> Result<BTreeMap<i64, String>, String> {
    let mut by_value = BTreeMap::new();
    for (text, name) in names {
        let value = crateway_text::cell::cell_value(text).map_err(|cause| format!("in names, {cause}"))?;
        let value = value.try_into().map_err(|_| format!("in names, {text} has more than 63 bits"))?;
        if by_value.insert(value, name.clone()).is_some() {
            return Err(format!("the value {value} has two names"));
        }
    }
    Ok(by_value)
}

fn checked(key: &str, limits: Limits) -> Result<Limits, String> {
    match (limits.above, limits.below) {
        (None, None) => Err(format!("{key} needs above, below or both")),
        (Some(above), Some(below)) if above < below => {
            Err(format!("every value is above {above} or below {below}; {key} names the values that are wrong"))
        }
        _ if limits.above.iter().chain(&limits.below).any(|limit| !limit.is_finite()) => {
            Err(format!("a limit of {key} is no number"))
        }
        _ => Ok(limits),
    }
}

impl Statement {
    /// What a register passes on to its fields. Their values are not its own, so no conversion is among it.
    pub fn for_fields(&self) -> Statement {
        Statement { kind: self.kind, every: self.every, ..Statement::default() }
    }

    /// Adds what another says. The error is the key on which the two differ.
    pub fn merge(&mut self, other: &Statement) -> Result<(), &'static str> {
        fn take<T: Clone + PartialEq>(
            key: &'static str,
            own: &mut Option<T>,
            other: &Option<T>,
        ) -> Result<(), &'static str> {
            match other {
                Some(other) if own.get_or_insert_with(|| other.clone()) != other => Err(key),
                _ => Ok(()),
            }
        }
        take("kind", &mut self.kind, &other.kind)?;
        take("formula", &mut self.formula, &other.formula)?;
        take("unit", &mut self.unit, &other.unit)?;
        take("signed", &mut self.signed, &other.signed)?;
        take("names", &mut self.names, &other.names)?;
        take("warn", &mut self.warn, &other.warn)?;
        take("every", &mut self.every, &other.every)?;
        take("alarm", &mut self.alarm, &other.alarm)
    }

    /// `base` is what the table's own tags say. Their unit belongs to their formula, and goes with it.
    pub fn over(self, base: Meaning) -> Meaning {
        let (formula, unit) = match self.formula {
            Some(formula) => (Some(formula), self.unit),
            None => (base.formula, self.unit.or(base.unit)),
        };
        Meaning {
            kind: self.kind,
            formula,
            unit,
            is_signed: self.signed.unwrap_or(false),
            names: self.names,
            warn: self.warn.unwrap_or_default(),
            alarm: self.alarm.unwrap_or_default(),
            every: self.every,
            ..base
        }
    }
}
