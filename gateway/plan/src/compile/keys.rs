//! The keys of one step. One says what kind of step it is, and decides which others it may have.

use toml::Value;
use toml_spanner::Item;

use crate::format::{Variables, value_of, variables};

pub const CONDITIONS: &str = "equals below above less greater";
pub const CHANGES: &str = "add subtract and or xor invert";
/// Each kind of step, and the other keys that it takes.
const KINDS: [(&str, &[&str]); 13] = [
    ("write", &["value values verify fifo falling device"]),
    ("check", &[CONDITIONS, "mask device"]),
    ("wait", &[CONDITIONS, "mask timeout device"]),
    ("modify", &[CHANGES, "device"]),
    ("sleep", &[]),
    ("load", &["file radix bytes verify fifo falling"]),
    ("apply", &["verify device"]),
    ("read", &["count as fifo falling device"]),
    ("repeat", &[]),
    ("for", &["in rows"]),
    ("call", &["with"]),
    ("retry", &[]),
    ("group", &[]),
];
const ON_ANY_STEP: &str = "when optional audit";

pub struct Keys<'a> {
    pub kind: &'static str,
    pub line: usize,
    /// Of a call.
    pub with: Variables,
    /// Of a loop, a retry or a group.
    pub steps: &'a [Item<'a>],
    values: Vec<(&'a str, Value)>,
}

impl<'a> Keys<'a> {
    pub fn new(step: &'a Item<'a>, line: usize) -> Result<Keys<'a>, String> {
        let table = step.as_table().ok_or("expected a step, such as { write = \"ctrl.reset\", value = 1 }")?;
        let names = || table.iter().map(|(key, _)| key.as_str()).filter(|&name| name != "steps");
        let mut kinds = KINDS.iter().filter(|(kind, _)| table.contains_key(kind));
        let &(kind, allowed) = match (kinds.next(), kinds.next()) {
            (Some(kind), None) => kind,
            (Some((first, _)), Some((second, _))) => return Err(format!("a step cannot both {first} and {second}")),
            (None, _) => {
                let known = KINDS.map(|(kind, _)| kind).join(", ");
                return Err(format!("a step needs one of {known}; this one has {:?}", names().collect::<Vec<_>>()));
            }
        };
        let allowed = || allowed.iter().chain([&ON_ANY_STEP]).flat_map(|keys| keys.split(' '));
        if let Some(key) = names().find(|&key| key != kind && !allowed().any(|allowed| allowed == key)) {
            return Err(format!("a {kind} step has no key {key:?}; it takes {:?}", allowed().collect::<Vec<_>>()));
        }
        let steps = match (matches!(kind, "repeat" | "for" | "retry" | "group"), table.get("steps")) {
            (true, Some(steps)) => steps.as_array().ok_or("\"steps\" must be a list")?.as_slice(),
            (true, None) => return Err(format!("a {kind} step needs \"steps\"")),
            (false, Some(_)) => return Err(format!("a {kind} step has no key \"steps\"")),
            (false, None) => &[],
        };
        let values = names().filter_map(|name| Some((name, value_of(table.get(name)?)))).collect();
        let with = table.get("with").map(|with| variables(with).ok_or("\"with\" must be a table of names and values"));
        Ok(Keys { kind, line, with: with.transpose()?.unwrap_or_default(), steps, values })
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.values.iter().find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    /// Puts a number in the place of a key's value. Nothing is below 0, so that test would be refused.
    pub fn stand_in(&mut self, key: &str) {
        if let Some((_, value)) = self.values.iter_mut().find(|(name, _)| *name == key) {
            *value = Value::Integer((key == "below").into());
        }
    }

    pub fn need(&self, key: &str) -> Result<&Value, String> {
        self.get(key).ok_or_else(|| format!("a {} step needs {key:?}", self.kind))
    }

    pub fn flag(&self, key: &str) -> Result<bool, String> {
        self.get(key).map_or(Ok(false), |value| value.as_bool().ok_or_else(|| format!("{key} must be true or false")))
    }

    pub fn one_of(&self, keys: &'static str) -> Result<(&'static str, &Value), String> {
        let mut given = keys.split(' ').filter_map(|key| Some((key, self.get(key)?)));
        given
            .next()
            .filter(|_| given.next().is_none())
            .ok_or_else(|| format!("a {} step needs exactly one of: {keys}", self.kind))
    }
}
