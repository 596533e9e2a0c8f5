//! Saves the memory store to a redb file, behind the hot path.
//!
//! One row for each key would cost a B-tree insert for each change. Instead a save appends the
//! entries that changed in each group of shards, mostly as one row, and now and then replaces a
//! group's rows with a few that hold it whole. State carries its own expiry, so nothing records a
//! deletion.

mod folder;
pub mod ledger;
mod pace;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::counters::memory::{MemoryStore, SHARDS};
use crate::digest::Digest;
use crate::limit::{Millis, State};
use crate::overrides::table::{Loading, Override, OverrideTable};
use crate::store::{Key, Outbox, Periods, Secret, UsageBatch};
use folder::Folder;
pub use ledger::Reader;
use pace::Pace;

/// `seed` picks each key's shard; `signing_key` is the generated one; `periods` may be absent.
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// (group, sequence number) to `(Key, State)` pairs in postcard. Later pairs win.
const ENTRIES: TableDefinition<(u16, u64), &[u8]> = TableDefinition::new("entries");
/// Owner to its settings as a JSON list.
const OVERRIDES: TableDefinition<[u8; 16], &[u8]> = TableDefinition::new("settings");

/// Few enough that rows are cheap, and enough that rewriting one is brief. Part of the format.
const GROUPS: usize = 128;
/// Entries that one save may rewrite to shorten the file, so that no save takes long.
const COMPACTION_BUDGET: usize = 50_000;
/// A row ends with the shard that takes it past this many bytes, so that writing one is brief.
const FULL_ROW: usize = 128 << 10;
/// What a row costs beyond its entries, counted in entries.
const ROW_OVERHEAD: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("data folder {}: {problem}", folder.display())]
pub struct DiskError {
    folder: PathBuf,
    problem: String,
}

type Entries<'t> = redb::Table<'t, (u16, u64), &'static [u8]>;
type Failure = Box<dyn std::error::Error>;

pub struct Contents {
    pub memory: MemoryStore,
    pub overrides: OverrideTable,
    pub key: Secret,
    pub periods: Periods,
}

/// Where a save finds what has changed.
pub struct Unsaved<'s> {
    pub memory: &'s MemoryStore,
    pub overrides: &'s OverrideTable,
    /// Written with every save, since they describe its states.
    pub periods: Periods,
    pub key: Secret,
    pub outbox: Option<&'s dyn Outbox>,
    /// See [`crate::store::Store::together`].
    pub gate: &'s RwLock<()>,
}

/// What the file holds of one group.
#[derive(Clone, Copy, Default)]
struct Log {
    entries: usize,
    /// Changes were taken from memory and did not reach the file.
    is_behind: bool,
}

pub struct Disk {
    database: Reader,
    folder: Folder,
    pace: Pace,
    logs: Vec<Log>,
    sequence: u64,
    unsaved_overrides: BTreeSet<Digest>,
    unsaved_items: BTreeMap<String, Option<Vec<u8>>>,
    saved_key: Secret,
    /// Together these name the batches.
    run: String,
    deposited: u64,
}

impl Disk {
    pub fn open(path: &Path, max_keys: usize, now: Millis) -> Result<(Self, Contents), DiskError> {
        let open = || -> Result<_, Failure> {
            let folder = Folder::claim(path, initialize)?;
            let mut disk = Self {
                database: Reader::default(),
                folder,
                pace: Pace::default(),
                logs: vec![Log::default(); GROUPS],
                sequence: 0,
                unsaved_overrides: [].into(),
                unsaved_items: [].into(),
                saved_key: Secret::default(),
                run: hex::encode(crate::store::random::<8>()?),
                deposited: 0,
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
            *disk.database.0.lock() = Some(disk.folder.database(&disk.pace)?.into());
            disk.saved_key = contents.key;
            Ok((disk, contents))
        };
        open().map_err(|problem| DiskError {
            folder: path.into(),
            problem: problem.to_string(),
        })
    }

    fn load(
        &mut self,
        database: &Database,
        max_keys: usize,
        now: Millis,
    ) -> Result<Contents, Failure> {
        let read = database.begin_read()?;
        let meta = read.open_table(META)?;
        let field = |name| {
            Ok::<_, Failure>(
                meta.get(name)?
                    .ok_or(format!("no {name}"))?
                    .value()
                    .to_vec(),
            )
        };
        let memory = MemoryStore::new(
            max_keys,
            u64::from_le_bytes(field("seed")?[..].try_into()?),
            true,
        );
        for row in read.open_table(ENTRIES)?.iter()? {
            let (place, bytes) = row?;
            let (group, sequence) = place.value();
            let mut bytes = bytes.value();
            let log = self
                .logs
                .get_mut(usize::from(group))
                .ok_or("a group is out of range")?;
            log.entries = log.entries + ROW_OVERHEAD;
            self.sequence = self.sequence.max(sequence);
            while !bytes.is_empty() {
                let ((key, state), rest) = postcard::take_from_bytes::<(Key, State)>(bytes)?;
                memory.restore(key, state, now);
                bytes = rest;
                log.entries = log.entries + 1;
            }
        }
        (0..SHARDS).for_each(|shard| memory.lock(shard).save(false, |_| {}));

        let overrides = OverrideTable::default();
        let mut loading = Loading::default();
        for row in read.open_table(OVERRIDES)?.iter()? {
            let (owner, list) = row?;
            let list: Vec<Override> = serde_json::from_slice(list.value())?;
            list.into_iter()
                .for_each(|entry| loading.add(Digest(owner.value()), entry));
        }
        overrides.replace_all(loading);
        overrides.take_unsaved();
        let periods =
            field("periods").map_or(Ok(Periods::new()), |bytes| postcard::from_bytes(&bytes))?;
        Ok(Contents {
            memory,
            overrides,
            periods,
            key: field("signing_key")?[..].try_into()?,
        })
    }

    /// For up to `pauses_for`, it makes way for other threads every so often.
    pub fn save(&mut self, unsaved: &Unsaved<'_>, pauses_for: Duration) -> Result<(), DiskError> {
        self.pace.start(pauses_for);
        self.unsaved_overrides
            .append(&mut unsaved.overrides.take_unsaved());
        let memory = unsaved.memory;
        let mut batches = Vec::new();
        let Err(problem) = self.write(unsaved, &mut batches) else {
            return Ok(());
        };
        *self.database.0.lock() = None;
        // They may have landed, and their contents will come again.
        let names = self.names_of(&batches);
        self.unsaved_items
            .extend(names.into_iter().map(|name| (name, None)));
        unsaved.outbox.inspect(|outbox| outbox.give_back(batches));
        // Forgetting what changed lets idle keys be reclaimed; such groups are written whole later.
        for (group, log) in self.logs.iter_mut().enumerate() {
            shards_of(group)
                .for_each(|shard| memory.lock(shard).save(false, |_| log.is_behind = true));
        }
        Err(self.cannot_save(problem))
    }

    fn cannot_save(&self, problem: impl std::fmt::Display) -> DiskError {
        DiskError {
            folder: self.folder.path.clone(),
            problem: format!("cannot save: {problem}"),
        }
    }

    fn names_of(&self, batches: &[UsageBatch]) -> Vec<String> {
        let numbered = batches.iter().zip(self.deposited..);
        numbered
            .map(|(batch, number)| batch.name(&self.run, number))
            .collect()
    }

    fn write(
        &mut self,
        unsaved: &Unsaved<'_>,
        batches: &mut Vec<UsageBatch>,
    ) -> Result<(), Failure> {
        let Unsaved {
            memory,
            overrides,
            key,
            ..
        } = unsaved;
        let is_due = |(group, log): (usize, &Log)| {
            let (changed, live) = census(memory, group);
            log.is_behind || changed > 0 || is_bloated(*log, live)
        };
        let open = self.database.0.lock().clone();
        let is_saved = self.unsaved_overrides.is_empty()
            && self.saved_key == *key
            && unsaved.outbox.is_none_or(|outbox| outbox.is_empty());
        if open.is_some() && is_saved && !self.logs.iter().enumerate().any(is_due) {
            return Ok(());
        }
        let database = open.map_or_else(|| self.folder.database(&self.pace).map(Arc::new), Ok)?;
        let transaction = database.begin_write()?;
        let mut entries = transaction.open_table(ENTRIES)?;
        let mut logs = self.write_groups(&mut entries, memory)?;
        if let Some(outbox) = unsaved
            .outbox
            .filter(|outbox| !unsaved.is_apart_from(*outbox))
        {
            self.write_cut(&mut entries, unsaved, outbox, &mut logs)?;
            *batches = outbox.take();
        }
        drop(entries);
        let names = self.names_of(batches);
        let items = self
            .unsaved_items
            .iter()
            .map(|(name, value)| (name, value.as_ref()));
        let deposits = names
            .iter()
            .zip(batches.iter().map(|batch| Some(&batch.bytes)));
        ledger::put(&transaction, items.chain(deposits))?;
        let mut table = transaction.open_table(OVERRIDES)?;
        for owner in &self.unsaved_overrides {
            match overrides.of(*owner) {
                Some(list) => drop(table.insert(owner.0, &*serde_json::to_vec(&*list)?)?),
                None => drop(table.remove(owner.0)?),
            }
        }
        drop(table);
        let mut meta = transaction.open_table(META)?;
        meta.insert("periods", &*postcard::to_stdvec(&unsaved.periods)?)?;
        meta.insert("signing_key", &key[..])?;
        drop(meta);
        transaction.commit()?;
        self.logs = logs;
        self.saved_key = *key;
        *self.database.0.lock() = Some(database);
        self.deposited += batches.len() as u64;
        self.unsaved_overrides.clear();
        self.unsaved_items.clear();
        Ok(())
    }

    /// Adds what has changed during this save, up to one instant at which the outbox is cut too.
    /// That is why the ledger and the counters agree after a crash.
    fn write_cut(
        &mut self,
        table: &mut Entries<'_>,
        unsaved: &Unsaved<'_>,
        outbox: &dyn Outbox,
        logs: &mut [Log],
    ) -> Result<(), Failure> {
        let mut rows = vec![Vec::new(); GROUPS];
        let mut encoded = Ok(());
        let mut collect = || {
            for shard in 0..SHARDS {
                let group = shard * GROUPS / SHARDS;
                unsaved.memory.lock(shard).save(false, |entry| {
                    self.logs[group].is_behind = true;
                    logs[group].entries = logs[group].entries + 1;
                    if let Err(error) = postcard::to_io(entry, &mut rows[group]) {
                        encoded = Err(error);
                    }
                });
            }
        };
        // Decisions wait only for the second pass, which finds little.
        collect();
        let closed = unsaved.gate.write();
        collect();
        outbox.cut();
        drop(closed);
        for (group, row) in rows.iter().enumerate().filter(|(_, row)| !row.is_empty()) {
            self.sequence += 1;
            table.insert((group as u16, self.sequence), &**row)?;
            logs[group].entries += ROW_OVERHEAD;
        }
        Ok(encoded?)
    }

    /// Returns the logs as they will be once the transaction commits.
    fn write_groups(
        &mut self,
        table: &mut Entries<'_>,
        memory: &MemoryStore,
    ) -> Result<Vec<Log>, Failure> {
        let mut logs = self.logs.clone();
        let mut budget = COMPACTION_BUDGET;
        for (group, log) in logs.iter_mut().enumerate() {
            let (changed, live) = census(memory, group);
            let is_whole = log.is_behind
                || (budget > 0 && is_bloated(*log, live))
                || (changed > 0 && changed == live);
            if changed == 0 && !is_whole {
                continue;
            }
            self.logs[group].is_behind = true;
            if is_whole {
                table.retain_in((group as u16, 0)..=(group as u16, u64::MAX), |_, _| false)?;
                *log = Log::default();
                budget = budget.saturating_sub(live - changed);
            }
            log.entries += self.append(table, memory, group, is_whole)?;
        }
        Ok(logs)
    }

    /// Appends the group's unsaved entries, or `all`, and returns how much that adds to its log.
    fn append(
        &mut self,
        table: &mut Entries<'_>,
        memory: &MemoryStore,
        group: usize,
        all: bool,
    ) -> Result<usize, Failure> {
        let mut row = Vec::new();
        let mut added = 0;
        let mut encoded = Ok(());
        for shard in shards_of(group) {
            self.pace.keep();
            memory.lock(shard).save(all, |entry| {
                added += 1;
                if let Err(error) = postcard::to_io(entry, &mut row) {
                    encoded = Err(error);
                }
            });
            if row.len() >= FULL_ROW || (shard + 1 == shards_of(group).end && !row.is_empty()) {
                self.pace.keep();
                self.sequence += 1;
                table.insert((group as u16, self.sequence), &*row)?;
                added += ROW_OVERHEAD;
                row.clear();
            }
        }
        Ok(encoded.map(|()| added)?)
    }
}

impl Unsaved<'_> {
    /// Whether no charge so far has anything in the outbox, or on its way there.
    fn is_apart_from(&self, outbox: &dyn Outbox) -> bool {
        let _closed = self.gate.write();
        outbox.is_empty()
    }
}

fn shards_of(group: usize) -> std::ops::Range<usize> {
    group * SHARDS / GROUPS..(group + 1) * SHARDS / GROUPS
}

/// How many of a group's entries are unsaved, and how many it has.
fn census(memory: &MemoryStore, group: usize) -> (usize, usize) {
    let shards = shards_of(group).map(|shard| memory.lock(shard));
    shards.fold((0, 0), |(changed, live), shard| {
        (changed + shard.unsaved_count(), live + shard.len())
    })
}

fn is_bloated(log: Log, live: usize) -> bool {
    log.entries > 2 * live + 8 * ROW_OVERHEAD
}

fn initialize(database: &Database) -> Result<(), Failure> {
    let transaction = database.begin_write()?;
    let mut meta = transaction.open_table(META)?;
    meta.insert("seed", &crate::store::random::<8>()?[..])?;
    meta.insert("signing_key", &crate::store::random::<32>()?[..])?;
    drop((
        meta,
        transaction.open_table(ENTRIES)?,
        transaction.open_table(OVERRIDES)?,
    ));
    Ok(transaction.commit()?)
}
