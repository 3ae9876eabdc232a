//! Everything that needs privileges or can fail, done before any thread runs.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use crateway_queue::handshake::MAX_WORKERS;

use super::assemble::{Assembly, Resources, assemble};
use crate::config::allow_list::AllowList;
use crate::config::ethers::Ethers;
use crate::config::{Config, FileError, LinkChoice};
use crate::control::Control;
use crate::control::acceptor::{Acceptor, Listeners};
use crate::control::interfaces::NamedInterfaces;
use crate::control::job_socket::{JobSocket, SocketFile};
use crate::control::rarp::Rarp;
use crate::control::routes::Routes;
use crate::inheritance::Inheritance;
use crate::journal::Records;
use crate::reservations::Reservations;
use crate::shared::Shared;
use crate::worker::WorkerParts;
use crateway_os::netlink::Netlink;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The settings are wrong in themselves.
    #[error("{0}")]
    Settings(String),
    #[error(transparent)]
    File(#[from] FileError),
    /// Starting again would not help.
    #[error("interface {name:?}: {cause}{}", remedy_for_interface(cause))]
    Interface { name: String, cause: io::Error },
    #[error("{what}: {cause}")]
    System { what: String, cause: io::Error },
}

fn remedy_for_interface(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::ENODEV | libc::ERANGE) => "; `ip link` lists this host's interfaces",
        _ => "; with link = \"auto\", kernel sockets would serve it",
    }
}

pub(super) fn failed(what: impl Into<String>) -> impl FnOnce(io::Error) -> StartError {
    |cause| StartError::System { what: what.into(), cause }
}

pub(super) fn load_allow_list(config: &Config) -> Result<AllowList, FileError> {
    let list = config.allow_list.as_ref().map(|path| AllowList::load(path, config.allow_list_mode.unwrap_or_default()));
    Ok(list.transpose()?.unwrap_or_default())
}

pub(super) fn load_ethers(config: &Config) -> Result<Ethers, FileError> {
    Ok(config.ethers.as_deref().map(Ethers::load).transpose()?.unwrap_or_default())
}

/// All that the threads are made from.
pub(super) struct Prepared {
    pub shared: Arc<Shared>,
    pub control: Control,
    /// None if nothing listens.
    pub acceptor: Option<Acceptor>,
    pub workers: Vec<WorkerParts>,
    pub records: Records,
    pub socket_file: SocketFile,
}

pub(super) fn prepare(
    config: &Config,
    inheritance: &Inheritance,
    reservations: Reservations,
) -> Result<Prepared, StartError> {
    check(config)?;
    let allow_list = load_allow_list(config)?;
    let ethers = load_ethers(config)?;
    let rarp = config.ethers.as_ref().map(|_| Rarp::open()).transpose();
    let rarp = rarp.map_err(|error| StartError::Settings(format!("ethers needs root or CAP_NET_RAW: {error}")))?;
    let mut bequest = Inheritance::default();
    let (listeners, socket_file) = listen(config, inheritance, &mut bequest)?;
    // Listening for changes first misses none.
    let changes = Netlink::watch_links().map_err(failed("cannot open a netlink socket"))?;
    let mut netlink = Netlink::open().map_err(failed("cannot open a netlink socket"))?;
    let mut named = NamedInterfaces::new(config);
    let mut queues = Vec::new();
    for name in &config.interfaces {
        queues.push(
            named
                .add(name, &mut netlink, inheritance)
                .map_err(|cause| StartError::Interface { name: name.clone(), cause })?,
        );
    }
    let join_all = || {
        let controlhub = match listeners.controlhub.as_ref().map(TcpListener::local_addr).transpose()? {
            Some(SocketAddr::V4(address)) => Some(address),
            _ => None,
        };
        let resources =
            Resources { allow_list, ethers, reservations, interfaces: named.statuses(), queues, controlhub };
        let Assembly { shared, control_inbox, workers, records } = assemble(config, resources)?;
        *shared.bequest() = bequest;
        let udp_ports = workers.iter().flat_map(|worker| worker.links.channel_ports()).collect();
        let routes = Routes::new(netlink, shared.clone(), named, udp_ports, config.arp_rate.0 as u32);
        let control = Control::new(shared.clone(), control_inbox, routes, changes, rarp)?;
        let is_listening = listeners.jobs.is_some() || listeners.controlhub.is_some();
        let acceptor = is_listening.then(|| Acceptor::new(shared.clone(), listeners)).transpose()?;
        Ok(Prepared { shared, control, acceptor, workers, records, socket_file })
    };
    join_all().map_err(failed("cannot set up the workers"))
}

/// All that can be known to be wrong without taking a port or an interface.
pub fn check_settings(config: &Config) -> Result<(), StartError> {
    check(config)?;
    load_allow_list(config)?;
    load_ethers(config)?;
    config.socket_group.as_deref().map(find_group).transpose().map(drop)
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

fn listen(
    config: &Config,
    inheritance: &Inheritance,
    bequest: &mut Inheritance,
) -> Result<(Listeners, SocketFile), StartError> {
    let group = config.socket_group.as_deref().map(find_group).transpose()?;
    let controlhub = config.listen.map(|address| {
        inheritance.listen_on(address.into(), bequest).map_err(|cause| {
            let hint = if cause.kind() == io::ErrorKind::AddrInUse {
                " (is ControlHub or another gateway running?)"
            } else {
                ""
            };
            failed(format!("cannot listen on {address}{hint}"))(cause)
        })
    });
    let controlhub = controlhub.transpose()?;
    let jobs = config.socket.as_ref().map(|path| {
        JobSocket::open(path, group, inheritance.get(JobSocket::NAME)).map_err(|cause| {
            // A service must not be restarted for this again and again.
            if group.is_some() && cause.kind() == io::ErrorKind::PermissionDenied && cause.raw_os_error().is_none() {
                let remedy = "put this user into socket_group; under systemd, with SupplementaryGroups=";
                return StartError::Settings(format!("the job socket {}: {cause}; {remedy}", path.display()));
            }
            let hint = match cause.raw_os_error() {
                Some(libc::EACCES | libc::EROFS) => " (set CRATEWAY_SOCKET to a path that you can write)",
                _ => "",
            };
            failed(format!("cannot create the job socket {}{hint}", path.display()))(cause)
        })
    });
    let (jobs, file) = jobs.transpose()?.unzip();
    if let Some(jobs) = &jobs {
        bequest.keep(JobSocket::NAME.to_owned(), &jobs.socket).map_err(failed("cannot keep the job socket"))?;
    }
    Ok((Listeners { jobs, controlhub }, file.unwrap_or_default()))
}

fn find_group(name: &str) -> Result<u32, StartError> {
    let named = nix::unistd::Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
    named
        .or(name.parse().ok().filter(|&id| id != u32::MAX))
        .ok_or_else(|| StartError::Settings(format!("there is no group {name:?}")))
}
