//! An `earn` or a `release` whose amount reads the response.

use super::*;

const POLICY: &str = r#"
domain: d
attributes:
  key: {}
  action: { values: [buy, open, close, gift] }
  payment: { optional: true }
measures: { rows: { estimate: 1_000 } }
limits:
  credits: { kind: allowance, by: key, limit: 10 }
  open: { kind: hold, by: key, limit: 5 }
routes:
  buy:
    match: { action: buy }
    earn: { credits: { amount: rows, id: payment } }
    refund_when: response.status >= 500
  open: { match: { action: open }, charge: [open] }
  close: { match: { action: close }, release: { open: "response.status == 200 ? 1 : 0" } }
  gift:
    match: { action: gift }
    charge: [open]
    earn: { credits: { amount: 1, id: payment } }
    refund_when: response.status >= 500
"#;

async fn credits(engine: &Engine) -> i64 {
    let usage = usage::look_up(engine, &request("d key=k")).await.unwrap();
    usage.limits[0].remaining / UNIT
}

#[tokio::test]
async fn credits_are_earned_once_and_only_by_what_the_response_says() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "earn", Policies::parse(POLICY).unwrap()).await;
        let buy = async || engine.ask("d key=k action=buy payment=p").await;

        let declined = buy().await;
        assert_eq!(credits(&engine).await, 10);
        engine.respond(&declined, Some(402), None).await;
        let replayed = engine.respond(&declined, Some(200), Some(500)).await;
        assert_eq!(replayed, TokenResult::Replayed);
        engine.respond(&buy().await, None, None).await;
        engine.respond(&buy().await, Some(503), Some(500)).await;
        assert_eq!(credits(&engine).await, 10);

        // None of those has used up the payment's id.
        let paid = buy().await;
        let repeated = buy().await;
        for decision in [&paid, &repeated] {
            let result = engine.respond(decision, Some(200), Some(500)).await;
            assert_eq!(result, TokenResult::Accepted);
        }
        assert_eq!(credits(&engine).await, 510);

        let unnamed = engine.ask("d key=k action=buy").await;
        for _ in 0..2 {
            engine.respond(&unnamed, Some(200), Some(7)).await;
        }
        assert_eq!(credits(&engine).await, 517);
    }
}

#[tokio::test]
async fn the_attempts_of_one_request_earn_once() {
    let engine = engine_for(POLICY);
    let attempt = Request {
        id: b"id",
        ..request("d key=k action=buy")
    };
    let failed = engine.decide(&attempt).await;
    let slow = engine.decide(&attempt).await;
    engine.respond(&failed, Some(503), None).await;
    engine.respond(&slow, Some(200), Some(5)).await;
    let late = engine.decide(&attempt).await;
    engine.respond(&late, Some(200), Some(5)).await;
    assert_eq!(credits(&engine).await, 15);
}

#[tokio::test]
async fn a_hold_is_freed_only_by_the_response_that_says_so() {
    let engine = engine_for(POLICY);
    engine.ask("d key=k action=open").await;
    for (status, held) in [(Some(404), "1"), (None, "1"), (Some(200), "0")] {
        let closing = engine.ask("d key=k action=close").await;
        assert_eq!(engine.used("d key=k", "open").await, "1");
        engine.respond(&closing, status, None).await;
        assert_eq!(engine.used("d key=k", "open").await, held);
    }
}

#[tokio::test]
async fn a_repeated_id_has_nothing_to_refund() {
    let engine = engine_for(POLICY);
    let first = engine.ask("d key=k action=gift payment=p").await;
    let repeated = engine.ask("d key=k action=gift payment=p").await;
    assert!(!first.receipt.is_empty());
    assert!(repeated.is_retry && repeated.receipt.is_empty());
}
