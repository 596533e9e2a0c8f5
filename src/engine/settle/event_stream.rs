//! Passes on the data of server-sent events. The libraries for this gather each event whole, and
//! one can be of any size.

use super::json_scan::JsonScan;

const DATA: &[u8] = b"data:";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Finds the `data:` lines in a stream of events, wherever its chunks are cut.
#[derive(Default)]
pub struct EventStream {
    line: Line,
    /// The byte before was a carriage return, so a line feed now ends no further line.
    is_after_return: bool,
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
            Self::Starting(0) if BYTE_ORDER_MARK.contains(&byte) => self,
            Self::Starting(seen) if DATA[seen] != byte => Self::Other,
            Self::Starting(seen) if seen + 1 < DATA.len() => Self::Starting(seen + 1),
            Self::Starting(_) => Self::Data,
            Self::Data | Self::Other => self,
        }
    }
}

impl EventStream {
    /// Reads the next piece of the stream, and gives `json` each event's data as one document.
    pub fn feed(&mut self, mut bytes: &[u8], json: &mut JsonScan) {
        while let Some(&byte) = bytes.first() {
            let ends_pair = self.is_after_return && byte == b'\n';
            self.is_after_return = byte == b'\r';
            let mut taken = 1;
            if is_line_end(&byte) {
                if !ends_pair {
                    self.end_line(json);
                }
            } else if self.line == Line::Data {
                taken = bytes.iter().position(is_line_end).unwrap_or(bytes.len());
                json.feed(&bytes[..taken]);
            } else {
                self.line = self.line.after(byte);
            }
            bytes = &bytes[taken..];
        }
    }

    fn end_line(&mut self, json: &mut JsonScan) {
        match self.line {
            // An empty line ends the event.
            Line::Starting(0) => json.restart(),
            // An event's lines of data are joined with line feeds.
            Line::Data => json.feed(b"\n"),
            Line::Starting(_) | Line::Other => {}
        }
        self.line = Line::default();
    }
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}
