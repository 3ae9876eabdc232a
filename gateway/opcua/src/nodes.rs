//! The library's manager for our nodes: samples go into it, and writes come out of it.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use crateway::Error;
use crateway_plan::{BackgroundPoller, Sample};
use opcua::server::SubscriptionCache;
use opcua::server::address_space::AddressSpace;
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::memory::{InMemoryNodeManager, InMemoryNodeManagerImpl};
use opcua::server::node_manager::{ParsedWriteValue, RequestContext, ServerContext, WriteNode};
use opcua::sync::RwLock;
use opcua::types::{AttributeId, LocalizedText, NodeId, StatusCode};
use tokio::sync::{Semaphore, oneshot};

use crate::tree::{self, PointNodes};
use crate::values::{setpoint, stamped, status_of, value_of};

const NAMESPACE: &str = "urn:crateway";
/// Clients wait while so many values are set.
const SAMPLES_AT_ONCE: usize = 1000;
/// Further requests to write wait for their turn.
const MAX_WRITE_REQUESTS: u32 = 1 << 20;

pub type Manager = InMemoryNodeManager<Registers>;

pub struct Registers {
    poller: Arc<BackgroundPoller>,
    namespace: u16,
    /// For each point, or why the tree could not be built.
    nodes: Result<Vec<PointNodes>, String>,
    /// The points that are writable.
    writable: HashMap<NodeId, usize>,
    /// A request to write holds a permit until it has its outcomes.
    writing: Semaphore,
}

impl Registers {
    pub fn new(poller: Arc<BackgroundPoller>, context: &ServerContext, space: &mut AddressSpace) -> Registers {
        let namespace = context.type_tree.write().namespaces_mut().add_namespace(NAMESPACE);
        space.add_namespace(NAMESPACE, namespace);
        let nodes = tree::build(space, namespace, poller.points()).map_err(|error| error.to_string());
        let all = nodes.iter().flatten().enumerate();
        let writable = all.filter(|(point, _)| poller.points()[*point].is_writable());
        let writable = writable.map(|(point, nodes)| (nodes.value.clone(), point)).collect();
        Registers { poller, namespace, nodes, writable, writing: Semaphore::new(MAX_WRITE_REQUESTS as usize) }
    }

    /// Waits until the writes that have begun have their outcomes. All later ones are refused.
    pub async fn end_writes(&self) {
        let _all = self.writing.acquire_many(MAX_WRITE_REQUESTS).await;
        self.writing.close();
    }

    /// The library has no way for a manager to fail while it is made.
    pub fn check(&self) -> Result<(), Error> {
        self.nodes.as_ref().map(|_| ()).map_err(|cause| Error::Input(cause.clone()))
    }

    /// An error means that nothing was sent.
    fn begin_write(
        &self,
        space: &RwLock<AddressSpace>,
        write: &ParsedWriteValue,
    ) -> Result<oneshot::Receiver<StatusCode>, StatusCode> {
        let Some(&point) = self.writable.get(&write.node_id).filter(|_| write.attribute_id == AttributeId::Value)
        else {
            let exists = space.read().node_exists(&write.node_id);
            return Err(if exists { StatusCode::BadNotWritable } else { StatusCode::BadNodeIdUnknown });
        };
        if write.index_range.has_range() || !write.value.status().is_good() {
            return Err(StatusCode::BadWriteNotSupported);
        }
        let value = write.value.value.as_ref().and_then(setpoint).ok_or(StatusCode::BadTypeMismatch)?;
        let (sender, outcome) = oneshot::channel();
        let queued = self.poller.write(point, value, move |written| _ = sender.send(status_of(written)));
        queued.map(|()| outcome).map_err(|_| StatusCode::BadOutOfRange)
    }
}

/// Sets the nodes' values, and tells their subscribers.
pub fn publish(manager: &Manager, subscriptions: &SubscriptionCache, samples: &[Sample]) -> Result<(), StatusCode> {
    let Registers { poller, nodes: Ok(nodes), .. } = manager.inner() else { return Ok(()) };
    for some in samples.chunks(SAMPLES_AT_ONCE) {
        let mut values = Vec::new();
        for sample in some {
            let (nodes, meaning) = (&nodes[sample.point], poller.points()[sample.point].meaning());
            if let Some(node) = &nodes.severity {
                values.push((node, None, stamped(sample.severity.map(|severity| (severity as u8).into()), sample)));
            }
            if let Some(node) = &nodes.name {
                let name =
                    sample.reading.raw().map(|raw| LocalizedText::from(meaning.name_of(raw).unwrap_or_default()));
                values.push((node, None, stamped(name.map(Into::into), sample)));
            }
            values.push((&nodes.value, None, stamped(value_of(sample, meaning), sample)));
        }
        manager.set_values(subscriptions, values.into_iter())?;
    }
    Ok(())
}

#[async_trait]
impl InMemoryNodeManagerImpl for Registers {
    async fn init(&self, _: &mut AddressSpace, _: ServerContext) {}

    fn name(&self) -> &str {
        "registers"
    }

    fn namespaces(&self) -> Vec<NamespaceMetadata> {
        let namespace_uri = NAMESPACE.to_owned();
        vec![NamespaceMetadata { namespace_uri, namespace_index: self.namespace, ..NamespaceMetadata::default() }]
    }

    async fn write(
        &self,
        _: &RequestContext,
        space: &RwLock<AddressSpace>,
        writes: &mut [&mut WriteNode],
    ) -> Result<(), StatusCode> {
        let _permit = self.writing.acquire().await.map_err(|_| StatusCode::BadServerHalted)?;
        // All are begun first, so that a dead board delays only the response, and no other board's write.
        let mut begun = Vec::new();
        for write in writes.iter() {
            begun.push(self.begin_write(space, write.value()));
            tokio::task::consume_budget().await;
        }
        for (write, begun) in writes.iter_mut().zip(begun) {
            write.set_status(match begun {
                Ok(outcome) => outcome.await.unwrap_or(StatusCode::Uncertain),
                Err(refusal) => refusal,
            });
        }
        Ok(())
    }
}
