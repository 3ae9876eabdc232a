//! CURVE, ZeroMQ's own counterpart of mutual TLS.

use std::path::Path;

use anyhow::{Result, bail};
use crateway::{Board, FileError};
use crateway_core::Handle;
use crateway_core::status::DropCause;

use super::wait_for;
use crate::threads::Stop;

/// Where libzmq asks whether to admit a client (ZeroMQ RFC 27).
const ZAP_ADDRESS: &str = "inproc://zeromq.zap.01";
const KEY_BYTES: usize = 32;

/// One on each line. A comment starts with `#` and a space, since a key may hold a `#`.
fn read_keys(path: &Path) -> Result<Vec<Vec<u8>>, FileError> {
    let text = crateway_text::read_text(path, 1 << 20)?;
    let lines = (1..)
        .zip(text.lines())
        .filter_map(|(number, line)| Some((number, line.split_whitespace().next().filter(|&word| word != "#")?)));
    let key = |(number, word): (usize, &str)| {
        let key = word.is_ascii().then(|| zmq::z85_decode(word).ok()).flatten().filter(|key| key.len() == KEY_BYTES);
        key.ok_or_else(|| FileError::at(path, number, "a CURVE key is 40 characters of Z85"))
    };
    lines.map(key).collect()
}

pub fn read_secret_key(path: &Path) -> Result<Vec<u8>, FileError> {
    let [key] = read_keys(path)?.try_into().map_err(|_| FileError::of(path, "it must hold one CURVE secret key"))?;
    Ok(key)
}

/// Admits only the clients whose public keys it has.
pub struct Authenticator {
    socket: zmq::Socket,
    keys: Vec<Vec<u8>>,
}

impl Authenticator {
    pub fn bind(context: &zmq::Context, keys: &Path) -> Result<Authenticator> {
        let authenticator = Authenticator { socket: context.socket(zmq::REP)?, keys: read_keys(keys)? };
        authenticator.socket.set_linger(0)?;
        authenticator.socket.bind(ZAP_ADDRESS)?;
        Ok(authenticator)
    }

    pub fn serve(self, gateway: &Handle, board: &Board, stop: &Stop) -> Result<()> {
        while wait_for(&self.socket, zmq::POLLIN, stop) {
            let Ok(request) = self.socket.recv_multipart(zmq::DONTWAIT) else { continue };
            let [version, id, _domain, address, _identity, _mechanism, credentials @ ..] = &request[..] else {
                bail!("libzmq has sent a malformed question about a client")
            };
            let is_known = matches!(credentials, [key] if self.keys.contains(key));
            if !is_known {
                gateway.count_drop(DropCause::ClientTurnedAway);
                gateway.complain(
                    board,
                    String::from_utf8_lossy(address).parse().ok(),
                    "turned a client away: its key is not listed",
                );
            }
            let code = if is_known { b"200" } else { b"400" };
            let _ = self.socket.send_multipart([&version[..], id, code, b"", b"", b""], 0);
        }
        Ok(())
    }
}
