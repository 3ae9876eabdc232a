//! An expression whose variables have been filled in. What is left of it needs values that a board will read.

use crate::report::Value;

#[derive(Clone, Debug)]
pub enum Term {
    Number(i64),
    /// One value, or one word of a block.
    Read {
        name: Box<str>,
        index: Option<usize>,
    },
    Binary(&'static str, Box<(Term, Term)>),
}

impl Term {
    /// It is worked out at once if it can be.
    pub fn binary(operator: &'static str, left: Term, right: Term) -> Result<Term, String> {
        match (left, right) {
            (Term::Number(left), Term::Number(right)) => apply(operator, left, right).map(Term::Number),
            both => Ok(Term::Binary(operator, Box::new(both))),
        }
    }

    pub fn evaluate<'v>(&self, read: &impl Fn(&str) -> Option<&'v Value>) -> Result<i64, String> {
        match self {
            Term::Number(number) => Ok(*number),
            Term::Read { name, index } => {
                let number = match (read(name), index) {
                    (Some(Value::Wide(words)), _) => {
                        let number = num_bigint::BigUint::from_slice(words);
                        return number.try_into().map_err(|_| format!("{name} has more than 63 bits"));
                    }
                    (value, _) => value.and_then(|value| value.words().get(index.unwrap_or(0))),
                };
                number.map(|&word| word.into()).ok_or_else(|| format!("{name} has not been read"))
            }
            Term::Binary(operator, both) => match (*operator, both.0.evaluate(read)?) {
                ("&&", 0) => Ok(0),
                ("||", left) if left != 0 => Ok(1),
                (_, left) => apply(operator, left, both.1.evaluate(read)?),
            },
        }
    }

    /// The names of the values that it needs.
    pub fn names(&self) -> Vec<&str> {
        match self {
            Term::Number(_) => Vec::new(),
            Term::Read { name, .. } => vec![name],
            Term::Binary(_, both) => [both.0.names(), both.1.names()].concat(),
        }
    }
}

fn apply(operator: &str, left: i64, right: i64) -> Result<i64, String> {
    let result = || match operator {
        "||" => Some((left != 0 || right != 0).into()),
        "&&" => Some((left != 0 && right != 0).into()),
        "==" => Some((left == right).into()),
        "!=" => Some((left != right).into()),
        "<" => Some((left < right).into()),
        "<=" => Some((left <= right).into()),
        ">" => Some((left > right).into()),
        ">=" => Some((left >= right).into()),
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
    };
    result().ok_or_else(|| format!("{left} {operator} {right} has no 64-bit result"))
}
