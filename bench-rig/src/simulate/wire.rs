//! The network between a remote client and its gateway. It takes no time, and breaks at any byte.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use crateway::remote::{Fault, Request, Resume, Session};
use crateway::{ByHand, Gateway};
use crateway_core::{Handle, Identity};
use crateway_proto::time::Time;
use fastrand::Rng;

/// More often than either end's heartbeat.
const LOOK_EVERY: Duration = Duration::from_millis(100);
const SOCKET_BUFFER_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Breaks {
    Never,
    Briefly,
    /// Now and then for longer than a session lasts.
    ForLong,
}

/// One direction of a connection.
struct Pipe {
    bytes: VecDeque<u8>,
    /// After so many, the rest is lost.
    to_deliver: usize,
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match bytes.len().min(SOCKET_BUFFER_BYTES - self.bytes.len()) {
            0 => Err(ErrorKind::WouldBlock.into()),
            room => self.bytes.write(&bytes[..room]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.bytes.is_empty() {
            return Err(ErrorKind::WouldBlock.into());
        }
        if self.to_deliver == 0 {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let room = buffer.len().min(self.to_deliver);
        self.bytes.read(&mut buffer[..room]).inspect(|count| self.to_deliver -= count)
    }
}

pub struct Wire {
    client: ByHand,
    gateway: Handle,
    session: Option<Session>,
    /// To the gateway, and from it.
    connection: Option<(Pipe, Pipe)>,
    down_until: Time,
    /// It was held up on its way, and arrives after a later one.
    late_request: Option<Resume>,
    breaks: Breaks,
    may_have_lapsed: bool,
    random: Rng,
    pub times_broken: u64,
}

impl Wire {
    pub fn connect(gateway: &Handle, breaks: Breaks, random: Rng) -> Result<(Gateway, Wire)> {
        let (connection, client) = ByHand::connect()?;
        let wire = Wire {
            client,
            gateway: gateway.clone(),
            session: None,
            connection: None,
            down_until: Time::ZERO,
            late_request: None,
            breaks,
            may_have_lapsed: breaks == Breaks::ForLong,
            random,
            times_broken: 0,
        };
        Ok((connection, wire))
    }

    pub fn stop_breaking(&mut self) {
        self.breaks = Breaks::Never;
        self.connection = None;
        self.down_until = Time::ZERO;
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// Also sets the client's clock.
    pub fn is_over(&self, now: Time) -> bool {
        self.client.work(now.0, |caller| caller.is_over())
    }

    pub fn next_timer(&self, now: Time) -> Time {
        if self.down_until > now { self.down_until.min(now + LOOK_EVERY) } else { now + LOOK_EVERY }
    }

    /// Carries all that both ends have to say. True if a job or a report has reached the session.
    pub fn carry(&mut self, now: Time, gateway_runs: bool) -> Result<bool> {
        self.client.work(now.0, |caller| caller.run_timers(now.0));
        let mut has_worked = false;
        loop {
            let can_call = gateway_runs && self.connection.is_none() && now >= self.down_until && !self.is_over(now);
            let is_refused = can_call && !self.call(now)?;
            let before = self.bytes_left();
            let (worked, is_broken) = self.exchange(now, gateway_runs)?;
            has_worked |= worked;
            if is_refused || is_broken {
                self.break_off(now);
            } else if !worked && self.bytes_left() == before {
                return Ok(has_worked);
            }
        }
    }

    fn bytes_left(&self) -> Option<(usize, usize)> {
        self.connection.as_ref().map(|(up, down)| (up.to_deliver, down.to_deliver))
    }

    fn break_off(&mut self, now: Time) {
        let most_bits = if self.breaks == Breaks::ForLong && self.random.u8(..10) == 0 { 23 } else { 12 };
        let most_micros = 1 << self.random.u8(1..=most_bits);
        self.down_until = now + Duration::from_micros(self.random.u64(most_micros / 2..most_micros));
        self.connection = None;
        self.times_broken += 1;
    }

    fn is_unlucky(&mut self) -> bool {
        self.breaks != Breaks::Never && self.random.u8(..8) == 0
    }

    /// False if no connection has come of it.
    fn call(&mut self, now: Time) -> Result<bool> {
        let request = self.client.work(now.0, |caller| caller.next_request());
        if self.is_unlucky() {
            self.late_request = if let Request::Resume(resume) = request { Some(resume) } else { None };
            return Ok(false);
        }
        let welcome = match (request, &mut self.session) {
            (Request::Resume(resume), Some(session)) => {
                let welcome = session.resume(&resume, now.0).ok().flatten();
                if let Some(late) = self.late_request.take() {
                    ensure!(!matches!(session.resume(&late, now.0), Ok(Some(_))), "an old connection has taken over");
                }
                welcome
            }
            (Request::Resume(_), None) => None,
            _ => {
                let identity = Identity { address: Some([10, 0, 0, 9].into()), ..Identity::default() };
                let (session, welcome) = Session::open(&self.gateway, identity, 0, now.0)?;
                self.session = Some(session);
                Some(welcome)
            }
        };
        let Some(welcome) = welcome.filter(|_| !self.is_unlucky()) else { return Ok(false) };
        self.client.work(now.0, |caller| caller.welcome(welcome, now.0));
        self.connection = Some((self.new_pipe(), self.new_pipe()));
        Ok(true)
    }

    fn new_pipe(&mut self) -> Pipe {
        let most = 1 << self.random.u8(5..=19);
        let to_deliver = if self.breaks == Breaks::Never { usize::MAX } else { self.random.usize(..most) };
        Pipe { bytes: VecDeque::new(), to_deliver }
    }

    /// One turn of each end. Returns whether the session has worked, and whether the connection has broken.
    fn exchange(&mut self, now: Time, gateway_runs: bool) -> Result<(bool, bool)> {
        let now = now.0;
        let (mut worked, mut is_broken) = (false, false);
        if let Some((up, _)) = &mut self.connection {
            is_broken |= self.client.work(now, |caller| caller.write_to(up, now)).is_err();
        }
        if let Some(session) = self.session.as_mut().filter(|_| gateway_runs) {
            if let Some((up, _)) = &mut self.connection {
                is_broken |= session.read_from(up, now).is_err();
            }
            match session.work(now) {
                Ok(has_worked) => worked = has_worked,
                Err(Fault::Fatal(why)) if self.may_have_lapsed && why.contains("not been heard") => self.session = None,
                Err(fault) => bail!("the gateway has ended a session: {fault}"),
            }
        }
        if let Some((_, down)) = &mut self.connection {
            if gateway_runs {
                is_broken |= self.session.as_mut().is_none_or(|session| session.write_to(down, now).is_err());
            }
            match self.client.work(now, |caller| caller.read_from(down, now)) {
                Ok(()) => {}
                Err(Fault::Broken(_)) => is_broken = true,
                Err(fault) => bail!("the client has ended a session: {fault}"),
            }
        }
        Ok((worked, is_broken))
    }
}
