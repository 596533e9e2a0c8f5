//! Values as a Go program reads them.

use crate::limit::{DAY, Millis};
use crate::policy::parse_duration;
use crate::text::parse_flag;

pub fn boolean(text: &str) -> Option<bool> {
    match text.trim() {
        "t" | "T" => Some(true),
        "f" | "F" => Some(false),
        text => parse_flag(text),
    }
}

pub fn integer(text: &str) -> Option<i64> {
    let text = text.to_ascii_lowercase().replace('_', "");
    let in_base = |(prefix, base)| i64::from_str_radix(text.strip_prefix(prefix)?, base).ok();
    [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)]
        .into_iter()
        .find_map(in_base)
}

/// A share beyond 0 or 1 means none or all.
pub fn ratio(text: &str) -> Option<f64> {
    text.parse::<f64>().ok().map(|ratio| {
        if ratio.is_nan() {
            0.0
        } else {
            ratio.clamp(0.0, 1.0)
        }
    })
}

/// Reads `1h30m` or `150us`, rounding up. One below zero is zero.
pub fn milliseconds(text: &str) -> Option<Millis> {
    let mut rest = text.trim_start_matches(['+', '-']);
    let mut total = 0.0;
    while !matches!(rest, "" | "0") {
        let (count, after) = rest.split_at(rest.find(char::is_alphabetic)?);
        let (unit, after) = after.split_at(
            after
                .find(|c: char| !c.is_alphabetic())
                .unwrap_or(after.len()),
        );
        let length = match unit {
            "ns" => 1e-6,
            "us" | "\u{b5}s" | "\u{3bc}s" => 1e-3,
            _ => parse_duration(&format!("1{unit}"))? as f64,
        };
        rest = after;
        total += length * count.trim().parse::<f64>().ok()?;
    }
    let millis = ((total * 1e6).round() / 1e6).ceil() as Millis;
    Some(if text.starts_with('-') {
        0
    } else {
        millis.clamp(0, 36_500 * DAY)
    })
}

/// `a:1,b:2` as `a=1` and `b=2`.
pub fn map(text: &str) -> Vec<String> {
    let pairs = text.split(',').filter(|pair| !pair.trim().is_empty());
    pairs.map(|pair| pair.replacen(':', "=", 1)).collect()
}

/// Go listens on both IPv4 and IPv6 for the wildcard of either.
pub fn listening_host(host: &str) -> &str {
    if matches!(host, "" | "0.0.0.0" | "::" | "[::]") {
        "*"
    } else {
        host
    }
}

/// A gRPC target without its resolver.
pub fn grpc_address(target: &str) -> &str {
    let prefixes = ["dns:///", "passthrough:///"];
    prefixes
        .iter()
        .find_map(|prefix| target.strip_prefix(prefix))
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
