//! The time that asking Weir adds to a request through a real Envoy.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Instant;

use crate::Fallible;
use crate::generator::Run;
use crate::servers::{CLIENT_CORE, Server, WEIR};

const POLICY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/policies/market-data.yaml");

const ENVOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/envoy");

/// A back end that answers every request with 204. Returns its port.
fn start_backend() -> Fallible<u16> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let port = listener.local_addr()?.port();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            while socket.read(&mut [0; 4096]).is_ok_and(|length| length > 0)
                && socket.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").is_ok()
            {}
        }
    });
    Ok(port)
}

/// Envoy on the generated configuration. For comparison, a runtime key turns the filter off.
pub fn start(weir: &Server, asks_weir: bool) -> Fallible<Server> {
    let generated = Command::new(WEIR)
        .args(["envoy-config", "--policy", POLICY, "--listen", "127.0.0.1:10000"])
        .args(["--grpc-addr", &weir.address, "--http-addr", &weir.http])
        .args(["--upstream", &format!("127.0.0.1:{}", start_backend()?)])
        .output()?;
    let config =
        String::from_utf8(generated.stdout)?.replace("port_value: 10000\n", "port_value: {port}\n");
    let mut line =
        "--disable-hot-restart --concurrency 1 --log-level error -c {folder}/file.yaml".to_owned();
    if !asks_weir {
        line += r#" --config-yaml {"layered_runtime":{"layers":[{"name":"off","static_layer":{"ratelimit.http_filter_enabled":0}}]}}"#;
    }
    Server::start(CLIENT_CORE, ENVOY, &line, &config)
}

/// One request after another, on one connection.
pub fn requests(address: &str, count: u64) -> Fallible<Run> {
    let (mut socket, mut run, mut reply) =
        (TcpStream::connect(address)?, Run::default(), [0; 4096]);
    socket.set_nodelay(true)?;
    for key in 0..count {
        let request = format!(
            "GET /v1/points?type=TRADE_AGG&range=60&interval=60 HTTP/1.1\r\nhost: bench\r\nx-api-key: {key}\r\n\r\n"
        );
        let started = Instant::now();
        socket.write_all(request.as_bytes())?;
        let length = socket.read(&mut reply)?;
        run.latencies.push(started.elapsed().as_micros() as u32);
        if !reply[..length].starts_with(b"HTTP/1.1 204") {
            return Err(
                format!("Envoy answered {}", String::from_utf8_lossy(&reply[..length])).into()
            );
        }
    }
    run.latencies.sort_unstable();
    Ok(run)
}
