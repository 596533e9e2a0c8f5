//! Replicas are exact wherever their Redis is, with default settings.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::weir::{THOUSAND, admitted};
use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, proxies, write};

/// The user that docs/redis.md tells people to create.
fn documented_user() -> String {
    let page = std::fs::read_to_string("docs/redis.md").unwrap();
    let command = page
        .split("```")
        .find(|block| block.contains("ACL SETUSER"))
        .unwrap();
    command.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Three replicas get load from the moment they listen. Each request has two subjects.
async fn is_exact(url: &str, limit: usize) {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(
        &folder,
        "policy.yaml",
        THOUSAND.replace("1_000 ", &format!("{limit} ")),
    );
    let args = [
        "--policy",
        &policy,
        "--redis",
        url,
        "--admin-token",
        ADMIN_TOKEN,
    ];
    let replicas = [0; 3].map(|_| Weir::start(&args));
    let channels = join_all(replicas.iter().map(Weir::channel)).await;
    assert_eq!(
        admitted(&channels, "d key=k", 2 * limit, 3 * 64).await,
        limit
    );
    for key in 0..8 {
        assert_eq!(admitted(&channels, &format!("d key={key}"), 6, 6).await, 6);
    }
    assert_eq!(
        replicas[0].command("admin set d key=special group=vip").0,
        0
    );
    for replica in &replicas {
        eventually("the override has spread", || {
            replica
                .command("admin policy d")
                .1
                .contains("group=vip")
                .then_some(())
        });
        assert_eq!(replica.used("d group=g", "shared"), (limit + 48) as f64);
        assert_eq!(
            (
                replica.used("d key=k", "own"),
                replica.used("d key=7", "own")
            ),
            (limit as f64, 6.0)
        );
        assert_eq!(
            replica.metric("weir_store_failures_total"),
            0.0,
            "{}",
            replica.log()
        );
        assert_eq!(
            replica.metric("weir_store_healthy"),
            1.0,
            "{}",
            replica.log()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_one_primary() {
    is_exact(&Redis::start("").url(), 3000).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_cluster() {
    is_exact(&Redis::cluster()[0].url(), 1000).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_redis_twelve_milliseconds_away() {
    let redis = Redis::start("");
    is_exact(&proxies::distant(&redis, Duration::from_millis(12)), 10).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn as_a_restricted_user() {
    let all_but_dangerous = "ACL SETUSER weir on >password ~* +@all -@dangerous".to_owned();
    for (user, nodes) in [
        (all_but_dangerous, vec![Redis::start("")]),
        (documented_user(), vec![Redis::start("")]),
        (documented_user(), Redis::cluster()),
    ] {
        for node in &nodes {
            assert_eq!(node.run(&user), "+OK\r\n");
        }
        is_exact(&nodes[0].url().replace("//", "//weir:password@"), 100).await;
        for node in &nodes {
            assert_eq!(node.run("ACL LOG"), "*0\r\n");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_twemproxy() {
    let servers = [0; 3].map(|_| Redis::start(""));
    let (url, _proxy) = proxies::twemproxy(&servers);
    is_exact(&url, 300).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_envoys_redis_proxy() {
    let servers = [0; 3].map(|_| Redis::start(""));
    let (url, _proxy) = proxies::envoy_redis_proxy(&servers);
    is_exact(&url, 300).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_sharded_service_that_says_it_is_one_server() {
    let (url, node) = proxies::sharded_service();
    is_exact(&url, 300).await;
    assert!(node.run("INFO errorstats").contains("CROSSSLOT"));
}

#[tokio::test(flavor = "multi_thread")]
async fn after_cluster_nodes_have_closed_idle_connections() {
    let nodes = Redis::cluster();
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", THOUSAND.replace("1_000 ", "1 "));
    for node in &nodes {
        node.run("CONFIG SET timeout 2");
    }
    let weir = Weir::start(&["--policy", &policy, "--redis", &nodes[0].url()]);
    let channels = [weir.channel().await];
    let round = async || {
        let requests = Vec::from_iter((0..20).map(|key| format!("d key={key}")));
        join_all(
            requests
                .iter()
                .map(|request| admitted(&channels, request, 1, 1)),
        )
        .await
    };
    assert_eq!(round().await, [1; 20]);
    // The quiet spell is over when Redis has closed a connection that was opened after the load.
    let mut idle = std::net::TcpStream::connect(("127.0.0.1", nodes[0].port)).unwrap();
    assert_eq!(std::io::Read::read(&mut idle, &mut [0]).unwrap(), 0);
    assert_eq!(
        (round().await, weir.metric("weir_store_failures_total")),
        (vec![0; 20], 0.0)
    );
}

#[test]
fn a_changed_password_file_is_read_again() {
    let redis = Redis::start("");
    let folder = tempfile::tempdir().unwrap();
    redis.run("ACL SETUSER weir on >first ~* +@all");
    let url = redis.url().replace("//", "//weir@");
    let file = write(&folder, "password", "first\n");
    let weir = Weir::start(&[
        "--policy",
        "policies",
        "--redis",
        &url,
        "--redis-password-file",
        &file,
    ]);
    assert_eq!(weir.ask("per-key api_key=k")["degraded"], false);
    redis.run("ACL SETUSER weir resetpass >second");
    redis.run("CLIENT KILL USER weir");
    weir.await_metric("weir_store_healthy", 0.0);
    write(&folder, "password", "\u{feff}second\r\n");
    weir.await_metric("weir_store_healthy", 1.0);
    assert!(!weir.log().contains("second"));
}
