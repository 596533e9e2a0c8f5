//! Weir with other languages' clients and with the tools around it. These need Go, Node, Java,
//! Prometheus, Chromium, Helm and Buildah, so `.ci/run` runs them and plain `cargo test` does not.

mod clients;
mod deliveries;
mod deploy;
mod monitoring;
#[path = "../support/mod.rs"]
mod support;
mod tutorial;
mod xds;

/// Held by the tests that use Weir's default ports.
static DEFAULT_PORTS: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

/// Runs a shell command in the project's folder, and returns its output if it succeeds.
#[track_caller]
fn shell(line: &str) -> String {
    let path = format!(
        "{}:{}",
        support::envoy::TOOLS,
        std::env::var("PATH").unwrap()
    );
    let output = std::process::Command::new("bash")
        .args(["-euo", "pipefail", "-c", line])
        .env("PATH", path)
        .env("WEIR", support::weir::BINARY)
        .output();
    let (code, out, errors) = support::weir::texts(output.unwrap());
    assert_eq!(code, 0, "{line}\n{out}\n{errors}");
    out
}
