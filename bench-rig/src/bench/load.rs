//! Ways of loading a driver, each for a set time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;

use super::driver::Driver;

/// Beyond this, the offered rate is plainly more than the hub can serve.
const MAX_BACKLOG: usize = 4000;

pub struct Latencies(pub Histogram<u64>);

impl Default for Latencies {
    fn default() -> Latencies {
        Latencies(Histogram::new_with_bounds(1, 60_000_000_000, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub fn micros_at(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1e3
    }
}

/// One request at a time, on each slot in turn.
pub fn closed_loop(driver: &mut dyn Driver, slots: usize, duration: Duration) -> Result<Latencies> {
    for slot in 0..slots {
        driver.round_trip(slot)?;
    }
    let mut latencies = Latencies::default();
    let began = Instant::now();
    for slot in (0..slots).cycle() {
        let sent = Instant::now();
        driver.round_trip(slot)?;
        let answered = Instant::now();
        latencies.record(answered - sent);
        if answered - began >= duration {
            break;
        }
    }
    Ok(latencies)
}

/// Requests leave on schedule whether or not earlier ones have ended, and each is timed from when it
/// was due. So a stall counts against every request that it delays.
pub fn fixed_rate(driver: &mut dyn Driver, slots: usize, rate: f64, duration: Duration) -> Result<Latencies> {
    let total = (rate * duration.as_secs_f64()).ceil() as usize;
    let mut due_times = vec![VecDeque::new(); slots];
    let mut latencies = Latencies::default();
    let began = Instant::now();
    let mut started = 0;
    while (latencies.0.len() as usize) < total {
        let due = began + Duration::from_secs_f64(started as f64 / rate);
        if started < total && Instant::now() >= due && started - (latencies.0.len() as usize) < MAX_BACKLOG {
            driver.start(started % slots)?;
            due_times[started % slots].push_back(due);
            started += 1;
        }
        // It spins, since a sleeping client would add its own wake-up to every latency.
        if let Some(slot) = driver.finish(Some(Duration::ZERO))? {
            latencies.record(due_times[slot].pop_front().context("a reply came unasked")?.elapsed());
        }
        ensure!(
            began.elapsed() < 2 * duration + Duration::from_secs(20),
            "the hub cannot keep up with {rate} requests a second"
        );
    }
    Ok(latencies)
}

/// Keeps one request in flight on every slot, and returns the requests ended per second.
pub fn saturate(driver: &mut dyn Driver, slots: usize, mut is_over: impl FnMut(Duration) -> bool) -> Result<f64> {
    let began = Instant::now();
    let mut ended = slots;
    for slot in 0..slots {
        driver.start(slot)?;
    }
    while !(ended.is_multiple_of(slots) && is_over(began.elapsed())) {
        let slot = driver.finish(None)?.context("no reply")?;
        driver.start(slot)?;
        ended += 1;
    }
    for _ in 0..slots {
        driver.finish(None)?.map(drop).context("no reply")?;
    }
    Ok(ended as f64 / began.elapsed().as_secs_f64())
}
