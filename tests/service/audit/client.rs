//! The scripted client, which notes what it received.

use std::io::{ErrorKind, Read};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::back_end::EXCHANGE_HEADER;
use super::encoding::Encoding;
use super::script::Script;
use crate::support::http;

/// How often a client with nothing to read looks at what else it is waiting for.
const POLL_PAUSE: Duration = Duration::from_millis(10);
/// Far longer than any of Envoy's timeouts.
const PATIENCE: Duration = Duration::from_secs(40);

/// The client's notes on one exchange.
#[derive(Default)]
pub struct Received {
    pub head: Option<http::Response>,
    /// Decoded, as far as it can be.
    pub body: Vec<u8>,
    /// The response came to the end that its framing promised.
    pub is_whole: bool,
    /// Why the client could not go on, if that was no doing of its script.
    pub trouble: Option<String>,
}

/// One request, on a connection of its own.
pub struct Client {
    stream: TcpStream,
    is_head_request: bool,
    raw: Vec<u8>,
    is_closed: bool,
    has_given_up: bool,
}

impl Client {
    /// Sends the script's request.
    pub fn send(address: &str, script: &Script) -> Self {
        let request = &script.request;
        let exchange = format!("{EXCHANGE_HEADER}: {}", script.key);
        let headers = request.headers.iter().chain([&exchange]);
        let headers: Vec<_> = headers.map(String::as_bytes).collect();
        let body = request.body.as_ref().map(ToString::to_string);
        let stream = http::open(address, &request.line, &headers, &body.unwrap_or_default());
        stream.set_read_timeout(Some(POLL_PAUSE)).unwrap();
        Self {
            stream,
            is_head_request: request.line.starts_with("HEAD"),
            raw: Vec::new(),
            is_closed: false,
            has_given_up: false,
        }
    }

    /// Reads until `is_enough`, or until the connection closes.
    pub fn read_until(&mut self, is_enough: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !self.is_closed && !self.has_given_up && !is_enough(self) {
            self.read_what_has_come();
            self.has_given_up = Instant::now() > deadline;
        }
    }

    fn read_what_has_come(&mut self) {
        // What was read before an error is kept.
        let outcome = self.stream.read_to_end(&mut self.raw);
        self.is_closed = !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    }

    /// What has come so far.
    pub fn received(&self) -> Received {
        let mut received = Received::default();
        if self.has_given_up {
            received.trouble = Some("the response got stuck".into());
        }
        let Some(end) = find(&self.raw, b"\r\n\r\n") else {
            return received;
        };
        let (head, framed) = self.raw.split_at(end + 4);
        let head = http::Response::parse(head);
        let mut encoded = framed.to_vec();
        if self.is_head_request || matches!(head.status, 204 | 304) {
            received.is_whole = true;
        } else if let Ok(length) = head.header("content-length").parse::<usize>() {
            received.is_whole = framed.len() == length;
        } else {
            encoded.clear();
            received.is_whole = unchunk(framed, &mut encoded);
        }
        let name = head.header("content-encoding");
        let named = Encoding::ALL.into_iter().find(|known| known.name() == name);
        let mut decoder = named.unwrap_or(Encoding::Identity).decoder();
        match decoder.convert(&encoded) {
            Ok(body) => received.body = body,
            Err(error) => received.trouble = Some(format!("the body is not {name}: {error}")),
        }
        received.head = Some(head);
        received
    }
}

/// Adds the contents of the chunks in `framed` to `body`, and returns whether the last has come.
fn unchunk(mut framed: &[u8], body: &mut Vec<u8>) -> bool {
    while let Some(end) = find(framed, b"\r\n") {
        let size = usize::from_str_radix(str::from_utf8(&framed[..end]).unwrap(), 16).unwrap();
        if size == 0 {
            return true;
        }
        let rest = &framed[end + 2..];
        body.extend(&rest[..size.min(rest.len())]);
        framed = rest.get(size + 2..).unwrap_or_default();
    }
    false
}

fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes
        .windows(wanted.len())
        .position(|window| window == wanted)
}
