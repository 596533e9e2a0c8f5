//! Behind a real Envoy, no request passes without Weir being asked.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value as Json, json};

use crate::support::envoy::{Envoy, Gateway, back_end, generated};
use crate::support::{Redis, Weir, free_port, http, write};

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

/// Two replicas on one Redis, behind Envoy.
struct Pair {
    envoy: Envoy,
    /// The older one is first.
    replicas: Vec<Weir>,
    policy: String,
    redis: Redis,
    _folder: tempfile::TempDir,
}

impl Pair {
    fn start(policy: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let policy = write(&folder, "policy.yaml", policy);
        let redis = Redis::start("");
        let address = || format!("127.0.0.1:{}", free_port());
        let first = replica_on(&policy, &redis, &address(), &address());
        let second = replica_on(&policy, &redis, &address(), &address());
        Self {
            envoy: Envoy::start(&policy, &[&first, &second], &[]),
            replicas: vec![first, second],
            policy,
            redis,
            _folder: folder,
        }
    }

    /// Has `stop` end the older replica, and starts another on the same addresses. Envoy may not
    /// know yet that the other replica is back.
    fn restart_older(&mut self, stop: impl FnOnce(Weir)) {
        let older = self.replicas.remove(0);
        let grpc = older.grpc.clone();
        let http = older.http.clone();
        stop(older);
        let newer = replica_on(&self.policy, &self.redis, &grpc, &http);
        self.replicas.push(newer);
    }
}

fn replica_on(policy: &str, redis: &Redis, grpc: &str, http: &str) -> Weir {
    let state = ["--policy", policy, "--redis", &redis.url()];
    let addresses = ["--grpc-addr", grpc, "--http-addr", http];
    Weir::start(&[state, addresses].concat())
}

#[test]
fn no_request_gets_through_while_replicas_die_in_turn() {
    for policy in through_both_filters() {
        let mut pair = Pair::start(&policy);
        let address = pair.envoy.address.clone();
        for _ in 0..12 {
            pair.restart_older(|older| {
                drop(older);
                assert_eq!([0; 10].map(|_| status(&address)), [429; 10], "{policy}");
            });
        }
    }
}

#[test]
fn no_request_gets_through_in_a_rolling_restart() {
    for policy in through_both_filters() {
        let mut pair = Pair::start(&policy);
        let address = pair.envoy.address.clone();
        let is_done = AtomicBool::new(false);
        let load = || {
            let requests = (0..50_000).take_while(|_| !is_done.load(Relaxed));
            requests.map(|_| status(&address)).collect::<Vec<_>>()
        };
        let statuses: Vec<u16> = std::thread::scope(|scope| {
            let clients = [0; 4].map(|_| scope.spawn(load));
            for _ in 0..4 {
                pair.restart_older(|older| assert!(older.terminate().success()));
            }
            is_done.store(true, Relaxed);
            let statuses = clients.map(|client| client.join().unwrap());
            statuses.concat()
        });
        let others: Vec<_> = statuses.iter().filter(|status| **status != 429).collect();
        assert!(!statuses.is_empty());
        assert!(others.is_empty(), "{others:?} with {policy}");
    }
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
