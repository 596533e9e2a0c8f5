//! Learns which nodes there are, and replaces connections that have failed.

use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;

use super::call::{answered, unavailable};
use super::node::{Health, Layout, Node};
use super::target::Target;
use super::topology::{self, Kind, LAST_SLOT, SlotRange};
use crate::store::error::StoreError;

/// Keeps the layout current.
pub struct Discovery {
    pub target: Target,
    pub layout: ArcSwap<Layout>,
    /// The node of the latest redirect to one that owns no slot yet.
    newcomer: Mutex<Option<String>>,
    /// The sentinel that answered last. Also locked for the whole of a refresh.
    sentinel: tokio::sync::Mutex<Option<MultiplexedConnection>>,
}

/// What a server has said about the whole.
struct Found {
    kind: Kind,
    ranges: Vec<SlotRange>,
}

impl Discovery {
    pub fn new(target: Target) -> Self {
        Self {
            target,
            layout: ArcSwap::default(),
            newcomer: Mutex::default(),
            sentinel: None.into(),
        }
    }

    /// Fails if any node cannot be reached, though the others stay in use.
    pub async fn refresh(&self) -> Result<(), StoreError> {
        self.replace_layout(&mut *self.sentinel.lock().await).await
    }

    /// For a call that found no good connection in `seen`. `newcomer` is where it was redirected to.
    pub async fn refresh_after(&self, seen: &Arc<Layout>, newcomer: Option<String>) {
        *self.newcomer.lock() = newcomer;
        let mut sentinel = self.sentinel.lock().await;
        // Another call may have done this meanwhile.
        if Arc::ptr_eq(seen, &self.layout.load()) {
            // A failure opens breakers, which is how the call learns of it.
            let _ = self.replace_layout(&mut sentinel).await;
        }
    }

    async fn replace_layout(
        &self,
        sentinel: &mut Option<MultiplexedConnection>,
    ) -> Result<(), StoreError> {
        let old = self.layout.load_full();
        let Found { kind, ranges } = match self.discover(&old, sentinel).await {
            Ok(found) => found,
            Err(reason) => {
                // Or every call to a broken node would try all this again.
                for node in old.nodes.iter().filter(|node| node.connection().is_err()) {
                    node.set_health(Health::Down(reason.clone()));
                }
                return Err(unavailable(reason));
            }
        };
        let newcomer = self.newcomer.lock().clone();
        let mut addresses: Vec<&String> = ranges
            .iter()
            .map(|range| &range.address)
            .chain(&newcomer)
            .collect();
        addresses.sort();
        addresses.dedup();
        let nodes = join_all(addresses.into_iter().map(|address| self.node(address))).await;
        // A newcomer that has gone again must not keep every later refresh failing.
        let has_failed = |address: &mut String| {
            nodes
                .iter()
                .any(|node| node.address == *address && node.connection().is_err())
        };
        self.newcomer.lock().take_if(has_failed);
        let trouble = nodes.iter().find_map(|node| node.connection().err());
        self.layout.store(Arc::new(Layout {
            kind,
            ranges,
            nodes,
        }));
        match trouble {
            Some(trouble) => Err(unavailable(trouble)),
            None => Ok(()),
        }
    }

    /// The node as it is known if that is up, or else a new connection to it.
    async fn node(&self, address: &str) -> Arc<Node> {
        if let Some(known) = self.layout.load().node(address)
            && known.connection().is_ok()
        {
            return known.clone();
        }
        let connect = async {
            let mut connection = self.target.connect(address, false).await?;
            // A server that hangs still accepts connections.
            redis::cmd("PING").exec_async(&mut connection).await?;
            Ok(connection)
        };
        let health = match answered(connect).await {
            Ok(connection) => Health::Up(connection),
            Err(error) => Health::Down(format!("{address}: {error}")),
        };
        Arc::new(Node::new(address, health))
    }

    /// Asks the nodes in use, and then the seeds or the sentinels' primary, who has each slot.
    async fn discover(
        &self,
        old: &Layout,
        sentinel: &mut Option<MultiplexedConnection>,
    ) -> Result<Found, String> {
        let seeds = match &self.target.sentinel_group {
            None => self.target.seeds.clone(),
            Some(group) => match self.ask_sentinels(group, sentinel).await {
                Ok(primary) => vec![primary],
                // The primary may be well though no sentinel is.
                Err(error) => vec![old.ranges.first().ok_or(error)?.address.clone()],
            },
        };
        let is_cluster = old.kind == Kind::Cluster;
        for node in &old.nodes {
            let Ok(mut connection) = node.connection() else {
                continue;
            };
            if is_cluster {
                if let Ok(ranges) = answered(topology::ranges(&mut connection, &node.address)).await
                {
                    return Ok(Found {
                        kind: old.kind,
                        ranges,
                    });
                }
            } else if seeds.contains(&node.address) {
                // The one server is still the right one, so there is nothing to ask.
                return Ok(Found {
                    kind: old.kind,
                    ranges: old.ranges.clone(),
                });
            }
        }

        // Any node of a Cluster will do, and the seeds may have left it long ago.
        let mut addresses = Vec::new();
        if is_cluster {
            addresses.extend(old.nodes.iter().map(|node| &node.address));
        }
        addresses.extend(&seeds);
        let mut failure = String::new();
        for address in addresses {
            match self.ask_afresh(address).await {
                // A node of a Cluster that says nothing is only failing.
                Ok(found) if is_cluster && found.kind == Kind::Proxy => {
                    failure = format!("{address}: no answer")
                }
                Ok(found) => return Ok(found),
                Err(error) => failure = format!("{address}: {error}"),
            }
        }
        Err(failure)
    }

    /// On a connection of its own, which a proxy may close at the question.
    async fn ask_afresh(&self, address: &str) -> Result<Found, String> {
        let ask = async {
            let mut connection = self.target.connect(address, false).await?;
            let kind = match topology::kind(&mut connection).await {
                Ok(kind) => kind,
                Err(unfit) => return Ok(Err(unfit)),
            };
            let ranges = if kind == Kind::Cluster {
                topology::ranges(&mut connection, address).await?
            } else {
                vec![SlotRange {
                    last: LAST_SLOT,
                    address: address.into(),
                }]
            };
            Ok(Ok(Found { kind, ranges }))
        };
        answered(ask).await.flatten()
    }

    /// The primary's address, from the first sentinel that knows it.
    async fn ask_sentinels(
        &self,
        group: &str,
        last: &mut Option<MultiplexedConnection>,
    ) -> Result<String, String> {
        let mut seeds: Vec<_> = self.target.seeds.iter().collect();
        if last.is_some() {
            // The connection that is open gets a turn of its own, before any new one is made.
            seeds.insert(0, seeds[0]);
        }
        let mut failure = String::new();
        for seed in seeds {
            let known = last.take();
            let ask = async {
                let mut connection = match known {
                    Some(connection) => connection,
                    None => self.target.connect(seed, true).await?,
                };
                Ok((topology::primary(&mut connection, group).await?, connection))
            };
            match answered(ask).await {
                Ok((Some(primary), connection)) => {
                    *last = Some(connection);
                    return Ok(primary);
                }
                Ok((None, _)) => {
                    failure = format!("sentinel {seed} knows no primary named {group}")
                }
                Err(error) => failure = format!("sentinel {seed}: {error}"),
            }
        }
        Err(failure)
    }
}
