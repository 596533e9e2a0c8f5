//! Values as a Go program reads them.

use crate::limit::{DAY, Millis};
use crate::policy::parse_duration;
use crate::text::parse_flag;

/// The prefixes that a number may have, and their bases.
const BASES: [(&str, u32); 5] = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
/// Longer durations than this, about a hundred years, are cut to it.
const LONGEST_DURATION: Millis = 36_500 * DAY;
const NANOSECONDS_IN_A_MILLISECOND: f64 = 1e6;

/// Reads true or false, which Go also lets be written as one letter.
pub fn boolean(text: &str) -> Option<bool> {
    match text.trim() {
        "t" | "T" => Some(true),
        "f" | "F" => Some(false),
        text => parse_flag(text),
    }
}

/// Reads a whole number, in the base that its prefix says.
pub fn integer(text: &str) -> Option<i64> {
    let text = text.to_ascii_lowercase().replace('_', "");
    BASES
        .into_iter()
        .find_map(|(prefix, base)| i64::from_str_radix(text.strip_prefix(prefix)?, base).ok())
}

/// Reads a share. One below 0 means none, and one above 1 means all.
pub fn ratio(text: &str) -> Option<f64> {
    let ratio: f64 = text.parse().ok()?;
    if ratio.is_nan() {
        return Some(0.0);
    }
    Some(ratio.clamp(0.0, 1.0))
}

/// Rewrites a duration as Weir's settings take it.
pub fn duration(text: &str) -> Option<String> {
    Some(format!("{}ms", milliseconds(text)?))
}

/// Reads a duration such as `1h30m` or `150us`, rounding up. One below zero is zero.
pub fn milliseconds(text: &str) -> Option<Millis> {
    let mut rest = text.trim_start_matches(['+', '-']);
    let mut total = 0.0;
    // Zero is the one number that needs no unit.
    while !matches!(rest, "" | "0") {
        let (count, after_count) = rest.split_at(rest.find(char::is_alphabetic)?);
        let unit_end = after_count.find(|c: char| !c.is_alphabetic());
        let (unit, after_unit) = after_count.split_at(unit_end.unwrap_or(after_count.len()));
        total += milliseconds_in(unit)? * count.trim().parse::<f64>().ok()?;
        rest = after_unit;
    }
    if text.starts_with('-') {
        return Some(0);
    }
    // Rounded to nanoseconds first, or the error in a fraction such as 1.1 would be rounded up.
    let nanoseconds = (total * NANOSECONDS_IN_A_MILLISECOND).round();
    let millis = (nanoseconds / NANOSECONDS_IN_A_MILLISECOND).ceil() as Millis;
    Some(millis.clamp(0, LONGEST_DURATION))
}

fn milliseconds_in(unit: &str) -> Option<f64> {
    match unit {
        "ns" => Some(1e-6),
        // These are the micro sign and the Greek letter mu, which look alike.
        "us" | "\u{b5}s" | "\u{3bc}s" => Some(1e-3),
        _ => Some(parse_duration(&format!("1{unit}"))? as f64),
    }
}

/// Rewrites `a:1,b:2` as `a=1` and `b=2`.
pub fn map(text: &str) -> Vec<String> {
    let pairs = text.split(',').filter(|pair| !pair.trim().is_empty());
    pairs.map(|pair| pair.replacen(':', "=", 1)).collect()
}

/// The protocol of a network such as `tcp`, `tcp4` or `udp6`.
pub fn protocol(network: &str) -> Option<String> {
    network.get(.."tcp".len()).map(String::from)
}

/// Go listens on both IPv4 and IPv6 for the wildcard of either, which Weir writes as `*`.
pub fn listening_host(host: &str) -> &str {
    if matches!(host, "" | "0.0.0.0" | "::" | "[::]") {
        "*"
    } else {
        host
    }
}

/// A gRPC target without its resolver.
pub fn grpc_address(target: &str) -> &str {
    target
        .strip_prefix("dns:///")
        .or(target.strip_prefix("passthrough:///"))
        .unwrap_or(target)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_come_in_parts_and_in_any_size() {
        for (text, millis) in [
            ("1h30m", Some(5_400_000)),
            ("1.1s", Some(1100)),
            ("1m.5s", Some(60_500)),
            ("150\u{b5}s", Some(1)),
            ("+2ms", Some(2)),
            ("0", Some(0)),
            ("-5s", Some(0)),
            ("2562047h", Some(36_500 * DAY)),
            ("10", None),
            ("soon", None),
        ] {
            assert_eq!(milliseconds(text), millis, "{text}");
        }
    }
}
