//! One replica's connection to Redis or Valkey: alone, behind Sentinel or a proxy, or as a Cluster.
//! The counters, the overrides and the ledger share it.
//!
//! Every key is the prefix, a hash tag in braces, and a name. The tag decides the slot:
//! `{<home>}` for one subject's counters, `{shared}` for the overrides and what replicas tell each
//! other, and `{ledger}` for the ledger.

mod call;
mod discovery;
mod link;
mod node;
mod target;
mod topology;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use redis::FromRedisValue;
use tokio::time::Instant;

use super::error::StoreError;
use super::trouble::Trouble;
use crate::limit::{Millis, NEVER};
use crate::random::random;
pub use call::{Call, Failure, LONGEST_SILENCE, answered, unavailable, until};
pub use link::Link;
pub use target::RedisOptions;
use target::Target;
pub use topology::Kind;

/// The version of what Weir keeps in Redis.
pub const FORMAT: &str = "1";

/// The link to Redis, with what is needed to name keys there and to use them safely.
pub struct Connection {
    pub link: Link,
    pub prefix: String,
    /// Random for each process, so that a restarted replica never takes another's keys for its own.
    pub replica: String,
    pub trouble: Trouble,
    /// As the latest heartbeat found it. `None` until the first.
    format: Mutex<Option<String>>,
    clock: Mutex<ClockReading>,
}

/// At `taken`, Redis's clock showed `time` or later.
#[derive(Clone, Copy)]
pub struct ClockReading {
    pub taken: Instant,
    pub time: Millis,
}

/// The error for a value in the `{shared}` keys that makes no sense.
pub fn damaged(error: impl std::fmt::Display) -> StoreError {
    unavailable(format!("a stored setting cannot be read: {error}"))
}

impl Connection {
    /// Checks the options. The first heartbeat connects.
    pub fn new(options: &RedisOptions) -> io::Result<Self> {
        if options.prefix.contains(['{', '}']) {
            return Err(io::Error::other(
                "--redis-prefix cannot have { or }: every key would land in one slot",
            ));
        }
        let clock = ClockReading {
            taken: Instant::now(),
            time: NEVER,
        };
        Ok(Self {
            link: Link::new(Target::new(options)?, options.timeout.unwrap_or_default()),
            prefix: options.prefix.clone(),
            replica: hex::encode(random::<8>()?),
            trouble: Trouble::default(),
            format: Mutex::default(),
            clock: clock.into(),
        })
    }

    /// Notes what a heartbeat has just read.
    pub fn record_heartbeat(&self, time: Millis, format: String) {
        *self.clock.lock() = ClockReading {
            taken: Instant::now(),
            time,
        };
        *self.format.lock() = Some(format);
    }

    pub fn clock(&self) -> ClockReading {
        *self.clock.lock()
    }

    /// Comes before every write, so that an older Weir never spoils what a newer one has stored.
    pub fn check_format(&self) -> Result<(), StoreError> {
        match self.format.lock().as_deref() {
            Some(FORMAT) => Ok(()),
            Some(newer) => Err(StoreError::NewerFormat(newer.into())),
            None => Err(unavailable("not connected")),
        }
    }

    /// What every key of the subject with this home starts with.
    pub fn home_tag(&self, home: u32) -> String {
        format!("{}{{{home:08x}}}", self.prefix)
    }

    pub fn shared_key(&self, name: &str) -> String {
        format!("{}{{shared}}{name}", self.prefix)
    }

    /// Runs a script with the four shared keys:
    ///
    /// 1. `meta`: the format, the signing key, the overrides' version and the limits' periods;
    /// 2. `settings`: the overrides;
    /// 3. `notes`: each replica's heaviest subjects;
    /// 4. `changes`: the latest changes to the overrides.
    pub async fn run_shared<T: FromRedisValue>(
        &self,
        source: &str,
        arguments: Vec<Vec<u8>>,
    ) -> Result<T, StoreError> {
        let keys =
            ["meta", "settings", "notes", "changes"].map(|name| self.shared_key(name).into());
        let call = Call {
            source,
            hash: None,
            keys: keys.into(),
            arguments,
        };
        Ok(self.link.send(&call).await?)
    }

    /// For a thread that may block. The work runs on the runtime, which owns the sockets.
    pub fn block_on<T, Work>(
        self: &Arc<Self>,
        start: impl FnOnce(Arc<Self>) -> Work,
    ) -> Result<T, StoreError>
    where
        T: Send + 'static,
        Work: Future<Output = Result<T, StoreError>> + Send + 'static,
    {
        self.check_format()?;
        let runtime = tokio::runtime::Handle::try_current().map_err(unavailable)?;
        let task = runtime.spawn(start(self.clone()));
        runtime.block_on(task).map_err(unavailable)?
    }
}
