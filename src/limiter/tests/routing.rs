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

const FRAMED: &str = r#"
domain: d
tables:
  models: { columns: [price], rows: { large: [5], small: [1] } }
attributes:
  path: { type: path, from: path }
  model: { table: models, optional: true }
  name: { optional: true }
  key: { secret: true, optional: true }
limits:
  sends: { kind: allowance, by: key, limit: 99 }
defaults: { charge: [] }
routes:
  model: { path: "/models/{model}:{generate, streamGenerate}", cost: model.price }
  index: { path: /files/index.json }
  file: { path: "/files/{name}.json" }
  shouted: { path: "/files/{name}.JSON" }
  version: { path: "/v{name}/x" }
  accented: { path: "/é{name}é" }
  image: { path: "/images/*.png" }
  bot: { path: "/bot{key}/send" }
  feed: { path: "/feeds/{key}.xml", charge: [sends] }
  other: { path: /** }
reply: { headers: { name: "${name}", path: "${path}", pattern: "${route.pattern}" } }
"#;

#[tokio::test]
async fn a_wildcard_inside_a_segment_matches_by_the_rules_of_literals() {
    let loose = engine_for(FRAMED);
    let exact = engine_for(&format!("{FRAMED}exact_paths: true"));
    for (path, route, exact_route) in [
        ("/models/large:generate", "model", "model"),
        ("/models/small:streamGenerate/?alt", "model", "model"),
        ("/models/%6carge:generate", "model", "model"),
        ("/models/large%3Agenerate", "model", "other"),
        ("/models/large:GENERATE;x", "model", "other"),
        ("/models/huge:generate", "other", "other"),
        ("/models/large:count", "other", "other"),
        ("/models/:generate", "other", "other"),
        ("/files/.json", "other", "other"),
        ("/files/a.json", "file", "file"),
        ("/files/a.JSON", "shouted", "shouted"),
        ("/files/a.Json", "file", "other"),
        ("/files/a;.json", "other", "file"),
        ("/files/INDEX.json", "index", "file"),
        ("/images/a.png", "image", "image"),
        ("/é", "other", "other"),
    ] {
        let call = format!("d path={path}");
        assert_eq!(loose.ask(&call).await.route, route, "{path}");
        assert_eq!(exact.ask(&call).await.route, exact_route, "{path}");
    }
    let decision = loose.ask("d path=/models/large%3aStreamgenerate").await;
    assert_eq!(decision.cost, 5 * UNIT);
    assert_eq!(
        decision.header("pattern"),
        Some("/models/{model}:streamGenerate")
    );
}

#[tokio::test]
async fn a_capture_inside_a_segment_keeps_its_spelling() {
    let engine = engine_for(FRAMED);
    for (path, name) in [
        ("/files/Ab.json.json", "Ab.json"),
        ("/files/a%20B.Json;x", "a%20B"),
        ("/V2/x", "2"),
        ("/%C3%89A%3Ab%C3%A9", "A%3Ab"),
        // The Kelvin sign is shorter in lower case, and the last two are not UTF-8.
        ("/files/%E2%84%AA.json", "%E2%84%AA"),
        ("/files/%FF%.json", "%FF%"),
        ("/É%C3É", "%C3"),
    ] {
        let decision = engine.ask(&format!("d path={path}")).await;
        assert_eq!(decision.header("name"), Some(name), "{path}");
    }
}

#[tokio::test]
async fn a_secret_inside_a_segment_is_masked_even_if_no_route_takes_it() {
    let fingerprint = |secret: &str| crate::digest::Digest::of(secret.as_bytes()).fingerprint();
    let key = fingerprint("Abc");
    for options in ["", "exact_paths: true"] {
        let engine = engine_for(&format!("{FRAMED}{options}"));
        for (path, shown) in [
            ("/botAbc/send", format!("/bot{key}/send")),
            ("/BOTAbc/typo", format!("/BOT{key}/typo")),
            ("/feeds/Abc.xml", format!("/feeds/{key}.xml")),
            (
                "/feeds/Abc.rss",
                format!("/feeds/{}", fingerprint("Abc.rss")),
            ),
            ("/health", "/health".into()),
        ] {
            for path in [path, &shown] {
                let decision = engine.ask(&format!("d path={path}")).await;
                assert_eq!(decision.header("path"), Some(&*shown), "{path} {options}");
            }
        }
        assert_eq!(engine.used("d key=Abc", "sends").await, "1");
    }
}
