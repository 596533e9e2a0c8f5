//! One suite for every back end of the overrides.

use super::{Change, Override, Overrides};
use crate::backend::testing::{TestBackend, connect};
use crate::backend::{StoreOptions, Stores};
use crate::clock::Clock;
use crate::digest::Digest;
use crate::store::StoreError;

fn owner(target: &str) -> Digest {
    Digest::of(target.as_bytes())
}

fn set(target: &str, name: &str, value: &str) -> Change {
    let entry = Override {
        domain: "d".into(),
        target: target.into(),
        name: name.into(),
        value: value.into(),
    };
    Change::set(owner(target), entry)
}

/// All that the table has, sorted.
fn listed(overrides: &Overrides) -> Vec<String> {
    let mut lines = Vec::new();
    for (_, own) in overrides.table.after(None) {
        for entry in own.iter() {
            lines.push(format!("{} {}={}", entry.target, entry.name, entry.value));
        }
    }
    assert_eq!(lines.len(), overrides.table.len());
    lines.sort();
    lines
}

async fn open(backend: &TestBackend, name: &str, max_overrides: usize) -> Stores {
    let options = StoreOptions {
        max_overrides,
        ..backend.options(name)
    };
    connect(&options, &Clock::manual(0)).await
}

async fn a_change_is_in_the_table_when_it_returns(backend: &TestBackend) {
    let overrides = open(backend, "change", 10).await.overrides;
    let before = overrides.table.version();
    let changes = vec![
        set("key=a", "tier", "pro"),
        set("key=a", "cap", "5"),
        set("key=ü {b}", "tier", "\"x\"\n"),
    ];
    overrides.change(changes).await.unwrap();
    assert!(overrides.table.version() > before);
    assert_eq!(overrides.table.of(owner("key=a")).unwrap().len(), 2);

    let changes = vec![
        set("key=a", "tier", "free"),
        Change::clear(owner("key=a"), "cap"),
    ];
    overrides.change(changes).await.unwrap();
    assert_eq!(
        listed(&overrides),
        ["key=a tier=free", "key=ü {b} tier=\"x\"\n"]
    );
    let changes = vec![
        Change::clear(owner("key=a"), "tier"),
        Change::clear(owner("key=nobody"), "tier"),
    ];
    overrides.change(changes).await.unwrap();
    assert_eq!(overrides.table.of(owner("key=a")), None);
}

async fn the_cap_refuses_a_commit_whole_and_spares_edits_and_switches(backend: &TestBackend) {
    let overrides = open(backend, "cap", 2).await.overrides;
    overrides
        .change(vec![set("key=a", "tier", "pro")])
        .await
        .unwrap();
    let too_many = vec![
        set("key=a", "tier", "free"),
        set("key=b", "tier", "pro"),
        set("key=c", "tier", "pro"),
    ];
    assert_eq!(
        overrides.change(too_many).await,
        Err(StoreError::TooManyOverrides)
    );
    overrides.store.refresh().await.unwrap();
    assert_eq!(listed(&overrides), ["key=a tier=pro"]);

    overrides
        .change(vec![set("key=b", "tier", "pro")])
        .await
        .unwrap();
    overrides
        .change(vec![set("route=r", Override::SWITCH, "true")])
        .await
        .unwrap();
    overrides
        .change(vec![set("key=a", "tier", "free")])
        .await
        .unwrap();
    assert_eq!(
        listed(&overrides),
        ["key=a tier=free", "key=b tier=pro", "route=r disabled=true"]
    );
}

async fn a_durable_store_has_them_after_a_restart(backend: &TestBackend) {
    let stores = open(backend, "restart", 10).await;
    let changes = vec![set("key=a", "tier", "pro"), set("key=b", "tier", "pro")];
    stores.overrides.change(changes).await.unwrap();
    stores.backend.save().unwrap();
    stores
        .overrides
        .change(vec![Change::clear(owner("key=b"), "tier")])
        .await
        .unwrap();
    stores.backend.save().unwrap();
    drop(stores);

    let stores = open(backend, "restart", 10).await;
    let expected: &[&str] = if stores.backend.is_durable() {
        &["key=a tier=pro"]
    } else {
        &[]
    };
    assert_eq!(listed(&stores.overrides), expected);
}

/// Also when it has missed more commits than the store remembers.
async fn another_replica_has_every_commit_after_a_refresh(backend: &TestBackend) {
    let writer = open(backend, "shared", 10).await;
    if !writer.backend.is_shared() {
        return;
    }
    let reader = open(backend, "shared", 10).await.overrides;
    for commits in [1, 2100] {
        writer
            .overrides
            .change(vec![set("key=gone", "tier", "pro")])
            .await
            .unwrap();
        reader.store.refresh().await.unwrap();
        writer
            .overrides
            .change(vec![Change::clear(owner("key=gone"), "tier")])
            .await
            .unwrap();
        for number in 1..=commits {
            let change = set("key=a", "cap", &number.to_string());
            writer
                .overrides
                .store
                .commit(vec![change], 10)
                .await
                .unwrap();
        }
        reader.store.refresh().await.unwrap();
        assert_eq!(listed(&reader), [format!("key=a cap={commits}")]);
    }
}

#[tokio::test]
async fn every_store_passes_the_suite() {
    for backend in TestBackend::all() {
        a_change_is_in_the_table_when_it_returns(&backend).await;
        the_cap_refuses_a_commit_whole_and_spares_edits_and_switches(&backend).await;
        a_durable_store_has_them_after_a_restart(&backend).await;
        another_replica_has_every_commit_after_a_refresh(&backend).await;
    }
}
