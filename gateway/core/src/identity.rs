//! Who a client is, and what it may do.

use std::net::IpAddr;
use std::os::fd::OwnedFd;

use crate::config::allow_list::AllowList;
use crate::quota::Permit;

/// Given as a client is admitted, and never changed.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    /// Of a process on this host, as the kernel tells it.
    pub user: Option<u32>,
    /// For people.
    pub program: String,
    /// The host that its work comes from. None for a local program, which the job socket's permissions have let in.
    pub address: Option<IpAddr>,
    /// It has uHAL's short timeout, as every client of the ControlHub port has.
    pub is_uhal: bool,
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
    pub identity: Identity,
    /// As `status` and `trace` show it. No other client has the same.
    pub name: String,
    /// Readable once the client has died, even if a child of its own still holds its sockets.
    pub process: Option<OwnedFd>,
    pub _permit: Permit,
}
