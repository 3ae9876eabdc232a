//! What a site keeps beside its gateways: the journal, reservations, `ethers` and certificates.

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::LazyLock;

use crateway::remote::{Answer, Hello, JournalQuery, tls};
use crateway_core::config::ethers::Ethers;
use crateway_journal::{Entry, Kind, Reader, Store};
use crateway_proto::target::Target;

use super::files::in_files;

const JOURNAL_BYTES: u64 = 1 << 20;

/// One text as each of the small files, and as the first words on a connection.
pub fn small_files(input: &[u8]) {
    let _ = (Hello::parse(input), Answer::parse(input));
    in_files(input, &[&["file"]], |folder| {
        let file = folder.join("file");
        let _ = crateway_fronts::desk::reservations::load(&file);
        let _ = (tls::read_authorities(&file), tls::read_key(&file));
        if crateway_text::read_text(&file, 1 << 20).is_ok_and(|text| !text.lines().any(names_a_host)) {
            let _ = Ethers::load(&file);
        }
    });
}

/// Such a line of an `ethers` file would be resolved.
fn names_a_host(line: &str) -> bool {
    let entry = line.split('#').next().unwrap_or(line);
    entry.split_whitespace().nth(1).is_some_and(|host| host.parse::<Ipv4Addr>().is_err())
}

fn board() -> Target {
    "ipbusudp-2.0://127.0.0.1:1".parse().expect("it is valid")
}

fn entries() -> impl Iterator<Item = Entry> {
    (0..40).map(|number| Entry {
        kind: [Kind::Write, Kind::Modify, Kind::Write, Kind::Reset, Kind::Gap][number as usize % 5],
        board: Some(board()),
        address: Some(number % 3),
        last_address: Some(number % 3 + number % 2),
        count: Some(1 + number % 2),
        value: Some(number as u32),
        outcome: Some("done".to_owned()),
        ..Entry::default()
    })
}

static WHOLE_JOURNAL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let folder = tempfile::tempdir().expect("there is room for a folder");
    let file = folder.path().join("journal");
    Store::open(&file, JOURNAL_BYTES).and_then(|mut store| store.add(entries())).expect("there is room for a journal");
    fs::read(file).expect("it has just been written")
});

/// Each three bytes are a place in a journal, and the bits to flip there.
pub fn journals(input: &[u8]) {
    let mut bytes = WHOLE_JOURNAL.clone();
    for &[low, high, bits] in input.as_chunks().0 {
        let place = usize::from(u16::from_le_bytes([low, high])) % bytes.len();
        bytes[place] ^= bits;
    }
    let folder = tempfile::tempdir().expect("there is room for a folder");
    let file = folder.path().join("journal");
    fs::write(&file, bytes).expect("there is room for a file");
    let found = count_entries(&file, JournalQuery::default());
    assert!(input.len() >= 3 || found == entries().count());
    count_entries(&file, JournalQuery { boards: vec![board()], addresses: vec![(1, 1)], ..Default::default() });
    let _ = Store::open(&file, JOURNAL_BYTES).and_then(|mut store| store.add(entries()));
}

fn count_entries(file: &Path, query: JournalQuery) -> usize {
    let Ok(mut reader) = Reader::open(file, query) else { return 0 };
    std::iter::from_fn(|| reader.next_batch().ok().flatten()).flatten().count()
}
