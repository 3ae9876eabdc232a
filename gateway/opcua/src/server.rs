//! Running the server until a signal comes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crateway_plan::BackgroundPoller;
use opcua::server::address_space::AddressSpace;
use opcua::server::node_manager::ServerContext;
use opcua::server::node_manager::memory::InMemoryNodeManagerBuilder;
use opcua::server::{Limits, ServerBuilder};
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::feed::feed;
use crate::nodes::{Manager, Registers};

const MAX_SESSIONS: usize = 64;
const MAX_NODES_PER_REQUEST: usize = 10_000;
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// So that a notification fits the message size of any client.
const MAX_VALUES_PER_NOTIFICATION: u64 = 5000;
/// A point's value, its severity and its name.
const CHANGING_NODES_PER_POINT: usize = 3;
/// The library does not say when a response has been sent.
const TIME_FOR_LAST_RESPONSES: Duration = Duration::from_millis(250);

/// One subscription can hold the whole crate, which the library's defaults do not allow.
fn set_limits(limits: &mut Limits, points: usize) {
    limits.max_sessions = MAX_SESSIONS;
    limits.max_message_size = MAX_MESSAGE_BYTES;
    limits.max_chunk_count = MAX_MESSAGE_BYTES / 8192;
    limits.max_array_length = limits.max_array_length.max(MAX_NODES_PER_REQUEST);
    limits.operational.max_monitored_items_per_call = MAX_NODES_PER_REQUEST;
    let subscriptions = &mut limits.subscriptions;
    subscriptions.max_monitored_items_per_sub += CHANGING_NODES_PER_POINT * points;
    subscriptions.max_notifications_per_publish = MAX_VALUES_PER_NOTIFICATION;
    // When every value changes at once, as when the gateway goes, none of that may be dropped.
    subscriptions.max_queued_notifications +=
        2 * subscriptions.max_monitored_items_per_sub / MAX_VALUES_PER_NOTIFICATION as usize;
}

pub async fn serve(mut builder: ServerBuilder, listen: SocketAddr, poller: BackgroundPoller) -> Result<()> {
    let listener = TcpListener::bind(listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    let address = listener.local_addr()?;
    let poller = Arc::new(poller);
    let for_nodes = poller.clone();
    let registers = move |context: ServerContext, space: &mut AddressSpace| Registers::new(for_nodes, &context, space);
    set_limits(builder.limits_mut(), poller.points().len());
    let builder = builder.with_node_manager(InMemoryNodeManagerBuilder::new(registers));
    let (server, handle) = builder.build().map_err(anyhow::Error::msg)?;
    let manager = handle.node_managers().get_of_type::<Manager>().context("the server has lost its nodes")?;
    manager.inner().check()?;
    // Only now, since the library complains while it is built that a server for loopback has no certificate.
    // One of its modules would say the same again for each connection.
    let errors =
        Targets::new().with_default(Level::ERROR).with_target("opcua_core::comms::secure_channel", LevelFilter::OFF);
    tracing_subscriber::registry().with(fmt::layer().with_writer(std::io::stderr)).with(errors).init();

    let (for_feeding, subscriptions) = (poller.clone(), handle.subscriptions().clone());
    let fed = manager.clone();
    let feeding = tokio::task::spawn_blocking(move || feed(&for_feeding, &fed, &subscriptions));
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    println!("ready listen={address} values={}", poller.points().len());
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    // A client takes the end of its connection for a bad status of its open write, though that may yet run.
    let stopping = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        manager.inner().end_writes().await;
        tokio::time::sleep(TIME_FOR_LAST_RESPONSES).await;
    };
    let result = tokio::select! {
        ended = server.run_with(listener) => Err(anyhow!("the server has stopped: {ended:?}")),
        // Old values must never be served as good ones.
        ended = feeding => Err(anyhow!("values can no longer be published: {ended:?}")),
        () = stopping => Ok(()),
    };
    poller.stop();
    println!("stopped missed_periods={}", poller.missed_periods());
    result
}
