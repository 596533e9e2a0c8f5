//! The data folder: what comes back after a restart, compaction, and folders that must be refused.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use redb::ReadableTable;

use super::counters::ENTRIES;
use super::*;
use crate::counters::tests::{NOW, batch};
use crate::counters::{CounterStore, Counters, Key, Purpose, SHARDS};
use crate::digest::Digest;
use crate::limit::{DAY, Op, UNIT};
use crate::overrides::{Change, LocalOverrides, Override, OverrideStore};

fn open(path: &Path, keys: usize, now: Millis) -> Result<DataFolder, StoreError> {
    let caps = Caps {
        keys,
        marks: usize::MAX,
    };
    DataFolder::open(path, caps, now, Metrics::default())
}

impl DataFolder {
    fn live_keys(&self) -> usize {
        self.state.counters.len()
    }
}

async fn used(store: &DataFolder, name: &str) -> Vec<i64> {
    crate::counters::tests::used(&Counters::Memory(store.state.counters.clone()), name).await
}

/// Applies `op` to one limit of each kind.
fn take(store: &DataFolder, name: &str, op: Op) {
    assert_eq!(
        store
            .state
            .counters
            .apply_now(&mut batch(name, 10_000, op), NOW, Purpose::Decision),
        Ok(true)
    );
}

/// The path and contents of every file in `folder`.
fn files(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths: BTreeSet<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths
        .into_iter()
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}

#[tokio::test]
async fn everything_saved_comes_back() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1000, NOW).unwrap();
    let entry = Override {
        domain: "d".into(),
        target: "user=u".into(),
        name: "tier".into(),
        value: "pro".into(),
    };
    let change = Change {
        owner: Digest::of(b"u"),
        name: "tier".into(),
        entry: Some(entry.clone()),
    };
    LocalOverrides(store.state.overrides.clone())
        .commit(vec![change], 1)
        .await
        .unwrap();
    take(&store, "emptied", Op::take(UNIT));
    for _ in 0..30 {
        take(&store, "kept", Op::take(UNIT));
        store.save().unwrap();
    }
    take(&store, "emptied", Op::Reset);
    for shard in 0..SHARDS {
        store.state.counters.sweep(shard, NOW);
    }
    store.save().unwrap();
    let key = store.state.signing_keys.current();
    drop(store);

    let store = open(folder.path(), 1000, NOW).unwrap();
    assert_eq!(
        (used(&store, "kept").await, used(&store, "emptied").await),
        (vec![30; 5], vec![0; 5])
    );
    assert_eq!(
        (
            &store.state.overrides.after(None).next().unwrap().1[0],
            store.state.signing_keys.current()
        ),
        (&entry, key)
    );
    drop(store);
    assert_eq!(
        open(folder.path(), 1000, NOW + DAY).unwrap().live_keys(),
        1,
        "only the allowance lasts"
    );
}

#[tokio::test]
async fn a_group_that_gains_rows_is_compacted() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1000, NOW).unwrap();
    let mut charges = batch("k", 10_000, Op::take(UNIT));
    // With one home, the keys are all in one group.
    let home = charges[0].key;
    for charge in &mut charges {
        charge.key = charge.key.beside(home);
    }
    for round in 0..100 {
        store
            .state
            .counters
            .apply_now(
                &mut charges[..if round == 0 { 5 } else { 1 }],
                NOW,
                Purpose::Decision,
            )
            .unwrap();
        store.save().unwrap();
    }
    let rows = store
        .database
        .read(|read| Ok(read.open_table(ENTRIES)?.iter()?.count()));
    assert!(rows.unwrap() < 12);
    drop(store);
    assert_eq!(open(folder.path(), 1000, NOW).unwrap().live_keys(), 5);
}

#[test]
fn a_group_too_large_for_one_row_comes_back_as_it_was_last_saved() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 100_000, NOW).unwrap();
    // A row ends only with a shard, so the keys go to two shards of one group.
    let homes = [0, 1].map(|shard| {
        let mut keys = (0u32..).map(|name| Key(Digest::of(&name.to_le_bytes())));
        keys.find(|key| store.state.counters.shard_of(*key) == shard)
            .unwrap()
    });
    let neighbours = |range: std::ops::Range<usize>, op: Op| {
        for name in range {
            let mut charges = batch(&name.to_string(), 10, op);
            for charge in &mut charges {
                charge.key = charge.key.beside(homes[name % 2]);
            }
            assert_eq!(
                store
                    .state
                    .counters
                    .apply_now(&mut charges, NOW, Purpose::Decision),
                Ok(true)
            );
        }
        store.save_with_pauses(Duration::from_secs(1)).unwrap();
    };
    neighbours(0..2000, Op::take(UNIT));
    assert_eq!(store.saver.lock().log.sequence, 2, "one row for each shard");
    neighbours(0..10, Op::Reset);
    drop(store);
    assert_eq!(
        open(folder.path(), 100_000, NOW).unwrap().live_keys(),
        5 * 1990
    );
}

#[test]
fn a_locked_newer_or_damaged_folder_is_refused_and_left_alone() {
    let database = |folder: &Path, edit: fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(folder.join("state.redb")).unwrap();
        edit(&mut bytes);
        fs::write(folder.join("state.redb"), bytes).unwrap();
    };
    // The file may hold stale copies of the entry too, so every copy is damaged.
    let flip_a_name = |bytes: &mut Vec<u8>| {
        let places: Vec<_> = (0..bytes.len())
            .filter(|at| bytes[*at..].starts_with(b"signing_key"))
            .collect();
        for at in places {
            bytes[at + 20] ^= 1;
        }
    };
    type Spoil<'a> = &'a dyn Fn(&Path);
    let cases: [(&str, Spoil); 7] = [
        ("newer Weir", &|folder| {
            fs::write(folder.join("FORMAT"), "2\n").unwrap()
        }),
        ("damaged", &|folder| {
            fs::write(folder.join("FORMAT"), "?").unwrap()
        }),
        ("damaged", &|folder| {
            fs::remove_file(folder.join("state.redb")).unwrap()
        }),
        ("damaged", &|folder| database(folder, Vec::clear)),
        ("damaged", &|folder| {
            database(folder, |bytes| bytes.truncate(bytes.len() / 3))
        }),
        ("damaged", &|folder| database(folder, |bytes| bytes.fill(7))),
        ("damaged", &|folder| database(folder, flip_a_name)),
    ];
    for (message, spoil) in cases {
        let folder = tempfile::tempdir().unwrap();
        let refusal = || open(folder.path(), 1000, NOW).err().unwrap().to_string();
        let store = open(folder.path(), 1000, NOW).unwrap();
        take(&store, "k", Op::take(UNIT));
        store.save().unwrap();
        assert!(refusal().contains("locked by another running Weir"));
        drop(store);
        spoil(folder.path());
        let before = files(folder.path());
        assert!(refusal().contains(message), "{}", refusal());
        assert!(before == files(folder.path()), "{}", refusal());
    }
}
