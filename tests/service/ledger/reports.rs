//! `weir report`, `weir records`, export and import, as their users see them.

use serde_json::json;

use crate::support::envoy::{Envoy, back_end, generated};
use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, free_port, http, write};

/// The values of `kind` include ones that a spreadsheet would take for a formula or a separator.
const POLICY: &str = "
domain: d
attributes: { user: {}, kind: { values: [plain, '=SUM(A1)', 'a;@b'], default: plain }, own: { type: boolean, default: false } }
measures: { rows: { estimate: 2 } }
ledger: { dimensions: kind, history: 7 }
limits: { life: { kind: allowance, by: user, limit: 3 } }
routes: { usage: { when: own, cost: 0, usage: true }, work: { cost: rows * 0.75 } }
";

fn start(folder: &tempfile::TempDir, more: &[&str]) -> Weir {
    let policy = write(folder, "d.yaml", POLICY);
    let own = [
        "--policy",
        &policy,
        "--policy",
        "policies/per-key.yaml",
        "--admin-token",
        ADMIN_TOKEN,
    ];
    Weir::start(&[&own, more].concat())
}

#[test]
fn a_report_comes_in_every_format() {
    let folder = tempfile::tempdir().unwrap();
    let weir = start(&folder, &[]);
    let receipt = weir.ask("d user=b kind==SUM(A1)")["receipt"].take();
    weir.post(
        "/v1/settle",
        &json!({ "domain": "d", "receipt": receipt, "measures": { "rows": 1 } }),
    );
    for _ in 0..3 {
        weir.ask("d user=a kind=a;@b");
    }

    assert_eq!(
        weir.command("report d").1,
        "SUBJECT  COST  ALLOWED  REFUSED  OVERAGE  ROWS  ESTIMATED  ESTIMATED_COST  UNSETTLED\n\
         user=a   3     2        1        0        0     2          3               2\n\
         user=b   0.75  1        0        0        1     0          0               0\n"
    );
    assert_eq!(
        weir.command("report d --by kind,route --format CSV").1,
        "kind,route,cost,allowed,refused,overage,measures.rows,estimated,estimated_cost,unsettled\n\
         \"'=SUM(A1)\",\"work\",0.75,1,0,0,1,0,0,0\n\"a;@b\",\"work\",3,2,1,0,0,2,3,2\n"
    );
    assert_eq!(
        weir.lines("report d user=b --format jsonl"),
        [
            json!({ "subject": "user=b", "cost": "0.75", "allowed": 1, "refused": 0, "overage": "0", "measures": { "rows": 1 },
                "estimated": 0, "estimated_cost": "0", "unsettled": 0 })
        ]
    );
    for (line, message) in [
        ("report e", "did you mean `d`?"),
        ("report per-key", "add `ledger: true`"),
        ("report d --by rout", "did you mean `route`?"),
        ("report d kind=plain", "name the subject by: user"),
        ("report d --from 2020-01-01T00:30:00Z", "whole hours"),
        ("report d --from 2020-02 --to 2020-01", "before `to`"),
        ("report d --token wrong", "missing or wrong"),
        ("records --token wrong", "missing or wrong"),
        ("records --cursor 12-34", "from another store"),
    ] {
        let (code, out, error) = weir.command(line);
        assert!(
            code == 1 && out.is_empty() && error.contains(message),
            "{line}: {error}"
        );
    }

    assert_eq!(weir.get("/v1/report?domain=d").status, 401);
    let bearer = format!("authorization: Bearer {ADMIN_TOKEN}");
    let page = |token: &str| {
        let line = format!("GET /v1/report?domain=d&by=subject,day&page_size=1&page_token={token}");
        http::send(&weir.http, &line, &[bearer.as_bytes()], "").json()
    };
    let first = page("");
    let second = page(page("")["next_page_token"].as_str().unwrap());
    assert_ne!(first["rows"][0]["subject"], second["rows"][0]["subject"]);
    assert_eq!(
        (
            second["rows"].as_array().unwrap().len(),
            &second["next_page_token"]
        ),
        (1, &json!(""))
    );

    let records = weir.lines("records d");
    let cursor = records.last().unwrap()["cursor"].as_str().unwrap();
    weir.ask("d user=c");
    let new = weir.lines(&format!("records --cursor {cursor}"));
    assert_eq!(
        (new.len(), &new[0]["subject"], &new[0]["usage"]["cost"]),
        (1, &json!("user=c"), &json!("1.5"))
    );
}

#[test]
fn a_decimal_measure_keeps_every_digit() {
    let folder = tempfile::tempdir().unwrap();
    let policy = POLICY.replace("{ estimate: 2 }", "{ type: decimal, estimate: 0.5 }");
    let policy = write(&folder, "d.yaml", policy);
    let weir = Weir::start(&["--policy", &policy, "--admin-token", ADMIN_TOKEN]);
    for (user, rows) in [("a", "0.00042"), ("a", "0.00042"), ("b", "1")] {
        let receipt = weir.ask(&format!("d user={user}"))["receipt"].take();
        let body =
            json!({ "domain": "d", "receipt": receipt, "decimal_measures": { "rows": rows } });
        assert_eq!(weir.post("/v1/settle", &body).status, 200);
    }
    assert_eq!(
        Vec::from_iter(weir.command("report d --format csv").1.lines().skip(1)),
        [
            "\"user=a\",0.00063,2,0,0,0.00084,0,0,0",
            "\"user=b\",0.75,1,0,0,1,0,0,0"
        ]
    );
    let rows = weir.lines("report d --format jsonl");
    assert_eq!(rows[0]["measures"], json!({ "rows": "0.00084" }));
    let records = weir.lines("records");
    let of_b = records.iter().rfind(|record| record["subject"] == "user=b");
    let usage = &of_b.unwrap()["usage"];
    assert_eq!(usage["decimal_measures"], json!({ "rows": "1" }));
    assert_eq!(usage["measures"], json!({}));
}

#[test]
fn a_caller_sees_its_own_history_through_envoy() {
    let policy = "policies/credits.yaml";
    let weir = Weir::start(&["--policy", policy]);
    let address = format!("127.0.0.1:{}", free_port());
    let flags = ["--listen", &address, "--upstream", &back_end()];
    let _envoy = Envoy::run(&generated(policy, &[&weir], &flags), &address);
    let get = |path: &str, key: &[u8]| http::send(&address, &format!("GET {path}"), &[key], "");
    get("/v1/status", b"x-api-key: k");
    get("/v1/snapshots/s/at", b"x-api-key: other");
    let history = eventually("it is posted", || {
        get("/v1/limits", b"x-api-key: k").json()["history"]
            .get(0)
            .cloned()
    });
    assert_eq!(history["cost"], "10");
}

#[test]
fn an_export_moves_a_data_folder_to_redis() {
    let folder = tempfile::tempdir().unwrap();
    let redis = Redis::start("");
    let source = start(
        &folder,
        &["--data-dir", folder.path().join("data").to_str().unwrap()],
    );
    let receipt = source.ask("d user=a")["receipt"].take();
    source.command("admin set d user=a kind=a;@b");
    let export = source.command("admin export").1;

    let target = start(&folder, &["--redis", &redis.url()]);
    let other = start(&folder, &["--redis", &redis.url()]);
    let import =
        |bytes: &[u8]| target.command(&format!("admin import {}", write(&folder, "backup", bytes)));
    let lines: Vec<_> = export.lines().collect();
    for (spoilt, message) in [
        (export[..export.len() / 2].to_owned(), "cut short"),
        (lines[..lines.len() - 1].join("\n"), "cut short"),
        (export.replacen("AA", "AB", 1), "checksum"),
        (export.repeat(2), "damaged"),
        (export.replacen(":1}", ":2}", 1), "newer Weir"),
        (POLICY.into(), "not from `weir admin export`"),
    ] {
        let (code, _, error) = import(spoilt.as_bytes());
        assert!(
            code == 1 && error.contains(message) && error.contains("nothing was imported"),
            "{error}"
        );
    }
    assert_eq!(target.used("d user=a", "life"), 0.0);

    // As PowerShell's `>` saves it.
    let text = format!("\u{feff}{}", export.replace('\n', "\r\n"));
    let (_, out, error) = import(
        &text
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    assert_eq!(
        out, "imported 1 counters and marks, 1 overrides and 1 records\n",
        "{error}"
    );
    let settle = json!({ "domain": "d", "receipt": receipt, "measures": { "rows": 1 } });
    eventually("the other replica has the key", || {
        (other.post("/v1/settle", &settle).status == 200).then_some(())
    });
    assert!(import(export.as_bytes()).1.contains("imported before"));
    assert_eq!(target.used("d user=a", "life"), 0.75);
    assert_eq!(other.lines("report d --format jsonl")[0]["cost"], "0.75");
}
