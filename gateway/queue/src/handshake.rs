//! The job socket: one request and one answer for each `SOCK_SEQPACKET` connection.

use std::ffi::OsString;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use rustix::net::sockopt::{self, Timeout};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::LaneHandles;
use crate::layout::{MAGIC, VERSION};

pub const MAX_WORKERS: usize = 64;
pub const SOCKET_VARIABLE: &str = "CRATEWAY_SOCKET";
const MAX_MESSAGE_BYTES: usize = 32 << 10;
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(2 * MAX_WORKERS));

pub mod request {
    /// The body is an [`Introduction`](super::Introduction). A descriptor of the client's process may come with it.
    /// Answered with a [`Greeting`](super::Greeting) and two descriptors for each lane.
    pub const ATTACH: u32 = 1;
    /// Answered with a descriptor from which to read a JSON document.
    pub const STATUS: u32 = 2;
    /// The body names the boards. Answered with a descriptor from which to read frames.
    pub const TRACE: u32 = 3;
    /// The body is an [`Introduction`](super::Introduction). Answered with a stream to the daemon's desk.
    pub const DESK: u32 = 4;
}

/// Starts each message. In an answer, `kind` 0 is a refusal and its text follows.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Preamble {
    magic: u32,
    version: u32,
    kind: u32,
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Greeting {
    hub_ip: u32,
    hub_port: u32,
}

impl Greeting {
    pub fn new(hub: Option<SocketAddrV4>) -> Greeting {
        let (hub_ip, hub_port) = hub.map_or((0, 0), |at| (at.ip().to_bits(), at.port().into()));
        Greeting { hub_ip, hub_port }
    }

    /// Where this gateway serves the ControlHub port.
    pub fn hub(&self) -> Option<SocketAddrV4> {
        (self.hub_port != 0).then(|| SocketAddrV4::new(self.hub_ip.into(), self.hub_port as u16))
    }
}

/// What a client says of itself as it attaches.
#[derive(Clone, Default)]
pub struct Introduction {
    /// `crateway status` shows it.
    pub program: String,
    /// Of a uHAL program: the address from which it would come to the ControlHub port. That can only lessen its rights.
    pub port_address: Option<Ipv4Addr>,
}

impl Introduction {
    /// With this program's name. For Python, that is the script's.
    pub fn of_this_program() -> Introduction {
        let file_name = |path: OsString| Some(Path::new(&path).file_name()?.to_string_lossy().into_owned());
        let mut names = std::env::args_os().filter_map(file_name);
        let program = names.next().unwrap_or_default();
        let script = names.find(|name| program.starts_with("python") && name.ends_with(".py"));
        Introduction { program: script.unwrap_or(program), port_address: None }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.port_address.unwrap_or(Ipv4Addr::UNSPECIFIED).octets(), self.program.as_bytes()].concat()
    }

    pub fn parse(body: &[u8]) -> Introduction {
        const MAX_PROGRAM_BYTES: usize = 80;
        let Some((&address, program)) = body.split_first_chunk::<4>() else { return Introduction::default() };
        Introduction {
            program: String::from_utf8_lossy(&program[..program.len().min(MAX_PROGRAM_BYTES)]).into_owned(),
            port_address: Some(Ipv4Addr::from(address)).filter(|address| !address.is_unspecified()),
        }
    }
}

pub struct Attachment {
    pub greeting: Greeting,
    pub lanes: Vec<LaneHandles>,
}

pub struct Message {
    pub kind: u32,
    pub body: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

pub fn socket(flags: SocketFlags) -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags | SocketFlags::CLOEXEC, None)?)
}

pub fn send(socket: impl AsFd, kind: u32, body: &[u8], descriptors: &[BorrowedFd]) -> io::Result<()> {
    let preamble = Preamble { magic: MAGIC, version: VERSION, kind };
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(descriptors));
    }
    let parts = [IoSlice::new(preamble.as_bytes()), IoSlice::new(body)];
    rustix::net::sendmsg(socket, &parts, &mut control, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)?;
    Ok(())
}

pub fn refuse(socket: impl AsFd, reason: &str) {
    // The client may have left, and then nobody needs the reason.
    let _ = send(socket, 0, reason.as_bytes(), &[]);
}

pub fn receive(socket: impl AsFd) -> io::Result<Message> {
    let mut bytes = vec![0; MAX_MESSAGE_BYTES];
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = rustix::io::retry_on_intr(|| {
        rustix::net::recvmsg(&socket, &mut [IoSliceMut::new(&mut bytes)], &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    let mut descriptors = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            descriptors.extend(rights);
        }
    }
    if received.flags.contains(ReturnFlags::CTRUNC) {
        return Err(rustix::io::Errno::MFILE.into());
    }
    match Preamble::read_from_prefix(&bytes[..received.bytes]) {
        Ok((Preamble { magic: MAGIC, version: VERSION, kind: 0 }, reason)) => {
            Err(io::Error::other(String::from_utf8_lossy(reason)))
        }
        Ok((Preamble { magic: MAGIC, version: VERSION, kind }, body)) => {
            Ok(Message { kind, body: body.to_vec(), descriptors })
        }
        Ok((Preamble { magic: MAGIC, version, .. }, _)) => Err(io::Error::other(format!(
            "the gateway and this program's Crateway library are of different releases (job queue versions {} and {}); \
install one release for both, restart the gateway, and link static programs again",
            version.min(VERSION),
            version.max(VERSION)
        ))),
        _ if received.bytes == 0 => {
            Err(io::Error::new(io::ErrorKind::ConnectionReset, "the other side has closed the connection"))
        }
        _ => Err(io::Error::other("the other side is not Crateway")),
    }
}

pub fn connect(path: &Path) -> io::Result<OwnedFd> {
    connect_within(path, ANSWER_TIMEOUT)
}

fn connect_within(path: &Path, patience: Duration) -> io::Result<OwnedFd> {
    let socket = socket(SocketFlags::empty())?;
    sockopt::set_socket_timeout(&socket, Timeout::Send, Some(patience))?;
    sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(patience))?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket)
}

pub fn ask(path: &Path, kind: u32, body: &[u8]) -> io::Result<Message> {
    ask_within(path, ANSWER_TIMEOUT, kind, body, &[])
}

fn ask_within(
    path: &Path,
    patience: Duration,
    kind: u32,
    body: &[u8],
    descriptors: &[BorrowedFd],
) -> io::Result<Message> {
    let ask_once = || {
        let socket = connect_within(path, patience)?;
        send(&socket, kind, body, descriptors)?;
        receive(&socket)
    };
    let answer = match ask_once() {
        // A gateway that is just being replaced drops its last callers. Its successor has the same socket.
        Err(error) if matches!(error.kind(), io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe) => ask_once(),
        answer => answer,
    };
    answer.map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::new(io::ErrorKind::TimedOut, "the gateway does not answer"),
        _ => error,
    })
}

impl Attachment {
    pub fn send(&self, socket: impl AsFd) -> io::Result<()> {
        let handles: Vec<_> = self.lanes.iter().flat_map(|lane| [lane.memory.as_fd(), lane.bell.as_fd()]).collect();
        send(socket, request::ATTACH, self.greeting.as_bytes(), &handles)
    }

    pub fn request(path: &Path) -> io::Result<Attachment> {
        Attachment::request_as(path, &Introduction::default(), ANSWER_TIMEOUT)
    }

    pub fn request_as(path: &Path, introduction: &Introduction, patience: Duration) -> io::Result<Attachment> {
        // A forked child keeps the lanes' sockets open, so they alone cannot tell the gateway of our death.
        // Where a sandbox forbids this call, they are all that it has.
        let process = pidfd_open(getpid(), PidfdFlags::empty());
        let process = process.as_ref().map(AsFd::as_fd).ok();
        let answer = ask_within(path, patience, request::ATTACH, &introduction.to_bytes(), process.as_slice())?;
        let mut descriptors = answer.descriptors.into_iter();
        let next_lane = || Some(LaneHandles { memory: descriptors.next()?, bell: descriptors.next()? });
        let lanes: Vec<_> = std::iter::from_fn(next_lane).collect();
        match Greeting::read_from_bytes(&answer.body).ok() {
            Some(greeting) if !lanes.is_empty() => Ok(Attachment { greeting, lanes }),
            _ => Err(io::Error::other("the gateway's greeting is malformed")),
        }
    }
}
