//! Variables in text, and integer arithmetic on them.

use std::borrow::Cow;
use std::cell::Cell;

use num_bigint::BigUint;
use toml::Value;

use crate::format::Variables;

const MAX_TEXT_BYTES: usize = 4096;
const MAX_NESTING: usize = 32;
/// Loosest first, as in Rust and Python.
const OPERATORS: [&[&str]; 6] = [&["|"], &["^"], &["&"], &["<<", ">>"], &["+", "-"], &["*", "/", "%"]];

/// The variables that one board's steps can see.
pub struct Scope<'a> {
    pub common: &'a Variables,
    /// Of the sections that match the board, the latest first.
    pub own: Vec<&'a Variables>,
    /// True for a variable that some board has a value of its own for.
    pub varying: &'a dyn Fn(&str) -> bool,
    pub loops: Vec<(String, Value)>,
    /// Something has been used that another board may see differently.
    pub depends_on_board: Cell<bool>,
}

impl Scope<'_> {
    pub fn get(&self, name: &str) -> Result<&Value, String> {
        if let Some((_, value)) = self.loops.iter().rfind(|(variable, _)| variable == name) {
            return Ok(value);
        }
        if (self.varying)(name) {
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

    pub fn evaluate(&self, text: &str) -> Result<i64, String> {
        let mut parser = Parser { scope: self, rest: text.trim_start(), nesting: 0 };
        let result = parser.binary(0).and_then(|number| match parser.rest {
            "" => Ok(number),
            rest => Err(format!("{rest:?} is unexpected")),
        });
        result.map_err(|cause| format!("in {text:?}: {cause}"))
    }
}

struct Parser<'a> {
    scope: &'a Scope<'a>,
    rest: &'a str,
    nesting: usize,
}

impl Parser<'_> {
    fn take(&mut self, token: &str) -> bool {
        let rest = self.rest.strip_prefix(token);
        self.rest = rest.map_or(self.rest, str::trim_start);
        rest.is_some()
    }

    fn binary(&mut self, level: usize) -> Result<i64, String> {
        let Some(operators) = OPERATORS.get(level) else { return self.operand() };
        let mut left = self.binary(level + 1)?;
        while let Some(&operator) = operators.iter().find(|operator| self.take(operator)) {
            let right = self.binary(level + 1)?;
            left = apply(operator, left, right)
                .ok_or_else(|| format!("{left} {operator} {right} has no 64-bit result"))?;
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<i64, String> {
        self.nesting += 1;
        let number = if self.nesting > MAX_NESTING {
            return Err(format!("it is nested more than {MAX_NESTING} deep"));
        } else if self.take("(") {
            let inner = self.binary(0)?;
            self.take(")").then_some(inner).ok_or("a \")\" is missing")?
        } else if self.take("-") {
            self.operand()?.checked_neg().ok_or("the number is too large")?
        } else {
            self.number_or_variable()?
        };
        self.nesting -= 1;
        Ok(number)
    }

    fn number_or_variable(&mut self) -> Result<i64, String> {
        let end = self.rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(end);
        self.rest = rest.trim_start();
        let number = |text| crateway_text::parse_number(text)?.try_into().map_err(|_| format!("{text} is too large"));
        match word.chars().next() {
            None => Err("a number is missing".to_owned()),
            Some('0'..='9') => number(word),
            Some(_) => match self.scope.get(word)? {
                Value::Integer(number) => Ok(*number),
                Value::String(text) => number(text),
                _ => Err(format!("the variable {word:?} is not a whole number")),
            },
        }
    }
}

fn apply(operator: &str, left: i64, right: i64) -> Option<i64> {
    match operator {
        "|" => Some(left | right),
        "^" => Some(left ^ right),
        "&" => Some(left & right),
        "<<" => left.checked_mul(2i64.checked_pow(right.try_into().ok()?)?),
        ">>" => left.checked_shr(right.try_into().ok()?),
        "+" => left.checked_add(right),
        "-" => left.checked_sub(right),
        "*" => left.checked_mul(right),
        "/" => left.checked_div(right),
        _ => left.checked_rem(right),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(text: &str) -> Result<String, String> {
        let common = toml::from_str("ch = 5\nname = 'adc'\naddress = '0x68'").unwrap();
        let scope = Scope {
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
    }

    #[test]
    fn faults_are_named() {
        for (text, fault) in [
            ("{chan}", "\"chan\" is not defined"),
            ("{ch", "do not pair up"),
            ("{ch / 0}", "no 64-bit result"),
            ("{1 << 70}", "no 64-bit result"),
            ("{ch 1}", "unexpected"),
            (&format!("{{{}1}}", "(".repeat(5000)), "nested"),
        ] {
            assert!(fill(text).unwrap_err().contains(fault), "{text}");
        }
    }
}
