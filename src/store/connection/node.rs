//! The servers that hold keys, and the state of the connection to each.

use std::sync::Arc;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;

use super::topology::{self, Kind, SlotRange};

/// The state of a node's connection.
#[derive(Clone)]
pub enum Health {
    Up(MultiplexedConnection),
    /// The connection is no good, but a new one may be.
    Broken,
    /// The circuit breaker is open: calls fail at once, until a new connection has answered.
    Down(String),
}

/// One connection to one server. A new connection is a new node.
pub struct Node {
    pub address: String,
    health: Mutex<Health>,
    /// Whether it has been seen to keep keys of any slot together. `None` until it is tried.
    pub is_single: Mutex<Option<bool>>,
}

/// Which node has which slots. It is replaced whole.
#[derive(Default)]
pub struct Layout {
    pub kind: Kind,
    /// Ascending. Outside a Cluster there is one, with every slot.
    pub ranges: Vec<SlotRange>,
    pub nodes: Vec<Arc<Node>>,
}

impl Node {
    pub fn new(address: &str, health: Health) -> Self {
        Self {
            address: address.into(),
            health: health.into(),
            is_single: None.into(),
        }
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    pub fn set_health(&self, health: Health) {
        *self.health.lock() = health;
    }

    /// Why its breaker is open, if it is.
    pub fn why_down(&self) -> Option<String> {
        match &*self.health.lock() {
            Health::Down(reason) => Some(reason.clone()),
            Health::Up(_) | Health::Broken => None,
        }
    }

    pub fn connection(&self) -> Result<MultiplexedConnection, String> {
        match self.health() {
            Health::Up(connection) => Ok(connection),
            Health::Broken => Err(format!("{}: the connection has failed", self.address)),
            Health::Down(reason) => Err(reason),
        }
    }
}

impl Layout {
    pub fn node(&self, address: &str) -> Option<&Arc<Node>> {
        self.nodes.iter().find(|node| node.address == address)
    }

    /// The node that has `key`. `None` before the first connection.
    pub fn owner(&self, key: &[u8]) -> Option<&Arc<Node>> {
        let slot = if self.kind == Kind::Cluster {
            topology::slot_of(key)
        } else {
            0
        };
        let position = self.ranges.partition_point(|range| range.last < slot);
        self.node(&self.ranges.get(position)?.address)
    }
}
