//! An HTTP/2 client cut down to what a load generator needs, so that it costs a small fraction of
//! what any server does. It counts answers, and does not decode their headers.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const LARGEST_FRAME: usize = 16_384;
const OUR_WINDOW: u32 = 1 << 30;

pub enum Event<'a> {
    Data(u32, &'a [u8]),
    /// A call ended; one that brought no message was an error.
    Done {
        stream: u32,
        has_message: bool,
    },
}

pub struct Connection {
    socket: TcpStream,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    filled: usize,
    /// The first call's headers, which fill the server's table. Later calls refer to that.
    first_headers: Option<Vec<u8>>,
    next_stream: u32,
    /// What the server lets us send: on the connection, and on the first stream.
    pub window: i64,
    pub first_stream_window: i64,
    pub most_calls: usize,
    unacknowledged: u32,
    answered: HashSet<u32, foldhash::fast::RandomState>,
}

fn put_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
    out.extend(payload);
}

/// A message with gRPC's prefix.
pub fn framed(message: &impl prost::Message) -> Vec<u8> {
    [
        &[0],
        &(message.encoded_len() as u32).to_be_bytes()[..],
        &message.encode_to_vec(),
    ]
    .concat()
}

impl Connection {
    pub fn open(address: &str, path: &str) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        // :method POST and :scheme http, then four literals that the server is to remember.
        let mut headers = vec![0x83, 0x86];
        for (name, value) in [
            (":path", path),
            (":authority", "bench"),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
        ] {
            headers.extend(
                [
                    &[0x40, name.len() as u8],
                    name.as_bytes(),
                    &[value.len() as u8],
                    value.as_bytes(),
                ]
                .concat(),
            );
        }
        let mut outgoing = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        put_frame(
            &mut outgoing,
            SETTINGS,
            0,
            0,
            &[&[0, 4], &OUR_WINDOW.to_be_bytes()[..]].concat(),
        );
        put_frame(
            &mut outgoing,
            WINDOW_UPDATE,
            0,
            0,
            &OUR_WINDOW.to_be_bytes(),
        );
        let mut connection = Self {
            socket,
            outgoing,
            incoming: vec![0; 1 << 20],
            filled: 0,
            first_headers: Some(headers),
            next_stream: 1,
            window: 65_535,
            first_stream_window: 65_535,
            most_calls: usize::MAX,
            unacknowledged: 0,
            answered: HashSet::default(),
        };
        connection.exchange(|_| {})?;
        Ok(connection)
    }

    pub fn never_block(&self) -> io::Result<()> {
        self.socket.set_nonblocking(true)
    }

    pub fn start_call(&mut self) -> u32 {
        let stream = self.next_stream;
        let first = self.first_headers.take();
        put_frame(
            &mut self.outgoing,
            HEADERS,
            END_HEADERS,
            stream,
            first
                .as_deref()
                .unwrap_or(&[0x83, 0x86, 0xc1, 0xc0, 0xbf, 0xbe]),
        );
        self.next_stream += 2;
        stream
    }

    pub fn send(&mut self, stream: u32, data: &[u8], is_last: bool) {
        let frames = data.len().div_ceil(LARGEST_FRAME);
        for (index, piece) in data.chunks(LARGEST_FRAME).enumerate() {
            put_frame(
                &mut self.outgoing,
                DATA,
                if is_last && index + 1 == frames {
                    END_STREAM
                } else {
                    0
                },
                stream,
                piece,
            );
        }
        self.window -= data.len() as i64;
        self.first_stream_window -= data.len() as i64;
    }

    /// Writes what is waiting, reads once, and reports what came.
    pub fn exchange(&mut self, mut report: impl FnMut(Event<'_>)) -> io::Result<()> {
        let unless_busy = |result: io::Result<usize>| match result {
            Ok(0) => Err(io::Error::other("the server closed the connection")),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            other => other,
        };
        if !self.outgoing.is_empty() {
            let written = unless_busy(self.socket.write(&self.outgoing))?;
            self.outgoing.drain(..written);
        }
        self.filled += unless_busy(self.socket.read(&mut self.incoming[self.filled..]))?;
        let incoming = std::mem::take(&mut self.incoming);
        let mut start = 0;
        while let Some((&[a, b, c, kind, flags, ref stream @ ..], rest)) =
            incoming[start..self.filled].split_first_chunk::<9>()
        {
            let Some(payload) = rest.get(..u32::from_be_bytes([0, a, b, c]) as usize) else {
                break;
            };
            self.take_frame(
                kind,
                flags,
                u32::from_be_bytes(*stream),
                payload,
                &mut report,
            )?;
            start += 9 + payload.len();
        }
        self.incoming = incoming;
        self.incoming.copy_within(start..self.filled, 0);
        self.filled -= start;
        Ok(())
    }

    fn take_frame(
        &mut self,
        kind: u8,
        flags: u8,
        stream: u32,
        payload: &[u8],
        report: &mut impl FnMut(Event<'_>),
    ) -> io::Result<()> {
        let number = |bytes: &[u8]| {
            bytes
                .first_chunk()
                .map_or(0, |bytes| u32::from_be_bytes(*bytes))
        };
        match kind {
            DATA => {
                self.answered.insert(stream);
                report(Event::Data(stream, payload));
                self.unacknowledged += payload.len() as u32;
                if self.unacknowledged > OUR_WINDOW / 2 {
                    let more = std::mem::take(&mut self.unacknowledged).to_be_bytes();
                    [0, stream]
                        .into_iter()
                        .take(if stream == 1 { 2 } else { 1 })
                        .for_each(|on| put_frame(&mut self.outgoing, WINDOW_UPDATE, 0, on, &more));
                }
            }
            HEADERS if flags & END_STREAM != 0 => report(Event::Done {
                stream,
                has_message: self.answered.remove(&stream),
            }),
            // With code 0 it only follows the trailers of a call that is already done.
            RST_STREAM if number(payload) != 0 => report(Event::Done {
                stream,
                has_message: false,
            }),
            SETTINGS if flags & ACK == 0 => {
                for setting in payload.chunks_exact(6) {
                    match setting[1] {
                        3 => self.most_calls = number(&setting[2..]) as usize,
                        4 if self.next_stream == 1 => {
                            self.first_stream_window = number(&setting[2..]).into()
                        }
                        _ => {}
                    }
                }
                put_frame(&mut self.outgoing, SETTINGS, ACK, 0, &[]);
            }
            PING if flags & ACK == 0 => put_frame(&mut self.outgoing, PING, ACK, 0, payload),
            WINDOW_UPDATE if stream == 0 => self.window += i64::from(number(payload)),
            WINDOW_UPDATE if stream == 1 => self.first_stream_window += i64::from(number(payload)),
            GOAWAY => return Err(io::Error::other("the server sent GOAWAY")),
            _ => {}
        }
        Ok(())
    }
}
