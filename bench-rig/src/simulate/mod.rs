//! `crateway-rig simulate`: the production workers and clients, on a simulated network and clock.
//! `docs/reliability.md` says what is injected and what is checked.

pub mod boards;
mod checker;
mod clients;
mod faults;
pub mod loads;
mod network;
mod port;
mod run;
pub mod shared_bus;
pub mod single_board;
pub mod site;
pub mod switch;
mod tally;
mod timed_resets;
mod timeline;
mod wire;
mod work;

use std::panic::catch_unwind;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, anyhow};
use clap::{Args, value_parser};
use crateway_proto::target::Protocol;
pub use run::{RunOptions, run_seed};
pub use tally::Summary;
use tally::Tally;

#[derive(Args)]
pub struct Arguments {
    /// Of the first run; later runs count up. One seed always gives the same run
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u64).range(1..))]
    runs: u64,
    /// Use only boards of this protocol, such as ipbus-2.0
    #[arg(long, value_name = "NAME", value_parser = protocol_named)]
    protocol: Option<Protocol>,
    /// Print every frame as it arrives, and every incident
    #[arg(long)]
    trace: bool,
    /// [default: one for each core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

fn protocol_named(name: &str) -> Result<Protocol, String> {
    let names = boards::PROTOCOLS.map(<&str>::from);
    let place = names.iter().position(|&known| known == name);
    place.map(|place| boards::PROTOCOLS[place]).ok_or_else(|| format!("the protocols are {}", names.join(", ")))
}

pub fn run(arguments: &Arguments) -> Result<bool> {
    crateway_os::raise_descriptor_limit();
    let next = AtomicU64::new(0);
    let failed = AtomicU64::new(0);
    let tally = Mutex::new(Tally::default());
    let work = || {
        while let run = next.fetch_add(1, Ordering::Relaxed)
            && run < arguments.runs
        {
            let seed = arguments.seed.wrapping_add(run);
            match catch_unwind(|| run_seed(seed, RunOptions { only: arguments.protocol, is_traced: arguments.trace }))
                .unwrap_or_else(|_| Err(anyhow!("a panic")))
            {
                Ok(summary) => {
                    let mut tally = tally.lock().expect("nothing panics while it is held");
                    for (what, count) in summary.tally.0 {
                        tally.add(what, count);
                    }
                }
                Err(violation) => {
                    println!(
                        "FAILED seed {seed}: {}",
                        violation.chain().map(ToString::to_string).collect::<Vec<_>>().join(" -- ")
                    );
                    failed.fetch_add(1, Ordering::Relaxed);
                }
            }
        }
    };
    let threads =
        arguments.threads.map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    for (what, count) in &tally.into_inner()?.0 {
        println!("{count:>12}  {what}");
    }
    let failed = failed.into_inner();
    println!("{} passed, {failed} failed", arguments.runs - failed);
    Ok(failed == 0)
}
