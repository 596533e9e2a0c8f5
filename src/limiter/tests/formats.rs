//! What a release stored must open whole in every later one: the samples are of format 1.

use std::path::Path;

use super::*;
use crate::backend::Location;
use crate::backend::testing::Redis;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

fn read(name: &str) -> String {
    std::fs::read_to_string(Path::new(SAMPLES).join(name)).unwrap()
}

async fn sample_engine(stores: StoreOptions) -> Engine {
    let policies = Policies::load(&[SAMPLES.into()], LoadOptions::default()).unwrap();
    connected(policies, stores, Options::default()).await
}

/// `notes` has a used receipt, an unused one and a confirmation token.
async fn holds_the_sample(engine: Engine, notes: &str) {
    let usage = usage::look_up(&engine, &request("sample key=k user=u"))
        .await
        .unwrap();
    let figures: Vec<_> = usage
        .limits
        .iter()
        .map(|limit| (limit.used, limit.capacity / UNIT))
        .collect();
    let used = 9 * UNIT;
    assert_eq!(
        figures,
        [
            (used, 200),
            (used, 100),
            (used, 107),
            (used, 100),
            (used, 111),
            (used, 100),
            (UNIT, 100)
        ]
    );
    assert_eq!(
        (
            usage.refusals,
            engine.used("descriptors user=u", "user").await
        ),
        (1, "1".into())
    );
    assert_eq!(engine.ask("sample key=k action=closed").await.status, 503);
    assert!(
        engine
            .decide(&Request {
                id: b"r1",
                ..request("sample key=k user=u")
            })
            .await
            .is_retry
    );

    let notes: Vec<_> = notes.lines().collect();
    for (receipt, result) in [
        (notes[0], TokenResult::Replayed),
        (notes[1], TokenResult::Accepted),
    ] {
        let summary = ResponseSummary {
            domain: b"sample",
            receipt: receipt.as_bytes(),
            status: Some(200),
            measures: rows_reported(0),
            ..ResponseSummary::default()
        };
        assert_eq!(engine.settle(&summary).await.unwrap().result, result);
    }
    assert_eq!(
        engine
            .ask(&format!("sample key=k action=confirm token={}", notes[2]))
            .await
            .status,
        200
    );
    assert_eq!(
        [
            engine.used("sample key=k", "rolling").await,
            engine.used("sample key=k", "life").await
        ],
        ["6", "7"]
    );
}

#[tokio::test]
async fn a_data_folder_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["FORMAT", "state.redb"] {
        std::fs::copy(
            Path::new(SAMPLES).join("data").join(name),
            folder.path().join(name),
        )
        .unwrap();
    }
    holds_the_sample(
        sample_engine(StoreOptions {
            location: Location::DataFolder(folder.path().into()),
            ..room_for(1000)
        })
        .await,
        &read("data-notes.txt"),
    )
    .await;
}

#[tokio::test]
async fn redis_keys_of_format_1_open_whole() {
    let redis = Redis::start("");
    for command in read("redis-commands.txt").lines() {
        assert!(!redis.run(command).starts_with('-'));
    }
    let backend = TestBackend::Redis(vec![redis]);
    holds_the_sample(
        sample_engine(backend.options("weir")).await,
        &read("redis-notes.txt"),
    )
    .await;
}
