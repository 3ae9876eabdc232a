//! The desk's answers to all requests but those for sessions, with who may have each.

use std::io::{BufWriter, Read, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use crateway::remote::{Request, Socket};
use crateway_core::Identity;
use crateway_core::status::Status;
use crateway_journal::Reader;
use rustix::event::{PollFd, PollFlags};

use super::{Desk, check};

const FOLLOW_EVERY: Duration = Duration::from_millis(100);

/// What follows the answer.
pub(super) enum View {
    Nothing,
    Json(String),
    Trace(Socket),
    Journal { reader: Box<Reader>, follows: bool },
}

impl Desk {
    /// The error is the refusal.
    pub(super) fn prepare(&self, request: Request, client: &Identity) -> Result<View> {
        Ok(match request {
            Request::Status => View::Json(self.status_for(client)?.to_json()),
            Request::Trace(boards) => {
                self.check_may_write(client, "see what others write")?;
                self.check_serves(&boards)?;
                View::Trace(Socket(self.gateway.trace(&boards)?))
            }
            Request::Probe { board, interface } => {
                self.check_may_write(client, "probe")?;
                self.check_serves(board.as_slice())?;
                View::Json(
                    (self.services.probe)(&self.gateway, client.clone(), board, interface.as_deref()).to_string(),
                )
            }
            Request::Check(uses) => View::Json(serde_json::to_string(&check::faults_in(
                &uses,
                &self.gateway,
                &self.services.config,
                client,
            )?)?),
            Request::Journal(query) => {
                self.check_may_write(client, "read the journal")?;
                let journal =
                    self.services.journal.as_ref().context("it keeps no journal; start it with --journal FILE")?;
                let follows = query.follows;
                View::Journal {
                    reader: Box::new(Reader::open(journal.path().map_err(|why| anyhow!(why))?, query)?),
                    follows,
                }
            }
            Request::Reserve { boards, time, why } => {
                self.reserve(client, &boards, time, &why)?;
                View::Nothing
            }
            Request::Release { boards, breaks } => {
                self.release(client, &boards, breaks)?;
                View::Nothing
            }
            Request::Jobs | Request::Resume(_) => bail!("that needs a session"),
        })
    }

    /// A client that may only read learns nothing of other clients, or of boards that it could not read.
    fn status_for(&self, client: &Identity) -> Result<Status> {
        let mut status = self.gateway.status()?;
        if !self.gateway.may_write(client) {
            let is_served = |uri: &str| uri.parse().is_ok_and(|board| self.gateway.serves(&board));
            status.boards.retain(|board| is_served(&board.uri));
            status.board_ids.retain(|uri, _| is_served(uri));
            status.reservations.clear();
            status.clients.clear();
            status.departed_in_trouble.clear();
        }
        Ok(status)
    }

    /// A trace or a journal ends as soon as a reload has taken away the client's right to it.
    pub(super) fn show(&self, view: View, stream: &mut Socket, client: &Identity) -> Result<()> {
        match view {
            View::Nothing => Ok(()),
            View::Json(text) => Ok(stream.write_all(text.as_bytes())?),
            View::Trace(mut frames) => {
                let mut buffer = vec![0; 64 << 10];
                while !self.has_left(stream, Some(&frames), None)
                    && let length @ 1.. = frames.read(&mut buffer)?
                    && self.gateway.may_write(client)
                {
                    stream.write_all(&buffer[..length])?;
                }
                Ok(())
            }
            View::Journal { mut reader, follows } => self.show_journal(&mut reader, follows, stream, client),
        }
    }

    /// Each line is an entry, an error as a string, or null for the end.
    fn show_journal(&self, reader: &mut Reader, follows: bool, stream: &mut Socket, client: &Identity) -> Result<()> {
        // A reader that takes its time, such as a pager, is no reason to end.
        stream.set_patience(None)?;
        while self.gateway.may_write(client) && !self.has_left(stream, None, Some(Duration::ZERO)) {
            let mut out = BufWriter::with_capacity(64 << 10, &mut *stream);
            match reader.next_batch() {
                Ok(Some(entries)) => {
                    for entry in entries {
                        serde_json::to_writer(&mut out, &entry)?;
                        writeln!(out)?;
                    }
                }
                Ok(None) if follows => _ = self.stop.comes_within(FOLLOW_EVERY),
                Ok(None) => return Ok(writeln!(out, "null")?),
                Err(error) => return Ok(writeln!(out, "{}", serde_json::Value::from(error.to_string()))?),
            }
            out.flush()?;
        }
        Ok(())
    }

    /// Waits until `source` has something, or for so long. True if the caller has closed its end, or the stop has come.
    fn has_left(&self, caller: &Socket, source: Option<&Socket>, most: Option<Duration>) -> bool {
        let mut watched = vec![PollFd::new(caller, PollFlags::IN), PollFd::new(&self.stop, PollFlags::IN)];
        watched.extend(source.map(|source| PollFd::new(source, PollFlags::IN)));
        let most = most.and_then(|most| most.try_into().ok());
        let _ = rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, most.as_ref()));
        watched[..2].iter().any(|it| !it.revents().is_empty())
    }
}
