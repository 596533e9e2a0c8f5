//! Keeps what Redis holds for longer, when a limit's period has grown. Redis remembers each limit's
//! period, so one replica does this for each change, even if it came with a restart.

use std::sync::Arc;

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::export::scan;
use crate::counters::periods::{Growth, NamedPeriod, Periods, grown};
use crate::limit::Millis;
use crate::store::StoreError;
use crate::store::connection::{Call, Connection};

/// Stores each limit's period, and returns the one that it had, or zero.
const SWAP_PERIODS: &str = "
local before = {}
for i = 1, #ARGV, 2 do
  before[#before + 1] = tonumber(redis.call('HGET', KEYS[1], 'per:' .. ARGV[i])) or 0
  redis.call('HSET', KEYS[1], 'per:' .. ARGV[i], ARGV[i + 1])
end
return before";

/// Mirrors `State::lengthen`. Only buckets and sliding windows have a number in third place, a
/// fourth field and an expiry.
const LENGTHEN: &str = "
local now, is_bucket, from, to = tonumber(ARGV[1]), ARGV[2] == '1', tonumber(ARGV[3]), tonumber(ARGV[4])
local stored = redis.call('GET', KEYS[1])
if not stored then return 0 end
local s, in_whole_units = cmsgpack.unpack(stored)
if s[1] <= now or s[1] >= 2^53 - 1 or not s[4] or type(s[3]) ~= 'number' then return 0 end
if is_bucket and #s == 4 then
  s[1] = math.min(s[3] + math.ceil((s[1] - s[3]) * to / from), 2^52)
elseif not is_bucket and s[#s - 1] + from == s[1] then
  s[1] = s[#s - 1] + to
else
  return 0
end
redis.call('SET', KEYS[1], in_whole_units and cmsgpack.pack(s, true) or cmsgpack.pack(s), 'PX', string.format('%d', s[1] - now + 10000))
return 1";

/// Carries the periods of the policies in force to Redis, in the background.
pub struct Lengthener {
    connection: Arc<Connection>,
    /// Periods that Redis has not been told of.
    untold: Mutex<Vec<NamedPeriod>>,
}

impl Lengthener {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self {
            connection,
            untold: Mutex::default(),
        }
    }

    pub fn set_periods(&self, periods: &[NamedPeriod]) {
        *self.untold.lock() = periods.into();
    }

    /// Tells Redis of any new periods, and lengthens its states where one has grown.
    pub async fn lengthen(&self, now: Millis) -> Result<(), StoreError> {
        let periods = self.untold.lock().clone();
        if periods.is_empty() {
            return Ok(());
        }
        let before = self.swap_periods(&periods).await?;
        {
            // A reload may have brought others meanwhile.
            let mut untold = self.untold.lock();
            if *untold == periods {
                untold.clear();
            }
        }
        for growth in grown(&before, &periods) {
            // Not tried again: a second pass would lengthen buckets twice.
            if let Err(error) = self.lengthen_every_key(growth, now).await {
                tracing::warn!(%error, "use from before a period grew may be forgotten early");
                return Err(error);
            }
        }
        Ok(())
    }

    async fn swap_periods(&self, periods: &[NamedPeriod]) -> Result<Periods, StoreError> {
        let mut arguments = Vec::new();
        for named in periods {
            arguments.push(named.limit.hex().into());
            arguments.push(named.period.length.to_string().into());
        }
        let before: Vec<Millis> = self.connection.run_shared(SWAP_PERIODS, arguments).await?;
        Ok(periods
            .iter()
            .map(|named| named.limit)
            .zip(before)
            .collect())
    }

    /// A key does not tell which limit it belongs to, so the script looks at every counter.
    async fn lengthen_every_key(&self, growth: Growth, now: Millis) -> Result<(), StoreError> {
        let Connection { link, prefix, .. } = &*self.connection;
        let script = redis::Script::new(LENGTHEN);
        let numbers = [
            now,
            growth.to.is_bucket.into(),
            growth.from,
            growth.to.length,
        ];
        let arguments = numbers.map(|number| number.to_string().into_bytes());
        let lengthen = async |key: Vec<u8>| {
            let call = Call {
                source: LENGTHEN,
                hash: Some(script.get_hash()),
                keys: vec![key],
                arguments: arguments.to_vec(),
            };
            link.send::<i64>(&call).await
        };
        for mut node in link.connections()? {
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let found = scan(&mut node, prefix, from).await?;
                try_join_all(found.names.into_iter().map(lengthen)).await?;
                cursor = found.next;
            }
        }
        Ok(())
    }
}
