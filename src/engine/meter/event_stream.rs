//! Passes on the data of server-sent events. The libraries for this gather each event whole, and
//! one can be of any size.

use memchr::memchr2;

use crate::json::Scan;

const DATA: &[u8] = b"data:";

/// Finds the `data:` lines in a stream of events, wherever its chunks are cut.
#[derive(Default)]
pub struct EventStream {
    line: Line,
    /// The byte before was a carriage return, so a line feed now ends no further line.
    is_after_return: bool,
    /// The event that is being read has had a line of data.
    pub is_in_data: bool,
    /// Some event has had a line of data.
    pub has_had_data: bool,
    /// The data of some event began as a JSON object, and was none.
    pub has_broken_event: bool,
}

/// What is known of the line that is being read.
#[derive(Clone, Copy, PartialEq)]
enum Line {
    /// It may be a line of data: this many bytes of `data:` have come, and nothing else.
    Starting(usize),
    Data,
    /// It is a comment or another field, and is skipped.
    Other,
}

impl Default for Line {
    fn default() -> Self {
        Self::Starting(0)
    }
}

impl Line {
    /// What is known after one more byte, which does not end the line.
    fn after(self, byte: u8) -> Self {
        match self {
            Self::Starting(seen) if DATA[seen] != byte => Self::Other,
            Self::Starting(seen) if seen + 1 < DATA.len() => Self::Starting(seen + 1),
            Self::Starting(_) => Self::Data,
            Self::Data | Self::Other => self,
        }
    }
}

impl EventStream {
    /// Reads the next piece of the stream, and gives `json` each event's data as one document.
    pub fn feed(&mut self, mut bytes: &[u8], json: &mut Scan) {
        while let Some(taken) = self.feed_one_event(bytes, json) {
            bytes = &bytes[taken..];
        }
    }

    /// As [`Self::feed`], but stops where an event ends, and returns how many bytes that took.
    /// `None` if all have been read and no event has ended.
    pub fn feed_one_event(&mut self, bytes: &[u8], json: &mut Scan) -> Option<usize> {
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            let ends_pair = self.is_after_return && byte == b'\n';
            self.is_after_return = byte == b'\r';
            if ends_pair {
                at += 1;
            } else if matches!(byte, b'\r' | b'\n') {
                at += 1;
                if self.end_line(json) {
                    return Some(at);
                }
            } else if let Line::Starting(_) = self.line {
                self.line = self.line.after(byte);
                self.is_in_data |= self.line == Line::Data;
                at += 1;
            } else {
                let rest = &bytes[at..];
                let length = memchr2(b'\r', b'\n', rest).unwrap_or(rest.len());
                if self.line == Line::Data {
                    json.feed(&rest[..length]);
                }
                at += length;
            }
        }
        None
    }

    /// Whether the last byte was a carriage return, to which a line feed would belong.
    pub fn is_after_return(&self) -> bool {
        self.is_after_return
    }

    /// Returns whether the line was empty, which ends the event.
    fn end_line(&mut self, json: &mut Scan) -> bool {
        match std::mem::take(&mut self.line) {
            Line::Starting(0) => {
                // Other data is no fault: streams also carry words such as `[DONE]`.
                self.has_broken_event |= json.is_in_object();
                self.is_in_data = false;
                json.restart();
                return true;
            }
            Line::Data => {
                self.has_had_data = true;
                // An event's lines of data are joined with line feeds.
                json.feed(b"\n");
            }
            Line::Starting(_) | Line::Other => {}
        }
        false
    }
}
