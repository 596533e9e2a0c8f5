//! What every part of the benchmark uses: its error type, progress and figures.

use indicatif::{HumanCount, ProgressBar, ProgressStyle};

pub type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

pub fn progress_bar(length: u64) -> ProgressBar {
    ProgressBar::new(length)
        .with_style(ProgressStyle::with_template("{bar:30} {eta} left  {msg}").unwrap())
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn count(value: f64) -> HumanCount {
    HumanCount((value / 100.0).round() as u64 * 100)
}
