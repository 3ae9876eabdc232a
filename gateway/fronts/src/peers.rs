//! Connections to the job queue, for a front on which one socket serves many hosts.

use std::net::IpAddr;

use crateway::{Error, Gateway};
use crateway_core::{Handle, Identity, User};

/// Each host is a client of its own, so that it has its own rights. Only those heard last are kept.
pub struct Peers<'a> {
    handle: &'a Handle,
    program: String,
    most: usize,
    /// The one heard last is at the end.
    clients: Vec<(Option<IpAddr>, Gateway)>,
}

impl<'a> Peers<'a> {
    pub fn new(handle: &'a Handle, program: String, most: usize) -> Peers<'a> {
        Peers { handle, program, most, clients: Vec::new() }
    }

    /// A peer on a Unix socket has no address.
    pub fn client_for(&mut self, address: Option<IpAddr>) -> Result<&mut Gateway, Error> {
        self.clients.retain(|(_, gateway)| gateway.is_connected());
        let client = match self.clients.iter().position(|(known, _)| *known == address) {
            Some(index) => self.clients.remove(index),
            None => {
                // Those heard longest ago make room for this one.
                self.clients.drain(..(self.clients.len() + 1).saturating_sub(self.most));
                let user = address.map_or(User::Gateway, User::Address);
                let identity = Identity { user, program: self.program.clone(), address, ..Identity::default() };
                (address, Gateway::inside(self.handle, identity)?)
            }
        };
        Ok(&mut self.clients.push_mut(client).1)
    }
}
