//! What one gateway passes on to the next: its listeners, its filters' links, and its uHAL clients' connections.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::{IpAddr, SocketAddr, SocketAddrV4, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::MemfdFlags;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, Type};

use crate::identity::User;

/// Of the manifest. It is apart from the job queue's, so that uHAL's connections outlive an upgrade too.
const VERSION: u32 = 1;
const BACKLOG: i32 = 4096;

/// A connection to the ControlHub port that has no packet with a board.
#[derive(Clone, Serialize, Deserialize)]
pub struct PausedConnection {
    pub name: String,
    pub user: User,
    pub address: Option<IpAddr>,
    /// Read, and not yet run. The first `chunk_left` bytes are the rest of a chunk that has been begun.
    pub input: Vec<u8>,
    pub chunk_left: usize,
    /// Not yet sent. The first `complete` bytes are whole chunks.
    pub output: Vec<u8>,
    pub complete: usize,
    /// Boards for which its next packets are refused.
    pub gaps: Vec<SocketAddrV4>,
}

/// The descriptors that come after it are those of `names`, and then those of `connections`.
#[derive(Serialize, Deserialize)]
struct Manifest {
    names: Vec<String>,
    connections: Vec<PausedConnection>,
}

/// A gateway takes copies of what it needs. So if it cannot start, the old one can go on from the same.
#[derive(Default)]
pub struct Inheritance {
    named: BTreeMap<String, OwnedFd>,
    pub(crate) connections: Vec<(OwnedFd, PausedConnection)>,
}

impl Inheritance {
    pub(crate) fn get(&self, name: &str) -> Option<BorrowedFd<'_>> {
        self.named.get(name).map(AsFd::as_fd)
    }

    pub(crate) fn keep(&mut self, name: String, descriptor: impl AsFd) -> io::Result<()> {
        self.named.insert(name, descriptor.as_fd().try_clone_to_owned()?);
        Ok(())
    }

    pub fn add_all(&mut self, mut other: Inheritance) {
        self.named.append(&mut other.named);
        self.connections.append(&mut other.connections);
    }

    /// The inherited listener for this address, or else a new one. It does not block, and a copy goes into `bequest`.
    pub fn listen_on(&self, address: SocketAddr, bequest: &mut Inheritance) -> io::Result<TcpListener> {
        // Several may leave their port to the kernel, and those are told apart by their order.
        let mut names = (1..).map(|number| format!("tcp {address} {number}"));
        let name = names.find(|name| bequest.get(name).is_none()).unwrap_or_default();
        // The old gateway may have left the same port to the kernel.
        let is_there = |socket: &SockRef| {
            socket.local_addr().is_ok_and(|bound| bound.as_socket() == Some(address))
                && socket.r#type().ok() == Some(Type::STREAM)
        };
        let same_address = || self.named.values().find(|socket| is_there(&SockRef::from(socket))).map(AsFd::as_fd);
        let socket = match self.get(&name).or_else(same_address) {
            Some(inherited) => Socket::from(inherited.try_clone_to_owned()?),
            None => {
                self.stop_listening_on(address.port());
                let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
                socket.set_reuse_address(true)?;
                socket.bind(&address.into())?;
                socket
            }
        };
        socket.listen(BACKLOG)?;
        bequest.keep(name, &socket)?;
        Ok(socket.into())
    }

    /// The old gateway's listener would be in the way of one for the same port on another address.
    fn stop_listening_on(&self, port: u16) {
        for socket in self.named.values().map(SockRef::from) {
            if socket.local_addr().ok().and_then(|bound| bound.as_socket()).is_some_and(|bound| bound.port() == port) {
                let _ = socket.shutdown(std::net::Shutdown::Both);
            }
        }
    }

    /// Calls `pass` with all its descriptors. The first is of a file that says what the others are.
    pub fn pack(&self, pass: impl FnOnce(&[BorrowedFd]) -> io::Result<()>) -> io::Result<()> {
        let connections = self.connections.iter().map(|(_, connection)| connection.clone()).collect();
        let manifest = Manifest { names: self.named.keys().cloned().collect(), connections };
        let file = File::from(rustix::fs::memfd_create("crateway-manifest", MemfdFlags::CLOEXEC)?);
        let mut writer = BufWriter::new(&file);
        serde_json::to_writer(&mut writer, &(VERSION, manifest))?;
        writer.flush()?;
        let others = self.named.values().chain(self.connections.iter().map(|(stream, _)| stream));
        pass(&[file.as_fd()].into_iter().chain(others.map(AsFd::as_fd)).collect::<Vec<_>>())
    }

    /// It works only once, since requests that a connection had waiting must not be run by two gateways.
    pub fn unpack(descriptors: Vec<OwnedFd>) -> io::Result<Inheritance> {
        let mut descriptors = descriptors.into_iter();
        let file = File::from(descriptors.next().ok_or(io::ErrorKind::UnexpectedEof)?);
        let mut text = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut text, 0)?;
        file.set_len(0)?;
        let (version, _): (u32, serde::de::IgnoredAny) = serde_json::from_slice(&text)?;
        if version != VERSION {
            return Err(io::Error::other(format!("it hands over in version {version}, and this release in {VERSION}")));
        }
        let (_, manifest): (u32, Manifest) = serde_json::from_slice(&text)?;
        if descriptors.len() != manifest.names.len() + manifest.connections.len() {
            return Err(io::Error::other("some of its descriptors have not come"));
        }
        let named = manifest.names.into_iter().zip(&mut descriptors).collect();
        Ok(Inheritance { named, connections: descriptors.zip(manifest.connections).collect() })
    }
}
