//! Weir's own processor time for requests that ext_proc prices by a body, behind a real Envoy.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use crate::common::{Fallible, median, progress_bar};
use crate::gateway::start_envoy;
use crate::options::Options;
use crate::servers::{Server, WEIR};

/// The plans as release 0.2 shipped them, which every later build serves too.
const CREDITS: &str = include_str!("../../../tests/fixtures/release-0.2/policies/credits.yaml");
const LLM: &str = include_str!("../../../tests/fixtures/release-0.2/policies/llm.yaml");
/// With so many keys, none reaches a limit.
const KEYS: u64 = 100_000;
/// The wait after a turn, which covers the ledger's next deposit.
const PAUSE: Duration = Duration::from_millis(600);
/// How many of a turn's customers have their use looked up.
const SAMPLE: usize = 20;

/// One kind of request, with the back end's response to it.
struct Exchange {
    name: &'static str,
    policy: &'static str,
    method_and_path: &'static str,
    request_body: String,
    response_body: String,
    domain: &'static str,
    /// The limit that is charged the cost.
    limit: &'static str,
    cost: f64,
    in_flight: usize,
}

/// One build of Weir with its own Envoy, serving one kind of exchange.
struct Contender<'e> {
    exchange: &'e Exchange,
    weir: Server,
    envoy: Server,
    requests_made: AtomicU64,
}

pub fn run(options: &Options) -> Fallible<()> {
    let mut builds = Vec::new();
    builds.extend(options.against.as_deref());
    builds.push(WEIR);
    println!("\n| exchange | build | processor time, µs | against the first |\n|---|---|--:|--:|");
    for exchange in [small_credits(), llm(), large_response()] {
        let backend = start_backend(&exchange.response_body)?;
        let mut contenders = Vec::new();
        for build in &builds {
            contenders.push(Contender::start(&exchange, build, &backend)?);
        }
        let rounds = take_turns(options, &contenders)?;
        for (index, build) in builds.iter().enumerate() {
            let time = median(rounds.iter().map(|times| times[index]));
            // Each ratio is taken within a round, over which the machine's speed changes least.
            let ratio = median(rounds.iter().map(|times| times[index] / times[0]));
            let build = if *build == WEIR { "this" } else { "the other" };
            println!("| {} | {build} | {time:.1} | {ratio:.2} |", exchange.name);
        }
    }
    Ok(())
}

/// For each round, every contender's microseconds for one exchange.
fn take_turns(options: &Options, contenders: &[Contender<'_>]) -> Fallible<Vec<Vec<f64>>> {
    let progress = progress_bar(options.rounds + 1);
    let mut rounds = Vec::new();
    for round in 0..=options.rounds {
        let mut times = Vec::new();
        for contender in contenders {
            times.push(contender.take_turn(Duration::from_secs(options.seconds))?);
        }
        // The first round only warms up.
        if round > 0 {
            rounds.push(times);
        }
        progress.inc(1);
    }
    progress.finish_and_clear();
    Ok(rounds)
}

/// A response with so many rows, of a hundred bytes each.
fn candles(rows: usize) -> String {
    let row = r#"{"time":1772323200,"market":"BTC-USD","open":64210.5,"high":64388.25,"low":64105.75,"close":64302.5}"#;
    format!(r#"{{"data":[{}]}}"#, vec![row; rows].join(","))
}

fn small_credits() -> Exchange {
    Exchange {
        name: "A small credits request",
        policy: CREDITS,
        method_and_path: "GET /v1/candles?limit=10",
        request_body: String::new(),
        response_body: candles(5),
        domain: "credits",
        limit: "credits",
        cost: 20.0,
        in_flight: 64,
    }
}

fn large_response() -> Exchange {
    Exchange {
        name: "A response of 10 MB",
        response_body: candles(100_000),
        cost: 200_010.0,
        in_flight: 2,
        ..small_credits()
    }
}

fn llm() -> Exchange {
    let message = json!({ "role": "user", "content": "Tell me about weirs. ".repeat(22) });
    let request = json!({ "model": "small", "max_tokens": 200, "messages": vec![message; 4] });
    let answer = json!({ "role": "assistant", "content": "A weir is a low dam. ".repeat(20) });
    let response = json!({
        "choices": [{ "index": 0, "message": answer, "finish_reason": "stop" }],
        "usage": { "prompt_tokens": 500, "completion_tokens": 100 },
    });
    Exchange {
        name: "An LLM request of 2 KB",
        policy: LLM,
        method_and_path: "POST /v1/chat/completions",
        request_body: request.to_string(),
        response_body: response.to_string(),
        domain: "llm",
        limit: "budget",
        cost: 0.000_25,
        in_flight: 64,
    }
}

impl<'e> Contender<'e> {
    fn start(exchange: &'e Exchange, build: &str, backend: &str) -> Fallible<Self> {
        let weir = Server::build_of_weir(build, exchange.policy, "")?;
        Ok(Self {
            exchange,
            envoy: start_envoy(build, exchange.policy, &weir, backend, "")?,
            weir,
            requests_made: AtomicU64::new(0),
        })
    }

    /// Returns Weir's microseconds for one exchange. Fails if the charges are wrong.
    fn take_turn(&self, length: Duration) -> Fallible<f64> {
        let made_before = self.requests_made.load(Relaxed);
        let busy_before = self.weir.busy_seconds()?;
        let end = Instant::now() + length;
        thread::scope(|scope| {
            let mut clients = Vec::new();
            for _ in 0..self.exchange.in_flight {
                clients.push(scope.spawn(|| self.make_requests_until(end)));
            }
            for client in clients {
                client
                    .join()
                    .map_err(|_| io::Error::other("a client failed"))??;
            }
            io::Result::Ok(())
        })?;
        thread::sleep(PAUSE);
        let busy = self.weir.busy_seconds()? - busy_before;

        let made_after = self.requests_made.load(Relaxed);
        if self.weir.metric("weir_receipts_total")? != made_after as f64 {
            return Err(format!("{}: not all were settled", self.exchange.name).into());
        }
        for number in (made_before..made_after).rev().take(SAMPLE) {
            self.check_charge(number)?;
        }
        Ok(1e6 * busy / (made_after - made_before) as f64)
    }

    /// Fails unless the customer of the request with this number has paid for it and its earlier ones.
    fn check_charge(&self, number: u64) -> Fallible<()> {
        let exchange = self.exchange;
        let path = format!(
            "/v1/usage?domain={}&api_key={}",
            exchange.domain,
            number % KEYS
        );
        let usage: Json = serde_json::from_str(&self.weir.get(&path)?)?;
        let limits = usage["limits"].as_array().ok_or("no limits")?;
        let limit = limits.iter().find(|limit| limit["name"] == exchange.limit);
        let used = limit.and_then(|limit| limit["used"].as_str());
        let used: f64 = used.ok_or("no use")?.parse()?;
        let requests = number / KEYS + 1;
        if (used / exchange.cost - requests as f64).abs() > f64::from(f32::EPSILON) {
            return Err(format!("{}: {requests} cost {used}", exchange.name).into());
        }
        Ok(())
    }

    /// Makes one request after another, on one connection.
    fn make_requests_until(&self, end: Instant) -> io::Result<()> {
        let socket = TcpStream::connect(&self.envoy.address)?;
        socket.set_nodelay(true)?;
        let mut responses = BufReader::new(&socket);
        let line = self.exchange.method_and_path;
        let body = &self.exchange.request_body;
        while Instant::now() < end {
            let key = self.requests_made.fetch_add(1, Relaxed) % KEYS;
            let length = body.len();
            let request = format!(
                "{line} HTTP/1.1\r\nhost: bench\r\nx-api-key: {key}\r\ncontent-length: {length}\r\n\r\n{body}"
            );
            (&socket).write_all(request.as_bytes())?;
            let status_line = skip_message(&mut responses)?;
            if !status_line.starts_with("HTTP/1.1 200") {
                return Err(io::Error::other(format!("Envoy answered {status_line}")));
            }
        }
        Ok(())
    }
}

/// Starts a back end that answers every request with `body`, and returns its address.
fn start_backend(body: &str) -> Fallible<String> {
    let length = body.len();
    let response = Arc::new(format!(
        "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {length}\r\n\r\n{body}"
    ));
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?.to_string();
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let response = response.clone();
            thread::spawn(move || answer_all(&socket, &response));
        }
    });
    Ok(address)
}

/// Ends with an error when Envoy closes the connection.
fn answer_all(mut socket: &TcpStream, response: &str) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut requests = BufReader::new(socket);
    loop {
        skip_message(&mut requests)?;
        socket.write_all(response.as_bytes())?;
    }
}

/// Reads one HTTP/1.1 request or response, and returns its first line.
fn skip_message(reader: &mut impl BufRead) -> io::Result<String> {
    let first_line = read_line(reader)?;
    let mut length = 0;
    let mut is_chunked = false;
    loop {
        let header = read_line(reader)?;
        if header.is_empty() {
            break;
        }
        if let Some(digits) = header.strip_prefix("content-length: ") {
            length = digits.parse().map_err(io::Error::other)?;
        }
        is_chunked |= header == "transfer-encoding: chunked";
    }
    skip(reader, length)?;
    while is_chunked {
        let length = u64::from_str_radix(&read_line(reader)?, 16).map_err(io::Error::other)?;
        skip(reader, length)?;
        read_line(reader)?;
        is_chunked = length > 0;
    }
    Ok(first_line)
}

fn skip(reader: &mut impl BufRead, length: u64) -> io::Result<u64> {
    io::copy(&mut reader.take(length), &mut io::sink())
}

fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    if reader.read_line(&mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    line.truncate(line.trim_end().len());
    Ok(line)
}
