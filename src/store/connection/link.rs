//! Sends a script to the right Redis node, and keeps the connections to the nodes.
//!
//! The `redis` crate's cluster and sentinel clients send a command again after a broken
//! connection, which could charge twice. Here a script is sent again only when the server has
//! said that it did not run it.

mod refresh;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisResult, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::target::Target;
use super::topology;
use super::topology::{Kind, Ranges};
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
    Failure {
        error: unavailable(reason),
        is_in_doubt: false,
    }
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
        all().fold(command.arg(self.keys.len()), |command, bytes| {
            command.arg(&bytes[..])
        });
        command
    }
}

impl Layout {
    fn node(&self, address: &str) -> Option<&Arc<Node>> {
        self.nodes.iter().find(|node| node.address == address)
    }

    fn owner(&self, key: &[u8]) -> Option<&Arc<Node>> {
        let slot = if self.kind == Kind::Cluster {
            topology::slot_of(key)
        } else {
            0
        };
        self.node(
            &self
                .ranges
                .get(self.ranges.partition_point(|(last, _)| *last < slot))?
                .1,
        )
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
        self.layout
            .load()
            .nodes
            .iter()
            .for_each(|node| *node.is_single.lock() = Some(is_single));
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
        self.layout
            .load()
            .nodes
            .iter()
            .all(|node| matches!(*node.health.lock(), Health::Down(_)))
    }

    /// A connection to each node that holds keys.
    pub fn connections(&self) -> Result<Vec<MultiplexedConnection>, StoreError> {
        self.layout
            .load()
            .nodes
            .iter()
            .map(|node| node.connection().map_err(unavailable))
            .collect()
    }

    pub async fn send<T: FromRedisValue>(&self, call: &Call<'_>) -> Result<T, Failure> {
        let mut with_source = false;
        let mut redirect = None::<(String, bool)>;
        let end = Instant::now() + self.silence;
        let mut reason = "not connected".to_owned();
        loop {
            let layout = self.layout.load_full();
            let node = match &redirect {
                Some((address, _)) => layout.node(address),
                None => Some(
                    layout
                        .owner(&call.keys[0])
                        .ok_or_else(|| not_run("not connected"))?,
                ),
            };
            match (node, node.map(|node| node.health())) {
                (Some(node), Some(Health::Up(connection))) => {
                    let is_asking = redirect.as_ref().is_some_and(|(_, is_asking)| *is_asking);
                    let error = match self
                        .exchange(node, connection, call.command(with_source), is_asking)
                        .await?
                    {
                        Ok(value) => {
                            return T::from_redis_value(value).map_err(|error| Failure {
                                is_in_doubt: true,
                                ..not_run(error)
                            });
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
                            return Err(Failure {
                                is_in_doubt: true,
                                ..not_run(reason)
                            });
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
                return connection
                    .send_packed_command(&command)
                    .await?
                    .extract_error();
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
        until(Instant::now() + self.silence, exchange)
            .await
            .ok_or_else(|| {
                let reason = format!("{}: no answer for {:?}", node.address, self.silence);
                *node.health.lock() = Health::Down(reason.clone());
                self.needs_refresh.notify_one();
                Failure {
                    is_in_doubt: true,
                    ..not_run(reason)
                }
            })
    }
}
