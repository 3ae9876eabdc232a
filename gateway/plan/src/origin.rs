//! What a report records of its plan, so that `--redo` runs the same again.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::format::Variables;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// Absolute, without links.
    pub file: String,
    /// CRC-32 of its text.
    checksum: u32,
    /// The values that were given from outside.
    pub set: BTreeMap<String, String>,
    /// Those that were chosen. Empty for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stages: Vec<String>,
    /// The plan's own variables, in words. Only the journal has them.
    #[serde(skip)]
    variables: String,
}

impl Origin {
    pub fn of_file(path: &Path, checksum: u32) -> Origin {
        let file = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        Origin {
            file: file.display().to_string(),
            checksum,
            set: BTreeMap::new(),
            stages: Vec::new(),
            variables: String::new(),
        }
    }

    /// `boards` is a pattern, or None for all. Those in `set` are left out, since they have no effect.
    pub(crate) fn add_variables(&mut self, boards: Option<&str>, variables: &Variables) {
        let in_force = variables.iter().filter(|(name, _)| !self.set.contains_key(*name));
        let pairs: Vec<_> = in_force.map(|(name, value)| format!("{name} = {value}")).collect();
        if !pairs.is_empty() {
            self.variables += &format!("; for {}: {}", boards.unwrap_or("all"), pairs.join(", "));
        }
    }

    /// For the journal.
    pub fn in_words(&self, boards: usize) -> String {
        let set: String = self.set.iter().map(|(name, value)| format!(" --set {name}={value}")).collect();
        let stages: String = self.stages.iter().map(|stage| format!(" --stage {stage}")).collect();
        format!("plan {} (CRC-32 {:08x}){stages}{set}, on {boards} boards{}", self.file, self.checksum, self.variables)
    }

    /// A plan may have been mended where it is, or moved unchanged.
    pub fn is_same_plan(&self, other: &Origin) -> bool {
        self.file == other.file || self.checksum == other.checksum
    }
}
