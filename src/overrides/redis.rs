//! Run-time settings on Redis. Each change leaves the names that it touched under the version
//! before it, so a replica reads only what it has missed.

use super::table::Loading;
use crate::backend::redis::damaged;
use crate::counters::redis::RedisStore;
use crate::digest::Digest;
use crate::store::{Change, OverrideTable, StoreError};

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

/// A field is the owner's 32 hex digits and the setting's name. Its value is JSON, or empty if cleared.
fn read_change((field, json): (String, String)) -> Result<Change, StoreError> {
    let (digits, name) = field.split_at_checked(32).unwrap_or_default();
    let mut owner = Digest::default();
    hex::decode_to_slice(digits, &mut owner.0).map_err(damaged)?;
    let entry = (!json.is_empty()).then(|| serde_json::from_str(&json));
    Ok(Change {
        owner,
        name: name.into(),
        entry: entry.transpose().map_err(damaged)?,
    })
}

impl RedisStore {
    /// Brings `overrides` up to what Redis had when this was called, or later.
    pub async fn follow_overrides(&self, overrides: &OverrideTable) -> Result<(), StoreError> {
        let mut own = self.settings_version.lock().await;
        loop {
            let known = own.clone().unwrap_or_default();
            let (latest, mut reached, fields): (String, String, Vec<(String, String)>) = self
                .shared(READ_CHANGES, vec![known.clone().into()])
                .await?;
            if reached == known && known != latest {
                overrides.replace_all(self.read_all_overrides().await?);
                reached.clone_from(&latest);
            } else if !fields.is_empty() {
                let changes = fields
                    .into_iter()
                    .map(read_change)
                    .collect::<Result<_, _>>()?;
                overrides.change(changes, usize::MAX)?;
            }
            *own = Some(reached.clone()).filter(|version| !version.is_empty());
            if reached == latest {
                return Ok(());
            }
        }
    }

    /// In pages, so that neither Redis nor this thread is held up.
    async fn read_all_overrides(&self) -> Result<Loading, StoreError> {
        let mut loading = Loading::default();
        let mut cursor = String::from("0");
        loop {
            let (next, page): (String, Vec<(String, String)>) =
                self.shared(READ_ALL, vec![cursor.into()]).await?;
            for field in page {
                let Change { owner, entry, .. } = read_change(field)?;
                entry
                    .into_iter()
                    .for_each(|entry| loading.add(owner, entry));
            }
            if next == "0" {
                return Ok(loading);
            }
            cursor = next;
        }
    }

    pub async fn change_overrides(
        &self,
        changes: &[Change],
        most: usize,
    ) -> Result<(), StoreError> {
        self.seen.lock().check_format()?;
        // Random rather than counted, so that no version comes back after Redis loses its data.
        let version = hex::encode(crate::store::random::<8>().map_err(damaged)?);
        let mut arguments = vec![most.to_string().into(), version.into()];
        for Change { owner, name, entry } in changes {
            arguments.push([&owner.hex(), name.as_bytes()].concat());
            arguments.push(
                entry
                    .as_ref()
                    .map_or(Ok(Vec::new()), serde_json::to_vec)
                    .map_err(damaged)?,
            );
        }
        match self.shared(CHANGE, arguments).await? {
            true => Ok(()),
            false => Err(StoreError::TooManyOverrides),
        }
    }
}
