//! Passes over a JSON value that nothing is wanted from. Nearly all of a large response goes through
//! here, so it follows only strings and brackets, and checks nothing else.

use memchr::memchr2;

/// A string is searched byte by byte this far, since starting a vector search takes as long.
const SHORT_STRING: usize = 16;

/// The bytes that matter outside a string.
const IS_STRUCTURE: [bool; 256] = {
    let mut table = [false; 256];
    table[b'"' as usize] = true;
    table[b'[' as usize] = true;
    table[b']' as usize] = true;
    table[b'{' as usize] = true;
    table[b'}' as usize] = true;
    table
};

/// How far a string, an array or an object has been passed over.
#[derive(Clone, Copy, Default)]
pub(super) struct Skip {
    /// How many arrays and objects are open.
    depth: u64,
    is_in_string: bool,
    /// The last piece ended with a backslash that begins an escape.
    is_escaped: bool,
}

impl Skip {
    /// Reads on, from the value's first byte. Returns what follows the value, or `None` if its end
    /// has not come yet.
    pub fn read<'b>(&mut self, mut bytes: &'b [u8]) -> Option<&'b [u8]> {
        loop {
            if self.is_in_string {
                bytes = self.finish_string(bytes)?;
            } else {
                let stop = bytes
                    .iter()
                    .position(|byte| IS_STRUCTURE[usize::from(*byte)])?;
                match bytes[stop] {
                    b'"' => self.is_in_string = true,
                    b'[' | b'{' => self.depth += 1,
                    _ => self.depth = self.depth.saturating_sub(1),
                }
                bytes = &bytes[stop + 1..];
            }
            if self.depth == 0 && !self.is_in_string {
                return Some(bytes);
            }
        }
    }

    /// Returns what follows the closing quote, or `None` if that has not come yet.
    fn finish_string<'b>(&mut self, mut bytes: &'b [u8]) -> Option<&'b [u8]> {
        loop {
            if self.is_escaped {
                bytes = bytes.get(1..)?;
                self.is_escaped = false;
            }
            let stop = find_quote_or_backslash(bytes)?;
            let is_end = bytes[stop] == b'"';
            bytes = &bytes[stop + 1..];
            if is_end {
                self.is_in_string = false;
                return Some(bytes);
            }
            self.is_escaped = true;
        }
    }
}

fn find_quote_or_backslash(bytes: &[u8]) -> Option<usize> {
    let (start, rest) = bytes.split_at(bytes.len().min(SHORT_STRING));
    let early = start.iter().position(|byte| matches!(byte, b'"' | b'\\'));
    early.or_else(|| Some(start.len() + memchr2(b'"', b'\\', rest)?))
}
