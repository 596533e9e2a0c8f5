//! The spellings of a path, and the pieces of a request that a proxy passes on.

use super::*;

const POLICY: &str = r#"
domain: d
attributes:
  path: { type: path, from: path }
  method: { default: GET }
  id: { optional: true }
  key: { optional: true, from: header x-api-key }
  limit: { type: integer, default: 1, from: query limit }
routes:
  trades: { path: /v1/trades }
  batch: { path: ["/v1/orders:batch", /café] }
  lower: { path: /items }
  upper: { path: /Items, match: { method: GET } }
  user: { path: "/users/{id}" }
  other: { path: /**, cost: limit }
reply: { headers: { id: "${id}" } }
"#;

#[tokio::test]
async fn a_path_matches_however_a_framework_would_let_it_be_spelt() {
    let loose = engine_for(POLICY);
    let exact = engine_for(&format!("{POLICY}exact_paths: true"));
    for (path, route, exact_route) in [
        ("/v1/trades", "trades", "trades"),
        ("/V1/Trades", "trades", "other"),
        ("/v1;a=b/trades;x", "trades", "other"),
        ("/v1/;x/trades%3bx", "trades", "other"),
        ("/v1/%54RADES/", "trades", "other"),
        ("/v1/orders%3Abatch", "batch", "other"),
        ("/CAF%C3%89", "batch", "other"),
        ("/Items", "upper", "upper"),
        ("/Items method=POST", "lower", "other"),
        ("/ITEMS", "lower", "other"),
        ("/v1/tradesx", "other", "other"),
    ] {
        let call = format!("d path={path}");
        assert_eq!(
            [
                loose.ask(&call).await.route.as_str(),
                exact.ask(&call).await.route.as_str()
            ],
            [route, exact_route],
            "{path}"
        );
    }
    assert_eq!(
        loose.ask("d path=/USERS/AbC;x").await.header("id"),
        Some("AbC")
    );
    assert_eq!(
        exact.ask("d path=/users/AbC;x").await.header("id"),
        Some("AbC;x")
    );
    assert_eq!(loose.ask("d path=/v1/x/..;/trades").await.status, 400);
}

#[tokio::test]
async fn what_a_back_end_could_read_differently_is_refused() {
    let engine = engine_for(POLICY);
    // Envoy sends the path and query as `weir.target`, a header's first value as the attribute, and
    // all of its values as `weir.all.<attribute>`. No cost means a refusal.
    for (entries, cost) in [
        ("weir.target=/?limit=5", Some(5)),
        (
            "weir.target=/?%6cimit=%35&limit=+5&other=1&other=2",
            Some(5),
        ),
        ("weir.target=/?limit=", Some(1)),
        ("weir.target=/?limit=1&limit=500", None),
        ("weir.target=/?limit=&limit=500", None),
        ("weir.target=/?Limit=500", None),
        ("weir.target=/ key=a,b weir.all.key=a,b", Some(1)),
        ("weir.target=/ weir.all.key=a,a key=a", Some(1)),
        ("weir.target=/ key=a weir.all.key=a,b", None),
        ("weir.target=/ key= weir.all.key=,b", None),
    ] {
        let decision = engine.ask(&format!("d {entries}")).await;
        let expected = cost.map_or((400, 0), |cost| (200, cost));
        assert_eq!(
            (decision.status, decision.cost / UNIT),
            expected,
            "{entries}"
        );
    }
    engine.assert_metric(r#"weir_undeclared_attributes_total{domain="d"} 0"#);
}
