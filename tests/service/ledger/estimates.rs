//! How an operator learns that a charge rests on an estimate.

use serde_json::{Value as Json, json};

use crate::support::{ADMIN_TOKEN, Redis, Weir, write};

const POLICY: &str = "
domain: d
settle_within: 2s
attributes: { key: {} }
measures: { rows: { estimate: 2 } }
ledger: true
limits: { life: { kind: allowance, by: key, limit: 100 } }
routes: { other: { when: key == 'other', cost: rows }, work: { cost: rows * 0.75 } }
";

const WARNING: &str = "rests on an estimate";

fn start(folder: &tempfile::TempDir, store: &[&str]) -> Weir {
    let policy = write(folder, "d.yaml", POLICY);
    let own = ["--policy", &policy, "--admin-token", ADMIN_TOKEN];
    Weir::start(&[&own, store].concat())
}

fn estimates(row: &Json) -> Json {
    json!([row["estimated"], row["estimated_cost"], row["unsettled"]])
}

/// The domain, route and cause of each warning of an estimate, once there is one.
fn warnings(weir: &Weir) -> Vec<Json> {
    weir.await_log(WARNING);
    let mut warnings = Vec::new();
    for line in weir.log().lines().filter(|line| line.contains(WARNING)) {
        let line: Json = serde_json::from_str(line).unwrap();
        warnings.push(json!([line["domain"], line["route"], line["cause"]]));
    }
    warnings
}

#[test]
fn reports_records_metrics_and_the_log_tell_of_estimates() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "d.yaml", POLICY.replace("2s", "1h"));
    let weir = Weir::start(&["--policy", &policy, "--admin-token", ADMIN_TOKEN]);
    let receipts = [0; 4].map(|_| weir.ask("d key=k")["receipt"].take());
    let records = weir.lines("records");
    let cursor = records.last().unwrap()["cursor"].as_str().unwrap();
    let settle = |receipt: &Json, measures: Json| {
        let body =
            json!({ "domain": "d", "receipt": receipt, "status": 200, "measures": measures });
        assert_eq!(weir.post("/v1/settle", &body).status, 200);
    };

    settle(&receipts[0], json!({ "rows": 1 }));
    let record = &weir.lines(&format!("records --cursor {cursor}"))[0];
    assert_eq!(estimates(&record["usage"]), json!([-1, "-1.5", -1]));

    settle(&receipts[1], json!({}));
    settle(&receipts[2], json!({}));
    let row = &weir.lines("report d --from 2020-01 --format jsonl")[0];
    assert_eq!(estimates(row), json!([3, "4.5", 1]));
    assert_eq!(weir.metric("weir_estimates_total absent"), 2.0);
    assert_eq!(warnings(&weir), [json!(["d", "work", "absent"])]);
}

#[test]
fn a_receipt_that_is_lost_over_a_restart_is_counted() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let redis = Redis::start("");
    for store in [
        ["--data-dir", data.to_str().unwrap()],
        ["--redis", &redis.url()],
    ] {
        let first = start(&folder, &store);
        first.ask("d key=k");
        assert!(first.terminate().success());

        let second = start(&folder, &store);
        second.await_metric("weir_estimates_total unsettled", 1.0);
        assert_eq!(warnings(&second), [json!(["d", "work", "unsettled"])]);
        let row = &second.lines("report d --from 2020-01 --format jsonl")[0];
        assert_eq!(estimates(row), json!([1, "1.5", 1]));
    }
}
