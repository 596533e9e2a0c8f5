//! Where billing data can be lost: what is kept, what goes, and how the operator learns of it.

use std::io::Read;
use std::ops::Range;
use std::time::{Duration, Instant};

use serde_json::Value as Json;
use weir::internal::v1;

use crate::support::envoy::Envoy;
use crate::support::receiver::receiver;
use crate::support::weir::{WEBHOOK_SECRET, decide_request};
use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, http, write};

const POLICY: &str = "
domain: d
attributes: { key: {} }
ledger: true
limits: { life: { kind: allowance, by: key, limit: 1_000 } }
";

/// The flags of a server on `policy`, and then `more`, which has spaces between its words.
fn flags(folder: &tempfile::TempDir, policy: &str, more: &str) -> String {
    write(folder, "d.yaml", policy);
    format!(
        "--policy {} --admin-token {ADMIN_TOKEN} {more}",
        folder.path().display()
    )
}

fn words(flags: &str) -> Vec<&str> {
    flags.split_whitespace().collect()
}

/// The report's rows, as `key=k: 7 for 1+0`: the cost, and the requests allowed and refused.
fn reported(weir: &Weir, by: &str) -> Vec<String> {
    let rows = weir.lines(&format!(
        "report d --from 2020-01 --to 2200-01 --by {by} --format jsonl"
    ));
    let describe = |row: &Json| {
        let text = format!(
            "{}: {} for {}+{}",
            row[by], row["cost"], row["allowed"], row["refused"]
        );
        text.replace('"', "")
    };
    rows.iter().map(describe).collect()
}

/// The subject of each record that `weir records` prints with these flags.
fn recorded(weir: &Weir, flags: &str) -> Vec<String> {
    let records = weir.lines(format!("records {flags}").trim());
    records
        .iter()
        .map(|record| record["subject"].as_str().unwrap().to_owned())
        .collect()
}

/// Publishes what has been decided, and returns the cursor after it.
fn last_cursor(weir: &Weir) -> String {
    weir.lines("records").last().unwrap()["cursor"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[track_caller]
fn assert_too_old(weir: &Weir, cursor: &str) {
    let (code, out, error) = weir.command(&format!("records --cursor {cursor}"));
    assert_eq!((code, &*out), (1, ""), "{error}");
    assert!(
        error.contains("older than the records that are kept"),
        "{error}"
    );
}

/// Waits for an error in the log that has `text`, and returns its fields.
#[track_caller]
fn logged_error(weir: &Weir, text: &str) -> Json {
    weir.await_log(text);
    let log = weir.log();
    let line = log.lines().find(|line| line.contains(text)).unwrap();
    let fields: Json = serde_json::from_str(line).unwrap();
    assert_eq!(fields["level"], "ERROR", "{line}");
    fields
}

/// Has one request admitted for each of these keys.
async fn admit_each(weir: &Weir, domain: &str, keys: Range<usize>) {
    let keys: Vec<_> = keys.collect();
    let batch = |keys: &[usize]| v1::DecideBatch {
        requests: keys
            .iter()
            .map(|key| decide_request(&format!("{domain} key={key}")))
            .collect(),
    };
    let batches: Vec<_> = keys.chunks(1000).map(batch).collect();
    let answers = weir
        .client()
        .await
        .decide_stream(tokio_stream::iter(batches))
        .await;
    let mut answers = answers.unwrap().into_inner();
    let mut admitted = 0;
    while let Some(batch) = answers.message().await.unwrap() {
        admitted += batch
            .decisions
            .iter()
            .filter(|decision| decision.allowed)
            .count();
    }
    assert_eq!(admitted, keys.len());
}

/// Its charges are soon too old to send, which spares the test a quarter of a million calls to Redis.
const FILLER: &str = "
domain: filler
attributes: { key: {} }
limits: { brief: { kind: fixed_window, by: key, limit: 10, per: 1s } }
";

#[tokio::test(flavor = "multi_thread")]
async fn a_full_backlog_drops_new_charges_and_the_ledger_still_has_them() {
    const MOST_ENTRIES: usize = 250_000;
    let folder = tempfile::tempdir().unwrap();
    let mut redis = Redis::start("");
    write(&folder, "filler.yaml", FILLER);
    let weir = Weir::start(&words(&flags(
        &folder,
        POLICY,
        &format!("--redis {}", redis.url()),
    )));
    redis.crash(|| {
        // From here on no call is sent, and so none is in doubt.
        weir.await_metric("weir_store_healthy", 0.0);
        assert_eq!(weir.ask("d key=early --hits 7")["degraded"], true);
        let fill = admit_each(&weir, "filler", 1..MOST_ENTRIES);
        tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(fill));
        assert_eq!(weir.metric("weir_store_backlog_dropped_total"), 0.0);

        assert_eq!(weir.ask("d key=late --hits 20")["allowed"], true);
        assert_eq!(logged_error(&weir, "the backlog is full")["calls"], 1);
        // This one needs no room, since it joins the entry of its counter.
        assert_eq!(weir.ask("d key=early --hits 300")["allowed"], true);
        assert_eq!(weir.metric("weir_store_backlog_dropped_total"), 1.0);
        assert!(
            weir.get("/metrics")
                .body
                .contains("\nweir_store_backlog 250000\n")
        );

        weir.await_metric("weir_ledger_healthy", 0.0);
        let health = weir.get("/healthcheck");
        assert!(
            health.status == 200 && health.body.contains("writing the ledger"),
            "{health:?}"
        );
    });
    eventually("Redis has what it is owed", || {
        weir.get("/metrics")
            .body
            .contains("\nweir_store_backlog 0\n")
            .then_some(())
    });
    weir.await_metric("weir_ledger_healthy", 1.0);
    assert_eq!(weir.used("d key=early", "life"), 307.0);
    assert_eq!(weir.used("d key=late", "life"), 0.0);
    assert_eq!(
        reported(&weir, "subject"),
        ["key=early: 307 for 2+0", "key=late: 20 for 1+0"]
    );
    assert_eq!(weir.metric("weir_store_backlog_dropped_total"), 1.0);
}

/// Keeps every write across [`Redis::crash`].
const DURABLE: &str = "appendonly yes\nappendfsync always";

#[test]
fn past_the_shutdown_timeout_what_redis_is_owed_is_lost_and_logged() {
    let folder = tempfile::tempdir().unwrap();
    let mut redis = Redis::start(DURABLE);
    let flags = flags(
        &folder,
        POLICY,
        &format!("--redis {} --shutdown-timeout 300ms", redis.url()),
    );
    let mut weir = Weir::start(&words(&flags));
    weir.ask("d key=a --hits 5");
    assert_eq!(reported(&weir, "subject"), ["key=a: 5 for 1+0"]);
    redis.crash(|| {
        weir.await_metric("weir_store_healthy", 0.0);
        assert_eq!(weir.ask("d key=a --hits 70")["allowed"], true);
        assert_eq!(weir.ask("d key=b --hits 70")["allowed"], true);
        let told = Instant::now();
        weir.signal("TERM");
        let status = eventually("it has stopped", || weir.process.0.try_wait().unwrap());
        assert_eq!(status.code(), Some(1));
        let allowed = Duration::from_millis(300)..Duration::from_secs(10);
        assert!(
            allowed.contains(&told.elapsed()),
            "the default is 10s: {:?}",
            told.elapsed()
        );
    });
    assert_eq!(
        logged_error(&weir, "stopping with calls that have not reached Redis")["calls"],
        2
    );
    logged_error(&weir, "stopping with usage that has not reached the ledger");

    let next = Weir::start(&words(&flags));
    assert_eq!(
        [next.used("d key=a", "life"), next.used("d key=b", "life")],
        [5.0, 0.0]
    );
    assert_eq!(reported(&next, "subject"), ["key=a: 5 for 1+0"]);
}

#[test]
fn within_the_shutdown_timeout_a_redis_that_comes_back_gets_everything() {
    // Under `deny` nothing is charged, so the replica waits for the ledger's sake alone.
    for (fallback, used, row) in [
        ("local", 70.0, "key=a: 70 for 1+0"),
        ("deny", 0.0, "key=a: 0 for 0+1"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let mut redis = Redis::start(DURABLE);
        let more = format!(
            "--redis {} --shutdown-timeout 50s --on-store-failure {fallback}",
            redis.url()
        );
        let flags = flags(&folder, POLICY, &more);
        let mut weir = Weir::start(&words(&flags));
        redis.crash(|| {
            weir.await_metric("weir_store_healthy", 0.0);
            assert_eq!(weir.ask("d key=a --hits 70")["degraded"], true);
            weir.signal("TERM");
            weir.await_log("shutting down");
            // Real time, since the timeout runs on the monotonic clock of another process.
            std::thread::sleep(Duration::from_millis(500));
            assert_eq!(weir.process.0.try_wait().unwrap(), None, "{fallback}");
        });
        assert!(eventually("it has stopped", || weir.process.0.try_wait().unwrap()).success());
        assert!(!weir.log().contains("stopping with"), "{}", weir.log());

        let next = Weir::start(&words(&flags));
        assert_eq!(next.used("d key=a", "life"), used, "{fallback}");
        assert_eq!(reported(&next, "subject"), [row]);
    }
}

#[test]
fn a_response_that_outlasts_the_shutdown_timeout_is_settled_and_saved() {
    let policy = "
domain: d
attributes: { key: { from: header x-api-key } }
measures: { tokens: { from: body usage.tokens, estimate: '1000' } }
ledger: true
limits: { life: { kind: allowance, by: key, limit: 1_000_000 } }
defaults: { cost: tokens }";
    let folder = tempfile::tempdir().unwrap();
    let data = tempfile::tempdir().unwrap();
    let more = format!(
        "--data-dir {} --shutdown-timeout 300ms",
        data.path().display()
    );
    let flags = flags(&folder, policy, &more);
    let mut weir = Weir::start(&words(&flags));
    let envoy = Envoy::start(
        folder.path().join("d.yaml").to_str().unwrap(),
        &[&weir],
        &[],
    );
    let headers: [&[u8]; 2] = [b"x-api-key: k", b"x-echo: chunked endless events"];
    let events = "data: {\"usage\": {\"tokens\": 1234}}\n\ndata: last\n\n";
    let mut response = http::open(&envoy.address, "POST /", &headers, events);
    let mut seen = Vec::new();
    while !seen.ends_with(b"last") {
        let mut byte = [0];
        response.read_exact(&mut byte).unwrap();
        seen.extend(byte);
    }
    assert_eq!(weir.used("d key=k", "life"), 1000.0);

    let told = Instant::now();
    weir.signal("TERM");
    assert!(eventually("it has stopped", || weir.process.0.try_wait().unwrap()).success());
    assert!(
        told.elapsed() < Duration::from_secs(10),
        "that is the default"
    );
    weir.await_log("some calls did not end in time");

    let next = Weir::start(&words(&flags));
    assert_eq!(next.used("d key=k", "life"), 1234.0);
    assert_eq!(reported(&next, "subject"), ["key=k: 1234 for 1+0"]);
}

/// The flags for a webhook that answers every post with `status`.
fn webhook_flags(status: u16) -> String {
    let address = receiver(move |_| Some(status));
    format!("--webhook-url http://{address}/ --webhook-secret {WEBHOOK_SECRET}")
}

#[track_caller]
fn await_records(weir: &Weir, count: usize) {
    eventually("the old records have gone", || {
        // A reading fails if it meets the trimming.
        let (code, out, _) = weir.command("records");
        (code == 0 && out.lines().count() == count).then_some(())
    });
}

#[test]
fn records_go_after_keep_records_unless_they_await_delivery() {
    let folder = tempfile::tempdir().unwrap();
    let data = tempfile::tempdir().unwrap();
    let start = |time: &str, webhook: &str| {
        let more = format!(
            "--data-dir {} --keep-records 2h {webhook}",
            data.path().display()
        );
        Weir::start_at(time, &words(&flags(&folder, POLICY, &more)))
    };
    let mut cursors = Vec::new();
    for (time, key) in [("08:00", "a"), ("09:00", "b"), ("09:50", "c")] {
        let weir = start(&format!("@2026-03-01 {time}:00"), "");
        weir.ask(&format!("d key={key}"));
        cursors.push(last_cursor(&weir));
        assert_eq!(recorded(&weir, "")[0], "key=a", "at {time}");
        assert!(weir.terminate().success());
    }

    // By now `a` and `b` are too old. The turn of the upkeep that publishes `d` also trims.
    let weir = start("@2026-03-01 11:10:00", &webhook_flags(500));
    weir.ask("d key=d");
    weir.await_metric("weir_records_total", 1.0);
    weir.await_log("delivery is failing");
    assert_eq!(recorded(&weir, ""), ["key=a", "key=b", "key=c", "key=d"]);
    assert!(weir.metric("weir_delivery_lag_seconds") > 3.0 * 3600.0);
    assert!(weir.terminate().success());

    let weir = start("@2026-03-01 11:20:00", &webhook_flags(200));
    weir.await_metric("weir_deliveries_total success", 4.0);
    await_records(&weir, 2);
    assert_eq!(recorded(&weir, ""), ["key=c", "key=d"]);
    assert_too_old(&weir, &cursors[0]);
    assert_eq!(
        recorded(&weir, &format!("--cursor {}", cursors[1])),
        ["key=c", "key=d"]
    );
    assert_eq!(weir.metric("weir_records_undelivered_total"), 0.0);
    assert!(weir.terminate().success());

    // With no webhook, a record goes though it was never delivered.
    let weir = start("@2026-03-01 11:30:00", "");
    weir.ask("d key=e");
    assert_eq!(recorded(&weir, ""), ["key=c", "key=d", "key=e"]);
    assert!(weir.terminate().success());
    let weir = start("@2026-03-01 14:00:00", "");
    await_records(&weir, 0);
    assert_too_old(&weir, &cursors[2]);
    assert_eq!(reported(&weir, "day"), ["2026-03-01: 5 for 5+0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn max_records_drops_the_oldest_even_undelivered_and_says_so() {
    let folder = tempfile::tempdir().unwrap();
    let more = format!("--max-records 1000 {}", webhook_flags(500));
    let weir = Weir::start_at(
        "@2026-03-01 08:00:00",
        &words(&flags(&folder, POLICY, &more)),
    );
    weir.ask("d key=first");
    let after_first = last_cursor(&weir);
    weir.ask("d key=second");
    let after_second = last_cursor(&weir);
    admit_each(&weir, "d", 0..1000).await;

    // A report publishes and posts at once, and only what is posted is trimmed.
    assert_eq!(reported(&weir, "day"), ["2026-03-01: 1002 for 1002+0"]);
    weir.await_metric("weir_records_undelivered_total", 2.0);
    logged_error(
        &weir,
        "--max-records has dropped records before their delivery",
    );
    assert_too_old(&weir, &after_first);
    let mut kept = recorded(&weir, &format!("--cursor {after_second}"));
    assert_eq!(recorded(&weir, ""), kept);
    let mut expected: Vec<_> = (0..1000).map(|key| format!("key={key}")).collect();
    kept.sort();
    expected.sort();
    assert_eq!(kept, expected);
    assert_eq!(reported(&weir, "day"), ["2026-03-01: 1002 for 1002+0"]);
    assert_eq!(
        weir.lines("report d key=first --format jsonl")[0]["cost"],
        "1"
    );
}
