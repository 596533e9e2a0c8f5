//! What 0.2 stored opens whole: a data folder, Redis keys and an export. The README beside the
//! samples tells the history that gives these figures.

use std::fs;
use std::sync::{Arc, Mutex};

use serde_json::{Value as Json, json};

use crate::support::receiver::receiver;
use crate::support::weir::WEBHOOK_SECRET;
use crate::support::{ADMIN_TOKEN, Redis, Weir, clock, eventually, free_port};

const SAMPLES: &str = "tests/fixtures/format-1-release-0.2";
/// Five minutes after the samples were written, while their ban and their receipts last.
const SOON: &str = "@2026-03-02 09:05:00";

const FINGERPRINTS: [(&str, &str); 4] = [
    ("ann", "key=sha256:49915e0d7d4b402e3017d010bc1c0e83"),
    ("bob", "key=sha256:81b637d8fcd2c6da6359e6963113a117"),
    ("cat", "key=sha256:77af778b51abd4a3c51c5ddd97204a9c"),
    ("dan", "key=sha256:ec4f2dbb3b140095550c9afbbb69b5d6"),
];

/// The whole stream, as [`describe`] writes it.
const RECORDS: [&str; 13] = [
    "ann 2026-02-28T08:00:00Z spend small: 150 for 1+0 over 0 {}",
    "bob 2026-02-28T08:00:00Z spend large: 2.5 for 1+0 over 0 {}",
    "bob 2026-02-28T08:00:00Z login small: 0 for 2+0 over 0 {}",
    "bob 2026-02-28T08:00:00Z spend small: 4 for 1+0 over 0 {}",
    "ann 2026-03-02T09:00:00Z spend large: 262.5 for 1+0 over 12.5 {}",
    "ann 2026-03-02T09:00:00Z spend small: 0 for 0+1 over 0 {}",
    "ann credits at 80%: 262.5 of 250 until 2026-04-01T00:00:00Z",
    "ann credits at 100%: 262.5 of 250 until 2026-04-01T00:00:00Z",
    "cat 2026-03-02T09:00:00Z search small: 1.5 for 1+0 over 0 {rows:6}",
    "bob 2026-03-02T09:00:00Z login small: 0 for 2+0 over 0 {}",
    "cat 2026-03-02T09:00:00Z search large: 2.5 for 1+0 over 0 {}",
    "bob 2026-03-02T09:00:00Z spend small: 7 for 1+0 over 0 {}",
    "dan 2026-03-02T09:00:00Z spend small: 0.000001 for 1+0 over 0 {}",
];
/// How many of them the webhook had accepted.
const DELIVERED: usize = 4;
/// How many of them come before the cursor in the notes.
const READ: usize = 8;
/// How many of them had been published. The rest were only deposited.
const SEALED: usize = 11;

fn read(name: &str) -> String {
    fs::read_to_string(format!("{SAMPLES}/{name}")).unwrap()
}

/// A server on the samples' policy, and the ids of the records that it has delivered.
struct Server {
    weir: Weir,
    delivered: Arc<Mutex<Vec<Json>>>,
}

/// `store` is the flag that names the store, and its value.
fn serve(time: &str, store: [&str; 2]) -> Server {
    let delivered = Arc::new(Mutex::new(Vec::new()));
    let ids = delivered.clone();
    let webhook = receiver(move |post| {
        for event in serde_json::from_slice::<Vec<Json>>(&post.body).unwrap() {
            ids.lock().unwrap().push(event["id"].clone());
        }
        Some(200)
    });
    let flags = format!(
        "--policy {SAMPLES}/policy.yaml --admin-token {ADMIN_TOKEN} \
         --webhook-url http://{webhook}/ --webhook-secret {WEBHOOK_SECRET}"
    );
    let args: Vec<_> = flags.split(' ').chain(store).collect();
    Server {
        weir: Weir::start_at(time, &args),
        delivered,
    }
}

fn in_folder(folder: &tempfile::TempDir) -> [&str; 2] {
    ["--data-dir", folder.path().to_str().unwrap()]
}

fn sample_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in ["FORMAT", "state.redb"] {
        fs::copy(format!("{SAMPLES}/data/{name}"), folder.path().join(name)).unwrap();
    }
    folder
}

/// Weir takes its time from Redis, so Redis needs the false clock too.
fn empty_redis(time: &str) -> Redis {
    Redis::start_with(free_port(), "", clock::faked(time))
}

fn sample_redis(time: &str) -> Redis {
    let redis = empty_redis(time);
    for command in read("redis-commands.txt").lines() {
        let reply = redis.run(command);
        assert!(!reply.starts_with('-'), "{command}: {reply}");
    }
    redis
}

/// With names in place of fingerprints, and no quotes.
fn readable(text: &str) -> String {
    let mut text = text.replace('"', "");
    for (name, fingerprint) in FINGERPRINTS {
        text = text.replace(fingerprint, name);
    }
    text
}

/// Some fields of an object, with spaces between them.
fn fields(object: &Json, names: &[&str]) -> String {
    let values: Vec<_> = names.iter().map(|name| object[name].to_string()).collect();
    readable(&values.join(" "))
}

/// Writes a record as one line. `1+0` is the requests allowed and refused.
fn describe(record: &Json) -> String {
    let subject = &record["subject"];
    let usage = &record["usage"];
    let threshold = &record["threshold"];
    readable(&if usage.is_object() {
        format!(
            "{subject} {} {} {}: {} for {}+{} over {} {}",
            usage["hour"],
            usage["route"],
            usage["dimensions"]["model"],
            usage["cost"],
            usage["allowed"],
            usage["refused"],
            usage["overage"],
            usage["measures"]
        )
    } else {
        format!(
            "{subject} {} at {}%: {} of {} until {}",
            threshold["limit"],
            threshold["percent"],
            threshold["used"],
            threshold["capacity"],
            threshold["period_end"]
        )
    })
}

fn described(records: &[Json]) -> Vec<String> {
    records.iter().map(describe).collect()
}

/// The lines of a CSV report on February and March, without its heading. The last three columns
/// must be zero, since release 0.2 marked no estimates, and are left out too.
fn report(weir: &Weir, by: &str) -> Vec<String> {
    let (code, out, error) = weir.command(&format!(
        "report sample --from 2026-02 --to 2026-04 --by {by} --format csv"
    ));
    assert_eq!(code, 0, "{error}");
    let rows = out.lines().skip(1);
    rows.map(|row| readable(row.strip_suffix(",0,0,0").unwrap()))
        .collect()
}

fn usage(weir: &Weir, key: &str) -> Json {
    weir.get(&format!("/v1/usage?domain=sample&key={key}"))
        .json()
}

fn limit(weir: &Weir, key: &str, name: &str) -> Json {
    let usage = usage(weir, key);
    usage["limits"]
        .as_array()
        .unwrap()
        .iter()
        .find(|own| own["name"] == name)
        .unwrap()
        .clone()
}

/// The capacity of the balance, and what is left of it.
fn balance(weir: &Weir, key: &str) -> String {
    fields(&limit(weir, key, "credits"), &["capacity", "remaining"])
}

fn has_the_counters(weir: &Weir) {
    for (key, expected) in [
        ("ann", [250.0, 262.5, 262.5, 412.5]),
        ("bob", [7.0, 7.0, 7.0, 13.5]),
        ("cat", [4.0; 4]),
        ("dan", [0.000001; 4]),
    ] {
        let subject = format!("sample key={key}");
        let used = ["credits", "daily", "rolling", "life"].map(|name| weir.used(&subject, name));
        assert_eq!(used, expected, "{key}");
    }
    assert_eq!(usage(weir, "ann")["refusals_24h"], 1);
    assert_eq!(
        weir.ask("sample key=bob units=7 --request-id request-1")["retry"],
        true
    );
    assert_eq!(weir.used("sample key=bob", "life"), 13.5);
}

fn has_the_balances(weir: &Weir) {
    // The same payment again, which must add nothing.
    let again = "admin grant sample key=ann --limit credits --amount 20 --id payment-1";
    assert_eq!(weir.command(again).0, 0);
    let balances = ["ann", "bob", "cat"].map(|key| balance(weir, key));
    assert_eq!(balances, ["250 0", "130 123", "540 536"]);
    assert_eq!(limit(weir, "ann", "credits")["overage"], "12.5");
}

fn has_the_ban_and_the_overrides(weir: &Weir) {
    let ban = limit(weir, "bob", "ban");
    assert_eq!(ban["banned"], true);
    assert!(
        ban["reset_time"]
            .as_str()
            .unwrap()
            .starts_with("2026-03-02T10:00:00"),
        "{ban}"
    );
    assert_eq!(
        weir.ask("sample key=bob action=login --dry-run")["code"],
        "banned"
    );

    let overrides = weir.lines("admin overrides sample --format jsonl");
    let overrides: Vec<_> = overrides
        .iter()
        .map(|row| fields(row, &["subject", "name", "value"]))
        .collect();
    assert_eq!(
        overrides,
        [
            "ann tier pro",
            "cat tier.credits 500",
            "route=closed disabled true"
        ]
    );
    assert_eq!(
        weir.ask("sample key=ann action=closed --dry-run")["status"],
        503
    );
}

/// Returns the cursor after the last.
fn has_the_records(server: &Server, notes: &Json) -> String {
    let records = server.weir.lines("records");
    assert_eq!(described(&records), RECORDS);
    let ids: Vec<_> = records.iter().map(|record| record["id"].clone()).collect();
    assert_eq!(json!(ids[..SEALED]), notes["record_ids"]);

    let cursor = notes["cursor"].as_str().unwrap();
    let unread = server.weir.lines(&format!("records --cursor {cursor}"));
    assert_eq!(described(&unread), RECORDS[READ..]);

    eventually("the last record is delivered", || {
        server
            .delivered
            .lock()
            .unwrap()
            .contains(ids.last().unwrap())
            .then_some(())
    });
    assert_eq!(*server.delivered.lock().unwrap(), ids[DELIVERED..]);
    records.last().unwrap()["cursor"]
        .as_str()
        .unwrap()
        .to_owned()
}

/// The sums are the cost, requests allowed and refused, overage and rows.
fn has_the_reports(weir: &Weir) {
    assert_eq!(
        report(weir, "subject"),
        [
            "ann,412.5,2,1,12.5,0",
            "cat,4,2,0,0,6",
            "bob,13.5,7,0,0,0",
            "dan,0.000001,1,0,0,0"
        ]
    );
    assert_eq!(
        report(weir, "hour"),
        [
            "2026-02-28T08:00:00Z,156.5,5,0,0,0",
            "2026-03-02T09:00:00Z,273.500001,7,1,12.5,6"
        ]
    );
    assert_eq!(
        report(weir, "day,route,model"),
        [
            "2026-02-28,login,small,0,2,0,0,0",
            "2026-02-28,spend,large,2.5,1,0,0,0",
            "2026-02-28,spend,small,154,2,0,0,0",
            "2026-03-02,login,small,0,2,0,0,0",
            "2026-03-02,search,large,2.5,1,0,0,0",
            "2026-03-02,search,small,1.5,1,0,0,6",
            "2026-03-02,spend,large,262.5,1,0,12.5,0",
            "2026-03-02,spend,small,7.000001,2,1,0,0",
        ]
    );
}

/// Asserts that new requests build on what was stored. `end` is the cursor after the samples'
/// records.
fn goes_on(weir: &Weir, notes: &Json, end: &str) {
    let settle = |receipt: &str| {
        let body = json!({ "domain": "sample", "receipt": notes[receipt], "status": 200, "measures": { "rows": 2 } });
        weir.post("/v1/settle", &body).status
    };
    assert_eq!(
        ["settled_receipt", "open_receipt", "open_receipt"].map(settle),
        [409, 200, 409]
    );
    assert_eq!(balance(weir, "cat"), "540 538");

    // Ann's thresholds are not raised again. Bob and Dan have the two places that
    // `max_subjects` gives, so Eve counts as `(others)`.
    for key in ["ann", "bob", "eve"] {
        assert_eq!(weir.ask(&format!("sample key={key}"))["status"], 200);
    }
    let mut new = described(&weir.lines(&format!("records --cursor {end}")));
    new.sort();
    assert_eq!(
        new,
        [
            "(others) 2026-03-02T09:00:00Z spend small: 1 for 1+0 over 0 {}",
            "ann 2026-03-02T09:00:00Z spend small: 1 for 1+0 over 1 {}",
            "bob 2026-03-02T09:00:00Z spend small: 1 for 1+0 over 0 {}",
            "cat 2026-03-02T09:00:00Z search large: -2 for 0+0 over 0 {rows:2}",
        ]
    );
    assert_eq!(
        report(weir, "month"),
        ["2026-02,156.5,5,0,0,0", "2026-03,274.500001,10,1,13.5,8"]
    );
}

/// `notes` names the file with what that sample's clients were given.
fn holds_the_sample(server: &Server, notes: &str) {
    let notes: Json = serde_json::from_str(&read(notes)).unwrap();
    let end = has_the_records(server, &notes);
    has_the_reports(&server.weir);
    has_the_counters(&server.weir);
    has_the_balances(&server.weir);
    has_the_ban_and_the_overrides(&server.weir);
    goes_on(&server.weir, &notes, &end);
}

fn publishes_what_was_deposited(weir: &Weir) {
    weir.await_metric("weir_records_total", (RECORDS.len() - SEALED) as f64);
}

fn import(weir: &Weir) {
    let (code, out, error) = weir.command(&format!("admin import {SAMPLES}/export.weir"));
    assert_eq!(code, 0, "{error}");
    assert_eq!(
        out,
        "imported 24 counters and marks, 3 overrides and 13 records\n"
    );
}

#[test]
fn a_data_folder_of_0_2_opens_whole() {
    let folder = sample_folder();
    let server = serve(SOON, in_folder(&folder));
    publishes_what_was_deposited(&server.weir);
    holds_the_sample(&server, "data-notes.json");
}

#[test]
fn redis_keys_of_0_2_open_whole() {
    let redis = sample_redis(SOON);
    let server = serve(SOON, ["--redis", &redis.url()]);
    publishes_what_was_deposited(&server.weir);
    holds_the_sample(&server, "redis-notes.json");
}

#[test]
fn an_export_of_0_2_imports_whole_into_a_data_folder() {
    let folder = tempfile::tempdir().unwrap();
    let server = serve(SOON, in_folder(&folder));
    import(&server.weir);
    holds_the_sample(&server, "data-notes.json");
}

#[test]
fn an_export_of_0_2_imports_whole_into_redis() {
    let redis = empty_redis(SOON);
    let server = serve(SOON, ["--redis", &redis.url()]);
    import(&server.weir);
    holds_the_sample(&server, "data-notes.json");
}

#[test]
fn what_0_2_stored_ends_at_its_time() {
    let later = "@2026-03-13 00:00:00";
    let folder = sample_folder();
    let redis = sample_redis(later);
    for store in [in_folder(&folder), ["--redis", &redis.url()]] {
        let weir = serve(later, store).weir;
        assert_eq!(limit(&weir, "bob", "ban")["banned"], false);
        // Cat's top-up was for ten days, and Ann's for good.
        assert_eq!(
            [balance(&weir, "ann"), balance(&weir, "cat")],
            ["250 0", "500 496"]
        );
        let used = ["daily", "rolling", "life"].map(|name| weir.used("sample key=bob", name));
        assert_eq!(used, [0.0, 0.0, 13.5]);
        assert_eq!(
            report(&weir, "month"),
            ["2026-02,156.5,5,0,0,0", "2026-03,273.500001,7,1,12.5,6"]
        );
    }
}
