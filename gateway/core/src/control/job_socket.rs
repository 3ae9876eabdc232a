//! The Unix socket on which clients attach to the job queue and ask for status.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway_queue::handshake::{self, Introduction, request};
use crossbeam::channel::Sender;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{UnixCredentials, getsockopt};
use rustix::fs::MemfdFlags;
use rustix::net::{SocketAddrUnix, SocketFlags};

use crate::identity::Identity;
use crate::shared::Shared;

/// The socket on which local clients ask for lanes, status and traces.
pub struct JobSocket {
    pub socket: OwnedFd,
    path: PathBuf,
    group: Option<u32>,
}

impl JobSocket {
    pub fn bind(path: &Path, group: Option<u32>) -> io::Result<JobSocket> {
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            match handshake::connect(path) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path)?,
                _ => return Err(io::Error::new(io::ErrorKind::AddrInUse, "another gateway is using it")),
            }
        }
        let socket = handshake::socket(SocketFlags::NONBLOCK)?;
        rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        let bound = JobSocket { socket, path: path.to_owned(), group };
        // Nobody can connect before it listens, so there is no moment with wider access.
        std::os::unix::fs::lchown(path, None, group)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot give it to the group: {error}")))?;
        fs::set_permissions(path, Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }))?;
        rustix::net::listen(&bound.socket, 1024)?;
        Ok(bound)
    }

    /// Answers the one request of a connection that has become readable. One for the status goes to `status_callers`,
    /// since that takes long with many boards.
    pub fn answer(&self, client: &OwnedFd, shared: &Arc<Shared>, status_callers: &Sender<OwnedFd>) -> io::Result<()> {
        let mut message = handshake::receive(client)?;
        let peer = getsockopt(client, PeerCredentials)?;
        let is_member =
            |group| peer.gid() == group || crateway_os::peer_groups(client).is_ok_and(|groups| groups.contains(&group));
        if peer.uid() != 0 && peer.uid() != rustix::process::geteuid().as_raw() && !self.group.is_some_and(is_member) {
            return Err(shared.reporter.turn_away("this user neither owns the job socket nor is in its group"));
        }
        match message.kind {
            request::ATTACH => {
                let identity = identity_of(peer, Introduction::parse(&message.body));
                shared.admission.attach(identity, message.descriptors.pop())?.send(client)
            }
            request::STATUS => status_callers
                .try_send(client.try_clone()?)
                .map_err(|_| io::Error::other("too many are asking for the status")),
            request::TRACE => {
                handshake::send(client, request::TRACE, &[], &[crate::trace::start(shared, &message.body)?.as_fd()])
            }
            kind => Err(io::Error::other(format!("request {kind} is unknown to this gateway"))),
        }
    }
}

pub fn send_status(client: &OwnedFd, shared: &Shared) -> io::Result<()> {
    let mut file = File::from(rustix::fs::memfd_create("crateway-status", MemfdFlags::CLOEXEC)?);
    file.write_all(shared.status()?.to_json().as_bytes())?;
    rustix::fs::seek(&file, rustix::fs::SeekFrom::Start(0))?;
    handshake::send(client, request::STATUS, &[], &[file.as_fd()])
}

fn identity_of(peer: UnixCredentials, Introduction { program, port_address }: Introduction) -> Identity {
    // The kernel gives 0 for a process outside our PID namespace, as when we run in a container.
    let process = if peer.pid() == 0 { "pid unknown".to_owned() } else { format!("pid {}", peer.pid()) };
    let separator = if program.is_empty() { "" } else { ", " };
    Identity {
        user: Some(peer.uid()),
        program: format!("{process}{separator}{}", crateway_text::printable(&program)),
        address: port_address.map(Into::into),
        is_uhal: port_address.is_some(),
    }
}

impl Drop for JobSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
