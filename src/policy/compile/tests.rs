//! Tests of the compiler's mistakes, warnings and bounds.

use std::collections::BTreeSet;

use super::*;
use crate::limiter::{LoadOptions, Policies};
use crate::policy::{Cause, SourceFile};

/// A valid policy of ten lines, which ends inside `limits`. Tests add their own lines to it.
const START: &str = "domain: d
attributes:
  key: { secret: true }
  depth: { type: integer }
  tier: { table: tiers, default: free }
  path: { type: path }
tables:
  tiers: { columns: [rate], rows: { free: [1], pro: [10_000_000_000] } }
limits:
  rate: { kind: token_bucket, by: key, limit: 10, per: minute }
";

/// The mistakes and warnings for a policy, in the form that quotes the file.
fn findings(text: &str) -> String {
    match Policies::parse(text) {
        Ok(policies) => policies
            .warnings
            .iter()
            .map(|warning| format!("{warning:#}"))
            .collect(),
        Err(error) => format!("{error:#}"),
    }
}

#[test]
fn each_mistake_has_its_place_and_a_hint() {
    let limit = |rest: &str| format!("  b: {{ kind: fixed_window, {rest} }}");
    let route = |rest: &str| format!("routes:\n  a: {{ {rest} }}");
    for (addition, expected) in [
        (
            route("cost: 1 + detph"),
            "12:18: error: unknown attribute `detph`; did you mean `depth`?",
        ),
        (
            route("cost: \"depth > 1 ? tier.rat : 1\""),
            "12:27: error: `tier` has no column `rat`; did you mean `rate`?",
        ),
        ("let:\n  a: >\n    1 +\n    dept".into(), "14:5: error: unknown attribute `dept`"),
        (route("cost: "), "12:8: error: `cost` has no value"),
        (route("cots: 1"), "12:8: error: unknown key `cots`; did you mean `cost`?"),
        (
            route("when: tier == \"gold\""),
            "12:22: error: `tier` has no such value; expected one of: free, pro",
        ),
        (route("when: tier == pro"), "12:22: error: unknown attribute `pro`; a value needs quotes"),
        (route("cost: key"), "12:14: error: expected a number, but this is text"),
        (route("charge: [rat]"), "12:17: error: unknown limit `rat`; did you mean `rate`?"),
        (route("path: v1"), "12:14: error: a path starts with `/`"),
        (route("path: \"/v1/{id}\""), "12:15: error: unknown attribute `id`"),
        (route("path: \"/{key}-{depth}\""), "error: a segment has at most one `*` or `{name}`"),
        (route("path: \"/{key}{depth}\""), "error: a segment has at most one `*` or `{name}`"),
        (route("path: /a/b**"), "error: `**` stands for whole segments"),
        (route("path: \"/a;v={depth}\""), "cannot have `;parameters`"),
        (route("path: \"/a}\""), "error: braces come in pairs"),
        (
            "routes:\n  a: { path: /*.gz }\n  b: { path: \"/v{depth}.tar.gz\" }".into(),
            "13:3: warning: never reached, since `a` matches first",
        ),
        (route("exempt: true, cost: 1"), "error: an exempt route cannot have `cost`"),
        (route("renew: key"), "error: no hold has this attribute as its `holder`"),
        (route("charge: [rate], release: [rate]"), "error: this route already uses `rate`"),
        (route("charge: []"), "10:3: warning: no route uses this limit"),
        (
            "routes:\n  a: { path: /** }\n  b: { path: /x/* }".into(),
            "13:3: warning: never reached, since `a` matches first",
        ),
        (limit("limit: 1,000, per: day"), "11:37: error: unknown key `000`; a comma ends a value"),
        (limit("limit: 1, per: 60"), "11:43: error: expected a duration with its unit"),
        (limit("limit: 1"), "error: `per` is missing; add `per: minute`"),
        (limit("limit: 1, per: day, burst: 2"), "error: unknown key `burst`"),
        (
            limit("limit: 1, per: month, anchor: { day: 32 }"),
            "error: expected a whole number from 1 to 31",
        ),
        (
            limit("limit: tier.rate * 1000, per: day"),
            "error: this can be 10000000000000, but the store counts exactly only up to",
        ),
        ("  rate: {}".into(), "11:3: error: this key appears twice"),
        ("let:\n  a: depth > 1 ? 1 : 2".into(), "; an expression with `? :` needs quotes"),
        (
            "reply:\n  headers:\n    X-Key: a ${key}".into(),
            "13:16: error: `key` is secret, so it cannot go into a reply",
        ),
        ("reply:\n  headers: { \"A B\": x }".into(), "error: this is not a valid header name"),
        (
            "overrides:\n  key:\n    k: { tier.rate: many }".into(),
            "13:10: error: `tier.rate` must be a number",
        ),
        (route("cost: 0"), "10:3: warning: nothing is ever charged to this limit"),
        (route("release: [rate]"), "10:3: warning: nothing is ever charged to this limit"),
        (limit("limit: unlimited, per: day"), "11:3: warning: this limit is unlimited for everyone"),
        (
            limit("limit: 900, per: minute }\n  c: { kind: sliding_window, limit: 100, per: hour"),
            "11:3: warning: this limit can never be the one that refuses, since `c`",
        ),
        (
            "routes:\n  a: { match: { tier: pro } }\n  b: { path: /x, match: { tier: pro }, when: depth > 1 }".into(),
            "13:3: warning: never reached, since `a` matches first",
        ),
        (limit("limit: 1, per: day, timezone: Pacific"), "11:58: error: expected a time zone"),
        (limit("limit: 1, per: day, by: network(key)"), "error: `network` takes an attribute of type ip"),
        (limit("limit: 1, per: day, refusal: { status: 302 }"), "error: a refusal's status is 200, or"),
        (route("cost: refusal.status"), "error: `refusal.status` is known only in `count_when`"),
        ("reply:\n  headers:\n    A: ${limits.rat.used}".into(), "error: unknown limit `rat`; did you mean `rate`?"),
        (format!("---\n{START}"), "already defines this domain"),
    ] {
        let found = findings(&format!("{START}{addition}\n"));
        assert!(found.contains(expected), "{addition}\ngave: {found}");
    }
    assert_eq!(findings(START), "");
    // Each of these routes leaves something to the next.
    let narrow_first = r#"routes:
  a: { path: "/{tier}.gz" }
  b: { path: /*.tar.gz }
  c: { path: /*.gz }
  d: { path: /* }
"#;
    assert_eq!(findings(&format!("{START}{narrow_first}")), "");
}

#[test]
fn a_price_that_the_client_declares_gets_a_warning() {
    for (from, cost, is_doubtful) in [
        ("header x-weight", "1 + depth / 10", true),
        ("query weight", "depth", true),
        ("query units, acted_on: true", "depth", false),
        ("query limit", "1 + depth / 10", false),
        ("count query ids", "depth", false),
        ("trusted_header x-weight", "depth", false),
    ] {
        let policy = START.replace("type: integer", &format!("type: integer, from: {from}"));
        let found = findings(&format!("{policy}defaults: {{ cost: {cost} }}"));
        assert_eq!(
            found.contains("4:3: warning: clients state this"),
            is_doubtful,
            "{from}: {found}"
        );
    }
}

#[test]
fn one_run_shows_every_mistake() {
    let found = findings(&format!(
        "{START}shadw: true\nroutes:\n  a: {{ cost: x }}\n  b: {{ charge: [y] }}\n"
    ));
    assert_eq!(found.matches(": error: ").count(), 3, "{found}");
}

#[test]
fn the_form_that_goes_to_logs_quotes_no_key() {
    let error = Policies::parse(&format!(
        "{START}overrides:\n  key:\n    sk-123: {{ tier: x }}\n    sk-123: {{}}\n"
    ))
    .unwrap_err();
    assert!(!error.to_string().contains("sk-123") && format!("{error:#}").contains("sk-123"));
}

#[test]
fn no_slip_puts_a_key_into_the_form_that_goes_to_logs() {
    let mut refused = 0;
    for key in [
        "sk-Zq9x",
        "sk_live_Zq9x",
        "a`Zq9x`b",
        "tier.Zq9x",
        "tierZq9x",
    ] {
        let slips = [
            format!("{key}: {{ tier: pro }}"),
            format!("{key}:{{ tier: pro }}"),
            format!("{key} {{ tier: pro }}"),
            format!("- {key}"),
            format!("k: {{ tier: {key} }}"),
            format!("k: key == {key}"),
            format!("k: tier \"{key}\""),
            format!("{key}: {{}}\nsubject: other"),
        ];
        for section in [
            "overrides:\n  key:\n    k:\n      tier: pro",
            "let:\n  a: 1",
            "routes:\n  a: {}",
            "",
        ] {
            for slip in &slips {
                for indent in 0..8 {
                    let policy = format!("{START}{section}\n{:indent$}{slip}\n", "");
                    if let Err(error) = Policies::parse(&policy) {
                        assert!(!error.to_string().contains("Zq9x"), "{error}");
                        refused += 1;
                    }
                }
            }
        }
    }
    assert!(refused > 1000);
}

#[test]
fn defaults_are_shared_and_what_cannot_be_is_counted() {
    let routes = |route: &str| {
        (0..2000)
            .map(|n| format!("  r{n}: {}\n", route.replace("N", &n.to_string())))
            .collect::<String>()
    };
    let guarded = format!(
        "{START}defaults: {{ guards: [{{ require: depth < 9 }}] }}\nroutes:\n{}",
        routes("{ path: /N }")
    );
    let policies = Policies::parse(&guarded).unwrap();
    let crate::limiter::Rules::Policy(policy) = &policies.domains["d"].rules else {
        panic!()
    };
    assert_eq!(std::sync::Arc::strong_count(&policy.routes[0].guards), 2000);

    let path = format!("/N{}{}", "/{a,b}".repeat(6), "/c".repeat(25));
    let multiplied = findings(&format!(
        "{START}routes:\n{}",
        routes(&format!("{{ path: '{path}' }}"))
    ));
    assert!(
        multiplied.contains("together have at most 3000000 parts"),
        "{multiplied}"
    );
}

#[test]
fn a_limit_with_fractions_too_large_for_redis_is_refused_for_redis_alone() {
    let source = [SourceFile {
        name: "f".into(),
        text: START.replace("limit: 10", "limit: tier.rate") + "defaults: { cost: 0.5 }",
    }];
    let for_redis = LoadOptions {
        largest: crate::limit::LARGEST_FRACTIONAL_ON_REDIS,
        ..LoadOptions::default()
    };
    assert!(Policies::compile(&source, LoadOptions::default()).is_ok());
    assert!(
        Policies::compile(&source, for_redis)
            .unwrap_err()
            .to_string()
            .contains("only up to 9000000000")
    );
}

#[test]
fn policies_that_would_explode_are_refused() {
    let aliases: String = (1..30)
        .map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1))
        .collect();
    assert!(findings(&format!("a0: &a0 x\n{aliases}")).contains("once aliases are expanded"));
    let deep_aliases: String = (1..99)
        .map(|n| format!("a{n}: &a{n} [*a{}]\n", n - 1))
        .collect();
    assert!(findings(&format!("a0: &a0 x\n{deep_aliases}")).contains("nested more than 64 levels"));
    assert!(
        findings(&format!("a: {}{}", "[".repeat(99), "]".repeat(99)))
            .contains("nested more than 64 levels")
    );
    let lets: String = (1..60)
        .map(|n| format!("  a{n}: a{0} + a{0}\n", n - 1))
        .collect();
    assert!(
        findings(&format!("{START}let:\n  a0: 1\n{lets}")).contains("more than 1000 operations")
    );
}

#[test]
fn the_schema_has_the_keys_that_the_compiler_takes() {
    let schema: serde_json::Value = serde_json::from_str(crate::policy::SCHEMA).unwrap();
    let of_limits: Vec<_> = limits::kinds::KINDS
        .iter()
        .flat_map(|kind| kind.keys)
        .chain(limits::COMMON_KEYS)
        .copied()
        .collect();
    for (place, keys) in [
        ("", KEYS),
        ("/properties/ledger", ledger::KEYS),
        ("/properties/defaults", routes::DEFAULT_KEYS),
        ("/$defs/attribute", declarations::attributes::KEYS),
        ("/$defs/limit", &of_limits),
        ("/$defs/measure", declarations::measures::KEYS),
        ("/$defs/route", routes::KEYS),
        ("/$defs/confirm", routes::confirm::KEYS),
        ("/$defs/draw", routes::steps::DRAW_KEYS),
        ("/$defs/reply", reply::KEYS),
        ("/$defs/refusal", refusals::KEYS),
        (
            "/$defs/reply/properties/refusals",
            &Cause::DEFAULTS.map(|(code, _)| code),
        ),
    ] {
        let properties = schema.pointer(&format!("{place}/properties")).unwrap();
        let names = properties.as_object().unwrap().keys();
        let published: BTreeSet<_> = names.map(String::as_str).collect();
        assert_eq!(published, keys.iter().copied().collect(), "{place}");
    }
}
