//! The ratelimit front end: deciding by a `descriptors` file, as envoyproxy/ratelimit does.

use serde_json::json;

use super::*;
use crate::limit::DAY;
use crate::policy::SourceFile;

const FILE: &str = "
domain: d
descriptors:
  - { key: user, rate_limit: { unit: MINUTE, requests_per_unit: 2, name: everyone }, detailed_metric: true }
  - { key: user, value: staff }
  - { key: user, value: banned, rate_limit: { unit: second, requests_per_unit: 0 } }
  - { key: user, value: vip, rate_limit: { unlimited: true } }
  - { key: user_a, value: b, rate_limit: { unit: minute, requests_per_unit: 1 } }
  - { key: pass, rate_limit: { unit: hour, requests_per_unit: 5_000_000_000, replaces: [{ name: everyone }] } }
  - { key: trial, shadow_mode: true, rate_limit: { unit: minute, requests_per_unit: 1 } }
  - key: file
    value: a/*/z
    share_threshold: true
    descriptors:
      - { key: method, value_to_metric: true, rate_limit: { unit: month, requests_per_unit: 1 } }
  - { key: model, value: a, quota_mode: true, metadata: { to: { host: a } }, rate_limit: { unit: day, requests_per_unit: 1 } }
  - { key: model, value: b, quota_mode: true, metadata: { to: { host: b, port: 1 } }, rate_limit: { unit: day, requests_per_unit: 2 } }
";

fn with_ratelimit(ratelimit: RatelimitOptions) -> Engine {
    with_options(
        Policies::parse(FILE).unwrap(),
        Options {
            ratelimit,
            ..Options::default()
        },
    )
}

#[tokio::test]
async fn the_most_specific_entry_decides_on_every_store() {
    for backend in TestBackend::all() {
        let engine = engine_on(&backend, "ratelimit", Policies::parse(FILE).unwrap()).await;
        for (descriptors, statuses) in [
            ("user=u", [200, 200, 429]),
            ("user=staff", [200; 3]),
            ("user=banned", [429; 3]),
            ("user=vip", [200; 3]),
            ("user=u extra=1", [200; 3]),
            ("user_a=b", [200, 429, 429]),
            ("user=a_b", [200, 200, 429]),
            ("user=u + pass=p", [200; 3]),
            ("user=twice + user=twice", [200, 429, 429]),
            ("trial=t", [200; 3]),
            ("file=a/1/z method=GET", [200, 429, 429]),
            ("file=a/2/z method=GET", [429; 3]),
            ("file=a/2/z", [200; 3]),
            ("model=a + model=b", [200, 200, 429]),
        ] {
            assert_eq!(
                engine.statuses(&format!("d {descriptors}"), 3).await,
                statuses,
                "{descriptors}"
            );
        }
        assert_eq!(
            engine.ask("d pass=p").await.limits[0].remaining,
            4_999_999_996 * UNIT
        );
    }
}

#[tokio::test]
async fn refused_requests_count_unless_charging_is_all_or_nothing() {
    for (all_or_nothing, used) in [(false, ["1", "4"]), (true, ["0", "1"])] {
        let engine = with_ratelimit(RatelimitOptions {
            all_or_nothing,
            ..Default::default()
        });
        assert_eq!(engine.ask("d user=u + user=banned").await.status, 429);
        assert_eq!(engine.ask("d user=v").await.status, 200);
        assert_eq!(engine.ask("d user=v + user=v + user=v").await.status, 429);
        assert_eq!(
            [
                engine.used("d user=u", "user").await,
                engine.used("d user=v", "user").await
            ],
            used
        );
    }
}

#[tokio::test]
async fn a_month_is_thirty_days_unless_it_is_a_calendar_month() {
    for (calendar_months, end) in [
        (false, (START / (30 * DAY) + 1) * 30 * DAY),
        (true, START + 31 * DAY),
    ] {
        let engine = with_ratelimit(RatelimitOptions {
            calendar_months,
            ..Default::default()
        });
        assert_eq!(
            engine.ask("d file=a//z method=GET").await.limits[0].reset,
            Some(end)
        );
    }
}

#[tokio::test]
async fn a_descriptor_can_bring_its_own_hits_and_limit() {
    let engine = engine_for(FILE);
    // It returns the status, what remains, and the seconds until the reset.
    let ask = async |hits, is_refund, limit| {
        let mut asked = request("d user=u");
        asked.descriptors[0] = Descriptor {
            end: 1,
            hits: Some(hits),
            is_refund,
            limit,
        };
        let decision = engine.decide(&asked).await;
        (
            decision.status,
            decision.limits[0].remaining / UNIT,
            (decision.limits[0].reset.unwrap() - START) / SECOND,
        )
    };
    assert_eq!(ask(2, false, None).await, (200, 0, 60));
    assert_eq!(ask(0, false, None).await, (200, 0, 60));
    assert_eq!(ask(5, false, None).await, (429, 0, 60));
    assert_eq!(ask(0, false, None).await, (429, 0, 60));
    assert_eq!(ask(99, true, None).await, (200, 2, 60));
    assert_eq!(
        ask(
            1,
            false,
            Some(LimitOverride {
                requests: 9,
                unit: 1,
                multiplier: 30
            })
        )
        .await,
        (200, 8, 30)
    );
    assert_eq!(
        ask(
            1,
            false,
            Some(LimitOverride {
                requests: 9,
                unit: 0,
                multiplier: 0
            })
        )
        .await,
        (200, 1, 60)
    );
    assert_eq!(
        ask(
            u64::MAX,
            false,
            Some(LimitOverride {
                requests: 9,
                unit: 6,
                multiplier: u32::MAX
            })
        )
        .await
        .0,
        429
    );
}

#[tokio::test]
async fn headers_and_metadata_follow_that_service() {
    let headers = Some(["L", "R", "T"].map(Into::into));
    let engine = with_ratelimit(RatelimitOptions {
        headers,
        dynamic_metadata: true,
        ..Default::default()
    });
    for to in [
        json!({ "host": "a", "port": 1.0 }),
        json!({ "host": "b", "port": 1.0 }),
    ] {
        let decision = engine.ask("d model=a + model=b").await;
        assert_eq!(
            decision.header_list(),
            [("L", "1"), ("R", "0"), ("T", "86400")]
        );
        assert_eq!(
            decision
                .ratelimit
                .as_ref()
                .unwrap()
                .metadata
                .as_ref()
                .unwrap()["metadata"]["to"],
            to
        );
    }
}

#[tokio::test]
async fn metrics_keep_their_names_and_cap_their_series() {
    let engine = engine_for(FILE);
    engine
        .statuses("d user=10.0.0.1 + trial=t + file=a/1/z method=\"G\\", 3)
        .await;
    for (name, labels, count) in [
        ("total_hits", r#"key1="user_10_0_0_1""#, 3),
        ("within_limit", r#"key1="user_10_0_0_1""#, 2),
        ("near_limit", r#"key1="user_10_0_0_1""#, 1),
        ("over_limit", r#"key1="file_a/*/z",key2="method_\"G\\""#, 2),
        ("shadow_mode", r#"key1="trial""#, 2),
    ] {
        engine.assert_metric(&format!(
            r#"ratelimit_service_rate_limit_{name}{{domain="d",{labels}}} {count}"#
        ));
    }
    // That is more users than may have series of their own. The store holds only a thousand keys,
    // so the old ones are made to expire.
    for user in 0..2100 {
        engine.ask(&format!("d user={user}")).await;
        engine.advance(DAY);
        if user % 500 == 0 {
            engine.reclaim();
        }
    }
    engine.assert_metric(r#"ratelimit_service_rate_limit_total_hits{domain="d",key1="user"} 102"#);
}

#[test]
fn bad_files_are_refused_and_files_merge_on_request() {
    let rule =
        |limit: &str| format!("domain: d\ndescriptors: [{{ key: k, rate_limit: {{ {limit} }} }}]");
    for (text, message) in [
        ("descriptors: []".into(), "`domain` is missing"),
        (
            "domain: d\ndescriptors: [{ value: v }]".into(),
            "needs a `key`",
        ),
        (
            "domain: d\ndescriptors: [{ key: k }, { key: k }]".into(),
            "already defined",
        ),
        ("domain: d\ndescriptors: [k]".into(), "expected a mapping"),
        ("domain: d\ndescriptors: { key: k }".into(), "is a list"),
        (
            "domain: d\ndescriptors: [{ key: k, ratelimit: {} }]".into(),
            "did you mean `rate_limit`?",
        ),
        (
            "domain: d\ndescriptors: [{ key: k, value: v, share_threshold: true }]".into(),
            "needs a value with `*`",
        ),
        (rule("unit: fortnight"), "unknown unit"),
        (rule("requests_per_unit: 1"), "`unit` is missing"),
        (
            rule("unit: day, requests_per_unit: -1"),
            "expected a whole number",
        ),
        (rule("unit: day, unlimited: true"), "has no `unit`"),
        (
            rule("unit: day, name: a, replaces: [{ name: a }]"),
            "the name of another limit",
        ),
    ] {
        assert!(
            Policies::parse(&text)
                .unwrap_err()
                .to_string()
                .contains(message),
            "{text}"
        );
    }
    assert!(
        Policies::parse(&rule("unit: day, shadow_mode: true"))
            .unwrap()
            .warnings[0]
            .to_string()
            .contains("has no effect here")
    );

    let files = [FILE.into(), rule("unit: day")].map(|text| SourceFile {
        name: "f".into(),
        text,
    });
    assert!(
        Policies::compile(&files, LoadOptions::default())
            .unwrap_err()
            .to_string()
            .contains("--merge-domains")
    );
    let merged = Policies::compile(
        &files,
        LoadOptions {
            merge_domains: true,
            ..LoadOptions::default()
        },
    )
    .unwrap();
    assert_eq!(merged.domains["d"].rules.route_names().last().unwrap(), "k");
}

#[tokio::test]
async fn numbers_and_booleans_are_those_of_yaml_1_1() {
    for (written, limit) in [("010", 8), ("0x10", 16), ("1_000", 1000), ("\"010\"", 10)] {
        let rule = format!(
            "{{ key: k, shadow_mode: Y, rate_limit: {{ unit: day, requests_per_unit: {written} }} }}"
        );
        let decision = engine_for(&format!("domain: d\ndescriptors: [{rule}]"))
            .ask("d k=v")
            .await;
        assert_eq!(
            (decision.limits[0].size, decision.limits[0].shadow),
            (limit * UNIT, true)
        );
    }
}

#[tokio::test]
async fn with_stop_increment_only_the_hits_that_pass_a_limit_count_toward_it() {
    let file = "{ domain: d, descriptors: [{ key: k, rate_limit: { unit: day, requests_per_unit: 100 } }] }";
    for backend in TestBackend::all() {
        let ratelimit = RatelimitOptions {
            stop_increment: true,
            ..Default::default()
        };
        let store = backend.options("stop");
        let options = Options {
            ratelimit,
            ..Options::default()
        };
        let engine = connected(Policies::parse(file).unwrap(), store, options).await;
        for (descriptors, hits, status, used) in [
            ("k=a", 90, 200, &[90][..]),
            ("k=b + k=a", 50, 429, &[0, 140]),
            ("k=a", 0, 429, &[140]),
            ("k=b + k=c", 30, 200, &[30, 30]),
            ("k=b + k=b", 40, 429, &[70, 110]),
        ] {
            let line = format!("d {descriptors}");
            let decision = engine
                .decide(&Request {
                    hits: Some(hits),
                    ..request(&line)
                })
                .await;
            let counts: Vec<_> = decision
                .limits
                .iter()
                .map(|limit| limit.used / UNIT)
                .collect();
            assert_eq!(
                (decision.status, &counts[..]),
                (status, used),
                "{descriptors}"
            );
        }
        engine.assert_metric(r#"ratelimit_service_rate_limit_total_hits{domain="d",key1="k"} 330"#);
    }
}

#[tokio::test]
async fn a_rule_can_have_a_window_of_several_units() {
    let file = |multiplier: &str| {
        let limit =
            format!("{{ unit: second, unit_multiplier: {multiplier}, requests_per_unit: 1 }}");
        format!("domain: d\ndescriptors: [{{ key: k, rate_limit: {limit} }}]")
    };
    let engine = engine_for(&file("30"));
    for (wait, status) in [(0, 200), (29, 429), (1, 200)] {
        engine.advance(wait * SECOND);
        assert_eq!(engine.ask("d k=v").await.status, status);
    }
    assert_eq!(
        engine.catalog.all()[0].domain.rules.summary(),
        ["rule k: 1 per 30 seconds"]
    );
    for wrong in ["0", "-1", "1.5", "soon"] {
        assert!(
            Policies::parse(&file(wrong))
                .unwrap_err()
                .to_string()
                .contains("expected a"),
            "{wrong}"
        );
    }
}

#[tokio::test]
async fn every_document_of_a_file_loads() {
    // With no `requests_per_unit` the limit is 0, so a refusal shows that the document was loaded.
    let shut = |domain: &str, key: &str| {
        format!(
            "---\ndomain: {domain}\ndescriptors: [{{ key: {key}, rate_limit: {{ unit: day }} }}]\n"
        )
    };
    let native = "---\n---\ndomain: n\nattributes: { k: {} }\nlimits: { l: { kind: allowance, by: k, limit: 0 } }\n";
    let file = [
        shut("a", "k"),
        shut("b", "k"),
        shut("a", "other"),
        native.into(),
    ]
    .concat();
    let engine = engine_for(&file);
    for line in ["a k=v", "a other=v", "b k=v", "n k=v"] {
        assert!(!engine.ask(line).await.is_allowed(), "{line}");
    }
    let error = Policies::parse(&(file + &shut("b", "k")))
        .unwrap_err()
        .to_string();
    assert!(
        error.starts_with("policy:17:") && error.contains("already defined"),
        "{error}"
    );
}
