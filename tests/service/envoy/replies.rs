//! Vendors' headers and statuses, as a client behind a real Envoy gets them.

use crate::support::envoy::{Envoy, Gateway, generated};
use crate::support::{Weir, free_port, http, write};

#[test]
fn spot_sends_its_headers_and_bans() {
    let gateway = Gateway::start("spot");
    let order = gateway.call("POST /api/v3/order", "k", &[]);
    let names = ["x-used-weight-1m", "x-order-count-10s", "x-order-count-1d"];
    assert_eq!(names.map(|name| order.header(name)), ["1", "1", "1"]);
    let ticker = gateway.call("GET /api/v3/ticker?symbols=%5B%22A%22,%22B%22%5D", "k", &[]);
    assert_eq!(
        names.map(|name| ticker.header(name).is_empty()),
        [false, true, true]
    );
    assert_eq!(gateway.weir.metric("weir_cost_charged_total ticker"), 8.0);

    // The minute may turn meanwhile, so the number of 200s is not fixed.
    let calls = (0..80).map(|_| gateway.call("GET /api/v3/depth?limit=5000", "k", &[]));
    let refused: Vec<_> = calls
        .filter(|response| response.status != 200)
        .take(11)
        .collect();
    assert!(refused[..10].iter().all(|response| response.status == 429));
    assert_eq!(
        (refused[10].status, &refused[10].json()["code"]),
        (418, &"banned".into())
    );
    assert!((110..=120).contains(&refused[10].header("retry-after").parse().unwrap()));
    assert!(!refused[10].header("x-used-weight-1m").is_empty());

    assert!(
        gateway
            .weir
            .command("usage spot remote_address=127.0.0.1")
            .1
            .contains("banned")
    );
    gateway
        .weir
        .command("admin reset spot remote_address=127.0.0.1 --limit ban");
    assert_ne!(gateway.call("GET /", "k", &[]).status, 418);
}

#[test]
fn saas_draws_on_its_balance_and_counts_failed_logins() {
    let gateway = Gateway::start("saas");
    let work = |units: u32| {
        let response = gateway.call(
            &format!("GET /work?units={units}"),
            "",
            &["authorization: Bearer k"],
        );
        let left = response.header("x-credits-remaining");
        let overage = response.header("x-credits-overage");
        format!("{} {left} {overage}", response.status)
    };
    assert_eq!([work(600), work(401)], ["200 400 ", "402 400 "]);
    let grant = || {
        gateway
            .weir
            .command("admin grant saas api_key=k --limit credits --amount 50 --id p1")
            .1
    };
    assert_eq!(
        [grant(), grant()].map(|out| out.contains("granted before")),
        [false, true]
    );
    assert_eq!(work(401), "200 49 ");
    gateway.weir.command("admin set saas api_key=k tier=team");
    assert_eq!(work(9_100), "200 0 51");

    for (attempt, status) in [401, 200, 401, 401, 401, 401].into_iter().enumerate() {
        assert_eq!(
            gateway
                .call("POST /login", "", &[&format!("x-status: {status}")])
                .status,
            status
        );
        gateway
            .weir
            .await_metric("weir_receipts_total accepted", attempt as f64 + 1.0);
    }
    assert_eq!(gateway.call("POST /login", "", &[]).status, 429);
}

#[test]
fn a_refusal_can_be_a_200_and_envoys_own_errors_stay_errors() {
    let limit = "limits: { one: { kind: allowance, limit: 1, refusal: { status: 200, body: { errors: [1] } } } }";
    // The second reads the response's body, and so goes through ext_proc.
    for pricing in [
        "",
        "measures: { points: { from: body cost, estimate: 1 } }\ndefaults: { cost: points }",
    ] {
        let folder = tempfile::tempdir().unwrap();
        let policy = write(
            &folder,
            "policy.yaml",
            format!("domain: d\n{limit}\n{pricing}"),
        );
        let weir = Weir::start(&["--policy", &policy]);
        let address = format!("127.0.0.1:{}", free_port());
        let nobody = format!("127.0.0.1:{}", free_port());
        let _envoy = Envoy::run(
            &generated(
                &policy,
                &[&weir],
                &["--listen", &address, "--upstream", &nobody],
            ),
            &address,
        );
        let failed = http::send(&address, "GET /", &[], "");
        let refused = http::send(&address, "GET /", &[], "");
        assert_eq!(
            (failed.status, refused.status, &*refused.body),
            (503, 200, r#"{"errors":[1]}"#)
        );
        let forwarded: [&[u8]; 2] = [b"x-forwarded-method: GET", b"x-forwarded-uri: /"];
        assert_eq!(
            http::send(&weir.http, "GET /v1/check/d", &forwarded, "").status,
            429
        );
    }
}
