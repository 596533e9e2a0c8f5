//! Behind a real Envoy, no request passes without Weir being asked.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value as Json, json};

use crate::support::envoy::{Envoy, Gateway, back_end, generated};
use crate::support::{Weir, eventually, free_port, http, write};

/// Refuses everything, so a request that is served has passed without Weir being asked.
const CLOSED: &str = "
domain: d
attributes: { key: { from: header x-api-key } }
limits: { none: { kind: allowance, by: key, limit: 0 } }
";

/// [`CLOSED`] through the rate-limit filter, and through ext_proc.
fn through_both_filters() -> [String; 2] {
    let attributes = "attributes: { size: { type: integer, default: 0, from: body_size },";
    [
        CLOSED.into(),
        CLOSED.replace("attributes: {", attributes) + "defaults: { cost: 1 + size }",
    ]
}

fn status(address: &str) -> u16 {
    http::send(address, "GET /", &[b"x-api-key: k"], "").status
}

#[tokio::test(flavor = "multi_thread")]
async fn none_of_a_burst_passes_on_an_exhausted_key() {
    for policy in through_both_filters() {
        refuses_a_burst(Gateway::on_policy(&policy)).await;
    }
}

async fn refuses_a_burst(gateway: Gateway) {
    let burst = async || {
        let socket = tokio::net::TcpStream::connect(&gateway.address)
            .await
            .unwrap();
        let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
        let send = |_| {
            let request = ::http::Request::get("http://api/").header("x-api-key", "k");
            client
                .send_request(request.body(()).unwrap(), true)
                .unwrap()
                .0
        };
        tokio::spawn(connection);
        futures_util::future::try_join_all((0..1000).map(send))
            .await
            .unwrap()
    };
    let (first, second) = tokio::join!(burst(), burst());
    assert_eq!(
        first
            .iter()
            .chain(&second)
            .filter(|response| response.status() == 429)
            .count(),
        2000
    );
}

fn replica_on(policy: &str, [grpc, http]: &[String; 2]) -> Weir {
    Weir::start(&["--policy", policy, "--grpc-addr", grpc, "--http-addr", http])
}

#[test]
fn neither_a_dead_replica_nor_a_rolling_restart_lets_a_request_through() {
    for policy in through_both_filters() {
        survives_restarts(policy);
    }
}

fn survives_restarts(policy: String) {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", policy);
    // Each replica has a fixed gRPC and HTTP address, so that it can come back on them.
    let addresses = [0; 2].map(|_| [0; 2].map(|_| format!("127.0.0.1:{}", free_port())));
    let first = replica_on(&policy, &addresses[0]);
    let second = replica_on(&policy, &addresses[1]);
    let envoy = Envoy::start(&policy, &[&first, &second], &[]);
    drop(second);
    assert_eq!([0; 40].map(|_| status(&envoy.address)), [429; 40]);

    let mut replicas = vec![first, replica_on(&policy, &addresses[1])];
    let is_done = AtomicBool::new(false);
    let load = || {
        std::iter::from_fn(|| (!is_done.load(Relaxed)).then(|| status(&envoy.address)))
            .take(100_000)
    };
    let statuses: Vec<u16> = std::thread::scope(|scope| {
        let clients = [0; 4].map(|_| scope.spawn(|| load().collect::<Vec<_>>()));
        for turn in 0..12 {
            // The other has only just started, so Envoy may not know that it is back.
            let old = replicas.remove(0);
            assert!(old.terminate().success());
            eventually("the other has taken its calls", || {
                (replicas[0].metric("weir_decisions_total") > 20.0).then_some(())
            });
            replicas.push(replica_on(&policy, &addresses[turn % 2]));
        }
        is_done.store(true, Relaxed);
        clients
            .into_iter()
            .flat_map(|client| client.join().unwrap())
            .collect()
    });
    let others: Vec<_> = statuses.iter().filter(|status| **status != 429).collect();
    assert!(
        others.is_empty(),
        "{others:?} of {}\n{}",
        statuses.len(),
        std::fs::read_to_string(policy).unwrap()
    );
}

#[test]
fn the_policy_says_what_happens_without_weir_and_envoy_counts_it() {
    let folder = tempfile::tempdir().unwrap();
    for (choice, expected) in [
        ("on_unreachable: deny", 503),
        ("on_store_failure: deny", 503),
        ("on_store_failure: deny\non_unreachable: allow", 200),
    ] {
        let policy = write(&folder, "policy.yaml", format!("{CLOSED}{choice}"));
        let weir = Weir::start(&["--policy", &policy]);
        let metrics = format!("127.0.0.1:{}", free_port());
        let envoy = Envoy::start(&policy, &[&weir], &["--metrics-listen", &metrics]);
        drop(weir);
        assert_eq!(status(&envoy.address), expected, "{choice}");

        let counted = http::send(&metrics, "GET /stats/prometheus", &[], "").body;
        let series = [
            "envoy_cluster_ratelimit_error",
            "envoy_cluster_ratelimit_failure_mode_allowed",
        ];
        assert_eq!(
            series.map(|name| counted.contains(name)),
            [true, expected == 200]
        );
        assert!(
            series
                .iter()
                .all(|name| include_str!("../../../deploy/monitoring/alerts.yaml").contains(name))
        );
        assert_eq!(
            http::send(&metrics, "POST /quitquitquit", &[], "").status,
            403
        );
    }
}

#[test]
fn a_response_may_take_longer_than_envoys_usual_15_seconds() {
    let patient = Gateway::start("per-key");
    assert_eq!(patient.call("GET /", "k", &["x-delay: 16"]).status, 200);
    let hasty = Gateway::on_file("policies/per-key.yaml", &["--route-timeout", "100ms"]);
    assert_eq!(hasty.call("GET /", "k", &["x-hang: 1"]).status, 504);
}

#[test]
fn a_websocket_opens_and_is_counted() {
    for (domain, subject, limit) in [
        ("per-key", "per-key api_key=demo-free", "requests"),
        ("trading-api", "trading-api user=demo", "requests"),
    ] {
        let gateway = Gateway::start(domain);
        let mut socket = TcpStream::connect(&gateway.address).unwrap();
        let upgrade = "connection: upgrade\r\nupgrade: websocket\r\nx-api-key: demo-free";
        write!(
            socket,
            "GET /feed HTTP/1.1\r\nhost: api\r\n{upgrade}\r\n\r\n"
        )
        .unwrap();
        let read_until = |end: &str| {
            let mut text = String::new();
            while !text.ends_with(end) {
                let mut byte = [0];
                (&socket).read_exact(&mut byte).unwrap();
                text.push(byte[0].into());
            }
            text
        };
        assert!(read_until("\r\n\r\n").starts_with("HTTP/1.1 101"));
        (&socket).write_all(b"ping").unwrap();
        assert_eq!(
            (&*read_until("ping"), gateway.weir.used(subject, limit)),
            ("ping", 1.0)
        );
    }
}

#[test]
fn the_filter_only_output_is_all_that_the_limits_need() {
    let folder = tempfile::tempdir().unwrap();
    let by_address = "
domain: d
attributes: { remote_address: { type: ip, from: remote_address } }
limits: { two: { kind: allowance, by: remote_address, limit: 2 } }";
    let policy = write(&folder, "policy.yaml", by_address);
    let weir = Weir::start(&["--policy", &policy]);
    let parts = generated(&policy, &[&weir], &["--filter-only"]);
    let parts = config::Config::builder()
        .add_source(config::File::from_str(&parts, config::FileFormat::Yaml));
    let mut manager: Json = parts.build().unwrap().try_deserialize().unwrap();

    // The rest stands for a configuration of the user's own.
    let port = free_port();
    let upstream = back_end();
    let socket =
        |port: Json| json!({ "socket_address": { "address": "127.0.0.1", "port_value": port } });
    let parts = manager.as_object_mut().unwrap();
    let mut clusters = parts.remove("clusters").unwrap();
    let routes = parts.remove("routes").unwrap();
    let endpoint = json!({ "endpoint": { "address": socket(upstream.rsplit(':').next().into()) } });
    let api = json!({ "name": "api", "load_assignment": { "cluster_name": "api", "endpoints": [{ "lb_endpoints": [endpoint] }] } });
    clusters.as_array_mut().unwrap().push(api);
    let kind = |name: &str| {
        json!(format!(
            "type.googleapis.com/envoy.extensions.filters.{name}"
        ))
    };
    let router =
        json!({ "name": "router", "typed_config": { "@type": kind("http.router.v3.Router") } });
    manager["http_filters"].as_array_mut().unwrap().push(router);
    manager["@type"] = kind("network.http_connection_manager.v3.HttpConnectionManager");
    manager["stat_prefix"] = "own".into();
    manager["route_config"] =
        json!({ "virtual_hosts": [{ "name": "own", "domains": ["*"], "routes": routes }] });
    let listener = json!({ "address": socket(port.into()), "filter_chains": [{ "filters": [{ "name": "own", "typed_config": manager }] }] });
    let config = json!({ "static_resources": { "listeners": [listener], "clusters": clusters } });
    let envoy = Envoy::run(&config.to_string(), &format!("127.0.0.1:{port}"));

    let claiming = |host| {
        http::send(
            &envoy.address,
            "GET /",
            &[format!("x-forwarded-for: 192.0.2.{host}").as_bytes()],
            "",
        )
        .status
    };
    assert_eq!([1, 2, 3, 4].map(claiming), [200, 200, 429, 429]);
}
