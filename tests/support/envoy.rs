//! A real Envoy on a shipped configuration, between the test and a small back end.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use super::{Process, Weir, eventually, free_port, http};

/// Where `scripts/test` installs the Python packages.
pub const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin");

pub struct Gateway {
    pub weir: Weir,
    pub address: String,
    _envoy: Process,
    _folder: tempfile::TempDir,
}

/// Answers with the status in `x-status` and the headers in `x-reply-*`, and its body repeats
/// the request. With `x-hang` it waits for the caller to leave.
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

impl Gateway {
    /// Only the ports change, and the timeouts, which a busy test machine would miss.
    pub fn start(domain: &str) -> Self {
        let weir = Weir::start(&["--policy", "policies", "--admin-token", super::ADMIN_TOKEN]);
        let backend = TcpListener::bind("127.0.0.1:0").unwrap();
        let port_of = |address: &str| address.rsplit(':').next().unwrap().to_owned();
        let (listen, mut config) =
            (free_port(), std::fs::read_to_string(format!("deploy/envoy/{domain}.yaml")).unwrap());
        let backend_port = backend.local_addr().unwrap().port().to_string();
        for (usual, port) in [
            (10000, listen.to_string()),
            (3000, backend_port),
            (8081, port_of(&weir.grpc)),
            (8080, port_of(&weir.http)),
        ] {
            config =
                config.replace(&format!("port_value: {usual}\n"), &format!("port_value: {port}\n"));
        }
        let folder = tempfile::tempdir().unwrap();
        let path = super::write(
            &folder,
            "envoy.yaml",
            config.replace("timeout: 0.1s", "timeout: 20s").replace("body, 100)", "body, 20000)"),
        );
        std::thread::spawn(move || {
            backend
                .incoming()
                .flatten()
                .for_each(|stream| drop(std::thread::spawn(|| answer(stream))))
        });

        let mut envoy = Command::new(format!("{TOOLS}/envoy"));
        envoy
            .args([
                "--disable-hot-restart",
                "--concurrency",
                "1",
                "--log-level",
                "error",
                "-c",
                &path,
            ])
            .stdout(Stdio::null());
        let envoy = Process(envoy.spawn().expect("Envoy is missing; scripts/test installs it"));
        let address = format!("127.0.0.1:{listen}");
        eventually("Envoy listens", || TcpStream::connect(&address).ok());
        Self { weir, address, _envoy: envoy, _folder: folder }
    }

    pub fn call(&self, line: &str, key: &str, headers: &[&str]) -> http::Response {
        let key = format!("x-api-key: {key}");
        let headers: Vec<&[u8]> =
            headers.iter().copied().chain([&*key]).map(str::as_bytes).collect();
        http::send(&self.address, line, &headers, "")
    }
}
