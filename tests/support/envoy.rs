//! A real Envoy on the unedited output of `weir envoy-config`, between the test and a small back end.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::{Value as Json, json};

pub use super::back_end::back_end;
use super::weir::{run, texts};
use super::{Process, Weir, eventually, free_port, http};

/// Where `scripts/test` installs the Python packages.
pub const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin");

/// A running Envoy, which is killed when dropped.
pub struct Envoy {
    pub address: String,
    _process: Process,
    _folder: tempfile::TempDir,
}

/// One Weir with its Envoy.
pub struct Gateway {
    pub weir: Weir,
    pub address: String,
    pub envoy: Envoy,
    _policy: Option<tempfile::TempDir>,
}

/// What `weir envoy-config` prints for `policy` and these replicas.
pub fn generated(policy: &str, replicas: &[&Weir], flags: &[&str]) -> String {
    let mut args = vec!["envoy-config", "--policy", policy];
    for weir in replicas {
        args.extend(["--grpc-addr", &weir.grpc, "--http-addr", &weir.http]);
    }
    let (code, config, errors) = texts(run(&[&args, flags].concat()));
    assert_eq!(code, 0, "{errors}");
    config
}

/// `config` with a filter of the user's own, just before the one called `next`.
pub fn add_filter(config: &str, typed_config: Json, next: &str) -> String {
    let filter = json!({ "name": "own", "typed_config": typed_config });
    let entry = format!("- name: {next}");
    let line = config.lines().find(|line| line.ends_with(&entry)).unwrap();
    let indent = line.strip_suffix(&entry).unwrap();
    config.replace(line, &format!("{indent}- {filter}\n{line}"))
}

impl Envoy {
    /// Starts Envoy on the configuration generated for `policy`, in front of a new back end.
    /// `flags` are for `weir envoy-config`.
    pub fn start(policy: &str, replicas: &[&Weir], flags: &[&str]) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let upstream = back_end();
        let flags = [&["--listen", &address, "--upstream", &upstream], flags].concat();
        Self::run(&generated(policy, replicas, &flags), &address)
    }

    /// Starts Envoy on the configuration that a release shipped, with this test's ports in place of
    /// the usual ones. `release` is its folder among the fixtures.
    pub fn released(release: &str, domain: &str, weir: &Weir) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let mut config = std::fs::read_to_string(format!("{release}/envoy/{domain}.yaml")).unwrap();
        for (usual, own) in [
            (10000, &address),
            (3000, &back_end()),
            (8081, &weir.grpc),
            (8080, &weir.http),
        ] {
            let port = own.rsplit(':').next().unwrap();
            config = config.replace(
                &format!("port_value: {usual}\n"),
                &format!("port_value: {port}\n"),
            );
        }
        if release.ends_with("release-0.1") {
            // That release's timeout, which was too short for a busy machine.
            config = config
                .replace("timeout: 0.1s", "timeout: 5s")
                .replace("body, 100)", "body, 5000)");
        }
        Self::run(&config, &address)
    }

    /// Starts Envoy on `config`, and waits until it listens on `address`.
    pub fn run(config: &str, address: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut envoy = Command::new(format!("{TOOLS}/envoy"));
        envoy.args([
            // Tests run several Envoys at once, which would otherwise clash.
            "--disable-hot-restart",
            "--concurrency",
            "1",
            "--log-level",
            "error",
        ]);
        envoy
            .args(["-c", &super::write(&folder, "envoy.yaml", config)])
            .stdout(Stdio::null());
        let mut process = Process(
            envoy
                .spawn()
                .expect("Envoy is missing; scripts/test installs it"),
        );
        eventually("Envoy listens", || {
            assert!(
                process.0.try_wait().unwrap().is_none(),
                "Envoy refused its configuration"
            );
            TcpStream::connect(address).ok()
        });
        Self {
            address: address.into(),
            _process: process,
            _folder: folder,
        }
    }
}

impl Gateway {
    /// Starts both on one of the shipped policies.
    pub fn start(domain: &str) -> Self {
        Self::on_file(&format!("policies/{domain}.yaml"), &[])
    }

    /// Starts both on a policy as 0.1 shipped it.
    pub fn released(domain: &str) -> Self {
        Self::on_file(
            &format!("tests/fixtures/release-0.1/policies/{domain}.yaml"),
            &[],
        )
    }

    /// Starts both on a policy with this text.
    pub fn on_policy(text: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let gateway = Self::on_file(&super::write(&folder, "policy.yaml", text), &[]);
        Self {
            _policy: Some(folder),
            ..gateway
        }
    }

    /// Starts both on the policy at this path. `flags` are for `weir envoy-config`.
    pub fn on_file(policy: &str, flags: &[&str]) -> Self {
        let weir = Weir::start(&["--policy", policy, "--admin-token", super::ADMIN_TOKEN]);
        let envoy = Envoy::start(policy, &[&weir], flags);
        Self {
            weir,
            address: envoy.address.clone(),
            envoy,
            _policy: None,
        }
    }

    /// Like [`Self::send`], with no body.
    pub fn call(&self, line: &str, key: &str, headers: &[&str]) -> http::Response {
        self.send(line, key, headers, "")
    }

    /// Sends a request through Envoy, with `key` as its `x-api-key`. `line` is the method and path.
    pub fn send(&self, line: &str, key: &str, headers: &[&str], body: &str) -> http::Response {
        let key = format!("x-api-key: {key}");
        let headers: Vec<&[u8]> = headers
            .iter()
            .copied()
            .chain([&*key])
            .map(str::as_bytes)
            .collect();
        http::send(&self.address, line, &headers, body)
    }
}
