//! The tables in which an EtherBone board describes itself.

use crateway_proto::sdb::Walk;

/// The input is the board's memory, repeated over all addresses.
pub fn tables(input: &[u8]) {
    let memory: Vec<u32> = input.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect();
    let mut walk = Walk::default();
    while let Some(request) = walk.request().filter(|_| !memory.is_empty()) {
        let first = (request.address / 4 % memory.len() as u64) as usize;
        let words: Vec<u32> = memory.iter().copied().cycle().skip(first).take(request.words).collect();
        if walk.take(&words).is_err() {
            break;
        }
    }
}
