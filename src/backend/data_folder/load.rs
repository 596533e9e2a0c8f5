//! Makes a new file, and reads one into memory.

use std::sync::Arc;

use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition};

use super::counters::{CounterLog, ENTRIES};
use super::folder::{Failure, Folder};
use crate::counters::memory::{Caps, MemoryCounters};
use crate::digest::Digest;
use crate::ledger::Journal;
use crate::limit::Millis;
use crate::overrides::{Change, Loading, Override, OverrideTable};
use crate::random::random;
use crate::store::SigningKeys;

/// `seed` picks each key's shard; `signing_key` is the generated one; `periods` may be absent.
pub const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// Each owner's overrides as a JSON list. The table's name is part of the format.
pub const OVERRIDES: TableDefinition<[u8; 16], &[u8]> = TableDefinition::new("settings");

/// What is in memory, and is saved.
pub struct State {
    pub counters: Arc<MemoryCounters>,
    pub overrides: Arc<OverrideTable>,
    pub journal: Arc<Journal>,
    pub signing_keys: Arc<SigningKeys>,
}

/// What reading the file gives.
pub struct Loaded {
    pub state: State,
    /// How the file holds the counters.
    pub log: CounterLog,
}

pub fn initialize(database: &Database) -> Result<(), Failure> {
    let transaction = database.begin_write()?;
    {
        let mut meta = transaction.open_table(META)?;
        meta.insert("seed", &random::<8>()?[..])?;
        meta.insert("signing_key", &random::<32>()?[..])?;
    }
    // Opening a table creates it.
    transaction.open_table(ENTRIES)?;
    transaction.open_table(OVERRIDES)?;
    Ok(transaction.commit()?)
}

/// Writes nothing, so that a damaged file stays as it was found.
pub fn load(folder: &Folder, caps: Caps, now: Millis) -> Result<Loaded, Failure> {
    let loaded = folder
        .inspect()
        .and_then(|database| read(&database, caps, now));
    loaded.map_err(|error| {
        format!("it is damaged ({error}); restore it from a backup, or move it away to start empty")
            .into()
    })
}

fn read(database: &Database, caps: Caps, now: Millis) -> Result<Loaded, Failure> {
    let transaction = database.begin_read()?;
    let meta = transaction.open_table(META)?;
    let field = |name| -> Result<Vec<u8>, Failure> {
        Ok(meta
            .get(name)?
            .ok_or(format!("no {name}"))?
            .value()
            .to_vec())
    };
    // The same seed as before puts each key in the same group of the file.
    let seed = u64::from_le_bytes(field("seed")?[..].try_into()?);
    let counters = MemoryCounters::new(caps, seed, true);
    let log = CounterLog::load(&transaction, &counters, now)?;
    let overrides = read_overrides(&transaction)?;
    if let Ok(periods) = field("periods") {
        *counters.periods() = postcard::from_bytes(&periods)?;
    }
    let state = State {
        counters: counters.into(),
        overrides: overrides.into(),
        journal: Journal::saved_with_counters().into(),
        signing_keys: SigningKeys::new(field("signing_key")?[..].try_into()?).into(),
    };
    Ok(Loaded { state, log })
}

fn read_overrides(transaction: &ReadTransaction) -> Result<OverrideTable, Failure> {
    let mut loading = Loading::default();
    for row in transaction.open_table(OVERRIDES)?.iter()? {
        let (owner, list) = row?;
        for entry in serde_json::from_slice::<Vec<Override>>(list.value())? {
            loading.add(Change::set(Digest(owner.value()), entry));
        }
    }
    let table = OverrideTable::default();
    table.replace_all(loading);
    // From here on the table notes which owners change.
    table.take_unsaved();
    Ok(table)
}
