//! The counters in the file.
//!
//! One row for each key would cost a B-tree insert for each change. Instead a save appends the
//! entries that changed in each group of shards, mostly as one row, and now and then replaces a
//! group's rows with a few that hold it whole. State carries its own expiry, so nothing records a
//! deletion.

use std::ops::Range;

use redb::{ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use super::folder::Failure;
use super::pace::Pace;
use crate::counters::memory::MemoryCounters;
use crate::counters::{Key, SHARDS};
use crate::ledger::Journal;
use crate::limit::{Millis, State};

/// (group, sequence number) to `(Key, State)` pairs in postcard. Later pairs win.
pub const ENTRIES: TableDefinition<(u16, u64), &[u8]> = TableDefinition::new("entries");

/// Few enough that rows are cheap, and enough that rewriting one is brief. Part of the format.
const GROUPS: usize = 128;
/// Entries that one save may rewrite to shorten the file, so that no save takes long.
const COMPACTION_BUDGET: usize = 50_000;
/// A row ends with the shard that takes it past this many bytes, so that writing one is brief.
const FULL_ROW: usize = 128 << 10;
/// What a row costs beyond its entries, counted in entries.
const ROW_OVERHEAD: usize = 8;

type Table<'t> = redb::Table<'t, (u16, u64), &'static [u8]>;

/// What the file holds of the counters.
pub struct CounterLog {
    groups: Vec<Group>,
    /// The number of the latest row.
    pub sequence: u64,
}

/// What the file holds of one group.
#[derive(Clone, Copy, Default)]
struct Group {
    /// How many entries its rows have, outdated ones included.
    entries: usize,
    /// Changes were taken from memory and have not been committed, so it must be written whole.
    is_behind: bool,
}

/// What memory holds of one group.
struct Census {
    unsaved: usize,
    live: usize,
}

/// Adds the counters to one transaction.
pub struct CounterWriter<'w> {
    log: &'w mut CounterLog,
    memory: &'w MemoryCounters,
    pace: &'w Pace,
    table: Table<'w>,
    /// The groups as they will be once the transaction commits.
    written: Vec<Group>,
}

/// Give this to [`CounterLog::commit`] once the transaction has committed.
pub struct Written(Vec<Group>);

fn shards_of(group: usize) -> Range<usize> {
    group * SHARDS / GROUPS..(group + 1) * SHARDS / GROUPS
}

fn census(memory: &MemoryCounters, group: usize) -> Census {
    let mut census = Census {
        unsaved: 0,
        live: 0,
    };
    for shard in shards_of(group) {
        let shard = memory.lock(shard);
        census.unsaved += shard.unsaved_count();
        census.live += shard.len();
    }
    census
}

/// Appends a shard's unsaved entries to `row`, or `all` of them, and returns how many.
fn take_entries(
    memory: &MemoryCounters,
    shard: usize,
    all: bool,
    row: &mut Vec<u8>,
) -> postcard::Result<usize> {
    let mut count = 0;
    let mut encoded = Ok(());
    memory.lock(shard).save(all, |entry| {
        count += 1;
        if let Err(error) = postcard::to_io(entry, &mut *row) {
            encoded = Err(error);
        }
    });
    encoded.map(|()| count)
}

impl Group {
    /// Whether more than half of it is outdated.
    fn is_bloated(self, census: &Census) -> bool {
        self.entries > 2 * census.live + 8 * ROW_OVERHEAD
    }
}

impl CounterLog {
    /// Puts in `memory` the entries that are live at `now`.
    pub fn load(
        transaction: &ReadTransaction,
        memory: &MemoryCounters,
        now: Millis,
    ) -> Result<Self, Failure> {
        let mut log = Self {
            groups: vec![Group::default(); GROUPS],
            sequence: 0,
        };
        for row in transaction.open_table(ENTRIES)?.iter()? {
            let (place, bytes) = row?;
            let (group, sequence) = place.value();
            let group = log
                .groups
                .get_mut(usize::from(group))
                .ok_or("a group is out of range")?;
            group.entries += ROW_OVERHEAD;
            log.sequence = log.sequence.max(sequence);
            let mut bytes = bytes.value();
            while !bytes.is_empty() {
                let ((key, state), rest) = postcard::take_from_bytes::<(Key, State)>(bytes)?;
                memory.restore(key, state, now);
                bytes = rest;
                group.entries += 1;
            }
        }
        // Restoring has marked the entries as unsaved, though they come from the file.
        for shard in 0..SHARDS {
            memory.lock(shard).save(false, |_| {});
        }
        Ok(log)
    }

    pub fn needs_saving(&self, memory: &MemoryCounters) -> bool {
        self.groups.iter().enumerate().any(|(number, group)| {
            let census = census(memory, number);
            group.is_behind || census.unsaved > 0 || group.is_bloated(&census)
        })
    }

    pub fn writer<'w>(
        &'w mut self,
        transaction: &'w WriteTransaction,
        memory: &'w MemoryCounters,
        pace: &'w Pace,
    ) -> Result<CounterWriter<'w>, Failure> {
        let table = transaction.open_table(ENTRIES)?;
        Ok(CounterWriter {
            written: self.groups.clone(),
            log: self,
            memory,
            pace,
            table,
        })
    }

    pub fn commit(&mut self, written: Written) {
        self.groups = written.0;
    }

    /// After a failed save. An unsaved entry is never swept, so forgetting what has changed lets
    /// idle keys be reclaimed. Such groups are written whole later.
    pub fn forget_changes(&mut self, memory: &MemoryCounters) {
        for (number, group) in self.groups.iter_mut().enumerate() {
            for shard in shards_of(number) {
                memory.lock(shard).save(false, |_| group.is_behind = true);
            }
        }
    }
}

impl CounterWriter<'_> {
    /// Writes each group's changes, or the group whole. Decisions go on meanwhile.
    pub fn write_groups(&mut self) -> Result<(), Failure> {
        let mut budget = COMPACTION_BUDGET;
        for number in 0..GROUPS {
            let group = self.written[number];
            let census = census(self.memory, number);
            let has_all_changed = census.unsaved > 0 && census.unsaved == census.live;
            let is_whole =
                group.is_behind || has_all_changed || (budget > 0 && group.is_bloated(&census));
            if census.unsaved == 0 && !is_whole {
                continue;
            }
            // Memory is about to forget these changes, so this stays set unless the save commits.
            self.log.groups[number].is_behind = true;
            if is_whole {
                let rows = (number as u16, 0)..=(number as u16, u64::MAX);
                self.table.retain_in(rows, |_, _| false)?;
                self.written[number] = Group::default();
                budget = budget.saturating_sub(census.live - census.unsaved);
            }
            self.append_group(number, is_whole)?;
        }
        Ok(())
    }

    /// Appends the group's unsaved entries, or `all`.
    fn append_group(&mut self, number: usize, all: bool) -> Result<(), Failure> {
        let mut row = Vec::new();
        let shards = shards_of(number);
        for shard in shards.clone() {
            self.pace.keep();
            self.written[number].entries += take_entries(self.memory, shard, all, &mut row)?;
            let is_last = shard + 1 == shards.end;
            if row.len() >= FULL_ROW || (is_last && !row.is_empty()) {
                self.pace.keep();
                self.append_row(number, &row)?;
                row.clear();
            }
        }
        Ok(())
    }

    fn append_row(&mut self, number: usize, row: &[u8]) -> Result<(), Failure> {
        self.log.sequence += 1;
        self.table.insert((number as u16, self.log.sequence), row)?;
        self.written[number].entries += ROW_OVERHEAD;
        Ok(())
    }

    /// Adds what has changed during this save, up to one instant at which the journal is cut too.
    /// That is why the ledger and the counters agree after a crash.
    pub fn write_up_to_cut(&mut self, journal: &Journal) -> Result<(), Failure> {
        let mut rows = vec![Vec::new(); GROUPS];
        // Two passes, so that decisions wait only for the second, which finds little.
        self.take_changes(&mut rows)?;
        journal.between_transactions(|| {
            let taken = self.take_changes(&mut rows);
            journal.cut();
            taken
        })?;
        for (number, row) in rows.iter().enumerate() {
            if !row.is_empty() {
                self.append_row(number, row)?;
            }
        }
        Ok(())
    }

    /// Appends each group's unsaved entries to its row, with no pause and no write.
    fn take_changes(&mut self, rows: &mut [Vec<u8>]) -> postcard::Result<()> {
        for (number, row) in rows.iter_mut().enumerate() {
            for shard in shards_of(number) {
                let taken = take_entries(self.memory, shard, false, row);
                // Memory has forgotten them, so this stays set unless the save commits.
                if taken != Ok(0) {
                    self.log.groups[number].is_behind = true;
                }
                self.written[number].entries += taken?;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Written {
        Written(self.written)
    }
}
