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
use crate::limit::{DAY, Millis, Op, Rule, Sliding, UNIT, UNLIMITED};
use crate::store::{Charge, Key, Mode, Purpose, StoreError};

const PARTS: usize = 16;
/// With the parts, 8,192 subjects between two flushes.
const MOST_PENDING_IN_A_PART: usize = 512;

/// Refusals with status 429, other refusals, and the time of the latest.
type Pending = ([i64; 2], Millis);

#[derive(Default)]
pub struct RefusalLog([Mutex<HashMap<Key, Pending>>; PARTS]);

impl RefusalLog {
    fn part(&self, key: Key) -> &Mutex<HashMap<Key, Pending>> {
        &self.0[key.home() as usize % PARTS]
    }
}

fn charges(key: Key, counts: [i64; 2]) -> [Charge; 2] {
    let rule = Rule::Sliding(Sliding { limit: UNLIMITED, window: DAY });
    [0, 1].map(|index| {
        let op = if counts[index] == 0 {
            Op::Read
        } else {
            Op::take(counts[index].saturating_mul(UNIT))
        };
        Charge::new(Key::new(Digest([index as u8; 16]), key.0), rule, op, Mode::Force)
    })
}

fn key_of(binding: &mut Binding<'_>) -> Option<Key> {
    let policy = binding.policy;
    let subject = binding.identity(&policy.subject).ok()?;
    Some(Key::new(policy.refusals_id, subject))
}

impl Engine {
    pub(crate) fn record_refusal(&self, binding: &mut Binding<'_>, status: u16, now: Millis) {
        if let Some(key) = key_of(binding) {
            self.record_refusal_of(key, status, now);
        }
    }

    pub(crate) fn record_refusal_of(&self, key: Key, status: u16, now: Millis) {
        let mut part = self.refusals.part(key).lock();
        if part.len() == MOST_PENDING_IN_A_PART && !part.contains_key(&key) {
            return self.dropped_refusals.increment(1);
        }
        let (counts, time) = part.entry(key).or_default();
        counts[usize::from(status != 429)] += 1;
        *time = now;
    }

    pub(crate) async fn flush_refusals(&self) {
        let write = |(key, (counts, time)): (Key, Pending)| async move {
            if self.store.apply(&mut charges(key, counts), time, Purpose::Statistics).await.is_err()
            {
                self.dropped_refusals.increment((counts[0] + counts[1]) as u64);
            }
        };
        for part in &self.refusals.0 {
            let pending = std::mem::take(&mut *part.lock());
            futures_util::stream::iter(pending).for_each_concurrent(16, write).await;
            tokio::task::yield_now().await;
        }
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
        self.store.apply(&mut stored, now, Purpose::Statistics).await?;
        let pending =
            self.refusals.part(key).lock().get(&key).filter(|(_, time)| time + DAY > now).copied();
        let [limited, other] = [0, 1].map(|index| {
            stored[index].outcome.reading.used / UNIT + pending.unwrap_or_default().0[index]
        });
        Ok((limited + other, limited))
    }
}
