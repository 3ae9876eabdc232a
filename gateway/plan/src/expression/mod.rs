//! Variables in text, and integer arithmetic on them.

mod parser;
mod term;

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use num_bigint::BigUint;
pub use term::Term;
use toml::Value;

use crate::format::Variables;

const MAX_TEXT_BYTES: usize = 4096;

/// What `read … as` has named: one value, or so many words.
pub type Shape = Option<usize>;

/// The variables that one board's steps can see.
pub struct Scope<'a> {
    /// Those of the command line, which override all of the plan's.
    pub set: &'a HashMap<String, (Value, Cell<bool>)>,
    pub common: &'a Variables,
    /// Of the sections that match the board, the latest first.
    pub own: Vec<&'a Variables>,
    /// True for a variable that some board has a value of its own for.
    pub varying: &'a dyn Fn(&str) -> bool,
    pub loops: Vec<(String, Value)>,
    /// Something has been used that another board may see differently.
    pub depends_on_board: Cell<bool>,
    /// The values that the board will have read by now. A variable of the same name hides one.
    pub read: HashMap<String, Shape>,
    /// Those of them that expressions have used.
    pub used: RefCell<Vec<(String, Shape)>>,
}

impl Scope<'_> {
    pub fn get(&self, name: &str) -> Result<&Value, String> {
        // The headings of a file's columns may be in any case.
        let is_it = |variable: &String| variable == name || (name.contains('.') && variable.eq_ignore_ascii_case(name));
        if let Some((_, value)) = self.loops.iter().rfind(|(variable, _)| is_it(variable)) {
            let is_empty_cell = name.contains('.') && value.as_str() == Some("");
            return if is_empty_cell { Err(format!("{name} is empty in this row")) } else { Ok(value) };
        }
        let is_varying = (self.varying)(name);
        if let Some((value, is_used)) = self.set.get(name) {
            is_used.set(true);
            return Ok(value);
        }
        if is_varying {
            self.depends_on_board.set(true);
        }
        self.own
            .iter()
            .find_map(|variables| variables.get(name))
            .or_else(|| self.common.get(name))
            .ok_or_else(|| format!("the variable {name:?} is not defined"))
    }

    /// The value of a variable if the text is only its name, with or without braces.
    pub fn named(&self, text: &str) -> Option<&Value> {
        let name = text.strip_prefix('{').and_then(|text| text.strip_suffix('}')).unwrap_or(text);
        self.get(name.trim()).ok()
    }

    /// Replaces each `{expression}` or `{expression:format}`. `{{` and `}}` stand for braces.
    pub fn fill<'t>(&self, text: &'t str) -> Result<Cow<'t, str>, String> {
        if !text.contains(['{', '}']) {
            return Ok(text.into());
        }
        let mut filled = String::new();
        let mut rest = text;
        while let Some(at) = rest.find(['{', '}']) {
            filled += &rest[..at];
            rest = &rest[at..];
            if rest.starts_with("{{") || rest.starts_with("}}") {
                filled += &rest[..1];
                rest = &rest[2..];
                continue;
            }
            let field = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
            let (inside, after) = field.ok_or_else(|| format!("the braces in {text:?} do not pair up"))?;
            filled += &self.field(inside)?;
            rest = after;
            if filled.len() > MAX_TEXT_BYTES {
                return Err(format!("{text:?} grows beyond the limit of {MAX_TEXT_BYTES} bytes"));
            }
        }
        Ok((filled + rest).into())
    }

    fn field(&self, inside: &str) -> Result<String, String> {
        let (expression, format) = inside.split_once(':').unwrap_or((inside, ""));
        if let (Ok(Value::String(text)), "") = (self.get(expression.trim()), format) {
            return Ok(text.clone());
        }
        let number = self.evaluate(expression)?;
        let width = match format.trim_end_matches(['x', 'X', 'd']) {
            "" => Ok(0),
            digits => digits.parse::<u8>().map(usize::from),
        };
        let width = width.map_err(|_| format!("{format:?} is not a format such as 02 or 04x"))?;
        Ok(match format.chars().last() {
            Some('x') => format!("{number:0width$x}"),
            Some('X') => format!("{number:0width$X}"),
            _ => format!("{number:0width$}"),
        })
    }

    /// An integer, or a string that holds an expression.
    pub fn integer(&self, value: &Value) -> Result<i64, String> {
        match value {
            Value::Integer(number) => Ok(*number),
            Value::String(text) => self.evaluate(&self.fill(text)?),
            other => Err(format!("{other} is not a whole number")),
        }
    }

    pub fn word(&self, value: &Value) -> Result<u32, String> {
        let number = self.integer(value)?;
        number.try_into().map_err(|_| format!("{number} is not between 0 and 0xffffffff"))
    }

    /// For a register of any width. Beyond 63 bits it must be a plain number, or a variable that holds one.
    pub fn wide(&self, value: &Value) -> Result<BigUint, String> {
        let plain = value.as_str().and_then(|text| self.named(text)).unwrap_or(value);
        if let Some(Ok(number)) = plain.as_str().map(crateway_text::parse_wide) {
            return Ok(number);
        }
        let number = self.integer(value)?;
        number.try_into().map_err(|_| format!("{number} is negative"))
    }

    /// For what must be known before the first packet.
    pub fn evaluate(&self, text: &str) -> Result<i64, String> {
        match self.parse(text)? {
            Term::Number(number) => Ok(number),
            _ => Err(format!("{text:?} uses a value that is read, and only \"when\", \"value\" and conditions can")),
        }
    }

    /// None unless it is an expression that uses a value which is read.
    pub fn later(&self, value: &Value) -> Result<Option<Term>, String> {
        let is_plain = |text: &&str| self.named(text).is_some() || crateway_text::parse_wide(text).is_ok();
        let Some(text) = value.as_str().filter(|text| !self.read.is_empty() && !is_plain(text)) else {
            return Ok(None);
        };
        Ok(Some(self.parse(&self.fill(text)?)?).filter(|term| !matches!(term, Term::Number(_))))
    }

    pub fn parse(&self, text: &str) -> Result<Term, String> {
        parser::parse(self, text).map_err(|cause| format!("in {text:?}: {cause}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(text: &str) -> Result<String, String> {
        let common = toml::from_str("ch = 5\nname = 'adc'\naddress = '0x68'\ngains = [3, 4]").unwrap();
        let scope = Scope {
            set: &HashMap::new(),
            read: HashMap::from([("uid".to_owned(), Some(6))]),
            used: RefCell::default(),
            common: &common,
            own: Vec::new(),
            varying: &|_| false,
            loops: Vec::new(),
            depends_on_board: false.into(),
        };
        scope.fill(text).map(Cow::into_owned)
    }

    #[test]
    fn fields_are_filled() {
        assert_eq!(fill("{name}{ch:02}.x{{}}").unwrap(), "adc05.x{}");
        assert_eq!(fill("{address << 1 | 1:x} {2 + ch * (7 - 4) % 4} {-ch}").unwrap(), "d1 5 -5");
        assert_eq!(fill("{ch & 4 == 4 && !(ch < 5) || 0} {ch << 1 >= 11} {gains[ch - 4]}").unwrap(), "1 0 4");
    }

    #[test]
    fn faults_are_named() {
        for (text, fault) in [
            ("{chan}", "\"chan\" is not defined"),
            ("{ch", "do not pair up"),
            ("{ch / 0}", "no 64-bit result"),
            ("{1 << 70}", "no 64-bit result"),
            ("{ch 1}", "unexpected"),
            ("{1 < ch < 9}", "cannot be chained"),
            ("{uid[6]}", "has 6 words"),
            ("{uid[0]}", "uses a value that is read"),
            (&format!("{{{}1}}", "(".repeat(5000)), "nested"),
        ] {
            assert!(fill(text).unwrap_err().contains(fault), "{text}");
        }
    }
}
