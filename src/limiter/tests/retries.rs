//! Request ids: whatever fails or changes in between, the attempt that succeeds is charged once.

use super::*;
use crate::telemetry::TokenResult::{Accepted, Replayed};

const POLICY: &str = "
domain: d
attributes: { key: {}, user: { default: u }, tier: { values: [free, pro], default: free } }
measures: { rows: { estimate: 5 } }
limits:
  credits: { kind: allowance, by: key, limit: 1_000 }
routes:
  search: { cost: 10 + rows, refund_when: response.status == 503 }
";

/// Sends the same request, under the same id, once more.
async fn attempt(engine: &Engine) -> Decision {
    engine
        .decide(&Request {
            id: b"r1",
            ..request("d key=k")
        })
        .await
}

async fn used(engine: &Engine) -> String {
    engine.used("d key=k", "credits").await
}

/// The clock stands still, so no attempt can be told from another by its time.
async fn refunded_attempts_are_followed_by_one_that_pays(engine: &Engine) {
    for _ in 0..3 {
        let failed = attempt(engine).await;
        assert!(!failed.is_retry);
        assert_eq!(engine.respond(&failed, Some(503), None).await, Accepted);
        assert_eq!(engine.respond(&failed, Some(200), None).await, Replayed);
        assert_eq!(used(engine).await, "0");
    }
    let served = attempt(engine).await;
    let repeated = attempt(engine).await;
    assert_eq!(engine.respond(&served, Some(200), Some(90)).await, Accepted);
    for status in [503, 200] {
        assert_eq!(
            engine.respond(&repeated, Some(status), Some(90)).await,
            Replayed
        );
    }
}

async fn an_attempt_in_flight_pays_after_another_was_refunded(engine: &Engine) {
    let attempts = [
        attempt(engine).await,
        attempt(engine).await,
        attempt(engine).await,
    ];
    assert_eq!(
        engine.respond(&attempts[0], Some(503), None).await,
        Accepted
    );
    engine.advance(SECOND);
    assert_eq!(
        engine.respond(&attempts[1], Some(200), Some(90)).await,
        Accepted
    );
    for late in [&attempts[1], &attempts[2], &attempt(engine).await] {
        assert_eq!(engine.respond(late, Some(200), Some(90)).await, Replayed);
    }
}

async fn a_failure_that_was_not_refunded_is_not_paid_twice(engine: &Engine) {
    for status in [None, Some(500)] {
        assert_eq!(
            engine.respond(&attempt(engine).await, status, None).await,
            Accepted
        );
        assert_eq!(used(engine).await, "15");
    }
    assert_eq!(
        engine
            .respond(&attempt(engine).await, Some(200), Some(90))
            .await,
        Accepted
    );
}

async fn no_change_on_the_server_makes_a_retry_a_new_request(engine: &Engine) {
    let first = attempt(engine).await;
    let changed = POLICY
        .replace("search:", "find:")
        .replace("default: u", "default: v")
        .replace(
            "limits:\n",
            "limits:\n  ahead: { kind: allowance, by: user, limit: 1_000 }\n",
        );
    engine.reload(Policies::parse(&changed).unwrap());
    admin::set_overrides(
        engine,
        &request("d key=k"),
        &[("tier".into(), "pro".into())].into(),
    )
    .await
    .unwrap();
    assert!(attempt(engine).await.is_retry);
    assert_eq!(engine.respond(&first, Some(200), Some(90)).await, Accepted);
}

#[tokio::test]
async fn the_attempt_that_succeeds_is_charged_once() {
    for backend in TestBackend::all() {
        let fresh = async |name| engine_on(&backend, name, Policies::parse(POLICY).unwrap()).await;
        let engines = [
            fresh("a").await,
            fresh("b").await,
            fresh("c").await,
            fresh("d").await,
        ];
        refunded_attempts_are_followed_by_one_that_pays(&engines[0]).await;
        an_attempt_in_flight_pays_after_another_was_refunded(&engines[1]).await;
        a_failure_that_was_not_refunded_is_not_paid_twice(&engines[2]).await;
        no_change_on_the_server_makes_a_retry_a_new_request(&engines[3]).await;
        for engine in &engines {
            assert!(attempt(engine).await.is_retry);
            assert_eq!(used(engine).await, "100");
        }
    }
}
