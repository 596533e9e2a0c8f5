//! Overrides in bulk, and on their way between replicas.

use serde_json::json;

use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, write};

fn start(more: &[&str]) -> Weir {
    Weir::start(
        &[
            &[
                "--policy",
                "policies/credits.yaml",
                "--admin-token",
                ADMIN_TOKEN,
            ],
            more,
        ]
        .concat(),
    )
}

/// The size of this key's limit.
fn credits(weir: &Weir, key: &str) -> String {
    weir.get(&format!("/v1/usage?domain=credits&api_key={key}"))
        .json()["limits"][0]["limit"]
        .as_str()
        .unwrap()
        .into()
}

#[test]
fn files_load_as_people_save_them() {
    let folder = tempfile::tempdir().unwrap();
    let weir = start(&[]);
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let files: [Vec<u8>; 8] = [
        "Customers in March\n;;\napi_key;tier;tier.credits\na;pro;1\u{a0}000\u{a0}000\nb;;2500,5\n".into(),
        "api_key,tier,tier.credits\na,pro,\nb,,2500.5\n".into(),
        "\u{feff}Tier, API_KEY ,Tier.Credits,\r\nPRO, a,,\r\n,,,\r\n\r\n, \"b\",\"2,500.5\",".into(),
        "sep=;\rapi_key;tier;tier.credits\ra;pro\rb;;2.500,5\ra;pro\r".into(),
        "api_key;tier;tier.credits\na;pro;\nb;;2500,5\n".into(),
        utf16("\u{feff}api_key\ttier\ttier.credits\r\na\tpro\t\r\nb\t\t2_500.5\r\n"),
        "{\"api_key\": \"a\", \"tier\": \"pro\"}\n\n{\"tier\": null, \"tier.credits\": 2500.5, \"api_key\": \"b\"}".into(),
        utf16("{\"api_key\": \"a\", \"TIER\": \"pro\"}\r\n{\"api_key\": \"b\", \"tier.credits\": \"2500.5\"}\r\n"),
    ];
    for (index, file) in files.iter().enumerate() {
        let load = format!("admin load credits {}", write(&folder, "customers", file));
        assert!(
            weir.command(&format!("{load} --dry-run"))
                .1
                .starts_with("would set "),
            "{index}"
        );
        assert_eq!(credits(&weir, "a"), "10000");
        assert_eq!(weir.command(&load).2, "");
        assert_eq!(
            [credits(&weir, "a"), credits(&weir, "b")],
            ["1000000", "2500.5"],
            "{index}"
        );
        for key in ["a", "b"] {
            weir.command(&format!("admin clear credits api_key={key}"));
        }
    }
}

#[test]
fn a_file_with_a_mistake_sets_nothing_and_names_the_line() {
    let folder = tempfile::tempdir().unwrap();
    let weir = start(&[]);
    let many: String = (0..5000).map(|key| format!("k{key},pro\n")).collect();
    for (file, message) in [
        (
            format!("api_key,tier\n{many}\nb,prp\n"),
            ":5003: `tier` has no such value; did you mean `pro`?",
        ),
        (
            "api_key,tier\na,pro\n,pro\n".into(),
            ":3: `api_key` is empty",
        ),
        (
            "api_key,tier\na,pro\na,free\n".into(),
            ":3: line 2 gives the same subject another `tier`",
        ),
        (
            "api_key;tier.credits\na;1.000\n".into(),
            "may be 1.000 or 1000",
        ),
        (
            "api_key,tier,email\na,pro,x\n".into(),
            "--ignore leaves a column out",
        ),
        (
            "api_key,tier\na,pro,more\n".into(),
            "line 2 has a value in a column with no heading",
        ),
        (
            "api_key,tier\n\"a,pro\nb,pro\n".into(),
            "is a quote left open?",
        ),
        ("api_key,tier,Tier\n".into(), "two columns"),
        ("a,pro\nb,pro\n".into(), "no column's heading fits"),
        (
            "{\"api_key\": \"a\", \"tier\": \"pro\"}\n{\"api_key\"".into(),
            "line 2 is not one JSON object",
        ),
        ("api_key\na\n".into(), "no line has two headings"),
        ("[{}]".into(), "one JSON array"),
        (String::new(), "empty"),
    ] {
        let (code, _, error) =
            weir.command(&format!("admin load credits {}", write(&folder, "f", file)));
        assert!(code == 1 && error.contains(message), "{message}: {error}");
    }
    assert_eq!(weir.metric("weir_overrides"), 0.0);
    let file = write(&folder, "f", "Email,api_key,tier\nx,a,pro\n");
    assert_eq!(
        weir.command(&format!("admin load credits {file} --ignore email"))
            .1,
        "set 1 overrides from 1 rows\n"
    );
}

#[test]
fn a_replica_reads_only_what_has_changed() {
    let folder = tempfile::tempdir().unwrap();
    let redis = Redis::start("");
    let first = start(&["--redis", &redis.url()]);
    let second = start(&["--redis", &redis.url()]);
    let rows: String = (0..12_000).map(|key| format!("k{key},pro\n")).collect();
    first.command(&format!(
        "admin load credits {}",
        write(&folder, "f", format!("api_key,tier\n{rows}"))
    ));
    second.await_metric("weir_overrides", 12_000.0);
    let listed = second.lines("admin overrides credits --format jsonl");
    assert!(listed.len() == 12_000 && listed.windows(2).all(|pair| pair[0] != pair[1]));
    assert_eq!(
        (&listed[0]["name"], &listed[0]["value"]),
        (&json!("tier"), &json!("pro"))
    );

    for size in 1..=10 {
        let writer = if size % 2 == 0 { &first } else { &second };
        let reader = if size % 2 == 0 { &second } else { &first };
        writer.command(&format!(
            "admin set credits api_key=new tier.credits={size}"
        ));
        eventually("the other has it", || {
            assert_eq!(credits(writer, "new"), size.to_string(), "it never reverts");
            (credits(reader, "new") == size.to_string()).then_some(())
        });
    }
    first.command("admin clear credits api_key=k7");
    second.await_metric("weir_overrides", 12_000.0);
    // Reading all the overrides again would have taken an HSCAN.
    assert!(!redis.run("INFO commandstats").contains("hscan"));

    // As Weir 0.1 changes them, leaving no trace of what it did.
    redis.run("DEL weir:{shared}settings");
    redis.run("HSET weir:{shared}meta settings_version 0123456789abcdef");
    second.await_metric("weir_overrides", 0.0);
}
