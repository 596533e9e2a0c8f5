//! A full store, a clock that jumps, and operators' mistakes.

use super::*;
use crate::limit::{DAY, HOUR, MINUTE};
use crate::overrides::{Change, Override};
use crate::telemetry::{Filter, Wants};

const POLICY: &str = "
domain: d
attributes:
  key: { secret: true }
  tier: { values: [free, pro], default: free }
  day: { type: integer, default: 1 }
measures: { rows: {} }
overrides: { key: { paying: {} } }
limits:
  month: { kind: fixed_window, by: key, limit: 1_000_000, per: month, anchor: { day: day } }
routes:
  search: { cost: rows }
";

/// An engine with room for only so many counters and marks.
fn small(policy: &str, keys: usize, marks: usize) -> Engine {
    let stores = StoreOptions {
        max_marks: marks,
        ..room_for(keys)
    };
    with_stores(Policies::parse(policy).unwrap(), stores, Options::default())
}

async fn set_tier(engine: &Engine, subject: &str) {
    admin::set_overrides(
        engine,
        &request(subject),
        &[("tier".into(), "pro".into())].into(),
    )
    .await
    .unwrap();
}

#[tokio::test]
async fn made_up_keys_keep_out_no_customer_and_no_settlement() {
    let engine = small(POLICY, 2, 10_000);
    set_tier(&engine, "d key=late").await;
    let mut admitted = Vec::new();
    for key in 0..2000 {
        admitted.push(engine.ask(&format!("d key={key}")).await);
    }
    for decision in &admitted {
        assert_eq!(
            engine.respond(decision, Some(200), Some(1)).await,
            TokenResult::Accepted
        );
    }
    for (key, status) in [
        ("another", 503),
        ("1999", 200),
        ("paying", 200),
        ("late", 200),
    ] {
        assert_eq!(
            engine.ask(&format!("d key={key}")).await.status,
            status,
            "{key}"
        );
    }
}

#[tokio::test]
async fn marks_have_room_of_their_own() {
    let engine = small(POLICY, 2, 50);
    let in_flight = engine.ask("d key=slow").await;
    for _ in 0..50 {
        engine
            .respond(&engine.ask("d key=busy").await, Some(200), Some(1))
            .await;
    }
    assert_eq!(
        (
            engine.stores.counters.status().live_keys,
            engine.stores.counters.status().live_marks
        ),
        (1, 50)
    );
    assert_eq!(
        [
            engine.ask("d key=busy").await.status,
            engine.ask("d key=paying").await.status
        ],
        [503, 200]
    );
    assert_eq!(
        engine.respond(&in_flight, Some(200), Some(1)).await,
        TokenResult::Accepted
    );
    engine.advance(17 * MINUTE);
    engine.reclaim();
    assert_eq!(
        (
            engine.stores.counters.status().live_keys,
            engine.stores.counters.status().live_marks
        ),
        (2, 0)
    );
}

#[tokio::test]
async fn an_unknown_key_is_refused_and_takes_no_room() {
    let engine = engine_for(&POLICY.replace("secret: true", "secret: true, known_only: true"));
    let refused = engine.ask("d key=new").await;
    engine.engine.refusals.flush().await;
    assert_eq!(
        (
            refused.status,
            &*refused.code,
            engine.stores.counters.status().live_keys
        ),
        (401, "unknown_key", 0)
    );
    set_tier(&engine, "d key=new").await;
    assert_eq!(
        [
            engine.ask("d key=new").await.status,
            engine.ask("d key=paying").await.status
        ],
        [200; 2]
    );
}

#[tokio::test]
async fn orphans_are_found_and_cleared() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "orphans", Policies::parse(POLICY).unwrap()).await;
        set_tier(&engine, "d key=k").await;
        admin::switch_route(&engine, "d", "search", Some(true))
            .await
            .unwrap();
        let mistake = admin::clear_overrides(&engine, &request("d key=k"), &["teir".into()])
            .await
            .unwrap_err();
        assert_eq!(
            mistake.to_string(),
            "unknown attribute `teir`; did you mean `tier`?"
        );
        assert!(admin::orphans(&engine, "").is_empty());

        engine.reload(
            Policies::parse(&POLICY.replace("pro", "team").replace("search", "find")).unwrap(),
        );
        let reasons: Vec<_> = admin::orphans(&engine, "d")
            .into_iter()
            .map(|orphan| orphan.reason)
            .collect();
        assert_eq!(
            reasons,
            [
                "`tier` has no such value; expected one of: free, team",
                "there is no such route"
            ]
        );
        admin::switch_route(&engine, "d", "search", None)
            .await
            .unwrap();
        engine.reload(Policies::parse(&POLICY.replace("domain: d", "domain: e")).unwrap());
        admin::clear_orphans(&engine, &admin::orphans(&engine, "d"))
            .await
            .unwrap();
        assert!(engine.stores.overrides.table.is_empty());
    }
}

#[tokio::test]
async fn a_kill_switch_works_however_many_overrides_there_are() {
    let stores = StoreOptions {
        max_overrides: 100,
        ..room_for(1000)
    };
    let engine = with_stores(Policies::parse(POLICY).unwrap(), stores, Options::default());
    let change = |index: u32| {
        let entry = Override {
            domain: "d".into(),
            target: String::new(),
            name: String::new(),
            value: String::new(),
        };
        Change {
            owner: crate::digest::Digest::of(&index.to_le_bytes()),
            name: String::new(),
            entry: Some(entry),
        }
    };
    engine
        .stores
        .overrides
        .change((0..100).map(change).collect())
        .await
        .unwrap();
    assert_eq!(
        engine.stores.overrides.change(vec![change(100)]).await,
        Err(StoreError::TooManyOverrides)
    );
    admin::switch_route(&engine, "d", "search", Some(true))
        .await
        .unwrap();
    assert_eq!(engine.ask("d key=k").await.status, 503);
}

#[tokio::test]
async fn a_grant_without_the_billing_day_joins_the_customers_own_window() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "grant", Policies::parse(POLICY).unwrap()).await;
        admin::grant(
            &engine,
            &request("d key=k"),
            &Grant {
                limit: "month",
                amount: "5",
                ..Grant::default()
            },
        )
        .await
        .unwrap();
        engine
            .respond(&engine.ask("d key=k day=15").await, Some(200), Some(1))
            .await;
        let month = admin::grant(
            &engine,
            &request("d key=k"),
            &Grant {
                limit: "month",
                amount: "5",
                ..Grant::default()
            },
        )
        .await
        .unwrap()
        .limit;
        assert_eq!(
            (month.capacity, month.reset),
            (1_000_010 * UNIT, Some(START + 14 * DAY))
        );
    }
}

/// A policy that allows one request a minute, or an hour, with this kind of limit.
fn one_a(kind: &str, per: &str) -> Policies {
    Policies::parse(&format!(
        "{{ domain: d, limits: {{ one: {{ kind: {kind}, limit: 1, per: {per} }} }} }}"
    ))
    .unwrap()
}

#[tokio::test]
async fn a_longer_period_forgets_no_use() {
    for backend in TestBackend::all() {
        for kind in ["token_bucket", "sliding_window"] {
            let mut engine = engine_on(&backend, kind, one_a(kind, "minute")).await;
            engine
                .stores
                .counters
                .finish_setting_periods(START)
                .await
                .unwrap();
            engine.ask("d").await;
            // Memory cannot outlive a restart, so there the period changes by a reload.
            if matches!(backend, TestBackend::Memory) {
                engine.reload(one_a(kind, "hour"));
            } else {
                engine.stores.backend.save().unwrap();
                drop(engine);
                engine = engine_on(&backend, kind, one_a(kind, "hour")).await;
                engine
                    .stores
                    .counters
                    .finish_setting_periods(START)
                    .await
                    .unwrap();
            }
            engine.advance(59 * MINUTE);
            engine.reclaim();
            assert_eq!(
                engine.ask("d").await.header("retry-after"),
                Some("60"),
                "{kind}"
            );
            engine.advance(MINUTE);
            assert_eq!(engine.ask("d").await.status, 200);
        }
    }
}

#[tokio::test]
async fn use_from_a_clock_that_was_ahead_counts_as_of_now() {
    for backend in TestBackend::all() {
        for kind in ["token_bucket", "sliding_window", "fixed_window"] {
            let engine = engine_on(&backend, kind, one_a(kind, "minute")).await;
            engine.advance(HOUR);
            engine.ask("d").await;
            engine.advance(-HOUR);
            assert_eq!(
                engine.ask("d").await.header("retry-after"),
                Some("60"),
                "{kind}"
            );
            engine.advance(MINUTE);
            assert_eq!(engine.statuses("d", 2).await, [200, 429]);
        }
    }
}

#[tokio::test]
async fn negative_hits_lower_the_streamed_totals() {
    let descriptors =
        "{ domain: d, descriptors: [{ key: k, rate_limit: { unit: day, requests_per_unit: 9 } }] }";
    for policy in [
        "{ domain: d, attributes: { k: {} }, limits: { l: { kind: allowance, by: k, limit: 9 } } }",
        descriptors,
    ] {
        let engine = engine_for(policy);
        let totals = engine
            .engine
            .observers
            .hub
            .subscribe(Filter::default(), Wants::Totals, 1)
            .unwrap();
        for (hits, is_refund) in [(5, false), (2, true)] {
            let mut asked = Request {
                hits: Some(hits),
                ..request("d k=v")
            };
            asked.descriptors[0].is_refund = is_refund;
            engine.decide(&asked).await;
        }
        assert_eq!(
            totals.take_totals().map(|row| row.cost).sum::<i128>(),
            3 * i128::from(UNIT)
        );
    }
}
