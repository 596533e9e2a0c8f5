//! The dashboard and the alerts, with a real Prometheus.

use std::process::{Command, Stdio};

use serde_json::Value as Json;

use crate::shell;
use crate::support::{Process, Weir, eventually, free_port, http, write};

#[test]
fn prometheus_scrapes_weir_and_answers_every_dashboard_query() {
    let weir = Weir::start(&["--policy", "policies"]);
    let folder = tempfile::tempdir().unwrap();
    let address = format!("127.0.0.1:{}", free_port());
    let config = std::fs::read_to_string("deploy/compose/prometheus.yaml")
        .unwrap()
        .replace("weir:8080", &weir.http)
        .replace("envoy:9901", &format!("127.0.0.1:{}", free_port()))
        .replace("15s", "1s");
    std::fs::copy(
        "deploy/monitoring/alerts.yaml",
        folder.path().join("alerts.yaml"),
    )
    .unwrap();
    let mut prometheus = Command::new("prometheus");
    prometheus.args([
        "--config.file",
        &write(&folder, "prometheus.yaml", config),
        "--web.listen-address",
        &address,
    ]);
    let _prometheus = Process(
        prometheus
            .arg("--storage.tsdb.path")
            .arg(folder.path().join("data"))
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("Prometheus listens", || {
        std::net::TcpStream::connect(&address).ok()
    });

    let has_result = |query: &str| {
        let query = query
            .replace("$__rate_interval", "1m")
            .replace("$domain", ".*");
        let body = format!(
            "query={}",
            percent_encoding::utf8_percent_encode(&query, percent_encoding::NON_ALPHANUMERIC)
        );
        let reply = http::send(
            &address,
            "POST /api/v1/query",
            &[b"content-type: application/x-www-form-urlencoded"],
            &body,
        );
        assert_ne!(reply.status, 400, "{query}: {reply:?}");
        reply.body.contains("\"value\":[") && !reply.body.contains("NaN")
    };
    let dashboard: Json =
        serde_json::from_str(include_str!("../../../deploy/monitoring/dashboard.json")).unwrap();
    let targets: Vec<_> = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .collect();
    assert!(targets.len() > 10);
    for query in targets
        .iter()
        .map(|target| target["expr"].as_str().unwrap())
    {
        eventually(query, || {
            // A rate has a value only while there is traffic.
            weir.ask("per-key api_key=demo-trial");
            has_result(query).then_some(())
        });
    }
    let alerts = include_str!("../../../deploy/monitoring/alerts.yaml");
    for metric in alerts
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("weir_"))
    {
        assert!(
            has_result(metric),
            "an alert reads {metric}, which Weir does not publish"
        );
    }
    assert_eq!(
        shell(&format!(
            "promtool check metrics < {} 2>&1",
            write(&folder, "metrics", weir.get("/metrics").body)
        )),
        ""
    );
}

#[test]
fn the_alert_rules_pass_their_tests() {
    assert!(shell("promtool test rules deploy/monitoring/alerts-test.yaml").contains("SUCCESS"));
}
