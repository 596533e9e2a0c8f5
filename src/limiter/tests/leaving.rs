//! Callers that leave before they have their decision.

use super::ledger::keeping;
use super::*;
use crate::engine::{Caller, Undecided};

/// A request takes from one limit of each kind, of which two have another subject.
const EVERY_KIND: &str = "
domain: d
attributes: { key: {}, team: { default: t } }
measures: { rows: { estimate: 3 } }
ledger: {}
limits:
  window: { kind: fixed_window, by: key, limit: 10, per: hour }
  sliding: { kind: sliding_window, by: key, limit: 10, per: hour }
  bucket: { kind: token_bucket, by: team, limit: 10, per: hour }
  allowance: { kind: allowance, by: team, limit: 10 }
  balance: { kind: balance, by: key, limit: 10, per: month }
defaults: { cost: rows }
";
const LIMITS: [&str; 5] = ["window", "sliding", "bucket", "allowance", "balance"];

/// A caller that is still there for the first `stays_for` times that it is asked.
struct Leaving {
    stays_for: usize,
}

impl Caller for Leaving {
    async fn has_left(&mut self) -> bool {
        let has_left = self.stays_for == 0;
        self.stays_for = self.stays_for.saturating_sub(1);
        has_left
    }
}

async fn assert_all_used(engine: &Engine, amount: &str) {
    for limit in LIMITS {
        assert_eq!(
            engine.used("d key=k team=t", limit).await,
            amount,
            "{limit}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_that_leaves_before_or_during_the_charge_pays_nothing() {
    for backend in TestBackend::all() {
        let engine = keeping(&backend, "leaving", EVERY_KIND).await;
        assert!(engine.ask("d key=k").await.is_allowed());
        // Only Redis takes time, during which a caller can leave.
        let chances = if matches!(backend, TestBackend::Redis(_)) {
            2
        } else {
            1
        };
        for stays_for in 0..chances {
            let mut caller = Leaving { stays_for };
            let decided = engine.decide_for(&request("d key=k"), &mut caller).await;
            assert_eq!(decided.err(), Some(Undecided::CallerLeft));
            assert_all_used(&engine, "3").await;
            assert_eq!(engine.report("day"), ["+0h: 3 for 1+0"]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_charge_with_an_id_stands_for_its_retry() {
    let backend = TestBackend::Redis(vec![crate::backend::testing::Redis::start("")]);
    let engine = keeping(&backend, "leaving", EVERY_KIND).await;
    let attempt = Request {
        id: b"one",
        ..request("d key=k")
    };
    let mut caller = Leaving { stays_for: 1 };
    assert!(engine.decide_for(&attempt, &mut caller).await.is_ok());
    assert!(engine.decide(&attempt).await.is_retry);
    assert_all_used(&engine, "3").await;
}
