//! Sends a script to the right Redis node, and keeps the connections to the nodes.
//!
//! The `redis` crate's cluster and sentinel clients send a command again after a broken
//! connection, which could charge twice. Here a script is sent again only when the server has
//! said that it did not run it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisResult, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::target::Target;
use super::topology::{self, Kind, LAST_SLOT, Ranges};
use crate::store::StoreError;

/// A node that owes an answer for this long is taken to be down.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(1);
/// Errors with which Redis turns a command away before it runs, or before its first write.
const REFUSALS: [&str; 10] = [
    "OOM",
    "NOPERM",
    "NOAUTH",
    "CROSSSLOT",
    "LOADING",
    "BUSY",
    "CLUSTERDOWN",
    "MASTERDOWN",
    "MISCONF",
    "NOREPLICAS",
];

pub struct Call<'c> {
    pub source: &'c str,
    /// Sent in place of the source while Redis knows it.
    pub hash: Option<&'c str>,
    /// The first decides the node.
    pub keys: Vec<Vec<u8>>,
    pub arguments: Vec<Vec<u8>>,
}

pub struct Failure {
    pub error: StoreError,
    /// The script may have run, or may yet.
    pub is_in_doubt: bool,
}

#[derive(Clone)]
enum Health {
    Up(MultiplexedConnection),
    /// The connection is no good, but a new one may be.
    Broken,
    /// The circuit breaker is open: calls fail at once, until a new connection has answered.
    Down(String),
}

struct Node {
    address: String,
    health: Mutex<Health>,
    /// Whether it has been seen to keep keys of any slot together. `None` until it is tried.
    is_single: Mutex<Option<bool>>,
}

#[derive(Default)]
struct Layout {
    kind: Kind,
    ranges: Ranges,
    nodes: Vec<Arc<Node>>,
}

pub struct Link {
    target: Target,
    silence: Duration,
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

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

fn not_run(reason: impl ToString) -> Failure {
    Failure { error: unavailable(reason), is_in_doubt: false }
}

/// A timeout that leaves out time in which this process was held up, and so could not have read an answer.
pub async fn until<T>(mut end: Instant, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    for _ in 0..4 {
        if let Ok(done) = timeout_at(end, &mut work).await {
            return Some(done);
        }
        let held_up = Some(end.elapsed()).filter(|late| *late > Duration::from_millis(5))?;
        end = Instant::now() + held_up.min(LONGEST_SILENCE);
    }
    None
}

pub async fn answered<T>(work: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    until(Instant::now() + LONGEST_SILENCE, work)
        .await
        .ok_or("no answer")?
        .map_err(|error| error.to_string())
}

impl Call<'_> {
    fn command(&self, with_source: bool) -> Cmd {
        let all = || self.keys.iter().chain(&self.arguments);
        let mut command =
            Cmd::with_capacity(3 + all().count(), 64 + all().map(Vec::len).sum::<usize>());
        match self.hash.filter(|_| !with_source) {
            Some(hash) => command.arg("EVALSHA").arg(hash),
            None => command.arg("EVAL").arg(self.source),
        };
        all().fold(command.arg(self.keys.len()), |command, bytes| command.arg(&bytes[..]));
        command
    }
}

impl Layout {
    fn node(&self, address: &str) -> Option<&Arc<Node>> {
        self.nodes.iter().find(|node| node.address == address)
    }

    fn owner(&self, key: &[u8]) -> Option<&Arc<Node>> {
        let slot = if self.kind == Kind::Cluster { topology::slot_of(key) } else { 0 };
        self.node(&self.ranges.get(self.ranges.partition_point(|(last, _)| *last < slot))?.1)
    }
}

impl Node {
    fn health(&self) -> Health {
        self.health.lock().clone()
    }

    fn connection(&self) -> Result<MultiplexedConnection, String> {
        match self.health() {
            Health::Up(connection) => Ok(connection),
            Health::Broken => Err(format!("{}: the connection has failed", self.address)),
            Health::Down(reason) => Err(reason),
        }
    }
}

impl Link {
    /// `timeout` is the longest that a decision waits.
    pub fn new(target: Target, timeout: Duration) -> Self {
        let (layout, newcomer, sentinel) = Default::default();
        Self {
            target,
            silence: timeout.max(LONGEST_SILENCE),
            layout,
            newcomer,
            sentinel,
            needs_refresh: Notify::new(),
        }
    }

    pub fn kind(&self) -> Kind {
        self.layout.load().kind
    }

    /// Whether one script may have the keys of several subjects. `None` if that is yet to be tried.
    pub fn is_single(&self) -> Option<bool> {
        let layout = self.layout.load();
        layout
            .nodes
            .first()
            .filter(|_| layout.kind == Kind::Standalone)
            .map_or(Some(false), |node| *node.is_single.lock())
    }

    pub fn set_single(&self, is_single: bool) {
        self.layout.load().nodes.iter().for_each(|node| *node.is_single.lock() = Some(is_single));
    }

    /// Fails if the breaker of the node that has `key` is open.
    pub fn check(&self, key: &[u8]) -> Result<(), StoreError> {
        match &*self
            .layout
            .load()
            .owner(key)
            .ok_or_else(|| unavailable("not connected"))?
            .health
            .lock()
        {
            Health::Down(reason) => Err(unavailable(reason)),
            _ => Ok(()),
        }
    }

    pub fn is_down(&self) -> bool {
        self.layout.load().nodes.iter().all(|node| matches!(*node.health.lock(), Health::Down(_)))
    }

    /// A connection to each node that holds keys.
    pub fn connections(&self) -> Result<Vec<MultiplexedConnection>, StoreError> {
        self.layout.load().nodes.iter().map(|node| node.connection().map_err(unavailable)).collect()
    }

    pub async fn send<T: FromRedisValue>(&self, call: &Call<'_>) -> Result<T, Failure> {
        let (mut with_source, mut redirect) = (false, None::<(String, bool)>);
        let (end, mut reason) = (Instant::now() + self.silence, "not connected".to_owned());
        loop {
            let layout = self.layout.load_full();
            let node = match &redirect {
                Some((address, _)) => layout.node(address),
                None => Some(layout.owner(&call.keys[0]).ok_or_else(|| not_run("not connected"))?),
            };
            match (node, node.map(|node| node.health())) {
                (Some(node), Some(Health::Up(connection))) => {
                    let is_asking = redirect.as_ref().is_some_and(|(_, is_asking)| *is_asking);
                    let error = match self
                        .exchange(node, connection, call.command(with_source), is_asking)
                        .await?
                    {
                        Ok(value) => {
                            return T::from_redis_value(value)
                                .map_err(|error| Failure { is_in_doubt: true, ..not_run(error) });
                        }
                        Err(error) => error,
                    };
                    reason = format!("{}: {error}", node.address);
                    match (error.code(), error.redirect_node()) {
                        (Some("NOSCRIPT"), _) if !with_source => {
                            with_source = true;
                            continue;
                        }
                        (Some(code), Some((address, _))) => {
                            redirect = Some((
                                topology::with_host_of(address, &node.address),
                                code == "ASK",
                            ));
                            if layout.kind != Kind::Cluster {
                                *node.health.lock() = Health::Broken;
                            }
                            self.needs_refresh.notify_one();
                        }
                        (Some("TRYAGAIN"), _) => {
                            redirect = None;
                            sleep(Duration::from_millis(1)).await;
                        }
                        (Some("READONLY"), _) => *node.health.lock() = Health::Broken,
                        (Some(code), _) => {
                            if code == "CROSSSLOT" {
                                self.set_single(false);
                            }
                            return Err(Failure {
                                is_in_doubt: !REFUSALS.contains(&code),
                                ..not_run(reason)
                            });
                        }
                        (None, _) => {
                            *node.health.lock() = Health::Broken;
                            return Err(Failure { is_in_doubt: true, ..not_run(reason) });
                        }
                    }
                }
                (_, Some(Health::Down(reason))) => return Err(not_run(reason)),
                _ => {
                    *self.newcomer.lock() = redirect.clone().map(|(address, _)| address);
                    let mut sentinel = self.sentinel.lock().await;
                    // Another call may have done this meanwhile.
                    if Arc::ptr_eq(&layout, &self.layout.load()) {
                        let _ = self.refresh_locked(&mut sentinel).await;
                    }
                }
            }
            if Instant::now() >= end {
                return Err(not_run(reason));
            }
        }
    }

    /// Opens the node's breaker if it stays silent.
    async fn exchange(
        &self,
        node: &Node,
        mut connection: MultiplexedConnection,
        command: Cmd,
        is_asking: bool,
    ) -> Result<RedisResult<Value>, Failure> {
        let exchange = async {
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
        };
        until(Instant::now() + self.silence, exchange).await.ok_or_else(|| {
            let reason = format!("{}: no answer for {:?}", node.address, self.silence);
            *node.health.lock() = Health::Down(reason.clone());
            self.needs_refresh.notify_one();
            Failure { is_in_doubt: true, ..not_run(reason) }
        })
    }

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
            let answer = self.exchange(node, connection, redis::cmd("PING"), false).await.ok()?;
            answer.is_err().then(|| *node.health.lock() = Health::Broken)
        };
        join_all(self.layout.load_full().nodes.iter().map(try_out)).await;
        self.refresh_locked(&mut *self.sentinel.lock().await).await
    }

    async fn refresh_locked(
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
        let mut addresses: Vec<&String> =
            ranges.iter().map(|(_, address)| address).chain(&newcomer).collect();
        addresses.sort();
        addresses.dedup();
        let nodes = join_all(addresses.into_iter().map(|address| self.node(address))).await;
        self.newcomer.lock().take_if(|address| {
            nodes.iter().any(|node| node.address == *address && node.connection().is_err())
        });
        let trouble = nodes.iter().find_map(|node| node.connection().err());
        self.layout.store(Layout { kind, ranges, nodes }.into());
        trouble.map_or(Ok(()), |trouble| Err(unavailable(trouble)))
    }

    /// The node as it is known if that is up, or else a new connection to it.
    async fn node(&self, address: &str) -> Arc<Node> {
        if let Some(known) =
            self.layout.load().node(address).filter(|node| node.connection().is_ok())
        {
            return known.clone();
        }
        let connect = async {
            let mut connection = self.target.connect(address, false).await?;
            redis::cmd("PING").exec_async(&mut connection).await.map(|()| connection)
        };
        let health = answered(connect)
            .await
            .map_or_else(|error| Health::Down(format!("{address}: {error}")), Health::Up);
        Node { address: address.into(), health: health.into(), is_single: None.into() }.into()
    }

    /// Asks the nodes in use, and then the seeds or the sentinels' primary, who has each slot.
    async fn discover(
        &self,
        old: &Layout,
        sentinel: &mut Option<MultiplexedConnection>,
    ) -> Result<(Kind, Ranges), String> {
        let in_use =
            || old.nodes.iter().filter_map(|node| Some((&node.address, node.connection().ok()?)));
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
                    Ok(Kind::Cluster) => {
                        Ok((Kind::Cluster, topology::ranges(&mut connection, address).await?))
                    }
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
        for seed in
            last.is_some().then_some(&self.target.seeds[0]).into_iter().chain(&self.target.seeds)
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
