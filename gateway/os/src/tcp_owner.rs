//! Asking the kernel who is at the other end of a TCP connection within this host. See sock_diag(7).

use std::net::{SocketAddr, TcpStream};

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};
use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const SOCK_DIAG_BY_FAMILY: u16 = 20;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    length: u32,
    kind: u16,
    flags: u16,
    sequence_and_sender: [u32; 2],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SocketId {
    /// Each of these two has the socket's own first, and then its peer's.
    ports: [U16; 2],
    addresses: [[[u8; 4]; 4]; 2],
    interface: u32,
    cookie: [u32; 2],
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Question {
    header: Header,
    family_and_protocol: [u8; 4],
    states: u32,
    id: SocketId,
}

#[derive(FromBytes)]
#[repr(C)]
struct Answer {
    header: Header,
    _state: [u8; 4],
    id: SocketId,
    _timer_and_queues: [u32; 3],
    uid: u32,
    inode: u32,
}

/// The user who has made the other socket. None unless that is an IPv4 socket of this host, and still open.
pub fn owner_of_other_end(stream: &TcpStream) -> Option<u32> {
    let (SocketAddr::V4(theirs), SocketAddr::V4(ours)) = (stream.peer_addr().ok()?, stream.local_addr().ok()?) else {
        return None;
    };
    let ports = [theirs, ours].map(|end| end.port().into());
    let question = Question {
        header: Header {
            length: size_of::<Question>() as u32,
            kind: SOCK_DIAG_BY_FAMILY,
            flags: libc::NLM_F_REQUEST as u16,
            sequence_and_sender: [0; 2],
        },
        family_and_protocol: [libc::AF_INET as u8, libc::IPPROTO_TCP as u8, 0, 0],
        states: u32::MAX,
        id: SocketId {
            ports,
            addresses: [theirs, ours].map(|end| [end.ip().octets(), [0; 4], [0; 4], [0; 4]]),
            interface: 0,
            cookie: [u32::MAX; 2],
        },
    };
    let kernel = rustix::net::socket_with(
        AddressFamily::NETLINK,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        Some(netlink::SOCK_DIAG),
    )
    .ok()?;
    rustix::net::send(&kernel, question.as_bytes(), SendFlags::empty()).ok()?;
    let mut bytes = [0; 1024];
    let (length, _) = rustix::net::recv(&kernel, &mut bytes, RecvFlags::DONTWAIT).ok()?;
    let (answer, _) = Answer::read_from_prefix(&bytes[..length]).ok()?;
    // A socket that has been closed has no inode, and shows as root's.
    (answer.header.kind == SOCK_DIAG_BY_FAMILY && answer.id.ports == ports && answer.inode != 0).then_some(answer.uid)
}
