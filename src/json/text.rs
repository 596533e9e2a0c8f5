//! Reads a JSON string that may come in pieces.

use memchr::memchr2;

/// So much of a string is kept, which is more than any key in a policy has.
pub(super) const LONGEST_KEPT: usize = 256;

const HIGH_SURROGATES: std::ops::Range<u32> = 0xd800..0xdc00;
const LOW_SURROGATES: std::ops::Range<u32> = 0xdc00..0xe000;

/// A string between its quotes. It refuses nothing, since servers write lone surrogates and control
/// characters, and clients take them.
#[derive(Default)]
pub(super) struct Text {
    /// The first bytes, with the escapes undone.
    pub start: Vec<u8>,
    /// How many bytes it has with the escapes undone.
    pub length: u64,
    escape: Escape,
    /// The first half of a surrogate pair, while the second may still follow.
    high_surrogate: Option<u32>,
}

/// How much of an escape has been read.
#[derive(Clone, Copy, Default)]
enum Escape {
    #[default]
    None,
    Backslash,
    /// `\u` and so many of its four digits, which make `code` so far.
    Unicode {
        digits: u8,
        code: u32,
    },
}

impl Text {
    /// Begins a new string.
    pub fn clear(&mut self) {
        self.start.clear();
        self.length = 0;
        self.escape = Escape::None;
        self.high_surrogate = None;
    }

    /// Reads on. Returns what follows the closing quote, or `None` if that has not come yet.
    pub fn read<'b>(&mut self, mut bytes: &'b [u8]) -> Option<&'b [u8]> {
        loop {
            if !matches!(self.escape, Escape::None) {
                let (byte, rest) = bytes.split_first()?;
                // A quote ends the string even within a broken `\u`, as it does when skipping.
                if matches!(self.escape, Escape::Unicode { .. }) && !byte.is_ascii_hexdigit() {
                    self.escape = Escape::None;
                    continue;
                }
                self.read_escaped(*byte);
                bytes = rest;
                continue;
            }
            let Some(stop) = memchr2(b'"', b'\\', bytes) else {
                self.push(bytes);
                return None;
            };
            self.push(&bytes[..stop]);
            if bytes[stop] == b'"' {
                self.end_surrogate();
                return Some(&bytes[stop + 1..]);
            }
            self.escape = Escape::Backslash;
            bytes = &bytes[stop + 1..];
        }
    }

    /// Reads one byte of an escape.
    fn read_escaped(&mut self, byte: u8) {
        match std::mem::take(&mut self.escape) {
            Escape::Backslash if byte == b'u' => {
                self.escape = Escape::Unicode { digits: 0, code: 0 };
            }
            Escape::Backslash | Escape::None => self.push(&[unescaped(byte)]),
            Escape::Unicode { digits, code } => {
                let code = code << 4 | char::from(byte).to_digit(16).unwrap_or_default();
                let digits = digits + 1;
                if digits < 4 {
                    self.escape = Escape::Unicode { digits, code };
                } else {
                    self.push_code(code);
                }
            }
        }
    }

    /// Adds what a `\u` escape stands for.
    fn push_code(&mut self, mut code: u32) {
        if LOW_SURROGATES.contains(&code)
            && let Some(high) = self.high_surrogate.take()
        {
            code = 0x10000 + ((high - HIGH_SURROGATES.start) << 10) + (code - LOW_SURROGATES.start);
        }
        self.end_surrogate();
        if HIGH_SURROGATES.contains(&code) {
            self.high_surrogate = Some(code);
        } else {
            self.keep_char(char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER));
        }
    }

    fn push(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.end_surrogate();
            self.keep(bytes);
        }
    }

    /// Gives up waiting for the second half of a surrogate pair.
    fn end_surrogate(&mut self) {
        if self.high_surrogate.take().is_some() {
            self.keep_char(char::REPLACEMENT_CHARACTER);
        }
    }

    fn keep_char(&mut self, letter: char) {
        self.keep(letter.encode_utf8(&mut [0; 4]).as_bytes());
    }

    /// Adds bytes as they are.
    pub fn keep(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        let room = LONGEST_KEPT - self.start.len();
        self.start
            .extend_from_slice(&bytes[..bytes.len().min(room)]);
    }
}

/// The byte that a backslash and `letter` stand for.
fn unescaped(letter: u8) -> u8 {
    match letter {
        b'b' => 0x08,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        other => other,
    }
}
