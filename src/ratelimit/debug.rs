//! The pages of envoyproxy/ratelimit's debug port.

use super::file::{Descriptors, Outline};
use super::metrics::ServiceMetrics;

/// The page at `/`.
pub const INDEX: &str =
    "/rlconfig: the rules of the descriptors files\n/stats: the counters that StatsD gets\n";

/// One domain's part of `/rlconfig`, which has a line for each rule.
pub fn rlconfig(rules: &Descriptors) -> String {
    let mut text = String::new();
    for (path, outline) in rules.paths.iter().zip(&rules.outlines) {
        // A line break in a key or a value would pass for another rule.
        let name = format!("{}.{path}", rules.domain).replace(char::is_control, "_");
        text += &format!("{name}: {}\n", describe(outline));
    }
    text
}

fn describe(outline: &Outline) -> String {
    let mut text = match outline.rate {
        Some(rate) => {
            let unit = rate.unit.name().to_uppercase();
            format!("unit={unit} requests_per_unit={}", rate.requests)
        }
        None => "unit=UNKNOWN requests_per_unit=0".into(),
    };
    text += &format!(", shadow_mode: {}", outline.shadow);
    text += &format!(", quota_mode: {}", outline.quota);
    if let Some(rate) = outline.rate
        && rate.multiplier > 1
    {
        text += &format!(", unit_multiplier: {}", rate.multiplier);
    }
    text
}

/// The page at `/stats`, which has a line for each counter that StatsD would get.
pub fn stats(metrics: &ServiceMetrics) -> String {
    let mut text = String::new();
    if let Some(dotted) = metrics.dotted() {
        for (name, value) in dotted.counters() {
            text += &format!("{name}: {value}\n");
        }
    }
    text
}
