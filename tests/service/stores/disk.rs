//! `--data-dir` under restarts, kills and a full disk.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;
use weir::internal::v1;

use crate::support::weir::{BINARY, THOUSAND, decide_request, run, texts};
use crate::support::{ADMIN_TOKEN, Weir, eventually, write};

#[test]
fn a_restart_keeps_counters_holds_receipts_overrides_and_the_key() {
    let folder = tempfile::tempdir().unwrap();
    let args = [
        "--policy",
        "policies",
        "--data-dir",
        folder.path().to_str().unwrap(),
        "--admin-token",
        ADMIN_TOKEN,
    ];
    let settle = |weir: &Weir, decision: &serde_json::Value| {
        let body = json!({ "domain": "credits", "receipt": decision["receipt"], "status": 200, "measures": { "rows": 100 } });
        weir.post("/v1/settle", &body).status
    };
    let weir = Weir::start(&args);
    let used = weir.ask("credits api_key=sk-in-clear endpoint=/v1/candles");
    let unused = weir.ask("credits api_key=sk-in-clear endpoint=/v1/candles");
    assert_eq!(settle(&weir, &used), 200);
    weir.ask("trading-api event=key_created user=u api_key=sk-in-clear");
    weir.command("admin set credits api_key=sk-in-clear tier=pro");
    let (code, _, error) = texts(run(&[&["serve"], &args[..]].concat()));
    assert!(
        code == 1 && error.contains("locked by another running Weir"),
        "{error}"
    );
    assert!(weir.terminate().success());
    assert!(
        !String::from_utf8_lossy(&std::fs::read(folder.path().join("state.redb")).unwrap())
            .contains("sk-in-clear")
    );

    let weir = Weir::start(&args);
    assert_eq!(
        (
            settle(&weir, &used),
            settle(&weir, &unused),
            weir.used("trading-api user=u", "keys")
        ),
        (409, 200, 1.0)
    );
    assert_eq!(
        weir.ask("credits api_key=sk-in-clear endpoint=/v1/limits")["headers"]["x-credits-remaining"],
        "999580"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sigkill_during_writes_loses_only_the_latest_charges() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", THOUSAND);
    let data = folder.path().join("data");
    let modified = || {
        data.join("state.redb")
            .metadata()
            .unwrap()
            .modified()
            .unwrap()
    };
    let mut at_least = 0.0;
    let mut at_most = 0.0;
    for round in 0..6 {
        let weir = Weir::start(&["--policy", &policy, "--data-dir", data.to_str().unwrap()]);
        let kept = weir.used("d group=g", "shared");
        assert!(
            (at_least..=at_most).contains(&kept),
            "round {round}: {kept} is not in {at_least}..={at_most}"
        );
        let mut client = weir.client().await;
        let mut acknowledged = kept;
        // Saves show as writes after a quiet spell. The third has begun only once the second,
        // which began after the first, is complete.
        let mut saves = Vec::new();
        let mut last_modified = modified();
        let mut last_write = Instant::now();
        while saves.len() < 3 {
            let requests = (0..20)
                .map(|key| decide_request(&format!("d key={}", acknowledged + f64::from(key))))
                .collect();
            let before = acknowledged;
            let mut answers = client
                .decide_stream(tokio_stream::iter([v1::DecideBatch { requests }]))
                .await
                .unwrap()
                .into_inner();
            acknowledged += answers.message().await.unwrap().unwrap().decisions.len() as f64;
            if modified() != last_modified {
                if last_write.elapsed() > Duration::from_millis(300) {
                    saves.push(before);
                }
                last_modified = modified();
                last_write = Instant::now();
            }
        }
        // Dropping it sends SIGKILL, in the middle of that third save.
        at_least = saves[0];
        at_most = acknowledged;
    }
    assert!(at_least > 0.0);
}

#[test]
fn a_full_disk_is_shown_and_decisions_go_on() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", THOUSAND);
    let data = folder.path().join("data").display().to_string();
    // A limit on file size makes writes fail as a full disk does, and needs no mount.
    let mut shell = Command::new("sh");
    // Ignoring SIGXFSZ makes such a write fail, instead of killing the server.
    shell.args(["-c", "trap '' XFSZ; exec \"$0\" \"$@\"", BINARY]);
    let weir = Weir::start_with(
        shell,
        &[
            "--policy",
            &policy,
            "--data-dir",
            &data,
            "--admin-token",
            ADMIN_TOKEN,
        ],
    );
    let limit_files = |size: &str| {
        let pid = weir.process.0.id().to_string();
        assert!(
            Command::new("prlimit")
                .args(["--pid", &pid, &format!("--fsize={size}:")])
                .status()
                .unwrap()
                .success()
        );
    };
    limit_files("4096");
    weir.ask("d key=k");
    weir.command("admin set d key=k group=other");
    weir.await_metric("weir_store_healthy", 0.0);
    eventually("saving has failed twice", || {
        (weir.metric("weir_save_failures_total") >= 2.0).then_some(())
    });
    let health = weir.get("/healthcheck");
    assert!(
        health.status == 200 && health.body.contains("cannot save"),
        "{health:?}"
    );
    assert_eq!(weir.ask("d key=later")["allowed"], true);

    limit_files("unlimited");
    weir.await_metric("weir_store_healthy", 1.0);
    drop(weir);
    let weir = Weir::start(&["--policy", &policy, "--data-dir", &data]);
    assert_eq!(
        (weir.used("d key=k", "own"), weir.used("d key=later", "own")),
        (1.0, 1.0)
    );
    assert!(
        weir.command("ask d key=k --explain")
            .1
            .contains("group = other (override)")
    );
}
