//! Counts each subject's refusals over 24 hours.
//!
//! They are gathered here and written to the store in the background, so that a refusal costs
//! no further call to Redis and every replica sees the same count.

use futures_util::StreamExt as _;
use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::digest::Digest;
use crate::engine::Engine;
use crate::engine::request::binding::Binding;
use crate::limit::{Anchor, DAY, Millis, Op, Period, Rule, Sliding, UNIT, UNLIMITED, Window};
use crate::store::{Charge, Key, Mode, Purpose, Room, StoreError};

const PARTS: usize = 16;
/// With the parts, 8,192 subjects between two flushes.
const MOST_PENDING_IN_A_PART: usize = 512;

/// Subjects with no override that may get a record in Redis in one day. Made-up keys would fill it.
const MOST_RECORDS_A_DAY: i64 = 50_000;

#[derive(Clone, Copy, Default)]
struct Pending {
    /// Refusals with status 429, and others.
    counts: [i64; 2],
    latest: Millis,
    is_known: bool,
}

#[derive(Default)]
pub struct RefusalLog([Mutex<HashMap<Key, Pending>>; PARTS]);

impl RefusalLog {
    fn part(&self, key: Key) -> &Mutex<HashMap<Key, Pending>> {
        &self.0[key.home() as usize % PARTS]
    }
}

fn charges(key: Key, counts: [i64; 2]) -> [Charge; 2] {
    let rule = Rule::Sliding(Sliding {
        limit: UNLIMITED,
        window: DAY,
    });
    [0, 1].map(|index| {
        let op = if counts[index] == 0 {
            Op::Read
        } else {
            Op::take(counts[index].saturating_mul(UNIT))
        };
        Charge::new(
            Key::new(Digest([index as u8; 16]), key.0),
            rule,
            op,
            Mode::Force,
        )
    })
}

fn key_of(binding: &mut Binding<'_>) -> Option<Key> {
    let policy = binding.policy;
    let subject = binding.identity(&policy.subject).ok()?;
    Some(Key::new(policy.refusals_id, subject))
}

fn today(now: Millis) -> Window {
    Period::Every(DAY).window(MOST_RECORDS_A_DAY * UNIT, now, Anchor::default())
}

/// Takes one of today's records.
fn budget(now: Millis) -> Charge {
    let key = Key(Digest::of(b"refusal records"));
    Charge::new(key, Rule::Window(today(now)), Op::take(UNIT), Mode::Enforce)
}

impl Engine {
    pub(crate) fn record_refusal(&self, binding: &mut Binding<'_>, status: u16, now: Millis) {
        if let Some(key) = key_of(binding) {
            self.record_refusal_of(key, binding.is_known(), status, now);
        }
    }

    pub(crate) fn record_refusal_of(&self, key: Key, is_known: bool, status: u16, now: Millis) {
        let mut part = self.refusals.part(key).lock();
        if part.len() == MOST_PENDING_IN_A_PART && !part.contains_key(&key) {
            return self.dropped_refusals.increment(1);
        }
        let pending = part.entry(key).or_default();
        pending.counts[usize::from(status != 429)] += 1;
        pending.latest = now;
        pending.is_known = is_known;
    }

    pub(crate) async fn flush_refusals(&self) {
        let write = |(key, pending): (Key, Pending)| async move {
            if self.write_refusals(key, pending).await != Ok(true) {
                self.dropped_refusals
                    .increment(pending.counts.iter().sum::<i64>() as u64);
            }
        };
        for part in &self.refusals.0 {
            let pending = std::mem::take(&mut *part.lock());
            futures_util::stream::iter(pending)
                .for_each_concurrent(128, write)
                .await;
            tokio::task::yield_now().await;
        }
    }

    async fn write_refusals(
        &self,
        key: Key,
        Pending {
            counts,
            latest,
            is_known,
        }: Pending,
    ) -> Result<bool, StoreError> {
        if self.store.can_wait() && !is_known && !self.may_have_record(key, latest).await? {
            return Ok(false);
        }
        let room = if is_known { Room::Assured } else { Room::Open };
        let mut charges = charges(key, counts).map(|charge| Charge { room, ..charge });
        self.store
            .apply(&mut charges, latest, Purpose::Statistics)
            .await
    }

    /// A subject's first record of the day draws on a budget that all replicas share.
    async fn may_have_record(&self, key: Key, now: Millis) -> Result<bool, StoreError> {
        let mut stored = charges(key, [0, 0]);
        self.store
            .apply(&mut stored, now, Purpose::Statistics)
            .await?;
        if stored
            .iter()
            .any(|charge| charge.result.reading.reset >= today(now).end)
        {
            return Ok(true);
        }
        self.store
            .apply(&mut [budget(now)], now, Purpose::Statistics)
            .await
    }

    /// All refusals, and those with status 429.
    pub(crate) async fn recent_refusals(
        &self,
        binding: &mut Binding<'_>,
        now: Millis,
    ) -> Result<(i64, i64), StoreError> {
        match key_of(binding) {
            Some(key) => self.recent_refusals_of(key, now).await,
            None => Ok((0, 0)),
        }
    }

    pub(crate) async fn recent_refusals_of(
        &self,
        key: Key,
        now: Millis,
    ) -> Result<(i64, i64), StoreError> {
        let mut stored = charges(key, [0, 0]);
        self.store
            .apply(&mut stored, now, Purpose::Statistics)
            .await?;
        let pending = self
            .refusals
            .part(key)
            .lock()
            .get(&key)
            .filter(|pending| pending.latest + DAY > now)
            .copied();
        let [limited, other] = [0, 1].map(|index| {
            stored[index].result.reading.used / UNIT + pending.unwrap_or_default().counts[index]
        });
        Ok((limited + other, limited))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::testing::{Backend, Redis};
    use crate::{Clock, Policies};

    #[tokio::test]
    async fn made_up_keys_get_only_so_many_records_in_redis() {
        let backend = Backend::Redis(vec![Redis::start("")]);
        let policies = Policies::parse("domain: d\nroutes: { all: {} }").unwrap();
        let now = 20_000 * DAY;
        let engine = Engine::new(
            policies,
            backend.open("r").await,
            Clock::manual(now),
            Default::default(),
        );
        let engine = engine.unwrap();
        let nearly_all = Charge {
            op: Op::take((MOST_RECORDS_A_DAY - 1) * UNIT),
            ..budget(now)
        };
        engine
            .store
            .apply(&mut [nearly_all], now, Purpose::Statistics)
            .await
            .unwrap();
        let refuse = async |name: &str, is_known, at| {
            let key = Key(Digest::of(name.as_bytes()));
            engine.record_refusal_of(key, is_known, 429, at);
            engine.flush_refusals().await;
            engine.recent_refusals_of(key, at).await.unwrap().0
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
