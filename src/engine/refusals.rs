//! Counts each subject's refusals over 24 hours.
//!
//! They are gathered here and written to the counters in the background, so that a refusal costs
//! no further call to Redis and every replica sees the same count.

use futures_util::StreamExt as _;
use hashbrown::HashMap;
use metrics::Counter;
use parking_lot::Mutex;

use super::request::binding::Binding;
use crate::counters::{Charge, CounterStore, Counters, Key, Mode, Purpose, Room};
use crate::digest::Digest;
use crate::limit::{Anchor, DAY, Millis, Op, Period, Rule, Sliding, UNIT, UNLIMITED, Window};
use crate::store::StoreError;
use crate::telemetry::Metrics;

const SHARDS: usize = 16;
/// With the shards, 8,192 subjects between two flushes.
const MOST_PENDING_IN_A_SHARD: usize = 512;
const WRITES_AT_ONCE: usize = 128;

/// Subjects with no override that may get a record in one day, where the counters have no cap of
/// their own. Made-up keys would fill them.
const MOST_RECORDS_A_DAY: i64 = 50_000;

/// How often a subject was refused.
#[derive(Clone, Copy, Default)]
pub struct RefusalCounts {
    /// With status 429.
    pub rate_limited: i64,
    pub others: i64,
}

/// One subject's refusals since the last flush.
#[derive(Clone, Copy, Default)]
struct Pending {
    counts: RefusalCounts,
    latest: Millis,
    /// The subject has an override.
    is_known: bool,
}

/// Gathers this replica's refusals, and reads those of all replicas.
pub struct RefusalLog {
    counters: Counters,
    pending: [Mutex<HashMap<Key, Pending>>; SHARDS],
    dropped: Counter,
}

impl RefusalCounts {
    pub fn total(self) -> i64 {
        self.rate_limited + self.others
    }
}

/// Names the refusals of the binding's subject. `None` if the request does not say who that is.
pub fn key_of(binding: &mut Binding<'_>) -> Option<Key> {
    let policy = binding.policy;
    let subject = binding.identity(&policy.subject).ok()?;
    Some(Key::new(policy.refusals_id, subject))
}

/// A subject's record is two sliding windows without a limit: one for 429, and one for the rest.
fn charges(key: Key, counts: RefusalCounts) -> [Charge; 2] {
    let charge = |id: u8, count: i64| {
        let rule = Rule::Sliding(Sliding {
            limit: UNLIMITED,
            window: DAY,
        });
        let op = if count == 0 {
            Op::Read
        } else {
            Op::take(count.saturating_mul(UNIT))
        };
        Charge::new(Key::new(Digest([id; 16]), key.0), rule, op, Mode::Force)
    };
    [charge(0, counts.rate_limited), charge(1, counts.others)]
}

fn today(now: Millis) -> Window {
    Period::Every(DAY).window(MOST_RECORDS_A_DAY * UNIT, now, Anchor::default())
}

/// Takes one of today's records.
fn budget(now: Millis) -> Charge {
    let key = Key(Digest::of(b"refusal records"));
    Charge::new(key, Rule::Window(today(now)), Op::take(UNIT), Mode::Enforce)
}

impl RefusalLog {
    pub fn new(counters: Counters, metrics: &Metrics) -> Self {
        Self {
            counters,
            pending: Default::default(),
            dropped: metrics.counter("weir_refusal_records_dropped_total", &[]),
        }
    }

    fn shard(&self, key: Key) -> &Mutex<HashMap<Key, Pending>> {
        &self.pending[key.home() as usize % SHARDS]
    }

    pub fn record(&self, key: Key, is_known: bool, status: u16, now: Millis) {
        let mut shard = self.shard(key).lock();
        if shard.len() == MOST_PENDING_IN_A_SHARD && !shard.contains_key(&key) {
            self.dropped.increment(1);
            return;
        }
        let pending = shard.entry(key).or_default();
        if status == 429 {
            pending.counts.rate_limited += 1;
        } else {
            pending.counts.others += 1;
        }
        pending.latest = now;
        pending.is_known = is_known;
    }

    /// Writes what has been gathered to the counters.
    pub async fn flush(&self) {
        let write = |(key, pending): (Key, Pending)| async move {
            if self.write(key, pending).await != Ok(true) {
                self.dropped.increment(pending.counts.total() as u64);
            }
        };
        for shard in &self.pending {
            let pending = std::mem::take(&mut *shard.lock());
            futures_util::stream::iter(pending)
                .for_each_concurrent(WRITES_AT_ONCE, write)
                .await;
            // In memory no write ever waits, so calls would get no turn otherwise.
            tokio::task::yield_now().await;
        }
    }

    async fn write(&self, key: Key, pending: Pending) -> Result<bool, StoreError> {
        let needs_budget = !pending.is_known && !self.counters.properties().caps_keys;
        if needs_budget && !self.may_have_record(key, pending.latest).await? {
            return Ok(false);
        }
        let room = if pending.is_known {
            Room::Assured
        } else {
            Room::Open
        };
        let mut charges = charges(key, pending.counts).map(|charge| Charge { room, ..charge });
        self.counters
            .apply(&mut charges, pending.latest, Purpose::Auxiliary)
            .await
    }

    async fn read(&self, key: Key, now: Millis) -> Result<[Charge; 2], StoreError> {
        let mut stored = charges(key, RefusalCounts::default());
        self.counters
            .apply(&mut stored, now, Purpose::Auxiliary)
            .await?;
        Ok(stored)
    }

    /// A subject's first record of the day draws on a budget that all replicas share.
    async fn may_have_record(&self, key: Key, now: Millis) -> Result<bool, StoreError> {
        // A window empties a day after its latest refusal, so one that outlasts today was written today.
        let is_from_today = |charge: &Charge| charge.result.reading.reset >= today(now).end;
        if self.read(key, now).await?.iter().any(is_from_today) {
            return Ok(true);
        }
        self.counters
            .apply(&mut [budget(now)], now, Purpose::Auxiliary)
            .await
    }

    /// Those of the last 24 hours, written or not.
    pub async fn recent(&self, key: Key, now: Millis) -> Result<RefusalCounts, StoreError> {
        let [rate_limited, others] = self.read(key, now).await?;
        let mut counts = RefusalCounts {
            rate_limited: rate_limited.result.reading.used / UNIT,
            others: others.result.reading.used / UNIT,
        };
        if let Some(pending) = self.shard(key).lock().get(&key)
            && pending.latest + DAY > now
        {
            counts.rate_limited += pending.counts.rate_limited;
            counts.others += pending.counts.others;
        }
        Ok(counts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::testing::{Redis, TestBackend};

    #[tokio::test]
    async fn made_up_keys_get_only_so_many_records_in_redis() {
        let backend = TestBackend::Redis(vec![Redis::start("")]);
        let counters = backend.open("r").await.counters;
        let log = RefusalLog::new(counters.clone(), &Metrics::default());
        let now = 20_000 * DAY;
        let nearly_all = Charge {
            op: Op::take((MOST_RECORDS_A_DAY - 1) * UNIT),
            ..budget(now)
        };
        counters
            .apply(&mut [nearly_all], now, Purpose::Auxiliary)
            .await
            .unwrap();
        let refuse = async |name: &str, is_known, at| {
            let key = Key(Digest::of(name.as_bytes()));
            log.record(key, is_known, 429, at);
            log.flush().await;
            log.recent(key, at).await.unwrap().total()
        };
        assert_eq!(
            [
                refuse("last", false, now).await,
                refuse("last", false, now).await
            ],
            [1, 2]
        );
        assert_eq!(refuse("made up", false, now).await, 0);
        assert_eq!(refuse("customer", true, now).await, 1);
        assert_eq!(refuse("made up", false, now + DAY).await, 1);
    }
}
