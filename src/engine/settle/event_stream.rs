//! Passes on the data of server-sent events. The libraries for this gather each event whole, and
//! one can be of any size.

use super::json_scan::JsonScan;

const DATA: &[u8] = b"data:";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Default)]
pub struct EventStream {
    line: Line,
    is_after_return: bool,
}

#[derive(Clone, Copy)]
enum Line {
    /// So many bytes of `data:` have come.
    Starting(usize),
    Data,
    Other,
}

impl Default for Line {
    fn default() -> Self {
        Self::Starting(0)
    }
}

impl EventStream {
    pub fn feed(&mut self, mut bytes: &[u8], json: &mut JsonScan) {
        while let Some((&byte, rest)) = bytes.split_first() {
            let is_after_return = std::mem::replace(&mut self.is_after_return, byte == b'\r');
            self.line = match (self.line, byte) {
                (line, b'\n') if is_after_return => line,
                (Line::Starting(0), b'\r' | b'\n') => {
                    json.restart();
                    Line::default()
                }
                (line, b'\r' | b'\n') => {
                    json.feed(if matches!(line, Line::Data) {
                        b"\n"
                    } else {
                        b""
                    });
                    Line::default()
                }
                (Line::Starting(0), _) if BYTE_ORDER_MARK.contains(&byte) => Line::default(),
                (Line::Starting(seen), _) if DATA[seen] != byte => Line::Other,
                (Line::Starting(seen), _) if seen + 1 < DATA.len() => Line::Starting(seen + 1),
                (Line::Starting(_), _) => Line::Data,
                (Line::Other, _) => Line::Other,
                (Line::Data, _) => {
                    let length = bytes.iter().position(|byte| b"\r\n".contains(byte));
                    let (data, rest) = bytes.split_at(length.unwrap_or(bytes.len()));
                    json.feed(data);
                    bytes = rest;
                    continue;
                }
            };
            bytes = rest;
        }
    }
}
