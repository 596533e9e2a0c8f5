//! The ledger's values on Redis: a key for each, all in one slot, so that one script can write several.

use std::sync::Arc;

use redis::FromRedisValue;

use super::interface::{Deposited, Item, Job, ValueStore, batch_name};
use crate::ledger::journal::Journal;
use crate::ledger::outbox::Outbox;
use crate::random::random;
use crate::store::StoreError;
use crate::store::connection::{Call, Connection, unavailable};

/// Decisions share the connection, so no one answer is large.
const ITEMS_IN_A_READ: usize = 8;

// Each script gets the keys `leases` and `inbox`, and then those of its items.
const READ: &str = "return redis.call('MGET', unpack(KEYS, 3))";
const LIST: &str = "return redis.call('HGETALL', KEYS[2])";

/// Takes the batch's number, name and bytes.
///
/// The third key has the number of the replica's latest batch, so that none lands twice.
/// That key lasts seven days (604,800 s), since every restart leaves one behind. A batch whose
/// answer was lost lands twice only if its replica cannot reach Redis for longer than that.
const DEPOSIT: &str = "
if tonumber(redis.call('GET', KEYS[3]) or 0) >= tonumber(ARGV[1]) then return 0 end
redis.call('SET', KEYS[4], ARGV[3])
redis.call('HSET', KEYS[2], ARGV[2], #ARGV[3])
redis.call('SET', KEYS[3], ARGV[1], 'EX', 604800)
return 1";

/// A lease is its holder's token and the time of its last use. After ten seconds another may take it.
const TAKE_LEASE: &str = "
local now, lease = redis.call('TIME')[1], redis.call('HGET', KEYS[1], ARGV[1])
if lease and math.abs(now - lease:sub(17)) <= 10 then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. now)
return 1";

const END_LEASE: &str = "
if (redis.call('HGET', KEYS[1], ARGV[1]) or ''):sub(1, 16) ~= ARGV[2] then return 0 end
return redis.call('HDEL', KEYS[1], ARGV[1])";

/// After the job and the token come each item's name and value. An empty value removes it.
const WRITE: &str = "
if (redis.call('HGET', KEYS[1], ARGV[1]) or ''):sub(1, 16) ~= ARGV[2] then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. redis.call('TIME')[1])
for i = 3, #KEYS do
  local name, value = ARGV[2 * i - 3], ARGV[2 * i - 2]
  if value == '' then
    redis.call('DEL', KEYS[i])
    redis.call('HDEL', KEYS[2], name)
  else
    redis.call('SET', KEYS[i], value)
  end
end
return 1";

/// The [`ValueStore`] that replicas share.
pub struct RedisValues {
    connection: Arc<Connection>,
    outbox: Outbox,
}

impl RedisValues {
    pub fn new(connection: Arc<Connection>, journal: Arc<Journal>) -> Self {
        Self {
            connection,
            outbox: Outbox::new(journal),
        }
    }

    fn run<T: FromRedisValue + Send + 'static>(
        &self,
        source: &'static str,
        names: &[String],
        arguments: Vec<Vec<u8>>,
    ) -> Result<T, StoreError> {
        let prefix = &self.connection.prefix;
        let names = ["leases", "inbox"]
            .into_iter()
            .chain(names.iter().map(String::as_str));
        let keys = names
            .map(|name| format!("{prefix}{{ledger}}{name}").into())
            .collect();
        let call = Call {
            source,
            hash: None,
            keys,
            arguments,
        };
        self.connection
            .block_on(|connection| async move { Ok(connection.link.send(&call).await?) })
    }
}

/// The job's field in the `leases` key, which is part of the stored format, and the token.
fn lease_arguments(job: Job, token: &str) -> Vec<Vec<u8>> {
    let field = match job {
        Job::Upkeep => "keeping",
        Job::Delivery => "delivering",
    };
    vec![field.into(), token.into()]
}

impl ValueStore for RedisValues {
    fn deposit(&self) -> Result<(), StoreError> {
        let replica = &self.connection.replica;
        self.outbox.deposit(|number, batch| {
            let name = batch_name(batch, replica, number);
            let arguments = vec![
                number.to_string().into(),
                name.clone().into(),
                batch.bytes.clone(),
            ];
            // It answers false for a batch that had landed before, which is just as good.
            self.run::<bool>(DEPOSIT, &[format!("from/{replica}"), name], arguments)?;
            Ok(())
        })
    }

    fn inbox(&self) -> Result<Vec<Deposited>, StoreError> {
        let mut sizes: Vec<(String, usize)> = self.run(LIST, &[], Vec::new())?;
        sizes.sort_unstable();
        Ok(sizes
            .into_iter()
            .map(|(name, size)| Deposited { name, size })
            .collect())
    }

    fn read(&self, names: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        let mut values = Vec::with_capacity(names.len());
        for some in names.chunks(ITEMS_IN_A_READ) {
            values.append(&mut self.run(READ, some, Vec::new())?);
        }
        Ok(values)
    }

    fn write(&self, job: Job, token: &str, items: Vec<Item>) -> Result<(), StoreError> {
        let mut names = Vec::new();
        let mut arguments = lease_arguments(job, token);
        for Item { name, value } in items {
            arguments.push(name.clone().into());
            arguments.push(value.unwrap_or_default());
            names.push(name);
        }
        let has_lease: bool = self.run(WRITE, &names, arguments)?;
        if has_lease {
            Ok(())
        } else {
            Err(StoreError::Busy)
        }
    }

    /// Small, since Redis answers no decision during a write.
    fn best_write_size(&self) -> usize {
        256 << 10
    }

    fn take_lease(&self, job: Job) -> Result<Option<String>, StoreError> {
        let token = hex::encode(random::<8>().map_err(unavailable)?);
        let is_taken: bool = self.run(TAKE_LEASE, &[], lease_arguments(job, &token))?;
        Ok(is_taken.then_some(token))
    }

    fn end_lease(&self, job: Job, token: &str) {
        // If this fails, the lease lapses.
        let _ = self.run::<bool>(END_LEASE, &[], lease_arguments(job, token));
    }
}
