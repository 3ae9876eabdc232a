//! File expressions, such as `file://${TABLES}/top.xml`.

use std::convert::Infallible;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::{env, fs};

use crateway_text::{FileError, read_bytes};

use crate::MAX_FILE_BYTES;

const HTTP: &str = "http://";
const HTTP_TIMEOUT_SECONDS: u64 = 10;
const MAX_MATCHES: usize = 10_000;

/// The files that an expression names. A relative one starts from `folder`. An `http` location is
/// returned as it stands.
pub fn expand(expression: &str, folder: &Path) -> Result<Vec<PathBuf>, String> {
    let compact: String = expression.split_whitespace().collect();
    let mut files = Vec::new();
    for part in compact.split(';').filter(|part| !part.is_empty()) {
        match part.split_once("://") {
            Some(("file", location)) => files.extend(expand_file(location, folder)?),
            Some(("http", _)) => files.push(part.into()),
            Some((scheme, _)) => return Err(format!("the scheme {scheme:?} is neither file nor http")),
            None => return Err(format!("{part:?} has no scheme; write \"file://{part}\"")),
        }
    }
    if files.is_empty() { Err("no file is named".to_owned()) } else { Ok(files) }
}

pub fn expand_one(expression: &str, folder: &Path) -> Result<PathBuf, String> {
    match <[PathBuf; 1]>::try_from(expand(expression, folder)?) {
        Ok([file]) => Ok(file),
        Err(files) => Err(format!("{expression:?} names {} files, and must name one", files.len())),
    }
}

/// What a user gives on a command line, in a plan or to the API: a plain path, or an expression.
pub fn expand_argument(argument: &Path, folder: &Path) -> Result<Vec<PathBuf>, FileError> {
    match argument.to_str().filter(|text| text.contains("://")) {
        Some(expression) => expand(expression, folder).map_err(|cause| FileError::of(argument, cause)),
        None => Ok(vec![folder.join(argument)]),
    }
}

fn expand_file(location: &str, folder: &Path) -> Result<Vec<PathBuf>, String> {
    if location.contains("$(") || location.contains('`') {
        return Err(format!("{location:?} holds a command substitution, which is never run"));
    }
    let variable = |name: &str| Ok::<_, Infallible>(Some(env::var(name).unwrap_or_default()));
    let Ok(expanded) = shellexpand::full_with_context(location, || env::var("HOME").ok(), variable);
    let mut files = Vec::new();
    if expanded.contains(['*', '?', '[']) {
        // As in a shell, `**` is no more than `*`; a walk of the whole disk could take hours.
        let mut single_stars = expanded.to_string();
        while single_stars.contains("**") {
            single_stars = single_stars.replace("**", "*");
        }
        let pattern = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(single_stars);
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let matches = glob::glob_with(&pattern.to_string_lossy(), options).into_iter().flatten().flatten();
        files.extend(matches.filter(|path| path.is_file()).take(MAX_MATCHES + 1));
    }
    let plain = folder.join(&*expanded);
    match files.len() {
        0 if plain.is_file() => Ok(vec![plain]),
        0 => Err(format!("no file matches {}", plain.display())),
        1..=MAX_MATCHES => Ok(files),
        _ => Err(format!("{location:?} matches more than {MAX_MATCHES} files")),
    }
}

/// One name for a file, however it was reached.
pub fn identity(path: &Path) -> PathBuf {
    // The folder is resolved and the name is not: a linked table finds its modules beside the link.
    let folder = fs::canonicalize(folder_of(path).join("."));
    folder.ok().zip(path.file_name()).map_or_else(|| path.to_owned(), |(folder, name)| folder.join(name))
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new(""))
}

pub fn read(path: &Path) -> Result<Vec<u8>, FileError> {
    let Some(url) = path.to_str().filter(|text| text.starts_with(HTTP)) else {
        return read_bytes(path, MAX_FILE_BYTES);
    };
    let request = minreq::get(url).with_timeout(HTTP_TIMEOUT_SECONDS).with_max_headers_size(64 << 10);
    let response = request.with_max_status_line_length(4096).send_lazy().map_err(|error| FileError::of(path, error))?;
    if response.status_code != 200 {
        return Err(FileError::of(path, format!("the server answered with status {}", response.status_code)));
    }
    let mut bytes = Vec::new();
    Read::take(response, MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| FileError::of(path, error))?;
    match bytes.len() as u64 {
        ..=MAX_FILE_BYTES => Ok(bytes),
        _ => Err(FileError::of(path, format!("larger than the limit of {} MiB", MAX_FILE_BYTES >> 20))),
    }
}
