//! A real Envoy with Weir beside it, and a back end behind it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use crate::common::Fallible;
use crate::generator::Run;
use crate::servers::{CLIENT_CORE, Server, WEIR};

const ENVOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/envoy");
/// Envoy's flag for the runtime key that turns its rate-limit filter off.
const FILTER_OFF: &str = r#"--config-yaml {"layered_runtime":{"layers":[{"name":"off","static_layer":{"ratelimit.http_filter_enabled":0}}]}}"#;
const TIMEOUT: Duration = Duration::from_secs(10);
/// A large response is sent in pieces of a megabyte. A piece of rows has this many.
const ROWS_IN_A_MEGABYTE: usize = 100_000;

/// How many requests or chunks make one turn.
pub const CALLS: u64 = 2000;
/// A request body that the route `orders` prices.
pub const ORDERS: &str =
    r#"{"orders": [{"side": "buy", "amount": "1.5"}, {"side": "sell", "amount": "2"}]}"#;
/// One route has a fixed price, one is priced by the request's body, and one by the response's.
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

/// The servers that a request passes through. They stop when this is dropped.
pub struct Gateway {
    pub weir: Server,
    envoy: Server,
    backend: Backend,
}

/// The API behind Envoy, which a thread of this process serves.
struct Backend {
    address: String,
    /// The back end's side of each request for `/stream`, for the benchmark to answer.
    streams: Receiver<TcpStream>,
}

/// A request for `/stream`, whose response the benchmark both sends and receives.
struct OpenStream {
    client: TcpStream,
    backend: TcpStream,
}

/// What it took to pass a large response on.
pub struct Transfer {
    /// The most memory that Weir had meanwhile.
    pub highest_resident_bytes: f64,
    pub took: Duration,
}

impl Backend {
    fn start() -> Fallible<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let address = listener.local_addr()?.to_string();
        let (sender, streams) = channel();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                // A connection that fails does not stop the next from being served.
                let _ = Self::serve(socket, &sender);
            }
        });
        Ok(Self { address, streams })
    }

    /// Answers requests with 204 until one is for `/stream`, and then hands the connection over.
    fn serve(mut socket: TcpStream, streams: &Sender<TcpStream>) -> Fallible<()> {
        socket.set_nodelay(true)?;
        let mut buffer = [0; 4096];
        while let length @ 1.. = socket.read(&mut buffer)? {
            let request = &buffer[..length];
            if request.starts_with(b"GET /stream") {
                streams.send(socket)?;
                break;
            }
            // A POST may take several reads, and is complete at the end of its JSON.
            if request.starts_with(b"GET") || request.ends_with(b"}") {
                socket.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
            }
        }
        Ok(())
    }
}

/// Wraps data as one chunk of an HTTP/1.1 body. An empty chunk ends the body.
fn chunk(data: &str) -> String {
    format!("{:x}\r\n{data}\r\n", data.len())
}

/// Sends a JSON object: `repeats` times `text` as one string, then as many times `rows`, and a last row.
fn send_large_body(
    mut socket: TcpStream,
    text: &str,
    rows: &str,
    repeats: usize,
) -> std::io::Result<()> {
    let mut send = |piece: &str| socket.write_all(chunk(piece).as_bytes());
    send("{\"text\":\"")?;
    for _ in 0..repeats {
        send(text)?;
    }
    send("\",\"data\":[")?;
    for _ in 0..repeats {
        send(rows)?;
    }
    send("0]}")?;
    send("")
}

/// Starts Envoy, with any further `flags`, on the configuration that the program `build` generates
/// for `policy`.
pub fn start_envoy(
    build: &str,
    policy: &str,
    weir: &Server,
    upstream: &str,
    flags: &str,
) -> Fallible<Server> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(policy.as_bytes())?;
    let generated = Command::new(build)
        .arg("envoy-config")
        .args(["--listen", "127.0.0.1:10000"])
        .args(["--upstream", upstream])
        .args(["--grpc-addr", &weir.address])
        .args(["--http-addr", &weir.http])
        .arg("--policy")
        .arg(file.path())
        .output()?;
    // Envoy's real port is not known until `Server::start` has found a free one.
    let config =
        String::from_utf8(generated.stdout)?.replace("port_value: 10000\n", "port_value: {port}\n");
    let arguments = format!(
        "--disable-hot-restart --concurrency 1 --log-level error -c {{folder}}/file.yaml {flags}"
    );
    Server::start(CLIENT_CORE, ENVOY, &arguments, &config)
}

impl Gateway {
    /// Starts Envoy on the configuration that Weir generates for `policy`. Unless it `asks_weir`,
    /// its rate-limit filter is turned off, which gives a figure to compare with.
    pub fn start(policy: &str, asks_weir: bool) -> Fallible<Self> {
        let weir = Server::weir(policy, "")?;
        let backend = Backend::start()?;
        let flags = if asks_weir { "" } else { FILTER_OFF };
        Ok(Self {
            envoy: start_envoy(WEIR, policy, &weir, &backend.address, flags)?,
            weir,
            backend,
        })
    }

    fn connect(&self) -> Fallible<TcpStream> {
        let socket = TcpStream::connect(&self.envoy.address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(socket)
    }

    /// Times one request after another, on one connection. With a body, they are for `/orders`.
    pub fn requests(&self, body: &str) -> Fallible<Run> {
        let mut socket = self.connect()?;
        let mut run = Run::default();
        let mut reply = [0; 4096];
        let method_and_path = if body.is_empty() {
            "GET /plain"
        } else {
            "POST /orders"
        };
        for key in 0..CALLS {
            let request = format!(
                "{method_and_path} HTTP/1.1\r\nhost: bench\r\nx-api-key: {key}\r\ncontent-length: {}\r\n\r\n{body}",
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

    /// Requests `/stream`, and returns once the head of the response has reached the client.
    fn open_stream(&self, content_type: &str) -> Fallible<OpenStream> {
        let mut client = self.connect()?;
        client.write_all(
            b"GET /stream HTTP/1.1\r\nhost: bench\r\nx-api-key: k\r\nconnection: close\r\n\r\n",
        )?;
        let mut backend = self.backend.streams.recv_timeout(TIMEOUT)?;
        let head = format!(
            "HTTP/1.1 200 OK\r\ncontent-type: {content_type}\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n"
        );
        backend.write_all(head.as_bytes())?;
        let _ = client.read(&mut [0; 4096])?;
        Ok(OpenStream { client, backend })
    }

    /// Times one server-sent event after another, from the back end to the client.
    pub fn chunks(&self) -> Fallible<Run> {
        let OpenStream {
            mut client,
            mut backend,
        } = self.open_stream("text/event-stream")?;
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

    /// Passes on a JSON response of which half is one string, and half is rows.
    pub fn large_response(&self, megabytes: usize) -> Fallible<Transfer> {
        let charged = || self.weir.metric("weir_cost_charged_total");
        let charged_before = charged()?;
        let OpenStream {
            mut client,
            backend,
        } = self.open_stream("application/json")?;
        let text = "x".repeat(1_000_000);
        let rows = "[1234,56],".repeat(ROWS_IN_A_MEGABYTE);
        let half = megabytes / 2;
        let started = Instant::now();
        std::thread::spawn(move || send_large_body(backend, &text, &rows, half));
        let mut highest_resident_bytes = 0.0;
        let mut buffer = vec![0; 1 << 20];
        while client.read(&mut buffer)? > 0 {
            highest_resident_bytes = self.weir.resident_bytes()?.max(highest_resident_bytes);
        }
        let took = started.elapsed();
        // The right charge shows that Weir read the whole body.
        let rows_sent = half * ROWS_IN_A_MEGABYTE + 1;
        if charged()? - charged_before != rows_sent as f64 {
            return Err("the response was not charged for its rows".into());
        }
        Ok(Transfer {
            highest_resident_bytes,
            took,
        })
    }
}
