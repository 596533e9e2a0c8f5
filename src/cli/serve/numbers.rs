//! Parses the numbers that settings take.

use crate::policy::Ratio;

pub fn count(text: &str, least: i64, most: i64) -> Result<usize, String> {
    let count = Ratio::parse_literal(text)
        .and_then(Ratio::to_whole)
        .filter(|count| (least..=most).contains(count));
    count
        .map(|count| count as usize)
        .ok_or_else(|| format!("expected a whole number from {least} to {most}"))
}

pub fn ratio(text: &str) -> Result<f64, &'static str> {
    text.trim()
        .parse()
        .ok()
        .filter(|ratio| (0.0..=1.0).contains(ratio))
        .ok_or("expected a number from 0 to 1")
}
