//! The `ratelimit_service_rate_limit_*` counters of envoyproxy/ratelimit, counted its way.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use metrics::Counter;
use parking_lot::RwLock;

use super::service::ServiceMetrics;

/// Label sets that may hold requests' values. Past this, hits count under their rule's own path.
const MOST_DETAILED: usize = 2000;
const LONGEST_PATH: usize = 256;

const NAMES: [&str; 5] = [
    "ratelimit_service_rate_limit_total_hits",
    "ratelimit_service_rate_limit_within_limit",
    "ratelimit_service_rate_limit_near_limit",
    "ratelimit_service_rate_limit_over_limit",
    "ratelimit_service_rate_limit_shadow_mode",
];

type Handles = Arc<[Counter; 5]>;

#[derive(Default)]
pub struct DetailedRules(RwLock<HashMap<String, Handles>>);

/// One rule's counters, registered when first needed.
#[derive(Default)]
pub struct RuleCounters(OnceLock<Handles>);

/// One descriptor's hits against its limit.
pub struct Tally {
    pub hits: u64,
    pub after: u64,
    pub limit: u64,
    pub near_ratio: f64,
    pub shadow: bool,
}

/// That service's labels are the first three parts of a dotted name, so an IPv4 address, `:` and
/// `|` are first turned into `_`.
fn register(metrics: &ServiceMetrics, dotted: &str) -> Handles {
    let mut name = String::new();
    let mut rest = dotted;
    while let Some(first) = rest.chars().next() {
        let is_address = |length: &usize| {
            rest.get(..*length)
                .is_some_and(|s| s.parse::<std::net::Ipv4Addr>().is_ok())
        };
        let length = (7..=15).rev().find(is_address);
        name.push_str(&match length {
            Some(length) => rest[..length].replace('.', "_"),
            None => first.to_string().replace([':', '|'], "_"),
        });
        rest = &rest[length.unwrap_or(first.len_utf8())..];
    }
    let labels: Vec<_> = ["domain", "key1", "key2"]
        .into_iter()
        .zip(name.split('.'))
        .collect();
    Arc::new(NAMES.map(|counter| {
        let kind = counter.trim_start_matches("ratelimit_service_rate_limit_");
        metrics.counter(
            counter,
            &labels,
            &format!("ratelimit.service.rate_limit.{name}.{kind}"),
        )
    }))
}

impl RuleCounters {
    /// `detailed` is the rule's path with values from the request, if the rule asks for them.
    pub fn record(
        &self,
        metrics: &ServiceMetrics,
        known: &DetailedRules,
        domain: &str,
        path: &str,
        detailed: Option<&str>,
        tally: &Tally,
    ) {
        let detailed = detailed
            .filter(|path| path.len() <= LONGEST_PATH)
            .and_then(|path| {
                let known = &known.0;
                let name = format!("{domain}.{path}");
                let found = known.read().get(&name).cloned();
                found.or_else(|| {
                    let mut known = known.write();
                    (known.len() < MOST_DETAILED).then(|| {
                        known
                            .entry(name)
                            .or_insert_with_key(|name| register(metrics, name))
                            .clone()
                    })
                })
            });
        let own = || {
            self.0
                .get_or_init(|| register(metrics, &format!("{domain}.{path}")))
        };
        let handles = detailed.as_ref().unwrap_or_else(|| own());

        let Tally {
            hits,
            after,
            limit,
            near_ratio,
            shadow,
        } = *tally;
        let before = after.saturating_sub(hits);
        let near_from = (limit as f32 * near_ratio as f32) as u64;
        let over = after.saturating_sub(limit.max(before));
        let near = after.min(limit).saturating_sub(near_from.max(before));
        let counts = [
            hits,
            if after > limit { 0 } else { hits },
            near,
            over,
            if shadow { over } else { 0 },
        ];
        handles
            .iter()
            .zip(counts)
            .filter(|(_, count)| *count > 0)
            .for_each(|(handle, count)| handle.increment(count));
    }
}
