//! Joining the workers and what they share, for a real gateway or a simulated one.

use std::io;
use std::net::SocketAddrV4;
use std::sync::Arc;

use crateway_proto::target::InterfaceName;

use crate::admission::Admission;
use crate::config::Config;
use crate::config::allow_list::AllowList;
use crate::config::ethers::Ethers;
use crate::control::ControlInbox;
use crate::journal::{Pen, Records};
use crate::link::handoff::Handoff;
use crate::link::{Links, QueueSet};
use crate::mailbox::{DeskQueue, Mailboxes};
use crate::reporting::Reporter;
use crate::reservations::Reservations;
use crate::scheduler::Workload;
use crate::shared::{Current, Pulse, Shared};
use crate::status::InterfaceStatus;
use crate::worker::WorkerParts;
use crateway_os::{Clock, Poller, SharedWaker};

/// What the host has provided.
#[derive(Default)]
pub struct Resources {
    pub allow_list: AllowList,
    pub ethers: Ethers,
    pub reservations: Reservations,
    pub interfaces: Vec<InterfaceStatus>,
    /// For each interface.
    pub queues: Vec<QueueSet>,
    pub controlhub: Option<SocketAddrV4>,
}

pub struct Assembly {
    pub shared: Arc<Shared>,
    pub control_inbox: ControlInbox,
    pub workers: Vec<WorkerParts>,
    pub records: Records,
}

pub fn assemble(config: &Config, resources: Resources) -> io::Result<Assembly> {
    let count = config.worker_count();
    let (mut mailboxes, inboxes) = Mailboxes::new(count, config.limits.boards.0)?;
    if config.is_daemon {
        mailboxes.desk = Some(DeskQueue::new()?);
    }
    let (reporter, events) = Reporter::new(mailboxes.control_waker.clone());
    let mailboxes = Arc::new(mailboxes);
    let reporter = Arc::new(reporter);
    let allow_list = Arc::new(resources.allow_list);
    let reservations = Arc::new(resources.reservations);
    let mut records = Records::default();
    let rules = config.boards.afresh();
    let clock = Clock::start();
    let handoffs = Handoff::for_each_of(count, resources.interfaces.len())?;
    let names: Vec<_> = resources.interfaces.iter().map(|interface| InterfaceName::new(&interface.name)).collect();

    let mut workers = Vec::new();
    for (index, (commands, workload)) in inboxes.commands.into_iter().zip(Workload::for_each_of(count)).enumerate() {
        workers.push(WorkerParts {
            index,
            mailboxes: mailboxes.clone(),
            reporter: reporter.clone(),
            commands,
            links: Links::new(index, handoffs.clone(), names.clone(), clock)?,
            poller: Poller::new()?,
            clock,
            limits: config.limits,
            rules: rules.clone(),
            workload,
            allow_list: allow_list.clone(),
            reservations: reservations.clone(),
            journal: if config.has_journal { records.new_pen() } else { Pen::default() },
            idle: config.idle,
            has_own_core: config.is_daemon,
            seed: fastrand::u64(..),
        });
    }
    for (interface, queues) in resources.queues.into_iter().enumerate() {
        for (worker, share) in workers.iter_mut().zip(queues.deal(interface, count)) {
            worker.links.set_queues(share);
        }
    }
    workers.iter_mut().try_for_each(WorkerParts::watch_descriptors)?;

    let shared = Shared {
        admission: Admission::new(mailboxes.clone(), reporter.clone(), config.limits, resources.controlhub),
        control: Pulse::new(mailboxes.control_waker.clone()),
        acceptor: Pulse::new(Arc::new(SharedWaker::new()?)),
        mailboxes,
        reporter,
        clock,
        is_stopped: false.into(),
        is_accepting: true.into(),
        allow_list: Current::new(allow_list),
        rules: Current::new(rules.into()),
        ethers: Current::new(resources.ethers.into()),
        reservations: Current::new(reservations),
        bequest: Default::default(),
        board_ids: config.board_ids.clone(),
        interfaces: resources.interfaces.into(),
    };
    let control_inbox = ControlInbox { route_requests: inboxes.route_requests, events };
    Ok(Assembly { shared: Arc::new(shared), control_inbox, workers, records })
}
