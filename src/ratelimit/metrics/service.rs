//! What envoyproxy/ratelimit counts for the whole service.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use metrics::{Counter, Histogram};

use super::dotted::DottedCounters;
use crate::telemetry::Metrics;

/// What happens to the service as a whole, and has a counter of its own.
#[derive(Clone, Copy)]
pub enum ServiceEvent {
    /// A configuration was put in force.
    LoadSuccess,
    /// A configuration was refused.
    LoadError,
    /// A call was answered with an error.
    ServiceError,
    /// A decision was made without Redis.
    RedisError,
    /// `--shadow` let a refused request through.
    GlobalShadow,
}

/// That service's metrics, other than those of a rule. They count nothing until they are enabled, so
/// that those who never used that service do not see its names.
pub struct ServiceMetrics {
    registry: Metrics,
    is_enabled: AtomicBool,
    calls: OnceLock<Calls>,
    /// Set only if StatsD or the debug port is there to read them.
    dotted: OnceLock<Arc<DottedCounters>>,
}

/// The metrics of `ShouldRateLimit`, kept so that no call has to look them up.
struct Calls {
    count: Counter,
    latency: Histogram,
}

impl ServiceMetrics {
    pub fn new(registry: Metrics) -> Self {
        Self {
            registry,
            is_enabled: false.into(),
            calls: OnceLock::new(),
            dotted: OnceLock::new(),
        }
    }

    pub fn enable(&self) {
        self.is_enabled.store(true, Relaxed);
    }

    /// Also counts under the dotted names. Call it before any request, since a counter that exists
    /// by then never gets one.
    pub fn enable_dotted(&self, keeps_times: bool) {
        self.dotted
            .get_or_init(|| Arc::new(DottedCounters::new(keeps_times)));
        self.enable();
    }

    pub fn dotted(&self) -> Option<&Arc<DottedCounters>> {
        self.dotted.get()
    }

    /// A counter that also has a `dotted` name.
    pub(super) fn counter(
        &self,
        name: &'static str,
        labels: &[(&'static str, &str)],
        dotted: &str,
    ) -> Counter {
        let counter = self.registry.counter(name, labels);
        match self.dotted() {
            Some(counters) => counters.join(counter, dotted),
            None => counter,
        }
    }

    pub fn count(&self, event: ServiceEvent) {
        if !self.is_enabled.load(Relaxed) {
            return;
        }
        let counter = match event {
            ServiceEvent::LoadSuccess => self.event_counter(
                "ratelimit_service_config_load_success",
                "config_load_success",
            ),
            ServiceEvent::LoadError => {
                self.event_counter("ratelimit_service_config_load_error", "config_load_error")
            }
            ServiceEvent::GlobalShadow => {
                self.event_counter("ratelimit_service_global_shadow_mode", "global_shadow_mode")
            }
            ServiceEvent::ServiceError => self.error_counter("service_error"),
            ServiceEvent::RedisError => self.error_counter("redis_error"),
        };
        counter.increment(1);
    }

    fn event_counter(&self, name: &'static str, dotted_ending: &str) -> Counter {
        self.counter(name, &[], &format!("ratelimit.service.{dotted_ending}"))
    }

    fn error_counter(&self, kind: &str) -> Counter {
        self.counter(
            "ratelimit_service_should_rate_limit_error",
            &[("err_type", kind)],
            &format!("ratelimit.service.call.should_rate_limit.{kind}"),
        )
    }

    /// Counts a request for a domain that is not loaded. This counter has only a dotted name.
    pub fn count_unknown_domain(&self, domain: &[u8], descriptors: usize) {
        if let Some(dotted) = self.dotted() {
            dotted.count_unknown_domain(domain, descriptors);
        }
    }

    /// Counts and times one call of `ShouldRateLimit`.
    pub fn record_call(&self, took: Duration) {
        if !self.is_enabled.load(Relaxed) {
            return;
        }
        let calls = self.calls.get_or_init(|| {
            let labels = [("grpc_method", "ShouldRateLimit")];
            let dotted = "ratelimit_server.ShouldRateLimit.total_requests";
            Calls {
                count: self.counter("ratelimit_service_total_requests", &labels, dotted),
                latency: self
                    .registry
                    .histogram("ratelimit_service_response_time_seconds", &labels),
            }
        });
        calls.count.increment(1);
        calls.latency.record(took);
        if let Some(dotted) = self.dotted() {
            dotted.record_time(took);
        }
    }
}
