//! While Redis is away the fallback answers, and afterwards Redis has exactly what was served.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use weir::internal::v1::{self, weir_client::WeirClient};

use crate::support::envoy::Envoy;
use crate::support::weir::{THOUSAND, admitted, decide_request};
use crate::support::{Redis, Weir, eventually, http, signal, write};

fn serving(policy: &str, redis: &Redis) -> (Weir, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", policy);
    (
        Weir::start(&["--policy", &policy, "--redis", &redis.url()]),
        folder,
    )
}

/// Waits until `weir` has Redis again, and has sent it the whole backlog.
#[track_caller]
fn await_catching_up(weir: &Weir) {
    weir.await_metric("weir_store_healthy", 1.0);
    eventually("Redis has what it is owed", || {
        (weir.metric("weir_store_backlog") == 0.0).then_some(())
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spent_limit_stays_spent_through_a_pause_of_any_length() {
    let redis = Redis::start("");
    let (weir, _folder) = serving(&THOUSAND.replace("1_000 ", "100 "), &redis);
    let channels = [weir.channel().await];
    assert_eq!(admitted(&channels, "d key=spent", 100, 8).await, 100);
    assert_eq!(admitted(&channels, "d key=half", 50, 1).await, 50);
    redis.run("CLIENT PAUSE 80");
    assert_eq!(admitted(&channels, "d key=spent", 200, 64).await, 0);
    assert_eq!(weir.metric("weir_store_failures_total"), 0.0);

    signal(&redis.process, "STOP");
    assert_eq!(admitted(&channels, "d key=spent", 200, 64).await, 0);
    assert_eq!(admitted(&channels, "d key=half", 200, 64).await, 50);
    signal(&redis.process, "CONT");
    await_catching_up(&weir);
    assert_eq!(
        (
            weir.used("d key=spent", "own"),
            weir.used("d key=half", "own")
        ),
        (100.0, 100.0)
    );
    assert_eq!(weir.used("d group=g", "shared"), 200.0);
}

#[test]
fn only_what_was_served_is_charged_and_only_once() {
    for (fallback, status, served) in [("deny", 503, 1.0), ("allow", 200, 4.0), ("local", 200, 4.0)]
    {
        let redis = Redis::start("");
        let (weir, _folder) = serving(&format!("{THOUSAND}on_store_failure: {fallback}"), &redis);
        assert_eq!(weir.ask("d key=k")["status"], 200);
        signal(&redis.process, "STOP");
        assert_eq!(
            [0; 3].map(|_| weir.ask("d key=k")["status"].take()),
            [status; 3]
        );
        signal(&redis.process, "CONT");
        await_catching_up(&weir);
        assert_eq!(weir.used("d key=k", "own"), served, "{fallback}");
    }
}

#[test]
fn a_reservation_made_in_a_stall_is_settled_as_usual() {
    let redis = Redis::start("");
    let weir = Weir::start(&["--policy", "policies", "--redis", &redis.url()]);
    let other = Weir::start(&["--policy", "policies", "--redis", &redis.url()]);
    let reserve = |key: &str| {
        let request = "endpoint=/v1/snapshots/x include_orderbook=true rows_requested=1000";
        let mut decision = weir.ask(&format!("credits api_key={key} {request}"));
        assert_eq!(
            (&decision["cost"], &decision["degraded"]),
            (&json!("8010"), &json!(true))
        );
        json!({ "domain": "credits", "receipt": decision["receipt"].take(), "status": 200, "measures": { "rows": 5 } })
    };
    signal(&redis.process, "STOP");
    let during = reserve("during");
    let after = reserve("after");
    let elsewhere = reserve("elsewhere");
    assert_eq!(
        [0; 2].map(|_| weir.post("/v1/settle", &during).status),
        [200, 409]
    );

    // The third settlement reaches Redis before its reservation does.
    weir.freeze();
    signal(&redis.process, "CONT");
    await_catching_up(&other);
    assert_eq!(other.post("/v1/settle", &elsewhere).status, 200);
    weir.signal("CONT");
    await_catching_up(&weir);
    assert_eq!(other.post("/v1/settle", &after).status, 200);
    for (key, settlement) in [
        ("during", during),
        ("after", after),
        ("elsewhere", elsewhere),
    ] {
        assert_eq!(other.post("/v1/settle", &settlement).status, 409, "{key}");
        assert_eq!(
            other.used(&format!("credits api_key={key}"), "credits"),
            50.0,
            "{key}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_redis_is_shown_and_gets_every_charge_later() {
    let redis = Redis::start("");
    let (weir, _folder) = serving(THOUSAND, &redis);
    redis.run("CONFIG SET maxmemory 1");
    assert_eq!(
        admitted(&[weir.channel().await], "d key=k", 200, 16).await,
        200
    );
    assert!(weir.get("/healthcheck").body.contains("OOM"));
    assert_eq!(weir.metric("weir_store_healthy"), 0.0);
    weir.await_log("maxmemory");
    assert!(weir.log().matches("answering without Redis").count() < 10);
    redis.run("CONFIG SET maxmemory 0");
    await_catching_up(&weir);
    assert_eq!(weir.used("d key=k", "own"), 200.0);
}

#[test]
fn a_replica_that_is_stopped_first_hands_in_what_it_owes() {
    let redis = Redis::start("");
    let (weir, _folder) = serving(THOUSAND, &redis);
    let (other, _other_folder) = serving(THOUSAND, &redis);
    signal(&redis.process, "STOP");
    assert_eq!(weir.ask("d key=k --hits 7")["degraded"], true);
    weir.signal("TERM");
    signal(&redis.process, "CONT");
    assert!(weir.terminate().success());
    await_catching_up(&other);
    assert_eq!(other.used("d key=k", "own"), 7.0);
}

#[test]
fn the_fallback_answers_before_an_impatient_envoy_gives_up() {
    let redis = Redis::start("");
    let policy = "policies/per-key.yaml";
    let weir = Weir::start(&[
        "--policy",
        policy,
        "--redis",
        &redis.url(),
        "--on-store-failure",
        "deny",
    ]);
    let envoy = Envoy::start(policy, &[&weir], &["--timeout", "800ms"]);
    let status = || http::send(&envoy.address, "GET /", &[b"x-api-key: k"], "").status;
    assert_eq!(status(), 200);
    signal(&redis.process, "STOP");
    assert_eq!(status(), 503);
}

const METERED: &str = "
attributes: { key: {}, group: { default: g } }
measures: { rows: { estimate: '9' } }
limits:
  own: { kind: allowance, by: key, limit: 1_000_000_000 }
  shared: { kind: fixed_window, by: group, limit: 1_000_000_000, per: 36500d }
routes: { all: { cost: 1 + rows } }
";

/// Decides and settles until `is_done`, and adds up what each key was served.
async fn customer(replicas: &[Weir], first: usize, is_done: &AtomicBool, served: &[AtomicU32; 12]) {
    let clients: Vec<WeirClient<_>> = join_all(replicas.iter().map(Weir::client)).await;
    for turn in (first..100_000).take_while(|_| !is_done.load(Relaxed)) {
        let key = turn * 7 % 12;
        let rows = turn as u32 % 14;
        let domain = ["local", "deny", "allow"][key % 3];
        let request = decide_request(&format!("{domain} key={key}"));
        let decision = clients[turn / 2 % 3]
            .clone()
            .decide(request)
            .await
            .unwrap()
            .into_inner();
        if decision.allowed {
            let measures = [("rows".into(), rows.into())].into();
            let settlement = v1::SettleRequest {
                domain: domain.into(),
                receipt: decision.receipt,
                status: 200,
                measures,
                ..Default::default()
            };
            let settled = clients[turn / 5 % 3]
                .clone()
                .settle(settlement)
                .await
                .unwrap()
                .into_inner();
            assert_eq!(settled.result(), v1::SettleResult::Accepted);
            served[key].fetch_add(1 + rows, Relaxed);
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// The faults last real time, since the timeouts under test belong to other processes.
fn cause_faults(nodes: &mut [Redis], mut seed: u64) {
    // A linear congruential generator, so that a seed always gives the same faults.
    let mut below = |bound: u64| {
        seed = seed
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (seed >> 33) % bound
    };
    let wait = |millis| std::thread::sleep(Duration::from_millis(millis));
    for round in 0..9 {
        wait(100 + below(900));
        let node = &mut nodes[below(nodes.len() as u64) as usize];
        let length = below(1600);
        match (round + below(2)) % 3 {
            0 => {
                signal(&node.process, "STOP");
                wait(length);
                signal(&node.process, "CONT");
            }
            1 => node.crash(|| wait(length / 2)),
            _ => {
                node.run("CONFIG SET maxmemory 1");
                wait(length / 2);
                node.run("CONFIG SET maxmemory 0");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn charged_equals_served_when_redis_is_paused_killed_and_filled_at_random() {
    let folder = tempfile::tempdir().unwrap();
    for fallback in ["local", "deny", "allow"] {
        let policy = format!("domain: {fallback}\non_store_failure: {fallback}{METERED}");
        write(&folder, &format!("{fallback}.yaml"), policy);
    }
    let durable = "appendonly yes";
    for (seed, mut nodes) in [
        (1, vec![Redis::start(durable)]),
        (2, Redis::cluster_with(durable)),
    ] {
        let args = [
            "--policy",
            folder.path().to_str().unwrap(),
            "--redis",
            &nodes[0].url(),
        ];
        let replicas = [0; 3].map(|_| Weir::start(&args));
        let is_done = AtomicBool::new(false);
        let served = [0; 12].map(AtomicU32::new);
        let faults = async {
            let cause = move || {
                cause_faults(&mut nodes, seed);
                nodes
            };
            let nodes = tokio::task::spawn_blocking(cause).await;
            is_done.store(true, Relaxed);
            nodes.unwrap()
        };
        let customers = (0..24).map(|first| customer(&replicas, first, &is_done, &served));
        let (_nodes, _) = tokio::join!(faults, join_all(customers));
        for replica in &replicas {
            await_catching_up(replica);
        }

        let served = served.map(|served| f64::from(served.into_inner()));
        for (offset, domain) in ["local", "deny", "allow"].into_iter().enumerate() {
            let keys = || (offset..12).step_by(3);
            let charged = |key| replicas[0].used(&format!("{domain} key={key}"), "own");
            assert_eq!(
                Vec::from_iter(keys().map(charged)),
                Vec::from_iter(keys().map(|key| served[key])),
                "{domain}, seed {seed}"
            );
            let total: f64 = keys().map(|key| served[key]).sum();
            assert_eq!(
                replicas[1].used(&format!("{domain} group=g"), "shared"),
                total,
                "{domain}, seed {seed}"
            );
            assert!(total > 0.0 && replicas[2].metric("weir_store_failures_total") > 0.0);
        }
    }
}
