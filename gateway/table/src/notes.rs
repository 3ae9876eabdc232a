//! What a table says of a node besides how to reach it, read and merged by uHAL's rules.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::xml::Tag;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Notes {
    pub tags: String,
    pub description: String,
    pub parameters: BTreeMap<String, String>,
    pub firmware: BTreeMap<String, String>,
    pub class: String,
    /// The name of the file that it includes.
    pub module: String,
}

pub(crate) static NO_NOTES: Notes = Notes {
    tags: String::new(),
    description: String::new(),
    parameters: BTreeMap::new(),
    firmware: BTreeMap::new(),
    class: String::new(),
    module: String::new(),
};

impl Notes {
    /// None for a node without any, as most are.
    pub fn of(tag: &Tag) -> Result<Option<Arc<Notes>>, String> {
        let text = |name| tag.get(name).unwrap_or_default();
        let notes = Notes {
            tags: text("tags").to_owned(),
            description: text("description").to_owned(),
            parameters: parameters(text("parameters")),
            firmware: firmware(text("fwinfo"))?,
            class: text("class").to_owned(),
            module: text("module").rsplit('/').next().unwrap_or_default().to_owned(),
        };
        Ok((notes != NO_NOTES).then(|| notes.into()))
    }

    /// Of a node that includes a module, whose root has `inner`.
    pub fn merged(outer: Option<Arc<Notes>>, inner: Option<Arc<Notes>>) -> Option<Arc<Notes>> {
        let (Some(outer), Some(inner)) = (&outer, &inner) else { return outer.or(inner) };
        let join = |inner: &str, outer: &str| {
            if inner.is_empty() || outer.is_empty() { [inner, outer].concat() } else { format!("{inner}[{outer}]") }
        };
        Some(Arc::new(Notes {
            tags: join(&inner.tags, &outer.tags),
            description: join(&inner.description, &outer.description),
            parameters: inner.parameters.clone().into_iter().chain(outer.parameters.clone()).collect(),
            firmware: outer.firmware.clone().into_iter().chain(inner.firmware.clone()).collect(),
            class: join(&inner.class, &outer.class),
            module: join(&inner.module, &outer.module),
        }))
    }
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_at(
        text.find(|character: char| !character.is_ascii_alphanumeric() && character != '_').unwrap_or(text.len()),
    )
}

/// uHAL stops without a word at the first character that it does not expect.
fn parameters(text: &str) -> BTreeMap<String, String> {
    let mut parameters = BTreeMap::new();
    let mut rest = Some(text.trim_start());
    while let Some((key, after)) = rest.map(split_word)
        && key.starts_with(|first: char| !first.is_ascii_digit())
    {
        let valued = after.strip_prefix('=').map(split_word).filter(|(value, _)| !value.is_empty());
        let (value, after) = valued.unwrap_or(("", after));
        parameters.entry(key.to_owned()).or_insert_with(|| value.to_owned());
        rest = after.strip_prefix([';', '&']);
    }
    parameters
}

fn firmware(text: &str) -> Result<BTreeMap<String, String>, String> {
    let compact: String = text.split_whitespace().collect();
    let mut items = compact.split(';').filter(|item| !item.is_empty());
    let mut firmware: BTreeMap<_, _> =
        items.next().map(|kind| ("type".to_owned(), kind.to_owned())).into_iter().collect();
    for item in items {
        let (key, value) = item.split_once('=').ok_or_else(|| format!("the item {item:?} of fwinfo has no \"=\""))?;
        firmware.entry(key.to_owned()).or_insert_with(|| value.to_owned());
    }
    Ok(firmware)
}
