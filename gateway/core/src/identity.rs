//! Who a client is, and what it may do.

use std::net::{IpAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

use crate::config::allow_list::AllowList;
use crate::quota::Permit;

/// Whose reservations a client may use, and in whose name the journal records its writes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum User {
    /// A part of the gateway's own process.
    #[default]
    Gateway,
    /// On this host, as the kernel tells it.
    Uid(u32),
    /// The subject of its certificate.
    Certificate(String),
    Address(IpAddr),
}

impl User {
    /// Of a connection without TLS.
    pub fn of(stream: &TcpStream, peer: IpAddr) -> User {
        let is_local = peer.is_loopback() || stream.local_addr().is_ok_and(|own| own.ip() == peer);
        let uid = if is_local { crateway_os::owner_of_other_end(stream) } else { None };
        uid.map_or(User::Address(peer), User::Uid)
    }

    /// For people. It may ask a directory service, so no worker calls it.
    pub fn name(&self) -> String {
        match self {
            User::Gateway => "(gateway)".to_owned(),
            User::Uid(uid) => match nix::unistd::User::from_uid((*uid).into()) {
                Ok(Some(user)) => user.name,
                _ => format!("uid {uid}"),
            },
            User::Certificate(subject) => subject.clone(),
            User::Address(address) => address.to_string(),
        }
    }
}

/// Given as a client is admitted, and never changed.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub user: User,
    /// For people.
    pub program: String,
    /// The host that its work comes from. None for a local program, which the job socket's permissions have let in.
    pub address: Option<IpAddr>,
    /// It has uHAL's short timeout, as every client of the ControlHub port has.
    pub is_uhal: bool,
    /// Of a remote client: when it counts as dead, in nanoseconds of the host's monotonic clock. Its session moves that on.
    pub lease: Option<Arc<AtomicU64>>,
}

impl Identity {
    /// By the list that is in force, so that a reload binds the clients that are connected too.
    #[inline]
    pub(crate) fn may_write(&self, list: &AllowList) -> bool {
        !self.address.is_some_and(|address| list.is_read_only(address))
    }
}

/// A part of the gateway's own process, which may do everything.
impl From<&str> for Identity {
    fn from(program: &str) -> Identity {
        Identity { program: program.to_owned(), ..Identity::default() }
    }
}

/// A client that has been admitted.
pub struct Client {
    pub identity: Arc<Identity>,
    /// As `status` and `trace` show it. No other client has the same.
    pub name: String,
    /// Readable once the client has died, even if a child of its own still holds its sockets.
    pub process: Option<OwnedFd>,
    pub permit: Permit,
}

/// One of our own clients, on the ControlHub port or the job socket, that wants the daemon's desk.
pub struct Caller {
    pub stream: OwnedFd,
    /// What has been read from the stream already.
    pub received: Vec<u8>,
    pub identity: Identity,
    /// Its place among the port's connections.
    pub permit: Option<Permit>,
}
