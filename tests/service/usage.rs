//! Usage streams, look-ups and administration.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::json;
use tonic::{Code, Streaming};
use weir::internal::v1::{self, admin_client::AdminClient};

use crate::support::weir::{BINARY, decide_request, run, texts};
use crate::support::{ADMIN_TOKEN, Weir, write};

/// Of `sk-in-clear`, from `printf sk-in-clear | sha256sum`.
const FINGERPRINT: &str = "sha256:07ff7f417fb2c9ee59bd1ab56e18417b";

/// Returns once watching has begun, which the stream's first, empty message says.
async fn watch(weir: &Weir, request: v1::WatchUsageRequest) -> Streaming<v1::UsageUpdate> {
    let mut updates = weir
        .client()
        .await
        .watch_usage(request)
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        updates.message().await.unwrap(),
        Some(v1::UsageUpdate::default())
    );
    updates
}

/// Joins all of a stream's updates into one.
async fn read_to_end(mut updates: Streaming<v1::UsageUpdate>) -> v1::UsageUpdate {
    let mut all = v1::UsageUpdate::default();
    while let Some(update) = updates.message().await.unwrap() {
        all.events.extend(update.events);
        all.totals.extend(update.totals);
        all.dropped += update.dropped;
    }
    all
}

#[tokio::test(flavor = "multi_thread")]
async fn totals_equal_what_was_charged_whoever_stalls() {
    let weir = Weir::start(&["--policy", "policies"]);
    let totals = v1::WatchUsageRequest {
        totals_interval_seconds: 1,
        ..Default::default()
    };
    let reading = tokio::spawn(read_to_end(watch(&weir, totals.clone()).await));
    let stalled_totals = watch(&weir, totals).await;
    let stalled_events = watch(&weir, Default::default()).await;

    let batch = |_| v1::DecideBatch {
        requests: (0..1000)
            .map(|key| decide_request(&format!("per-key api_key={key}")))
            .collect(),
    };
    let mut answers = weir
        .client()
        .await
        .decide_stream(tokio_stream::iter((0..100).map(batch)))
        .await
        .unwrap()
        .into_inner();
    let mut charged = 0;
    while let Some(batch) = answers.message().await.unwrap() {
        charged += batch
            .decisions
            .iter()
            .map(|decision| decision.cost.parse::<u64>().unwrap())
            .sum::<u64>();
    }
    assert_eq!(weir.metric("weir_cost_charged_total"), charged as f64);
    let dropped = weir.metric("weir_usage_events_dropped_total");

    // Shutting down ends the streams, each after its last reading.
    weir.signal("TERM");
    let (read, late, events) = tokio::join!(
        reading,
        read_to_end(stalled_totals),
        read_to_end(stalled_events)
    );
    for update in [read.unwrap(), late] {
        let mut calls = BTreeMap::<_, u64>::new();
        for row in &update.totals {
            *calls.entry(&row.subject).or_default() += row.allowed + row.refused;
        }
        assert_eq!(calls.into_values().collect::<Vec<_>>(), [100; 1000]);
        assert_eq!(
            update
                .totals
                .iter()
                .map(|row| row.cost.parse::<u64>().unwrap())
                .sum::<u64>(),
            charged
        );
    }
    assert!(events.dropped > 0 && events.dropped as f64 == dropped);
    assert_eq!(events.events.len() as u64 + events.dropped, 100_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn events_are_filtered_and_show_no_secret() {
    let weir = Weir::start(&["--policy", "policies", "--admin-token", ADMIN_TOKEN]);
    let by_key = |key: &str| v1::WatchUsageRequest {
        attributes: [("api_key".into(), key.into())].into(),
        include_attributes: true,
        ..Default::default()
    };
    let rejected = v1::WatchUsageRequest {
        domain: "credits".into(),
        results: vec![v1::Outcome::Rejected.into()],
        ..Default::default()
    };
    let streams = futures_util::future::join_all(
        [by_key("sk-in-clear"), by_key(FINGERPRINT), rejected].map(|request| watch(&weir, request)),
    )
    .await;
    let misspelt = v1::WatchUsageRequest {
        domain: "credit".into(),
        ..Default::default()
    };
    assert_eq!(
        weir.client()
            .await
            .watch_usage(misspelt)
            .await
            .unwrap_err()
            .code(),
        Code::NotFound
    );

    let decision = weir.ask("credits api_key=sk-in-clear endpoint=/v1/candles?key=sk-in-clear rows_requested=500 --explain");
    weir.post("/v1/settle", &json!({ "domain": "credits", "receipt": decision["receipt"], "status": 200, "measures": { "rows": 100 } }));
    weir.ask("credits api_key=sk-in-clear endpoint=/v1/candles --dry-run");
    weir.ask("credits api_key=other endpoint=/nowhere");
    weir.ask("per-key");
    weir.command("admin grant credits api_key=sk-in-clear --limit credits --amount 1");
    weir.await_log("administrative change");
    let shown = [
        decision.to_string(),
        weir.log(),
        weir.get("/metrics").body,
        weir.command("admin top").1,
        weir.command("admin policy").1,
    ];
    assert!(!shown.concat().contains("sk-in-clear") && !shown.concat().contains("demo-pro"));

    weir.signal("TERM");
    let updates = futures_util::future::join_all(streams.into_iter().map(read_to_end)).await;
    let events = &updates[0].events;
    let subject = format!("api_key={FINGERPRINT}");
    let seen: Vec<_> = events
        .iter()
        .map(|event| {
            (
                &*event.route,
                &event.subject,
                &*event.cost,
                event.settlement,
            )
        })
        .collect();
    assert_eq!(
        seen,
        [
            ("series", &subject, "1010", false),
            ("series", &subject, "-800", true)
        ]
    );
    assert!(
        events[0].receipt_id == events[1].receipt_id
            && !format!("{events:?}").contains("sk-in-clear")
    );
    assert_eq!(updates[0], updates[1]);
    assert_eq!(
        updates[2]
            .events
            .iter()
            .map(|event| (event.status, &*event.code))
            .collect::<Vec<_>>(),
        [(404, "not_found")]
    );
}

#[test]
fn a_recording_replays_to_the_same_figures() {
    let weir = Weir::start(&["--policy", "policies"]);
    let start_watching = |flags: &[&str]| {
        let mut command = Command::new(BINARY);
        let mut child = command
            .args(["watch", "--addr", &weir.grpc])
            .args(flags)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // It writes a line once it is watching, and from then on misses no event.
        BufReader::new(child.stderr.as_mut().unwrap())
            .read_line(&mut String::new())
            .unwrap();
        child
    };
    let json_watcher = start_watching(&["--json"]);
    let text_watcher = start_watching(&["credits"]);
    let totals_watcher = start_watching(&["credits", "--totals", "1h"]);
    let receipt =
        weir.ask("credits api_key=sk-in-clear endpoint=/v1/candles rows_requested=500")["receipt"]
            .take();
    for _ in 0..3 {
        weir.ask("per-key api_key=demo-trial");
    }
    weir.post(
        "/v1/settle",
        &json!({ "domain": "credits", "receipt": receipt, "measures": { "rows": 100 } }),
    );
    assert!(weir.terminate().success());

    let printed = |child: Child| texts(child.wait_with_output().unwrap()).1;
    let recording = printed(json_watcher);
    let lines = printed(text_watcher);
    let totals = printed(totals_watcher);
    assert!(
        lines.contains(&format!(
            "allowed  200 credits/series api_key={FINGERPRINT} cost=1010\n"
        )),
        "{lines}"
    );
    assert!(
        totals.ends_with(&format!(
            "credits api_key={FINGERPRINT} cost=210 allowed=1 refused=0\n"
        )),
        "{totals}"
    );
    let folder = tempfile::tempdir().unwrap();
    let (code, summary, errors) = texts(run(&[
        "simulate",
        "--policy",
        "policies",
        "--summary",
        &write(&folder, "trace.jsonl", recording),
    ]));
    assert_eq!(
        (code, summary.lines().next(), &*errors),
        (0, Some("4 requests: 3 allowed, 1 refused; cost 212"), "")
    );
}

#[tokio::test]
async fn administration_is_off_without_a_token_and_needs_it() {
    for (args, code) in [
        (&[][..], Code::PermissionDenied),
        (
            &["--admin-token", "some-other-long-token"],
            Code::Unauthenticated,
        ),
    ] {
        let weir = Weir::start(&[&["--policy", "policies"], args].concat());
        assert_eq!(
            AdminClient::new(weir.channel().await)
                .get_policy(v1::GetPolicyRequest::default())
                .await
                .unwrap_err()
                .code(),
            code
        );
        for line in [
            "top",
            "policy",
            "switch credits catalog disabled",
            "set credits api_key=k tier=pro",
            "clear credits api_key=k",
            "reset credits api_key=k --limit credits",
            "grant credits api_key=k --limit credits --amount 1",
        ] {
            let (status, _, error) = weir.command(&format!("admin {line}"));
            assert!(status == 1 && error.contains("admin"), "{line}: {error}");
        }
        assert_ne!(weir.get("/status/heaviest").status, 200);
        assert_ne!(
            weir.post("/status/explain", &json!({ "domain": "credits" }))
                .status,
            200
        );
    }
}

#[test]
fn each_change_takes_effect_and_is_logged() {
    let weir = Weir::start(&["--policy", "policies", "--admin-token", ADMIN_TOKEN]);
    weir.ask("credits api_key=sk-in-clear endpoint=/v1/status");
    for (change, remaining) in [
        (
            "grant credits api_key=sk-in-clear --limit credits --amount 1_000",
            "10990",
        ),
        ("set credits api_key=sk-in-clear tier=PRO", "1000990"),
        (
            &format!("set credits api_key={FINGERPRINT} tier.credits=50"),
            "1040",
        ),
        ("clear credits api_key=sk-in-clear tier.credits", "1000990"),
        (
            "reset credits api_key=sk-in-clear --limit credits",
            "1000000",
        ),
        ("clear credits api_key=sk-in-clear", "10000"),
    ] {
        assert_eq!(weir.command(&format!("admin {change}")).0, 0, "{change}");
        let usage = weir.command("usage credits api_key=sk-in-clear").1;
        assert_eq!(
            usage.lines().nth(1).unwrap().split_whitespace().nth(3),
            Some(remaining),
            "{change}: {usage}"
        );
    }
    weir.await_log(r#""change":"[\"tier\"]""#);
    assert_eq!(
        weir.log()
            .lines()
            .filter(|line| line.contains("administrative change") && line.contains(FINGERPRINT))
            .count(),
        6
    );
    assert!(
        weir.command("admin top credits")
            .1
            .contains(&format!("credits  api_key={FINGERPRINT}  10"))
    );
    assert!(
        weir.command("admin policy credits")
            .1
            .contains("route series: /v1/candles;")
    );
    assert_eq!(
        weir.command("usage credits api_kye=k").2,
        "error: unknown attribute `api_kye`; did you mean `api_key`?\n"
    );
    assert_eq!(
        weir.get("/v1/usage?domain=credits").json()["error"],
        "name a subject; the limits are kept by: api_key"
    );
}

#[test]
fn orphans_show_in_the_log_a_metric_and_the_policy_until_they_are_cleared() {
    let folder = tempfile::tempdir().unwrap();
    let policy = std::fs::read_to_string("policies/per-key.yaml").unwrap();
    let weir = Weir::start(&[
        "--policy",
        &write(&folder, "policy.yaml", &policy),
        "--admin-token",
        ADMIN_TOKEN,
    ]);
    weir.command("admin set per-key api_key=k tier=trial");
    assert_eq!(weir.command("admin clear per-key api_key=k teir").0, 1);
    assert_eq!(
        weir.command("admin clear per-key api_key=other tier").1,
        "nothing was set\n"
    );
    write(&folder, "policy.yaml", policy.replace("trial", "taster"));
    weir.await_metric("weir_orphaned_settings", 1.0);
    weir.await_log("orphaned overrides or switches have no effect");
    assert!(
        weir.command("admin policy")
            .1
            .contains("tier=trial: `tier` has no such value")
    );
    assert_eq!(weir.command("admin clear-orphans").1, "cleared 1\n");
    weir.await_metric("weir_orphaned_settings", 0.0);
}
