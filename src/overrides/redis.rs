//! Overrides on Redis. Each change leaves the names that it touched under the version before it, so
//! a replica reads only what it has missed.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::Mutex;

use super::entry::Change;
use super::interface::OverrideStore;
use super::table::{Loading, OverrideTable};
use crate::digest::Digest;
use crate::random::random;
use crate::store::StoreError;
use crate::store::connection::{Connection, damaged};

// `Connection::run_shared` says what the scripts' keys are.

/// Takes the cap, the new version, and then fields and their values. Returns whether they fit.
/// The latest 2,048 changes are kept, for an hour after the last.
const CHANGE: &str = "
local added, fields = 0, {}
for i = 3, #ARGV, 2 do
  fields[#fields + 1] = ARGV[i]
  if ARGV[i + 1] ~= '' then added = added + 1 - redis.call('HEXISTS', KEYS[2], ARGV[i]) end
end
if added > 0 and redis.call('HLEN', KEYS[2]) + added > tonumber(ARGV[1]) then return 0 end
local before = 'after:' .. (redis.call('HGET', KEYS[1], 'settings_version') or '')
redis.call('HSET', KEYS[1], 'settings_version', ARGV[2])
for i = 3, #ARGV, 2 do
  if ARGV[i + 1] == '' then redis.call('HDEL', KEYS[2], ARGV[i]) else redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1]) end
end
local place = ((redis.call('HGET', KEYS[4], 'place') or 0) + 1) % 2048
local oldest = redis.call('HGET', KEYS[4], place)
if oldest then redis.call('HDEL', KEYS[4], oldest) end
redis.call('HSET', KEYS[4], 'place', place, place, before, before, cmsgpack.pack(ARGV[2], fields))
redis.call('EXPIRE', KEYS[4], 3600)
return 1";

/// Returns the latest version, the one that it got to, and the fields as they are now. It gets
/// nowhere if the changes are no longer kept, or were made by Weir 0.1.
const READ_CHANGES: &str = "
local latest, version, found = redis.call('HGET', KEYS[1], 'settings_version') or '', ARGV[1], {}
while version ~= latest and #found < 1000 do
  local change = redis.call('HGET', KEYS[4], 'after:' .. version)
  if not change then break end
  local fields
  version, fields = cmsgpack.unpack(change)
  for _, field in ipairs(fields) do
    found[#found + 1] = field
    found[#found + 1] = redis.call('HGET', KEYS[2], field) or ''
  end
end
return {latest, version, found}";

const READ_ALL: &str = "return redis.call('HSCAN', KEYS[2], ARGV[1], 'COUNT', 500)";

/// A field of the hash and its value. The field is the owner's 32 hex digits and the override's
/// name. The value is JSON, or empty if it has been cleared.
type Field = (String, String);

/// The [`OverrideStore`] that replicas share.
pub struct RedisOverrides {
    connection: Arc<Connection>,
    table: Arc<OverrideTable>,
    /// The version that the table has; empty before the first change. Locked from reading changes
    /// to applying them, so that an older value never replaces a newer one.
    version: Mutex<String>,
}

fn read_change((field, json): Field) -> Result<Change, StoreError> {
    let (digits, name) = field.split_at_checked(32).unwrap_or_default();
    let mut owner = Digest::default();
    hex::decode_to_slice(digits, &mut owner.0).map_err(damaged)?;
    let mut change = Change::clear(owner, name);
    if !json.is_empty() {
        change.entry = Some(serde_json::from_str(&json).map_err(damaged)?);
    }
    Ok(change)
}

impl RedisOverrides {
    pub fn new(connection: Arc<Connection>, table: Arc<OverrideTable>) -> Self {
        Self {
            connection,
            table,
            version: Mutex::default(),
        }
    }

    /// Whether the table has the version that a heartbeat has read, and so needs no refreshing.
    pub async fn has_version(&self, version: &str) -> bool {
        *self.version.lock().await == version
    }

    /// In pages, so that neither Redis nor this thread is held up.
    async fn read_all(&self) -> Result<Loading, StoreError> {
        let mut loading = Loading::default();
        let mut cursor = String::from("0");
        loop {
            let (next, page): (String, Vec<Field>) = self
                .connection
                .run_shared(READ_ALL, vec![cursor.into()])
                .await?;
            for field in page {
                loading.add(read_change(field)?);
            }
            if next == "0" {
                return Ok(loading);
            }
            cursor = next;
        }
    }
}

#[async_trait]
impl OverrideStore for RedisOverrides {
    async fn commit(&self, changes: Vec<Change>, most: usize) -> Result<(), StoreError> {
        self.connection.check_format()?;
        // Random rather than counted, so that no version comes back after Redis loses its data.
        let version = hex::encode(random::<8>().map_err(damaged)?);
        let mut arguments = vec![most.to_string().into(), version.into()];
        for Change { owner, name, entry } in changes {
            arguments.push([&owner.hex(), name.as_bytes()].concat());
            arguments.push(match entry {
                Some(entry) => serde_json::to_vec(&entry).map_err(damaged)?,
                None => Vec::new(),
            });
        }
        let has_room: bool = self.connection.run_shared(CHANGE, arguments).await?;
        if has_room {
            Ok(())
        } else {
            Err(StoreError::TooManyOverrides)
        }
    }

    /// Redis's heartbeat has just read the version and refreshed if it had to, which saves a call.
    async fn follow(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn refresh(&self) -> Result<(), StoreError> {
        let mut own = self.version.lock().await;
        loop {
            let arguments = vec![own.clone().into()];
            let (latest, reached, fields): (String, String, Vec<Field>) =
                self.connection.run_shared(READ_CHANGES, arguments).await?;
            if reached == *own && reached != latest {
                // No chain of changes leads on from this version. Whatever changes during the
                // reading comes after `latest`, so the next refresh reads it again.
                self.table.replace_all(self.read_all().await?);
                *own = latest;
                return Ok(());
            }
            if !fields.is_empty() {
                let changes = fields
                    .into_iter()
                    .map(read_change)
                    .collect::<Result<_, _>>()?;
                // Whoever committed them has checked the cap.
                self.table.change(changes, usize::MAX)?;
            }
            *own = reached;
            if *own == latest {
                return Ok(());
            }
        }
    }
}
