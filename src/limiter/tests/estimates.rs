//! What rests on an estimate is marked in the ledger and counted in the metrics.

use super::ledger::keeping;
use super::*;
use crate::backend::testing::Redis;
use crate::engine::tokens::{Receipt, Sealed};
use crate::ledger::{Grouping, Interval, Query};
use crate::limit::{DAY, HOUR, MINUTE, wide_decimal};
use crate::telemetry::TokenResult::{Accepted, Expired, Replayed};

const POLICY: &str = "
domain: d
settle_within: 2s
attributes: { key: {}, flat: { type: boolean, default: false }, tier: { values: [free, pro], default: free } }
measures: { rows: { estimate: 5 } }
ledger: { dimensions: [tier] }
limits:
  credits: { kind: allowance, by: key, limit: 1_000 }
routes:
  flat: { when: flat, cost: 1 }
  search: { cost: 10.5 + rows, refund_when: response.status == 503 }
";

/// Longer than the policy's `settle_within`, with the time that a review waits.
const LATE: Millis = 5 * SECOND;

impl Engine {
    /// Each row of the report, as `cost: estimated for estimated_cost, unsettled`.
    fn estimates(&self) -> Vec<String> {
        let query = Query {
            domain: "d".into(),
            from: START,
            to: START + DAY,
            by: Grouping {
                subject: true,
                route: true,
                interval: Some(Interval::Hour),
                dimensions: vec!["tier".into()],
            },
            subject: None,
            page_size: 100,
            page_token: String::new(),
            is_exact: true,
        };
        let page = tokio::task::block_in_place(|| self.stores.ledger.report(&query)).unwrap();
        let mut rows = Vec::new();
        for (_, sums) in page.rows {
            rows.push(format!(
                "{}: {} for {}, {}",
                wide_decimal(sums.cost),
                sums.estimates.requests,
                wide_decimal(sums.estimates.cost),
                sums.estimates.unsettled
            ));
        }
        rows
    }

    #[track_caller]
    fn assert_estimates(&self, cause: &str, count: u64) {
        self.assert_metric(&format!(
            "weir_estimates_total{{domain=\"d\",cause=\"{cause}\"}} {count}"
        ));
    }

    /// Moves the clock, and does what a server's background task would do.
    async fn review_after(&self, time: Millis) {
        self.advance(time);
        self.count_unsettled().await;
    }

    async fn attempt(&self) -> Decision {
        let request = Request {
            id: b"r1",
            ..request("d key=k")
        };
        self.decide(&request).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reservation_is_an_estimate_until_a_response_tells_the_price() {
    for backend in TestBackend::all() {
        let engine = keeping(&backend, "marks", POLICY).await;
        for cause in ["cut", "unreadable", "absent", "unsettled"] {
            engine.assert_estimates(cause, 0);
        }
        let mut decisions = Vec::new();
        for _ in 0..5 {
            decisions.push(engine.ask("d key=k").await);
        }
        let dry_run = Request {
            dry_run: true,
            ..request("d key=k")
        };
        engine.decide(&dry_run).await;
        assert_eq!(engine.estimates(), ["77.5: 5 for 77.5, 5"]);
        engine.count_unsettled().await;

        let responses = [
            (Some(200), Some(1), "73.5: 4 for 62, 4"),
            (Some(503), None, "58: 3 for 46.5, 3"),
            (Some(200), None, "58: 3 for 46.5, 2"),
            (None, None, "58: 3 for 46.5, 1"),
        ];
        for (decision, (status, rows, expected)) in decisions.iter().zip(responses) {
            assert_eq!(engine.respond(decision, status, rows).await, Accepted);
            assert_eq!(engine.respond(decision, status, rows).await, Replayed);
            assert_eq!(engine.estimates(), [expected]);
        }
        engine.review_after(SECOND).await;
        engine.assert_estimates("unsettled", 0);

        engine.review_after(LATE).await;
        engine.review_after(LATE).await;
        let late = engine.respond(&decisions[4], Some(200), Some(1)).await;
        assert_eq!(late, Expired);
        assert_eq!(engine.estimates(), ["58: 3 for 46.5, 1"]);
        for cause in ["cut", "absent", "unsettled"] {
            engine.assert_estimates(cause, 1);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fixed_price_and_a_refusal_are_no_estimates() {
    let policy = POLICY.replace("1_000", "10");
    let engine = keeping(&TestBackend::Memory, "", &policy).await;
    assert_eq!(engine.ask("d key=k flat=true").await.status, 200);
    assert!(!engine.ask("d key=k").await.is_allowed());
    assert_eq!(engine.estimates(), ["1: 0 for 0, 0", "0: 0 for 0, 0"]);
    engine.review_after(LATE).await;
    engine.assert_estimates("unsettled", 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reservation_that_nobody_can_settle_is_counted_at_once() {
    let engine = keeping(&TestBackend::Memory, "", POLICY).await;
    let checked = Request {
        is_never_settled: true,
        ..request("d key=k")
    };
    engine.decide(&checked).await;
    engine.assert_estimates("unsettled", 1);
    engine.review_after(LATE).await;
    engine.assert_estimates("unsettled", 1);
    assert_eq!(engine.estimates(), ["15.5: 1 for 15.5, 1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn attempts_take_their_estimate_back_once() {
    let cut = (None, None);
    let failed_at_the_reserved_price = (Some(500), Some(5));
    let refunded = (Some(503), None);
    let served = (Some(200), Some(1));
    let served_without_rows = (Some(200), None);
    let cases = [
        (vec![cut, cut], "15.5: 1 for 15.5, 0"),
        (vec![cut, cut, served], "11.5: 0 for 0, 0"),
        (vec![served, cut, cut], "11.5: 0 for 0, 0"),
        (vec![cut, served_without_rows, cut], "15.5: 1 for 15.5, 0"),
        (vec![failed_at_the_reserved_price; 2], "15.5: 0 for 0, 0"),
        (
            vec![cut, failed_at_the_reserved_price, cut],
            "15.5: 0 for 0, 0",
        ),
        (
            vec![failed_at_the_reserved_price, served],
            "11.5: 0 for 0, 0",
        ),
        (
            vec![served_without_rows, failed_at_the_reserved_price],
            "15.5: 1 for 15.5, 0",
        ),
        (vec![cut, refunded, cut], "0: 0 for 0, 0"),
        (vec![refunded, served, served], "11.5: 0 for 0, 0"),
        (vec![refunded, served_without_rows], "15.5: 1 for 15.5, 0"),
    ];
    for backend in TestBackend::all() {
        for (number, (responses, expected)) in cases.iter().enumerate() {
            let engine = keeping(&backend, &format!("case{number}"), POLICY).await;
            let mut attempts = Vec::new();
            for _ in responses {
                attempts.push(engine.attempt().await);
            }
            for (attempt, (status, rows)) in attempts.iter().zip(responses) {
                engine.respond(attempt, *status, *rows).await;
            }
            assert_eq!(engine.estimates(), [*expected], "{responses:?}");
            // Taking back too much would hide this receipt, which never comes back.
            engine.ask("d key=k").await;
            engine.review_after(LATE).await;
            engine.assert_estimates("unsettled", 1);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_settlement_corrects_the_row_of_its_decision_whatever_has_changed() {
    let policy = POLICY.replace("2s", "10m");
    let engine = keeping(&TestBackend::Memory, "", &policy).await;
    engine.advance(3 * HOUR - MINUTE);
    let decision = engine.ask("d key=k").await;
    engine.count_unsettled().await;
    let changed = POLICY.replace("2s", "2h").replace("search:", "find:");
    engine.reload(Policies::parse(&changed).unwrap());
    let tier = [("tier".into(), "pro".into())].into();
    admin::set_overrides(&engine, &request("d key=k"), &tier)
        .await
        .unwrap();
    engine.advance(2 * MINUTE);
    engine.respond(&decision, Some(200), Some(1)).await;
    assert_eq!(engine.estimates(), ["11.5: 0 for 0, 0"]);
    engine.review_after(3 * HOUR).await;
    engine.assert_estimates("unsettled", 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receipt_of_release_0_2_takes_no_estimate_back() {
    let engine = keeping(&TestBackend::Memory, "", POLICY).await;
    let mut decision = engine.ask("d key=k").await;
    let keyring = &engine.engine.keyring;
    let mut receipt: Sealed<Receipt> = keyring.open(decision.receipt.as_bytes(), None, 0).unwrap();
    receipt.contents.booking = None;
    decision.receipt = keyring.seal(&receipt);
    engine.respond(&decision, Some(200), Some(1)).await;
    assert_eq!(engine.estimates(), ["11.5: 1 for 15.5, 1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_count_each_lost_receipt_once_without_a_ledger() {
    let policy = POLICY.replace("ledger:", "#");
    for nodes in [vec![Redis::start("")], Redis::cluster()] {
        let backend = TestBackend::Redis(nodes);
        let issuer = keeping(&backend, "r", &policy).await;
        let settler = keeping(&backend, "r", &policy).await;
        for key in 0..10 {
            let decision = issuer.ask(&format!("d key={key}")).await;
            if key >= 3 {
                let result = settler.respond(&decision, Some(200), Some(1)).await;
                assert_eq!(result, Accepted);
            }
        }
        settler.count_unsettled().await;
        issuer.count_unsettled().await;
        drop(issuer);

        let newcomer = keeping(&backend, "r", &policy).await;
        newcomer.review_after(MINUTE).await;
        settler.review_after(MINUTE).await;
        newcomer.assert_estimates("unsettled", 3);
        settler.assert_estimates("unsettled", 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receipt_is_missed_at_its_own_time_after_a_reload() {
    for (before, after) in [("2s", "1h"), ("1h", "2s")] {
        let engine = keeping(&TestBackend::Memory, "", &POLICY.replace("2s", before)).await;
        engine.ask("d key=k").await;
        engine.count_unsettled().await;
        engine.reload(Policies::parse(&POLICY.replace("2s", after)).unwrap());
        engine.review_after(LATE).await;
        engine.assert_estimates("unsettled", (before == "2s").into());
        for _ in 0..70 {
            engine.review_after(MINUTE).await;
        }
        engine.assert_estimates("unsettled", 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_outlives_its_receipt_is_not_lost() {
    let engine = keeping(&TestBackend::Memory, "", POLICY).await;
    let streamed = Request {
        is_settled_here: true,
        ..request("d key=k")
    };
    let decision = engine.decide(&streamed).await;
    engine.ask("d key=k").await;
    engine.count_unsettled().await;
    engine.review_after(LATE).await;
    engine.assert_estimates("unsettled", 1);

    let summary = ResponseSummary {
        domain: b"d",
        own_receipt: decision.own_receipt.as_ref(),
        status: Some(503),
        ..ResponseSummary::default()
    };
    assert_eq!(engine.settle(&summary).await.unwrap().result, Accepted);
    engine.review_after(LATE).await;
    engine.assert_estimates("unsettled", 1);
    assert_eq!(engine.estimates(), ["15.5: 1 for 15.5, 1"]);
}
