//! Taking comments out of a file, so that every other character keeps its line.

use crateway_text::is_spreadsheet_error;

use super::Remark;
use crateway_text::cell::spreadsheet_error;

/// How one format writes its comments.
pub struct Syntax {
    pub to_line_end: &'static [&'static str],
    pub opening: &'static str,
    pub closing: &'static str,
}

pub fn without_comments(text: &str, syntax: &Syntax) -> Result<String, Remark> {
    let first_characters: Vec<_> =
        syntax.to_line_end.iter().chain([&syntax.opening]).flat_map(|mark| mark.chars().next()).collect();
    let mut kept = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(at) = rest.find(&first_characters[..]) {
        kept += &rest[..at];
        rest = &rest[at..];
        if syntax.to_line_end.iter().any(|mark| rest.starts_with(mark)) {
            // A spreadsheet puts quotes round a comment with a comma in it.
            if kept.ends_with("\n\"") || kept == "\"" {
                kept.pop();
            }
            rest = &rest[rest.find('\n').unwrap_or(rest.len())..];
        } else if let Some(inside) = rest.strip_prefix(syntax.opening) {
            let Some((comment, after)) = inside.split_once(syntax.closing) else {
                return Err(Remark::at(
                    kept.matches('\n').count() + 1,
                    format!("a comment has no closing {}", syntax.closing),
                ));
            };
            kept.push(' ');
            kept.extend(comment.matches('\n'));
            rest = after;
        } else {
            kept += &rest[..1];
            rest = &rest[1..];
        }
    }
    Ok(kept + rest)
}

/// A spreadsheet's errors start with `#`, as comments do. Lines of hashes pass only as a frame round a comment.
pub fn refuse_spreadsheet_errors(text: &str) -> Result<(), Remark> {
    let is_comment = |cell: &str| cell.starts_with('#') && !is_spreadsheet_error(cell);
    let is_rule = |cell: &str| cell.len() > 1 && cell.bytes().all(|byte| byte == b'#');
    let mut cells = (1..).zip(text.lines().map(first_cell_if_hashed)).peekable();
    while let Some((line, cell)) = cells.next() {
        if is_rule(cell) && cells.next_if(|(_, next)| is_comment(next)).is_some() {
            while cells.next_if(|(_, next)| is_comment(next)).is_some() {}
            if cells.next_if(|&(_, next)| next == cell).is_some() {
                continue;
            }
        }
        if is_spreadsheet_error(cell) {
            return Err(Remark::at(line, spreadsheet_error(cell)));
        }
    }
    Ok(())
}

/// Where words share a line, an error in the place of one would make a comment of all that follow it.
pub fn refuse_errors_among_words(text: &str) -> Result<(), Remark> {
    let is_word = |token: &str| token.chars().all(|c| c.is_ascii_hexdigit() || "xX_@-".contains(c));
    for (line, content) in (1..).zip(text.lines()) {
        let mut others = content.split_whitespace().filter(|token| !is_word(token));
        let has_words = content.split_whitespace().any(is_word);
        let Some(first) = others.next().filter(|first| has_words && is_spreadsheet_error(first)) else { continue };
        if others.find(|token| !is_spreadsheet_error(token)).is_none_or(|token| token.starts_with(['/', '#'])) {
            return Err(Remark::at(line, spreadsheet_error(first)));
        }
    }
    Ok(())
}

fn first_cell_if_hashed(line: &str) -> &str {
    let line = line.trim_start().trim_start_matches('"');
    if !line.starts_with('#') {
        return "";
    }
    let ends = [",", ";", "\t", "|", "\"", "//", "/*", " # "].into_iter().filter_map(|end| line.find(end));
    line[..ends.min().unwrap_or(line.len())].trim_end()
}
