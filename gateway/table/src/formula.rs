//! The arithmetic that turns a register's raw value into a physical one. It is parsed, and never run as code.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

/// This also bounds how deep a formula can be nested.
const MAX_BYTES: usize = 256;

type Function = fn(f64) -> f64;

const FUNCTIONS: [(&str, Function); 5] =
    [("abs", f64::abs), ("exp", f64::exp), ("ln", f64::ln), ("log10", f64::log10), ("sqrt", f64::sqrt)];

/// Arithmetic on `val`, such as `val * 503.975 / 4096 - 273.15`. It prints as it was written.
#[derive(Clone, Debug)]
pub struct Formula(Arc<(String, Term)>);

#[derive(Debug)]
enum Term {
    Number(f64),
    Value,
    Call(Function, Box<Term>),
    Binary(char, Box<Term>, Box<Term>),
}

impl Formula {
    /// Its result for this `val`.
    pub fn apply(&self, value: f64) -> f64 {
        self.0.1.evaluate(value)
    }

    /// The slope and the offset, if it is a straight line.
    pub fn line(&self) -> Option<(f64, f64)> {
        self.0.1.line()
    }
}

impl PartialEq for Formula {
    fn eq(&self, other: &Formula) -> bool {
        self.0.0.replace(' ', "") == other.0.0.replace(' ', "")
    }
}

impl fmt::Display for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.0)
    }
}

impl FromStr for Formula {
    type Err = String;

    fn from_str(text: &str) -> Result<Formula, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("a formula is longer than the limit of {MAX_BYTES} bytes"));
        }
        let term = parse(text).map_err(|cause| format!("in the formula {text:?}, {cause}"))?;
        Ok(Formula(Arc::new((text.trim().to_owned(), term))))
    }
}

fn parse(text: &str) -> Result<Term, String> {
    let mut parser = Parser { rest: text.trim_start() };
    let term = parser.sum()?;
    if !parser.rest.is_empty() {
        return Err(format!("{:?} is unexpected", parser.rest));
    }
    if term.line().is_some_and(|(slope, offset)| slope == 0.0 || !(slope + offset).is_finite()) {
        return Err("the result does not depend on val, or is no number".to_owned());
    }
    Ok(term)
}

impl Term {
    fn binary(operator: char, left: Term, right: Term) -> Term {
        Term::Binary(operator, Box::new(left), Box::new(right))
    }

    fn evaluate(&self, value: f64) -> f64 {
        match self {
            Term::Number(number) => *number,
            Term::Value => value,
            Term::Call(function, argument) => function(argument.evaluate(value)),
            Term::Binary(operator, left, right) => {
                let (left, right) = (left.evaluate(value), right.evaluate(value));
                match operator {
                    '+' => left + right,
                    '-' => left - right,
                    '*' => left * right,
                    '/' => left / right,
                    _ => left.powf(right),
                }
            }
        }
    }

    fn line(&self) -> Option<(f64, f64)> {
        let slope = match self {
            Term::Number(_) => 0.0,
            Term::Value => 1.0,
            // A function of a constant is a constant, and of anything else no straight line.
            Term::Call(_, argument) if argument.line()?.0 == 0.0 => 0.0,
            Term::Call(..) => return None,
            Term::Binary(operator, left, right) => match (operator, left.line()?, right.line()?) {
                (_, (0.0, _), (0.0, _)) => 0.0,
                ('+', (left, _), (right, _)) => left + right,
                ('-', (left, _), (right, _)) => left - right,
                ('*', (slope, _), (0.0, factor)) | ('*', (0.0, factor), (slope, _)) => slope * factor,
                ('/', (slope, _), (0.0, divisor)) => slope / divisor,
                _ => return None,
            },
        };
        Some((slope, self.evaluate(0.0)))
    }
}

struct Parser<'a> {
    rest: &'a str,
}

impl Parser<'_> {
    fn take(&mut self, token: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(token) else { return false };
        self.rest = rest.trim_start();
        true
    }

    fn take_one_of(&mut self, operators: [char; 2]) -> Option<char> {
        operators.into_iter().find(|operator| self.take(&operator.to_string()))
    }

    fn sum(&mut self) -> Result<Term, String> {
        let mut term = self.product()?;
        while let Some(operator) = self.take_one_of(['+', '-']) {
            term = Term::binary(operator, term, self.product()?);
        }
        Ok(term)
    }

    fn product(&mut self) -> Result<Term, String> {
        let mut term = self.power()?;
        while let Some(operator) = self.take_one_of(['*', '/']) {
            term = Term::binary(operator, term, self.power()?);
        }
        Ok(term)
    }

    fn power(&mut self) -> Result<Term, String> {
        if let Some(sign) = self.take_one_of(['+', '-']) {
            return Ok(Term::binary(sign, Term::Number(0.0), self.power()?));
        }
        let base = self.operand()?;
        Ok(if self.take("**") { Term::binary('^', base, self.power()?) } else { base })
    }

    fn operand(&mut self) -> Result<Term, String> {
        if self.take("(") {
            let inner = self.sum()?;
            return if self.take(")") { Ok(inner) } else { Err("a \")\" is missing".to_owned()) };
        }
        let word = self.word().to_lowercase();
        if let Some((_, function)) = FUNCTIONS.into_iter().find(|(name, _)| *name == word && self.rest.starts_with('('))
        {
            return Ok(Term::Call(function, Box::new(self.operand()?)));
        }
        match word.chars().next() {
            None => Err(format!("a number or val is missing before {:?}", self.rest)),
            Some('0'..='9' | '.') => {
                let whole = crateway_text::parse_number(&word).map(|number| number as f64);
                whole.or_else(|_| word.parse()).map(Term::Number).map_err(|_| format!("{word:?} is not a number"))
            }
            Some(_) if word == "val" => Ok(Term::Value),
            Some(_) => {
                let functions = FUNCTIONS.map(|(name, _)| name).join(", ");
                Err(format!("{word:?} is unknown; it may use val, numbers, + - * / **, and {functions}"))
            }
        }
    }

    /// A name, or a number such as `1.5e-3`.
    fn word(&mut self) -> &str {
        let is_exponent_sign = |at: usize| {
            let mantissa = self.rest[..at].strip_suffix(['e', 'E']);
            self.rest[at..].starts_with(['+', '-']) && mantissa.is_some_and(|digits| digits.parse::<f64>().is_ok())
        };
        let ends = |&(at, character): &(usize, char)| {
            !(character.is_alphanumeric() || "._".contains(character) || is_exponent_sign(at))
        };
        let (word, rest) =
            self.rest.split_at(self.rest.char_indices().find(ends).map_or(self.rest.len(), |(at, _)| at));
        self.rest = rest.trim_start();
        word
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_has_its_usual_rules() {
        for (text, value, result, is_line) in [
            ("(val * 503.975 / 4096.) - 273.15", 2048.0, 251.9875 - 273.15, true),
            ("-val ** 2 + 2 ** -1", 3.0, -8.5, false),
            ("10 * log10(VAL * 1e-4)", 1e5, 10.0, false),
            ("8 - val - 0x2 / 4 / 2", 1.0, 6.75, true),
        ] {
            let formula: Formula = text.parse().unwrap();
            assert!((formula.apply(value) - result).abs() < 1e-9, "{text}");
            assert_eq!(formula.line().is_some(), is_line, "{text}");
        }
    }

    #[test]
    fn what_is_no_arithmetic_on_val_is_refused() {
        for (text, cause) in [
            ("__import__('os')", "unknown"),
            ("val ^ 2", "unexpected"),
            ("val * 0,5", "unexpected"),
            ("(val", "missing"),
            ("val *", "missing"),
            ("val / 0", "no number"),
            ("42", "does not depend"),
            (&"(".repeat(300), "limit"),
        ] {
            assert!(text.parse::<Formula>().unwrap_err().contains(cause), "{text}");
        }
    }
}
