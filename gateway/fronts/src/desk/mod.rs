//! The desk, where our own clients ask for anything but packets: sessions for whole jobs, the status, traces, probes,
//! the journal and reservations. They come from the ControlHub port, the TLS port or the job socket, each with the
//! identity that it was admitted with, and each gets a thread.

pub mod check;
pub mod reservations;
mod sessions;
mod views;

use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway::remote::{Answer, Hello, Request, Socket, Until, read_chunk};
use crateway_core::config::Config;
use crateway_core::status::DropCause;
use crateway_core::{Caller, Handle, Identity};
use crateway_journal::Notes;
use crateway_proto::controlhub::opening;
use crateway_proto::target::Target;
use sessions::Sessions;

use crate::threads::{self, Run, Stop};

/// Beside the sessions, which count as clients of the job queue.
const MAX_CALLERS: usize = 256;
const HELLO_TIME: Duration = Duration::from_secs(5);
/// For a caller that does not take its answer.
const WRITE_PATIENCE: Duration = Duration::from_secs(60);
const MAX_PROGRAM_BYTES: usize = 80;

/// Examines this host, and a board as this client. It returns what `crateway probe` prints, as JSON.
pub type Probe = fn(&Handle, Identity, Option<Target>, Option<&str>) -> serde_json::Value;

/// What the daemon gives its desk.
pub struct Services {
    pub config: Config,
    pub journal: Option<Notes>,
    pub reservations_file: PathBuf,
    pub probe: Probe,
}

struct Desk {
    gateway: Handle,
    stop: Stop,
    services: Services,
    sessions: Sessions,
    /// Held while the reservations are changed.
    reserving: Mutex<()>,
}

/// Each caller's thread holds a clone, so the count of references tells how near they are to [`MAX_CALLERS`].
type Seat = Arc<()>;

pub(crate) fn serve(services: Services) -> Run {
    Box::new(move |gateway, stop| {
        let bell = gateway.desk_bell().context("this gateway has no desk")?;
        let desk = Desk {
            gateway: gateway.clone(),
            stop: stop.clone(),
            services,
            sessions: Sessions::default(),
            reserving: Mutex::default(),
        };
        let desk = Arc::new(desk);
        let seats = Seat::default();
        while stop.allows_reading(bell) {
            for caller in gateway.take_callers() {
                let client = caller.identity.address;
                let (desk, seat) = (desk.clone(), seats.clone());
                let serve_one = move || {
                    if let Err(error) = desk.serve_caller(caller, seat) {
                        desk.gateway.complain("desk", client, format!("{error:#}"));
                    }
                };
                // Beyond twice the limit, a caller is not even told why.
                if Arc::strong_count(&seats) > 2 * MAX_CALLERS || threads::builder().spawn(serve_one).is_err() {
                    gateway.count_drop(DropCause::ClientTurnedAway);
                }
            }
        }
        Ok(())
    })
}

fn answer(stream: &mut Socket, answer: &Answer) -> Result<()> {
    Ok(stream.write_all(&answer.to_chunk()?)?)
}

/// Tells the caller why, if the result is an error.
fn or_refuse<T>(stream: &mut Socket, result: Result<T>) -> Result<T> {
    result.inspect_err(|error| _ = answer(stream, &Answer::Refused(format!("{error:#}"))))
}

fn read_hello(stream: &mut Socket, mut received: &[u8]) -> Result<Hello> {
    let deadline = Instant::now() + HELLO_TIME;
    let mut next_chunk = |stream: &mut Socket| read_chunk(&mut (&mut received).chain(Until(stream, deadline)));
    let mut body = next_chunk(stream)?;
    if opening::is_knock(&body) {
        answer(stream, &Answer::Gateway)?;
        body = next_chunk(stream).context("a client has knocked, and has not said hello")?;
    }
    Ok(Hello::parse(&body)?)
}

impl Desk {
    fn serve_caller(&self, caller: Caller, seat: Seat) -> Result<()> {
        let Caller { stream, received, mut identity, permit } = caller;
        let mut stream = Socket(stream);
        let hello =
            read_hello(&mut stream, &received).inspect_err(|_| self.gateway.count_drop(DropCause::MalformedRequest));
        let Hello { program, request } = or_refuse(&mut stream, hello)?;
        stream.set_patience(Some(WRITE_PATIENCE))?;
        if identity.address.is_some() {
            let program = crateway_text::printable(&program[..program.floor_char_boundary(MAX_PROGRAM_BYTES)]);
            identity.program = format!("{}, {program}", identity.program);
        }
        match request {
            Request::Jobs => {
                drop(seat);
                let _permit = permit;
                self.run_session(stream, identity)
            }
            Request::Resume(resume) => self.sessions.resume(stream, &identity, resume),
            request => {
                let is_crowded = Arc::strong_count(&seat) > MAX_CALLERS;
                let view = if is_crowded {
                    Err(anyhow::anyhow!("it has too many callers"))
                } else {
                    self.prepare(request, &identity)
                };
                let view = or_refuse(&mut stream, view)?;
                answer(&mut stream, &Answer::Follows)?;
                // A caller may leave when it has seen enough.
                let _ = self.show(view, &mut stream, &identity);
                Ok(())
            }
        }
    }

    fn check_may_write(&self, client: &Identity, what: &str) -> Result<()> {
        ensure!(self.gateway.may_write(client), "the allow-list limits this client to reads, so it may not {what}");
        Ok(())
    }

    fn check_serves(&self, boards: &[Target]) -> Result<()> {
        for board in boards {
            ensure!(self.gateway.serves(board), "the allow-list does not permit {board}");
        }
        Ok(())
    }
}
