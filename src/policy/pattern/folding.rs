//! The spellings of a segment that count as the same.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// A segment up to its `;parameters`. The semicolon may be escaped as `%3B`.
pub fn without_parameters(segment: &[u8]) -> &[u8] {
    for end in 0..segment.len() {
        if matches!(segment[end..], [b';', ..] | [b'%', b'3', b'b' | b'B', ..]) {
            return &segment[..end];
        }
    }
    segment
}

/// The one spelling of all segments that some common framework takes for the same: in lower case,
/// and without escapes or parameters. With `is_exact`, the segment stays as it is.
pub fn fold(segment: &[u8], is_exact: bool) -> Cow<'_, [u8]> {
    // Most segments have nothing to fold, and need no allocation.
    let may_change = |byte: &u8| matches!(byte, b'A'..=b'Z' | b'%' | b';' | 0x80..);
    if is_exact || !segment.iter().any(may_change) {
        return segment.into();
    }
    let decoded = percent_decode(without_parameters(segment)).decode_utf8_lossy();
    decoded.to_lowercase().into_bytes().into()
}

/// How many bytes of `segment` make the first `folded_length` bytes of its [folded](fold)
/// spelling. `None` if those end inside a character.
pub fn unfolded_length(segment: &[u8], folded_length: usize) -> Option<usize> {
    let mut length = 0;
    for _ in 0..decoded_length(segment, folded_length)? {
        length += match segment.get(length..)? {
            [b'%', high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => 3,
            _ => 1,
        };
    }
    Some(length)
}

/// As [`unfolded_length`], but an escape counts as one byte.
fn decoded_length(segment: &[u8], folded_length: usize) -> Option<usize> {
    let decoded = Cow::from(percent_decode(segment));
    let mut length = 0;
    let mut left = folded_length;
    for chunk in decoded.utf8_chunks() {
        for character in chunk.valid().chars() {
            if left == 0 {
                return Some(length);
            }
            // A letter may be longer or shorter in lower case.
            left = left.checked_sub(character.to_lowercase().map(char::len_utf8).sum())?;
            length += character.len_utf8();
        }
        if left > 0 && !chunk.invalid().is_empty() {
            left = left.checked_sub(char::REPLACEMENT_CHARACTER.len_utf8())?;
            length += chunk.invalid().len();
        }
    }
    (left == 0).then_some(length)
}
