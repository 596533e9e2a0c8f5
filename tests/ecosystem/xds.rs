//! xDS against a real go-control-plane server.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};

use serde_json::{Value as Json, json};

use crate::shell;
use crate::support::weir::BINARY;
use crate::support::{Process, Weir, eventually, free_port};

/// The Go server in `xds/`. It publishes each line of its input, and prints each request from Weir.
pub struct ControlPlane {
    process: Process,
    requests: std::io::Lines<BufReader<ChildStdout>>,
}

impl ControlPlane {
    /// `args` are the node's id, and any TLS files.
    pub fn start(port: u16, args: &[&str]) -> Self {
        static BUILT: std::sync::Once = std::sync::Once::new();
        BUILT.call_once(|| {
            shell("go -C tests/ecosystem/xds build -o \"$PWD/target/xds-server\" .");
        });
        let mut child = Command::new("target/xds-server")
            .arg(port.to_string())
            .args(args)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let requests = BufReader::new(child.stdout.take().unwrap()).lines();
        Self {
            process: Process(child),
            requests,
        }
    }

    /// Publishes a limit, and waits for a request that starts with `answer`.
    pub fn publish(&mut self, requests: u32, unit: &str, answer: &str) -> String {
        let inner = json!({ "key": "user", "rateLimit": { "unit": unit, "requestsPerUnit": requests }, "metadata": { "a": [1, "x"] } });
        let config = json!({ "name": "c", "domain": "d", "descriptors": [{ "key": "route", "value": "true", "descriptors": [inner] }] });
        self.send(&config, answer)
    }

    fn send(&mut self, config: &Json, answer: &str) -> String {
        writeln!(self.process.0.stdin.as_mut().unwrap(), "{config}").unwrap();
        self.requests
            .by_ref()
            .take(20)
            .map(Result::unwrap)
            .find(|line| line.starts_with(answer))
            .unwrap()
    }
}

#[test]
fn configurations_are_acked_nacked_and_followed_across_a_restart() {
    let port = free_port();
    let mut command = Command::new(BINARY);
    command
        .env("CONFIG_TYPE", "GRPC_XDS_SOTW")
        .env("CONFIG_GRPC_XDS_NODE_ID", "test-node");
    command.envs([
        ("USE_STATSD", "false"),
        ("DEBUG_HOST", "127.0.0.1"),
        ("DEBUG_PORT", "0"),
    ]);
    command.env("CONFIG_GRPC_XDS_SERVER_URL", format!("127.0.0.1:{port}"));
    let weir = Weir::start_with(command, &["--ratelimit-env"]);
    let limit_and_use = || {
        let limit = weir.ask("d route=true user=u")["limits"][0].take();
        format!(
            "{} {}",
            limit["limit"].as_str().unwrap(),
            limit["used"].as_str().unwrap()
        )
    };
    assert_eq!(weir.get("/healthcheck").status, 503);

    let mut plane = ControlPlane::start(port, &["test-node"]);
    plane.publish(5, "YEAR", "version=1 error=\"\"");
    assert_eq!(
        (weir.get("/healthcheck").status, limit_and_use()),
        (200, "5 1".into())
    );
    assert!(
        plane
            .publish(6, "UNKNOWN", "version=1 error=\"xds:c")
            .contains("`unit` is missing")
    );
    assert_eq!(
        (
            limit_and_use(),
            weir.metric("ratelimit_service_config_load_error")
        ),
        ("5 2".into(), 1.0)
    );
    plane.publish(7, "YEAR", "version=3 error=\"\"");
    drop(plane);
    assert_eq!(limit_and_use(), "7 3");

    let mut plane = ControlPlane::start(port, &["test-node"]);
    plane.publish(8, "YEAR", "version=1 error=\"\"");
    eventually("the metric is back", || {
        (weir.metric("weir_policy_valid") == 1.0).then_some(())
    });
    assert_eq!(limit_and_use(), "8 4");
}

#[test]
fn a_configuration_of_over_six_megabytes_of_short_rules_loads() {
    let port = free_port();
    let folder = tempfile::tempdir().unwrap();
    let mut plane = ControlPlane::start(port, &["default"]);
    let weir = Weir::as_ratelimit(
        &folder,
        &format!("CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_SERVER_URL=127.0.0.1:{port}"),
    );
    // Each takes 25 bytes.
    let rule = |user| json!({ "key": "user", "value": format!("u{user:08}"), "rateLimit": { "unit": "DAY", "requestsPerUnit": 5 } });
    let config = json!({ "name": "c", "domain": "d", "descriptors": (0..260_000).map(rule).collect::<Json>() });
    assert_eq!(plane.send(&config, "version=1"), "version=1 error=\"\"");
    assert_eq!(weir.ask("d user=u00259999")["limits"][0]["limit"], "5");
}
