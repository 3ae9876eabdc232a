//! The Unix socket on which clients attach to the job queue and ask for status.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway_queue::handshake::{self, Introduction, request};
use crossbeam::channel::Sender;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{UnixCredentials, getsockopt};
use rustix::fs::MemfdFlags;
use rustix::net::{SocketAddrUnix, SocketFlags};
use socket2::SockRef;

use crate::identity::{Caller, Identity, User};
use crate::shared::Shared;
use crate::trace;

/// The socket on which local clients ask for lanes, status and traces.
pub struct JobSocket {
    pub socket: OwnedFd,
    group: Option<u32>,
}

/// Dropping it removes the job socket's file, if there is a path.
#[derive(Default)]
pub struct SocketFile(pub Option<PathBuf>);

impl JobSocket {
    /// Its name in an inheritance.
    pub const NAME: &str = "jobs";

    /// Takes the inherited socket if that is still at this path. The file has a path only if it is new.
    pub fn open(path: &Path, group: Option<u32>, inherited: Option<BorrowedFd>) -> io::Result<(JobSocket, SocketFile)> {
        let address = SocketAddrUnix::new(path)?;
        let is_the_same_file = |socket: &BorrowedFd| {
            let bound = SockRef::from(socket).local_addr().ok();
            let bound = bound.as_ref().and_then(|bound| bound.as_pathname()?.canonicalize().ok());
            bound.is_some() && bound == path.canonicalize().ok()
        };
        let (socket, file) = match inherited.filter(is_the_same_file) {
            Some(inherited) => (inherited.try_clone_to_owned()?, SocketFile(None)),
            None => {
                make_room_for(path)?;
                let socket = handshake::socket(SocketFlags::NONBLOCK)?;
                rustix::net::bind(&socket, &address)?;
                (socket, SocketFile(Some(path.to_owned())))
            }
        };
        // Nobody can connect before it listens, so there is no moment with wider access.
        std::os::unix::fs::lchown(path, None, group)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot give it to the group: {error}")))?;
        fs::set_permissions(path, Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }))?;
        rustix::net::listen(&socket, 1024)?;
        Ok((JobSocket { socket, group }, file))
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
                let stream = trace::start(shared, &trace::boards_in(&message.body)?)?;
                handshake::send(client, request::TRACE, &[], &[stream.as_fd()])
            }
            request::DESK => {
                let desk =
                    shared.mailboxes.desk.as_ref().ok_or_else(|| io::Error::other("this needs `crateway serve`"))?;
                let (ours, theirs) = UnixStream::pair()?;
                let identity = identity_of(peer, Introduction::parse(&message.body));
                desk.add(Caller { stream: ours.into(), received: Vec::new(), identity, permit: None });
                handshake::send(client, request::DESK, &[], &[theirs.as_fd()])
            }
            kind => Err(io::Error::other(format!("request {kind} is unknown to this gateway"))),
        }
    }
}

/// Makes the folder, and removes the socket of a gateway that has died.
fn make_room_for(path: &Path) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    if !fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        return Ok(());
    }
    match handshake::connect(path) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => {
            Err(io::Error::new(io::ErrorKind::AddrInUse, "another gateway is using it; --replace takes over from that"))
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
        user: User::Uid(peer.uid()),
        program: format!("{process}{separator}{}", crateway_text::printable(&program)),
        address: port_address.map(Into::into),
        is_uhal: port_address.is_some(),
        lease: None,
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            let _ = fs::remove_file(path);
        }
    }
}
