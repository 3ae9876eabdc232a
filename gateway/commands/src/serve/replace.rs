//! `serve --replace`: both sides of the talk between an old gateway and its successor.
//!
//! The successor connects to a socket beside the job socket. The old gateway says yes, stops, and sends its
//! descriptors. The successor says that it serves, or closes the connection, and then the old one starts again.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use crateway_core::inheritance::Inheritance;
use crateway_os::descriptors;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Signal, geteuid, kill_process};

const YES: u8 = b'y';
const NO: u8 = b'n';
const SERVING: u8 = b's';
/// For each answer of the other side's.
const PATIENCE: Duration = Duration::from_secs(15);

/// Only the gateway's own user and root can use it. It takes the place of any earlier one.
pub fn listen(path: &Path) -> io::Result<UnixListener> {
    let _ = fs::remove_file(path);
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

/// The old gateway, as its successor sees it.
pub struct Predecessor(UnixStream);

impl Predecessor {
    /// None if no gateway listens there. Otherwise that has stopped, and waits for [`Predecessor::dismiss`].
    pub fn take_over(path: &Path) -> Result<Option<(Predecessor, Inheritance)>> {
        let mut stream = match UnixStream::connect(path) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            connected => connected.context("only root and its own user can replace a gateway")?,
        };
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut verdict = [0];
        // The old gateway stops only once it has read this and could answer. If we have given up by then, it goes on.
        stream.write_all(&[YES])?;
        stream.read_exact(&mut verdict).context("it does not answer, or has just been replaced by another")?;
        if verdict != [YES] {
            bail!("{}", io::read_to_string(stream.take(1024))?);
        }
        let inheritance = Inheritance::unpack(descriptors::receive(&stream)?)?;
        Ok(Some((Predecessor(stream), inheritance)))
    }

    /// Tells it that we serve now. If that fails it has died, and so speaks to no board either.
    pub fn dismiss(mut self) {
        let _ = self.0.write_all(&[SERVING]);
    }
}

/// The new gateway, as the old one sees it.
pub struct Successor(UnixStream);

impl Successor {
    /// None for anything else that has connected.
    pub fn admit(mut stream: UnixStream) -> Option<Successor> {
        let user = socket_peercred(&stream).ok()?.uid;
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE))).ok()?;
        let mut wish = [0];
        let may_replace = user.is_root() || user == geteuid();
        (may_replace && stream.read_exact(&mut wish).is_ok() && wish == [YES]).then_some(Successor(stream))
    }

    pub fn refuse(mut self, why: &str) {
        let _ = self.0.write_all(&[&[NO], why.as_bytes()].concat());
    }

    /// False if it has left.
    pub fn accept(&mut self) -> bool {
        self.0.write_all(&[YES]).is_ok()
    }

    /// True once it serves. False only once it never will, so that two gateways are never masters at once.
    pub fn takes(mut self, inheritance: &Inheritance) -> bool {
        if inheritance.pack(|all| descriptors::send(&self.0, all)).is_err() {
            return false;
        }
        let mut word = [0];
        loop {
            match self.0.read(&mut word) {
                Ok(length) => return length == 1 && word == [SERVING],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    tracing::warn!("the new gateway has not started within {PATIENCE:?}, and is killed");
                    let _ = socket_peercred(&self.0).and_then(|peer| kill_process(peer.pid, Signal::KILL));
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(_) => return false,
            }
        }
    }
}
