//! Reading attributes from a client's own request, and measures from a response.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::limit::MINUTE;

const POLICY: &str = r#"
domain: d
max_body: 1_000
attributes:
  key: { secret: true, default: k }
  path: { type: path, from: path }
  n: { type: decimal, default: 0, from: [query n, body a.n] }
  block: { type: hex, default: 0, from: body params.0.block }
  since: { type: timestamp, default: now - 1m, from: query since }
  sizes: { type: integer, list: { max: 3 }, separator: "|", from: [query size, body items.size] }
  kinds: { table: kinds, list: true, from: query kind }
  class: { values: [small, big], default: "n > 5 ? 'big' : 'small'" }
tables:
  kinds: { otherwise: rest, columns: [price, rare], rows: { a: [100, false], b: [200, true], rest: [1, false] } }
measures:
  rows: { from: [header x-rows, count body data] }
  used: { from: [body usage.n, body event.usage.n] }
limits:
  all: { kind: allowance, by: key, limit: unlimited }
  open: { kind: in_flight, by: key, limit: 1, lapse: 1m }
defaults: { charge: [all] }
routes:
  by_body: { path: /by-body, match: { class: big }, cost: 7 }
  by_both: { path: "/by-both/{key}", when: n > 5, cost: 8 }
  number: { path: /n, cost: n + block }
  age: { path: /age, cost: now - since }
  lists: { path: /lists, cost: "sum(2 * sizes) + sum(kinds.price) + count(kinds)" }
  tests: { path: /tests, cost: "(any(kinds.rare) ? 1 : 0) + (all(kinds == 'a') ? 10 : 0)" }
  keyed: { path: "/v2/{key}", cost: 1 + rows + sum(sizes) }
  slow: { path: /slow, charge: [open] }
  other: { cost: 0 }
reply: { headers: { x-path: "${path}", x-dear: { value: "${cost}", when: cost > 7 } } }
"#;

/// Decides an HTTP request as a proxy passes it on.
async fn send(engine: &Engine, target: &str, body: &str) -> Decision {
    let http = Http {
        target: target.as_bytes(),
        body: Body::Seen(body.as_bytes()),
        ..Http::default()
    };
    engine
        .decide(&Request {
            http: Some(http.into()),
            explain: true,
            ..Request::new("d", [])
        })
        .await
}

#[tokio::test]
async fn values_are_read_exactly_or_the_request_is_refused() {
    let engine = engine_for(POLICY);
    let too_long = format!("{{}}{}", " ".repeat(999));
    // `expected` is the cost, or how the refusal's message starts.
    for (target, body, expected) in [
        (
            "/n",
            r#"{"a": {"n": 1234567890.123456}}"#,
            "1234567890.123456",
        ),
        ("/n", "\u{feff}{\"\\u0061\": {\"n\": \"2.50\"}}\r\n", "2.5"),
        (
            "/n",
            r#"{"a": {"n": 1e2, "n": 1e2}, "params": [{"block": "0xfF"}, 5]}"#,
            "355",
        ),
        ("/n?n=3", r#"{"a": null, "params": []}"#, "3"),
        ("/n", "", "0"),
        (
            "/n?n=3",
            r#"{"a": {"n": 4}}"#,
            "`n` has two different values",
        ),
        (
            "/n",
            r#"{"a": {"n": 4}, "a": null}"#,
            "`n` has two different values",
        ),
        ("/n", r#"{"a": {"N": 4}}"#, "`n` is spelt"),
        ("/n", r#"{"paramſ": []}"#, "`block` is spelt"),
        ("/n", r#"{"a": [{"n": 4}]}"#, "`n` must be a number"),
        ("/n", r#"{"a": {"n": [4]}}"#, "`n` must be a number"),
        (
            "/n",
            r#"{"params": [{"block": "0x+1"}]}"#,
            "`block` must be",
        ),
        ("/n", "{} {}", "the body must be JSON"),
        ("/n", &too_long, "the body must be at most 1000 bytes"),
        ("/unpriced", &too_long, "0"),
        ("/by-body", r#"{"a": {"n": 6}}"#, "7"),
        ("/by-body", r#"{"a": {"n": 5}}"#, "0"),
        ("/by-both/k", r#"{"a": {"n": 6}}"#, "8"),
        ("/by-both/k", r#"{"a": {"N": 6}}"#, "`n` is spelt"),
        ("/age", "", "60"),
        ("/age?since=1772323100.9", "", "100"),
        ("/age?since=2026-03-01T00:00:00%2B01:00", "", "3600"),
        ("/age?since=2026-02-28", "", "`since` must be Unix seconds"),
        ("/lists", "", "0"),
        (
            "/lists?size=1|2&size[]=3&kind=A,,zzz&kind=%5B%22b%22%5D",
            "",
            "316",
        ),
        ("/lists", r#"{"items": [{"size": 1}, {"size": "2"}]}"#, "6"),
        (
            "/lists",
            r#"{"items": [{"size": 1}, {}]}"#,
            "`sizes` must be a list of 0 to 3",
        ),
        ("/lists?size=1|2|3|4", "", "`sizes` must be a list"),
        ("/lists?kind=[a]", "", "`kinds` must be a list"),
        ("/tests?kind=a,a", "", "10"),
        ("/tests?kind=a,b", "", "1"),
    ] {
        let decision = send(&engine, target, body).await;
        if decision.is_allowed() {
            assert_eq!(decision.cost(), expected, "{target} {body}");
        } else {
            assert!(
                decision.message.starts_with(expected),
                "{target} {body}: {}",
                decision.message
            );
        }
    }
    assert_eq!(
        engine.ask("d path=/lists sizes=4|5 kinds=a").await.cost(),
        "119"
    );
    assert_eq!(engine.ask("d path=/n n=7").await.header("x-dear"), None);
    assert_eq!(
        engine.ask("d path=/n n=8").await.header("x-dear"),
        Some("8")
    );
    assert_eq!(
        engine.ask("d path=/n n=2 weir.anchor=envoy").await.status,
        400
    );
}

#[tokio::test]
async fn an_object_that_is_looked_into_has_only_so_many_fields() {
    let engine = engine_for(&POLICY.replace("max_body: 1_000", ""));
    let object = |fields: usize| format!("{{{}\"n\":1}}", "\"\":0,".repeat(fields - 1));
    let nested = |fields| format!("{{\"a\":{}}}", object(fields));
    for (body, status) in [
        (object(10_000), 200),
        (object(10_001), 400),
        (nested(10_000), 200),
        (nested(10_001), 400),
    ] {
        assert_eq!(send(&engine, "/n", &body).await.status, status);
    }
}

#[tokio::test]
async fn a_secret_in_the_path_never_shows_and_still_settles() {
    let engine = engine_for(POLICY);
    for path in [
        "/v2/hunter2?size=1|2",
        "/V2/hunter2/more",
        "/v2/hunter2;x",
        "/v2/hunter2/..;/",
    ] {
        let decision = send(&engine, path, "").await;
        assert!(!format!("{decision:?}").contains("hunter2"), "{decision:?}");
        if !decision.receipt.is_empty() {
            assert_eq!(
                engine.respond(&decision, Some(200), Some(10)).await,
                TokenResult::Accepted
            );
        }
    }
    assert_eq!(engine.used("d key=hunter2", "all").await, "25");
}

#[tokio::test]
async fn a_place_in_flight_is_freed_by_its_own_response_or_lapses() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "flight", Policies::parse(POLICY).unwrap()).await;
        let status = async || engine.ask("d path=/slow").await.status;
        let lost = engine.ask("d path=/slow").await;
        assert_eq!(status().await, 429);
        engine.advance(MINUTE);
        let second = engine.ask("d path=/slow").await;
        engine.respond(&lost, Some(200), None).await;
        assert_eq!((second.status, status().await), (200, 429));
        engine.respond(&second, None, None).await;
        assert_eq!(status().await, 200);
    }
}

#[test]
fn mistakes_in_reading_are_explained() {
    for (old, new, hint) in [
        ("sum(2 * sizes)", "sizes", "`sizes` is a list; use it in"),
        (
            "sum(2 * sizes)",
            "sum(sizes * kinds.price)",
            "one list at a time",
        ),
        ("sum(2 * sizes)", "sum(n)", "names one list"),
        ("kinds == 'a'", "kinds == 'typo'", "has no such value"),
        (
            "now - 1m",
            "sizes_typo",
            "a default is a value, or an expression of earlier attributes",
        ),
        (
            "cost: n + block",
            "cost: 'has(n) ? 1 : 0'",
            "declare it `optional: true`",
        ),
        ("body a.n", "'body a[0]'", "write a field as"),
        (
            "from: query kind",
            "from: count query kind",
            "need `type: integer`",
        ),
        ("header x-rows", "query rows", "a measure comes from"),
        ("charge: [open]", "charge: { open: 2 }", "counts 1"),
        ("{ class: big }", "{ kinds: a }", "use `when` with `any`"),
    ] {
        let error = format!(
            "{:#}",
            Policies::parse(&POLICY.replace(old, new)).expect_err(new)
        );
        assert!(error.contains(hint), "{new}: {error}");
    }
}

/// The measures `rows` and `used` of a response whose body comes `chunk` bytes at a time.
fn measured(headers: &[Entry<'_>], body: &str, chunk: usize) -> [Option<u64>; 2] {
    let policies = Policies::parse(POLICY).unwrap();
    let Rules::Policy(policy) = &policies.domains["d"].rules else {
        unreachable!()
    };
    let mut meter = Meter::new(policy);
    meter.read_head(Some(200), headers);
    for piece in body.as_bytes().chunks(chunk) {
        meter.read_chunk(piece);
    }
    meter.end();
    let summary = meter.summary(b"", b"");
    [0, 1].map(|position| {
        let amount = summary.finding(&policy.scope.measures[position]).amount()?;
        amount.to_whole().map(|amount| amount as u64)
    })
}

const EVENTS: Entry<'_> = (b"Content-Type", b"Text/Event-Stream; charset=utf-8");

#[test]
fn measures_are_the_last_values_seen() {
    for (headers, body, expected) in [
        (
            &[][..],
            r#"{"data": [], "x": {"usage": {"n": 1}}}"#,
            [Some(0), None],
        ),
        (
            &[],
            r#"{"text": "\ud800 \"usage\": {\"n\": 1}", "usage": {"n": "2.5"}}"#,
            [None, Some(3)],
        ),
        (
            &[],
            r#"{"data": [[1, 2], {"data": [3]}, 4, "#,
            [Some(3), None],
        ),
        (
            &[],
            "\u{feff}{\"usage\": {\"n\": 1}}\n{\"usage\": {\"n\": 2}}\n{\"usage\": null}",
            [None, Some(2)],
        ),
        (
            &[],
            r#"[{"usage": {"n": 1}}, {"usage": {"n": 9}}]"#,
            [None, Some(9)],
        ),
        (&[], "<html>", [Some(0), None]),
        (
            &[(&b"x-rows"[..], &b"7"[..])],
            r#"{"data": [1]}"#,
            [Some(7), None],
        ),
        (
            &[EVENTS],
            "data: oops\r\rdata:{\"event\":\r\n: no\r\ndata: {\"usage\":{\"n\":4}}}\r\n\r\ndata: [DONE]\n\n",
            [None, Some(4)],
        ),
        (&[EVENTS], "id: {\"usage\":{\"n\":4}}\n\n", [None, None]),
    ] {
        assert_eq!(
            [1, 1000].map(|chunk| measured(headers, body, chunk)),
            [expected; 2],
            "{body}"
        );
    }
}

proptest! {
    #![proptest_config(Config { cases: 60, rng_seed: RngSeed::Fixed(16), failure_persistence: None, ..Config::default() })]

    #[test]
    fn measures_depend_on_neither_the_text_nor_the_chunks(
        rows in prop::collection::vec("(?s).{0,400}", 0..8), used in 0..1u64 << 43, chunk in 1..3000usize,
    ) {
        let json = serde_json::json!({ "data": rows, rows.concat() + "key": 1, "usage": { "n": used } });
        let expected = [Some(rows.len() as u64), Some(used)];
        prop_assert_eq!(measured(&[], &format!("{json:#}"), chunk), expected);
        prop_assert_eq!(measured(&[EVENTS], &format!("event: e\ndata: {json}\n\n"), chunk), expected);
    }
}
