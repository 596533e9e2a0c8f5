//! Redis as a back end, and what its replicas share besides the three stores: the time, the format
//! version, the generated signing key and the heaviest subjects.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use futures_util::future::join_all;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::interface::Backend;
use crate::clock::Clock;
use crate::counters::redis::RedisCounters;
use crate::limit::Millis;
use crate::overrides::{OverrideStore, RedisOverrides};
use crate::random::random;
use crate::store::connection::{Call, Connection, FORMAT, damaged, unavailable};
use crate::store::{Secret, SigningKeys, StoreError};

/// A time that took more milliseconds than this to arrive says little about the clock.
const SLOWEST_USEFUL_ANSWER: u128 = 50;

/// So many differently tagged keys would not all land on one of several servers.
const PLACES_TRIED: usize = 32;

/// Gets a key of any slot, and then `meta`.
const SEES_META: &str = "return redis.call('HEXISTS', KEYS[2], 'format')";

// `Connection::run_shared` says what the keys of the other scripts are.

const SET_SIGNING_KEY: &str = "return redis.call('HSET', KEYS[1], 'signing_key', ARGV[1])";

/// Takes the format and the signing key for a Redis that has none, and returns a [`Heartbeat`].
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

/// What a heartbeat has read.
struct Heartbeat {
    time: Millis,
    format: String,
    signing_key: Vec<u8>,
    /// Empty until an override has been set.
    overrides_version: String,
    /// Why Redis refused a write. Out of memory or demoted, it still answers reads.
    write_error: Option<String>,
}

/// Sends the heartbeats, which keep the connection, the clock, the signing key and the overrides current.
pub struct RedisBackend {
    pub connection: Arc<Connection>,
    pub counters: Arc<RedisCounters>,
    pub overrides: Arc<RedisOverrides>,
    pub signing_keys: Arc<SigningKeys>,
    /// The clock has been set by Redis's.
    pub has_time: AtomicBool,
}

impl RedisBackend {
    async fn read_heartbeat(&self) -> Result<Heartbeat, StoreError> {
        let arguments = vec![FORMAT.into(), self.signing_keys.current().to_vec()];
        let (time, format, signing_key, version, write_error): (_, _, _, Option<String>, _) =
            self.connection.run_shared(HEARTBEAT, arguments).await?;
        Ok(Heartbeat {
            time,
            format,
            signing_key,
            overrides_version: version.unwrap_or_default(),
            write_error,
        })
    }

    /// Takes over Redis's time, its signing key and any changed overrides.
    async fn take_over_shared(&self, clock: &Clock) -> Result<(), StoreError> {
        let sent = Instant::now();
        let beat = self.read_heartbeat().await?;
        // Replicas go by Redis's clock, so that they agree on when a window ends. It is set before
        // the format, which is what lets decisions go to Redis.
        if !self.has_time.swap(true, Relaxed) {
            clock.adopt(beat.time);
        } else if sent.elapsed().as_millis() < SLOWEST_USEFUL_ANSWER {
            clock.follow(beat.time);
        }
        self.connection.record_heartbeat(beat.time, beat.format);
        self.connection.check_format()?;
        self.signing_keys
            .adopt(Secret::try_from(&beat.signing_key[..]).map_err(damaged)?);
        if !self.overrides.has_version(&beat.overrides_version).await {
            self.overrides.refresh().await?;
        }
        self.check_single().await?;
        match beat.write_error {
            Some(error) => Err(unavailable(error)),
            None => Ok(()),
        }
    }

    /// Finds out whether Redis is a single primary, for a proxy or a sharded service may well call
    /// itself standalone. One primary has `meta` wherever a script's first key leads, and takes
    /// keys of two slots.
    async fn check_single(&self) -> Result<(), StoreError> {
        let connection = &self.connection;
        let tries = match connection.link.is_single() {
            None => PLACES_TRIED,
            // A service may be given more shards while it runs.
            Some(true) => 1,
            Some(false) => return Ok(()),
        };
        let first_home = u32::from_le_bytes(random().map_err(unavailable)?);
        let sees_meta = async |step: usize| {
            let elsewhere = connection.home_tag(first_home.wrapping_add(step as u32));
            let keys = vec![elsewhere.into(), connection.shared_key("meta").into()];
            let call = Call {
                source: SEES_META,
                hash: None,
                keys,
                arguments: Vec::new(),
            };
            connection.link.send::<bool>(&call).await
        };
        let answers = join_all((0..tries).map(sees_meta)).await;
        // A failure settles nothing here. The link notes a `CROSSSLOT` by itself.
        if answers.iter().any(|answer| matches!(answer, Ok(false))) {
            connection.link.set_single(false);
        } else if answers.iter().all(Result::is_ok) {
            connection.link.set_single(true);
        }
        Ok(())
    }
}

#[async_trait]
impl Backend for RedisBackend {
    fn name(&self) -> &'static str {
        "redis"
    }

    fn is_durable(&self) -> bool {
        true
    }

    fn is_shared(&self) -> bool {
        true
    }

    /// It goes on after `closing`, while the shutdown waits for the backlog.
    fn start(self: Arc<Self>, clock: Clock, _closing: CancellationToken) -> io::Result<()> {
        tokio::spawn(async move { self.counters.keep_catching_up(&clock).await });
        Ok(())
    }

    /// Also connects, or checks the connections.
    async fn heartbeat(&self, clock: &Clock) -> Result<(), StoreError> {
        // One failed node of a cluster must not keep the others from being used.
        let refreshed = self.connection.link.refresh().await;
        let beat = match self.take_over_shared(clock).await {
            // Start-up ends at this error, so no other may hide it.
            newer @ Err(StoreError::NewerFormat(_)) => newer,
            shared => refreshed.and(shared),
        };
        self.connection
            .trouble
            .record(self.name(), beat.as_ref().err());
        beat
    }

    async fn wants_heartbeat(&self) {
        self.connection.link.needs_refresh.notified().await;
    }

    fn trouble(&self) -> Option<String> {
        self.connection.trouble.current()
    }

    fn is_unreachable(&self) -> bool {
        self.connection.link.is_down()
    }

    fn share_signing_key(&self, key: Secret) -> Result<(), StoreError> {
        self.connection.block_on(|connection| async move {
            connection
                .run_shared::<i64>(SET_SIGNING_KEY, vec![key.into()])
                .await?;
            Ok(())
        })
    }

    async fn exchange_heaviest(&self, list: &[u8]) -> Result<Vec<Vec<u8>>, StoreError> {
        self.connection.check_format()?;
        let arguments = vec![self.connection.replica.clone().into(), list.into()];
        self.connection
            .run_shared(EXCHANGE_HEAVIEST, arguments)
            .await
    }
}
