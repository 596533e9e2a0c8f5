//! Metrics as the original StatsD daemon receives them.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::{Process, Weir, eventually, free_port, write};

const FILE: &str = "
domain: d
descriptors: [{ key: user, detailed_metric: true, rate_limit: { unit: year, requests_per_unit: 5 } }]
";

fn serve(port: u16, variables: &str) -> (Weir, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    write(&folder, "limits", FILE);
    let weir = Weir::as_ratelimit(
        &folder,
        &format!("STATSD_HOST=127.0.0.1 STATSD_PORT={port} {variables}"),
    );
    (weir, folder)
}

fn ask(weir: &Weir, domain: &str, user: &str) {
    let descriptor = json!({ "entries": [{ "key": "user", "value": user }] });
    weir.post(
        "/json",
        &json!({ "domain": domain, "descriptors": [descriptor] }),
    );
}

/// The daemon never flushes here, so its console shows all that it has received.
struct Daemon {
    console: u16,
    _process: Process,
}

impl Daemon {
    fn start(protocol: &str, port: u16) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let console = free_port();
        let config = json!({
            "servers": [{ "server": format!("./servers/{protocol}"), "address": "127.0.0.1", "port": port }],
            "mgmt_address": "127.0.0.1", "mgmt_port": console, "backends": ["./backends/console"],
            "flushInterval": 2_000_000_000, "keyNameSanitize": false, "automaticConfigReload": false,
        });
        let args = [
            "tests/ecosystem/node_modules/statsd/stats.js",
            &write(&folder, "config.js", config.to_string()),
        ];
        let process = Process(
            Command::new("node")
                .args(args)
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        );
        eventually("StatsD listens", || {
            TcpStream::connect(("127.0.0.1", console)).ok()
        });
        Self {
            console,
            _process: process,
        }
    }

    /// Waits until the console's answer to `command` contains `text`.
    fn shows(&self, command: &str, text: &str) {
        eventually(text, || {
            let mut stream = TcpStream::connect(("127.0.0.1", self.console)).ok()?;
            let mut shown = String::new();
            writeln!(stream, "{command}").ok()?;
            stream.shutdown(std::net::Shutdown::Write).ok()?;
            stream.read_to_string(&mut shown).ok()?;
            shown.contains(text).then_some(())
        });
    }
}

#[test]
fn the_daemon_gets_that_services_names_and_what_it_missed() {
    let port = free_port();
    let (weir, _folder) = serve(port, "USE_STATSD=true STATS_FLUSH_INTERVAL=100ms");
    for _ in 0..7 {
        ask(&weir, "d", "10.0.0.1");
    }
    weir.await_log("StatsD cannot be reached");

    let daemon = Daemon::start("tcp", port);
    // A client's value must not be able to add a line of its own.
    ask(&weir, "d", "x\nforged:1|c");
    ask(&weir, "other", "u");
    for (name, count) in [
        ("ratelimit.service.rate_limit.d.user_10_0_0_1.total_hits", 7),
        (
            "ratelimit.service.rate_limit.d.user_10_0_0_1.within_limit",
            5,
        ),
        ("ratelimit.service.rate_limit.d.user_10_0_0_1.near_limit", 1),
        ("ratelimit.service.rate_limit.d.user_10_0_0_1.over_limit", 2),
        (
            "ratelimit.service.rate_limit.d.user_x_forged_1_c.total_hits",
            1,
        ),
        ("ratelimit.service.rate_limit.other.domain_not_found", 1),
        ("ratelimit.service.config_load_success", 1),
        ("ratelimit_server.ShouldRateLimit.total_requests", 9),
        ("statsd.bad_lines_seen", 0),
    ] {
        daemon.shows("counters", &format!("'{name}': {count}"));
    }
    daemon.shows("timers", "ratelimit_server.ShouldRateLimit.response_time");

    drop(daemon);
    let daemon = Daemon::start("tcp", port);
    ask(&weir, "d", "10.0.0.1");
    daemon.shows("counters", "user_10_0_0_1.over_limit': 1");
}

#[test]
fn datagrams_carry_tags_and_the_last_are_sent_on_stopping() {
    let port = free_port();
    let daemon = Daemon::start("udp", port);
    let (weir, _folder) = serve(
        port,
        "USE_STATSD=true STATSD_PROTOCOL=udp EXTRA_TAGS=zone:a.1",
    );
    ask(&weir, "d", "u");
    assert!(weir.terminate().success());
    daemon.shows("counters", "d.user_u.total_hits.__zone=a_1': 1");

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .set_read_timeout(Some(std::time::Duration::from_secs(30)))
        .unwrap();
    let (weir, _folder) = serve(
        socket.local_addr().unwrap().port(),
        "USE_DOG_STATSD=true EXTRA_TAGS=zone:a",
    );
    weir.await_metric("config_load_success", 1.0);
    assert!(weir.terminate().success());
    let mut datagram = [0; 1500];
    let length = socket.recv(&mut datagram).unwrap();
    assert_eq!(
        &datagram[..length],
        b"ratelimit.service.config_load_success:1|c|#zone:a\n"
    );
}
