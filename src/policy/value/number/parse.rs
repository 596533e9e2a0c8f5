//! Reads numbers and durations as people write them.

use std::time::Duration;

use super::Ratio;
use crate::limit::{DAY, HOUR, MINUTE, Millis, SECOND};

/// The longest duration is a hundred years.
const LONGEST_DURATION: Millis = 36_500 * DAY;

impl Ratio {
    /// Reads `12`, `-0.5`, `1_000` or `1e-6`. Returns `None` for anything else, and for a number
    /// that is too large or too fine.
    pub fn parse(text: &[u8]) -> Option<Self> {
        // A plain integer needs none of the 128-bit arithmetic below.
        if let Ok(text) = str::from_utf8(text)
            && let Ok(whole) = text.parse::<i64>()
        {
            return Some(whole.into());
        }
        let (sign, text) = match text {
            [b'-', rest @ ..] => (-1, rest),
            [b'+', rest @ ..] => (1, rest),
            _ => (1, text),
        };
        let mut halves = text.splitn(2, |byte| byte.eq_ignore_ascii_case(&b'e'));
        let mantissa = Mantissa::parse(halves.next()?)?;
        let exponent = match halves.next() {
            Some(exponent) => str::from_utf8(exponent).ok()?.parse::<i8>().ok()?,
            None => 0,
        };
        let shift = i32::from(exponent) - mantissa.places;
        let power = 10i128.checked_pow(shift.unsigned_abs())?;
        if shift >= 0 {
            Self::reduced(sign * mantissa.digits.checked_mul(power)?, 1)
        } else {
            Self::reduced(sign * mantissa.digits, power)
        }
    }

    /// Reads what [`Self::parse`] does, and also what only a policy may say: `1,000`, `unlimited`,
    /// and a duration such as `7d`, which gives seconds.
    pub fn parse_literal(text: &str) -> Option<Self> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("unlimited") {
            return Some(Self::UNLIMITED);
        }
        let number = if is_grouped_in_thousands(text) {
            Self::parse(text.replace(',', "_").as_bytes())
        } else {
            Self::parse(text.as_bytes())
        };
        number.or_else(|| Self::reduced(parse_duration(text)?.into(), SECOND.into()))
    }
}

/// The part of a number between its sign and its exponent. `12.50` has the digits 1250 and 2 places.
struct Mantissa {
    digits: i128,
    places: i32,
}

impl Mantissa {
    fn parse(text: &[u8]) -> Option<Self> {
        if !text.iter().any(u8::is_ascii_digit) {
            return None;
        }
        let is_digit = |at: usize| text.get(at).is_some_and(u8::is_ascii_digit);
        let mut digits = 0i128;
        let mut places = 0;
        let mut is_past_point = false;
        for (index, byte) in text.iter().enumerate() {
            match byte {
                b'0'..=b'9' => {
                    digits = digits.checked_mul(10)?.checked_add((byte - b'0').into())?;
                    if is_past_point {
                        places += 1;
                    }
                }
                b'.' if !is_past_point => is_past_point = true,
                b'_' if index > 0 && is_digit(index - 1) && is_digit(index + 1) => {}
                _ => return None,
            }
        }
        Some(Self { digits, places })
    }
}

/// Whether the commas before the point separate thousands. In `1,5` or `0,100` the comma may be
/// meant as a decimal point, so those are refused rather than misread.
fn is_grouped_in_thousands(text: &str) -> bool {
    let before_point = text.split('.').next().unwrap_or(text);
    let mut groups = before_point.split(',');
    let first = groups.next().unwrap_or_default();
    first.len() <= 3 && !first.starts_with('0') && groups.all(|group| group.len() == 3)
}

/// Reads `90s`, `5m`, `1.5h`, `7 days` or `minute`. It must be a whole number of milliseconds.
pub fn parse_duration(text: &str) -> Option<Millis> {
    let text = text.trim().to_ascii_lowercase();
    let (count, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
    let length = match unit {
        "ms" | "millisecond" | "milliseconds" => 1,
        "s" | "sec" | "second" | "seconds" => SECOND,
        "m" | "min" | "minute" | "minutes" => MINUTE,
        "h" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7 * DAY,
        _ => return None,
    };
    let count = match count.trim() {
        // `minute` alone is one minute, but a bare `m` or `ms` is no duration.
        "" if unit.len() > 2 => Ratio::from(1),
        digits => Ratio::parse(digits.as_bytes())?,
    };
    let total = count.times(length.into())?.to_whole()?;
    (0..=LONGEST_DURATION).contains(&total).then_some(total)
}

/// Reads a duration on the command line, where zero needs no unit.
pub fn duration_flag(text: &str) -> Result<Duration, &'static str> {
    if text.trim() == "0" {
        return Ok(Duration::ZERO);
    }
    let millis =
        parse_duration(text).ok_or("expected a duration with its unit, such as 15ms, 10s or 1h")?;
    Ok(Duration::from_millis(millis as u64))
}
