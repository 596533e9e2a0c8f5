//! Sends a script to the right Redis node.
//!
//! The `redis` crate's cluster and sentinel clients send a command again after a broken
//! connection, which could charge twice. Here a script is sent again only when the server has
//! said that it did not run it.

use std::time::Duration;

use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::call::{Call, Failure, LONGEST_SILENCE, answered, unavailable, until};
use super::discovery::Discovery;
use super::node::{Health, Node};
use super::target::Target;
use super::topology::{self, Kind};
use crate::store::error::StoreError;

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

/// Finds the node for each call, and sends the call there.
pub struct Link {
    discovery: Discovery,
    /// How long a node may owe an answer.
    silence: Duration,
    /// Notified when a call has found the layout out of date.
    pub needs_refresh: Notify,
}

/// Where a node of a Cluster has sent a call on to.
struct Redirect {
    address: String,
    /// The slot is on its way there, and the node takes the call only after `ASKING`.
    is_asking: bool,
}

/// What to do about an error with which Redis has said that the script did not run.
enum Retry {
    WithSource,
    Elsewhere(Redirect),
    /// The call's keys are on both sides of a slot's migration.
    Later,
    OnNewConnection,
}

impl Link {
    /// `timeout` is the longest that a decision waits.
    pub fn new(target: Target, timeout: Duration) -> Self {
        Self {
            discovery: Discovery::new(target),
            silence: timeout.max(LONGEST_SILENCE),
            needs_refresh: Notify::new(),
        }
    }

    pub fn kind(&self) -> Kind {
        self.discovery.layout.load().kind
    }

    /// Whether one script may have the keys of several subjects. `None` if that is yet to be tried.
    pub fn is_single(&self) -> Option<bool> {
        let layout = self.discovery.layout.load();
        match layout.nodes.first() {
            Some(node) if layout.kind == Kind::Standalone => *node.is_single.lock(),
            _ => Some(false),
        }
    }

    pub fn set_single(&self, is_single: bool) {
        for node in &self.discovery.layout.load().nodes {
            *node.is_single.lock() = Some(is_single);
        }
    }

    /// Fails if the breaker of the node that has `key` is open.
    pub fn check(&self, key: &[u8]) -> Result<(), StoreError> {
        let layout = self.discovery.layout.load();
        let node = layout
            .owner(key)
            .ok_or_else(|| unavailable("not connected"))?;
        match node.why_down() {
            Some(reason) => Err(unavailable(reason)),
            None => Ok(()),
        }
    }

    /// Whether every node's breaker is open.
    pub fn is_down(&self) -> bool {
        self.discovery
            .layout
            .load()
            .nodes
            .iter()
            .all(|node| node.why_down().is_some())
    }

    /// A connection to each node that holds keys.
    pub fn connections(&self) -> Result<Vec<MultiplexedConnection>, StoreError> {
        let layout = self.discovery.layout.load();
        layout
            .nodes
            .iter()
            .map(|node| node.connection().map_err(unavailable))
            .collect()
    }

    /// Tries each connection, which also keeps Redis from closing it as idle. Then learns which nodes
    /// serve which slots, and replaces failed connections. Fails if any node cannot be reached,
    /// though the others stay in use.
    pub async fn refresh(&self) -> Result<(), StoreError> {
        let login = self.discovery.target.changed_login();
        let layout = self.discovery.layout.load_full();
        join_all(
            layout
                .nodes
                .iter()
                .map(|node| self.try_out(node, login.as_ref())),
        )
        .await;
        self.discovery.refresh().await
    }

    async fn try_out(&self, node: &Node, login: Option<&Cmd>) {
        let Ok(mut connection) = node.connection() else {
            return;
        };
        if let Some(login) = login {
            // If Redis does not take the new password yet, the old login stays good.
            let _ = answered(login.exec_async(&mut connection)).await;
        }
        // Silence has opened the breaker already, which is more than this.
        if let Ok(Err(_)) = self
            .exchange(node, connection, redis::cmd("PING"), false)
            .await
        {
            node.set_health(Health::Broken);
        }
    }

    /// Runs the script at most once, following redirects and reconnecting on the way.
    pub async fn send<T: FromRedisValue>(&self, call: &Call<'_>) -> Result<T, Failure> {
        let end = Instant::now() + self.silence;
        let mut with_source = false;
        let mut redirect = None::<Redirect>;
        let mut reason = "not connected".to_owned();
        loop {
            let layout = self.discovery.layout.load_full();
            let node = match &redirect {
                Some(redirect) => layout.node(&redirect.address),
                None => Some(
                    layout
                        .owner(&call.keys[0])
                        .ok_or_else(|| Failure::not_run("not connected"))?,
                ),
            };
            match node.map(|node| (node, node.health())) {
                Some((_, Health::Down(reason))) => return Err(Failure::not_run(reason)),
                None | Some((_, Health::Broken)) => {
                    let newcomer = redirect.as_ref().map(|redirect| redirect.address.clone());
                    self.discovery.refresh_after(&layout, newcomer).await;
                }
                Some((node, Health::Up(connection))) => {
                    let is_asking = redirect.as_ref().is_some_and(|redirect| redirect.is_asking);
                    let error = match self
                        .exchange(node, connection, call.command(with_source), is_asking)
                        .await?
                    {
                        Ok(value) => return T::from_redis_value(value).map_err(Failure::in_doubt),
                        Err(error) => error,
                    };
                    reason = format!("{}: {error}", node.address);
                    match self.retry_after(&error, node, layout.kind, with_source) {
                        Some(Retry::WithSource) => {
                            with_source = true;
                            // Whatever the time, since nothing is wrong with Redis.
                            continue;
                        }
                        Some(Retry::Elsewhere(elsewhere)) => redirect = Some(elsewhere),
                        Some(Retry::Later) => {
                            redirect = None;
                            sleep(Duration::from_millis(1)).await;
                        }
                        Some(Retry::OnNewConnection) => node.set_health(Health::Broken),
                        None => return Err(self.give_up(&error, node, reason)),
                    }
                }
            }
            if Instant::now() >= end {
                return Err(Failure::not_run(reason));
            }
        }
    }

    /// `None` if the call is not to be sent again.
    fn retry_after(
        &self,
        error: &RedisError,
        node: &Node,
        kind: Kind,
        with_source: bool,
    ) -> Option<Retry> {
        let code = error.code()?;
        if let Some((address, _)) = error.redirect_node() {
            // A server that was taken for a single one has turned out to be part of a Cluster.
            if kind != Kind::Cluster {
                node.set_health(Health::Broken);
            }
            self.needs_refresh.notify_one();
            let address = topology::with_host_of(address, &node.address);
            return Some(Retry::Elsewhere(Redirect {
                address,
                is_asking: code == "ASK",
            }));
        }
        match code {
            "NOSCRIPT" if !with_source => Some(Retry::WithSource),
            "TRYAGAIN" => Some(Retry::Later),
            // It has been demoted, and a new connection goes to the new primary.
            "READONLY" => Some(Retry::OnNewConnection),
            _ => None,
        }
    }

    fn give_up(&self, error: &RedisError, node: &Node, reason: String) -> Failure {
        let Some(code) = error.code() else {
            // With no code it is the connection that failed, before or after the script ran.
            node.set_health(Health::Broken);
            return Failure::in_doubt(reason);
        };
        if code == "CROSSSLOT" {
            self.set_single(false);
        }
        if REFUSALS.contains(&code) {
            Failure::not_run(reason)
        } else {
            Failure::in_doubt(reason)
        }
    }

    /// Sends one command. Fails, and opens the node's breaker, only if it stays silent.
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
            // As one pipeline, since `ASKING` holds only for the next command on the connection.
            let mut pipeline = redis::pipe();
            pipeline.cmd("ASKING").add_command(command);
            let mut answers = connection.send_packed_commands(&pipeline, 0, 2).await?;
            answers.pop().unwrap_or(Value::Nil).extract_error()
        };
        if let Some(answer) = until(Instant::now() + self.silence, exchange).await {
            return Ok(answer);
        }
        let reason = format!("{}: no answer for {:?}", node.address, self.silence);
        node.set_health(Health::Down(reason.clone()));
        self.needs_refresh.notify_one();
        Err(Failure::in_doubt(reason))
    }
}
