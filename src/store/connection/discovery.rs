//! Learns which nodes there are, and replaces connections that have failed.

use std::sync::Arc;

use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;

use super::{Health, Layout, Link, Node, answered, unavailable};
use crate::store::StoreError;
use crate::store::connection::topology;
use crate::store::connection::topology::{Kind, LAST_SLOT, Ranges};

impl Link {
    /// Tries each connection, which also keeps Redis from closing it as idle. Then learns which nodes
    /// serve which slots, and replaces failed connections. Fails if any node cannot be reached,
    /// though the others stay in use.
    pub async fn refresh(&self) -> Result<(), StoreError> {
        let login = self.target.changed_login();
        let try_out = async |node: &Arc<Node>| {
            let mut connection = node.connection().ok()?;
            if let Some(login) = &login {
                // If Redis does not take the new password yet, the old login stays good.
                let _ = answered(login.exec_async(&mut connection)).await;
            }
            let answer = self
                .exchange(node, connection, redis::cmd("PING"), false)
                .await
                .ok()?;
            answer
                .is_err()
                .then(|| *node.health.lock() = Health::Broken)
        };
        join_all(self.layout.load_full().nodes.iter().map(try_out)).await;
        self.refresh_locked(&mut *self.sentinel.lock().await).await
    }

    pub async fn refresh_locked(
        &self,
        sentinel: &mut Option<MultiplexedConnection>,
    ) -> Result<(), StoreError> {
        let old = self.layout.load_full();
        let (kind, ranges) = match self.discover(&old, sentinel).await {
            Ok(found) => found,
            Err(reason) => {
                for node in old.nodes.iter().filter(|node| node.connection().is_err()) {
                    *node.health.lock() = Health::Down(reason.clone());
                }
                return Err(unavailable(reason));
            }
        };
        let newcomer = self.newcomer.lock().clone();
        let mut addresses: Vec<&String> = ranges
            .iter()
            .map(|(_, address)| address)
            .chain(&newcomer)
            .collect();
        addresses.sort();
        addresses.dedup();
        let nodes = join_all(addresses.into_iter().map(|address| self.node(address))).await;
        self.newcomer.lock().take_if(|address| {
            nodes
                .iter()
                .any(|node| node.address == *address && node.connection().is_err())
        });
        let trouble = nodes.iter().find_map(|node| node.connection().err());
        self.layout.store(
            Layout {
                kind,
                ranges,
                nodes,
            }
            .into(),
        );
        trouble.map_or(Ok(()), |trouble| Err(unavailable(trouble)))
    }

    /// The node as it is known if that is up, or else a new connection to it.
    async fn node(&self, address: &str) -> Arc<Node> {
        if let Some(known) = self
            .layout
            .load()
            .node(address)
            .filter(|node| node.connection().is_ok())
        {
            return known.clone();
        }
        let connect = async {
            let mut connection = self.target.connect(address, false).await?;
            redis::cmd("PING")
                .exec_async(&mut connection)
                .await
                .map(|()| connection)
        };
        let health = answered(connect).await.map_or_else(
            |error| Health::Down(format!("{address}: {error}")),
            Health::Up,
        );
        Node {
            address: address.into(),
            health: health.into(),
            is_single: None.into(),
        }
        .into()
    }

    /// Asks the nodes in use, and then the seeds or the sentinels' primary, who has each slot.
    async fn discover(
        &self,
        old: &Layout,
        sentinel: &mut Option<MultiplexedConnection>,
    ) -> Result<(Kind, Ranges), String> {
        let in_use = || {
            old.nodes
                .iter()
                .filter_map(|node| Some((&node.address, node.connection().ok()?)))
        };
        let seeds = match &self.target.sentinel_group {
            None => self.target.seeds.clone(),
            Some(group) => match self.ask_sentinels(group, sentinel).await {
                Ok(primary) => vec![primary],
                // The primary may be well though no sentinel is.
                Err(error) => vec![old.ranges.first().ok_or(error)?.1.clone()],
            },
        };
        for (address, mut connection) in in_use() {
            if old.kind != Kind::Cluster && seeds.contains(address) {
                return Ok((old.kind, old.ranges.clone()));
            } else if old.kind == Kind::Cluster
                && let Ok(ranges) = answered(topology::ranges(&mut connection, address)).await
            {
                return Ok((old.kind, ranges));
            }
        }
        let mut failure = String::new();
        for address in old
            .nodes
            .iter()
            .filter(|_| old.kind == Kind::Cluster)
            .map(|node| &node.address)
            .chain(&seeds)
        {
            let ask = async {
                let mut connection = self.target.connect(address, false).await?;
                Ok(match topology::kind(&mut connection).await {
                    Ok(Kind::Cluster) => Ok((
                        Kind::Cluster,
                        topology::ranges(&mut connection, address).await?,
                    )),
                    kind => kind.map(|kind| (kind, vec![(LAST_SLOT, address.clone())])),
                })
            };
            match answered(ask).await.flatten() {
                // A node of a Cluster that says nothing is only failing.
                Ok((Kind::Proxy, _)) if old.kind == Kind::Cluster => {
                    failure = format!("{address}: no answer")
                }
                Ok(found) => return Ok(found),
                Err(error) => failure = format!("{address}: {error}"),
            }
        }
        Err(failure)
    }

    async fn ask_sentinels(
        &self,
        group: &str,
        last: &mut Option<MultiplexedConnection>,
    ) -> Result<String, String> {
        let mut failure = String::new();
        for seed in last
            .is_some()
            .then_some(&self.target.seeds[0])
            .into_iter()
            .chain(&self.target.seeds)
        {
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
