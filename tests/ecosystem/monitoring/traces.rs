//! Traces, as a receiver with OpenTelemetry's own messages gets them.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use serde_json::{Value as Json, json};

use crate::support::envoy::{Envoy, TOOLS, back_end, generated};
use crate::support::weir::BINARY;
use crate::support::{Process, Weir, eventually, free_port, http, write};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";
const RATE_LIMIT: &str = "envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
const EXT_PROC: &str = "envoy.service.ext_proc.v3.ExternalProcessor/Process";

/// Runs `collector.py`, which prints its ports and then each span that it receives.
struct Collector {
    ports: Json,
    spans: Arc<Mutex<Vec<Json>>>,
    _process: Process,
}

impl Collector {
    fn start() -> Self {
        let mut python = Command::new(format!("{TOOLS}/python"));
        let mut child = python
            .arg("tests/ecosystem/monitoring/collector.py")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let mut lines = lines.map(|line| serde_json::from_str::<Json>(&line).unwrap());
        let ports = lines.next().unwrap();
        let spans = Arc::<Mutex<Vec<_>>>::default();
        let all = spans.clone();
        std::thread::spawn(move || {
            for span in lines {
                all.lock().unwrap().push(span);
            }
        });
        Self {
            ports,
            spans,
            _process: Process(child),
        }
    }

    fn endpoint(&self, protocol: &str) -> String {
        format!("http://127.0.0.1:{}", self.ports[protocol])
    }

    /// The first span that has all of `fields`.
    fn find(&self, fields: &Json) -> Json {
        let has_all = |span: &&Json| {
            fields
                .as_object()
                .unwrap()
                .iter()
                .all(|(key, value)| span[key] == *value)
        };
        eventually(&fields.to_string(), || {
            self.spans.lock().unwrap().iter().find(has_all).cloned()
        })
    }

    /// Starts a Weir that sends its spans here, set up by OpenTelemetry's standard variables alone.
    fn weir(&self, protocol: &str) -> Weir {
        let mut command = Command::new(BINARY);
        command
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", self.endpoint(protocol))
            .envs([
                (
                    "OTEL_EXPORTER_OTLP_PROTOCOL",
                    if protocol == "grpc" {
                        "grpc"
                    } else {
                        "http/protobuf"
                    },
                ),
                ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=k"),
                ("OTEL_RESOURCE_ATTRIBUTES", "zone=a"),
            ]);
        Weir::start_with(command, &["--policy", "policies"])
    }
}

fn call(envoy: &Envoy, headers: &[&[u8]]) -> u16 {
    let headers = [
        headers,
        &[b"x-api-key: in-clear", b"content-type: application/json"],
    ]
    .concat();
    http::send(
        &envoy.address,
        "POST /v2/in-clear",
        &headers,
        r#"{"method":"eth_call"}"#,
    )
    .status
}

#[test]
fn the_generated_configurations_pass_a_requests_trace_on() {
    for (protocol, domain, name) in [
        ("http", "per-key", RATE_LIMIT),
        ("grpc", "json-rpc", EXT_PROC),
    ] {
        let collector = Collector::start();
        let weir = collector.weir(protocol);
        let envoy = Envoy::start(&format!("policies/{domain}.yaml"), &[&weir], &[]);
        assert_eq!(
            call(
                &envoy,
                &[format!("traceparent: 00-{TRACE}-{PARENT}-01").as_bytes()]
            ),
            200
        );
        assert_eq!(call(&envoy, &[]), 200);
        drop(envoy);
        assert!(weir.terminate().success());

        let span = collector.find(&json!({
            "name": name, "trace": TRACE, "parent": PARENT, "protocol": protocol, "key": "k", "zone": "a",
            "service.name": "weir", "rpc.system": "grpc", "domain": domain, "weir.status": 200,
        }));
        assert!(!span.to_string().contains("in-clear"));
        collector.find(&json!({ "name": name, "parent": "" }));
    }
}

#[test]
fn spans_join_those_of_envoys_own_tracer() {
    for (domain, name) in [("per-key", RATE_LIMIT), ("json-rpc", EXT_PROC)] {
        let collector = Collector::start();
        let address = format!("127.0.0.1:{}", free_port());
        let weir = collector.weir("http");
        let config = generated(
            &format!("policies/{domain}.yaml"),
            &[&weir],
            &["--listen", &address, "--upstream", &back_end()],
        );
        let target = json!({ "target_uri": format!("127.0.0.1:{}", collector.ports["grpc"]), "stat_prefix": "traces" });
        let tracing = json!({ "provider": { "name": "envoy.tracers.opentelemetry", "typed_config": {
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "service_name": "envoy", "grpc_service": { "google_grpc": target },
        } } });
        let line = config
            .lines()
            .find(|line| line.trim_start().starts_with("http_filters:"))
            .unwrap();
        let indent = &line[..line.len() - line.trim_start().len()];
        let envoy = Envoy::run(
            &config.replace(line, &format!("{indent}tracing: {tracing}\n{line}")),
            &address,
        );
        assert_eq!(
            call(
                &envoy,
                &[format!("traceparent: 00-{TRACE}-{PARENT}-01").as_bytes()]
            ),
            200
        );

        let own = collector.find(&json!({ "name": name, "service.name": "weir", "trace": TRACE }));
        collector.find(&json!({ "id": own["parent"], "service.name": "envoy" }));
    }
}

#[test]
fn the_variables_of_envoyproxy_ratelimit_name_and_sample_them() {
    let collector = Collector::start();
    let folder = tempfile::tempdir().unwrap();
    write(
        &folder,
        "limits",
        "{ domain: d, descriptors: [{ key: k, rate_limit: { unit: day } }] }",
    );
    let endpoint = format!(
        "OTEL_EXPORTER_OTLP_ENDPOINT={} TRACING_EXPORTER_PROTOCOL=grpc",
        collector.endpoint("grpc")
    );
    let body =
        json!({ "domain": "d", "descriptors": [{ "entries": [{ "key": "k", "value": "v" }] }] });
    for variables in [
        "",
        "TRACING_ENABLED=true TRACING_SAMPLING_RATE=0 TRACING_SERVICE_NAMESPACE=n",
    ] {
        let weir = Weir::as_ratelimit(&folder, &format!("{endpoint} {variables}"));
        weir.post("/json", &body);
        http::send(
            &weir.http,
            "POST /json",
            &[format!("b3: {TRACE}-{PARENT}-1").as_bytes()],
            &body.to_string(),
        );
        assert!(weir.terminate().success());
    }
    let call = collector
        .find(&json!({ "parent": PARENT, "service.name": "RateLimit", "service.namespace": "n" }));
    collector.find(&json!({ "name": "ShouldRateLimit Execution", "parent": call["id"], "domain": "d", "weir.status": 429 }));
    assert_eq!(collector.spans.lock().unwrap().len(), 2);
}
