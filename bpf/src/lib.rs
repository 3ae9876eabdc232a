//! The XDP filter and its loader. This crate is internal; programs use the `crateway` crate.

mod attach;

use std::io;
use std::net::SocketAddrV4;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

pub use attach::{Mode, XdpSupport, attach, xdp_support};
use libbpf_rs::{MapCore, MapFlags, MapHandle, Object, ObjectBuilder};

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/filter.bpf.o"));

/// The filter of one interface. It stays attached for as long as its link is open.
pub struct Filter {
    sockets: MapHandle,
    ports: MapHandle,
    macs: MapHandle,
    link: OwnedFd,
}

/// Whether a frame may span several buffers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Frames {
    Jumbo,
    Plain,
}

impl Filter {
    pub fn attach(interface: u32, queues: u32, mode: Mode, frames: Frames) -> io::Result<Filter> {
        Filter::load(queues, frames, |program| attach(program, interface, mode))
    }

    /// Takes the place of the filter in an earlier gateway's link.
    pub fn take_over(link: BorrowedFd, queues: u32, frames: Frames) -> io::Result<Filter> {
        Filter::load(queues, frames, |program| {
            attach::swap_program(link, program)?;
            link.try_clone_to_owned()
        })
    }

    pub fn link(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }

    fn load(
        queues: u32,
        frames: Frames,
        link_to: impl FnOnce(BorrowedFd) -> io::Result<OwnedFd>,
    ) -> io::Result<Filter> {
        // Errors are returned; libbpf's own printing would reach an embedding program's terminal.
        libbpf_rs::set_print(None);
        let name = if frames == Frames::Jumbo { "crateway_jumbo" } else { "crateway" };
        let mut object = ObjectBuilder::default().open_memory(OBJECT).map_err(to_io)?;
        for mut program in object.progs_mut() {
            let wanted = program.name() == name;
            program.set_autoload(wanted);
        }
        for mut map in object.maps_mut().filter(|map| map.name() == "sockets") {
            map.set_max_entries(queues).map_err(to_io)?;
        }
        let object = object.load().map_err(to_io)?;
        let program = object.progs().find(|program| program.name() == name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Filter {
            sockets: map(&object, "sockets")?,
            ports: map(&object, "ports")?,
            macs: map(&object, "macs")?,
            link: link_to(program.as_fd())?,
        })
    }

    pub fn add_socket(&self, queue: u32, socket: BorrowedFd) -> io::Result<()> {
        self.sockets.update(&queue.to_ne_bytes(), &socket.as_raw_fd().to_ne_bytes(), MapFlags::ANY).map_err(to_io)
    }

    /// Takes the E2Bus frames that come from this address.
    pub fn claim_mac(&self, board: [u8; 6]) -> io::Result<()> {
        self.macs.update(&board, &[1], MapFlags::ANY).map_err(to_io)
    }

    /// Takes UDP datagrams for this local address and port.
    pub fn claim_port(&self, local: SocketAddrV4) -> io::Result<()> {
        let key = [&local.ip().octets()[..], &local.port().to_be_bytes(), &[0, 0]].concat();
        self.ports.update(&key, &[1], MapFlags::ANY).map_err(to_io)
    }
}

fn map(object: &Object, name: &str) -> io::Result<MapHandle> {
    let map = object.maps().find(|map| map.name() == name).ok_or(io::ErrorKind::NotFound)?;
    MapHandle::try_from(&map).map_err(to_io)
}

fn to_io(error: libbpf_rs::Error) -> io::Error {
    let denied = error.kind() == libbpf_rs::ErrorKind::PermissionDenied;
    let kind = if denied { io::ErrorKind::PermissionDenied } else { io::ErrorKind::Other };
    io::Error::new(kind, format!("{error:#}"))
}
