//! A real Envoy with Weir beside it, and a back end behind it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use crate::common::Fallible;
use crate::generator::Run;
use crate::servers::{CLIENT_CORE, Server, WEIR};

const ENVOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/envoy");
const FILTER_OFF: &str = r#"--config-yaml {"layered_runtime":{"layers":[{"name":"off","static_layer":{"ratelimit.http_filter_enabled":0}}]}}"#;

pub const CALLS: u64 = 2000;
pub const ORDERS: &str =
    r#"{"orders": [{"side": "buy", "amount": "1.5"}, {"side": "sell", "amount": "2"}]}"#;
pub const POLICY: &str = "
domain: bench
attributes:
  key: { from: header x-api-key }
  path: { type: path, from: path }
  orders: { type: integer, default: 1, from: count body orders }
measures: { rows: { from: count body data } }
limits: { rule: { kind: allowance, by: key, limit: 1_000_000_000 } }
routes:
  plain: { path: /plain }
  orders: { path: /orders, cost: orders }
  stream: { path: /stream, cost: rows }";

pub struct Gateway {
    pub weir: Server,
    envoy: Server,
    /// The back end's side of each request for `/stream`, for the benchmark to answer.
    streams: Receiver<TcpStream>,
}

/// Answers other requests with 204. Returns its address.
fn start_backend() -> Fallible<(String, Receiver<TcpStream>)> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (sender, streams) = channel();
    let address = listener.local_addr()?.to_string();
    let serve = move |mut socket: TcpStream| -> Fallible<()> {
        socket.set_nodelay(true)?;
        let mut request = [0; 4096];
        while let length @ 1.. = socket.read(&mut request)? {
            let request = &request[..length];
            if request.starts_with(b"GET /stream") {
                return Ok(sender.send(socket)?);
            } else if request.starts_with(b"GET") || request.ends_with(b"}") {
                socket.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
            }
        }
        Ok(())
    };
    std::thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .for_each(|socket| drop(serve(socket)))
    });
    Ok((address, streams))
}

fn chunk(data: &str) -> String {
    format!("{:x}\r\n{data}\r\n", data.len())
}

impl Gateway {
    /// Envoy on the generated configuration. For comparison, a runtime key turns the filter off.
    pub fn start(policy: &str, asks_weir: bool) -> Fallible<Self> {
        let weir = Server::weir(policy, "")?;
        let (backend, streams) = start_backend()?;
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(policy.as_bytes())?;
        let generated = Command::new(WEIR)
            .args([
                "envoy-config",
                "--listen",
                "127.0.0.1:10000",
                "--upstream",
                &backend,
            ])
            .args([
                "--grpc-addr",
                &weir.address,
                "--http-addr",
                &weir.http,
                "--policy",
            ])
            .arg(file.path())
            .output()?;
        let config = String::from_utf8(generated.stdout)?
            .replace("port_value: 10000\n", "port_value: {port}\n");
        let line = format!(
            "--disable-hot-restart --concurrency 1 --log-level error -c {{folder}}/file.yaml {}",
            if asks_weir { "" } else { FILTER_OFF }
        );
        Ok(Self {
            weir,
            envoy: Server::start(CLIENT_CORE, ENVOY, &line, &config)?,
            streams,
        })
    }

    fn connect(&self) -> Fallible<TcpStream> {
        let socket = TcpStream::connect(&self.envoy.address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        Ok(socket)
    }

    /// One request after another, on one connection.
    pub fn requests(&self, body: &str) -> Fallible<Run> {
        let mut socket = self.connect()?;
        let mut run = Run::default();
        let mut reply = [0; 4096];
        let line = if body.is_empty() {
            "GET /plain"
        } else {
            "POST /orders"
        };
        for key in 0..CALLS {
            let request = format!(
                "{line} HTTP/1.1\r\nhost: bench\r\nx-api-key: {key}\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            );
            let started = Instant::now();
            socket.write_all(request.as_bytes())?;
            let length = socket.read(&mut reply)?;
            run.latencies.push(started.elapsed().as_micros() as u32);
            if !reply[..length].starts_with(b"HTTP/1.1 204") {
                return Err(format!(
                    "Envoy answered {}",
                    String::from_utf8_lossy(&reply[..length])
                )
                .into());
            }
        }
        run.latencies.sort_unstable();
        Ok(run)
    }

    /// The client's side and the back end's, once the response's head has passed.
    fn open_stream(&self, kind: &str) -> Fallible<(TcpStream, TcpStream)> {
        let mut client = self.connect()?;
        client.write_all(
            b"GET /stream HTTP/1.1\r\nhost: bench\r\nx-api-key: k\r\nconnection: close\r\n\r\n",
        )?;
        let mut backend = self.streams.recv_timeout(Duration::from_secs(10))?;
        let head = format!(
            "HTTP/1.1 200 OK\r\ncontent-type: {kind}\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n"
        );
        backend.write_all(head.as_bytes())?;
        let _ = client.read(&mut [0; 4096])?;
        Ok((client, backend))
    }

    /// From the back end to the client, one event after another.
    pub fn chunks(&self) -> Fallible<Run> {
        let (mut client, mut backend) = self.open_stream("text/event-stream")?;
        let mut run = Run::default();
        let event = chunk(
            "data: {\"choices\": [{\"index\": 0, \"delta\": {\"content\": \"Hello\"}}], \"data\": []}\n\n",
        );
        for _ in 0..CALLS {
            let started = Instant::now();
            backend.write_all(event.as_bytes())?;
            client.read_exact(&mut vec![0; event.len()])?;
            run.latencies.push(started.elapsed().as_micros() as u32);
        }
        run.latencies.sort_unstable();
        Ok(run)
    }

    /// Half is one string, and half is rows. Returns Weir's highest resident memory, and the time.
    pub fn large_response(&self, megabytes: usize) -> Fallible<(f64, Duration)> {
        let charged = || self.weir.metric("weir_cost_charged_total");
        let before = charged()?;
        let (mut client, mut backend) = self.open_stream("application/json")?;
        let text = "x".repeat(1_000_000);
        let rows = "[1234,56],".repeat(100_000);
        let started = Instant::now();
        std::thread::spawn(move || {
            let half = |piece| std::iter::repeat_n(piece, megabytes / 2);
            let pieces = ["{\"text\":\""]
                .into_iter()
                .chain(half(&*text))
                .chain(["\",\"data\":["]);
            let mut pieces = pieces.chain(half(&*rows)).chain(["0]}", ""]);
            pieces.try_for_each(|piece| backend.write_all(chunk(piece).as_bytes()))
        });
        let mut highest = 0.0;
        let mut buffer = vec![0; 1 << 20];
        while client.read(&mut buffer)? > 0 {
            highest = self.weir.resident_bytes()?.max(highest);
        }
        let took = started.elapsed();
        match charged()? - before == (megabytes / 2 * 100_000 + 1) as f64 {
            true => Ok((highest, took)),
            false => Err("the response was not charged for its rows".into()),
        }
    }
}
