//! An HTTP/2 client cut down to what a load generator needs, so that it costs a small fraction of
//! what any server does. It counts answers, and does not decode their headers.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

// The kinds of frame.
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

// The flags of a frame.
const NO_FLAGS: u8 = 0;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

// The parameters in a SETTINGS frame. Each is two bytes of identifier and four of value.
const MAX_CONCURRENT_STREAMS: u8 = 3;
const INITIAL_WINDOW_SIZE: u8 = 4;
const PARAMETER_LENGTH: usize = 6;

// HPACK's codes for headers.
const METHOD_POST: u8 = 0x83;
const SCHEME_HTTP: u8 = 0x86;
const LITERAL_TO_REMEMBER: u8 = 0x40;
/// The headers of every call but the first. The last four refer to the literals of the first call.
const LATER_HEADERS: [u8; 6] = [METHOD_POST, SCHEME_HTTP, 0xc1, 0xc0, 0xbf, 0xbe];

/// The stream number of a frame that is about the whole connection.
const WHOLE_CONNECTION: u32 = 0;
const FIRST_STREAM: u32 = 1;
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_LENGTH: usize = 9;
const LARGEST_FRAME: usize = 16_384;
/// How many bytes may be sent before the other side says otherwise.
const DEFAULT_WINDOW: i64 = 65_535;
/// How many bytes the server may send ahead.
const OUR_WINDOW: u32 = 1 << 30;
/// gRPC puts a byte for compression and four bytes of length before each message.
pub const GRPC_PREFIX_LENGTH: usize = 5;

/// Something that the server sent for a call.
pub enum Event<'a> {
    /// Some of the reply came.
    Data { stream: u32, data: &'a [u8] },
    /// A call ended; one that brought no message was an error.
    Done { stream: u32, has_message: bool },
}

/// A connection on which every call is to the same method.
pub struct Connection {
    socket: TcpStream,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    /// How many bytes at the start of `incoming` have been read but not yet handled.
    filled: usize,
    /// The first call's headers, until they are sent. They fill the server's table of headers.
    first_headers: Option<Vec<u8>>,
    next_stream: u32,
    /// How many more bytes the server lets us send on the connection.
    pub window: i64,
    /// The same for the first stream, which is the only one that ever carries many messages.
    pub first_stream_window: i64,
    /// How many calls the server allows at once.
    pub most_calls: usize,
    /// How many bytes have come since the server's window was last widened.
    unacknowledged: u32,
    /// The unfinished streams that have brought some data.
    answered: HashSet<u32, foldhash::fast::RandomState>,
}

/// A frame that the server sent.
struct Frame<'a> {
    kind: u8,
    flags: u8,
    stream: u32,
    payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Reads the frame at the start of `bytes`, if all of it has come.
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<FRAME_HEADER_LENGTH>()?;
        let [high, middle, low, kind, flags, stream @ ..] = *header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        Some(Self {
            kind,
            flags,
            stream: u32::from_be_bytes(stream),
            payload: rest.get(..length)?,
        })
    }
}

fn put_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    // The length takes three bytes.
    out.extend(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
    out.extend(payload);
}

/// Lets the server send `more` bytes on a stream, or on the whole connection.
fn put_window_update(out: &mut Vec<u8>, stream: u32, more: u32) {
    put_frame(out, WINDOW_UPDATE, NO_FLAGS, stream, &more.to_be_bytes());
}

/// The number in the first four bytes, or zero if there are fewer.
fn leading_number(bytes: &[u8]) -> u32 {
    bytes
        .first_chunk()
        .map_or(0, |bytes| u32::from_be_bytes(*bytes))
}

/// How many bytes a read or a write moved. One that would have blocked moved none.
fn bytes_moved(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Ok(0) => Err(io::Error::other("the server closed the connection")),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        other => other,
    }
}

/// Encodes a message with gRPC's prefix.
pub fn framed(message: &impl prost::Message) -> Vec<u8> {
    let is_compressed = 0;
    let mut bytes = vec![is_compressed];
    bytes.extend((message.encoded_len() as u32).to_be_bytes());
    bytes.extend(message.encode_to_vec());
    bytes
}

/// The length of the gRPC message at the start of `bytes`, with its prefix, if all of it has come.
pub fn framed_length(bytes: &[u8]) -> Option<usize> {
    let [_, length @ ..] = *bytes.first_chunk::<GRPC_PREFIX_LENGTH>()?;
    let end = GRPC_PREFIX_LENGTH + u32::from_be_bytes(length) as usize;
    (end <= bytes.len()).then_some(end)
}

/// Encodes the headers of the first call, with four literals that the server is to remember.
fn first_headers(path: &str) -> Vec<u8> {
    let mut headers = vec![METHOD_POST, SCHEME_HTTP];
    for (name, value) in [
        (":path", path),
        (":authority", "bench"),
        ("content-type", "application/grpc"),
        ("te", "trailers"),
    ] {
        headers.push(LITERAL_TO_REMEMBER);
        headers.push(name.len() as u8);
        headers.extend(name.as_bytes());
        headers.push(value.len() as u8);
        headers.extend(value.as_bytes());
    }
    headers
}

impl Connection {
    /// Connects for calls to the method at `path`.
    pub fn open(address: &str, path: &str) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        let mut outgoing = PREFACE.to_vec();
        // The parameter sets the window of each stream. That of the connection needs an update.
        let mut parameter = vec![0, INITIAL_WINDOW_SIZE];
        parameter.extend(OUR_WINDOW.to_be_bytes());
        put_frame(
            &mut outgoing,
            SETTINGS,
            NO_FLAGS,
            WHOLE_CONNECTION,
            &parameter,
        );
        put_window_update(&mut outgoing, WHOLE_CONNECTION, OUR_WINDOW);
        let mut connection = Self {
            socket,
            outgoing,
            incoming: vec![0; 1 << 20],
            filled: 0,
            first_headers: Some(first_headers(path)),
            next_stream: FIRST_STREAM,
            window: DEFAULT_WINDOW,
            first_stream_window: DEFAULT_WINDOW,
            most_calls: usize::MAX,
            unacknowledged: 0,
            answered: HashSet::default(),
        };
        // The server's first frame says how many calls and bytes it takes.
        connection.exchange(|_| {})?;
        Ok(connection)
    }

    /// Makes [`Self::exchange`] return at once when nothing has come.
    pub fn never_block(&self) -> io::Result<()> {
        self.socket.set_nonblocking(true)
    }

    /// Queues the headers of a new call, and returns its stream.
    pub fn start_call(&mut self) -> u32 {
        let stream = self.next_stream;
        let first = self.first_headers.take();
        let headers = first.as_deref().unwrap_or(&LATER_HEADERS);
        put_frame(&mut self.outgoing, HEADERS, END_HEADERS, stream, headers);
        // A client's streams have odd numbers.
        self.next_stream += 2;
        stream
    }

    /// Queues data for a call. The caller must see to it that the windows have room.
    pub fn send(&mut self, stream: u32, data: &[u8], is_last: bool) {
        let frames = data.len().div_ceil(LARGEST_FRAME);
        for (index, piece) in data.chunks(LARGEST_FRAME).enumerate() {
            let ends_stream = is_last && index + 1 == frames;
            let flags = if ends_stream { END_STREAM } else { NO_FLAGS };
            put_frame(&mut self.outgoing, DATA, flags, stream, piece);
        }
        self.window -= data.len() as i64;
        self.first_stream_window -= data.len() as i64;
    }

    /// Writes what is queued, reads once, and passes what came to `on_event`.
    pub fn exchange(&mut self, mut on_event: impl FnMut(Event<'_>)) -> io::Result<()> {
        if !self.outgoing.is_empty() {
            let written = bytes_moved(self.socket.write(&self.outgoing))?;
            self.outgoing.drain(..written);
        }
        self.filled += bytes_moved(self.socket.read(&mut self.incoming[self.filled..]))?;
        // The buffer is taken out, so that frames can borrow from it while `self` changes.
        let incoming = std::mem::take(&mut self.incoming);
        let mut start = 0;
        while let Some(frame) = Frame::parse(&incoming[start..self.filled]) {
            start += FRAME_HEADER_LENGTH + frame.payload.len();
            self.handle(frame, &mut on_event)?;
        }
        self.incoming = incoming;
        // What is left is the start of a frame, which a later read completes.
        self.incoming.copy_within(start..self.filled, 0);
        self.filled -= start;
        Ok(())
    }

    fn handle(&mut self, frame: Frame<'_>, on_event: &mut impl FnMut(Event<'_>)) -> io::Result<()> {
        let Frame {
            kind,
            flags,
            stream,
            payload,
        } = frame;
        match kind {
            DATA => {
                self.answered.insert(stream);
                on_event(Event::Data {
                    stream,
                    data: payload,
                });
                self.acknowledge(stream, payload.len() as u32);
            }
            HEADERS if flags & END_STREAM != 0 => on_event(Event::Done {
                stream,
                has_message: self.answered.remove(&stream),
            }),
            // With code 0 it only follows the trailers of a call that is already done.
            RST_STREAM if leading_number(payload) != 0 => on_event(Event::Done {
                stream,
                has_message: false,
            }),
            SETTINGS if flags & ACK == 0 => {
                self.adopt_parameters(payload);
                put_frame(&mut self.outgoing, SETTINGS, ACK, WHOLE_CONNECTION, &[]);
            }
            PING if flags & ACK == 0 => {
                put_frame(&mut self.outgoing, PING, ACK, WHOLE_CONNECTION, payload);
            }
            WINDOW_UPDATE if stream == WHOLE_CONNECTION => {
                self.window += i64::from(leading_number(payload));
            }
            WINDOW_UPDATE if stream == FIRST_STREAM => {
                self.first_stream_window += i64::from(leading_number(payload));
            }
            GOAWAY => return Err(io::Error::other("the server sent GOAWAY")),
            _ => {}
        }
        Ok(())
    }

    /// Counts data that has come, and widens the server's window once half of it is used.
    fn acknowledge(&mut self, stream: u32, length: u32) {
        self.unacknowledged += length;
        if self.unacknowledged <= OUR_WINDOW / 2 {
            return;
        }
        let more = std::mem::take(&mut self.unacknowledged);
        put_window_update(&mut self.outgoing, WHOLE_CONNECTION, more);
        // Any other stream ends after one reply, long before its own window is used up.
        if stream == FIRST_STREAM {
            put_window_update(&mut self.outgoing, FIRST_STREAM, more);
        }
    }

    /// Takes the server's limits from its SETTINGS frame.
    fn adopt_parameters(&mut self, payload: &[u8]) {
        for parameter in payload.chunks_exact(PARAMETER_LENGTH) {
            let identifier = parameter[1];
            let value = leading_number(&parameter[2..]);
            match identifier {
                MAX_CONCURRENT_STREAMS => self.most_calls = value as usize,
                INITIAL_WINDOW_SIZE if self.next_stream == FIRST_STREAM => {
                    self.first_stream_window = value.into();
                }
                _ => {}
            }
        }
    }
}
