//! From one step of the file to the actions of one board, with every check that needs no packet.

mod files;
mod keys;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crateway::{Board, Change, Condition, FileError, Job, Mode, Register, internal};
use crateway_text::LineIndex;
use num_bigint::BigUint;
use toml::Value;
use toml_spanner::Item;

use crate::action::{Action, Kind};
use crate::data::Files;
use crate::expression::Scope;
use crate::format::Placed;
use crate::memory::{BYTES_PER_VALUE_READ, BYTES_PER_WORD_READ, Budget};
use crate::select::Roster;
use keys::{CHANGES, CONDITIONS, Keys};

/// Actions and loop rounds in a whole plan. Boards that do the same count once.
pub const MAX_EXPANSION: usize = 8_000_000;
const MAX_LOOP_DEPTH: usize = 100;
const MAX_DURATION: Duration = Duration::from_secs(3600);
const DEFAULT_WAIT: Duration = Duration::from_secs(1);

/// What all steps of a plan share.
pub struct Source<'a> {
    pub path: &'a Path,
    pub lines: LineIndex,
    pub roster: &'a Roster,
    pub files: Files,
    pub emulate_modify: bool,
    pub expansion: usize,
    pub budget: Budget,
    /// By line, so that a loop gives each once.
    pub warnings: BTreeMap<usize, FileError>,
}

impl Source<'_> {
    pub fn fault_at<T>(&self, place: &Placed<T>, cause: String) -> FileError {
        FileError::at(self.path, self.lines.line_of(place.offset), cause)
    }
}

/// Turns the steps of a stage into one board's actions.
pub struct Compiler<'a, 's> {
    pub source: &'a mut Source<'s>,
    pub board: &'a Board,
    pub scope: Scope<'a>,
    pub actions: Vec<Action>,
    pub context: Option<Arc<str>>,
    /// What the actions will add to the report of each board that runs them.
    pub report_bytes: u64,
    pub loop_depth: usize,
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

impl Compiler<'_, '_> {
    pub fn step<'i>(&mut self, section: &'i Item<'i>) -> Result<(), FileError> {
        let line = self.source.lines.line_of(section.span().start as usize);
        let result = Keys::new(section, line).map_err(Fault::from).and_then(|keys| self.expand(&keys));
        result.map_err(|fault| match fault {
            Fault::Placed(error) => error,
            Fault::Here(cause) => {
                let context = self.context.as_ref().map(|context| format!(", {context}")).unwrap_or_default();
                FileError::at(self.source.path, line, format!("{cause} (board {}{context})", self.board))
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
            "apply" => return self.apply(keys, subject),
            "sleep" => return Ok(self.add(Kind::Sleep(self.duration(subject)?), None, "", keys.line)?),
            _ => {}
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
            "wait" => Kind::Wait(
                self.condition(keys)?,
                keys.get("timeout").map_or(Ok(DEFAULT_WAIT), |value| self.duration(value))?,
            ),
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
        let words = internal::words_for(self.board, register, value).map_err(text_of)?;
        Ok(if let [word] = words[..] { Kind::Write(word) } else { Kind::Load(words.into()) })
    }

    fn check(&self, keys: &Keys, register: Register) -> Result<Kind, String> {
        let plain_equals =
            Some(keys.one_of(CONDITIONS)?).filter(|&(key, _)| key == "equals" && keys.get("mask").is_none());
        match plain_equals.map(|(_, value)| self.scope.wide(value)).transpose()? {
            Some(value) if value.bits() > u32::BITS.into() => {
                Ok(Kind::Verify(internal::words_for(self.board, register, &value).map_err(text_of)?.into()))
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
            return keys.flag(key)?.then_some(Change::Xor(u32::MAX)).ok_or_else(|| "invert must be true".to_owned());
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

    fn read(&self, keys: &Keys, subject: &Value) -> Result<Kind, String> {
        let name = self.register_name(subject)?;
        let count = keys.get("count").map(|count| self.scope.word(count)).transpose()?.map(|count| count as usize);
        let label = keys.get("as").map(|label| self.text(label)).transpose()?;
        let is_group = self.board.table().and_then(|table| table.node(&name)).is_some_and(|node| node.is_group());
        Ok(match label {
            None if is_group && count.is_none() => Kind::ReadGroup,
            _ => Kind::Read { count, label: label.unwrap_or(name).into() },
        })
    }

    /// A list, a variable that holds one, or a range such as `"0..16"` or `"1..=4"`.
    fn list(&self, value: &Value) -> Result<Box<dyn Iterator<Item = Value>>, String> {
        let value = value.as_str().and_then(|name| self.scope.named(name)).unwrap_or(value);
        if let Value::Array(items) = value {
            return Ok(Box::new(items.clone().into_iter()));
        }
        let not_a_list = || format!("{value} is not a list, a variable that holds one, or a range such as \"0..16\"");
        let text = self.text(value).map_err(|_| not_a_list())?;
        let (first, end) = text.split_once("..").ok_or_else(not_a_list)?;
        let first = self.scope.evaluate(first)?;
        let end = match end.strip_prefix('=') {
            Some(last) => self.scope.evaluate(last)?.saturating_add(1),
            None => self.scope.evaluate(end)?,
        };
        match usize::try_from(end.saturating_sub(first)) {
            Ok(..=MAX_EXPANSION) => Ok(Box::new((first..end).map(Value::Integer))),
            _ => Err(format!("the range {text:?} runs backwards, or exceeds the limit of {MAX_EXPANSION}")),
        }
    }

    fn for_each(&mut self, keys: &Keys, subject: &Value) -> Result<(), Fault> {
        let items = self.list(keys.need("in")?)?;
        match subject {
            Value::String(name) => self.repeat(keys, &[name], items.map(|item| Value::Array(vec![item]))),
            _ => {
                let names =
                    subject.as_array().and_then(|names| names.iter().map(Value::as_str).collect::<Option<Vec<_>>>());
                self.repeat(keys, &names.ok_or("\"for\" takes a variable's name, or a list of names")?, items)
            }
        }
    }

    /// Each round is a list with a value for each of `names`.
    fn repeat(&mut self, keys: &Keys, names: &[&str], rounds: impl Iterator<Item = Value>) -> Result<(), Fault> {
        self.spend(rounds.size_hint().0)?;
        if self.loop_depth == MAX_LOOP_DEPTH {
            return Err(format!("loops are nested more than the limit of {MAX_LOOP_DEPTH} deep").into());
        }
        self.loop_depth += 1;
        let outer_variables = self.scope.loops.len();
        let outer_context = self.context.clone();
        for (round, values) in (1..).zip(rounds) {
            let values = values.as_array().filter(|values| values.len() == names.len());
            let values =
                values.ok_or_else(|| format!("item {round} of \"in\" is not a list of {} values", names.len()))?;
            let mut context: Vec<_> = outer_context.iter().map(|context| context.to_string()).collect();
            for (name, value) in names.iter().zip(values) {
                let value = if value.is_str() { Value::String(self.text(value)?) } else { value.clone() };
                context.push(if value.is_array() {
                    format!("item {round} of {name}")
                } else {
                    format!("{name} = {value}")
                });
                self.scope.loops.push((name.to_string(), value));
            }
            context.extend(names.is_empty().then(|| format!("round {round}")));
            self.context = Some(context.join(", ").into());
            keys.steps.iter().try_for_each(|step| self.step(step)).map_err(Fault::Placed)?;
            self.scope.loops.truncate(outer_variables);
        }
        self.loop_depth -= 1;
        self.context = outer_context;
        Ok(())
    }

    fn add_verified(&mut self, kind: Kind, keys: &Keys, name: &str, register: Register) -> Result<(), String> {
        let line = keys.line;
        let mode = self.mode_of(name);
        if mode == Some(Mode::Group) && matches!(kind, Kind::Write(_) | Kind::Load(_) | Kind::Modify(_)) {
            let cause =
                format!("{name:?} is a group of several registers, and only the word at its own address is written");
            self.source.warnings.entry(line).or_insert_with(|| FileError::at(self.source.path, line, cause));
        }
        let check = match &kind {
            _ if !keys.flag("verify")? => None,
            Kind::Write(value) => Some(Kind::Check(Condition::Equals(*value))),
            Kind::Load(words) => Some(Kind::Verify(words.clone())),
            _ => None,
        };
        if check.is_some() && (keys.flag("fifo")? || mode == Some(Mode::Port)) {
            return Err(format!(
                "{name:?} is a port, and reading it back would consume its data; verify it with steps of its own"
            ));
        }
        [Some(kind), check].into_iter().flatten().try_for_each(|kind| self.add(kind, Some(register), name, line))
    }

    fn add(&mut self, kind: Kind, register: Option<Register>, name: &str, line: usize) -> Result<(), String> {
        self.spend(1)?;
        let register = register.unwrap_or(0.into());
        let mut trial = Job::new(self.board);
        trial.emulate_modify(self.source.emulate_modify);
        let mut readings = Vec::new();
        let checked = kind.add_to(&mut trial, register, name, &mut readings).and_then(|()| trial.validate());
        let register = checked.and_then(|()| register.look_up(self.board)).map_err(text_of)?;
        let labels: u64 = readings.iter().map(|reading| BYTES_PER_VALUE_READ + 3 * reading.label.len() as u64).sum();
        let words_read = if let Kind::Read { count: Some(count), .. } = kind { count as u64 } else { 0 };
        self.report_bytes += labels + BYTES_PER_WORD_READ * words_read;
        self.source.budget.take(self.bytes_held(&kind, name) as u64)?;
        self.actions.push(Action {
            kind,
            register,
            name: name.into(),
            line: line as u32,
            context: self.context.clone(),
        });
        Ok(())
    }

    /// By one action. The words of a block are counted where they are made.
    fn bytes_held(&self, kind: &Kind, name: &str) -> usize {
        const FOR_THE_ALLOCATOR: usize = 64;
        let own = if let Kind::Read { label, .. } = kind { label.len() } else { 0 };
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
