//! A plan as its TOML file has it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::{Spanned, Value};

pub type Variables = BTreeMap<String, Value>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PlanFile {
    pub connections: Option<Spanned<PathBuf>>,
    /// For boards named by URI.
    pub table: Option<Spanned<PathBuf>>,
    #[serde(default)]
    pub emulate_modify: bool,
    #[serde(default)]
    pub variables: Variables,
    #[serde(default, rename = "board")]
    pub boards: Vec<BoardSection>,
    #[serde(default, rename = "stage")]
    pub stages: Vec<Spanned<StageSection>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BoardSection {
    #[serde(rename = "match")]
    pub pattern: Spanned<String>,
    pub variables: Variables,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StageSection {
    pub name: Option<String>,
    pub boards: Spanned<Value>,
    #[serde(default)]
    pub repeatable: bool,
    pub table: Option<Spanned<PathBuf>>,
    pub steps: Vec<Spanned<StepSection>>,
}

/// One key says what kind of step it is; `compile` checks which others go with it.
#[derive(Default)]
pub struct StepSection {
    pub keys: Variables,
    pub steps: Option<Vec<Spanned<StepSection>>>,
}

// `#[serde(flatten)]` would lose the places of the inner steps.
impl<'de> Deserialize<'de> for StepSection {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<StepSection, D::Error> {
        deserializer.deserialize_map(StepSection::default())
    }
}

impl<'de> Visitor<'de> for StepSection {
    type Value = StepSection;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a step, such as { write = \"ctrl.reset\", value = 1 }")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<StepSection, A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            match key.as_str() {
                "steps" => self.steps = Some(map.next_value()?),
                _ => _ = self.keys.insert(key, map.next_value()?),
            }
        }
        Ok(self)
    }
}
