//! Reads a response's body once it is decoded: as JSON, or as events that have JSON inside.

use std::io::{self, Write};

use super::event_filter::EventFilter;
use super::event_stream::EventStream;
use crate::json::{BYTE_ORDER_MARK, Scan};

/// The most bytes that one chunk may decode to. A few of `br` or `zstd` could give gigabytes.
const MOST_DECODED: usize = 64 << 20;

/// How a body holds its JSON.
enum Framing {
    /// Nothing but space has come.
    Unknown,
    /// One document, or several after another.
    Json,
    Events(EventStream),
}

/// Takes the decoded body. It is a `Write` so that a decoder can feed it.
pub struct Content {
    /// The content type announces events. Servers get it wrong, so it only settles doubts.
    expects_events: bool,
    /// How many more bytes the present chunk may decode to.
    room: usize,
    framing: Framing,
    pub json: Scan,
    /// This is set if the client is not to get every event.
    pub filter: Option<EventFilter>,
}

impl Content {
    pub fn new(expects_events: bool, json: Scan, filter: Option<EventFilter>) -> Self {
        Self {
            expects_events,
            room: MOST_DECODED,
            framing: Framing::Unknown,
            json,
            filter,
        }
    }

    /// Whether anything but space has come.
    pub fn has_begun(&self) -> bool {
        !matches!(self.framing, Framing::Unknown)
    }

    /// Makes room for what the next chunk decodes to. `sent` is that chunk's own length.
    pub fn begin_chunk(&mut self, sent: usize) {
        self.room = MOST_DECODED.max(sent);
    }

    /// Ends the body.
    pub fn end(&mut self) {
        self.json.end();
        if let Some(filter) = &mut self.filter {
            filter.end();
        }
    }

    /// Whether some of it was not what it had to be.
    pub fn is_unreadable(&self) -> bool {
        match &self.framing {
            Framing::Unknown => false,
            Framing::Json => self.json.has_failed(),
            Framing::Events(events) => events.has_broken_event,
        }
    }

    /// Whether it was taken for events by its first letter, and has had none.
    pub fn is_plain_text(&self) -> bool {
        let has_no_events =
            matches!(&self.framing, Framing::Events(events) if !events.has_had_data);
        has_no_events && !self.expects_events && self.json.documents() == 0
    }

    /// Whether it stops in the middle of some JSON.
    pub fn is_unfinished(&self) -> bool {
        match self.framing {
            Framing::Unknown => false,
            Framing::Json => self.json.is_in_document(),
            Framing::Events(_) => self.json.is_in_object(),
        }
    }

    fn feed(&mut self, mut bytes: &[u8]) {
        if !self.has_begun() {
            bytes = self.begin(bytes);
        }
        match &mut self.framing {
            Framing::Unknown => {}
            Framing::Json => {
                self.json.feed(bytes);
                if let Some(filter) = &mut self.filter {
                    filter.pass(bytes);
                }
            }
            Framing::Events(events) => {
                events.feed(bytes, &mut self.json);
                if let Some(filter) = &mut self.filter {
                    filter.feed(bytes);
                }
            }
        }
    }

    /// Tells the framing from the first byte that is not space, and returns the bytes from there on.
    fn begin<'b>(&mut self, bytes: &'b [u8]) -> &'b [u8] {
        let is_space = |byte: &u8| byte.is_ascii_whitespace() || BYTE_ORDER_MARK.contains(byte);
        let start = bytes.iter().position(|byte| !is_space(byte));
        let (space, rest) = bytes.split_at(start.unwrap_or(bytes.len()));
        if let Some(filter) = &mut self.filter {
            filter.pass(space);
        }
        self.framing = match rest.first() {
            None => Framing::Unknown,
            Some(b'{' | b'[') => Framing::Json,
            // These begin `data:`, `event:`, `id:`, `retry:` and a comment, and no JSON.
            Some(b'd' | b'e' | b'i' | b'r' | b':') => Framing::Events(EventStream::default()),
            Some(_) if self.expects_events => Framing::Events(EventStream::default()),
            Some(_) => Framing::Json,
        };
        rest
    }
}

impl Write for Content {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(room) = self.room.checked_sub(bytes.len()) else {
            return Err(io::ErrorKind::FileTooLarge.into());
        };
        self.room = room;
        self.feed(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
