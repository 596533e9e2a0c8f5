//! Every kind of store, for tests that must hold on all of them.

#[allow(dead_code)]
#[path = "../../tests/support/redis.rs"]
mod servers;

use crate::clock::Clock;
use crate::store::{RedisOptions, Store};
pub use servers::Redis;

pub enum Backend {
    Memory,
    Disk(tempfile::TempDir),
    Redis(Vec<Redis>),
}

impl Backend {
    pub fn all() -> [Self; 4] {
        let disk = Self::Disk(tempfile::tempdir().unwrap());
        [
            Self::Memory,
            disk,
            Self::Redis(vec![Redis::start("")]),
            Self::Redis(Redis::cluster()),
        ]
    }

    /// A store that shares nothing with those of another `name`.
    pub async fn open(&self, name: &str) -> Store {
        let store = match self {
            Self::Memory => Store::in_memory(1 << 20).unwrap(),
            Self::Disk(folder) => Store::on_disk(&folder.path().join(name), 1 << 20, 0).unwrap(),
            Self::Redis(nodes) => {
                let url = nodes[0].url();
                let prefix = format!("{name}:");
                Store::on_redis(
                    RedisOptions {
                        url,
                        prefix,
                        ..Default::default()
                    },
                    1 << 20,
                )
                .unwrap()
            }
        };
        store.heartbeat(&Clock::manual(0)).await.unwrap();
        store
    }
}
