//! The shipped plans: their cases, and what those leave out, on every store.

use serde_json::json;

use super::*;
use crate::cli::simulate::{replay, trace};
use crate::limit::MINUTE;

/// Replays every file under `policies/cases`.
async fn cases_pass(backend: &TestBackend) {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/policies/cases")).unwrap();
    let files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    assert!(files.len() >= shipped().domains.len());
    for file in files {
        let name = file.file_stem().unwrap().to_str().unwrap();
        let engine = engine_on(backend, name, shipped()).await;
        engine.clock.set(0);
        replay_all(engine, &std::fs::read_to_string(file).unwrap()).await;
    }
}

/// Plays each line of `cases`, and asserts that it gets what it expects.
pub async fn replay_all(engine: Engine, cases: &str) -> Engine {
    let mut replayer = replay::Replayer::new(engine);
    for line in cases.lines() {
        let step = trace::parse(line).unwrap().unwrap();
        assert_eq!(
            replay::mismatches(&step, &replayer.play(&step).await.decision),
            Ok(vec![]),
            "{line}"
        );
    }
    replayer.limiter
}

/// Sends a WebSocket event so many times. Returns how many were allowed, and the last status.
async fn ws(engine: &Engine, event: &str, times: usize) -> (usize, u16) {
    let statuses = engine
        .statuses(
            &format!("exchange remote_address=192.0.2.1 event=ws_{event}"),
            times,
        )
        .await;
    (
        statuses.iter().filter(|status| **status == 200).count(),
        statuses[times - 1],
    )
}

async fn websocket_rates_hold(engine: &Engine) {
    assert_eq!(ws(engine, "message connection=a", 1500).await, (1500, 200));
    assert_eq!(ws(engine, "message connection=b", 501).await, (500, 429));
    assert_eq!(
        engine
            .used(
                "exchange remote_address=192.0.2.1 connection=a",
                "connection_messages"
            )
            .await,
        "1500"
    );
    assert_eq!(
        engine
            .used("exchange remote_address=192.0.2.1", "weight")
            .await,
        "0"
    );
    for connection in 0..31 {
        assert_eq!(
            ws(engine, &format!("open connection={connection}"), 1)
                .await
                .1,
            if connection < 30 { 200 } else { 429 }
        );
        ws(engine, &format!("close connection={connection}"), 1).await;
    }
    assert_eq!(
        ws(engine, "request_start connection=a", 60).await,
        (60, 200)
    );
    assert_eq!(
        ws(engine, "request_start connection=b", 41).await,
        (40, 429)
    );
    ws(engine, "request_done connection=c", 5).await;
    ws(engine, "request_done connection=a", 1).await;
    assert_eq!(ws(engine, "request_start connection=b", 2).await, (1, 429));
}

async fn a_crashed_gateway_leaks_nothing(engine: &Engine) {
    let held = async || {
        let usage = usage::look_up(engine, &request("exchange remote_address=192.0.2.1"))
            .await
            .unwrap();
        usage
            .limits
            .iter()
            // Of this plan's limits, only the holds have no window.
            .filter(|limit| limit.window.is_none())
            .map(|limit| limit.used / UNIT)
            .collect::<Vec<_>>()
    };
    for connection in ["dead", "beating", "busy"] {
        for event in [
            "open",
            &format!("subscribe batch_size=2 user={connection}"),
            "request_start",
        ] {
            ws(engine, &format!("{event} connection={connection}"), 1).await;
        }
    }
    ws(engine, "unsubscribe user=busy connection=busy", 1).await;
    engine.advance(5 * MINUTE - 1);
    assert_eq!(held().await, [3, 5, 3, 3]);
    ws(engine, "heartbeat connection=beating", 1).await;
    ws(engine, "message connection=busy", 1).await;
    engine.advance(1);
    assert_eq!(held().await, [2, 3, 2, 2]);
    ws(engine, "unsubscribe user=busy connection=busy", 1).await;
    assert_eq!(held().await, [2, 2, 1, 2]);
    engine.advance(5 * MINUTE);
    assert_eq!(held().await, [0; 4]);
}

async fn a_large_trade_waits_for_its_token(engine: &Engine) {
    let call = "trading-api user=u tier=enterprise method=post";
    let park = async || {
        let parked = engine
            .ask(&format!(
                "{call} api_key=k endpoint=/v1/trades amount=25000"
            ))
            .await;
        assert_eq!(
            (parked.status, parked.request_headers().next().unwrap().0),
            (202, CONFIRMATION_HEADER)
        );
        parked.confirmation_token.clone()
    };
    let confirm = async |key: &str, token: &str| {
        engine
            .ask(&format!(
                "{call} api_key={key} endpoint=/v1/trades/7/confirm confirmation_token={token}"
            ))
            .await
    };
    let token = park().await;
    let late = park().await;
    assert_eq!(engine.used("trading-api api_key=k", "spend").await, "0");
    for (key, token) in [
        ("k", ""),
        ("other", &token),
        ("k", &token[1..]),
        ("k", &format!("{token}A")),
    ] {
        assert_eq!(confirm(key, token).await.status, 403);
    }
    engine.advance(5 * MINUTE - 1);
    assert_eq!(
        [
            confirm("k", &token).await.status,
            confirm("k", &token).await.status
        ],
        [200, 403]
    );
    engine.advance(1);
    assert_eq!(confirm("k", &late).await.status, 403);
    assert_eq!(engine.used("trading-api api_key=k", "spend").await, "25000");
    for (result, count) in [
        ("accepted", 1),
        ("replayed", 1),
        ("expired", 1),
        ("invalid", 4),
    ] {
        engine.assert_metric(&format!(
            r#"weir_confirmations_total{{domain="trading-api",result="{result}"}} {count}"#
        ));
    }

    // A confirmation that the cap refuses does not use its token up.
    let tokens = [park().await, park().await, park().await, park().await];
    let mut decisions = Vec::new();
    for token in &tokens {
        decisions.push(confirm("k", token).await);
    }
    assert_eq!(
        decisions[3].json()["extensions"],
        json!({ "cap": "daily_volume" })
    );
    let failed = ResponseSummary {
        domain: b"trading-api",
        receipt: decisions[0].receipt.as_bytes(),
        status: Some(500),
        measures: vec![],
        ..ResponseSummary::default()
    };
    engine.settle(&failed).await.unwrap();
    assert_eq!(confirm("k", &tokens[3]).await.status, 200);
}

async fn parallel_reservations_cannot_overspend(engine: &Engine) {
    let all =
        (0..100).map(|_| engine.ask("credits api_key=k endpoint=/v1/candles rows_requested=495"));
    assert_eq!(
        futures_util::future::join_all(all)
            .await
            .iter()
            .filter(|decision| decision.is_allowed())
            .count(),
        10
    );
}

#[tokio::test]
async fn the_plans_hold_on_every_store() {
    for backend in TestBackend::all() {
        let fresh = async |name| engine_on(&backend, name, shipped()).await;
        cases_pass(&backend).await;
        websocket_rates_hold(&fresh("rates").await).await;
        a_crashed_gateway_leaks_nothing(&fresh("lapse").await).await;
        a_large_trade_waits_for_its_token(&fresh("confirm").await).await;
        parallel_reservations_cannot_overspend(&fresh("parallel").await).await;
    }
}

#[tokio::test]
async fn refusals_have_the_plans_bodies() {
    let engine = with_options(shipped(), Options::default());
    let refused = engine
        .ask(
            "trading-api user=u api_key=k method=POST endpoint=/v1/trades amount=501 request_id=r1",
        )
        .await;
    let body = json!({
        "type": "https://example.com/problems/SPENDING_LIMIT_EXCEEDED", "title": "SPENDING_LIMIT_EXCEEDED", "status": 409,
        "code": "SPENDING_LIMIT_EXCEEDED", "detail": "One trade may be at most 500 USDC.", "requestId": "r1",
        "extensions": { "cap": "per_trade" },
    });
    assert_eq!(
        (refused.json(), refused.header("content-type")),
        (body, Some("application/problem+json"))
    );
    engine
        .statuses("trading-api user=u api_key=k endpoint=/v1/markets", 60)
        .await;
    assert_eq!(
        engine
            .ask("trading-api user=u api_key=k endpoint=/")
            .await
            .json()["code"],
        "RATE_LIMIT_EXCEEDED"
    );
    assert_eq!(
        engine
            .ask("trading-api user=u api_key=k method=POST endpoint=/v1/trades amount=0.0000001")
            .await
            .status,
        400
    );

    engine
        .statuses(
            "credits api_key=k endpoint=/v1/candles rows_requested=5000",
            5,
        )
        .await;
    let message = "Your credits are used up. They renew at 2026-04-01T00:00:00Z.";
    let body = json!({ "error": "credits_exhausted", "message": message, "upgrade_url": "https://example.com/pricing" });
    assert_eq!(
        engine
            .ask("credits api_key=k endpoint=/v1/status")
            .await
            .json(),
        body
    );
    assert_eq!(
        engine
            .ask("credits api_key=k endpoint=/v2")
            .await
            .header("x-credits-remaining"),
        Some("0")
    );
    let too_large = engine.ask("market-data api_key=k endpoint=/x data_type=trade_agg range_seconds=21000 interval_seconds=1").await;
    assert_eq!(
        (
            &too_large.json()["code"],
            too_large.header("x-ratelimit-limit")
        ),
        (&json!("cost_exceeds_capacity"), Some("10"))
    );
}

#[tokio::test]
async fn all_four_columns_can_be_overridden_and_any_route_switched_off() {
    let cells = "demo-free: { user: demo, tier.per_minute: 3, tier.daily_spend: 900, tier.one_trade: 800, tier.confirm_from: 700 }";
    let policy = include_str!("../../../policies/trading-api.yaml")
        .replace("demo-free: { user: demo }", cells);
    let engine = engine_for(&policy);
    for (amount, status) in [
        (801, 409),
        (700, 202),
        (699, 200),
        (202, 409),
        (201, 200),
        (0, 429),
    ] {
        let trade = format!(
            "trading-api api_key=demo-free method=POST endpoint=/v1/trades amount={amount}"
        );
        assert_eq!(engine.ask(&trade).await.status, status, "{amount}");
    }

    engine.reload(
        Policies::parse(&policy.replace(
            "path: /v1/trades\n",
            "path: /v1/trades\n    disabled: true\n",
        ))
        .unwrap(),
    );
    let off = engine
        .ask("trading-api api_key=demo-free method=POST endpoint=/v1/trades amount=9999")
        .await;
    assert_eq!(
        (off.status, &off.json()["code"]),
        (503, &json!("ROUTE_DISABLED"))
    );
    assert_eq!(
        (off.header("retry-after"), off.header("x-ratelimit-limit")),
        (Some("60"), Some("3"))
    );
    assert_eq!(
        engine
            .ask("trading-api api_key=demo-free method=POST endpoint=/v1/trades")
            .await
            .status,
        400
    );
}

#[tokio::test]
async fn the_cancel_ceiling_stops_growing_at_a_hundred_thousand() {
    let engine = with_options(shipped(), Options::default());
    engine
        .ask("exchange event=fill account=a amount=190000.9")
        .await;
    // Each batch comes from its own address, so that only the account's limit can refuse it.
    for (index, (batch, status)) in [(40_000, 200); 7]
        .into_iter()
        .chain([(20_001, 429), (20_000, 200)])
        .enumerate()
    {
        let cancel = format!(
            "exchange remote_address=192.0.2.{index} account=a endpoint=/spot/orders/cancel batch_size={batch}"
        );
        assert_eq!(engine.ask(&cancel).await.status, status);
    }
    assert_eq!(
        engine
            .ask("exchange remote_address=192.0.2.1 endpoint=/spot/transfer")
            .await
            .message,
        "`account` is missing"
    );
}
