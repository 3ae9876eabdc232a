//! Connecting to a gateway on another host, up to its first answer. All of this blocks, for a few seconds at most.

use std::io;
use std::net::{SocketAddrV4, TcpStream};
use std::time::{Duration, Instant};

use crateway_proto::controlhub::opening;
use crateway_proto::target::{Endpoint, Target};
use crateway_queue::handshake::Introduction;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};

use super::hello::{Answer, Hello, Request, read_chunk};
use super::socket::{Duplex, Socket, Until};
use super::tls;
use crate::GatewayAddress;

/// Long enough for TCP to repeat a lost SYN.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
/// For a trace, or a journal that is followed: a host that vanishes sends no FIN.
const KEEPALIVE: Duration = Duration::from_secs(10);

pub(super) enum Unanswered {
    /// It has answered the knock as ControlHub does, or has said nothing to it.
    OtherHub {
        is_sure: bool,
    },
    Failed(io::Error),
}

impl From<io::Error> for Unanswered {
    fn from(error: io::Error) -> Unanswered {
        Unanswered::Failed(error)
    }
}

fn send(stream: &mut dyn Duplex, chunk: &[u8]) -> io::Result<()> {
    stream.write_all(chunk)?;
    stream.flush()
}

/// Says hello on a stream that is known to lead to a desk, or taken to.
pub(super) fn greet(stream: &mut dyn Duplex, request: Request, patience: Duration) -> io::Result<Answer> {
    stream.socket().set_patience(Some(patience))?;
    send(stream, &Hello { program: Introduction::of_this_program().program, request }.to_chunk()?)?;
    match Answer::parse(&read_chunk(&mut Until(stream, Instant::now() + patience))?)? {
        Answer::Refused(why) => Err(io::Error::new(io::ErrorKind::PermissionDenied, crateway_text::printable(&why))),
        answer => Ok(answer),
    }
}

fn connect(gateway: &GatewayAddress, tls: Option<&tls::Access>, patience: Duration) -> io::Result<Box<dyn Duplex>> {
    let port = tls.map_or(gateway.socket.port(), |tls| tls.port);
    let stream = TcpStream::connect_timeout(&SocketAddrV4::new(*gateway.socket.ip(), port).into(), patience)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot connect to its port {port}: {error}")))?;
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(PATIENCE))?;
    let mut socket = Socket(stream.into());
    socket.set_patience(Some(PATIENCE))?;
    let Some(tls) = tls else { return Ok(Box::new(socket)) };
    let name = ServerName::try_from(gateway.host.to_string()).map_err(io::Error::other)?;
    let mut connection = rustls::ClientConnection::new(tls.config.clone(), name).map_err(io::Error::other)?;
    let failed = |error: io::Error| {
        io::Error::other(format!("the TLS handshake on its port {port} failed: {}", in_words(&error)))
    };
    connection.complete_io(&mut socket).map_err(failed)?;
    if connection.is_handshaking() {
        return Err(failed(io::ErrorKind::WouldBlock.into()));
    }
    Ok(Box::new(rustls::StreamOwned::new(connection, socket)))
}

fn dial_once(
    gateway: &GatewayAddress,
    tls: Option<&tls::Access>,
    board: Option<Target>,
    request: &Request,
    connect_within: Duration,
) -> Result<(Box<dyn Duplex>, Answer), Unanswered> {
    let mut stream = connect(gateway, tls, connect_within)?;
    if let Some(Target { protocol, endpoint: Endpoint::Udp(board) }) =
        board.filter(|it| it.through(gateway.socket).is_some())
    {
        send(stream.as_mut(), &opening::knock(board, protocol))?;
        match read_chunk(&mut Until(stream.as_mut(), Instant::now() + PATIENCE)) {
            Ok(body) if opening::unmark(&body).is_none() => return Err(Unanswered::OtherHub { is_sure: true }),
            Ok(body) => _ = Answer::parse(&body)?,
            // A ControlHub with long timeouts may be waiting for a dead board.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                return Err(Unanswered::OtherHub { is_sure: false });
            }
            Err(error) => return Err(error.into()),
        }
    }
    let answer = greet(stream.as_mut(), request.clone(), PATIENCE)?;
    Ok((stream, answer))
}

/// If `board` is one that ControlHub could serve, it knocks first.
pub(super) fn dial(
    gateway: &GatewayAddress,
    board: Option<Target>,
    request: &Request,
    connect_within: Duration,
) -> Result<(Box<dyn Duplex>, Answer), Unanswered> {
    let tls = tls::for_gateway(gateway).map_err(io::Error::other)?;
    let dialled = again_if_cut_off(
        || dial_once(gateway, tls.as_ref(), board, request, connect_within),
        |fault| matches!(fault, Unanswered::Failed(error) if is_cut_off(error)),
    );
    if tls.is_some() { dialled.map_err(over_tls) } else { dialled }
}

/// A gateway that is just being replaced drops its last callers. Its successor has the same port and job socket, so
/// one more call reaches it.
pub(super) fn again_if_cut_off<T, E>(
    call: impl Fn() -> Result<T, E>,
    was_cut_off: impl FnOnce(&E) -> bool,
) -> Result<T, E> {
    match call() {
        Err(fault) if was_cut_off(&fault) => call(),
        called => called,
    }
}

/// Gives a fault the meaning that it has over TLS.
fn over_tls(fault: Unanswered) -> Unanswered {
    let why = match fault {
        // Falling back to another hub's protocol would send packets in the clear, so it counts as no answer.
        Unanswered::OtherHub { .. } => in_words(&io::ErrorKind::WouldBlock.into()),
        // Its alert may be overtaken by the end of the connection.
        Unanswered::Failed(error) if is_cut_off(&error) || is_alert(&error) => {
            "it has closed the connection, as it does for a certificate that it does not accept; its log says why"
                .to_owned()
        }
        fault => return fault,
    };
    io::Error::other(why).into()
}

fn is_alert(error: &io::Error) -> bool {
    matches!(error.get_ref().and_then(|inner| inner.downcast_ref()), Some(rustls::Error::AlertReceived(_)))
}

pub(super) fn is_cut_off(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe)
}

pub(super) fn in_words(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::WouldBlock => {
            "it does not answer; it may be stopped, or no Crateway gateway of this release".to_owned()
        }
        _ if is_cut_off(error) => "it has closed the connection; its log may say why".to_owned(),
        _ => tls::explain(error),
    }
}
