//! From the text of an expression to a [`Term`].

use toml::Value;

use super::{Scope, Term};

const MAX_NESTING: usize = 32;
/// Of those that remain when the variables have been filled in.
const MAX_OPERATORS: usize = 256;
const COMPARISONS: &[&str] = &["==", "!=", "<=", ">=", "<", ">"];
/// Loosest first, as in Rust.
const OPERATORS: [&[&str]; 9] =
    [&["||"], &["&&"], COMPARISONS, &["|"], &["^"], &["&"], &["<<", ">>"], &["+", "-"], &["*", "/", "%"]];

pub fn parse(scope: &Scope, text: &str) -> Result<Term, String> {
    let mut parser = Parser { scope, rest: text.trim_start(), nesting: 0, operators: 0 };
    let term = parser.binary(0)?;
    if parser.rest.is_empty() { Ok(term) } else { Err(format!("{:?} is unexpected", parser.rest)) }
}

struct Parser<'a> {
    scope: &'a Scope<'a>,
    rest: &'a str,
    nesting: usize,
    operators: usize,
}

impl Parser<'_> {
    fn take(&mut self, token: &str) -> bool {
        let rest = self.rest.strip_prefix(token);
        self.rest = rest.map_or(self.rest, str::trim_start);
        rest.is_some()
    }

    /// The operator that comes next, if it is among these. Of `|` and `||` the longer counts.
    fn take_operator(&mut self, wanted: &[&str]) -> Option<&'static str> {
        let all = OPERATORS.iter().flat_map(|level| level.iter().copied());
        let next = all.filter(|operator| self.rest.starts_with(operator)).max_by_key(|operator| operator.len())?;
        (wanted.contains(&next) && self.take(next)).then_some(next)
    }

    fn binary(&mut self, level: usize) -> Result<Term, String> {
        let Some(&operators) = OPERATORS.get(level) else { return self.operand() };
        let mut left = self.binary(level + 1)?;
        let mut has_compared = false;
        while !self.rest.is_empty()
            && let Some(operator) = self.take_operator(operators)
        {
            if std::mem::replace(&mut has_compared, operators == COMPARISONS) {
                return Err("comparisons cannot be chained; join them with &&".to_owned());
            }
            left = Term::binary(operator, left, self.binary(level + 1)?)?;
            self.operators += usize::from(!matches!(left, Term::Number(_)));
            if self.operators > MAX_OPERATORS {
                return Err(format!("it has more than the limit of {MAX_OPERATORS} operators"));
            }
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Term, String> {
        self.nesting += 1;
        let term = if self.nesting > MAX_NESTING {
            return Err(format!("it is nested more than {MAX_NESTING} deep"));
        } else if self.take("(") {
            let inner = self.binary(0)?;
            if !self.take(")") {
                return Err("a \")\" is missing".into());
            }
            inner
        } else if self.take("-") {
            Term::binary("-", Term::Number(0), self.operand()?)?
        } else if self.take("!") {
            Term::binary("==", Term::Number(0), self.operand()?)?
        } else {
            self.number_or_name()?
        };
        self.nesting -= 1;
        Ok(term)
    }

    fn number_or_name(&mut self) -> Result<Term, String> {
        let end = self.rest.find(|c: char| !c.is_alphanumeric() && !"_.".contains(c)).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(end);
        self.rest = rest.trim_start();
        match word.chars().next() {
            None => return Err("a number is missing".to_owned()),
            Some('0'..='9') => return number(word),
            Some(_) => {}
        }
        let index = self.take("[").then(|| self.index()).transpose()?;
        match (self.scope.get(word), self.scope.read.get(word)) {
            (Ok(variable), _) => item_of(word, variable, index),
            (Err(undefined), None) => Err(undefined),
            (Err(_), Some(&shape)) => {
                self.scope.used.borrow_mut().push((word.to_owned(), shape));
                match (shape, index) {
                    (None | Some(1), None) => Ok(Term::Read { name: word.into(), index }),
                    (Some(count), Some(place)) if place < count => Ok(Term::Read { name: word.into(), index }),
                    (Some(count), _) => Err(format!("{word} has {count} words, from {word}[0] on; name one of them")),
                    (None, Some(_)) => Err(format!("{word} is one value, not a list")),
                }
            }
        }
    }

    fn index(&mut self) -> Result<usize, String> {
        let Term::Number(index) = self.binary(0)? else {
            return Err("an index cannot use a value that is read".to_owned());
        };
        if !self.take("]") {
            return Err("a \"]\" is missing".into());
        }
        index.try_into().map_err(|_| format!("the index {index} is negative"))
    }
}

fn number(text: &str) -> Result<Term, String> {
    crateway_text::parse_number(text)?.try_into().map(Term::Number).map_err(|_| format!("{text} is too large"))
}

fn item_of(name: &str, variable: &Value, index: Option<usize>) -> Result<Term, String> {
    let item = match index {
        Some(index) => variable.as_array().and_then(|items| items.get(index)),
        None => Some(variable),
    };
    match item.ok_or_else(|| format!("the variable {name:?} has no item {}", index.unwrap_or(0)))? {
        Value::Integer(number) => Ok(Term::Number(*number)),
        Value::Boolean(flag) => Ok(Term::Number((*flag).into())),
        Value::String(text) => number(text),
        _ => Err(format!("the variable {name:?} is not a whole number")),
    }
}
