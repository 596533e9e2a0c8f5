//! The ways in which a request may write a number.

use crate::policy::Ratio;

/// How a numeric attribute is written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Notation {
    Decimal,
    /// Decimal, or hexadecimal after `0x`.
    Hex,
    /// Unix seconds or RFC 3339. A fraction of a second is dropped.
    Timestamp,
}

impl Notation {
    pub fn parse(self, text: &[u8]) -> Option<Ratio> {
        let number = Ratio::parse(text);
        match self {
            Self::Decimal => number,
            Self::Hex => number.or_else(|| hexadecimal(text)),
            Self::Timestamp => number.map(Ratio::floor).or_else(|| unix_seconds(text)),
        }
    }
}

/// Reads a time in RFC 3339.
fn unix_seconds(text: &[u8]) -> Option<Ratio> {
    let time: jiff::Timestamp = str::from_utf8(text).ok()?.parse().ok()?;
    Some(time.as_second().into())
}

fn hexadecimal(text: &[u8]) -> Option<Ratio> {
    let digits = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X"))?;
    // `from_str_radix` would also accept a sign.
    if !digits.iter().all(u8::is_ascii_hexdigit) {
        return None;
    }
    let number = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
    // It goes through the decimal parser, which knows the range of numbers.
    Ratio::parse(number.to_string().as_bytes())
}
