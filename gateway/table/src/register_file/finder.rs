//! The nodes that an entry of a register file stands for.

use crate::node::Node;
use crate::pattern::NamePattern;

/// Names compared with patterns, and nodes described, in one file.
const MAX_WORK: usize = 50_000_000;

pub struct Finder<'a> {
    root: Node<'a>,
    /// By path, so that a pattern is tried only on those that start as it does.
    nodes: Vec<Node<'a>>,
    work: usize,
}

impl<'a> Finder<'a> {
    pub fn new(root: &Node<'a>) -> Finder<'a> {
        let mut nodes: Vec<_> = root.descendants().collect();
        nodes.sort_by(|one, other| one.path().cmp(other.path()));
        Finder { root: root.clone(), nodes, work: 0 }
    }

    pub fn spend(&mut self, nodes: usize) -> Result<(), String> {
        self.work += nodes;
        if self.work > MAX_WORK {
            return Err(format!(
                "the entries have to look at more than the limit of {MAX_WORK} nodes; make their patterns narrower"
            ));
        }
        Ok(())
    }

    /// At least one.
    pub fn matching(&mut self, text: &str) -> Result<Vec<Node<'a>>, String> {
        if !NamePattern::is_pattern(text) {
            return Ok(vec![self.named(text)?]);
        }
        let start = text.split(['*', '?']).next().unwrap_or_default();
        let end = text.rsplit(['*', '?']).next().unwrap_or_default();
        let candidates = &self.nodes[self.nodes.partition_point(|node| node.path() < start)..];
        let candidates = &candidates[..candidates.partition_point(|node| node.path().starts_with(start))];
        let pattern = NamePattern::new(text);
        let matches = candidates.iter().filter(|node| node.path().ends_with(end) && pattern.matches(node.path()));
        let matches: Vec<_> = matches.cloned().collect();
        self.spend(candidates.len())?;
        if matches.is_empty() { Err(self.nothing_matches(text)) } else { Ok(matches) }
    }

    /// By its path, or by its id if no other node has that.
    pub fn named(&mut self, name: &str) -> Result<Node<'a>, String> {
        if let Some(node) = self.root.at(name) {
            return Ok(node);
        }
        self.spend(self.nodes.len())?;
        let mut namesakes = self.nodes.iter().filter(|node| node.id() == name);
        match (namesakes.next(), namesakes.next()) {
            (Some(only), None) => Ok(only.clone()),
            _ => Err(self.nothing_matches(name)),
        }
    }

    fn nothing_matches(&self, text: &str) -> String {
        let near: Vec<_> = self.root.nearest(text).iter().map(|path| format!("{path:?}")).collect();
        let hint = if near.is_empty() { String::new() } else { format!("; did you mean {}?", near.join(" or ")) };
        format!("{text:?} matches nothing in {}{hint}", self.root.element.file.display())
    }
}
