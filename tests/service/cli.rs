//! The commands that need no server, and `weir ask`.

use std::fs;

use crate::support::weir::{THOUSAND, run, texts};
use crate::support::{Weir, write};

const DOMAINS: [&str; 9] = [
    "credits",
    "exchange",
    "json-rpc",
    "llm",
    "market-data",
    "per-key",
    "saas",
    "spot",
    "trading-api",
];

#[test]
fn every_case_passes_through_simulate() {
    for domain in DOMAINS.iter().chain(&["requests"]) {
        let cases = format!("policies/cases/{domain}.jsonl");
        let (code, out, errors) = texts(run(&["simulate", "--policy", "policies", &cases]));
        assert_eq!(
            (code, &*errors, out.lines().count()),
            (0, "", fs::read_to_string(cases).unwrap().lines().count())
        );
        assert!(out.lines().all(|line| {
            serde_json::from_str::<serde_json::Value>(line).unwrap()["headers"].is_object()
        }));
    }
}

#[test]
fn the_shipped_envoy_configurations_are_the_generators_output() {
    for domain in DOMAINS {
        let generated = texts(run(&[
            "envoy-config",
            "--policy",
            &format!("policies/{domain}.yaml"),
            "--upstream",
            "127.0.0.1:3000",
        ]));
        let shipped = fs::read_to_string(format!("deploy/envoy/{domain}.yaml")).unwrap();
        assert!(
            generated == (0, shipped, String::new()),
            "{domain}: run scripts/generate\n{}",
            generated.2
        );
    }
    let part = texts(run(&[
        "envoy-config",
        "--policy",
        "policies/exchange.yaml",
        "--filter-only",
    ]))
    .1;
    assert!(
        part.contains("\nhttp_filters:\n")
            && part.contains("ext_proc filter, because the route `history`")
            && !part.contains("listeners")
    );
}

#[test]
fn envoy_config_warns_of_limits_that_would_not_apply() {
    let folder = tempfile::tempdir().unwrap();
    let policy = fs::read_to_string("policies/per-key.yaml")
        .unwrap()
        .replace(", from: header x-api-key", "");
    let policy = write(
        &folder,
        "policy.yaml",
        policy.replace("default: standard", "default: standard, from: query tier"),
    );
    let warnings = texts(run(&["envoy-config", "--policy", &policy, "--filter-only"])).2;
    assert!(
        warnings.contains("`api_key` has no `from`") && warnings.contains("clients set `tier`"),
        "{warnings}"
    );
}

#[test]
fn check_points_at_each_mistake() {
    let folder = tempfile::tempdir().unwrap();
    let path = write(
        &folder,
        "policy.yaml",
        THOUSAND.replace("by: key", "by: kye"),
    );
    let expected = format!(
        "{path}:5:31: error: unknown attribute `kye`; did you mean `key`?\n    5 |   own: {{ kind: allowance, by: kye, limit: 1_000 }}\n      | {:>31}\n",
        "^"
    );
    assert_eq!(texts(run(&["check", &path])), (1, String::new(), expected));
    for (bytes, message) in [
        (b"domain: d\n# caf\xe9".to_vec(), "line 2 is not UTF-8"),
        (vec![b' '; (8 << 20) + 1], "larger than 8388608 bytes"),
        (vec![], "expected a policy"),
    ] {
        assert!(
            texts(run(&["check", &write(&folder, "bad.yaml", bytes)]))
                .2
                .contains(message)
        );
    }
}

#[test]
fn simulate_says_what_it_did_not_expect_and_carries_on() {
    let folder = tempfile::tempdir().unwrap();
    let lines = [
        r#"{"at": 1, "domain": "per-key", "attributes": {"api_key": "k", "teir": "x"}, "expect": {"cost": 2, "headers": {"X-RateLimit-Limit": null}}}"#,
        r#"{"at": 1772323200000, "domain": "per-key"}"#,
        r#"{"at": 1, "domain": "per-key", "expcet": {}}"#,
        "at,domain",
        r#"{"at": 1, "domain": "per-key", "attributes": {"api_key": "k"}, "expect": {"status": 200}}"#,
    ];
    let trace = write(&folder, "t.jsonl", lines.join("\n"));
    let (code, out, errors) = texts(run(&["simulate", "--policy", "policies", &trace]));
    let expected = [
        ":1: warning: unknown attribute `teir`; did you mean `tier`?",
        ":1: cost: expected 2, got 1",
        ":1: header X-RateLimit-Limit: expected null, got 60",
        ":2: `at` must be Unix seconds (not milliseconds), or a time with its zone such as 2026-03-01T00:00:00Z",
        ":3: unknown key `expcet`; did you mean `expect`?",
        ":4: not JSON at column 1; a trace has one object on each line",
    ];
    let empty = texts(run(&[
        "simulate",
        "--policy",
        "policies",
        &write(&folder, "empty.jsonl", "\n"),
    ]));
    assert!(empty.0 == 1 && empty.2.ends_with("the trace is empty\n"));
    assert_eq!(
        (
            code,
            out.lines().count(),
            errors.replace(&trace, "").lines().collect::<Vec<_>>()
        ),
        (1, 5, expected.to_vec())
    );
}

#[test]
fn two_policies_are_compared_on_one_trace() {
    let folder = tempfile::tempdir().unwrap();
    let looser = write(
        &folder,
        "policy.yaml",
        fs::read_to_string("policies/per-key.yaml")
            .unwrap()
            .replace("         2]", "3]"),
    );
    let args = [
        "simulate",
        "--policy",
        "policies/per-key.yaml",
        "--compare",
        &looser,
        "policies/cases/per-key.jsonl",
    ];
    let differences = texts(run(&args)).1;
    assert!(
        differences.lines().count() == 1
            && differences.starts_with(r#"{"line":3,"policy":{"allowed":false"#),
        "{differences}"
    );
    let summary = texts(run(&[&args[..], &["--summary"]].concat())).1;
    assert!(
        summary.contains("3        per-key  limit requests (429)  api_key=sha256:8254c329")
            && summary.contains("--compare: 7 requests: 5 allowed")
    );
}

#[test]
fn the_starter_works_however_its_files_are_saved() {
    let folder = tempfile::tempdir().unwrap();
    let init = || texts(run(&["init", folder.path().to_str().unwrap()])).0;
    assert_eq!([init(), init()], [0, 1], "it overwrites nothing");
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    let policy = read("my-api.yaml");
    let cases = read("my-api.jsonl");
    let simulate = |policy: &[u8], cases: &[u8]| {
        texts(run(&[
            "simulate",
            "--policy",
            &write(&folder, "p.yaml", policy),
            &write(&folder, "t", cases),
        ]))
    };
    let clean = simulate(policy.as_bytes(), cases.as_bytes());
    assert_eq!((clean.0, &*clean.2), (0, ""));

    // The same files as editors and people save them: other encodings, line ends, cases and ways to
    // write a number.
    let savings: [fn(&str) -> Vec<u8>; 6] = [
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\n{}", text.replace('\n', " \r\n\r\n")).into(),
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| {
            text.replace("domain", "Domain")
                .replace("kind: token_bucket", "KIND: Token_Bucket")
                .replace("true", "True")
                .replace("expect", "EXPECT")
                .into()
        },
        |text| {
            text.replace("1_000_000", "\"1,000,000\"")
                .replace(" 60,", " '60',")
                .replace(": 250", ": \"2_50\"")
                .replace(": 200", ": \"200\"")
                .into()
        },
    ];
    for save in savings {
        assert_eq!(simulate(&save(&policy), &save(&cases)), clean);
    }
}

#[test]
fn ask_explains_and_a_dry_run_spends_nothing() {
    let weir = Weir::start(&["--policy", "policies"]);
    let query = "ask market-data api_key=demo-advanced endpoint=/v1/points data_type=BLOCK_BOOK_SNAPSHOT_AGG range_seconds=60000 interval_seconds=60";
    let (code, out, _) = weir.command(&format!(
        "{query} exchange_count=3 + depth=3501 --explain --dry-run"
    ));
    for line in [
        "200 allowed, cost 20 (dry run)",
        "attribute tier = advanced (override)",
        "route data",
        "* 10 * 1.6 * 1.2))  ->  20",
        "limit weight: takes 20",
    ] {
        assert!(code == 0 && out.contains(line), "no `{line}` in:\n{out}");
    }
    assert_eq!(
        (
            weir.used("market-data api_key=demo-advanced", "daily"),
            weir.metric("weir_decisions_total")
        ),
        (0.0, 0.0)
    );
    assert_eq!(weir.command(&format!("{query} depth=abc")).0, 3);
}

#[test]
fn serve_names_every_bad_setting_and_shells_get_completions() {
    let (code, _, errors) = texts(run(&[
        "serve",
        "--admin-token",
        "short",
        "--tls-cert",
        "x",
        "--config",
        "missing.toml",
    ]));
    assert_eq!((code, errors.lines().count()), (1, 3), "{errors}");
    for shell in ["bash", "zsh", "fish"] {
        assert!(texts(run(&["completions", shell])).1.contains("data-dir"));
    }
}
