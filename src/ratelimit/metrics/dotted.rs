//! The counters of envoyproxy/ratelimit under their dotted names, for StatsD and `/stats`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use metrics::{Counter, CounterFn};
use parking_lot::{Mutex, RwLock};

pub const RESPONSE_TIME: &str = "ratelimit_server.ShouldRateLimit.response_time";

/// Names that come from a request's unknown domain.
const MOST_UNKNOWN: u64 = 100;
/// Past this many calls between two flushes, only a sample is timed.
const TIMES_WANTED: u64 = 1000;

#[derive(Default)]
pub struct DottedCounters {
    counters: RwLock<BTreeMap<Arc<str>, Arc<AtomicU64>>>,
    unknown_domains: AtomicU64,
    /// `None` if nobody takes them.
    times: Option<Times>,
}

#[derive(Default)]
struct Times {
    calls: AtomicU64,
    /// How many calls are skipped after each that is kept.
    skipped: AtomicU64,
    kept: Mutex<Vec<Duration>>,
}

/// Counts under both of its names.
struct Twin(Counter, Arc<AtomicU64>);

impl CounterFn for Twin {
    fn increment(&self, value: u64) {
        self.0.increment(value);
        self.1.fetch_add(value, Relaxed);
    }

    fn absolute(&self, value: u64) {
        self.0.absolute(value);
        self.1.fetch_max(value, Relaxed);
    }
}

/// Without what would end a name or a line in StatsD's protocol.
pub fn dotted_name(text: &str) -> String {
    text.replace(|c: char| c == ':' || c == '|' || c.is_control(), "_")
}

impl DottedCounters {
    pub fn new(keeps_times: bool) -> Self {
        Self {
            times: keeps_times.then(Times::default),
            ..Self::default()
        }
    }

    fn cell(&self, name: &str) -> Arc<AtomicU64> {
        let known = self.counters.read().get(name).cloned();
        known.unwrap_or_else(|| {
            self.counters
                .write()
                .entry(name.into())
                .or_default()
                .clone()
        })
    }

    /// A counter that adds both to `counter` and to the statistic `name`.
    pub fn join(&self, counter: Counter, name: &str) -> Counter {
        Counter::from_arc(Arc::new(Twin(counter, self.cell(&dotted_name(name)))))
    }

    pub fn count_unknown_domain(&self, domain: &[u8], descriptors: usize) {
        let domain = dotted_name(&String::from_utf8_lossy(&domain[..domain.len().min(128)]));
        let name = format!("ratelimit.service.rate_limit.{domain}.domain_not_found");
        let is_known = self.counters.read().contains_key(&*name);
        if is_known || self.unknown_domains.fetch_add(1, Relaxed) < MOST_UNKNOWN {
            self.cell(&name).fetch_add(descriptors as u64, Relaxed);
        }
    }

    pub fn record_time(&self, took: Duration) {
        let Some(times) = &self.times else { return };
        if times
            .calls
            .fetch_add(1, Relaxed)
            .is_multiple_of(times.skipped.load(Relaxed) + 1)
        {
            let mut kept = times.kept.lock();
            if (kept.len() as u64) < 2 * TIMES_WANTED {
                kept.push(took);
            }
        }
    }

    /// The times since the last call, and the share of all calls that they stand for.
    pub fn take_times(&self) -> (Vec<Duration>, f64) {
        let Some(times) = &self.times else {
            return (Vec::new(), 1.0);
        };
        let kept = std::mem::take(&mut *times.kept.lock());
        let calls = times.calls.swap(0, Relaxed);
        times.skipped.store(calls / TIMES_WANTED, Relaxed);
        let share = kept.len() as f64 / calls.max(1) as f64;
        (kept, share)
    }

    /// In the order of their names.
    pub fn counters(&self) -> Vec<(Arc<str>, u64)> {
        self.counters
            .read()
            .iter()
            .map(|(name, cell)| (name.clone(), cell.load(Relaxed)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_cannot_grow_the_names_or_the_times_without_bound() {
        let dotted = DottedCounters::new(true);
        for (kept, share) in [(2000, 0.2), (910, 0.091)] {
            for call in 0..10_000 {
                dotted.record_time(Duration::ZERO);
                dotted.count_unknown_domain(format!("a:1|c\n{call}").as_bytes(), 1);
            }
            assert_eq!(dotted.take_times(), (vec![Duration::ZERO; kept], share));
        }
        let counters = dotted.counters();
        assert_eq!(counters.len(), 100);
        assert_eq!(
            counters[0],
            (
                "ratelimit.service.rate_limit.a_1_c_0.domain_not_found".into(),
                2
            )
        );
    }
}
