//! Keeps what Redis holds for longer, when a limit's period has grown. Redis remembers each limit's
//! period, so one replica does this for each change, even if it came with a restart.

use futures_util::future::try_join_all;

use super::RedisStore;
use super::export::scan;
use crate::digest::Digest;
use crate::limit::{LimitPeriod, Millis};
use crate::store::connection::link::Call;
use crate::store::{StoreError, lengthened};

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

#[derive(Default)]
pub struct Pending {
    /// Periods that Redis has not been told of.
    limit_periods: Vec<(Digest, LimitPeriod)>,
    /// Changes that this replica is to make.
    changes: Vec<(Millis, LimitPeriod)>,
}

impl RedisStore {
    pub fn set_periods(&self, limit_periods: &[(Digest, LimitPeriod)]) {
        self.lengthening.lock().limit_periods = limit_periods.into();
    }

    pub async fn lengthen(&self, now: Millis) -> Result<(), StoreError> {
        let limit_periods = self.lengthening.lock().limit_periods.clone();
        if !limit_periods.is_empty() {
            let arguments = limit_periods
                .iter()
                .flat_map(|(id, period)| [id.hex().into(), period.length.to_string().into()]);
            let before: Vec<Millis> = self.shared(SWAP_PERIODS, arguments.collect()).await?;
            let before: crate::store::Periods = limit_periods
                .iter()
                .map(|(id, _)| *id)
                .zip(before)
                .collect();
            let mut pending = self.lengthening.lock();
            pending
                .changes
                .extend(lengthened(&limit_periods, |id| before.get(&id).copied()));
            if pending.limit_periods == limit_periods {
                pending.limit_periods.clear();
            }
        }
        // Not tried again: a second pass would lengthen buckets twice.
        let changes = std::mem::take(&mut self.lengthening.lock().changes);
        for (from, to) in changes {
            self.lengthen_every_key(from, to, now)
                .await
                .inspect_err(|error| {
                    tracing::warn!(%error, "use from before a period grew may be forgotten early");
                })?;
        }
        Ok(())
    }

    async fn lengthen_every_key(
        &self,
        from: Millis,
        to: LimitPeriod,
        now: Millis,
    ) -> Result<(), StoreError> {
        let script = redis::Script::new(LENGTHEN);
        let arguments = [now, to.is_bucket.into(), from, to.length]
            .map(|number| number.to_string().into_bytes());
        let lengthen = async |key: Vec<u8>| {
            let call = Call {
                source: LENGTHEN,
                hash: Some(script.get_hash()),
                keys: vec![key],
                arguments: arguments.to_vec(),
            };
            self.queues.link.send::<i64>(&call).await
        };
        for mut connection in self.queues.link.connections()? {
            let mut cursor = 0;
            loop {
                let (next, counters) = scan(&mut connection, &self.queues.prefix, cursor).await?;
                try_join_all(counters.into_iter().map(lengthen)).await?;
                if next == 0 {
                    break;
                }
                cursor = next;
            }
        }
        Ok(())
    }
}
