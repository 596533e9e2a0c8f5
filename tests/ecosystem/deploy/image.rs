//! The container image, built and run with Buildah.

use std::io::Read;
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use serde_json::{Value as Json, json};

use crate::support::certificates::issue;
use crate::support::{Redis, eventually, free_port, http};
use crate::xds::ControlPlane;
use crate::{DEFAULT_PORTS, shell};

/// What Envoy Gateway gives its rate-limit container, but for the two addresses.
const ENVOY_GATEWAY: &str = "
    RUNTIME_ROOT=/data RUNTIME_SUBDIRECTORY=ratelimit RUNTIME_IGNOREDOTFILES=true RUNTIME_WATCH_ROOT=false
    LOG_LEVEL=info USE_STATSD=false CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_NODE_ID=envoy-ratelimit
    GRPC_SERVER_USE_TLS=true GRPC_SERVER_TLS_CERT=/certs/tls.crt GRPC_SERVER_TLS_KEY=/certs/tls.key
    GRPC_SERVER_TLS_CA_CERT=/certs/ca.crt CONFIG_GRPC_XDS_SERVER_USE_TLS=true
    CONFIG_GRPC_XDS_CLIENT_TLS_CERT=/certs/tls.crt CONFIG_GRPC_XDS_CLIENT_TLS_KEY=/certs/tls.key
    CONFIG_GRPC_XDS_SERVER_TLS_CACERT=/certs/ca.crt FORCE_START_WITHOUT_INITIAL_CONFIG=true REDIS_SOCKET_TYPE=tcp
    USE_PROMETHEUS=true PROMETHEUS_ADDR=:19001 PROMETHEUS_MAPPER_YAML=/etc/statsd-exporter/conf.yaml";

/// And what Istio's sample does.
const ISTIO: &str = "
    LOG_LEVEL=debug REDIS_SOCKET_TYPE=tcp USE_STATSD=false RUNTIME_ROOT=/data RUNTIME_SUBDIRECTORY=ratelimit
    RUNTIME_WATCH_ROOT=false RUNTIME_IGNOREDOTFILES=true HOST=:: GRPC_HOST=::";

/// A container of the image, in a storage of its own.
struct Container {
    buildah: String,
    _storage: tempfile::TempDir,
}

/// A command that is running in the container.
struct Running {
    buildah: Child,
}

/// The word to put before a command that needs root.
fn sudo() -> &'static str {
    if shell("id -u") == "0\n" { "" } else { "sudo" }
}

impl Container {
    fn build() -> Self {
        let storage = tempfile::tempdir().unwrap();
        let sudo = sudo();
        let root = storage.path().display();
        let buildah = format!(
            "{sudo} buildah --storage-driver vfs --root {root}/images --runroot {root}/run"
        );
        shell(&format!(
            "tests/ecosystem/deploy/build-image {buildah}; {buildah} from --pull-never --name own weir"
        ));
        Self {
            buildah,
            _storage: storage,
        }
    }

    /// The image's entry point and command, which Buildah leaves to its caller.
    fn usual_command(&self) -> String {
        let image: Json =
            serde_json::from_str(&shell(&format!("{} inspect own", self.buildah))).unwrap();
        let words =
            ["Entrypoint", "Cmd"].map(|part| image["OCIv1"]["config"][part].as_array().unwrap());
        words
            .into_iter()
            .flatten()
            .map(|word| word.as_str().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    }

    /// Runs `command` in the container, and waits until it is healthy. `flags` are for Buildah.
    fn run(&self, flags: &str, variables: &str, command: &str) -> Running {
        let variables: String = variables
            .split_whitespace()
            .map(|pair| format!(" --env {pair}"))
            .collect();
        let line = format!(
            "exec {} run --isolation chroot {flags}{variables} own -- {command}",
            self.buildah
        );
        let child = Command::new("bash")
            .args(["-c", &line])
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn();
        let mut running = Running {
            buildah: child.unwrap(),
        };
        eventually("the container is healthy", || {
            assert!(
                running.buildah.try_wait().unwrap().is_none(),
                "{}",
                running.log()
            );
            TcpStream::connect("127.0.0.1:8080").ok()?;
            (get(8080, "/healthcheck") == "OK").then_some(())
        });
        running
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        shell(&format!(
            "{0} rm --all; {0} rmi --all --force",
            self.buildah
        ));
    }
}

impl Running {
    /// Reads the log to its end, so this waits for the container to stop.
    fn log(&mut self) -> String {
        let mut log = String::new();
        self.buildah
            .stderr
            .take()
            .unwrap()
            .read_to_string(&mut log)
            .unwrap();
        log
    }

    /// The `pid` or the `uid` of the container's process, which is Buildah's last descendant.
    fn process(&self, field: &str) -> String {
        let find = format!(
            "own={}; while child=$(pgrep -n -P $own); do own=$child; done",
            self.buildah.id()
        );
        shell(&format!("{find}; ps -o {field}= $own")).trim().into()
    }

    /// Sends SIGTERM to the container's process, as a container engine does; Buildah itself would
    /// kill it. Returns the log.
    fn stop(mut self) -> String {
        shell(&format!("{} kill {}", sudo(), self.process("pid")));
        let log = self.log();
        assert!(self.buildah.wait().unwrap().success(), "{log}");
        log
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.buildah.try_wait().unwrap().is_none() {
            shell(&format!("{} kill {}", sudo(), self.buildah.id()));
        }
        let _ = self.buildah.wait();
    }
}

fn get(port: u16, path: &str) -> String {
    http::send(
        &format!("127.0.0.1:{port}"),
        &format!("GET {path}"),
        &[],
        "",
    )
    .body
}

#[test]
fn it_runs_as_weir_and_in_place_of_envoyproxy_ratelimit() {
    let container = Container::build();
    let folder = tempfile::tempdir().unwrap();
    let redis = Redis::start("");
    let _ports = DEFAULT_PORTS.lock();
    let at = folder.path().display();
    let redis_url = redis.url().replace("redis://", "REDIS_URL=");

    // As Weir. The second run must find the first one's charge.
    let serve = format!("{} --data-dir /var/lib/weir", container.usual_command());
    for used in ["1", "2"] {
        let running = container.run("--volume $PWD/policies:/etc/weir/policies:ro", "", &serve);
        assert_eq!(running.process("uid"), "65532");
        let asked = shell("$WEIR ask --json credits api_key=k endpoint=/v1/status");
        assert_eq!(
            serde_json::from_str::<Json>(&asked).unwrap()["limits"][0]["used"],
            format!("{used}0")
        );
        assert!(running.stop().contains(r#""message":"shutting down""#));
    }

    // As Envoy Gateway runs it.
    issue(&folder, "ca", &["tls"]);
    shell(&format!(
        "cd {at}; cp ca.pem ca.crt; cp tls.pem tls.crt; chmod -R a+rX ."
    ));
    let port = free_port();
    let ca = format!("{at}/ca.crt");
    let cert = format!("{at}/tls.crt");
    let key = format!("{at}/tls.key");
    let mut plane = ControlPlane::start(port, &["envoy-ratelimit", &ca, &cert, &key]);
    let variables =
        format!("{ENVOY_GATEWAY} {redis_url} CONFIG_GRPC_XDS_SERVER_URL=127.0.0.1:{port}");
    let running = container.run(
        &format!("--user 65534:65534 --volume {at}:/certs:ro"),
        &variables,
        "/bin/ratelimit",
    );
    assert_eq!(running.process("uid"), "65534");
    plane.publish(2, "YEAR", "version=1 error=\"\"");
    let ask = format!(
        "for call in 1 2 3; do ($WEIR ask --ca {ca} d route=true user=u || true) | cut -c-3 | sed -n 1p; done"
    );
    assert_eq!(shell(&ask), "200\n200\n429\n");
    assert!(
        get(19001, "/metrics")
            .contains(r#"over_limit{domain="d",key1="route_true",key2="user"} 1"#)
    );
    assert!(get(6070, "/rlconfig").starts_with("d.route_true.user: unit=YEAR requests_per_unit=2"));
    assert!(redis.keys().iter().any(|key| key.starts_with("weir:")));
    assert!(!running.stop().contains("ERROR"));

    // As Istio's sample runs it.
    let file = "{ domain: d, descriptors: [{ key: PATH, rate_limit: { unit: year, requests_per_unit: 1 } }] }";
    shell(&format!(
        "cd {at}; mkdir config; echo '{file}' > config/config.yaml; chmod -R a+rX ."
    ));
    let flags = format!("--volume {at}/config:/data/ratelimit/config:ro");
    let _running = container.run(
        &flags,
        &format!("{ISTIO} {redis_url} GRPC_PORT={}", free_port()),
        "/bin/ratelimit",
    );
    let body =
        json!({ "domain": "d", "descriptors": [{ "entries": [{ "key": "PATH", "value": "/" }] }] });
    let statuses =
        [(); 2].map(|()| http::send("127.0.0.1:8080", "POST /json", &[], &body.to_string()).status);
    assert_eq!(statuses, [200, 429]);
    assert!(TcpStream::connect("127.0.0.1:8081").is_err());
}
