//! A real Envoy on the unedited output of `weir envoy-config`, between the test and a small back end.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use super::weir::{run, texts};
use super::{Process, Weir, eventually, free_port, http};

/// Where `scripts/test` installs the Python packages.
pub const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin");

pub struct Envoy {
    pub address: String,
    _process: Process,
    _folder: tempfile::TempDir,
}

/// One Weir with its Envoy.
pub struct Gateway {
    pub weir: Weir,
    pub address: String,
    _envoy: Envoy,
    _policy: Option<tempfile::TempDir>,
}

/// Answers with the status in `x-status` and the headers in `x-reply-*`, and its body repeats
/// the request. With `x-hang` it waits for the caller to leave, and with `x-delay` for so many
/// seconds. A WebSocket gets its bytes back.
fn answer(mut stream: TcpStream) {
    let lines = BufReader::new(&stream)
        .split(b'\n')
        .map_while(Result::ok)
        .map(|line| String::from_utf8_lossy(&line).trim().to_owned());
    let lines: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    if lines.iter().any(|line| line.starts_with("x-hang")) {
        let _ = stream.read(&mut [0]);
        return;
    }
    if lines.iter().any(|line| line == "upgrade: websocket") {
        let _ =
            write!(stream, "HTTP/1.1 101 X\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n");
        let _ = std::io::copy(&mut &stream, &mut &stream);
        return;
    }
    if let Some(seconds) = lines.iter().find_map(|line| line.strip_prefix("x-delay: ")) {
        std::thread::sleep(std::time::Duration::from_secs(seconds.parse().unwrap()));
    }
    let status = lines.iter().find_map(|line| line.strip_prefix("x-status: ")).unwrap_or("200");
    let headers: String = lines
        .iter()
        .filter_map(|line| line.strip_prefix("x-reply-"))
        .map(|header| format!("x-{header}\r\n"))
        .collect();
    let body = if status == "304" { String::new() } else { lines.join("\n") };
    let _ = write!(
        stream,
        "HTTP/1.1 {status} X\r\n{headers}connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
}

/// Starts the back end, and returns its address.
pub fn back_end() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|stream| drop(std::thread::spawn(|| answer(stream))))
    });
    address
}

/// What `weir envoy-config` prints for `policy` and these replicas.
pub fn generated(policy: &str, replicas: &[&Weir], flags: &[&str]) -> String {
    let mut args = vec!["envoy-config", "--policy", policy];
    replicas
        .iter()
        .for_each(|weir| args.extend(["--grpc-addr", &weir.grpc, "--http-addr", &weir.http]));
    let (code, config, errors) = texts(run(&[&args, flags].concat()));
    assert_eq!(code, 0, "{errors}");
    config
}

impl Envoy {
    pub fn start(policy: &str, replicas: &[&Weir], flags: &[&str]) -> Self {
        let (address, upstream) = (format!("127.0.0.1:{}", free_port()), back_end());
        let flags = [&["--listen", &address, "--upstream", &upstream], flags].concat();
        Self::run(&generated(policy, replicas, &flags), &address)
    }

    /// `address` is where `config` listens.
    pub fn run(config: &str, address: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut envoy = Command::new(format!("{TOOLS}/envoy"));
        envoy.args(["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]);
        envoy.args(["-c", &super::write(&folder, "envoy.yaml", config)]).stdout(Stdio::null());
        let mut process =
            Process(envoy.spawn().expect("Envoy is missing; scripts/test installs it"));
        eventually("Envoy listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "Envoy refused its configuration");
            TcpStream::connect(address).ok()
        });
        Self { address: address.into(), _process: process, _folder: folder }
    }
}

impl Gateway {
    /// On one of the shipped policies.
    pub fn start(domain: &str) -> Self {
        Self::on_file(&format!("policies/{domain}.yaml"), &[])
    }

    pub fn on_policy(text: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let gateway = Self::on_file(&super::write(&folder, "policy.yaml", text), &[]);
        Self { _policy: Some(folder), ..gateway }
    }

    /// `flags` are for `weir envoy-config`.
    pub fn on_file(policy: &str, flags: &[&str]) -> Self {
        let weir = Weir::start(&["--policy", policy, "--admin-token", super::ADMIN_TOKEN]);
        let envoy = Envoy::start(policy, &[&weir], flags);
        Self { weir, address: envoy.address.clone(), _envoy: envoy, _policy: None }
    }

    pub fn call(&self, line: &str, key: &str, headers: &[&str]) -> http::Response {
        let key = format!("x-api-key: {key}");
        let headers: Vec<&[u8]> =
            headers.iter().copied().chain([&*key]).map(str::as_bytes).collect();
        http::send(&self.address, line, &headers, "")
    }
}
