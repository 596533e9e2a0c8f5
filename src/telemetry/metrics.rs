//! The Prometheus registry of one engine.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::help::{COUNTERS, DECISION_DURATION, GAUGES};

/// The upper bounds of every histogram's buckets.
const BUCKET_SECONDS: [f64; 14] = [
    2e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.02, 0.1,
];

/// The `metrics` crate asks for this with every series. Nothing of it is published.
const METADATA: Metadata<'static> = Metadata::new("weir", Level::INFO, None);

/// A handle to a registry, which its clones share. It is not the process's global one, so two
/// engines in one process count apart.
#[derive(Clone)]
pub struct Metrics(Arc<Registry>);

/// What the clones of [`Metrics`] share.
struct Registry {
    recorder: PrometheusRecorder,
    /// This is kept at hand, so that a decision need not look it up.
    decision_duration: Histogram,
}

/// What names one series in the registry.
fn key(name: &'static str, labels: &[(&'static str, &str)]) -> Key {
    // The exporter takes a backslash for the start of an escape, so each must come doubled.
    let labels: Vec<_> = labels
        .iter()
        .map(|(name, value)| Label::new(*name, value.replace('\\', r"\\")))
        .collect();
    Key::from_parts(name, labels)
}

/// Gives the recorder every metric's help text.
fn describe(recorder: &PrometheusRecorder) {
    for help in COUNTERS {
        recorder.describe_counter(help.metric.into(), None, help.text.into());
    }
    for help in GAUGES {
        recorder.describe_gauge(help.metric.into(), None, help.text.into());
    }
    let help = DECISION_DURATION;
    recorder.describe_histogram(help.metric.into(), None, help.text.into());
}

impl Default for Metrics {
    fn default() -> Self {
        // Setting the buckets fails only if there are none.
        let recorder = PrometheusBuilder::new()
            .set_buckets(&BUCKET_SECONDS)
            .unwrap_or_default()
            .build_recorder();
        describe(&recorder);
        let decision_duration =
            recorder.register_histogram(&key(DECISION_DURATION.metric, &[]), &METADATA);
        let metrics = Self(Arc::new(Registry {
            recorder,
            decision_duration,
        }));
        metrics.add_first_series();
        metrics
    }
}

impl Metrics {
    /// Adds the series that are there before anything has happened.
    fn add_first_series(&self) {
        self.set(
            "weir_build_info",
            &[("version", env!("CARGO_PKG_VERSION"))],
            1,
        );
        // A counter that first appears above zero hides its first rise from `rate`.
        for name in [
            "weir_save_failures_total",
            "weir_usage_events_dropped_total",
            "weir_records_total",
            "weir_records_undelivered_total",
        ] {
            self.counter(name, &[]).increment(0);
        }
        for result in ["success", "failure"] {
            let labels = [("result", result)];
            self.counter("weir_policy_reloads_total", &labels)
                .increment(0);
            self.counter("weir_deliveries_total", &labels).increment(0);
        }
        self.set("weir_ledger_healthy", &[], 1);
        self.set("weir_delivery_lag_seconds", &[], 0);
    }

    /// Finds or adds a counter. That allocates, so the path of a decision keeps the handle, or
    /// uses [`super::DomainMetrics`].
    pub fn counter(&self, name: &'static str, labels: &[(&'static str, &str)]) -> Counter {
        self.0
            .recorder
            .register_counter(&key(name, labels), &METADATA)
    }

    /// Adds one to a counter.
    pub fn count(&self, name: &'static str, labels: &[(&'static str, &str)]) {
        self.counter(name, labels).increment(1);
    }

    /// Sets a gauge.
    pub fn set(&self, name: &'static str, labels: &[(&'static str, &str)], value: usize) {
        self.0
            .recorder
            .register_gauge(&key(name, labels), &METADATA)
            .set(value as f64);
    }

    /// Counts a call or connection that was turned away before any decision.
    pub fn count_refused_request(&self, reason: &str) {
        self.count("weir_requests_refused_total", &[("reason", reason)]);
    }

    /// Finds or adds a histogram of seconds.
    pub fn histogram(&self, name: &'static str, labels: &[(&'static str, &str)]) -> Histogram {
        self.0
            .recorder
            .register_histogram(&key(name, labels), &METADATA)
    }

    /// Records how long a decision took.
    pub fn record_decision(&self, took: Duration) {
        self.0.decision_duration.record(took);
    }

    /// Folds recorded times into their buckets. Without this they would pile up between scrapes.
    pub fn upkeep(&self) {
        self.0.recorder.handle().run_upkeep();
    }

    /// Every series, in Prometheus's text format.
    pub fn render(&self) -> String {
        self.0.recorder.handle().render()
    }
}
