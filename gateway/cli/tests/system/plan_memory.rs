//! A plan's memory, under a cap on the process.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::setup::*;

fn plan(boards: usize, steps: &str) -> String {
    let uris: Vec<_> = (1..=boards).map(|board| format!("ipbusudp-2.0://127.0.0.1:{board}")).collect();
    format!("[[stage]]\nboards = {uris:?}\nsteps = [\n{steps}\n]")
}

fn dry_run_within(mebibytes: usize, folder: &Path, plan: &str) -> Ran {
    fs::write(folder.join("plan.toml"), plan).unwrap();
    let script = format!("ulimit -v {} && exec \"$0\" configure plan.toml --dry-run", mebibytes << 10);
    Ran::of(Command::new("sh").current_dir(folder).args(["-c", &script, CRATEWAY]))
}

#[test]
fn files_beyond_the_limit_are_refused() {
    let folder = TempDir::new().unwrap();
    for index in 0..192 {
        File::create(folder.path().join(format!("{index}.bin"))).unwrap().set_len(32 << 20).unwrap();
    }
    let steps = "{ for = 'i', in = '0..192', steps = [{ load = 0, file = '{i}.bin' }] }";
    dry_run_within(2048, folder.path(), &plan(1, steps)).fails(2, &["plan.toml:4", "limit of 1024 MiB"]);
}

#[test]
fn what_all_boards_read_counts_towards_the_limit() {
    let folder = TempDir::new().unwrap();
    for steps in ["{ read = 0, count = 8_000_000 }", "{ repeat = 100_000, steps = [{ read = 0 }] }"] {
        dry_run_within(2048, folder.path(), &plan(1, steps)).success();
        dry_run_within(2048, folder.path(), &plan(100, steps)).fails(2, &["plan.toml:4", "limit of 1024 MiB"]);
    }
}

#[test]
fn a_plan_of_15_mib_fits_in_300_mb() {
    let folder = TempDir::new().unwrap();
    let steps: String = (0..410_000).map(|step| format!("{{ write = {step:#07x}, value = {step:#08x} }},\n")).collect();
    assert!(steps.len() > 15 << 20);
    assert!(dry_run_within(286, folder.path(), &plan(12, &steps)).success().contains("4920000 operations"));
}
