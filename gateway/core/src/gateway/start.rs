//! Everything that needs privileges or can fail, done before any thread runs.

use std::io;
use std::net::{SocketAddr, SocketAddrV4, TcpListener};
use std::sync::Arc;

use crateway_queue::handshake::MAX_WORKERS;
use socket2::{Domain, Socket, Type};

use super::Switchboard;
use crate::allow_list::AllowList;
use crate::config::{Config, FileError, LinkChoice};
use crate::control::job_socket::JobSocket;
use crate::control::netlink::Netlink;
use crate::control::routes::{Port, Routes};
use crate::control::{Control, Listeners};
use crate::link::sockets::Sockets;
use crate::link::xsk::Xsk;
use crate::link::{Exit, Links, Queue, xdp};
use crate::status::{InterfaceStatus, LinkMode};
use crate::worker::{Mailbox, Parts};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The settings are wrong in themselves.
    #[error("{0}")]
    Settings(String),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{what}: {cause}")]
    System { what: String, cause: io::Error },
}

pub(super) fn failed(what: impl Into<String>) -> impl FnOnce(io::Error) -> StartError {
    |cause| StartError::System { what: what.into(), cause }
}

pub(super) fn load_allow_list(config: &Config) -> Result<Arc<AllowList>, FileError> {
    let list = config.allow_list.as_ref().map(|path| AllowList::load(path, config.allow_list_mode));
    Ok(Arc::new(list.transpose()?.unwrap_or_default()))
}

pub(super) fn prepare(config: &Config) -> Result<(Arc<Switchboard>, Control, Vec<Parts>), StartError> {
    check(config)?;
    let allow_list = load_allow_list(config)?;
    let listeners = listen(config)?;
    let mut netlink = Netlink::open().map_err(failed("cannot open a netlink socket"))?;
    let interfaces = config.interfaces.iter().map(|name| open_interface(name, config, &mut netlink));
    let interfaces = interfaces.collect::<Result<Vec<_>, _>>()?;
    assemble(config, allow_list, listeners, netlink, interfaces).map_err(failed("cannot set up the workers"))
}

fn check(config: &Config) -> Result<(), StartError> {
    let workers = config.worker_count();
    let usable: Vec<usize> = core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
    let repeated =
        config.interfaces.iter().enumerate().find(|(index, name)| config.interfaces[..*index].contains(name));
    let fault = if !(1..=MAX_WORKERS).contains(&workers) {
        format!("the number of workers must be between 1 and {MAX_WORKERS}")
    } else if config.link == LinkChoice::Xdp && config.interfaces.is_empty() {
        "the xdp link needs an interface".to_owned()
    } else if let Some((_, name)) = repeated {
        format!("the interface {name:?} is named twice")
    } else if let Some(cpu) = config.cpus.iter().find(|&&cpu| !usable.contains(&cpu) && !can_pin_to(cpu)) {
        format!("CPU {cpu} is not available to this process")
    } else {
        return Ok(());
    };
    Err(StartError::Settings(fault))
}

/// An isolated CPU is outside the inherited affinity, and yet is the best place for a worker.
fn can_pin_to(cpu: usize) -> bool {
    let pin = move || core_affinity::set_for_current(core_affinity::CoreId { id: cpu });
    cpu < libc::CPU_SETSIZE as usize && std::thread::spawn(pin).join().unwrap_or(false)
}

fn listen(config: &Config) -> Result<Listeners, StartError> {
    let controlhub = config.listen.map(|address| {
        listen_on(address).map_err(|cause| {
            let hint = if cause.kind() == io::ErrorKind::AddrInUse {
                " (is ControlHub or another gateway running?)"
            } else {
                ""
            };
            failed(format!("cannot listen on {address}{hint}"))(cause)
        })
    });
    let controlhub = controlhub.transpose()?;
    let jobs = config
        .socket
        .as_ref()
        .map(|path| JobSocket::bind(path).map_err(failed(format!("cannot create the job socket {}", path.display()))));
    Ok(Listeners { jobs: jobs.transpose()?, controlhub })
}

fn listen_on(address: SocketAddrV4) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

struct OpenInterface {
    port: Port,
    status: InterfaceStatus,
    sockets: Vec<Xsk>,
}

fn open_interface(name: &str, config: &Config, netlink: &mut Netlink) -> Result<OpenInterface, StartError> {
    let interface = netlink.interface_named(name).map_err(failed(format!("interface {name:?}")))?;
    let attempt = match config.link {
        LinkChoice::Socket => Err(None),
        _ if !interface.uses_arp => Err(Some(io::Error::other("AF_XDP needs an Ethernet interface"))),
        _ => xdp::open(&interface, config.zero_copy).map_err(Some),
    };
    let (link, reason, xdp, sockets) = match attempt {
        Ok((xdp, sockets)) => (xdp.mode, xdp.reason.clone(), Some(xdp), sockets),
        Err(Some(cause)) if config.link == LinkChoice::Xdp => return Err(failed(format!("interface {name:?}"))(cause)),
        Err(cause) => (LinkMode::Socket, cause.map(|cause| cause.to_string()), None, Vec::new()),
    };
    tracing::info!(interface = name, %link, queues = sockets.len(), reason, "interface opened");
    let status = InterfaceStatus { name: name.to_owned(), link, queues: sockets.len(), reason };
    Ok(OpenInterface { port: Port { index: interface.index, xdp }, status, sockets })
}

/// Deals the NIC queues to the workers, and gives each worker a way out on each interface.
fn deal_queues(interfaces: Vec<Vec<Xsk>>, workers: usize) -> Vec<(Vec<Queue>, Vec<Option<Exit>>)> {
    let mut dealt: Vec<_> = (0..workers).map(|_| (Vec::new(), Vec::new())).collect();
    for (interface, sockets) in interfaces.into_iter().enumerate() {
        for (worker, (queues, exits)) in dealt.iter_mut().enumerate() {
            exits.push(match sockets.len() {
                0 => None,
                count if worker < count => Some(Exit::Socket(queues.len())),
                count => Some(Exit::Worker(worker % count)),
            });
        }
        for (queue, socket) in sockets.into_iter().enumerate() {
            dealt[queue % workers].0.push(Queue::new(socket, interface));
        }
    }
    dealt
}

fn assemble(
    config: &Config,
    allow_list: Arc<AllowList>,
    listeners: Listeners,
    netlink: Netlink,
    interfaces: Vec<OpenInterface>,
) -> io::Result<(Arc<Switchboard>, Control, Vec<Parts>)> {
    let workers = config.worker_count();
    let (ports, statuses, sockets): (Vec<_>, Vec<_>, Vec<_>) =
        interfaces.into_iter().map(|open| (open.port, open.status, open.sockets)).collect();
    let needs_handoff = workers > 1;
    let (mailboxes, commands): (Vec<_>, Vec<_>) =
        (0..workers).map(|_| Mailbox::new(needs_handoff)).collect::<io::Result<_>>()?;
    let controlhub = match listeners.controlhub.as_ref().map(TcpListener::local_addr).transpose()? {
        Some(SocketAddr::V4(address)) => Some(address),
        _ => None,
    };
    let (switchboard, channels) = Switchboard::new(mailboxes, statuses, controlhub)?;
    let (mut parts, mut udp_ports) = (Vec::new(), Vec::new());
    for (index, (commands, queues)) in commands.into_iter().zip(deal_queues(sockets, workers)).enumerate() {
        let udp = Sockets::bind()?;
        udp_ports.extend(udp.ports);
        let worker = Parts {
            index,
            switchboard: switchboard.clone(),
            commands,
            links: Links::new(index, switchboard.clone(), udp, queues)?,
            rules: config.boards.clone(),
            allow_list: allow_list.clone(),
            idle: config.idle,
        };
        worker.watch_mailbox()?;
        parts.push(worker);
    }
    let routes = Routes::new(netlink, switchboard.clone(), ports, udp_ports, config.link == LinkChoice::Xdp);
    Ok((switchboard.clone(), Control::new(switchboard, channels, routes, listeners)?, parts))
}
