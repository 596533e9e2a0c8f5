//! Parses the numbers that settings take.

use crate::policy::Ratio;

/// Reads a whole number from `least` to `most`, which may be written as in a policy.
pub fn count(text: &str, least: i64, most: i64) -> Result<usize, String> {
    match Ratio::parse_literal(text).and_then(Ratio::to_whole) {
        Some(count) if (least..=most).contains(&count) => Ok(count as usize),
        _ => Err(format!("expected a whole number from {least} to {most}")),
    }
}

/// Reads a share, from 0 to 1.
pub fn ratio(text: &str) -> Result<f64, &'static str> {
    match text.trim().parse() {
        Ok(ratio) if (0.0..=1.0).contains(&ratio) => Ok(ratio),
        _ => Err("expected a number from 0 to 1"),
    }
}
