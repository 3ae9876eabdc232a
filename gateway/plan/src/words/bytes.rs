//! Files that hold bytes, of which every four make a word.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::{MAX_WORDS, Remark, Run, WordFile, too_many_words};

/// How bytes become words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Packing {
    Little,
    Big,
    /// Each is a word by itself, as for a memory that is 8 bits wide.
    Single,
}

impl FromStr for Packing {
    type Err = String;

    fn from_str(text: &str) -> Result<Packing, String> {
        match text.to_lowercase().as_str() {
            "little" => Ok(Packing::Little),
            "big" => Ok(Packing::Big),
            "single" => Ok(Packing::Single),
            _ => Err(format!("bytes is \"little\", \"big\" or \"single\", not {text:?}")),
        }
    }
}

impl Packing {
    fn word_of(self, bytes: [u8; 4]) -> u32 {
        if self == Packing::Big { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    }
}

pub fn binary(bytes: &[u8], packing: Option<Packing>) -> Result<WordFile, String> {
    let (format, words) = match (packing, bytes.as_chunks()) {
        (Some(Packing::Single), _) if bytes.len() > MAX_WORDS => return Err(too_many_words()),
        (Some(Packing::Single), _) => ("binary, a word for each byte", bytes.iter().map(|&byte| byte.into()).collect()),
        (_, (_, [_, ..])) => return Err(format!("its {} bytes are not a whole number of 32-bit words", bytes.len())),
        (_, (words, _)) => {
            let format = if packing == Some(Packing::Big) { "big-endian binary" } else { "little-endian binary" };
            (format, words.iter().map(|&word| packing.unwrap_or(Packing::Little).word_of(word)).collect())
        }
    };
    Ok(WordFile {
        format,
        runs: vec![Run { offset: 0, words }],
        has_open_byte_order: packing.is_none(),
        ..WordFile::default()
    })
}

/// `file` was read as if each byte were a word, so its offsets count bytes.
pub fn packed(mut file: WordFile, packing: Packing) -> Result<WordFile, Remark> {
    if packing == Packing::Single {
        return Ok(file);
    }
    // By the offset of their first word.
    let mut stretches: BTreeMap<u32, Vec<u8>> = BTreeMap::new();
    for run in &file.runs {
        let reaches_it = |(&first, bytes): (&u32, &Vec<u8>)| {
            u64::from(first) + bytes.len().div_ceil(4) as u64 >= (run.offset / 4).into()
        };
        let first =
            stretches.last_key_value().filter(|&last| reaches_it(last)).map_or(run.offset / 4, |(&first, _)| first);
        let bytes = stretches.entry(first).or_default();
        bytes.resize((run.offset - 4 * first) as usize, 0);
        for &byte in run.words.iter() {
            let too_large =
                |_| Remark::at(1, format!("the step has the key bytes, and the file has {byte:#x}, which is no byte"));
            bytes.push(byte.try_into().map_err(too_large)?);
        }
    }
    let given = file.count();
    file.runs.clear();
    for (offset, mut bytes) in stretches {
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        file.runs.push(Run { offset, words: bytes.as_chunks().0.iter().map(|&word| packing.word_of(word)).collect() });
    }
    if 4 * file.count() > given {
        file.warnings.push(Remark::at(1, "some words are given only in part; their other bytes are loaded as 0"));
    }
    Ok(WordFile { format: if packing == Packing::Big { "big-endian bytes" } else { "little-endian bytes" }, ..file })
}
