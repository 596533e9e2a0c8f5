//! Every back end, for tests that must hold on all of them.

#[allow(dead_code)]
#[path = "../../tests/support/redis.rs"]
mod servers;

use super::stores::{Location, StoreOptions, Stores};
use crate::clock::Clock;
use crate::store::connection::RedisOptions;
use crate::telemetry::Metrics;
pub use servers::Redis;

/// Room enough for any test.
const MAX_KEYS: usize = 1 << 20;

/// Owns the folder or the servers, which go when it is dropped.
pub enum TestBackend {
    Memory,
    Disk(tempfile::TempDir),
    /// One primary, or the nodes of a Cluster.
    Redis(Vec<Redis>),
}

impl TestBackend {
    pub fn all() -> [Self; 4] {
        [
            Self::Memory,
            Self::Disk(tempfile::tempdir().unwrap()),
            Self::Redis(vec![Redis::start("")]),
            Self::Redis(Redis::cluster()),
        ]
    }

    /// For stores that share nothing with those of another `name`.
    pub fn options(&self, name: &str) -> StoreOptions {
        let location = match self {
            Self::Memory => Location::Memory,
            Self::Disk(folder) => Location::DataFolder(folder.path().join(name)),
            Self::Redis(nodes) => Location::Redis(Box::new(RedisOptions {
                url: nodes[0].url(),
                prefix: format!("{name}:"),
                ..RedisOptions::default()
            })),
        };
        StoreOptions {
            location,
            max_keys: MAX_KEYS,
            ..StoreOptions::default()
        }
    }

    pub async fn open(&self, name: &str) -> Stores {
        connect(&self.options(name), &Clock::manual(0)).await
    }
}

/// Stores that are ready for use.
pub async fn connect(options: &StoreOptions, clock: &Clock) -> Stores {
    let stores = Stores::open(options, clock, &Metrics::default()).unwrap();
    stores.heartbeat(clock).await.unwrap();
    stores
}
