//! Behind a real Envoy, each request is charged what it should be, in both ways of settling.

use crate::support::envoy::{Envoy, Gateway};
use crate::support::{Weir, eventually, http, write};

const METERED: &str = "
domain: d
attributes:
  key: { from: header x-api-key }
  path: { type: path, from: path }
  asked: { type: integer, default: 0, from: query limit }
measures:
  tokens: { from: header x-tokens, estimate: asked }
  noted: { from: metadata weir.measures tokens }
limits:
  tokens: { kind: allowance, by: key, limit: 1_000 }
  noted: { kind: allowance, by: key, limit: 1_000 }
  logins: { kind: sliding_window, by: key, limit: 5, per: day, refund_when: response.status != 401 }
  flying: { kind: hold, by: key, limit: 5, refund_when: true }
routes:
  login: { path: /login, charge: [logins, flying] }
  noted: { path: /noted, cost: noted, charge: [noted] }
  generate: { path: /**, cost: tokens, charge: [tokens] }
";

/// One gateway that settles after the response has gone, and one that settles first, from Lua.
fn both_ways() -> [Gateway; 2] {
    [false, true].map(|in_lua| {
        Gateway::on_policy(&format!("{METERED}reply: {{ after_settling: {in_lua} }}"))
    })
}

#[test]
fn a_measure_is_charged_whatever_its_size_and_spelling() {
    for gateway in both_ways() {
        let cases: [(&str, &[&str], f64); 7] = [
            ("tokens", &["1000000001"], 1_000_000_001.0),
            ("tokens", &["99999999999999999999999"], 9e12),
            ("tokens", &["2.5"], 3.0),
            ("tokens", &["4", "70"], 70.0),
            ("tokens", &["-5"], 9.0),
            ("noted", &["1000000001"], 1_000_000_001.0),
            ("noted", &["2.5"], 3.0),
        ];
        for (index, (limit, reported, charged)) in cases.into_iter().enumerate() {
            let headers: Vec<_> = reported
                .iter()
                .map(|amount| format!("x-reply-tokens: {amount}"))
                .collect();
            let headers: Vec<_> = headers.iter().map(String::as_str).collect();
            gateway.call(
                &format!("GET /{limit}?limit=9"),
                &index.to_string(),
                &headers,
            );
            gateway
                .weir
                .await_metric("weir_receipts_total accepted", index as f64 + 1.0);
            assert_eq!(
                gateway.weir.used(&format!("d key={index}"), limit),
                charged,
                "{reported:?}"
            );
        }
        assert_eq!(
            gateway.weir.metric("weir_receipts_total"),
            7.0,
            "none is settled twice"
        );
    }
}

#[test]
fn an_estimate_of_nothing_does_not_pass_for_ever() {
    for gateway in both_ways() {
        for (expected, settled) in [(200, 1.0), (200, 2.0), (429, 2.0)] {
            assert_eq!(
                gateway
                    .call("GET /?limit=0", "k", &["x-reply-tokens: 900"])
                    .status,
                expected
            );
            gateway
                .weir
                .await_metric("weir_receipts_total accepted", settled);
        }
    }
}

#[test]
fn an_abandoned_login_counts_and_frees_its_hold() {
    for gateway in both_ways() {
        let used = || ["logins", "flying"].map(|limit| gateway.weir.used("d key=k", limit));
        let stream = http::open(
            &gateway.address,
            "POST /login",
            &[b"x-api-key: k", b"x-hang: 1"],
            "",
        );
        eventually("it is reserved", || (used() == [1.0; 2]).then_some(()));
        // Envoy has had the decision once a later one has come back.
        gateway.call("POST /login", "k", &[]);
        drop(stream);
        gateway
            .weir
            .await_metric("weir_receipts_total accepted", 2.0);
        assert_eq!(used(), [1.0, 0.0]);
    }
}

#[test]
fn the_back_end_never_gets_a_value_that_was_not_priced() {
    let gateway = Gateway::on_policy(METERED);
    for (line, headers, status) in [
        ("GET /", &["x-api-key: other"][..], 400),
        ("GET /", &["x-api-key: "], 400),
        ("GET /", &["x-api-key: k"], 200),
        ("GET /?limit=1&limit=900", &[], 400),
        ("GET /?LIMIT=900", &[], 400),
    ] {
        assert_eq!(
            gateway.call(line, "k", headers).status,
            status,
            "{line} {headers:?}"
        );
    }
    let seen = gateway
        .call("GET /", "k", &["x_api-key: other", "x_other: kept"])
        .body;
    assert!(
        !seen.contains("x_api-key") && seen.contains("x_other: kept"),
        "{seen}"
    );
}

#[test]
fn no_settlement_is_lost_while_weir_closes_its_connections() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(
        &folder,
        "policy.yaml",
        format!("{METERED}reply: {{ after_settling: true }}"),
    );
    let weir = Weir::start(&["--policy", &policy, "--max-connection-age", "20ms"]);
    let envoy = Envoy::start(&policy, &[&weir], &[]);
    let call = |key: usize| {
        let key = format!("x-api-key: {key}");
        let response = http::send(
            &envoy.address,
            "GET /",
            &[key.as_bytes(), b"x-reply-tokens: 7"],
            "",
        );
        assert_eq!(response.header("x-ratelimit-remaining"), "993");
    };
    std::thread::scope(|scope| {
        for client in 0..8 {
            scope.spawn(move || {
                for key in 100 * client..100 * (client + 1) {
                    call(key);
                }
            });
        }
    });
    assert_eq!(weir.metric("weir_cost_charged_total"), 5600.0);
}

#[test]
fn no_spelling_of_a_path_dodges_the_trade_cap() {
    let gateway = Gateway::released("trading-api");
    for path in [
        "/v1/Trades",
        "/v1/trades;x",
        "/V1;v=2/%54rades/",
        "/v1/x/..;/trades",
    ] {
        assert_eq!(
            gateway
                .call(&format!("POST {path}?amount=501"), "demo-free", &[])
                .status,
            409,
            "{path}"
        );
    }
    assert_eq!(
        gateway
            .call("POST /v1%2Ftrades?amount=501", "demo-free", &[])
            .status,
        400
    );
    assert_eq!(
        gateway.call("GET /v1/Usage", "demo-free", &[]).json()["domain"],
        "trading-api"
    );
}
