//! What replicas share besides counters: the time, the format version, the generated signing
//! key and the heaviest subjects.

use futures_util::future::join_all;
use redis::FromRedisValue;
use tokio::time::Instant;

use crate::clock::Clock;
use crate::counters::redis::RedisStore;
use crate::limit::Millis;
use crate::store::connection::link::{Call, unavailable};
use crate::store::{OverrideTable, Secret, SigningKeys, StoreError};

const FORMAT: &str = "1";
/// A time that took longer than this to arrive says little about the clock.
const SLOWEST_USEFUL_ANSWER: u128 = 50;

/// So many differently tagged keys would not all land on one of several servers.
const PLACES_TRIED: usize = 32;

/// Gets a key of any slot, and then `meta`.
const SEES_META: &str = "return redis.call('HEXISTS', KEYS[2], 'format')";

// Each other script gets the keys `meta`, `overrides`, `notes` (the heaviest subjects) and `changes`.
const HEARTBEAT: &str = "
    if redis.call('HEXISTS', KEYS[1], 'format') == 0 then
      redis.call('HSET', KEYS[1], 'format', ARGV[1], 'signing_key', ARGV[2])
    end
    local time, meta = redis.call('TIME'), redis.call('HMGET', KEYS[1], 'format', 'signing_key', 'settings_version')
    local written = redis.pcall('HSET', KEYS[1], 'heartbeat', time[1])
    return {time[1] * 1000 + math.floor(time[2] / 1000), meta[1], meta[2], meta[3], type(written) == 'table' and written.err}";
/// A list starts with its ten-digit Unix time, and is dropped after a minute.
const EXCHANGE_HEAVIEST: &str = "
    local now, others = redis.call('TIME')[1], {}
    redis.call('HSET', KEYS[3], ARGV[1], now .. ARGV[2])
    redis.call('EXPIRE', KEYS[3], 60)
    local notes = redis.call('HGETALL', KEYS[3])
    for i = 1, #notes, 2 do
      if notes[i + 1]:sub(1, 10) + 60 < now + 0 then redis.call('HDEL', KEYS[3], notes[i])
      elseif notes[i] ~= ARGV[1] then others[#others + 1] = notes[i + 1]:sub(11) end
    end
    return others";

/// What the last heartbeat found.
#[derive(Default)]
pub struct Seen {
    format: Option<String>,
    has_time: bool,
}

impl Seen {
    pub fn check_format(&self) -> Result<(), StoreError> {
        match self.format.as_deref() {
            Some(FORMAT) => Ok(()),
            Some(newer) => Err(StoreError::NewerFormat(newer.into())),
            None => Err(StoreError::Unavailable("not connected".into())),
        }
    }
}

pub fn damaged(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(format!("a stored setting cannot be read: {error}"))
}

impl RedisStore {
    pub async fn shared<T: FromRedisValue>(
        &self,
        source: &str,
        arguments: Vec<Vec<u8>>,
    ) -> Result<T, StoreError> {
        let keys = ["meta", "settings", "notes", "changes"].map(|name| self.shared_key(name));
        Ok(self
            .queues
            .link
            .send(&Call {
                source,
                hash: None,
                keys: keys.into(),
                arguments,
            })
            .await?)
    }

    pub fn shared_key(&self, name: &str) -> Vec<u8> {
        format!("{}{{shared}}{name}", self.queues.prefix).into()
    }

    /// A proxy or a sharded service may well call itself standalone. One primary has `meta` wherever
    /// a script's first key leads, and takes keys of two slots. It is tried again at every heartbeat.
    async fn check_single(&self) -> Result<(), StoreError> {
        let link = &self.queues.link;
        let tries = link.is_single().map_or(PLACES_TRIED, usize::from);
        let first = u32::from_le_bytes(crate::store::random().map_err(unavailable)?);
        let sees_meta = async |step: usize| {
            let keys = vec![
                self.queues.tag(first.wrapping_add(step as u32)).into(),
                self.shared_key("meta"),
            ];
            link.send::<bool>(&Call {
                source: SEES_META,
                hash: None,
                keys,
                arguments: Vec::new(),
            })
            .await
        };
        let answers = join_all((0..tries).map(sees_meta)).await;
        if answers.iter().any(|answer| matches!(answer, Ok(false))) {
            link.set_single(false);
        } else if tries > 0 && answers.iter().all(Result::is_ok) {
            link.set_single(true);
        }
        Ok(())
    }

    pub async fn heartbeat(
        &self,
        clock: &Clock,
        key: &SigningKeys,
        overrides: &OverrideTable,
    ) -> Result<(), StoreError> {
        // One failed node of a cluster must not keep the others from being used.
        let refreshed = self.queues.link.refresh().await;
        let shared = self.take_over_shared(clock, key, overrides).await;
        if matches!(shared, Err(StoreError::NewerFormat(_))) {
            shared
        } else {
            refreshed.and(shared)
        }
    }

    async fn take_over_shared(
        &self,
        clock: &Clock,
        key: &SigningKeys,
        overrides: &OverrideTable,
    ) -> Result<(), StoreError> {
        let sent = Instant::now();
        let (time, format, shared_key, version, unwritten): (
            Millis,
            String,
            Vec<u8>,
            Option<String>,
            Option<String>,
        ) = self
            .shared(HEARTBEAT, vec![FORMAT.into(), key.current().to_vec()])
            .await?;
        *self.queues.clock.lock() = (Instant::now(), time);
        {
            let mut seen = self.seen.lock();
            if !std::mem::replace(&mut seen.has_time, true) {
                clock.adopt(time);
            } else if sent.elapsed().as_millis() < SLOWEST_USEFUL_ANSWER {
                clock.follow(time);
            }
            seen.format = Some(format);
            seen.check_format()?;
        }
        key.adopt(Secret::try_from(&shared_key[..]).map_err(damaged)?);
        if *self.settings_version.lock().await != version {
            self.follow_overrides(overrides).await?;
        }
        self.check_single().await?;
        // Out of memory or demoted, Redis still answers reads.
        unwritten.map_or(Ok(()), |error| Err(unavailable(error)))
    }

    pub async fn exchange_heaviest(&self, list: &[u8]) -> Result<Vec<Vec<u8>>, StoreError> {
        self.seen.lock().check_format()?;
        self.shared(
            EXCHANGE_HEAVIEST,
            vec![self.queues.replica.clone().into(), list.into()],
        )
        .await
    }
}
