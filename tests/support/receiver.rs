//! A receiver of HTTP posts, for webhooks and traces.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

/// One request that the receiver got.
pub struct Post {
    /// The request line and the headers.
    pub head: Vec<String>,
    pub body: Vec<u8>,
}

/// Returns `None` if the request has no `content-length`, or is cut short.
fn read_post(stream: &TcpStream) -> Option<Post> {
    let mut reader = BufReader::new(stream);
    let head: Vec<_> = reader
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let length = |line: &String| {
        line.to_lowercase()
            .strip_prefix("content-length: ")?
            .parse()
            .ok()
    };
    let mut body = vec![0; head.iter().find_map(length)?];
    reader.read_exact(&mut body).ok()?;
    Some(Post { head, body })
}

/// Starts a receiver, and returns its address. `answer` gives the status for each post, or `None`
/// to hang up without one.
pub fn receiver(mut answer: impl FnMut(Post) -> Option<u16> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            if let Some(status) = read_post(&stream).and_then(&mut answer) {
                let _ = write!(
                    stream,
                    "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 2\r\n\r\n{{}}"
                );
            }
        }
    });
    address
}
