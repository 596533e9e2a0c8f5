//! What may stand between Weir and Redis.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::envoy::Envoy;
use super::{Process, Redis, eventually, free_port, write};

/// Passes bytes on after `delay`, through `edit`. The delay of one read does not hold up the next.
fn pass_on(mut from: TcpStream, mut to: TcpStream, delay: Duration, edit: fn(Vec<u8>) -> Vec<u8>) {
    let (sender, receiver) = std::sync::mpsc::channel::<(Instant, Vec<u8>)>();
    std::thread::spawn(move || {
        let mut chunk = [0; 65536];
        while let Ok(length @ 1..) = from.read(&mut chunk) {
            let _ = sender.send((Instant::now() + delay, chunk[..length].to_vec()));
        }
    });
    std::thread::spawn(move || {
        to.set_nodelay(true).unwrap();
        for (due, bytes) in receiver {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write_all(&edit(bytes));
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// Starts a proxy to `redis` that delays and edits what passes, and returns its URL.
fn relay(redis: &Redis, each_way: Duration, edit_reply: fn(Vec<u8>) -> Vec<u8>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = redis.port;
    let url = format!("redis://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else {
                return;
            };
            pass_on(
                client.try_clone().unwrap(),
                server.try_clone().unwrap(),
                each_way,
                |same| same,
            );
            pass_on(server, client, each_way, edit_reply);
        }
    });
    url
}

/// The URL of `redis` as seen from far away.
pub fn distant(redis: &Redis, round_trip: Duration) -> String {
    relay(redis, round_trip / 2, |same| same)
}

/// One endpoint that calls itself standalone, yet answers CROSSSLOT, as some hosted services do.
pub fn sharded_service() -> (String, Redis) {
    let node = Redis::start(&format!(
        "cluster-enabled yes\ncluster-port {}",
        free_port()
    ));
    node.run("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually("it has its slots", || {
        node.run("CLUSTER INFO").contains("state:ok").then_some(())
    });
    // The word is the `mode` in Redis's answer to HELLO.
    let disguise = |reply: Vec<u8>| match String::from_utf8(reply) {
        Ok(text) => text
            .replace("$7\r\ncluster\r\n", "$10\r\nstandalone\r\n")
            .into(),
        Err(binary) => binary.into_bytes(),
    };
    (relay(&node, Duration::ZERO, disguise), node)
}

/// Starts twemproxy, which spreads the keys over `servers` and knows nothing of hash tags. Returns
/// its URL.
pub fn twemproxy(servers: &[Redis]) -> (String, Process) {
    let address = format!("127.0.0.1:{}", free_port());
    let folder = tempfile::tempdir().unwrap();
    let servers: String = servers
        .iter()
        .map(|server| format!("    - 127.0.0.1:{}:1\n", server.port))
        .collect();
    let config = format!("pool:\n  listen: {address}\n  redis: true\n  servers:\n{servers}");
    let process = Command::new("nutcracker")
        .env(
            "PATH",
            format!("{}:/usr/sbin", std::env::var("PATH").unwrap()),
        )
        .args(["-c", &write(&folder, "pool.yml", config), "-a", "127.0.0.1"])
        .args(["-s", &free_port().to_string()])
        .stderr(Stdio::null())
        .spawn();
    let process = Process(process.expect("nutcracker is missing; scripts/test installs it"));
    eventually("twemproxy listens", || TcpStream::connect(&address).ok());
    (format!("redis://{address}"), process)
}

/// Starts Envoy as a Redis proxy that spreads the keys over `servers`. Returns its URL.
pub fn envoy_redis_proxy(servers: &[Redis]) -> (String, Envoy) {
    let socket =
        |port: u16| format!("{{ socket_address: {{ address: 127.0.0.1, port_value: {port} }} }}");
    let endpoint =
        |server: &Redis| format!("{{ endpoint: {{ address: {} }} }}", socket(server.port));
    let port = free_port();
    let endpoints = servers.iter().map(endpoint).collect::<Vec<_>>().join(", ");
    let config = format!(
        "
static_resources:
  listeners:
    - address: {}
      filter_chains:
        - filters:
            - name: envoy.filters.network.redis_proxy
              typed_config:
                '@type': type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: redis
                settings: {{ op_timeout: 5s }}
                prefix_routes: {{ catch_all_route: {{ cluster: redis }} }}
  clusters:
    - name: redis
      lb_policy: MAGLEV
      load_assignment: {{ cluster_name: redis, endpoints: [{{ lb_endpoints: [{endpoints}] }}] }}
",
        socket(port)
    );
    (
        format!("redis://127.0.0.1:{port}"),
        Envoy::run(&config, &format!("127.0.0.1:{port}")),
    )
}
