//! Redis failing in the ways that it does in production.

use serde_json::json;

use crate::support::weir::{THOUSAND, admitted};
use crate::support::{Redis, Weir, eventually, free_port, signal, write};

/// Serves the domain `d`, and one with a limit of 1 for each fallback, named after it.
fn serving(url: &str, args: &[&str]) -> (Weir, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    write(&folder, "d.yaml", THOUSAND);
    for choice in ["allow", "deny", "local"] {
        let policy = THOUSAND
            .replace(
                "domain: d",
                &format!("domain: {choice}\non_store_failure: {choice}"),
            )
            .replace("limit: 1_000 ", "limit: 1 ");
        write(&folder, &format!("{choice}.yaml"), policy);
    }
    (
        Weir::start(
            &[
                &["--policy", folder.path().to_str().unwrap(), "--redis", url],
                args,
            ]
            .concat(),
        ),
        folder,
    )
}

#[track_caller]
fn await_recovery(weir: &Weir) {
    eventually("Redis takes a charge", || {
        (weir.ask("d key=probe group=probe")["degraded"] == false).then_some(())
    });
    weir.await_metric("weir_store_healthy", 1.0);
}

/// Asserts that each domain answers by its fallback, and that the health check says why.
fn falls_back(weir: &Weir, key: &str) {
    for (domain, statuses) in [
        ("allow", [200, 200]),
        ("deny", [503, 503]),
        ("local", [200, 429]),
    ] {
        let decisions = [0; 2].map(|_| weir.ask(&format!("{domain} key={key}")));
        assert_eq!(
            decisions.map(|decision| json!([decision["status"], decision["degraded"]])),
            statuses.map(|status| json!([status, true]))
        );
    }
    weir.await_metric("weir_store_healthy", 0.0);
    let health = weir.get("/healthcheck");
    assert!(
        health.status == 200 && health.body.contains("Redis is unavailable"),
        "{health:?}"
    );
}

#[test]
fn weir_starts_without_redis_and_outlives_it() {
    let port = free_port();
    let (weir, _folder) = serving(&format!("redis://:hunter2@127.0.0.1:{port}/3"), &[]);
    for key in ["before", "after"] {
        falls_back(&weir, key);
        let _redis = Redis::start_on(port, "requirepass hunter2");
        await_recovery(&weir);
        assert_eq!(
            [0; 2].map(|_| weir.ask("deny key=k")["status"].take()),
            [200, 429]
        );
    }
    assert!(!weir.log().contains("hunter2") && weir.log().contains("the store has recovered"));
}

#[test]
fn an_explicit_timeout_wins_over_the_callers_deadline() {
    let redis = Redis::start("");
    let (weir, _folder) = serving(&redis.url(), &["--redis-timeout", "300ms"]);
    signal(&redis.process, "STOP");
    assert_eq!(weir.ask("d key=k")["degraded"], true);
    weir.await_log("no answer within 300ms");
    falls_back(&weir, "paused");
    signal(&redis.process, "CONT");
    await_recovery(&weir);
    assert_eq!(weir.used("d key=k", "own"), 1.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn flushing_the_script_cache_loses_nothing() {
    let redis = Redis::start("");
    let (weir, _folder) = serving(&redis.url(), &[]);
    let channels = [weir.channel().await];
    let mut total = 0;
    for _ in 0..6 {
        redis.run("SCRIPT FLUSH");
        total += admitted(&channels, "d key=k", 200, 64).await;
    }
    assert_eq!(
        (total, weir.metric("weir_store_failures_total")),
        (1000, 0.0)
    );
}

#[test]
fn a_demoted_primary_is_left_alone_until_it_is_promoted() {
    let redis = Redis::start("");
    let (weir, _folder) = serving(&redis.url(), &[]);
    weir.ask("d key=k");
    redis.run(&format!("REPLICAOF 127.0.0.1 {}", free_port()));
    falls_back(&weir, "demoted");
    redis.run("REPLICAOF NO ONE");
    await_recovery(&weir);
    assert_eq!(weir.used("d key=k", "own"), 1.0);
}

#[test]
fn sentinel_fails_over_with_the_counters() {
    let primary = Redis::start("repl-diskless-sync-delay 0");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", primary.port));
    eventually("the replica is in step", || {
        replica
            .run("INFO replication")
            .contains("master_link_status:up")
            .then_some(())
    });
    let sentinel = Redis::start(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000",
        primary.port
    ));
    // The first sentinel in the list is not there.
    let (weir, _folder) = serving(
        &format!(
            "redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main",
            free_port(),
            sentinel.port
        ),
        &[],
    );
    assert_eq!(weir.ask("d key=k --hits 7")["degraded"], false);
    // The key's name has the start of the SHA-256 of `k`.
    let has_counter = || {
        replica
            .keys()
            .iter()
            .any(|key| key.contains("{8254c329}"))
            .then_some(())
    };
    eventually("the replica has the charge", has_counter);
    eventually("the sentinel knows the replica", || {
        sentinel
            .run("SENTINEL REPLICAS main")
            .contains("\r\nok\r\n")
            .then_some(())
    });
    drop(primary);
    await_recovery(&weir);
    assert_eq!(weir.used("d key=k", "own"), 7.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_moves_under_load() {
    let nodes = Redis::cluster();
    let (weir, _folder) = serving(&nodes[0].url(), &[]);
    let channels = [weir.channel().await];
    let mut total = admitted(&channels, "d key=k", 200, 32).await;
    // Its name starts with the SHA-256 of `k`. So will that of the refusal count, once there is one.
    let holds_it = |node: &Redis| {
        node.keys()
            .into_iter()
            .find(|key| key.contains("{8254c329}"))
    };
    let (from, key) = nodes
        .iter()
        .enumerate()
        .find_map(|(index, node)| Some((index, holds_it(node)?)))
        .unwrap();
    let source = &nodes[from];
    let target = &nodes[(from + 1) % 3];
    let slot = source.run(&format!("CLUSTER KEYSLOT {key}"))[1..]
        .trim()
        .to_owned();
    let id = |node: &Redis| node.run("CLUSTER MYID").lines().nth(1).unwrap().to_owned();
    let in_slot = source
        .keys()
        .into_iter()
        .filter(|key| key.contains("{8254c329}"));
    let in_slot = in_slot.collect::<Vec<_>>().join(" ");
    for (node, command) in [
        (
            target,
            format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)),
        ),
        (
            source,
            format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)),
        ),
        (
            source,
            format!("MIGRATE 127.0.0.1 {} '' 0 5000 KEYS {in_slot}", target.port),
        ),
        (
            target,
            format!("CLUSTER SETSLOT {slot} NODE {}", id(target)),
        ),
        (
            source,
            format!("CLUSTER SETSLOT {slot} NODE {}", id(target)),
        ),
    ] {
        let (more, reply) = tokio::join!(admitted(&channels, "d key=k", 200, 32), async {
            tokio::task::yield_now().await;
            node.run(&command)
        });
        assert!(reply.starts_with("+OK"), "{command}: {reply}");
        total += more;
    }
    assert_eq!(
        (
            total,
            weir.metric("weir_store_failures_total"),
            target.keys().contains(&key)
        ),
        (1000, 0.0, true)
    );
}
