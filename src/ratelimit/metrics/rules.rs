//! The `ratelimit_service_rate_limit_*` counters of envoyproxy/ratelimit, counted its way.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use metrics::Counter;
use parking_lot::RwLock;

use super::service::ServiceMetrics;

/// The most paths with requests' values. Past this, hits count under their rule's own path.
const MOST_DETAILED: usize = 2000;
/// A longer path with requests' values counts under its rule's own path too.
const LONGEST_PATH: usize = 256;
/// From `0.0.0.0` to `255.255.255.255`.
const ADDRESS_LENGTHS: RangeInclusive<usize> = 7..=15;

/// One descriptor's hits against its limit.
pub struct Tally {
    pub hits: u64,
    /// The count in the window, with these hits.
    pub after: u64,
    pub limit: u64,
    /// The share of the limit past which a hit is near it.
    pub near_ratio: f64,
    /// Whether the rule has `shadow_mode`.
    pub shadow: bool,
}

/// One rule's counters, registered when first needed.
#[derive(Default)]
pub struct RuleCounters(OnceLock<Arc<PathCounters>>);

impl RuleCounters {
    /// Counts `tally` under `detailed_path`, which has values from the request, if the rule asks
    /// for that and there is room. Otherwise it counts under the rule's own `path`.
    pub fn record(
        &self,
        metrics: &ServiceMetrics,
        detailed_rules: &DetailedRules,
        domain: &str,
        path: &str,
        detailed_path: Option<&str>,
        tally: &Tally,
    ) {
        if let Some(detailed_path) = detailed_path
            && let Some(counters) = detailed_rules.counters(metrics, domain, detailed_path)
        {
            counters.add(tally);
            return;
        }
        let register = || PathCounters::register(metrics, &format!("{domain}.{path}"));
        self.0.get_or_init(register).add(tally);
    }
}

/// The counters of paths that have requests' values, by domain and path.
#[derive(Default)]
pub struct DetailedRules(RwLock<HashMap<String, Arc<PathCounters>>>);

impl DetailedRules {
    /// `None` if the path is too long, or is new and there is no room for it.
    fn counters(
        &self,
        metrics: &ServiceMetrics,
        domain: &str,
        path: &str,
    ) -> Option<Arc<PathCounters>> {
        if path.len() > LONGEST_PATH {
            return None;
        }
        let name = format!("{domain}.{path}");
        if let Some(counters) = self.0.read().get(&name) {
            return Some(counters.clone());
        }
        let mut known = self.0.write();
        if known.len() >= MOST_DETAILED {
            return None;
        }
        // Another thread may have added it between the two locks.
        let counters = known
            .entry(name)
            .or_insert_with_key(|name| PathCounters::register(metrics, name));
        Some(counters.clone())
    }
}

/// The five counters that each path has.
struct PathCounters {
    total_hits: Counter,
    within_limit: Counter,
    near_limit: Counter,
    over_limit: Counter,
    shadow_mode: Counter,
}

impl PathCounters {
    /// `name` is the domain and the path, with a dot between them.
    fn register(metrics: &ServiceMetrics, name: &str) -> Arc<Self> {
        let name = escape(name);
        // That service's labels are the first three parts of the dotted name.
        let labels: Vec<_> = ["domain", "key1", "key2"]
            .into_iter()
            .zip(name.split('.'))
            .collect();
        let counter = |series: &'static str| {
            let kind = series.trim_start_matches("ratelimit_service_rate_limit_");
            let dotted = format!("ratelimit.service.rate_limit.{name}.{kind}");
            metrics.counter(series, &labels, &dotted)
        };
        Arc::new(Self {
            total_hits: counter("ratelimit_service_rate_limit_total_hits"),
            within_limit: counter("ratelimit_service_rate_limit_within_limit"),
            near_limit: counter("ratelimit_service_rate_limit_near_limit"),
            over_limit: counter("ratelimit_service_rate_limit_over_limit"),
            shadow_mode: counter("ratelimit_service_rate_limit_shadow_mode"),
        })
    }

    fn add(&self, tally: &Tally) {
        // The hits take the count from `before` to `after`. Of that stretch, the part past the
        // limit is over it, and the part between `near_from` and the limit is near it.
        let after = tally.after;
        let before = after.saturating_sub(tally.hits);
        let near_from = (tally.limit as f32 * tally.near_ratio as f32) as u64;
        let over = after.saturating_sub(tally.limit.max(before));
        let near = after.min(tally.limit).saturating_sub(near_from.max(before));
        increment(&self.total_hits, tally.hits);
        if after <= tally.limit {
            increment(&self.within_limit, tally.hits);
        }
        increment(&self.near_limit, near);
        increment(&self.over_limit, over);
        if tally.shadow {
            increment(&self.shadow_mode, over);
        }
    }
}

/// Adds to a counter, but spares the atomic write when there is nothing to add.
fn increment(counter: &Counter, count: u64) {
    if count > 0 {
        counter.increment(count);
    }
}

/// Turns `:`, `|` and the dots of an IPv4 address into `_`. Otherwise an address would fall into
/// several labels.
fn escape(name: &str) -> String {
    let mut escaped = String::new();
    let mut rest = name;
    while let Some(first) = rest.chars().next() {
        if let Some(address) = leading_address(rest) {
            escaped.push_str(&address.replace('.', "_"));
            rest = &rest[address.len()..];
        } else {
            let is_reserved = first == ':' || first == '|';
            escaped.push(if is_reserved { '_' } else { first });
            rest = &rest[first.len_utf8()..];
        }
    }
    escaped
}

/// The longest IPv4 address that `text` starts with.
fn leading_address(text: &str) -> Option<&str> {
    ADDRESS_LENGTHS
        .rev()
        .filter_map(|length| text.get(..length))
        .find(|start| start.parse::<Ipv4Addr>().is_ok())
}
