//! The ways in which a request may write a number.

use crate::policy::Ratio;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Notation {
    Decimal,
    /// Also with `0x`.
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
            Self::Timestamp => number.map(Ratio::floor).or_else(|| {
                Some(
                    str::from_utf8(text)
                        .ok()?
                        .parse::<jiff::Timestamp>()
                        .ok()?
                        .as_second()
                        .into(),
                )
            }),
        }
    }
}

fn hexadecimal(text: &[u8]) -> Option<Ratio> {
    let digits = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X"))?;
    let digits = str::from_utf8(digits)
        .ok()
        .filter(|_| digits.iter().all(u8::is_ascii_hexdigit))?;
    // Through the decimal parser, which knows the range of numbers.
    Ratio::parse(u64::from_str_radix(digits, 16).ok()?.to_string().as_bytes())
}
