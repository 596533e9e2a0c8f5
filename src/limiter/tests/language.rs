//! General features of the policy language.

use serde_json::json;

use super::*;
use crate::limit::{DAY, MINUTE};

/// The fingerprint under `overrides` is that of the key `abc`.
const POLICY: &str = r#"
domain: d
attributes:
  key: { secret: true }
  tier: { table: tiers, default: free }
  ip: { type: ip }
  path: { type: path, default: / }
  note: { optional: true }
tables: { tiers: { columns: [rate], rows: { free: [2], pro: [5] } } }
overrides:
  key:
    sha256:ba7816bf8f01cfea414140de5dae2223: { tier: pro, tier.rate: 3 }
limits:
  rate: { kind: fixed_window, by: key, limit: tier.rate, per: minute }
  trial: { kind: sliding_window, by: key, limit: 1, per: minute, shadow: true }
routes:
  office: { match: { ip: [10.0.0.0/8, "2001:db8::/32"] }, exempt: true }
  free: { path: /free, cost: 0 }
  root: { path: / }
reply:
  preset: ietf
  headers: { X-Note: "a ${note}" }
  body: { note: "${note}", left: "${limit.remaining}", text: "$${x} ${refusal.code}", fixed: [1_000, True, "2", null] }
"#;

#[tokio::test]
async fn descriptors_form_one_set_of_attributes() {
    let engine = engine_for(POLICY);
    assert_eq!(
        engine
            .ask("d key=k + tier=PRO + tier=pro + other=1")
            .await
            .limits[0]
            .remaining,
        4 * UNIT
    );
    assert_eq!(
        engine.ask("d key=k tier=pro + tier=free").await.message,
        "`tier` has two different values"
    );
    assert_eq!(engine.ask("d key=").await.code, "missing_attribute");
    assert_eq!(
        engine
            .ask(&format!("d key={}", "k".repeat(4097)))
            .await
            .code,
        "invalid_attribute"
    );
    engine.assert_metric(r#"weir_undeclared_attributes_total{domain="d"} 1"#);
}

#[tokio::test]
async fn a_refusal_changes_nothing_and_a_zero_cost_passes() {
    let engine = engine_for(POLICY);
    assert_eq!(engine.statuses("d key=k", 4).await, [200, 200, 429, 429]);
    assert_eq!(engine.used("d key=k", "rate").await, "2");
    assert_eq!(engine.ask("d key=k path=/free").await.status, 200);
    assert_eq!(
        engine.statuses("d key=k tier=pro", 4).await,
        [200, 200, 200, 429],
        "a new tier applies at once"
    );
}

#[tokio::test]
async fn an_override_by_fingerprint_wins_over_the_request_and_only_for_the_real_key() {
    let engine = engine_for(POLICY);
    assert_eq!(
        engine.statuses("d key=abc tier=free", 4).await,
        [200, 200, 200, 429]
    );
    assert_eq!(
        engine
            .statuses("d key=sha256:ba7816bf8f01cfea414140de5dae2223", 3)
            .await,
        [200, 200, 429]
    );
}

#[tokio::test]
async fn ranges_of_addresses_are_exempt() {
    let engine = engine_for(POLICY);
    for ip in ["10.1.2.3", "::ffff:10.1.2.3", "2001:DB8::1"] {
        assert_eq!(engine.statuses(&format!("d ip={ip}"), 3).await, [200; 3]);
    }
    assert_eq!(
        engine.statuses("d key=k ip=192.0.2.1", 3).await,
        [200, 200, 429]
    );
}

#[tokio::test]
async fn shadow_mode_counts_and_never_refuses() {
    let engine = engine_for(POLICY);
    engine.statuses("d key=k", 3).await;
    engine.ask("d key=k path=/nowhere").await;
    engine.ask("elsewhere key=k").await;
    for line in [
        r#"weir_decisions_total{domain="d",route="root",tier="free",result="allowed"} 1"#,
        r#"weir_decisions_total{domain="d",route="root",tier="free",result="shadow"} 1"#,
        r#"weir_decisions_total{domain="d",route="root",tier="free",result="limited"} 1"#,
        r#"weir_cost_charged_total{domain="d",route="root",tier="free"} 2"#,
        r#"weir_shadow_refusals_total{domain="d",limit="trial"} 2"#,
        r#"weir_limit_refusals_total{domain="d",limit="rate"} 1"#,
        r#"weir_near_limit_total{domain="d",limit="rate"} 1"#,
        r#"weir_unmatched_requests_total{domain="d"} 1"#,
        "weir_unknown_domain_requests_total 1",
    ] {
        engine.assert_metric(line);
    }
    engine.reload(Policies::parse(&format!("{POLICY}shadow: true")).unwrap());
    let waived = engine.ask("d key=k").await;
    assert_eq!(
        (waived.status, &*waived.code, waived.header("retry-after")),
        (200, "rate_limited", None)
    );
    assert_eq!(engine.ask("d tier=gold").await.status, 200);
}

#[tokio::test]
async fn a_clients_text_stays_text_in_headers_and_bodies() {
    let engine = engine_for(POLICY);
    let first = engine.ask("d key=k").await;
    assert_eq!(
        first.header_list(),
        [
            ("ratelimit-policy", "\"rate\";q=2;w=60"),
            ("ratelimit", "\"rate\";r=1;t=60")
        ]
    );
    engine.ask("d key=k").await;
    let refused = engine.ask("d key=k note=é\"\r\nSet-Cookie:x").await;
    assert_eq!(
        refused.header("x-note"),
        Some("a %C3%A9\"%0D%0ASet-Cookie:x")
    );
    let body = json!({ "note": "é\"\r\nSet-Cookie:x", "left": 0, "text": "${x} rate_limited", "fixed": [1000, true, "2", null] });
    assert_eq!(refused.json(), body);
}

#[tokio::test]
async fn hits_are_the_default_cost() {
    let engine = engine_for(POLICY);
    let mut asked = Request {
        hits: Some(2),
        ..request("d key=k tier=pro + note=n")
    };
    assert_eq!(engine.decide(&asked).await.cost(), "2");
    for (hits, status, cost) in [
        (0, 200, "0"),
        (3, 200, "3"),
        (1, 429, "0"),
        (u64::MAX, 400, "0"),
    ] {
        asked.descriptors[1].hits = Some(hits);
        let decision = engine.decide(&asked).await;
        assert_eq!((decision.status, &*decision.cost()), (status, cost));
    }
}

#[tokio::test]
async fn retry_after_is_the_longest_wait() {
    let engine = engine_for(
        "domain: d\nlimits:\n  a: { kind: token_bucket, limit: 1, per: 10s }\n  b: { kind: sliding_window, limit: 1, per: 45s }",
    );
    engine.ask("d").await;
    let refused = engine.ask("d").await;
    assert_eq!(
        (&*refused.limit, refused.header("retry-after")),
        ("a", Some("45"))
    );
    engine.advance(44 * SECOND);
    assert_eq!(engine.ask("d").await.status, 429);
    engine.advance(SECOND);
    assert_eq!(engine.ask("d").await.status, 200);
}

#[tokio::test]
async fn a_reload_keeps_counters_and_metrics() {
    let engine = engine_for(POLICY);
    engine.statuses("d key=k", 2).await;
    engine.reload(Policies::parse(&POLICY.replace("free: [2]", "free: [3]")).unwrap());
    assert_eq!(engine.statuses("d key=k", 2).await, [200, 429]);
    engine.assert_metric(r#"weir_cost_charged_total{domain="d",route="root",tier="free"} 3"#);
}

#[tokio::test]
async fn a_full_store_refuses_newcomers_and_says_so() {
    let policies = Policies::parse(POLICY).unwrap();
    let engine = with_stores(policies, room_for(2), Options::default());
    engine.ask("d key=old").await;
    let refused = engine.ask("d key=new").await;
    assert_eq!(
        (
            refused.status,
            &*refused.code,
            refused.header("retry-after")
        ),
        (503, "store_full", Some("60"))
    );
    assert_eq!(engine.statuses("d key=old", 2).await, [200, 429]);
    engine.assert_metric(r#"weir_store_failures_total{domain="d",reason="full"} 1"#);
    engine.advance(2 * MINUTE);
    engine.reclaim();
    assert_eq!(engine.ask("d key=new").await.status, 200);
}

#[tokio::test]
async fn administration_and_refusal_counts_work_on_every_store() {
    for backend in TestBackend::all() {
        let options = Options {
            engine: EngineOptions {
                tracks_heaviest: true,
                ..EngineOptions::default()
            },
            ..Options::default()
        };
        let engine = connected(
            Policies::parse(POLICY).unwrap(),
            backend.options("admin"),
            options,
        )
        .await;
        let subject = request("d key=k");
        assert_eq!(engine.statuses("d key=k", 3).await, [200, 200, 429]);
        admin::grant(
            &engine,
            &subject,
            &Grant {
                limit: "rate",
                amount: "1",
                ..Grant::default()
            },
        )
        .await
        .unwrap();
        assert_eq!(engine.statuses("d key=k", 2).await, [200, 429]);
        admin::set_overrides(&engine, &subject, &[("tier".into(), "pro".into())].into())
            .await
            .unwrap();
        assert_eq!(
            engine.ask("d key=k tier=free").await.limits[0].capacity,
            6 * UNIT
        );
        admin::clear_overrides(&engine, &subject, &[])
            .await
            .unwrap();
        assert_eq!(
            admin::reset(&engine, &subject, "rate")
                .await
                .unwrap()
                .remaining,
            2 * UNIT
        );
        admin::switch_route(&engine, "d", "root", Some(true))
            .await
            .unwrap();
        assert_eq!(engine.ask("d key=k").await.status, 503);
        admin::switch_route(&engine, "d", "root", None)
            .await
            .unwrap();
        assert!(engine.stores.overrides.table.is_empty());
        let top = admin::heaviest(&engine).await.unwrap().remove(0);
        assert_eq!((top.cost, top.allowed, top.refused), (4 * UNIT, 4, 3));

        for (pause, counts) in [(0, (3, 2)), (DAY - 1, (3, 2)), (1, (0, 0))] {
            engine.advance(pause);
            let usage = usage::look_up(&engine, &subject).await.unwrap();
            assert_eq!((usage.refusals, usage.rate_limited), counts);
            engine.engine.refusals.flush().await;
        }
        let mistake =
            admin::set_overrides(&engine, &subject, &[("teir".into(), "pro".into())].into())
                .await
                .unwrap_err();
        assert_eq!(
            mistake.to_string(),
            "unknown attribute `teir`; did you mean `tier`?"
        );
    }
}

#[tokio::test]
async fn the_first_route_in_the_file_that_fits_wins() {
    let engine = engine_for(
        r#"
domain: d
attributes: { path: { type: path }, id: { type: integer, default: 0 }, flag: { type: boolean, default: false } }
limits: { all: { kind: allowance, limit: 100 } }
routes:
  flagged: { when: flag }
  large: { path: "/a/{id}", when: id > 9 }
  any_b: { path: /*/b }
  exact: { path: [/a/1, /a/1/c] }
  under_a: { path: /a/**, cost: id }
  root: { path: / }
"#,
    );
    for (attributes, route, cost) in [
        ("path=/a/10 flag=true", "flagged", 1),
        ("path=/a/10", "large", 1),
        ("path=/a/b", "any_b", 1),
        ("path=/a/1", "exact", 1),
        ("path=//a/./1/c/", "exact", 1),
        ("path=/a/2", "under_a", 0),
        ("path=/a", "under_a", 0),
        ("path=/?a", "root", 1),
        ("path=/b", "", 0),
    ] {
        let decision = engine.ask(&format!("d {attributes}")).await;
        assert_eq!(
            (decision.route.as_str(), decision.cost / UNIT),
            (route, cost),
            "{attributes}"
        );
    }
}

#[tokio::test]
async fn a_price_that_fails_halfway_charges_nothing() {
    let engine = engine_for(
        "
domain: d
attributes: { key: {}, n: { type: integer }, m: { type: integer, default: 1 } }
limits:
  first: { kind: allowance, by: key, limit: 100 }
  second: { kind: allowance, by: key, limit: 100 / m }
routes: { r: { charge: { first: 1, second: 10 / n } } }
",
    );
    for (attributes, status) in [("n=0", 400), ("n=1 m=0", 400), ("n=1", 200)] {
        assert_eq!(
            engine.ask(&format!("d key=k {attributes}")).await.status,
            status
        );
    }
    assert_eq!(engine.used("d key=k", "first").await, "1");
}

#[tokio::test]
async fn every_attribute_is_read_however_many_there_are() {
    let names =
        Vec::from_iter((0..64).map(|index| format!("{}{index}", "a".repeat(1 + index % 20))));
    let declared = names
        .iter()
        .map(|name| format!("{name}: {{ type: integer }}"));
    let terms = names
        .iter()
        .zip(1..)
        .map(|(name, weight)| format!("{weight} * {name}"));
    let engine = engine_for(&format!(
        "{{ domain: d, attributes: {{ {} }}, routes: {{ r: {{ cost: {} }} }} }}",
        Vec::from_iter(declared).join(", "),
        Vec::from_iter(terms).join(" + ")
    ));
    let entries: String = names
        .iter()
        .zip(1..)
        .map(|(name, value)| format!(" {name}={value}"))
        .collect();
    // Each attribute's weight equals its value, so the cost is right only if none is mixed up.
    let squares: i64 = (1..=64).map(|n| n * n).sum();
    assert_eq!(
        engine.ask(&format!("d{entries}")).await.cost,
        squares * UNIT
    );
}

#[tokio::test]
async fn a_decision_keeps_its_headers_in_order_through_a_reload() {
    let headers = Vec::from_iter((0..8).map(|index| format!("h{index}: '${{cost + {index}}}'")));
    let engine = engine_for(&format!(
        "{{ domain: d, routes: {{ old: {{}} }}, reply: {{ headers: {{ {} }} }} }}",
        headers.join(", ")
    ));
    let decision = engine.ask("d").await;
    for _ in 0..2 {
        engine.reload(Policies::parse("{ domain: d, routes: { new: {} } }").unwrap());
    }
    let expected = (0..8).map(|index| (format!("h{index}"), (index + 1).to_string()));
    assert_eq!(
        (decision.route.as_str(), decision.headers()),
        ("old", expected.collect())
    );
}
