//! Timing messages: how long one takes to reach the wire, alone and beside a bulk load, and how many can go.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use crateway::{Board, Gateway, TimingMessage, TimingOptions};
use crateway_emulator::rack::addresses;
use crateway_os::{self as os, Inbox};
use crateway_proto::net::{ETHERTYPE_IPV4, Mac};
use std::os::fd::{AsFd, OwnedFd};

use super::driver::Request;
use super::responder::{self, Responder};
use super::results::{Contender, Metric, QUEUE_XDP, Results};
use super::stage::Stage;
use super::workloads::{CRATE_BOARDS, on_responder};
use crate::network::{BOARD_INTERFACE, GATEWAY_INTERFACE, Network};

pub const IDLE_P99: Metric = on_responder("a timing message to the wire, p99", "µs");
pub const LOADED_P99: Metric = on_responder("a timing message to the wire beside 256 block writes, p99", "µs");
const MESSAGE_RATE: Metric = on_responder("timing messages in a schedule", "messages/s");
const FRAME_RATE: Metric = on_responder("timing messages, one at a time", "frames/s");

const MESSAGE: TimingMessage = TimingMessage { id: 1, parameter: 2, deadline: 3 };
const PAUSE: Duration = Duration::from_micros(200);

/// Broadcasts, and a socket at the boards' end of the wire, where the kernel stamps each as it arrives.
struct Sender {
    gateway: Gateway,
    board: Board,
    wire: OwnedFd,
    inbox: Inbox,
}

impl Sender {
    fn send(&mut self, messages: &[TimingMessage]) -> Result<()> {
        let sent = self.gateway.timing_send(&self.board, messages, &TimingOptions::default())?;
        ensure!(sent.iter().all(|delivery| delivery.outcome.is_success()), "a timing message was not sent");
        Ok(())
    }

    fn arrival(&mut self) -> Result<Duration> {
        let began = Instant::now();
        loop {
            self.inbox.receive_at_most(self.wire.as_fd(), 1);
            if self.inbox.datagrams().any(|(_, frame)| frame.starts_with(&Mac::BROADCAST.0)) {
                return os::arrival_of_last_packet(self.wire.as_fd()).context("the frame has no time");
            }
            ensure!(began.elapsed() < Duration::from_secs(5), "a timing message did not arrive");
        }
    }

    fn p99(&mut self, samples: usize) -> Result<f64> {
        let mut delays = Vec::new();
        for _ in 0..samples {
            std::thread::sleep(PAUSE);
            let called = UNIX_EPOCH.elapsed()?;
            self.send(&[MESSAGE])?;
            delays.push(self.arrival()?.saturating_sub(called));
        }
        delays.sort_unstable();
        Ok(delays[samples * 99 / 100].as_secs_f64() * 1e6)
    }

    fn rate(&mut self, at_once: usize, duration: Duration) -> Result<f64> {
        let messages = vec![MESSAGE; at_once];
        let began = Instant::now();
        let mut count = 0;
        while began.elapsed() < duration {
            self.send(&messages)?;
            count += at_once;
        }
        Ok(count as f64 / began.elapsed().as_secs_f64())
    }
}

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    let network = Network::create(1, 1500)?;
    network.gateway.enter()?;
    let responder = Responder::load(&network)?;
    let _attached = responder.attach(&network)?;
    let wire = network
        .boards
        .run(|| -> Result<_> { Ok(os::packet_socket(os::interface_index(BOARD_INTERFACE)?, ETHERTYPE_IPV4)?) })?;
    // Asking once makes the kernel stamp packets from then on.
    os::arrival_of_last_packet(wire.as_fd());
    let _hub = stage.start_crateway("idle = 'spin'")?;
    let board = Board::new(&format!("etherbone-broadcast://{GATEWAY_INTERFACE}"))?;
    let mut sender = Sender { gateway: Gateway::connect_to(stage.socket())?, board, wire, inbox: Inbox::default() };
    let (samples, duration) = if stage.is_quick { (100, 30) } else { (3000, 300) };
    let mut record = |metric, value| results.record(metric, Contender::named(QUEUE_XDP), value);
    record(IDLE_P99, sender.p99(samples)?);

    let is_over = AtomicBool::new(false);
    let loaded = std::thread::scope(|scope| {
        let (started, has_started) = std::sync::mpsc::channel();
        let is_over = &is_over;
        let bulk = scope.spawn(move || {
            let boards = addresses(responder::FIRST_BOARD, CRATE_BOARDS);
            let mut driver = stage.queue().driver(boards, Request::ShortWrite(8192))?;
            super::load::saturate(driver.as_mut(), CRATE_BOARDS, |_| {
                started.send(()).is_err() && is_over.load(Ordering::Relaxed)
            })
        });
        let loaded = has_started.recv().map(|()| drop(has_started)).context("the load did not start");
        let loaded = loaded.and_then(|()| sender.p99(samples));
        is_over.store(true, Ordering::Relaxed);
        bulk.join().expect("the load does not panic").and(loaded)
    })?;
    record(LOADED_P99, loaded);
    record(FRAME_RATE, sender.rate(1, Duration::from_millis(duration))?);
    record(MESSAGE_RATE, sender.rate(10_000, Duration::from_millis(duration))?);
    Ok(())
}
