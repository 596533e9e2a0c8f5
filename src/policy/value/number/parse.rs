//! Reads numbers and durations as people write them.

use std::time::Duration;

use super::Ratio;
use crate::limit::{DAY, HOUR, MINUTE, Millis, SECOND};

impl Ratio {
    /// Reads `12`, `-0.5`, `1_000` or `1e-6`. `None` for anything else, or too large or too fine.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(whole) = str::from_utf8(text)
            .ok()
            .and_then(|text| text.parse::<i64>().ok())
        {
            return Some(whole.into());
        }
        let (sign, text) = match text {
            [b'-', rest @ ..] => (-1, rest),
            [b'+', rest @ ..] => (1, rest),
            _ => (1, text),
        };
        let mut halves = text.splitn(2, |byte| byte.eq_ignore_ascii_case(&b'e'));
        let mantissa = halves
            .next()
            .filter(|digits| digits.iter().any(u8::is_ascii_digit))?;
        let exponent = halves
            .next()
            .map_or(Some(0), |e| str::from_utf8(e).ok()?.parse::<i8>().ok())?;
        let mut num = 0i128;
        let mut places = None;
        for (index, byte) in mantissa.iter().enumerate() {
            let is_digit = |at: usize| mantissa.get(at).is_some_and(u8::is_ascii_digit);
            match byte {
                b'0'..=b'9' => {
                    num = num.checked_mul(10)?.checked_add((byte - b'0').into())?;
                    places = places.map(|places: i32| places + 1);
                }
                b'.' if places.is_none() => places = Some(0),
                b'_' if is_digit(index.wrapping_sub(1)) && is_digit(index + 1) => {}
                _ => return None,
            }
        }
        let shift = i32::from(exponent) - places.unwrap_or(0);
        let power = 10i128.checked_pow(shift.unsigned_abs())?;
        match shift {
            0.. => Self::reduced(sign * num.checked_mul(power)?, 1),
            _ => Self::reduced(sign * num, power),
        }
    }

    /// As [`Self::parse`], and also what only a policy may say: `1,000`, `unlimited`, and a
    /// duration such as `7d`, which gives seconds.
    pub fn parse_literal(text: &str) -> Option<Self> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("unlimited") {
            return Some(Self::UNLIMITED);
        }
        let mut groups = text.split('.').next().unwrap_or(text).split(',');
        let leads = groups
            .next()
            .is_some_and(|first| first.len() <= 3 && !first.starts_with('0'));
        let grouped = leads && groups.all(|group| group.len() == 3);
        let digits = if grouped {
            text.replace(',', "_")
        } else {
            text.into()
        };
        Self::parse(digits.as_bytes()).or_else(|| Self::reduced(parse_duration(text)?.into(), 1000))
    }
}

/// Reads `90s`, `5m`, `1.5h`, `7 days` or `minute`. Up to a hundred years, in whole milliseconds.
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
        "" if unit.len() > 2 => Ratio::from(1),
        digits => Ratio::parse(digits.as_bytes())?,
    };
    count
        .times(length.into())?
        .to_whole()
        .filter(|total| (0..=36_500 * DAY).contains(total))
}

/// A duration in a flag.
pub fn duration_flag(text: &str) -> Result<Duration, &'static str> {
    let millis = if text.trim() == "0" {
        Some(0)
    } else {
        parse_duration(text)
    };
    millis
        .map(|millis| Duration::from_millis(millis as u64))
        .ok_or("expected a duration with its unit, such as 15ms, 10s or 1h")
}
