//! The steps that run other steps with variables of their own: `repeat`, `for` and `call`.

use crateway::FileError;
use toml::Value;
use toml_spanner::Item;

use super::keys::Keys;
use super::{Compiler, Fault, MAX_EXPANSION, text_of};
use crate::includes::MAX_NESTING;

impl Compiler<'_, '_> {
    /// A list, a variable that holds one, or a range such as `"0..16"` or `"1..=4"`.
    pub(super) fn list(&self, value: &Value) -> Result<Box<dyn Iterator<Item = Value>>, String> {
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

    pub(super) fn for_each(&mut self, keys: &Keys, subject: &Value) -> Result<(), Fault> {
        let items = match keys.one_of("in rows")? {
            ("rows", file) => return self.for_rows(keys, subject, file),
            (_, items) => self.list(items)?,
        };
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
    pub(super) fn repeat(
        &mut self,
        keys: &Keys,
        names: &[&str],
        rounds: impl Iterator<Item = Value>,
    ) -> Result<(), Fault> {
        self.spend(rounds.size_hint().0)?;
        for (round, values) in (1..).zip(rounds) {
            let values = values.as_array().filter(|values| values.len() == names.len());
            let values =
                values.ok_or_else(|| format!("item {round} of \"in\" is not a list of {} values", names.len()))?;
            let mut context = Vec::new();
            let mut variables = Vec::new();
            for (name, value) in names.iter().zip(values) {
                let value = self.filled(value)?;
                context.push(if value.is_array() {
                    format!("item {round} of {name}")
                } else {
                    format!("{name} = {value}")
                });
                variables.push((name.to_string(), value));
            }
            if names.is_empty() {
                context.push(format!("round {round}"));
            }
            self.nested(keys.steps, variables, &context.join(", "))?;
        }
        Ok(())
    }

    fn for_rows(&mut self, keys: &Keys, subject: &Value, file: &Value) -> Result<(), Fault> {
        let name = subject.as_str().ok_or("with \"rows\", \"for\" takes one name")?;
        let path = self.document.beside(self.text(file)?);
        let mut columns = Vec::new();
        for step in keys.steps {
            find_columns(step, name, &mut columns);
        }
        let table = self
            .source
            .files
            .table(&path, &columns, self.source.roster, &mut self.source.budget)
            .map_err(Fault::in_file)?;
        if table.has_boards {
            self.scope.depends_on_board.set(true);
        }
        self.spend(table.rows.len())?;
        for row in table.rows.iter().filter(|row| row.is_for(self.board.name())) {
            let variables =
                table.headings.iter().map(|heading| format!("{name}.{heading}")).zip(row.cells.iter().cloned());
            self.nested(keys.steps, variables.collect(), &format!("{}:{}", path.display(), row.line))?;
        }
        Ok(())
    }

    pub(super) fn call(&mut self, keys: &Keys, subject: &Value) -> Result<(), Fault> {
        let name = self.text(subject)?;
        let sequence =
            self.source.definitions.sequences.get(&*name).ok_or_else(|| format!("there is no [sequence.{name}]"))?;
        self.spend(1)?;
        let given = keys.with.iter().map(|(name, value)| Ok((name.clone(), self.filled(value)?)));
        let variables = given.collect::<Result<_, String>>()?;
        let caller = std::mem::replace(&mut self.document, sequence.document);
        let file = if std::ptr::eq(caller, self.document) {
            String::new()
        } else {
            format!(" of {}", self.document.path.display())
        };
        self.nested(sequence.value, variables, &format!("sequence {name}{file}, called at line {}", keys.line))?;
        self.document = caller;
        Ok(())
    }

    fn filled(&self, value: &Value) -> Result<Value, String> {
        Ok(if value.is_str() { Value::String(self.text(value)?) } else { value.clone() })
    }

    pub(super) fn nested<'i>(
        &mut self,
        steps: &'i [Item<'i>],
        variables: Vec<(String, Value)>,
        context: &str,
    ) -> Result<(), Fault> {
        if self.depth == MAX_NESTING {
            return Err(format!("loops and calls are nested more than the limit of {MAX_NESTING} deep").into());
        }
        self.depth += 1;
        let outer_variables = self.scope.loops.len();
        let outer_context = self.context.clone();
        self.scope.loops.extend(variables);
        if !context.is_empty() {
            self.context =
                Some(outer_context.as_ref().map_or(context.into(), |outer| format!("{outer}, {context}").into()));
        }
        steps.iter().try_for_each(|step| self.step(step)).map_err(Fault::Placed)?;
        self.scope.loops.truncate(outer_variables);
        self.context = outer_context;
        self.depth -= 1;
        Ok(())
    }
}

impl Fault {
    /// An error without a line of its own gets that of the step.
    pub(super) fn in_file(error: FileError) -> Fault {
        if error.line().is_some() { Fault::Placed(error) } else { Fault::Here(text_of(error)) }
    }
}

/// Adds each `column` that the text of a step names as `ROW.column`. They tell a file's header from its title.
fn find_columns(item: &Item, row: &str, columns: &mut Vec<String>) {
    for inner in item.as_array().into_iter().flatten() {
        find_columns(inner, row, columns);
    }
    for (key, inner) in item.as_table().into_iter().flat_map(|table| table.iter()) {
        let text = inner.as_str().unwrap_or_default();
        let is_name = matches!(
            key.as_str(),
            "write" | "check" | "wait" | "modify" | "load" | "apply" | "read" | "file" | "rows" | "as"
        );
        // In a name, only what stands in braces is an expression.
        let expressions = text.split(['{', '}']).enumerate().filter(|(place, _)| !is_name || place % 2 == 1);
        let words = expressions.flat_map(|(_, part)| part.split(|c: char| !c.is_alphanumeric() && !"_.".contains(c)));
        let named =
            words.flat_map(|word| word.split("..")).filter_map(|word| word.strip_prefix(row)?.strip_prefix('.'));
        columns.extend(named.map(str::to_lowercase));
        find_columns(inner, row, columns);
    }
    columns.sort_unstable();
    columns.dedup();
}
