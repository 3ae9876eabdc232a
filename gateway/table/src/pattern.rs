//! Patterns for the names of registers.

use wildmatch::WildMatch;

/// `*` stands for any text, and `?` for one character. Brackets are common in names, so they stand for themselves.
#[derive(Clone, Debug)]
pub struct NamePattern(WildMatch);

impl NamePattern {
    pub fn new(text: &str) -> NamePattern {
        NamePattern(WildMatch::new(text))
    }

    /// False for a plain name.
    pub fn is_pattern(text: &str) -> bool {
        text.contains(['*', '?'])
    }

    pub fn matches(&self, path: &str) -> bool {
        self.0.matches(path)
    }

    /// True if it matches the path, or that of a node above it.
    pub fn covers(&self, path: &str) -> bool {
        path.match_indices('.').any(|(dot, _)| self.matches(&path[..dot])) || self.matches(path)
    }
}
