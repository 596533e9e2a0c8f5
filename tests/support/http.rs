//! HTTP/1.1 on a bare socket, which can send what a client library would refuse to.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

/// A whole response. The body is as it was sent, so a chunked one keeps its framing.
#[derive(Debug)]
pub struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: String,
}

impl Response {
    /// Reads a response whose head is whole.
    #[track_caller]
    pub fn parse(raw: &[u8]) -> Self {
        let raw = String::from_utf8_lossy(raw);
        let (head, body) = raw.split_once("\r\n\r\n").expect("no response");
        Self {
            // The status follows `HTTP/1.1 `.
            status: head[9..12].parse().unwrap(),
            headers: parse_headers(head),
            body: body.into(),
        }
    }

    /// Every value of `name`, joined, so that a repeated header shows.
    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }

    /// The body, which must be JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

/// Sends a request and leaves its response unread. `line` is the method and path; `headers` are
/// whole lines.
pub fn open(address: &str, line: &str, headers: &[&[u8]], body: &str) -> TcpStream {
    open_to(address, "test", line, headers, body)
}

/// Like [`open`], with this `host` header.
fn open_to(address: &str, host: &str, line: &str, headers: &[&[u8]], body: &str) -> TcpStream {
    let mut request = format!(
        "{line} HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\ncontent-length: {}\r\n",
        body.len()
    )
    .into_bytes();
    for header in headers {
        request.extend_from_slice(header);
        request.extend_from_slice(b"\r\n");
    }
    let mut stream = TcpStream::connect(address).unwrap();
    // The server may answer and close before it has read an oversized body.
    let _ = stream.write_all(&[&request, &b"\r\n"[..], body.as_bytes()].concat());
    stream
}

/// Sends a request as [`open`] does, and reads the whole response.
pub fn send(address: &str, line: &str, headers: &[&[u8]], body: &str) -> Response {
    send_to(address, "test", line, headers, body)
}

/// Like [`send`], with this `host` header.
pub fn send_to(address: &str, host: &str, line: &str, headers: &[&[u8]], body: &str) -> Response {
    let mut raw = Vec::new();
    let _ = open_to(address, host, line, headers, body).read_to_end(&mut raw);
    Response::parse(&raw)
}

/// A request as a back end gets it.
pub struct Request {
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Request {
    /// Every value of `name`, joined.
    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }
}

/// Reads one request, whose body must have a declared length.
pub fn read_request(stream: &TcpStream) -> io::Result<Request> {
    let mut reader = BufReader::new(stream);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let headers = parse_headers(&head);
    let mut body = vec![0; joined(&headers, "content-length").parse().unwrap_or(0)];
    reader.read_exact(&mut body)?;
    Ok(Request { headers, body })
}

fn parse_headers(head: &str) -> Vec<(String, String)> {
    head.lines()
        .skip(1)
        .filter_map(|line| line.split_once(": "))
        .map(|(name, value)| (name.to_lowercase(), value.into()))
        .collect()
}

fn joined(headers: &[(String, String)], name: &str) -> String {
    headers
        .iter()
        .filter(|(own, _)| own == name)
        .map(|(_, value)| &**value)
        .collect::<Vec<_>>()
        .join("|")
}
