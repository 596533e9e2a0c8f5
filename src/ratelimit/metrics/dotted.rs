//! The counters of envoyproxy/ratelimit under their dotted names, for StatsD and `/stats`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use metrics::{Counter, CounterFn};
use parking_lot::{Mutex, RwLock};

/// The name of the timer for `ShouldRateLimit`.
pub const RESPONSE_TIME: &str = "ratelimit_server.ShouldRateLimit.response_time";

/// Requests can name any domain, so only this many unknown ones get a counter.
const MOST_UNKNOWN_DOMAINS: u64 = 100;
/// An unknown domain is cut to this many bytes.
const LONGEST_UNKNOWN_DOMAIN: usize = 128;
/// Past this many calls between two flushes, only a sample is timed.
const TIMES_WANTED: u64 = 1000;
/// The sample is sized by the previous interval, so a sudden rush needs a bound of its own.
const MOST_TIMES: u64 = 2 * TIMES_WANTED;

/// Counters by their dotted names, and the response times since the last flush.
#[derive(Default)]
pub struct DottedCounters {
    counters: RwLock<BTreeMap<Arc<str>, Arc<AtomicU64>>>,
    /// How often an unknown domain has asked for a counter.
    unknown_domains: AtomicU64,
    /// `None` if nobody takes them.
    times: Option<Times>,
}

/// A sample of the response times since they were last taken.
#[derive(Default)]
struct Times {
    /// All the calls, kept or not.
    calls: AtomicU64,
    /// How many calls are skipped after each that is kept.
    skipped: AtomicU64,
    kept: Mutex<Vec<Duration>>,
}

/// Counts under both of its names.
struct Twin {
    prometheus: Counter,
    dotted: Arc<AtomicU64>,
}

impl CounterFn for Twin {
    fn increment(&self, value: u64) {
        self.prometheus.increment(value);
        self.dotted.fetch_add(value, Relaxed);
    }

    fn absolute(&self, value: u64) {
        self.prometheus.absolute(value);
        self.dotted.fetch_max(value, Relaxed);
    }
}

/// Replaces the characters that would end a name or a line in StatsD's protocol.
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

    /// The counter called `name`, which is added if it is new.
    fn cell(&self, name: &str) -> Arc<AtomicU64> {
        if let Some(cell) = self.counters.read().get(name) {
            return cell.clone();
        }
        let mut counters = self.counters.write();
        counters.entry(name.into()).or_default().clone()
    }

    /// A counter that adds both to `counter` and to the dotted counter `name`.
    pub fn join(&self, counter: Counter, name: &str) -> Counter {
        Counter::from_arc(Arc::new(Twin {
            prometheus: counter,
            dotted: self.cell(&dotted_name(name)),
        }))
    }

    /// Counts the descriptors of a request whose domain is not loaded.
    pub fn count_unknown_domain(&self, domain: &[u8], descriptors: usize) {
        let domain = &domain[..domain.len().min(LONGEST_UNKNOWN_DOMAIN)];
        let domain = dotted_name(&String::from_utf8_lossy(domain));
        let name = format!("ratelimit.service.rate_limit.{domain}.domain_not_found");
        let is_known = self.counters.read().contains_key(&*name);
        if is_known || self.unknown_domains.fetch_add(1, Relaxed) < MOST_UNKNOWN_DOMAINS {
            self.cell(&name).fetch_add(descriptors as u64, Relaxed);
        }
    }

    /// Counts one call, and keeps its time if it falls in the sample.
    pub fn record_time(&self, took: Duration) {
        let Some(times) = &self.times else { return };
        let call = times.calls.fetch_add(1, Relaxed);
        if call.is_multiple_of(times.skipped.load(Relaxed) + 1) {
            let mut kept = times.kept.lock();
            if (kept.len() as u64) < MOST_TIMES {
                kept.push(took);
            }
        }
    }

    /// Takes the times that were kept, with the share of all calls that they are.
    pub fn take_times(&self) -> (Vec<Duration>, f64) {
        let Some(times) = &self.times else {
            return (Vec::new(), 1.0);
        };
        let kept = std::mem::take(&mut *times.kept.lock());
        let calls = times.calls.swap(0, Relaxed);
        // The next interval is expected to be as busy as this one.
        times.skipped.store(calls / TIMES_WANTED, Relaxed);
        let share = kept.len() as f64 / calls.max(1) as f64;
        (kept, share)
    }

    /// Each counter's name and value, in the order of the names.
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
