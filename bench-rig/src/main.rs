//! The `crateway-rig` command.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use crateway_rig::bench;
use crateway_rig::replay::{self, Verdict};
use crateway_text::printable;

/// Emulated boards, recordings and benchmarks for Crateway.
#[derive(Parser)]
#[command(name = "crateway-rig", version)]
enum Command {
    /// Emulate boards until stopped, as `crateway emulate` does
    Boards(crateway_emulator::command::Arguments),
    /// Check an emulator against a file of recorded exchanges
    Replay { file: PathBuf },
    /// Run the real workers against simulated boards and faults, and check all that clients are told
    Simulate(crateway_rig::simulate::Arguments),
    /// Keep a real gateway busy with 512 boards under loss, and watch its results and memory; needs root
    Soak(crateway_rig::soak::Arguments),
    /// Replace and kill a gateway under load, and check its clients and journal against the boards; needs root
    Restarts(crateway_rig::restarts::Arguments),
    /// Compare Crateway with ControlHub on a private network; needs root and two cores
    Bench(bench::Arguments),
    /// Measure read latency on boards of your own, through one hub
    Latency(bench::own_hardware::Arguments),
    /// Check exact results, latency and rate on scratch memory of a board of your own, and write a report
    Qualify(bench::qualify::Arguments),
}

fn main() -> ExitCode {
    let succeeded = match Command::parse() {
        Command::Boards(arguments) => crateway_emulator::command::run(&arguments).map(|never| match never {}),
        Command::Replay { file } => run_replay(&file),
        Command::Simulate(arguments) => crateway_rig::simulate::run(&arguments),
        Command::Soak(arguments) => crateway_rig::soak::run(&arguments),
        Command::Restarts(arguments) => crateway_rig::restarts::run(&arguments).map(|()| true),
        Command::Bench(arguments) => bench::run(&arguments).map(|()| true),
        Command::Qualify(arguments) => bench::qualify::run(&arguments),
        Command::Latency(arguments) => bench::own_hardware::run(&arguments).map(|()| true),
    };
    match succeeded {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("crateway-rig: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn run_replay(file: &Path) -> Result<bool> {
    let verdicts = replay::replay(file)?;
    for Verdict { name, result } in &verdicts {
        match result {
            None => println!("skipped {}: no emulator has to match it", printable(name)),
            Some(Ok(())) => println!("ok      {}", printable(name)),
            Some(Err(error)) => println!("FAILED  {}: {error:#}", printable(name)),
        }
    }
    let (passed, failed): (Vec<_>, Vec<_>) =
        verdicts.iter().flat_map(|verdict| &verdict.result).partition(|result| result.is_ok());
    println!("{} passed, {} failed", passed.len(), failed.len());
    Ok(failed.is_empty())
}
