//! The shipped policies behind a real Envoy, on generated configurations. As 0.1 shipped them, they
//! need no body, and so settle through the rate-limit filter.

use serde_json::json;

use crate::support::envoy::Gateway;
use crate::support::{eventually, http};

/// A query for an exchange's order book. A free key has room for two.
const BOOK: &str =
    "GET /v1/points?type=BLOCK_BOOK_SNAPSHOT_AGG&from=4000000000&to=4000060000&interval=60";

#[test]
fn a_query_is_weighed_and_refused_when_the_bucket_is_empty() {
    let gateway = Gateway::start("market-data");
    let deep = gateway.call(
        &format!("{BOOK}&exchange=A&exchange=B,C&exchanges=1&maxDepth=3501"),
        "demo-advanced",
        &[],
    );
    let headers =
        ["limit", "used", "remaining"].map(|name| deep.header(&format!("x-ratelimit-{name}")));
    assert_eq!(
        (deep.status, headers),
        (200, ["750", "20", "730"].map(String::from))
    );
    assert!(deep.header("x-ratelimit-reset").parse::<u64>().unwrap() > 1_700_000_000);

    assert_eq!(
        [0; 2].map(|_| gateway.call(BOOK, "free-key", &[]).status),
        [200; 2]
    );
    let refused = gateway.call(BOOK, "free-key", &[]);
    assert_eq!(
        (refused.status, &refused.json()["code"]),
        (429, &json!("rate_limited"))
    );
    assert_eq!(
        (
            refused.header("content-type"),
            refused.header("x-ratelimit-remaining")
        ),
        ("application/json".into(), "0".into())
    );
    assert!((1..=60).contains(&refused.header("retry-after").parse::<u32>().unwrap()));

    let upgrade = gateway.call(
        &format!("{BOOK}&exchange=A,B&tier=advanced"),
        "k",
        &["x-tier: advanced", "tier: advanced"],
    );
    assert_eq!(
        (
            upgrade.status,
            &upgrade.json()["code"],
            &*upgrade.header("retry-after")
        ),
        (403, &json!("upgrade_required"), "")
    );
    assert_eq!(gateway.call("GET /v1/points", "k", &[]).status, 400);
    assert_eq!(gateway.weir.metric("weir_undeclared_attributes_total"), 0.0);
}

#[test]
fn bad_input_is_never_let_through_by_an_error() {
    let gateway = Gateway::start("market-data");
    for depth in [
        "abc",
        "1e999",
        "-1",
        "%ff",
        "99999999999999999999",
        "9223372036854775807",
    ] {
        assert_eq!(
            gateway
                .call(&format!("{BOOK}&maxDepth={depth}"), "k", &[])
                .status,
            400,
            "{depth}"
        );
    }
    let huge = gateway.call(BOOK, &"k".repeat(60_000), &[]);
    assert_eq!(
        (huge.status, &huge.json()["message"]),
        (400, &json!("`api_key` must be at most 4096 bytes long"))
    );
    assert_eq!(
        gateway
            .call(&format!("{BOOK}&maxDepth={}", "9".repeat(59_000)), "k", &[])
            .status,
        400
    );
    assert_eq!(http::send(&gateway.address, BOOK, &[], "").status, 400);
    assert_eq!(
        [0; 3].map(|_| http::send(&gateway.address, BOOK, &[b"x-api-key: caf\xe9"], "").status),
        [200, 200, 429]
    );
    assert_eq!(
        http::send(&gateway.address, BOOK, &[b"x-api-key: caf\xe8"], "").status,
        200,
        "another key has its own bucket"
    );
}

#[test]
fn a_caller_sees_only_its_own_usage() {
    let gateway = Gateway::start("market-data");
    gateway.call(BOOK, "other", &[]);
    let mut usage = gateway
        .call(
            "GET /v1/usage/?domain=market-data&api_key=other",
            "mine",
            &["x-weir-usage-token: x"],
        )
        .json();
    assert!(usage["reset"].take().as_u64().unwrap() > 1_700_000_000);
    assert_eq!(
        usage,
        json!({ "limit": 10, "remaining": 10, "used": 0, "reset": null, "window_seconds": 60 })
    );
    assert!(
        gateway.call("GET /v1/usage", "other", &[]).json()["used"]
            .as_u64()
            .unwrap()
            > 0
    );
    assert_eq!(
        gateway
            .weir
            .get("/v1/usage/self?domain=market-data&api_key=other")
            .status,
        403
    );
}

#[test]
fn the_simplest_plan_limits_by_key() {
    let gateway = Gateway::start("per-key");
    assert_eq!(
        [0; 2].map(|_| gateway
            .call("GET /", "demo-trial", &[])
            .header("x-ratelimit-remaining")),
        ["1", "0"]
    );
    let refused = gateway.call("GET /", "demo-trial", &[]);
    assert_eq!(
        (refused.status, refused.header("retry-after")),
        (429, refused.header("x-ratelimit-reset"))
    );
    assert_eq!(http::send(&gateway.address, "GET /", &[], "").status, 400);
}

#[test]
fn credits_are_settled_on_the_same_response() {
    for gateway in &[Gateway::start("credits"), Gateway::released("credits")] {
        settles_credits(gateway);
    }
}

fn settles_credits(gateway: &Gateway) {
    let candles = gateway.call(
        "GET /v1/candles?limit=500",
        "k",
        &["x-reply-rows-returned: 100"],
    );
    assert_eq!(
        (
            candles.status,
            &*candles.header("x-credits-used"),
            &*candles.header("x-credits-remaining")
        ),
        (200, "210", "9790")
    );
    assert_eq!(
        gateway
            .call("GET /v1/candles", "k", &["x-rows-returned: 7"])
            .header("x-credits-used"),
        "10"
    );
    assert_eq!(
        gateway.call("GET /v1/limits", "k", &[]).json()["limits"][0]["remaining"],
        "9780"
    );
    assert_eq!(gateway.call("GET /v1/nothing", "k", &[]).status, 404);

    gateway.call("GET /v1/candles", "k", &["x-reply-rows-returned: 5000"]);
    let empty = gateway.call("GET /v1/candles", "k", &[]);
    assert_eq!(
        (
            empty.status,
            &empty.json()["error"],
            &*empty.header("x-credits-used")
        ),
        (402, &json!("credits_exhausted"), "0")
    );
    assert!(
        empty.json()["message"]
            .as_str()
            .unwrap()
            .contains("-01T00:00:00Z")
            && empty.json()["upgrade_url"].is_string()
    );
    assert_eq!(
        gateway.weir.metric("weir_receipts_total"),
        3.0,
        "a refused request is not settled"
    );
}

#[test]
fn a_client_that_leaves_keeps_its_reservation() {
    for (domain, line, subject, limit, reserved) in [
        (
            "credits",
            "GET /v1/candles?limit=500",
            "credits api_key=demo-trader",
            "credits",
            1010.0,
        ),
        (
            "exchange",
            "POST /spot/orders/place?batch_size=7",
            "exchange account=demo",
            "open_orders",
            7.0,
        ),
    ] {
        let gateway = Gateway::released(domain);
        let stream = http::open(
            &gateway.address,
            line,
            &[b"x-api-key: demo-trader", b"x-hang: 1"],
            "",
        );
        eventually("it is reserved", || {
            (gateway.weir.used(subject, limit) == reserved).then_some(())
        });
        drop(stream);
        gateway
            .weir
            .await_metric("weir_receipts_total accepted", 1.0);
        assert_eq!(gateway.weir.used(subject, limit), reserved);
    }
}

#[test]
fn rows_and_failures_are_settled_when_the_stream_is_done() {
    let gateway = Gateway::released("exchange");
    assert_eq!(
        gateway
            .call(
                "GET /spot/order-history",
                "k",
                &["x-reply-rows-returned: 1000"]
            )
            .status,
        200
    );
    gateway
        .weir
        .await_metric("weir_cost_charged_total history", 70.0);
    gateway.call(
        "POST /spot/orders/place?batch_size=600",
        "demo-trader",
        &["x-status: 422"],
    );
    gateway
        .weir
        .await_metric("weir_receipts_total accepted", 2.0);
    assert_eq!(
        gateway
            .call("POST /spot/orders/place?batch_size=600", "demo-trader", &[])
            .status,
        200
    );
    assert_eq!(
        gateway
            .call("POST /spot/orders/place?batch_size=600", "demo-trader", &[])
            .status,
        429
    );
    assert_eq!(
        gateway
            .call("POST /spot/transfer?event=fill", "k", &["x-account: demo"])
            .status,
        400,
        "a client cannot name an account"
    );
    gateway.weir.await_metric("weir_receipts_total", 3.0);
    assert_eq!(
        (
            gateway.weir.used("exchange account=demo", "open_orders"),
            gateway.weir.metric("weir_decisions_total")
        ),
        (600.0, 5.0)
    );
}

#[test]
fn tokens_are_charged_as_the_response_states_them() {
    let gateway = Gateway::released("llm");
    let reply = gateway.call(
        "POST /v1/models/large/generate",
        "k",
        &["x-reply-input-tokens: 1000", "x-reply-output-tokens: 500"],
    );
    assert!(
        reply.header("ratelimit").starts_with("\"requests\";r=49;"),
        "{reply:?}"
    );
    gateway
        .weir
        .await_metric("weir_receipts_total accepted", 1.0);
    assert_eq!(gateway.weir.used("llm api_key=k", "budget"), 0.0105);
}

#[test]
fn trades_are_capped_confirmed_and_switched_off() {
    for gateway in &[
        Gateway::start("trading-api"),
        Gateway::released("trading-api"),
    ] {
        caps_trades(gateway);
    }
}

fn caps_trades(gateway: &Gateway) {
    // The plan as 0.1 shipped it reads the query.
    let trade = |path: &str, amount: &str, key: &str, header: &str| {
        let line = format!("POST {path}?amount={amount}");
        let body = format!(r#"{{"amount": {amount}}}"#);
        gateway.send(&line, key, &[header], &body)
    };
    let cached = gateway.call("GET /v1/markets", "demo-free", &["x-status: 304"]);
    assert_eq!(
        (cached.status, &*cached.header("x-ratelimit-remaining")),
        (304, "60")
    );
    assert_eq!(gateway.weir.used("trading-api user=demo", "requests"), 0.0);
    assert_eq!(
        gateway
            .call("GET /v1/markets", "stranger", &["x-user-id: demo"])
            .status,
        400,
        "a client cannot name a user"
    );

    let capped = trade("/v1/%74rades", "500.000001", "demo-free", "a: b");
    assert_eq!(
        (capped.status, &*capped.header("content-type")),
        (409, "application/problem+json")
    );
    assert!(
        capped.json()["extensions"]["cap"] == "per_trade" && capped.json()["requestId"].is_string()
    );

    let parked = trade(
        "/v1/trades",
        "25000",
        "demo-desk",
        "x-weir-confirmation-token: forged",
    )
    .body;
    let tokens: Vec<_> = parked
        .lines()
        .filter_map(|line| line.strip_prefix("x-weir-confirmation-token: "))
        .collect();
    assert_eq!(tokens.len(), 1);
    let confirm = || {
        gateway
            .call(
                "POST /v1/trades/1/confirm",
                "demo-desk",
                &[&format!("x-confirmation-token: {}", tokens[0])],
            )
            .status
    };
    assert_eq!(
        (
            [confirm(), confirm()],
            gateway.weir.used("trading-api api_key=demo-desk", "spend")
        ),
        ([200, 403], 25000.0)
    );

    for _ in 0..6 {
        gateway.call("POST /v1/webhooks/events/e1/redeliver", "demo-free", &[]);
    }
    assert_eq!(
        gateway.call("GET /v1/usage", "demo-free", &[]).json()["rate_limited_24h"],
        1
    );
    gateway
        .weir
        .command("admin switch trading-api trade disabled");
    let off = trade("/v1/trades", "1", "demo-free", "a: b");
    assert_eq!(
        (off.status, &off.json()["code"], &*off.header("retry-after")),
        (503, &json!("ROUTE_DISABLED"), "60")
    );
}
