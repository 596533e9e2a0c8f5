//! Sends a script to the right Redis node, and finds the nodes.
//!
//! The `redis` crate's cluster and sentinel clients send a command again after a broken
//! connection, which could charge twice. Here a script is sent again only when the server has
//! said that it did not run it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisResult, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::target::Target;
use crate::store::StoreError;

/// After this many failures in a row a node's breaker is open: calls fail at once, until a new
/// connection has answered.
const BREAKER_THRESHOLD: u32 = 5;
/// For work off the hot path.
pub const BACKGROUND_TIMEOUT: Duration = Duration::from_millis(1000);
const LAST_SLOT: u16 = 16383;

pub struct Call<'c> {
    pub source: &'c str,
    /// Sent in place of the source while Redis knows it.
    pub hash: Option<&'c str>,
    /// All in one slot.
    pub keys: Vec<Vec<u8>>,
    pub arguments: Vec<Vec<u8>>,
}

struct Node {
    address: String,
    connection: Result<MultiplexedConnection, String>,
    failures: AtomicU32,
}

#[derive(Default)]
struct Layout {
    is_cluster: bool,
    /// The last slot of each range, ascending, and its node's address.
    ranges: Vec<(u16, String)>,
    nodes: Vec<Arc<Node>>,
}

pub struct Link {
    target: Target,
    layout: ArcSwap<Layout>,
    /// The node of the latest redirect to one that owns no slot yet.
    newcomer: Mutex<Option<String>>,
    /// The sentinel that answered last, and the lock for refreshing.
    sentinel: tokio::sync::Mutex<Option<MultiplexedConnection>>,
    pub needs_refresh: Notify,
}

pub fn unavailable(reason: impl ToString) -> StoreError {
    StoreError::Unavailable(reason.to_string())
}

fn slot_of(key: &[u8]) -> u16 {
    let tag = key.split(|byte| b"{}".contains(byte)).nth(1).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(tag) & LAST_SLOT
}

async fn in_background_time<T>(work: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    timeout(BACKGROUND_TIMEOUT, work)
        .await
        .map_err(|_| "no answer".to_owned())?
        .map_err(|error| error.to_string())
}

impl Call<'_> {
    fn command(&self, with_source: bool) -> Cmd {
        let mut command = Cmd::with_capacity(4 + 2 * self.keys.len(), 192 * self.keys.len());
        match self.hash.filter(|_| !with_source) {
            Some(hash) => command.arg("EVALSHA").arg(hash),
            None => command.arg("EVAL").arg(self.source),
        };
        command.arg(self.keys.len());
        self.keys
            .iter()
            .chain(&self.arguments)
            .fold(&mut command, |command, bytes| command.arg(&bytes[..]));
        command
    }
}

impl Layout {
    fn node(&self, address: &str) -> Option<&Arc<Node>> {
        self.nodes.iter().find(|node| node.address == address)
    }

    fn owner(&self, key: &[u8]) -> Option<&Arc<Node>> {
        let slot = if self.is_cluster { slot_of(key) } else { 0 };
        self.node(&self.ranges.get(self.ranges.partition_point(|(last, _)| *last < slot))?.1)
    }
}

impl Node {
    fn usable(&self) -> Result<MultiplexedConnection, String> {
        match self.failures.load(Relaxed) {
            BREAKER_THRESHOLD.. => Err(format!("{}: too many calls failed", self.address)),
            _ => self.connection.clone(),
        }
    }
}

impl Link {
    pub fn new(target: Target) -> Self {
        let (layout, newcomer, sentinel) = Default::default();
        Self { target, layout, newcomer, sentinel, needs_refresh: Notify::new() }
    }

    pub fn is_cluster(&self) -> bool {
        self.layout.load().is_cluster
    }

    /// A connection to each node that holds keys.
    pub fn connections(&self) -> Result<Vec<MultiplexedConnection>, StoreError> {
        self.layout.load().nodes.iter().map(|node| node.usable().map_err(unavailable)).collect()
    }

    pub async fn send<T: FromRedisValue>(
        &self,
        call: &Call<'_>,
        deadline: Instant,
    ) -> Result<T, StoreError> {
        let (mut with_source, mut redirect) = (false, None::<(String, bool)>);
        while Instant::now() < deadline {
            let node = match &redirect {
                Some((address, _)) => self.layout.load().node(address).cloned(),
                None => Some(
                    self.layout
                        .load()
                        .owner(&call.keys[0])
                        .ok_or_else(|| unavailable("not connected"))?
                        .clone(),
                ),
            };
            let Some(node) = node else {
                *self.newcomer.lock() = redirect.clone().map(|(address, _)| address);
                sleep(Duration::from_millis(1)).await;
                continue;
            };
            let is_asking = redirect.as_ref().is_some_and(|(_, is_asking)| *is_asking);
            let exchange =
                exchange(node.usable().map_err(unavailable)?, call.command(with_source), is_asking);
            let error = match timeout_at(deadline, exchange).await {
                Ok(Ok(value)) => {
                    if node.failures.load(Relaxed) != 0 {
                        node.failures.store(0, Relaxed);
                    }
                    return T::from_redis_value(value).map_err(unavailable);
                }
                Ok(Err(error)) => error,
                Err(_) => return Err(self.failed(&node, 1, "no answer before the deadline")),
            };
            match (error.code(), error.redirect_node()) {
                (Some("NOSCRIPT"), _) => with_source = true,
                (Some(code), Some((address, _))) => {
                    redirect = Some((with_host_of(address, &node.address), code == "ASK"));
                    self.needs_refresh.notify_one();
                }
                (Some("TRYAGAIN"), _) => {
                    redirect = None;
                    sleep(Duration::from_millis(1)).await;
                }
                (None | Some("READONLY"), _) => {
                    return Err(self.failed(&node, BREAKER_THRESHOLD, error));
                }
                _ => return Err(self.failed(&node, 1, error)),
            }
        }
        Err(unavailable("the deadline has passed"))
    }

    fn failed(&self, node: &Node, weight: u32, reason: impl std::fmt::Display) -> StoreError {
        if node.failures.fetch_add(weight, Relaxed) + weight >= BREAKER_THRESHOLD {
            self.needs_refresh.notify_one();
        }
        unavailable(format!("{}: {reason}", node.address))
    }

    /// Learns which nodes serve which slots, and replaces failed connections. Fails if any node
    /// cannot be reached, though the others stay in use.
    pub async fn refresh(&self) -> Result<(), StoreError> {
        let mut sentinel = self.sentinel.lock().await;
        let (is_cluster, ranges) = match &self.target.sentinel_group {
            Some(group) => match self.ask_sentinels(group, &mut sentinel).await {
                Ok(primary) => (false, vec![(LAST_SLOT, primary)]),
                // The primary may be well though no sentinel is.
                Err(_) if !self.layout.load().ranges.is_empty() => {
                    (false, self.layout.load().ranges.clone())
                }
                Err(error) => return Err(unavailable(error)),
            },
            None => self.ask_nodes().await.map_err(unavailable)?,
        };
        let newcomer = self.newcomer.lock().clone();
        let mut addresses: Vec<&String> =
            ranges.iter().map(|(_, address)| address).chain(&newcomer).collect();
        addresses.sort();
        addresses.dedup();
        let nodes = join_all(addresses.into_iter().map(|address| self.node(address))).await;
        self.newcomer.lock().take_if(|address| {
            nodes.iter().any(|n| n.address == *address && n.connection.is_err())
        });
        let trouble = nodes.iter().find_map(|node| node.usable().err());
        self.layout.store(Layout { is_cluster, ranges, nodes }.into());
        trouble.map_or(Ok(()), |trouble| Err(unavailable(trouble)))
    }

    /// The node as it is known if that is usable, or else a new connection to it.
    async fn node(&self, address: &str) -> Arc<Node> {
        if let Some(known) = self.layout.load().node(address).filter(|node| node.usable().is_ok()) {
            return known.clone();
        }
        let connect = async {
            let mut connection = self.target.connect(address, false).await?;
            let info: String =
                redis::cmd("INFO").arg("replication").query_async(&mut connection).await?;
            Ok(if info.contains("role:slave") {
                Err("it is a read-only replica".to_owned())
            } else {
                Ok(connection)
            })
        };
        let connection = in_background_time(connect)
            .await
            .flatten()
            .map_err(|error| format!("{address}: {error}"));
        Node { address: address.into(), connection, failures: 0.into() }.into()
    }

    async fn ask_sentinels(
        &self,
        group: &str,
        last: &mut Option<MultiplexedConnection>,
    ) -> Result<String, String> {
        let mut failure = String::new();
        for seed in
            last.is_some().then_some(&self.target.seeds[0]).into_iter().chain(&self.target.seeds)
        {
            let known = last.take();
            let ask = async {
                let mut connection = match known {
                    Some(connection) => connection,
                    None => self.target.connect(seed, true).await?,
                };
                let mut question = redis::cmd("SENTINEL");
                let primary: Option<(String, u16)> = question
                    .arg("get-master-addr-by-name")
                    .arg(group)
                    .query_async(&mut connection)
                    .await?;
                Ok((primary, connection))
            };
            match in_background_time(ask).await {
                Ok((Some((host, port)), connection)) => {
                    *last = Some(connection);
                    return Ok(format!("{host}:{port}"));
                }
                Ok((None, _)) => {
                    failure = format!("sentinel {seed} knows no primary named {group}")
                }
                Err(error) => failure = format!("sentinel {seed}: {error}"),
            }
        }
        Err(failure)
    }

    /// Asks the nodes in use, then the seeds, whether they are a cluster and who has each slot.
    async fn ask_nodes(&self) -> Result<(bool, Vec<(u16, String)>), String> {
        let layout = self.layout.load_full();
        let in_use = layout.nodes.iter().filter(|node| node.usable().is_ok());
        if !layout.is_cluster && in_use.clone().next().is_some() {
            return Ok((false, layout.ranges.clone()));
        }
        let mut failure = String::new();
        for address in in_use.map(|node| &node.address).chain(&self.target.seeds) {
            let known = layout.node(address).filter(|node| node.usable().is_ok());
            let ask = async {
                let mut connection = match known.and_then(|node| node.usable().ok()) {
                    Some(connection) => connection,
                    None => self.target.connect(address, false).await?,
                };
                let info: String =
                    redis::cmd("INFO").arg("cluster").query_async(&mut connection).await?;
                if !info.contains("cluster_enabled:1") {
                    return Ok((false, vec![(LAST_SLOT, address.clone())]));
                }
                let slots: Vec<Vec<Value>> =
                    redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
                let mut ranges: Vec<_> =
                    slots.iter().filter_map(|range| slot_range(range, address)).collect();
                ranges.sort();
                Ok((true, ranges))
            };
            match (in_background_time(ask).await, known) {
                (Ok(answer), _) => return Ok(answer),
                (Err(error), Some(node)) => drop(self.failed(node, BREAKER_THRESHOLD, error)),
                (Err(error), None) => failure = format!("{address}: {error}"),
            }
        }
        Err(failure)
    }
}

async fn exchange(
    mut connection: MultiplexedConnection,
    command: Cmd,
    is_asking: bool,
) -> RedisResult<Value> {
    if !is_asking {
        return connection.send_packed_command(&command).await?.extract_error();
    }
    let mut pipeline = redis::pipe();
    pipeline.cmd("ASKING").add_command(command);
    connection
        .send_packed_commands(&pipeline, 0, 2)
        .await?
        .pop()
        .unwrap_or(Value::Nil)
        .extract_error()
}

/// Reads one entry of `CLUSTER SLOTS`.
fn slot_range(entry: &[Value], asked: &str) -> Option<(u16, String)> {
    let [_, Value::Int(last), Value::Array(primary), ..] = entry else { return None };
    let [host, Value::Int(port), ..] = &primary[..] else { return None };
    let host = String::from_redis_value_ref(host).unwrap_or_default();
    Some(((*last).try_into().ok()?, with_host_of(&format!("{host}:{port}"), asked)))
}

/// A node leaves the host out to mean the one that it was reached at.
fn with_host_of(address: &str, asked: &str) -> String {
    let host = asked
        .rsplit_once(':')
        .filter(|_| address.starts_with(':') && address.matches(':').count() == 1);
    format!("{}{address}", host.unwrap_or_default().0)
}
