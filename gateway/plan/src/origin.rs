//! What a report records of its plan, so that `--redo` runs the same again.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::includes::Document;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// Absolute, without links.
    pub file: String,
    /// CRC-32 of its text.
    checksum: u32,
    /// The values that were given from outside.
    pub set: BTreeMap<String, String>,
}

impl Origin {
    pub fn new(plan: &Document, set: &[(String, String)]) -> Origin {
        let file = plan.path.canonicalize().unwrap_or_else(|_| plan.path.clone());
        Origin { file: file.display().to_string(), checksum: plan.checksum, set: set.iter().cloned().collect() }
    }

    /// A plan may have been mended where it is, or moved unchanged.
    pub fn is_same_plan(&self, other: &Origin) -> bool {
        self.file == other.file || self.checksum == other.checksum
    }
}
