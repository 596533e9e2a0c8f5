//! Exports and imports, between all kinds of store.

use tokio::task::block_in_place;

use super::ledger::{POLICY, keeping};
use super::*;

fn export(engine: &Engine) -> Vec<u8> {
    let mut bytes = Vec::new();
    block_in_place(|| backup::export(engine, &mut bytes)).unwrap();
    bytes
}

/// Imports `export`, and returns whether it had been imported before.
fn is_repeat(engine: &Engine, export: &[u8]) -> bool {
    block_in_place(|| backup::import(engine, export))
        .unwrap()
        .is_repeat
}

#[tokio::test(flavor = "multi_thread")]
async fn the_whole_state_moves_through_every_store() {
    let backends = TestBackend::all();
    let mut engine = keeping(&backends[0], "first", POLICY).await;
    let tier = [("tier".into(), "pro".into())].into();
    admin::set_overrides(&engine, &request("d key=a"), &tier)
        .await
        .unwrap();
    let used = engine.ask("d key=a metered=true").await;
    let mut cursor = String::new();
    engine.respond(&used, Some(200), Some(4)).await;
    // `moves` is also the number of requests so far, each of which costs 1 once it is settled.
    for (moves, backend) in (2..).zip(backends.iter().rev()) {
        let open = engine.ask("d key=a metered=true").await;
        cursor = engine.records(&cursor).unwrap().1;
        let bytes = export(&engine);
        let before = engine.records("").unwrap().0;
        engine = keeping(backend, "next", POLICY).await;
        assert!(!is_repeat(&engine, &bytes));
        assert_eq!(engine.records("").unwrap().0, before);

        assert_eq!(
            engine.respond(&used, Some(200), Some(4)).await,
            TokenResult::Replayed
        );
        assert_eq!(
            engine.respond(&open, Some(200), Some(4)).await,
            TokenResult::Accepted
        );
        assert!(is_repeat(&engine, &bytes));
        assert_eq!(engine.used("d key=a", "credits").await, moves.to_string());
        assert_eq!(
            engine.report("subject"),
            [format!("key=a: {moves} for {moves}+0 rows {}", 4 * moves)]
        );
        assert_eq!(
            admin::overrides_of(&engine, &request("d key=a")).unwrap()[0].value,
            "pro"
        );
        let new = engine.records(&cursor).unwrap().0;
        assert_eq!(Vec::from_iter(new.values()), ["key=a: -1.5 for 0+0 rows 4"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_order_of_imports_counts_usage_twice() {
    let source = keeping(&TestBackend::Memory, "", POLICY).await;
    let target = keeping(&TestBackend::Memory, "", POLICY).await;
    let mut exports = Vec::new();
    for _ in 0..3 {
        source.ask("d key=a").await;
        exports.push(export(&source));
    }
    target.ask("d key=b").await;
    let cut = &exports[1][..exports[1].len() - 20];
    assert!(block_in_place(|| backup::import(&target, cut)).is_err());
    assert_eq!(target.report("subject"), ["key=b: 1 for 1+0"]);
    for index in [1, 2, 0, 1] {
        is_repeat(&target, &exports[index]);
        is_repeat(&source, &exports[index]);
    }
    is_repeat(&source, &export(&target));
    for engine in [source, target] {
        assert_eq!(
            engine.report("subject"),
            ["key=a: 3 for 3+0", "key=b: 1 for 1+0"]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_consumer_that_was_ahead_of_a_restored_backup_misses_nothing() {
    let lost = keeping(&TestBackend::Memory, "", POLICY).await;
    let restored = keeping(&TestBackend::Memory, "", POLICY).await;
    lost.ask("d key=a").await;
    let backup = export(&lost);
    lost.ask("d key=b").await;
    let (_, cursor) = lost.records("").unwrap();
    is_repeat(&restored, &backup);
    restored.ask("d key=c").await;
    assert_eq!(
        Vec::from_iter(restored.records(&cursor).unwrap().0.values()),
        ["key=c: 1 for 1+0"]
    );
}
