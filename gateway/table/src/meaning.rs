//! What a register's value means, and what may be done with it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString};

use crate::formula::Formula;
use crate::node::{Node, Permission};

/// What a register is for. It prints as a register file names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[non_exhaustive]
pub enum RegisterKind {
    /// It keeps what is written to it. It is saved, restored, audited and verified.
    Setting,
    /// The board sets it. It is saved, but never written back.
    Status,
    /// Writing it starts something. It is never saved, restored, audited or verified.
    Action,
    /// Reading changes it, so it is read only by its own name.
    ClearsOnRead,
    /// The port beside it moves it. It is treated as an action is.
    Pointer,
}

/// Bounds on a converted value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// A greater value is beyond them.
    pub above: Option<f64>,
    /// So is a lesser one.
    pub below: Option<f64>,
}

impl Limits {
    fn exclude(&self, value: f64) -> bool {
        self.above.is_some_and(|above| value > above) || self.below.is_some_and(|below| value < below)
    }
}

/// Where a value stands against its register's limits. It prints as `ok`, `warning` or `alarm`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display)]
#[strum(serialize_all = "lowercase")]
pub enum Severity {
    /// Within all limits.
    Ok,
    /// Beyond those of `warn`.
    Warning,
    /// Beyond those of `alarm`.
    Alarm,
}

/// The register that shows what was written to another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadBack {
    /// Its path in the table.
    pub path: Arc<str>,
    /// In the unit of the board's protocol.
    pub address: u64,
    /// The bits that it shows. They have the same place in both words.
    pub mask: u32,
}

/// What a register file, or a table's own `conversion=` tag, says of one register.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Meaning {
    /// None unless a register file gives it.
    pub kind: Option<RegisterKind>,
    /// Where it is read, if that is not where it is written.
    pub read_back: Option<ReadBack>,
    /// From the raw value to the converted one.
    pub formula: Option<Formula>,
    /// Of the converted value.
    pub unit: Option<Arc<str>>,
    /// The raw value is in two's complement.
    pub is_signed: bool,
    /// Of the raw value.
    pub bits: u32,
    /// For raw values.
    pub names: Option<Arc<BTreeMap<i64, String>>>,
    /// Beyond these, a value is a warning.
    pub warn: Limits,
    /// Beyond these, it is an alarm.
    pub alarm: Limits,
    /// How often a poller reads it. None for the poller's own period.
    pub every: Option<Duration>,
    /// An entry with the kind `setting` has its own name or its parent's, and does not merely cover it.
    pub(crate) is_named_as_setting: bool,
}

/// The formula and the unit of a tag such as `conversion=(val / 4096.) * 3.;V`.
pub(crate) fn conversion_in(tags: &str) -> Option<(Result<Formula, String>, &str)> {
    // The tags of a node that includes a module follow the module's own, in brackets.
    let text = tags.split_once("conversion=")?.1.split(['[', ']']).next()?;
    let mut parts = text.split(';');
    Some((parts.next()?.parse(), parts.next().unwrap_or_default().trim()))
}

impl Meaning {
    /// A tag whose formula does not parse counts for nothing here, since uHAL loads such a table.
    pub(crate) fn from_tags(node: &Node) -> Meaning {
        let mut meaning = Meaning { bits: node.bits(), ..Meaning::default() };
        if let Some((Ok(formula), unit)) = conversion_in(node.tags()) {
            meaning.formula = Some(formula);
            if !unit.is_empty() {
                meaning.unit = Some(unit.into());
            }
        }
        meaning
    }

    /// The kind that is given, or else the one that a node with this permission has.
    pub fn kind_with(&self, permission: Permission) -> RegisterKind {
        match (self.kind, permission) {
            (None | Some(RegisterKind::Setting), Permission::Read) => RegisterKind::Status,
            (kind, _) => kind.unwrap_or(RegisterKind::Setting),
        }
    }

    /// True if it has more to show than the raw number.
    pub fn has_conversion(&self) -> bool {
        let has_limits = self.warn != Limits::default() || self.alarm != Limits::default();
        self.formula.is_some() || self.unit.is_some() || self.is_signed || self.names.is_some() || has_limits
    }

    /// The raw bits as a number, with their sign if they have one.
    pub fn number(&self, raw: u64) -> i128 {
        let is_negative = self.is_signed && (1..=64).contains(&self.bits) && raw >> (self.bits - 1) & 1 == 1;
        if is_negative { i128::from(raw) - (1 << self.bits) } else { raw.into() }
    }

    /// The value in its unit.
    pub fn convert(&self, raw: u64) -> f64 {
        let number = self.number(raw) as f64;
        self.formula.as_ref().map_or(number, |formula| formula.apply(number))
    }

    /// The name that the register file gives this value.
    pub fn name_of(&self, raw: u64) -> Option<&str> {
        self.names.as_ref()?.get(&self.number(raw).try_into().ok()?).map(String::as_str)
    }

    /// A formula that gives no number for this value makes it an alarm.
    pub fn severity(&self, raw: u64) -> Severity {
        let value = self.convert(raw);
        if value.is_nan() || self.alarm.exclude(value) {
            Severity::Alarm
        } else if self.warn.exclude(value) {
            Severity::Warning
        } else {
            Severity::Ok
        }
    }

    /// For people, such as `41.25 C`, `ready` or `91 C (alarm)`.
    pub fn show(&self, raw: u64) -> String {
        let mut text = match (self.name_of(raw), &self.formula) {
            (Some(name), _) => name.to_owned(),
            (None, Some(_)) => six_digits(self.convert(raw)).to_string(),
            (None, None) => self.number(raw).to_string(),
        };
        if let Some(unit) = self.unit.as_ref().filter(|_| self.name_of(raw).is_none()) {
            text = format!("{text} {unit}");
        }
        match self.severity(raw) {
            Severity::Ok => text,
            severity => format!("{text} ({severity})"),
        }
    }

    /// The least and the greatest raw number. None beyond 64 bits.
    pub fn range(&self) -> Option<(i128, i128)> {
        if !(1..=64).contains(&self.bits) {
            return None;
        }
        let count = 1i128 << self.bits;
        Some(if self.is_signed { (-count / 2, count / 2 - 1) } else { (0, count - 1) })
    }

    /// The least and the greatest value in its unit. None beyond 64 bits, or if the formula is no straight line.
    pub fn converted_range(&self) -> Option<(f64, f64)> {
        let (least, greatest) = self.range()?;
        let (slope, offset) = self.formula.as_ref().map_or(Some((1.0, 0.0)), Formula::line)?;
        let ends = [least, greatest].map(|raw| raw as f64 * slope + offset);
        Some((ends[0].min(ends[1]), ends[0].max(ends[1])))
    }

    /// Refuses a name or a limit that no value of the register can reach, and limits that every value is beyond.
    pub(crate) fn check(&self) -> Result<(), String> {
        let Some((least, greatest)) = self.range() else { return Ok(()) };
        let mut named = self.names.iter().flat_map(|names| names.iter());
        if let Some((value, name)) = named.find(|&(&value, _)| !(least..=greatest).contains(&value.into())) {
            return Err(format!("the value {value}, which is called {name:?}, does not fit in {} bits", self.bits));
        }
        // What other formulas can give is not known without trying every value.
        let Some((least, greatest)) = self.converted_range() else { return Ok(()) };
        for (key, limits) in [("warn", self.warn), ("alarm", self.alarm)] {
            let is_idle = limits.above.is_some_and(|above| !(least..greatest).contains(&above))
                || limits.below.is_some_and(|below| below <= least || below > greatest);
            if is_idle {
                let (least, greatest) = (six_digits(least), six_digits(greatest));
                return Err(format!(
                    "its values run from {least} to {greatest}, so none or all of them are beyond a limit of {key}"
                ));
            }
        }
        Ok(())
    }
}

fn six_digits(value: f64) -> f64 {
    format!("{value:.5e}").parse().unwrap_or(value)
}
