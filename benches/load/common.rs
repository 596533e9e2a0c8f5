//! What every part of the benchmark uses: its error type, progress and figures.

use indicatif::{HumanCount, ProgressBar, ProgressStyle};

/// A result whose error ends the benchmark.
pub type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {eta} left  {msg}").unwrap();
    ProgressBar::new(length).with_style(style)
}

/// The middle value, or the higher of the two in the middle. There must be at least one.
pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Rounds a rate for display, as in `86,300`.
pub fn to_nearest_hundred(value: f64) -> HumanCount {
    HumanCount((value / 100.0).round() as u64 * 100)
}
