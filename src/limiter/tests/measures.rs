//! What a policy can say about a measure, and what a settlement makes of it.

use serde_json::{Value as Json, json};

use super::plans::replay_all;
use super::*;

const POLICY: &str = r#"
domain: d
attributes:
  path: { type: path, from: path }
  bytes: { type: integer, default: 0, from: "length body {title, parts.{text, note}}" }
  total: { type: decimal, default: 0, from: sum body items.price }
  trial: { type: boolean, default: false, from: body trial }
measures:
  dollars: { type: decimal, from: body cost }
  rounded: { from: body cost }
  rows: { from: count body data, estimate: 100 }
  plain: { from: body n, estimate: 100 }
  other: { from: body n, estimate: 100, otherwise: rows + 1 }
  extra: { from: body n, optional: true }
  all: { from: [header x-n, sum body n] }
  is_cached: { from: has body source = cache }
limits:
  all: { kind: allowance, limit: unlimited }
  trials: { kind: allowance, limit: 1, refund_when: trial }
defaults: { charge: [all] }
routes:
  dollars: { path: /dollars, cost: 2 * dollars }
  rounded: { path: /rounded, cost: rounded }
  rows: { path: /rows, cost: rows }
  plain: { path: /plain, cost: plain }
  other: { path: /other, cost: other }
  extra: { path: /extra, cost: extra }
  sum: { path: /sum, cost: all }
  ask: { path: /ask, cost: "reported(plain) ? plain : absent(plain) ? 1 : 2" }
  any: { path: /any, cost: "reported(rows) ? 100 : 1" }
  cached: { path: /cached, cost: "is_cached ? 1 : 5" }
  inverse: { path: /inverse, cost: 100 / plain }
  text: { path: /text, cost: bytes + total }
  trial: { path: /trial, charge: [trials] }
"#;

/// A line of a trace for a request to `path`.
fn line(path: &str, body: &str, response: Json, expect: Json) -> String {
    let request = json!({ "method": "POST", "path": path, "body": body });
    let step = json!({ "at": 0, "domain": "d", "request": request, "response": response, "expect": expect });
    step.to_string()
}

#[tokio::test]
async fn each_response_has_its_price_and_an_estimate_its_cause() {
    let whole = |body: &str| json!({ "status": 200, "body": body });
    let cut = |body: &str| json!({ "status": 200, "body": body, "cut": true });
    // This is a caller that gives the status and no measure.
    let left_out = || json!({ "status": 200 });
    for (path, response, cost, cause) in [
        ("/dollars", whole(r#"{"cost": 0.00042}"#), 0.00084, None),
        ("/dollars", json!({ "dollars": 0.25 }), 0.5, None),
        ("/rounded", whole(r#"{"cost": 0.00042}"#), 1.0, None),
        ("/rows", whole("{}"), 0.0, None),
        ("/rows", cut(r#"{"data": [1, 2, "#), 2.0, Some("cut")),
        ("/rows", whole("<html>"), 0.0, Some("unreadable")),
        ("/rows", json!({ "cut": true }), 100.0, Some("cut")),
        ("/rows", left_out(), 100.0, Some("absent")),
        ("/plain", whole("{}"), 100.0, Some("absent")),
        ("/plain", cut(r#"{"n": 7}"#), 7.0, Some("cut")),
        ("/other", whole(r#"{"n": 7}"#), 7.0, None),
        ("/other", whole(r#"{"data": [1]}"#), 2.0, Some("absent")),
        ("/other", cut(""), 1.0, Some("cut")),
        ("/other", left_out(), 100.0, Some("absent")),
        ("/extra", whole("{}"), 0.0, None),
        ("/extra", left_out(), 0.0, None),
        ("/extra", cut(""), 0.0, Some("cut")),
        ("/extra", whole(r#"{"n": "abc"}"#), 0.0, Some("unreadable")),
        ("/extra", whole(r#"{"n": 1e30}"#), 9e12, Some("unreadable")),
        (
            "/sum",
            whole(r#"[{"n": 4}, {"n": NaN}]"#),
            4.0,
            Some("unreadable"),
        ),
        (
            "/sum",
            json!({ "status": 200, "headers": { "x-n": "?" }, "body": "" }),
            0.0,
            Some("unreadable"),
        ),
        ("/ask", Json::Null, 100.0, None),
        ("/ask", whole(r#"{"n": 7}"#), 7.0, None),
        ("/ask", whole("{}"), 1.0, None),
        ("/ask", cut(""), 2.0, Some("cut")),
        ("/any", whole("<html>"), 1.0, Some("unreadable")),
        ("/cached", whole(r#"{"source": "cache"}"#), 1.0, None),
        ("/cached", whole(r#"{"source": "disk"}"#), 5.0, None),
        ("/inverse", whole(r#"{"n": 0}"#), 1.0, Some("unreadable")),
    ] {
        let step = line(path, "", response, json!({ "cost": cost }));
        let engine = replay_all(engine_for(POLICY), &step).await;
        for each in ["cut", "unreadable", "absent"] {
            let count = u8::from(cause == Some(each));
            let metric = format!("weir_estimates_total{{domain=\"d\",cause=\"{each}\"}} {count}");
            let metrics = crate::limiter::metrics::render(&engine);
            assert!(metrics.contains(&metric), "{step}: no {metric}");
        }
    }
}

#[tokio::test]
async fn a_request_has_sums_and_lengths_too() {
    for (body, expect) in [
        ("{}", json!({ "cost": 0 })),
        (
            r#"{"title": "é", "parts": [{"text": "a\n"}, {"note": ["b"], "image": "xxxx"}]}"#,
            json!({ "cost": 5 }),
        ),
        // Whichever of these the back end reads has been paid for.
        (
            r#"{"title": "a", "title": "bb", "Title": "cccc"}"#,
            json!({ "cost": 7 }),
        ),
        (
            r#"{"items": [{"price": 0.1}, {"price": "0.2"}, {}]}"#,
            json!({ "cost": 0.3 }),
        ),
        (r#"{"items": [{"price": -1}]}"#, json!({ "status": 400 })),
        (r#"{"items": [{"price": "x"}]}"#, json!({ "status": 400 })),
    ] {
        replay_all(engine_for(POLICY), &line("/text", body, Json::Null, expect)).await;
    }
}

#[tokio::test]
async fn a_limits_refund_can_read_the_requests_body() {
    let step = |body, status| {
        let response = json!({ "status": 200 });
        line("/trial", body, response, json!({ "status": status }))
    };
    let trial = r#"{"trial": true}"#;
    let steps = [step(trial, 200), step("{}", 200), step("{}", 429)];
    replay_all(engine_for(POLICY), &steps.join("\n")).await;
}

#[test]
fn mistakes_in_measures_are_explained() {
    for (old, new, hint) in [
        (
            "type: decimal, from: body cost",
            "type: float",
            "integer, decimal",
        ),
        ("reported(plain)", "has(plain)", "ask `reported(plain)`"),
        ("reported(plain)", "reported(bytes)", "name of a measure"),
        ("rows + 1", "extra", "`extra`"),
        ("source = cache", "source, estimate: 1", "no `estimate`"),
        ("source = cache", "a b", "expected a field"),
        ("sum body items", "last sum body items", "only a measure"),
        ("sum body items", "sum header items", "before a body"),
        ("{title, ", "{a,b,c}{a,b,c}{a,b,c}{a,b,c}{title, ", "64"),
    ] {
        let error = Policies::parse(&POLICY.replace(old, new)).expect_err(new);
        let error = format!("{error:#}");
        assert!(error.contains(hint), "{new}: {error}");
    }
}

#[test]
fn a_fraction_that_would_be_rounded_up_gets_a_warning() {
    let warnings = |measure: &str| {
        let policy =
            format!("domain: d\nroutes: {{ a: {{}} }}\nmeasures: {{ dollars: {measure} }}");
        Policies::parse(&policy).unwrap().warnings.len()
    };
    assert_eq!(warnings("{ estimate: 0.01 }"), 1);
    assert_eq!(warnings("{ estimate: 0.01, type: decimal }"), 0);
}
