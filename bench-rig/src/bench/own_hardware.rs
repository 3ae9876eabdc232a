//! The latency comparison on a user's own boards: reads of one address, through one hub.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use crateway::{Board, Gateway};
use crateway_proto::target::Endpoint;
use crateway_proto::uri::Uri;
use serde_json::json;

use super::driver::{Driver, PortDriver, QueueDriver, Request};
use super::load;
use super::report::Machine;

const QUANTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

#[derive(Args)]
pub struct Arguments {
    /// chtcp-2.0 URIs measure whichever hub serves that port; others measure Crateway's job queue
    #[arg(required = true, value_name = "URI")]
    boards: Vec<String>,
    /// The one address to read. Choose one that is safe to read very often
    #[arg(long, value_parser = crateway_text::parse_word)]
    address: u32,
    /// For each of the two measurements
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Reads a second, over all boards, in the measurement at a fixed rate
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    rate: u32,
    /// The gateway's job socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Also write the figures here
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

impl Arguments {
    /// With what it measures.
    fn driver(&self) -> Result<(Box<dyn Driver>, String)> {
        let boards = self.boards.iter().map(|uri| Board::new(uri)).collect::<Result<Vec<_>, _>>()?;
        let request = Request::WordAt(self.address);
        if boards.iter().all(Board::is_behind_hub) {
            let places = boards
                .iter()
                .map(hub_and_board)
                .collect::<Option<Vec<_>>>()
                .context("only chtcp-2.0 hubs can be measured")?;
            return Ok((
                Box::new(PortDriver::new(places.into_iter(), request)?),
                "the hub's own, through its ControlHub port".to_owned(),
            ));
        }
        ensure!(
            !boards.iter().any(Board::is_behind_hub),
            "measure one contender at a time: all URIs must be chtcp, or none"
        );
        let gateway = self.socket.as_ref().map_or_else(Gateway::connect, Gateway::connect_to)?;
        let status: crateway_core::status::Status = serde_json::from_str(&gateway.status_json()?)?;
        let link = status.interfaces.first().map_or("socket".to_owned(), |interface| interface.link.to_string());
        let boards = boards.into_iter().map(|board| (board, (self.address, None))).collect();
        Ok((Box::new(QueueDriver::new(gateway, boards, request)?), format!("{link}, through the job queue")))
    }
}

fn hub_and_board(board: &Board) -> Option<(std::net::SocketAddrV4, std::net::SocketAddrV4)> {
    let uri = Uri::parse(&board.uri()).ok().filter(|_| board.protocol() == "ipbus-2.0")?;
    match uri.resolve(|at| format!("{}:{}", at.host, at.port).parse()).ok()?.endpoint {
        Endpoint::Hub { hub, board } => Some((hub, board)),
        _ => None,
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    crateway_os::raise_descriptor_limit();
    let (mut driver, link) = arguments.driver()?;
    let slots = arguments.boards.len();
    let machine = Machine::this_one(link);
    let duration = Duration::from_secs(arguments.seconds);
    println!("{machine}");
    let closed = load::closed_loop(driver.as_mut(), slots, duration)?;
    let paced = load::fixed_rate(driver.as_mut(), slots, arguments.rate.into(), duration)?;
    let mut document = json!({ "machine": machine, "boards": arguments.boards, "rate": arguments.rate });
    for (name, latencies) in [("closed_loop", closed), ("fixed_rate", paced)] {
        let figures = QUANTILES.map(|(name, quantile)| (name, latencies.micros_at(quantile)));
        let text = figures.map(|(name, micros)| format!("{name} {micros:.1}")).join(", ");
        println!("{}: {} reads; in µs, {text}", name.replace('_', " "), latencies.0.len());
        document[name] = figures.into_iter().collect();
    }
    arguments.json.iter().try_for_each(|file| {
        std::fs::write(file, format!("{document:#}\n")).with_context(|| file.display().to_string())
    })
}
