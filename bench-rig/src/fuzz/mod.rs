//! What each fuzz target does with its input. `fuzz/` runs them under libFuzzer, and the tests run
//! them on the seeds and on every input that once found a fault. None sends anything anywhere.

mod files;
mod sdb;
mod sessions;
mod site;
mod wire;

pub use wire::submit_read;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 13] = [
    ("frames", wire::frames),
    ("fronts", wire::fronts),
    ("queue", wire::queue),
    ("sessions", sessions::sessions),
    ("tables", files::tables),
    ("plans", files::plans),
    ("words", files::words),
    ("sheets", files::sheets),
    ("sdb", sdb::tables),
    ("settings", files::settings),
    ("registers", files::registers),
    ("site", site::small_files),
    ("journals", site::journals),
];

pub fn run(name: &str, input: &[u8]) {
    TARGETS.iter().find(|(known, _)| *known == name).expect("there is such a target").1(input);
}
