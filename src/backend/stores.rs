//! Opens the stores on the back end that the settings name.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::data_folder::DataFolder;
use super::interface::Backend;
use super::redis::RedisBackend;
use crate::clock::Clock;
use crate::counters::Counters;
use crate::counters::memory::{Caps, MemoryCounters};
use crate::counters::redis::RedisCounters;
use crate::ledger::paged::PagedLedger;
use crate::ledger::paged::values::{MemoryValues, RedisValues, ValueStore};
use crate::ledger::{Journal, Ledger, StreamOptions};
use crate::overrides::{LocalOverrides, OverrideStore, OverrideTable, Overrides, RedisOverrides};
use crate::random::random;
use crate::store::connection::{Connection, RedisOptions};
use crate::store::{Secret, SigningKeys, StoreError};
use crate::telemetry::Metrics;

pub const DEFAULT_MAX_KEYS: usize = 10_000_000;
/// Ten thousand settlements a second, each marked for 16 minutes.
pub const DEFAULT_MAX_MARKS: usize = 10_000_000;
pub const DEFAULT_MAX_OVERRIDES: usize = 5_000_000;

/// Where the state is kept.
#[derive(Clone)]
pub enum Location {
    Memory,
    DataFolder(PathBuf),
    Redis(Box<RedisOptions>),
}

/// The settings that say where the state is kept, and how much of it.
#[derive(Clone)]
pub struct StoreOptions {
    pub location: Location,
    pub max_keys: usize,
    pub max_marks: usize,
    pub max_overrides: usize,
    pub stream: StreamOptions,
}

/// In memory, with the default caps.
impl Default for StoreOptions {
    fn default() -> Self {
        Self {
            location: Location::Memory,
            max_keys: DEFAULT_MAX_KEYS,
            max_marks: DEFAULT_MAX_MARKS,
            max_overrides: DEFAULT_MAX_OVERRIDES,
            stream: StreamOptions::default(),
        }
    }
}

/// All of Weir's state.
pub struct Stores {
    pub counters: Counters,
    pub overrides: Overrides,
    /// Decisions write to this, and the ledger takes from it.
    pub journal: Arc<Journal>,
    pub ledger: Box<dyn Ledger>,
    pub signing_keys: Arc<SigningKeys>,
    pub backend: Arc<dyn Backend>,
}

impl Stores {
    /// Reads a data folder whole. Does not connect to Redis; the first [`Self::heartbeat`] does.
    pub fn open(options: &StoreOptions, clock: &Clock, metrics: &Metrics) -> io::Result<Self> {
        let opening = Opening {
            options,
            clock,
            metrics,
        };
        match &options.location {
            Location::Memory => opening.in_memory(),
            Location::DataFolder(path) => opening.in_data_folder(path),
            Location::Redis(redis) => opening.on_redis(redis),
        }
    }

    /// Catches up with the time, and with all that other replicas have changed. Call it before the
    /// first decision, and then several times a second.
    pub async fn heartbeat(&self, clock: &Clock) -> Result<(), StoreError> {
        // The overrides may be kept elsewhere, so one's failure does not stop the other.
        let beat = self.backend.heartbeat(clock).await;
        let followed = self.overrides.store.follow().await;
        beat.and(followed)
    }

    /// So that the receipts of the stores that had `key` can be settled here. Blocks.
    pub fn import_signing_key(&self, key: Secret) -> Result<(), StoreError> {
        // Shared first, or the next heartbeat would bring the old key back.
        self.backend.share_signing_key(key)?;
        self.signing_keys.adopt(key);
        Ok(())
    }
}

/// The back end that keeps nothing.
struct Memory;

impl Backend for Memory {
    fn name(&self) -> &'static str {
        "memory"
    }

    fn is_durable(&self) -> bool {
        false
    }
}

/// What every back end is opened with.
struct Opening<'a> {
    options: &'a StoreOptions,
    clock: &'a Clock,
    metrics: &'a Metrics,
}

impl Opening<'_> {
    fn in_memory(&self) -> io::Result<Stores> {
        let counters = MemoryCounters::new(self.caps(), u64::from_le_bytes(random()?), false);
        let table = Arc::<OverrideTable>::default();
        let journal = Arc::<Journal>::default();
        Ok(Stores {
            counters: Counters::Memory(counters.into()),
            overrides: self.overrides(table.clone(), Arc::new(LocalOverrides(table))),
            ledger: self.ledger(Arc::new(MemoryValues::new(journal.clone()))),
            journal,
            signing_keys: SigningKeys::new(random()?).into(),
            backend: Arc::new(Memory),
        })
    }

    /// The state is in memory here too, and the folder saves it in the background.
    fn in_data_folder(&self, path: &Path) -> io::Result<Stores> {
        let folder = DataFolder::open(path, self.caps(), self.clock.now(), self.metrics.clone());
        let folder = Arc::new(folder.map_err(io::Error::other)?);
        let state = &folder.state;
        let overrides = LocalOverrides(state.overrides.clone());
        Ok(Stores {
            counters: Counters::Memory(state.counters.clone()),
            overrides: self.overrides(state.overrides.clone(), Arc::new(overrides)),
            journal: state.journal.clone(),
            ledger: self.ledger(folder.clone()),
            signing_keys: state.signing_keys.clone(),
            backend: folder,
        })
    }

    fn on_redis(&self, options: &RedisOptions) -> io::Result<Stores> {
        let connection = Arc::new(Connection::new(options)?);
        let counters = Arc::new(RedisCounters::new(
            connection.clone(),
            options.timeout,
            self.caps(),
        )?);
        let table = Arc::<OverrideTable>::default();
        let overrides = Arc::new(RedisOverrides::new(connection.clone(), table.clone()));
        let journal = Arc::<Journal>::default();
        // The first heartbeat replaces this key with the one that the replicas share.
        let signing_keys = Arc::new(SigningKeys::new(random()?));
        Ok(Stores {
            counters: Counters::Redis(counters.clone()),
            overrides: self.overrides(table, overrides.clone()),
            ledger: self.ledger(Arc::new(RedisValues::new(
                connection.clone(),
                journal.clone(),
            ))),
            journal,
            signing_keys: signing_keys.clone(),
            backend: Arc::new(RedisBackend {
                connection,
                counters,
                overrides,
                signing_keys,
                has_time: false.into(),
            }),
        })
    }

    fn caps(&self) -> Caps {
        Caps {
            keys: self.options.max_keys,
            marks: self.options.max_marks,
        }
    }

    fn overrides(&self, table: Arc<OverrideTable>, store: Arc<dyn OverrideStore>) -> Overrides {
        Overrides {
            table,
            store,
            max: self.options.max_overrides,
        }
    }

    fn ledger(&self, values: Arc<dyn ValueStore>) -> Box<dyn Ledger> {
        Box::new(PagedLedger::new(
            values,
            self.options.stream,
            self.clock.clone(),
            self.metrics.clone(),
        ))
    }
}
