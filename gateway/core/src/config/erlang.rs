//! As much of Erlang's term syntax as a `sys.config` needs.

const MAX_DEPTH: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Value {
    /// An atom or a number, as written.
    Word(String),
    Text(String),
    List(Vec<Term>),
    Tuple(Vec<Term>),
    /// A map or a binary. ControlHub's own settings have none.
    Other,
}

#[derive(Debug, PartialEq)]
pub struct Term {
    pub line: usize,
    pub value: Value,
}

/// A line and a cause.
type Fault = (usize, String);

/// One term, and its full stop.
pub fn parse(text: &str) -> Result<Term, Fault> {
    let mut reader = Reader { rest: text, line: 1 };
    let term = reader.term(0)?;
    if !reader.take(".") {
        return Err(reader.expected("a full stop"));
    }
    reader.skip_blanks();
    if reader.rest.is_empty() { Ok(term) } else { Err(reader.expected("the end of the file")) }
}

/// Such as `50`, `+1_000`, `16#32` or `$2`.
pub fn whole_number(word: &str) -> Option<u32> {
    let digits = word.trim_start_matches('+').replace('_', "");
    match (digits.split_once('#'), word.strip_prefix('$')) {
        (_, Some(character)) => character.parse::<char>().ok().map(u32::from),
        (Some((radix, digits)), _) => {
            u32::from_str_radix(digits, radix.parse().ok().filter(|radix| (2..=36).contains(radix))?).ok()
        }
        (None, None) => digits.parse().ok(),
    }
}

struct Reader<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Reader<'a> {
    fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        self.line += taken.matches('\n').count();
        taken
    }

    fn skip_blanks(&mut self) {
        loop {
            self.advance(self.rest.len() - self.rest.trim_start().len());
            if !self.rest.starts_with('%') {
                return;
            }
            self.advance(self.rest.find('\n').unwrap_or(self.rest.len()));
        }
    }

    fn take(&mut self, token: &str) -> bool {
        self.skip_blanks();
        self.rest.starts_with(token) && !self.advance(token.len()).is_empty()
    }

    fn expected(&self, what: &str) -> Fault {
        let found: String = self.rest.chars().take_while(|&c| c != '\n').take(20).collect();
        (
            self.line,
            format!(
                "expected {what}, and found {}",
                if found.is_empty() { "the end".to_owned() } else { format!("{found:?}") }
            ),
        )
    }

    fn term(&mut self, depth: usize) -> Result<Term, Fault> {
        self.skip_blanks();
        let line = self.line;
        let value = if depth > MAX_DEPTH {
            return Err((line, format!("terms are nested more than {MAX_DEPTH} deep")));
        } else if self.take("[") {
            Value::List(self.items("]", depth)?)
        } else if self.take("{") {
            Value::Tuple(self.items("}", depth)?)
        } else if self.take("#{") {
            self.items("}", depth).map(|_| Value::Other)?
        } else if self.take("<<") {
            self.items(">>", depth).map(|_| Value::Other)?
        } else if self.take("'") {
            Value::Word(self.quoted('\'')?)
        } else if self.take("\"") {
            let mut text = self.quoted('"')?;
            while self.take("\"") {
                text += &self.quoted('"')?;
            }
            Value::Text(text)
        } else {
            let is_part = |c: char| c.is_alphanumeric() || "_@#.+-$".contains(c);
            match self.rest.find(|c| !is_part(c)).unwrap_or(self.rest.len()) {
                0 => return Err(self.expected("a value")),
                length => Value::Word(self.advance(length).to_owned()),
            }
        };
        Ok(Term { line, value })
    }

    fn items(&mut self, end: &str, depth: usize) -> Result<Vec<Term>, Fault> {
        let mut items = Vec::new();
        while !self.take(end) {
            if !items.is_empty() && !self.take(",") && !self.take("=>") {
                return Err(self.expected(&format!("a comma or {end}")));
            }
            items.push(self.term(depth + 1)?);
        }
        Ok(items)
    }

    fn quoted(&mut self, quote: char) -> Result<String, Fault> {
        let mut text = String::new();
        let mut characters = self.rest.char_indices();
        while let Some((at, character)) = characters.next() {
            match character {
                _ if character == quote => {
                    self.advance(at + 1);
                    return Ok(text);
                }
                '\\' => text.extend(characters.next().map(|(_, escaped)| escaped)),
                _ => text.push(character),
            }
        }
        Err((self.line, format!("a {quote} is never closed")))
    }
}
