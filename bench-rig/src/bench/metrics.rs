//! What being scraped costs a gateway that is as busy as it can be.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::driver::{Front, Request};
use super::results::{Metric, Spread};
use super::workloads::{CRATE_BOARDS, Figures, on_responder};
use super::{load, responder};
use crateway_emulator::rack::addresses;

pub const ADDRESS: &str = "127.0.0.1:9203";
pub const METRICS_COST: Metric = on_responder("256 boards, packet rate lost to a scrape in every measurement", "%");
/// The cost is far below the machine's drift, so it takes many pairs.
const PAIRS: usize = 20;

fn scrape() -> Result<()> {
    let mut stream = TcpStream::connect(ADDRESS)?;
    let mut page = String::new();
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    ensure!(page.ends_with("# EOF\n") && page.len() > 1000 * CRATE_BOARDS, "the metrics are not whole");
    Ok(())
}

pub fn measure(front: &Front, duration: Duration) -> Result<Figures> {
    let mut driver = front.driver(addresses(responder::FIRST_BOARD, CRATE_BOARDS), Request::Word)?;
    let mut rate = |is_scraped: bool| {
        std::thread::scope(|scope| {
            let scraper = is_scraped.then(|| scope.spawn(scrape));
            let is_over = |elapsed| elapsed >= duration && scraper.as_ref().is_none_or(|scraper| scraper.is_finished());
            let rate = load::saturate(driver.as_mut(), CRATE_BOARDS, is_over);
            scraper.map_or(Ok(()), |scraper| scraper.join().expect("scraping does not panic")).and(rate)
        })
    };
    rate(false)?;
    let pair = |index: usize| {
        let is_scraped_first = index.is_multiple_of(2);
        let first = rate(is_scraped_first)?;
        let second = rate(!is_scraped_first)?;
        Ok(100.0 * (1.0 - if is_scraped_first { first / second } else { second / first }))
    };
    let costs = (0..PAIRS).map(pair).collect::<Result<Vec<_>>>()?;
    Ok(vec![(METRICS_COST, Spread::of(&costs).context("nothing was measured")?.median)])
}
