//! Answering Prometheus, for the gateway and for `crateway monitor`.

use std::fmt;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::listener::{ACCEPT_PAUSE, allow_until};

pub(crate) const MAX_SCRAPERS: usize = 8;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(10);

/// For a program that is no gateway. It serves for as long as the process runs, and returns the address obtained.
pub fn serve_alone(
    address: SocketAddr,
    page: impl Fn() -> Result<String> + Send + Sync + 'static,
) -> Result<SocketAddr> {
    let listener = Arc::new((TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?, page));
    for shared in std::iter::repeat_n(listener.clone(), MAX_SCRAPERS) {
        std::thread::Builder::new().spawn(move || {
            let (listener, page) = &*shared;
            for client in listener.incoming() {
                match client {
                    // A scraper that fails sees so itself.
                    Ok(client) => _ = answer(&client, page),
                    Err(_) => std::thread::sleep(ACCEPT_PAUSE),
                }
            }
        })?;
    }
    Ok(listener.0.local_addr()?)
}

/// What `crateway monitor` has read from one register.
pub struct RegisterValue<'a> {
    pub board: &'a str,
    pub register: &'a str,
    pub value: f64,
    pub converted: Option<Converted<'a>>,
}

/// What a register file makes of a value.
pub struct Converted<'a> {
    pub value: f64,
    pub unit: &'a str,
    pub severity: u8,
}

#[derive(Debug, Default)]
struct RegisterValues {
    raw: Vec<(Labels, f64)>,
    converted: Vec<(Labels, f64)>,
    severities: Vec<(Labels, f64)>,
    answering: Vec<(Labels, f64)>,
    missed_periods: u64,
}

impl Collector for RegisterValues {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let answering = self.answering.iter().cloned();
        gauge(&mut encoder, "monitor_board_answering", "1 if the board answered its last reading.", answering)?;
        let missed = [(Labels::new(), self.missed_periods)];
        counter(&mut encoder, "monitor_missed_periods", "Readings that were skipped for lack of time.", missed)?;
        gauge(&mut encoder, "register_value", "As last read.", self.raw.iter().cloned())?;
        gauge(&mut encoder, "register_converted", "In its unit.", self.converted.iter().cloned())?;
        gauge(
            &mut encoder,
            "register_severity",
            "1 for a warning, and 2 for an alarm.",
            self.severities.iter().cloned(),
        )
    }
}

/// Each of `boards` comes with whether it answers.
pub fn register_values<'a>(
    values: impl Iterator<Item = RegisterValue<'a>>,
    boards: impl Iterator<Item = (&'a str, bool)>,
    missed_periods: u64,
) -> Result<String> {
    let mut all = RegisterValues { missed_periods, ..RegisterValues::default() };
    for (board, answers) in boards {
        all.answering.push((labels([("board", board)]), answers.into()));
    }
    for RegisterValue { board, register, value, converted } in values {
        let place = labels([("board", board), ("register", register)]);
        if let Some(Converted { value, unit, severity }) = converted {
            all.converted.push((labels([("board", board), ("register", register), ("unit", unit)]), value));
            all.severities.push((place.clone(), severity.into()));
        }
        all.raw.push((place, value));
    }
    encode(all)
}

pub(crate) fn answer(mut socket: &TcpStream, page: impl FnOnce() -> Result<String>) -> Result<()> {
    let deadline = Instant::now() + REQUEST_TIME;
    let (status, kind, body) = match is_for_metrics(socket, deadline)?.then(page) {
        Some(Ok(page)) => ("200 OK", "application/openmetrics-text; version=1.0.0", page),
        Some(Err(error)) => ("503 Service Unavailable", "text/plain", format!("{error}\n")),
        None => ("404 Not Found", "text/plain", "GET /metrics\n".to_owned()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    for mut rest in [head.as_bytes(), body.as_bytes()] {
        while !rest.is_empty() {
            allow_until(socket, deadline)?;
            rest = &rest[socket.write(rest)?..];
        }
    }
    Ok(())
}

fn is_for_metrics(mut socket: &TcpStream, deadline: Instant) -> Result<bool> {
    let mut bytes = vec![0; MAX_REQUEST_BYTES];
    let mut length = 0;
    loop {
        allow_until(socket, deadline)?;
        let more = socket.read(&mut bytes[length..])?;
        ensure!(more > 0, "the request is cut short, or longer than {MAX_REQUEST_BYTES} bytes");
        length += more;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..length])?.is_complete() {
            return Ok(request.method == Some("GET")
                && request.path.and_then(|path| path.split('?').next()) == Some("/metrics"));
        }
    }
}

pub(crate) fn encode(collector: impl Collector) -> Result<String> {
    let mut registry = Registry::with_prefix("crateway");
    let mut body = String::new();
    registry.register_collector(Box::new(collector));
    text::encode(&mut body, &registry)?;
    Ok(body)
}

pub(crate) type Labels = Vec<(&'static str, String)>;

pub(crate) fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.map(|(name, value)| (name, value.to_owned())).into()
}

pub(crate) fn counter(
    out: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Labels, u64)>,
) -> fmt::Result {
    let mut family = out.encode_descriptor(name, help, None, MetricType::Counter)?;
    series.into_iter().try_for_each(|(labels, count)| {
        family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&count, None)
    })
}

pub(crate) fn gauge(
    out: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Labels, f64)>,
) -> fmt::Result {
    let mut family = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
    series.into_iter().try_for_each(|(labels, value)| family.encode_family(&labels)?.encode_gauge(&value))
}
