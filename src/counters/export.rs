//! Reads out all counters and puts them back, for backups and for moving between stores. Blocks.

use crate::limit::{Millis, State};
use crate::store::{Key, SHARDS, Secret, Store, StoreError};

impl Store {
    /// Gives `each` every live counter and mark, some at a time.
    pub fn export_counters<E: From<StoreError>>(
        &self,
        now: Millis,
        mut each: impl FnMut(Vec<(Key, State)>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut live = |mut some: Vec<(Key, State)>| {
            some.retain(|(_, state)| state.expires() > now);
            if some.is_empty() { Ok(()) } else { each(some) }
        };
        match self.redis() {
            Some(redis) => redis.export_counters(live),
            None => (0..SHARDS).try_for_each(|shard| {
                let entries = self.memory.lock(shard).entries().cloned().collect();
                live(entries)
            }),
        }
    }

    /// Each replaces what the store has for its key.
    pub fn import_counters(
        &self,
        mut counters: Vec<(Key, State)>,
        now: Millis,
    ) -> Result<(), StoreError> {
        counters.retain(|(_, state)| state.expires() > now);
        if let Some(redis) = self.redis() {
            return redis.import_counters(&counters, now);
        }
        counters
            .into_iter()
            .for_each(|(key, state)| self.memory.restore(key, state, now));
        Ok(())
    }

    /// So that the receipts of the store that had `key` can be settled here.
    pub fn import_signing_key(&self, key: Secret) -> Result<(), StoreError> {
        self.redis()
            .map_or(Ok(()), |redis| redis.import_signing_key(key))?;
        self.keys.adopt(key);
        Ok(())
    }
}
