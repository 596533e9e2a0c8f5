//! The shelf on Redis: a key for each item, all in one slot.

use std::collections::VecDeque;

use redis::FromRedisValue;

use crate::counters::redis::RedisStore;
use crate::store::connection::link::{Call, unavailable};
use crate::store::{Item, Job, Outbox, StoreError, UsageBatch, random};

/// Decisions share the connection, so no one answer is large.
const ITEMS_IN_A_READ: usize = 8;

// Each script gets the keys `leases` and `inbox`, and then those of its items.
const READ: &str = "return redis.call('MGET', unpack(KEYS, 3))";
const LIST: &str = "return redis.call('HGETALL', KEYS[2])";

/// The third key has the number of the replica's latest batch, so that none lands twice.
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

#[derive(Default)]
pub struct Deposits {
    /// The first may have landed, so it is sent again as it is.
    unsent: VecDeque<UsageBatch>,
    sent: u64,
}

fn lease_arguments(job: Job, token: &str) -> Vec<Vec<u8>> {
    vec![["keeping", "delivering"][job as usize].into(), token.into()]
}

impl RedisStore {
    fn on_shelf<T: FromRedisValue + Send + 'static>(
        &self,
        source: &'static str,
        names: &[String],
        arguments: Vec<Vec<u8>>,
    ) -> Result<T, StoreError> {
        let names = ["leases", "inbox"]
            .into_iter()
            .chain(names.iter().map(String::as_str));
        let keys = names.map(|name| format!("{}{{ledger}}{name}", self.queues.prefix).into());
        let call = Call {
            source,
            hash: None,
            keys: keys.collect(),
            arguments,
        };
        self.wait_for(|queues| async move { Ok(queues.link.send(&call).await?) })
    }

    pub fn deposit(&self, outbox: &dyn Outbox) -> Result<(), StoreError> {
        let mut deposits = self.deposits.lock();
        outbox.cut();
        self.send_batches(&mut deposits)
            .inspect_err(|_| outbox.give_back(Vec::new()))?;
        deposits.unsent = outbox.take().into();
        self.send_batches(&mut deposits)
    }

    fn send_batches(&self, deposits: &mut Deposits) -> Result<(), StoreError> {
        while let Some(batch) = deposits.unsent.front() {
            let replica = &self.queues.replica;
            let number = deposits.sent + 1;
            let name = batch.name(replica, number);
            let arguments = vec![
                number.to_string().into(),
                name.clone().into(),
                batch.bytes.clone(),
            ];
            self.on_shelf::<bool>(DEPOSIT, &[format!("from/{replica}"), name], arguments)?;
            deposits.unsent.pop_front();
            deposits.sent = number;
        }
        Ok(())
    }

    pub fn inbox(&self) -> Result<Vec<(String, usize)>, StoreError> {
        let mut batches: Vec<(String, usize)> = self.on_shelf(LIST, &[], Vec::new())?;
        batches.sort_unstable();
        Ok(batches)
    }

    pub fn read_shelf(&self, names: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        let mut values = Vec::with_capacity(names.len());
        for some in names.chunks(ITEMS_IN_A_READ) {
            values.append(&mut self.on_shelf(READ, some, Vec::new())?);
        }
        Ok(values)
    }

    /// The token, unless another replica has the lease.
    pub fn take_lease(&self, job: Job) -> Result<Option<String>, StoreError> {
        let token = hex::encode(random::<8>().map_err(unavailable)?);
        let is_taken: bool = self.on_shelf(TAKE_LEASE, &[], lease_arguments(job, &token))?;
        Ok(is_taken.then_some(token))
    }

    pub fn end_lease(&self, job: Job, token: &str) -> Result<bool, StoreError> {
        self.on_shelf(END_LEASE, &[], lease_arguments(job, token))
    }

    pub fn write_shelf(&self, job: Job, token: &str, items: Vec<Item>) -> Result<(), StoreError> {
        let mut names = Vec::new();
        let mut arguments = lease_arguments(job, token);
        for (name, value) in items {
            arguments.extend([name.clone().into(), value.unwrap_or_default()]);
            names.push(name);
        }
        if self.on_shelf(WRITE, &names, arguments)? {
            Ok(())
        } else {
            Err(StoreError::Busy)
        }
    }
}
