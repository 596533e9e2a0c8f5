//! A small API, which does what the request's headers tell it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

/// Answers with the status in `x-status` and the headers in `x-reply-*`, and its body repeats
/// the request. With `x-hang` it waits for the caller to leave, and with `x-delay` for so many
/// seconds. A WebSocket gets its bytes back. For `x-echo`, see [`echo`].
fn answer(mut stream: TcpStream) {
    let mut reader = BufReader::new(stream.try_clone().unwrap());
    let lines = (&mut reader)
        .split(b'\n')
        .map_while(Result::ok)
        .map(|line| String::from_utf8_lossy(&line).trim().to_owned());
    let lines: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| {
        lines
            .iter()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    };
    let mut sent = vec![0; header("content-length").map_or(0, |length| length.parse().unwrap())];
    let _ = reader.read_exact(&mut sent);
    // A chunked body is read to its end, but not decoded.
    while header("transfer-encoding").is_some() && !sent.ends_with(b"0\r\n\r\n") {
        if !reader
            .read_until(b'\n', &mut sent)
            .is_ok_and(|length| length > 0)
        {
            return;
        }
    }
    if let Some(manner) = header("x-echo") {
        let _ = echo(stream, sent, manner);
        return;
    }
    if header("x-hang").is_some() {
        let _ = stream.read(&mut [0]);
        return;
    }
    if lines.iter().any(|line| line == "upgrade: websocket") {
        let _ = write!(
            stream,
            "HTTP/1.1 101 X\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n"
        );
        let _ = std::io::copy(&mut &stream, &mut &stream);
        return;
    }
    if let Some(seconds) = header("x-delay") {
        std::thread::sleep(std::time::Duration::from_secs(seconds.parse().unwrap()));
    }
    let status = header("x-status").unwrap_or("200");
    let headers: String = lines
        .iter()
        .filter_map(|line| line.strip_prefix("x-reply-"))
        .map(|header| format!("x-{header}\r\n"))
        .collect();
    let body = if status == "304" {
        String::new()
    } else {
        lines.join("\n")
    };
    let _ = write!(
        stream,
        "HTTP/1.1 {status} X\r\n{headers}connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
}

/// Answers with the request's body. `manner` may have the words `events`, `gzip`, `chunked`, and
/// `endless`, with which it then waits for the caller to leave.
fn echo(mut stream: TcpStream, mut body: Vec<u8>, manner: &str) -> std::io::Result<()> {
    let kind = if manner.contains("events") {
        "text/event-stream"
    } else {
        "application/json"
    };
    write!(
        stream,
        "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: {kind}\r\n"
    )?;
    if manner.contains("gzip") {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(&body)?;
        body = encoder.finish()?;
        write!(stream, "content-encoding: gzip\r\n")?;
    }
    if !manner.contains("chunked") {
        write!(stream, "content-length: {}\r\n\r\n", body.len())?;
        return stream.write_all(&body);
    }
    write!(stream, "transfer-encoding: chunked\r\n\r\n")?;
    // Several chunks, so that values in the body are split between them.
    for chunk in body.chunks(1 + body.len() / 9) {
        stream
            .write_all(&[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())?;
    }
    if manner.contains("endless") {
        stream.read(&mut [0]).map(drop)
    } else {
        write!(stream, "0\r\n\r\n")
    }
}

/// Starts the back end, and returns its address.
pub fn back_end() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // Some tests open thousands of connections at once, which the usual backlog cannot hold.
    socket2::SockRef::from(&listener).listen(4096).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(|| answer(stream));
        }
    });
    address
}
