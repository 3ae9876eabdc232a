//! Calls that take a C structure for which no safe wrapper exists.

#![allow(unsafe_code)]

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use rustix::net::{AddressFamily, SocketFlags, SocketType};

/// A non-blocking socket for whole Ethernet frames of one type, on one interface.
pub fn packet_socket(interface: u32, ethertype: u16) -> io::Result<OwnedFd> {
    let socket = unbound_packet_socket()?;
    bind_packet_socket(socket.as_fd(), interface, ethertype)?;
    Ok(socket)
}

/// With no protocol yet it receives nothing, so no frame of another interface slips in.
pub(super) fn unbound_packet_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(rustix::net::socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?)
}

pub(super) fn bind_packet_socket(socket: BorrowedFd, interface: u32, ethertype: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as _,
        sll_protocol: ethertype.to_be(),
        sll_ifindex: interface as _,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the pointer and the length describe `address`, which outlives the call.
    match unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Room for the answer to any question that [`ethtool`] is used for. The longest lists the features' names.
const ETHTOOL_WORDS: usize = 4096;

/// Asks a driver. `question` is the start of one of ethtool's structures, and the answer all of it.
pub(super) fn ethtool(interface: &str, question: &[u32]) -> io::Result<Vec<u32>> {
    let mut words = question.to_vec();
    words.resize(ETHTOOL_WORDS, 0);
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as _;
    }
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    // SAFETY: the name ends in a zero, and `words` is far longer than the structures that `card` asks for.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) } {
        0 => Ok(words),
        _ => Err(io::Error::last_os_error()),
    }
}

pub(super) fn set_option<T>(socket: BorrowedFd, level: libc::c_int, name: libc::c_int, value: T) -> io::Result<()> {
    // SAFETY: the pointer and the length describe `value`, which outlives the call.
    match unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), size_of_val(&value) as _)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Each send and receive on the socket then polls its queue for up to `budget` frames. It needs Linux 5.11.
pub fn prefer_busy_polling(socket: BorrowedFd, budget: usize) -> io::Result<()> {
    const SO_PREFER_BUSY_POLL: libc::c_int = 69;
    const SO_BUSY_POLL_BUDGET: libc::c_int = 70;
    /// It only has to be above zero, since no call of ours blocks.
    const MICROSECONDS: libc::c_int = 20;
    set_option(socket, libc::SOL_SOCKET, SO_BUSY_POLL_BUDGET, budget as libc::c_int)?;
    set_option(socket, libc::SOL_SOCKET, SO_PREFER_BUSY_POLL, 1)?;
    set_option(socket, libc::SOL_SOCKET, libc::SO_BUSY_POLL, MICROSECONDS)
}

pub fn has_napi_id(socket: BorrowedFd) -> bool {
    const SO_INCOMING_NAPI_ID: libc::c_int = 56;
    let mut id = 0u32;
    let mut bytes = size_of_val(&id) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `id`. After a failure it stays zero.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, SO_INCOMING_NAPI_ID, (&raw mut id).cast(), &mut bytes)
    };
    id != 0
}

/// Datagrams that found the socket's buffer full.
pub fn overruns(socket: BorrowedFd) -> u64 {
    let mut counts = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut bytes = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `counts`. After a failure they stay zero.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, counts.as_mut_ptr().cast(), &mut bytes)
    };
    counts[libc::SK_MEMINFO_DROPS as usize].into()
}

/// The supplementary groups that the peer of a Unix socket had when it connected.
pub fn peer_groups(socket: &OwnedFd) -> io::Result<Vec<u32>> {
    const SO_PEERGROUPS: libc::c_int = 59;
    const MAX_GROUPS: usize = 65_536;
    let mut groups = vec![0u32; MAX_GROUPS];
    let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `groups`.
    if unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, SO_PEERGROUPS, groups.as_mut_ptr().cast(), &mut bytes)
    } != 0
    {
        return Err(io::Error::last_os_error());
    }
    groups.truncate(bytes as usize / 4);
    Ok(groups)
}

/// Since the Unix epoch.
pub fn arrival_of_last_packet(socket: BorrowedFd) -> Option<std::time::Duration> {
    const SIOCGSTAMPNS: rustix::ioctl::Opcode = 0x8907;
    // SAFETY: this request writes one `timespec` and nothing else.
    let stamp =
        unsafe { rustix::ioctl::ioctl(socket, rustix::ioctl::Getter::<SIOCGSTAMPNS, rustix::time::Timespec>::new()) };
    stamp.ok()?.try_into().ok()
}

/// Takes a descriptor that the process was started with. Call it once for each, before any thread could use them.
pub fn own_inherited(number: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call only sets a flag, and fails unless the descriptor is open.
    if unsafe { libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, and nothing in this process has opened it.
    Ok(unsafe { OwnedFd::from_raw_fd(number) })
}
