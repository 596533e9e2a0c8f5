//! Receipts, request ids and signing keys.

use super::*;
use crate::limit::MINUTE;

/// Reserves 210 credits: 10 for the call, and 2 for each row.
const CANDLES: &str = "credits api_key=k endpoint=/v1/candles rows_requested=100";

async fn settle(engine: &Engine, domain: &str, receipt: &str, rows: u64) -> TokenResult {
    let summary = ResponseSummary {
        domain: domain.as_bytes(),
        receipt: receipt.as_bytes(),
        status: Some(200),
        measures: rows_reported(rows),
        ..ResponseSummary::default()
    };
    engine.settle(&summary).await.unwrap().result
}

#[tokio::test]
async fn a_bad_receipt_changes_nothing_and_is_counted() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "receipts", shipped()).await;
        let first = engine.ask(CANDLES).await;
        let second = engine.ask(CANDLES).await;
        let receipt = &first.receipt;
        let late = &second.receipt;
        for at in 0..receipt.len() {
            let altered = format!(
                "{}{}{}",
                &receipt[..at],
                if &receipt[at..=at] == "A" { "B" } else { "A" },
                &receipt[at + 1..]
            );
            assert_eq!(
                settle(&engine, "credits", &altered, 0).await,
                TokenResult::Invalid
            );
        }
        assert_eq!(
            settle(&engine, "exchange", receipt, 0).await,
            TokenResult::WrongDomain
        );
        assert_eq!(engine.used("credits api_key=k", "credits").await, "420");
        engine.advance(15 * MINUTE - 1);
        assert_eq!(
            settle(&engine, "credits", receipt, 10).await,
            TokenResult::Accepted
        );
        assert_eq!(
            settle(&engine, "credits", receipt, 0).await,
            TokenResult::Replayed
        );
        engine.advance(1);
        assert_eq!(
            settle(&engine, "credits", late, 0).await,
            TokenResult::Expired
        );
        assert_eq!(engine.used("credits api_key=k", "credits").await, "240");
        for (domain, result) in [
            ("credits", "accepted"),
            ("credits", "replayed"),
            ("credits", "expired"),
            ("exchange", "wrong_domain"),
        ] {
            engine.assert_metric(&format!(
                r#"weir_receipts_total{{domain="{domain}",result="{result}"}} 1"#
            ));
        }
    }
}

#[tokio::test]
async fn a_huge_reservation_cannot_wipe_out_real_use() {
    for backend in TestBackend::all() {
        // That release's plan reserves as many rows as are asked for.
        let engine = engine_on(&backend, "huge", released()).await;
        engine.ask(CANDLES).await;
        for rows in [
            4_499_994_995i64,
            4_503_599_627,
            4_499_999_994_995,
            4_611_686_018_427,
            i64::MAX / 3,
        ] {
            let huge = engine
                .ask(&format!(
                    "credits api_key=k endpoint=/v1/candles rows_requested={rows}"
                ))
                .await;
            let before = engine
                .used("credits api_key=k", "credits")
                .await
                .parse::<i64>()
                .unwrap()
                - huge.cost / UNIT;
            settle(&engine, "credits", &huge.receipt, 0).await;
            let expected = before + if huge.is_allowed() { 10 } else { 0 };
            assert!(
                before >= 210
                    && engine.used("credits api_key=k", "credits").await == expected.to_string(),
                "{rows}"
            );
        }
    }
}

#[tokio::test]
async fn a_late_refund_misses_the_next_window_but_a_late_charge_lands() {
    let engine = with_options(shipped(), Options::default());
    engine.clock.set(START - 1);
    let first = engine.ask(CANDLES).await;
    let second = engine.ask(CANDLES).await;
    engine.clock.set(START);
    engine.ask(CANDLES).await;
    settle(&engine, "credits", &first.receipt, 0).await;
    settle(&engine, "credits", &second.receipt, 101).await;
    assert_eq!(engine.used("credits api_key=k", "credits").await, "212");
}

#[tokio::test]
async fn an_unsettled_receipt_costs_no_memory_and_shows_no_secret() {
    use base64::Engine as _;
    let engine = with_options(shipped(), Options::default());
    for _ in 0..10 {
        let decision = engine
            .ask("credits api_key=very-secret endpoint=/v1/candles")
            .await;
        let bytes = base64::engine::general_purpose::URL_SAFE_NO_PAD
            .decode(&decision.receipt)
            .unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("very-secret"));
    }
    assert_eq!(engine.stores.counters.status().live_keys, 1);
}

#[tokio::test]
async fn signing_keys_rotate() {
    let with_keys = |keys: &[&str]| {
        with_options(
            shipped(),
            Options {
                engine: EngineOptions {
                    signing_keys: keys.iter().map(|key| key.to_string()).collect(),
                    ..EngineOptions::default()
                },
                ..Options::default()
            },
        )
    };
    let old = with_keys(&["old"]);
    let both = with_keys(&["new", "old"]);
    let new = with_keys(&["new"]);
    let from_old = old.ask(CANDLES).await;
    let from_both = both.ask(CANDLES).await;
    assert_eq!(
        settle(&both, "credits", &from_old.receipt, 0).await,
        TokenResult::Accepted
    );
    assert_eq!(
        settle(&new, "credits", &from_old.receipt, 0).await,
        TokenResult::Invalid
    );
    assert_eq!(
        settle(&new, "credits", &from_both.receipt, 0).await,
        TokenResult::Accepted
    );
    assert_eq!(
        settle(&with_keys(&[]), "credits", &from_both.receipt, 0).await,
        TokenResult::Invalid
    );
}

#[tokio::test]
async fn a_retry_is_charged_once_and_settles_once() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "retry", shipped()).await;
        let with_id = async |text| {
            engine
                .decide(&Request {
                    id: b"r1",
                    ..request(text)
                })
                .await
        };
        let trade = "trading-api user=u api_key=k method=POST endpoint=/v1/trades amount=500";
        engine.ask(trade).await;
        engine.advance(SECOND);
        let first = with_id(trade).await;
        engine.advance(9 * MINUTE);
        let retry = with_id(trade).await;
        assert_eq!(
            (retry.status, retry.cost, first.is_retry, retry.is_retry),
            (200, UNIT, false, true)
        );
        assert_eq!(
            with_id("trading-api user=u api_key=k method=POST endpoint=/v1/trades amount=1")
                .await
                .status,
            409
        );
        for (decision, result) in [
            (retry, TokenResult::Accepted),
            (first, TokenResult::Replayed),
        ] {
            let failed = ResponseSummary {
                domain: b"trading-api",
                receipt: decision.receipt.as_bytes(),
                status: Some(500),
                measures: vec![],
                ..ResponseSummary::default()
            };
            assert_eq!(engine.settle(&failed).await.unwrap().result, result);
            assert_eq!(engine.used("trading-api api_key=k", "spend").await, "500");
        }
    }
}

const METERED: &str = r#"
domain: d
attributes: { key: {}, price: { type: integer, default: 1 }, route: { default: metered } }
measures: { rows: {} }
limits:
  bucket: { kind: token_bucket, by: key, limit: 1_000, per: day }
  window: { kind: fixed_window, by: key, limit: 1_000, per: day }
  sliding: { kind: sliding_window, by: key, limit: 1_000, per: day }
  life: { kind: allowance, by: key, limit: 1_000 }
  flying: { kind: hold, by: key, limit: 1_000, refund_when: response.status > 0 }
routes:
  metered: { match: { route: metered }, cost: rows * price, charge: [bucket, window, sliding, life] }
  failures: { match: { route: failures }, charge: { window: { amount: 600, when: response.status == 401 } } }
  login: { match: { route: login }, refund_when: response.status != 401 }
  empty: { match: { route: empty }, refund_when: rows == 0 }
"#;

#[tokio::test]
async fn a_charge_that_awaits_the_response_needs_something_left() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "left", Policies::parse(METERED).unwrap()).await;
        for (call, status) in [("d key=a", 200), ("d key=b route=failures", 401)] {
            for expected in [200, 200, 429] {
                let decision = engine.ask(call).await;
                assert_eq!(decision.status, expected, "{call}");
                engine.respond(&decision, Some(status), Some(900)).await;
            }
        }
        let spent = engine.ask("d key=a").await;
        assert!(
            spent
                .limits
                .iter()
                .all(|limit| limit.exceeded && limit.used == 1800 * UNIT)
        );
        assert_eq!(
            engine.ask("d key=a price=0").await.status,
            200,
            "no response can make it cost"
        );
    }
}

#[tokio::test]
async fn with_no_response_the_reservation_stands_and_holds_are_freed() {
    let engine = engine_for(METERED);
    for (key, route, status, rows, kept) in [
        ("a", "login", None, None, 1),
        ("b", "login", None, Some(5), 1),
        ("c", "login", Some(200), None, 0),
        ("d", "empty", None, None, 1),
        ("e", "empty", None, Some(0), 0),
    ] {
        let decision = engine.ask(&format!("d key={key} route={route}")).await;
        assert_eq!(
            engine.respond(&decision, status, rows).await,
            TokenResult::Accepted
        );
        let usage = usage::look_up(&engine, &request(&format!("d key={key}")))
            .await
            .unwrap();
        let used: Vec<_> = usage.limits.iter().map(|limit| limit.used / UNIT).collect();
        assert_eq!(used, [kept, kept, kept, kept, 0], "{key}");
    }
}

#[tokio::test]
async fn receipts_and_tokens_outlive_their_routes_names() {
    let engine = with_options(released(), Options::default());
    let trade = "trading-api user=u api_key=k tier=mm method=POST endpoint=/v1/trades";
    let candles = engine.ask(CANDLES).await;
    let parked = engine.ask(&format!("{trade} amount=50000")).await;
    let read = |name| {
        let folder = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/fixtures/release-0.1/policies"
        );
        std::fs::read_to_string(format!("{folder}/{name}.yaml")).unwrap()
    };

    let swapped = read("credits")
        .replace("  series:", "  was:")
        .replace("  derived:", "  series:");
    engine.reload(Policies::parse(&swapped).unwrap());
    assert_eq!(
        engine.respond(&candles, Some(200), Some(10)).await,
        TokenResult::Accepted
    );
    assert_eq!(engine.used("credits api_key=k", "credits").await, "30");

    let renamed = read("trading-api")
        .replace("route: confirm", "route: sure")
        .replace("\n  confirm:", "\n  sure:");
    engine.reload(Policies::parse(&renamed).unwrap());
    let token = &parked.confirmation_token;
    assert_eq!(
        engine
            .ask(&format!("{trade}/1/confirm confirmation_token={token}"))
            .await
            .route
            .as_str(),
        "sure"
    );
    assert_eq!(engine.used("trading-api api_key=k", "spend").await, "50000");
}
