//! A plan as its TOML file has it. Steps stay in the parser's own compact form until they are compiled.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crateway::FileError;
use toml::Value;
use toml_spanner::{Arena, Item, Table};

pub type Variables = BTreeMap<String, Value>;

/// A value, and the byte at which it stands.
pub struct Placed<T> {
    pub offset: usize,
    pub value: T,
}

type Fault = Placed<String>;

pub struct PlanFile<'a> {
    pub connections: Option<Placed<PathBuf>>,
    /// For boards named by URI.
    pub table: Option<Placed<PathBuf>>,
    pub registers: Option<Placed<PathBuf>>,
    pub emulate_modify: bool,
    pub variables: Variables,
    pub boards: Vec<BoardSection>,
    pub stages: Vec<StageSection<'a>>,
    pub devices: Vec<(&'a str, Placed<Variables>)>,
    pub sequences: Vec<(&'a str, Placed<&'a [Item<'a>]>)>,
}

/// The keys of a plan. A file that it includes may have only the first four.
const PLAN_KEYS: [&str; 10] = [
    "include",
    "variables",
    "device",
    "sequence",
    "connections",
    "table",
    "registers",
    "emulate_modify",
    "board",
    "stage",
];
const DEVICE_KEYS: [&str; 13] = [
    "kind",
    "master",
    "address",
    "prescale",
    "page_register",
    "register_bytes",
    "mode",
    "value_bytes",
    "bytes",
    "page_bytes",
    "framing",
    "read_flag",
    "write_flag",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Plan,
    Included,
}

pub struct BoardSection {
    pub pattern: Placed<String>,
    pub variables: Variables,
}

pub struct StageSection<'a> {
    pub name: Option<String>,
    pub boards: Placed<Value>,
    pub repeatable: bool,
    pub required: bool,
    pub table: Option<Placed<PathBuf>>,
    pub steps: &'a [Item<'a>],
}

pub fn parse<'a>(path: &Path, text: &'a str, arena: &'a Arena) -> Result<Item<'a>, FileError> {
    let fault = |error: toml_spanner::Error| {
        crateway_text::toml_fault(path, text, Some(error.span().start as usize), &error.message(text))
    };
    Ok(toml_spanner::parse(text, arena).map_err(fault)?.into_item())
}

pub fn placed<T>(item: &Item, value: T) -> Placed<T> {
    Placed { offset: item.span().start as usize, value }
}

pub fn value_of(item: &Item) -> Value {
    use toml_spanner::Value as Parsed;
    match item.value() {
        Parsed::String(text) => Value::from(*text),
        // A wider number is of use only as the value of a wide register, which takes text too.
        Parsed::Integer(number) => number.as_i64().map_or_else(|| number.to_string().into(), Value::Integer),
        Parsed::Float(number) => Value::Float(*number),
        Parsed::Boolean(flag) => Value::Boolean(*flag),
        Parsed::Array(items) => Value::Array(items.iter().map(value_of).collect()),
        // No step takes either.
        Parsed::Table(_) | Parsed::DateTime(_) => Value::Table(Default::default()),
    }
}

/// A table whose keys are all known.
struct Section<'a> {
    item: &'a Item<'a>,
    table: &'a Table<'a>,
}

impl<'a> Section<'a> {
    fn new(item: &'a Item<'a>, keys: &[&str]) -> Result<Section<'a>, Fault> {
        let table = item.as_table().ok_or_else(|| placed(item, "expected a table".to_owned()))?;
        if let Some((key, _)) = table.iter().find(|(key, _)| !keys.contains(&key.as_str())) {
            let value = format!("unknown field `{key}`, expected one of `{}`", keys.join("`, `"));
            return Err(Placed { offset: key.span.start as usize, value });
        }
        Ok(Section { item, table })
    }

    fn get<T>(
        &self,
        key: &str,
        kind: &str,
        read: impl Fn(&'a Item<'a>) -> Option<T>,
    ) -> Result<Option<Placed<T>>, Fault> {
        let convert = |item| {
            read(item).map(|value| placed(item, value)).ok_or_else(|| placed(item, format!("{key} must be {kind}")))
        };
        self.table.get(key).map(convert).transpose()
    }

    fn need<T>(&self, key: &str, kind: &str, read: impl Fn(&'a Item<'a>) -> Option<T>) -> Result<Placed<T>, Fault> {
        self.get(key, kind, read)?.ok_or_else(|| placed(self.item, format!("missing field `{key}`")))
    }

    fn path(&self, key: &str) -> Result<Option<Placed<PathBuf>>, Fault> {
        self.get(key, TEXT, |item| item.as_str().map(PathBuf::from))
    }

    fn flag(&self, key: &str) -> Result<bool, Fault> {
        Ok(self.get(key, "true or false", Item::as_bool)?.is_some_and(|flag| flag.value))
    }

    fn each<T>(&self, key: &str, read: fn(&'a Item<'a>) -> Result<T, Fault>) -> Result<Vec<T>, Fault> {
        let sections =
            self.get(key, "a list: a section that can be repeated needs [[double brackets]]", Item::as_array)?;
        sections.into_iter().flat_map(|sections| sections.value).map(read).collect()
    }

    /// The sections such as `[device.NAME]`.
    fn each_named<T>(
        &self,
        key: &str,
        read: impl Fn(&'a Item<'a>) -> Result<T, Fault>,
    ) -> Result<Vec<(&'a str, Placed<T>)>, Fault> {
        let sections = self.get(key, &format!("sections with names, such as [{key}.NAME]"), Item::as_table)?;
        let named = sections.into_iter().flat_map(|sections| sections.value.iter());
        named
            .map(|(name, item)| Ok((name.as_str(), Placed { offset: name.span.start as usize, value: read(item)? })))
            .collect()
    }
}

const TEXT: &str = "text in quotes";
const NAMES_AND_VALUES: &str = "a table of names and values";

pub fn variables(item: &Item) -> Option<Variables> {
    Some(item.as_table()?.iter().map(|(name, item)| (name.to_string(), value_of(item))).collect())
}

/// The files that a file includes, before anything else of it is looked at.
pub fn includes(root: &Item) -> Result<Vec<Placed<PathBuf>>, Fault> {
    let Some(list) = root.as_table().and_then(|table| table.get("include")) else { return Ok(Vec::new()) };
    let path = |item: &Item| {
        let path = item.as_str().ok_or_else(|| placed(item, "include takes a list of paths in quotes".to_owned()))?;
        Ok(placed(item, path.into()))
    };
    list.as_array().map_or_else(|| Ok(vec![path(list)?]), |items| items.iter().map(path).collect())
}

impl<'a> PlanFile<'a> {
    pub fn read(root: &'a Item<'a>, role: Role) -> Result<PlanFile<'a>, Fault> {
        let section = Section::new(root, if role == Role::Plan { &PLAN_KEYS } else { &PLAN_KEYS[..4] })?;
        let device = |item| {
            let device = Section::new(item, &DEVICE_KEYS)?;
            for key in &DEVICE_KEYS[..3] {
                device.need(key, TEXT, Some).map(drop)?;
            }
            Ok(variables(item).unwrap_or_default())
        };
        let sequence =
            |item| Ok(Section::new(item, &["steps"])?.need("steps", "a list", Item::as_array)?.value.as_slice());
        Ok(PlanFile {
            connections: section.path("connections")?,
            table: section.path("table")?,
            registers: section.path("registers")?,
            emulate_modify: section.flag("emulate_modify")?,
            variables: section.get("variables", NAMES_AND_VALUES, variables)?.map(|all| all.value).unwrap_or_default(),
            boards: section.each("board", BoardSection::read)?,
            stages: section.each("stage", StageSection::read)?,
            devices: section.each_named("device", device)?,
            sequences: section.each_named("sequence", sequence)?,
        })
    }
}

impl BoardSection {
    fn read<'a>(item: &'a Item<'a>) -> Result<BoardSection, Fault> {
        let section = Section::new(item, &["match", "variables"])?;
        Ok(BoardSection {
            pattern: section.need("match", TEXT, |item| item.as_str().map(str::to_owned))?,
            variables: section.need("variables", NAMES_AND_VALUES, variables)?.value,
        })
    }
}

impl<'a> StageSection<'a> {
    fn read(item: &'a Item<'a>) -> Result<StageSection<'a>, Fault> {
        let section = Section::new(item, &["name", "boards", "repeatable", "required", "table", "steps"])?;
        Ok(StageSection {
            name: section.get("name", TEXT, Item::as_str)?.map(|name| name.value.to_owned()),
            boards: section.need("boards", TEXT, |item| Some(value_of(item)))?,
            repeatable: section.flag("repeatable")?,
            required: section.flag("required")?,
            table: section.path("table")?,
            steps: section
                .need("steps", "a list of steps, or [[stage.steps]] with double brackets", Item::as_array)?
                .value
                .as_slice(),
        })
    }
}
