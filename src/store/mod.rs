//! Where use is kept. The interface is "apply these charges, all or none, at this time".

pub mod connection;
mod signing;
mod trouble;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::data_folder::Disk;
pub use crate::backend::data_folder::DiskError;
use crate::clock::Clock;
pub use crate::counters::charge::{Charge, ChargeResult, Mode, Purpose, Room, StoreError};
pub use crate::counters::key::Key;
use crate::counters::memory::MemoryStore;
pub use crate::counters::memory::SHARDS;
pub use crate::counters::redis::RedisOptions;
use crate::counters::redis::RedisStore;
pub use crate::counters::redis::recovery::fallback::{Applied, Terms};
use crate::counters::redis::recovery::last_seen::LastSeen;
use crate::digest::Digest;
pub use crate::ledger::paged::values::{INBOX, Item, Job, Lease, Outbox, URGENT, UsageBatch};
use crate::limit::{LARGEST_FRACTIONAL_ON_REDIS, LARGEST_LIMIT, LimitPeriod, Millis};
pub use crate::overrides::table::{Change, Override, OverrideTable};
pub use signing::Secret;
pub use signing::SigningKeys;
use trouble::Trouble;

/// The period of each bucket and sliding window, by the limit's id.
pub type Periods = BTreeMap<Digest, Millis>;

/// Ten thousand settlements a second, each marked for 16 minutes.
pub const DEFAULT_MAX_MARKS: usize = 10_000_000;

pub const DEFAULT_MAX_OVERRIDES: usize = 5_000_000;

pub struct Store {
    /// With Redis, this holds only what is enforced locally while Redis is away.
    pub(crate) memory: MemoryStore,
    max_marks: usize,
    max_overrides: usize,
    pub(crate) backing: Backing,
    pub(crate) shelf: crate::ledger::paged::values::Local,
    overrides: OverrideTable,
    /// Those under which the states in memory were written.
    periods: Mutex<Periods>,
    /// Redis replaces the generated key with the replicas' own.
    pub(crate) keys: SigningKeys,
    pub(crate) last_seen: LastSeen,
    pub(crate) trouble: Trouble,
}

pub enum Backing {
    None,
    Disk(Box<Mutex<Disk>>, crate::backend::data_folder::Reader),
    Redis(Box<RedisStore>),
}

/// Random bytes from the operating system.
pub fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
    Ok(bytes)
}

/// Each different change from a shorter period to a longer one.
pub fn lengthened(
    limit_periods: &[(Digest, LimitPeriod)],
    before: impl Fn(Digest) -> Option<Millis>,
) -> Vec<(Millis, LimitPeriod)> {
    let grown = |(id, to): &(Digest, LimitPeriod)| {
        Some((
            before(*id).filter(|from| (1..to.length).contains(from))?,
            *to,
        ))
    };
    let mut changes: Vec<_> = limit_periods.iter().filter_map(grown).collect();
    // The longest first, since a sliding window's state is changed only once.
    changes.sort_by_key(|(from, to)| (to.is_bucket, *from, -to.length));
    changes.dedup_by_key(|(from, to)| (to.is_bucket, *from));
    changes
}

impl Store {
    pub fn in_memory(max_keys: usize) -> std::io::Result<Self> {
        let memory = MemoryStore::new(max_keys, u64::from_le_bytes(random()?), false);
        Ok(Self::new(
            memory,
            Backing::None,
            OverrideTable::default(),
            random()?,
        ))
    }

    pub fn on_disk(folder: &Path, max_keys: usize, now: Millis) -> Result<Self, DiskError> {
        let (disk, contents) = Disk::open(folder, max_keys, now)?;
        let reader = disk.reader();
        let backing = Backing::Disk(Box::new(disk.into()), reader);
        let store = Self::new(contents.memory, backing, contents.overrides, contents.key);
        Ok(Self {
            periods: contents.periods.into(),
            ..store
        })
    }

    /// Does not connect; [`Self::heartbeat`] does.
    pub fn on_redis(options: RedisOptions, max_keys: usize) -> std::io::Result<Self> {
        let backing = Backing::Redis(RedisStore::new(options)?.into());
        Ok(Self {
            backing,
            ..Self::in_memory(max_keys)?
        })
    }

    fn new(memory: MemoryStore, backing: Backing, overrides: OverrideTable, key: Secret) -> Self {
        Self {
            memory,
            max_marks: DEFAULT_MAX_MARKS,
            backing,
            overrides,
            periods: Mutex::default(),
            max_overrides: DEFAULT_MAX_OVERRIDES,
            shelf: crate::ledger::paged::values::Local::default(),
            keys: SigningKeys::new(key),
            last_seen: LastSeen::default(),
            trouble: Trouble::default(),
        }
    }

    pub fn with_max_marks(self, max_marks: usize) -> Self {
        Self { max_marks, ..self }
    }

    pub fn with_max_overrides(self, max_overrides: usize) -> Self {
        Self {
            max_overrides,
            ..self
        }
    }

    pub fn redis(&self) -> Option<&RedisStore> {
        match &self.backing {
            Backing::Redis(redis) => Some(redis),
            _ => None,
        }
    }

    /// If not, [`Self::apply`] is ready at once.
    pub fn can_wait(&self) -> bool {
        self.redis().is_some()
    }

    /// Whether it is on Redis, and no server of that answers.
    pub fn is_unreachable(&self) -> bool {
        self.redis().is_some_and(RedisStore::is_down)
    }

    pub fn kind(&self) -> &'static str {
        match self.backing {
            Backing::None => "memory",
            Backing::Disk(..) => "disk",
            Backing::Redis(_) => "redis",
        }
    }

    /// The largest limit with fractions that is counted exactly, in whole units.
    pub fn largest_fractional(&self) -> i64 {
        self.redis()
            .map_or(LARGEST_LIMIT, |_| LARGEST_FRACTIONAL_ON_REDIS)
    }

    pub fn live_keys(&self) -> usize {
        self.memory.len()
    }

    pub fn live_marks(&self) -> usize {
        self.memory.marks()
    }

    pub fn has_room_for_marks(&self) -> bool {
        self.live_marks() < self.max_marks
    }

    /// Notes the periods of a policy that is coming into force. Where one has grown, what was used
    /// under the shorter one is kept for longer. On Redis that waits for [`Self::lengthen_shared`].
    pub fn set_periods(&self, limit_periods: Vec<(Digest, LimitPeriod)>, now: Millis) {
        let mut periods = self.periods.lock();
        for (from, to) in lengthened(&limit_periods, |id| periods.get(&id).copied()) {
            self.memory.lengthen(from, to, now);
        }
        *periods = limit_periods
            .iter()
            .map(|(id, period)| (*id, period.length))
            .collect();
        self.redis()
            .iter()
            .for_each(|redis| redis.set_periods(&limit_periods));
    }

    pub async fn lengthen_shared(&self, now: Millis) -> Result<(), StoreError> {
        match self.redis() {
            Some(redis) => redis.lengthen(now).await,
            None => Ok(()),
        }
    }

    pub fn overrides(&self) -> &OverrideTable {
        &self.overrides
    }

    pub fn generated_key(&self) -> Secret {
        self.keys.current()
    }

    /// Those that receipts are accepted from.
    pub fn generated_keys(&self) -> [Secret; 3] {
        self.keys.accepted()
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.current()
    }

    pub async fn change_overrides(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        // A kill switch must work on the worst day, and there are only as many as routes.
        let is_switch = |change: &Change| change.entry.as_ref().is_some_and(Override::is_switch);
        let most = if changes.iter().all(is_switch) {
            usize::MAX
        } else {
            self.max_overrides
        };
        let Some(redis) = self.redis() else {
            return self.overrides.change(changes, most);
        };
        redis.change_overrides(&changes, most).await?;
        redis.follow_overrides(&self.overrides).await
    }

    /// Shares this replica's `list` of its heaviest subjects and returns those of the others. Without Redis there are none.
    pub async fn exchange_heaviest(&self, list: &[u8]) -> Result<Vec<Vec<u8>>, StoreError> {
        match self.redis() {
            Some(redis) => redis.exchange_heaviest(list).await,
            None => Ok(Vec::new()),
        }
    }

    pub fn sweep(&self, shard: usize, now: Millis) {
        self.memory.sweep(shard, now);
    }

    /// Writes what has changed to the data folder, if there is one. Blocks.
    pub fn save(&self) -> Result<(), DiskError> {
        self.save_with_pauses(Duration::ZERO)
    }

    /// As [`Self::save`], making way for other threads until `pauses_for` has passed.
    pub fn save_with_pauses(&self, pauses_for: Duration) -> Result<(), DiskError> {
        let Backing::Disk(disk, _) = &self.backing else {
            return Ok(());
        };
        let saved = disk.lock().save(&self.unsaved(), pauses_for);
        self.trouble.record(self.kind(), saved.as_ref().err());
        saved
    }

    fn unsaved(&self) -> crate::backend::data_folder::Unsaved<'_> {
        crate::backend::data_folder::Unsaved {
            memory: &self.memory,
            overrides: &self.overrides,
            periods: self.periods.lock().clone(),
            key: self.keys.current(),
            outbox: self.shelf.outbox(),
            gate: &self.shelf.gate,
        }
    }

    /// Connects to Redis or checks the connections, and takes over its time, its signing key and
    /// any changed settings. Without Redis, keeps `clock` on the wall time.
    pub async fn heartbeat(&self, clock: &Clock) -> Result<(), StoreError> {
        let Some(redis) = self.redis() else {
            clock.follow(crate::clock::wall_time());
            return Ok(());
        };
        let beat = redis.heartbeat(clock, &self.keys, &self.overrides).await;
        self.trouble.record(self.kind(), beat.as_ref().err());
        beat
    }

    /// Resolves when a call has found Redis in need of a heartbeat.
    pub async fn wants_heartbeat(&self) {
        match self.redis() {
            Some(redis) => redis.wants_heartbeat().await,
            None => std::future::pending().await,
        }
    }
}
