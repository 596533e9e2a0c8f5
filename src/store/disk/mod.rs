//! Saves the memory store to a redb file, behind the hot path.
//!
//! One row for each key would cost a B-tree insert for each change. Instead a save appends one
//! row for each shard, holding the entries that changed, and now and then replaces a shard's rows
//! with one that holds it whole. State carries its own expiry, so nothing records a deletion.

mod folder;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::memory::{MemoryStore, SHARDS};
use super::settings::{Loading, Setting, Settings};
use super::{Key, Secret};
use crate::digest::Digest;
use crate::limit::{Millis, State};
use folder::Folder;

/// `seed` picks each key's shard; `signing_key` is the generated one.
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// (shard, sequence number) to `(Key, State)` pairs in postcard. Later pairs win.
const ENTRIES: TableDefinition<(u16, u64), &[u8]> = TableDefinition::new("entries");
/// Owner to its settings as a JSON list.
const SETTINGS: TableDefinition<[u8; 16], &[u8]> = TableDefinition::new("settings");

/// Entries that one save may rewrite to shorten the file, so that no save takes long.
const COMPACTION_BUDGET: usize = 50_000;
/// What a row costs beyond its entries, counted in entries.
const ROW_OVERHEAD: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("data folder {}: {problem}", folder.display())]
pub struct DiskError {
    folder: PathBuf,
    problem: String,
}

type Failure = Box<dyn std::error::Error>;

pub struct Contents {
    pub memory: MemoryStore,
    pub settings: Settings,
    pub key: Secret,
}

/// What the file holds of one shard.
#[derive(Clone, Copy, Default)]
struct Log {
    entries: usize,
    /// Changes were taken from memory and did not reach the file.
    is_behind: bool,
}

pub struct Disk {
    /// `None` after a failed write, until the file can be opened again.
    database: Option<Database>,
    folder: Folder,
    logs: Vec<Log>,
    sequence: u64,
    unsaved_settings: BTreeSet<Digest>,
}

impl Disk {
    pub fn open(path: &Path, max_keys: usize, now: Millis) -> Result<(Self, Contents), DiskError> {
        let open = || -> Result<_, Failure> {
            let folder = Folder::claim(path, initialize)?;
            let mut disk = Self {
                database: None,
                folder,
                logs: vec![Log::default(); SHARDS],
                sequence: 0,
                unsaved_settings: [].into(),
            };
            let damaged = |error| {
                format!(
                    "it is damaged ({error}); restore it from a backup, or move it away to start empty"
                )
            };
            // Read without writing, so that a damaged file stays as it was found.
            let contents = disk
                .folder
                .inspect()
                .and_then(|file| disk.load(&file, max_keys, now))
                .map_err(damaged)?;
            disk.database = Some(disk.folder.database()?);
            Ok((disk, contents))
        };
        open().map_err(|problem| DiskError { folder: path.into(), problem: problem.to_string() })
    }

    fn load(
        &mut self,
        database: &Database,
        max_keys: usize,
        now: Millis,
    ) -> Result<Contents, Failure> {
        let read = database.begin_read()?;
        let meta = read.open_table(META)?;
        let field =
            |name| Ok::<_, Failure>(meta.get(name)?.ok_or(format!("no {name}"))?.value().to_vec());
        let memory =
            MemoryStore::new(max_keys, u64::from_le_bytes(field("seed")?[..].try_into()?), true);
        for row in read.open_table(ENTRIES)?.iter()? {
            let (place, bytes) = row?;
            let ((shard, sequence), mut bytes) = (place.value(), bytes.value());
            let log = self.logs.get_mut(usize::from(shard)).ok_or("a shard is out of range")?;
            (log.entries, self.sequence) =
                (log.entries + ROW_OVERHEAD, self.sequence.max(sequence));
            while !bytes.is_empty() {
                let ((key, state), rest) = postcard::take_from_bytes::<(Key, State)>(bytes)?;
                memory.restore(key, state, now);
                (bytes, log.entries) = (rest, log.entries + 1);
            }
        }
        (0..SHARDS).for_each(|shard| memory.lock(shard).save(false, |_| {}));

        let (settings, mut loading) = (Settings::default(), Loading::default());
        for row in read.open_table(SETTINGS)?.iter()? {
            let (owner, list) = row?;
            let list: Vec<Setting> = serde_json::from_slice(list.value())?;
            list.into_iter().for_each(|setting| loading.add(Digest(owner.value()), setting));
        }
        settings.replace_all(loading);
        settings.take_unsaved();
        Ok(Contents { memory, settings, key: field("signing_key")?[..].try_into()? })
    }

    pub fn save(&mut self, memory: &MemoryStore, settings: &Settings) -> Result<(), DiskError> {
        self.unsaved_settings.append(&mut settings.take_unsaved());
        let Err(problem) = self.write(memory, settings) else { return Ok(()) };
        // Forgetting what changed lets idle keys be reclaimed; such shards are written whole later.
        for (index, log) in self.logs.iter_mut().enumerate() {
            memory.lock(index).save(false, |_| log.is_behind = true);
        }
        Err(DiskError {
            folder: self.folder.path.clone(),
            problem: format!("cannot save: {problem}"),
        })
    }

    fn write(&mut self, memory: &MemoryStore, settings: &Settings) -> Result<(), Failure> {
        let is_due = |(index, log): (usize, &Log)| {
            let shard = memory.lock(index);
            log.is_behind || shard.unsaved_count() > 0 || is_bloated(*log, shard.len())
        };
        if self.unsaved_settings.is_empty() && !self.logs.iter().enumerate().any(is_due) {
            return Ok(());
        }
        let database = self.database.take().map_or_else(|| self.folder.database(), Ok)?;
        let transaction = database.begin_write()?;
        let logs = self.write_shards(&mut transaction.open_table(ENTRIES)?, memory)?;
        let mut table = transaction.open_table(SETTINGS)?;
        for owner in &self.unsaved_settings {
            match settings.of(*owner) {
                Some(list) => drop(table.insert(owner.0, &*serde_json::to_vec(&*list)?)?),
                None => drop(table.remove(owner.0)?),
            }
        }
        drop(table);
        transaction.commit()?;
        (self.logs, self.database) = (logs, Some(database));
        self.unsaved_settings.clear();
        Ok(())
    }

    /// Returns the logs as they will be once the transaction commits.
    fn write_shards(
        &mut self,
        table: &mut redb::Table<'_, (u16, u64), &'static [u8]>,
        memory: &MemoryStore,
    ) -> Result<Vec<Log>, Failure> {
        self.sequence += 1;
        let (mut logs, mut budget, mut bytes) = (self.logs.clone(), COMPACTION_BUDGET, Vec::new());
        for (index, log) in logs.iter_mut().enumerate() {
            let mut shard = memory.lock(index);
            let (changed, unchanged) = (shard.unsaved_count(), shard.len() - shard.unsaved_count());
            let is_whole = log.is_behind
                || (budget > 0 && is_bloated(*log, shard.len()))
                || (changed > 0 && unchanged == 0);
            if changed == 0 && !is_whole {
                continue;
            }
            self.logs[index].is_behind = true;
            let mut encoded = Ok(());
            bytes.clear();
            shard.save(is_whole, |entry| {
                encoded = encoded.clone().and(postcard::to_io(entry, &mut bytes).map(drop))
            });
            drop(shard);
            encoded?;
            let index = index as u16;
            if is_whole {
                table.retain_in((index, 0)..(index, self.sequence), |_, _| false)?;
                (*log, budget) = (
                    Log { entries: unchanged, is_behind: false },
                    budget.saturating_sub(unchanged),
                );
            }
            if !bytes.is_empty() {
                table.insert((index, self.sequence), &*bytes)?;
                log.entries += changed + ROW_OVERHEAD;
            }
        }
        Ok(logs)
    }
}

fn is_bloated(log: Log, live: usize) -> bool {
    log.entries > 2 * live + 8 * ROW_OVERHEAD
}

fn initialize(database: &Database) -> Result<(), Failure> {
    let transaction = database.begin_write()?;
    let mut meta = transaction.open_table(META)?;
    meta.insert("seed", &super::random::<8>()?[..])?;
    meta.insert("signing_key", &super::random::<32>()?[..])?;
    drop((meta, transaction.open_table(ENTRIES)?, transaction.open_table(SETTINGS)?));
    Ok(transaction.commit()?)
}
