//! From one step of the file to the actions of one board, with every check that needs no packet.

mod chips;
mod control;
mod files;
mod keys;
mod loops;
mod verify;

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crateway::{Board, Change, Condition, FileError, Mode, Register};
use num_bigint::BigUint;
use toml::Value;
use toml_spanner::Item;

use crate::action::{Action, ChipOrder, JobBuilder, Kind};
use crate::data::Files;
use crate::device::Device;
use crate::expression::{Scope, Shape, Term};
use crate::includes::{Definitions, Document};
use crate::memory::{BYTES_PER_VALUE_READ, BYTES_PER_WORD_READ, Budget};
use crate::select::Roster;
use keys::{CHANGES, CONDITIONS, Keys};

/// Actions and loop rounds in a whole plan. Boards that do the same count once.
pub const MAX_EXPANSION: usize = 8_000_000;
const MAX_DURATION: Duration = Duration::from_secs(3600);
const DEFAULT_WAIT: Duration = Duration::from_secs(1);

/// What all steps of a plan share.
pub struct Source<'a> {
    pub plan: &'a Document<'a>,
    pub definitions: &'a Definitions<'a>,
    pub roster: &'a Roster,
    pub files: Files,
    pub emulate_modify: bool,
    pub expansion: usize,
    pub budget: Budget,
    /// By line, so that a loop gives each once.
    pub warnings: BTreeMap<usize, FileError>,
}

/// Turns the steps of a stage into one board's actions.
pub struct Compiler<'a, 's> {
    pub source: &'a mut Source<'s>,
    pub board: &'a Board,
    pub scope: Scope<'a>,
    pub actions: Vec<Action>,
    /// What the actions will add to the report of each board that runs them.
    pub report_bytes: u64,
    /// The values that they read under a name.
    pub defined: Vec<(String, Shape)>,
    /// The file of the step in hand.
    document: &'s Document<'s>,
    context: Option<Arc<str>>,
    depth: usize,
    is_audited: bool,
    /// The number of the step in hand, if it uses a value that is read.
    later: Option<Term>,
    /// Within a group: how many of `defined` came before it.
    group: Option<usize>,
    /// Each device once it has been used, unless it depends on variables.
    devices: HashMap<String, Rc<Device>>,
}

/// A fault of the step in hand, or one that already names its place.
enum Fault {
    Here(String),
    Placed(FileError),
}

impl<T: Into<String>> From<T> for Fault {
    fn from(cause: T) -> Fault {
        Fault::Here(cause.into())
    }
}

impl<'a, 's> Compiler<'a, 's> {
    pub fn new(source: &'a mut Source<'s>, board: &'a Board, scope: Scope<'a>) -> Compiler<'a, 's> {
        Compiler {
            document: source.plan,
            source,
            board,
            scope,
            actions: Vec::new(),
            report_bytes: 0,
            defined: Vec::new(),
            context: None,
            depth: 0,
            is_audited: true,
            later: None,
            group: None,
            devices: HashMap::new(),
        }
    }

    pub fn step<'i>(&mut self, section: &'i Item<'i>) -> Result<(), FileError> {
        let document = self.document;
        let line = document.lines.line_of(section.span().start as usize);
        let result = Keys::new(section, line).map_err(Fault::from).and_then(|keys| self.expand_guarded(keys));
        result.map_err(|fault| match fault {
            Fault::Placed(error) => error,
            Fault::Here(cause) => {
                let context = self.context.as_ref().map(|context| format!(", {context}")).unwrap_or_default();
                FileError::at(&document.path, line, format!("{cause} (board {}{context})", self.board))
            }
        })
    }

    fn expand(&mut self, keys: &Keys) -> Result<(), Fault> {
        let subject = keys.need(keys.kind)?;
        match keys.kind {
            "repeat" => {
                return self.repeat(keys, &[], (0..self.scope.word(subject)?).map(|_| Value::Array(Vec::new())));
            }
            "for" => return self.for_each(keys, subject),
            "call" => return self.call(keys, subject),
            "retry" => return self.retry(keys, subject),
            "group" => return self.group(keys),
            "apply" => return self.apply(keys, subject),
            "sleep" => return Ok(self.add(Kind::Sleep(self.duration(subject)?), None, "", keys.line)?),
            _ => {}
        }
        if let Some((device, register)) = self.on_chip(keys, subject)? {
            return Ok(self.chip_step(keys, &device, &register)?);
        }
        let name = self.register_name(subject)?;
        let register = self.register(keys, &name)?;
        let kind = match keys.kind {
            "write" => match keys.one_of("value values")? {
                ("value", value) if !value.is_array() => self.write(register, &self.scope.wide(value)?)?,
                (_, values) => {
                    let words =
                        self.list(values)?.map(|value| self.scope.word(&value)).collect::<Result<Arc<_>, _>>()?;
                    self.source.budget.take(4 * words.len() as u64)?;
                    Kind::Load(words)
                }
            },
            "load" => return self.load(keys, &name, register),
            "check" => self.check(keys, register)?,
            "wait" => Kind::Wait(self.condition(keys)?, self.timeout(keys)?),
            "modify" => Kind::Modify(self.change(keys)?),
            _ => self.read(keys, subject)?,
        };
        Ok(self.add_verified(kind, keys, &name, register)?)
    }

    fn register<'n>(&self, keys: &Keys, name: &'n str) -> Result<Register<'n>, String> {
        match (Register::parse(name, self.board), keys.flag("fifo")?, keys.flag("falling")?) {
            (_, true, true) => Err("a step cannot be both fifo and falling".to_owned()),
            (register, true, _) => Ok(register.fifo()),
            (register, _, true) => Ok(register.falling()),
            (register, ..) => Ok(register),
        }
    }

    /// One value, in as many words as its register has.
    fn write(&self, register: Register, value: &BigUint) -> Result<Kind, String> {
        let words = self.board.words_for(register, value).map_err(text_of)?;
        Ok(if let [word] = words[..] { Kind::Write(word) } else { Kind::Load(words.into()) })
    }

    fn check(&self, keys: &Keys, register: Register) -> Result<Kind, String> {
        let plain_equals =
            Some(keys.one_of(CONDITIONS)?).filter(|&(key, _)| key == "equals" && keys.get("mask").is_none());
        match plain_equals.map(|(_, value)| self.scope.wide(value)).transpose()? {
            Some(value) if value.bits() > u32::BITS.into() => {
                Ok(Kind::Verify(self.board.words_for(register, &value).map_err(text_of)?.into()))
            }
            _ => self.condition(keys).map(Kind::Check),
        }
    }

    fn mode_of(&self, name: &str) -> Option<Mode> {
        Some(self.board.table()?.node(name)?.mode())
    }

    fn text(&self, value: &Value) -> Result<String, String> {
        Ok(self.scope.fill(value.as_str().ok_or_else(|| format!("{value} must be text in quotes"))?)?.into_owned())
    }

    fn register_name(&self, value: &Value) -> Result<String, String> {
        match value {
            Value::Integer(address @ 0..) => Ok(format!("{address:#x}")),
            _ => self.text(value),
        }
    }

    fn duration(&self, value: &Value) -> Result<Duration, String> {
        crateway_text::parse_duration(&self.text(value).unwrap_or_else(|_| value.to_string()), MAX_DURATION)
    }

    fn timeout(&self, keys: &Keys) -> Result<Duration, String> {
        keys.get("timeout").map_or(Ok(DEFAULT_WAIT), |value| self.duration(value))
    }

    fn condition(&self, keys: &Keys) -> Result<Condition, String> {
        let (key, value) = keys.one_of(CONDITIONS)?;
        let signed =
            || self.scope.integer(value)?.try_into().map_err(|_| format!("{value} is not a signed 32-bit number"));
        Ok(match (key, keys.get("mask").map(|mask| self.scope.word(mask)).transpose()?) {
            ("equals", Some(mask)) => match self.scope.word(value)? {
                equals if equals & !mask == 0 => Condition::Masked { mask, equals },
                equals => {
                    return Err(format!("{equals:#x} has bits outside the mask {mask:#x}, so it can never match"));
                }
            },
            (_, Some(_)) => return Err("a mask goes only with \"equals\"".to_owned()),
            ("equals", _) => Condition::Equals(self.scope.word(value)?),
            ("below", _) => Condition::Below(self.scope.word(value)?),
            ("above", _) => Condition::Above(self.scope.word(value)?),
            ("less", _) => Condition::Less(signed()?),
            _ => Condition::Greater(signed()?),
        })
    }

    fn change(&self, keys: &Keys) -> Result<Change, String> {
        let (key, value) = keys.one_of(CHANGES)?;
        if key == "invert" {
            return if keys.flag(key)? { Ok(Change::Xor(u32::MAX)) } else { Err("invert must be true".to_owned()) };
        }
        let operand = self.scope.word(value)?;
        Ok(match key {
            "add" => Change::Add(operand),
            "subtract" => Change::Add(operand.wrapping_neg()),
            "and" => Change::Bits { and: operand, or: 0 },
            "or" => Change::Bits { and: u32::MAX, or: operand },
            _ => Change::Xor(operand),
        })
    }

    /// The count and the label of a `read`. From here on, expressions can use the label.
    fn count_and_label(&mut self, keys: &Keys) -> Result<(Shape, Option<String>), String> {
        let count = keys.get("count").map(|count| self.scope.word(count)).transpose()?.map(|count| count as usize);
        let label = keys.get("as").map(|label| self.text(label)).transpose()?;
        if let Some(label) = &label {
            if self.scope.common.contains_key(label) || self.scope.own.iter().any(|own| own.contains_key(label)) {
                self.warn(
                    keys.line,
                    format!("{label:?} is a variable too, so expressions get that and not the value read"),
                );
            }
            self.scope.read.insert(label.clone(), count);
            self.defined.push((label.clone(), count));
        }
        Ok((count, label))
    }

    fn warn(&mut self, line: usize, cause: String) {
        self.source.warnings.entry(line).or_insert_with(|| FileError::at(&self.document.path, line, cause));
    }

    fn read(&mut self, keys: &Keys, subject: &Value) -> Result<Kind, String> {
        let name = self.register_name(subject)?;
        let (count, label) = self.count_and_label(keys)?;
        let is_group = self.board.table().and_then(|table| table.node(&name)).is_some_and(|node| node.is_group());
        Ok(match label {
            None if is_group && count.is_none() => Kind::ReadGroup,
            _ => Kind::Read { count, label: label.unwrap_or(name).into() },
        })
    }

    fn add(&mut self, kind: Kind, register: Option<Register>, name: &str, line: usize) -> Result<(), String> {
        self.spend(1)?;
        let register = register.unwrap_or(0.into());
        let trial =
            JobBuilder::trial(self.board, self.source.emulate_modify, &kind, register, name).map_err(text_of)?;
        let register = register.look_up(self.board).map_err(text_of)?;
        let labels = trial.readings.iter().flat_map(|reading| &reading.label);
        self.report_bytes += labels.map(|label| BYTES_PER_VALUE_READ + 3 * label.len() as u64).sum::<u64>();
        self.report_bytes += match &kind {
            Kind::Read { count: Some(count), .. } => BYTES_PER_WORD_READ * *count as u64,
            Kind::Chip(access) if matches!(access.order, ChipOrder::Read { .. }) => BYTES_PER_WORD_READ * kind.weight(),
            _ => 0,
        };
        if kind.chip_test().is_some() {
            self.refuse_in_group("a check or a modify of a device")?;
        }
        let kind = match &self.later {
            Some(term) => Kind::Later(Box::new((term.clone(), kind))),
            None => kind,
        };
        self.push(kind, register, name, line)
    }

    fn push(&mut self, kind: Kind, register: Register<'static>, name: &str, line: usize) -> Result<(), String> {
        self.source.budget.take(self.bytes_held(&kind, name) as u64)?;
        let context = self.context.clone();
        self.actions.push(Action {
            kind,
            register,
            name: name.into(),
            line: line as u32,
            is_audited: self.is_audited,
            context,
        });
        Ok(())
    }

    /// By one action. The words of a block are counted where they are made.
    fn bytes_held(&self, kind: &Kind, name: &str) -> usize {
        const FOR_THE_ALLOCATOR: usize = 64;
        const BOXED: usize = 512;
        let own = match kind {
            Kind::Read { label, .. } => label.len(),
            Kind::Chip(_) | Kind::Later(_) | Kind::When(..) => BOXED,
            _ => 0,
        };
        size_of::<Action>() + FOR_THE_ALLOCATOR + name.len() + self.context.as_deref().map_or(0, str::len) + own
    }

    fn spend(&mut self, count: usize) -> Result<(), String> {
        self.source.expansion = self.source.expansion.saturating_add(count);
        match self.source.expansion {
            ..=MAX_EXPANSION => Ok(()),
            _ => Err(format!("the plan expands to more than the limit of {MAX_EXPANSION} steps")),
        }
    }
}

fn text_of(error: impl ToString) -> String {
    error.to_string()
}
