//! The Prometheus registry of one engine.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

const SECONDS: [f64; 14] = [
    2e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.02, 0.1,
];

const COUNTERS: &[(&str, &str)] = &[
    (
        "weir_decisions_total",
        "Decisions by result: allowed, limited, rejected or shadow.",
    ),
    ("weir_cost_charged_total", "Cost charged, in whole units."),
    (
        "weir_cost_refunded_total",
        "Cost given back on settling, in whole units.",
    ),
    (
        "weir_limit_refusals_total",
        "Requests that a limit refused.",
    ),
    (
        "weir_near_limit_total",
        "Admitted requests that left a limit nearly used up.",
    ),
    (
        "weir_shadow_refusals_total",
        "Requests that a limit in shadow mode would have refused.",
    ),
    ("weir_bans_total", "Bans that have begun."),
    (
        "weir_overage_total",
        "What was drawn beyond a balance, in whole units.",
    ),
    (
        "weir_overage_refunded_total",
        "Overage given back on settling, in whole units.",
    ),
    (
        "weir_unmatched_requests_total",
        "Requests that no route or rule matched.",
    ),
    (
        "weir_undeclared_attributes_total",
        "Attributes and measures that the policy does not declare.",
    ),
    (
        "weir_unknown_domain_requests_total",
        "Requests for a domain that has no policy.",
    ),
    ("weir_receipts_total", "Receipts brought back, by result."),
    (
        "weir_confirmations_total",
        "Confirmation tokens brought back, by result.",
    ),
    (
        "weir_retries_total",
        "Retries that were recognised by their request id and not charged.",
    ),
    (
        "weir_store_failures_total",
        "Calls that the store could not serve, by reason.",
    ),
    (
        "weir_store_backlog_dropped_total",
        "Calls that were answered without Redis, and will never reach it.",
    ),
    (
        "weir_policy_reloads_total",
        "Attempts to reload the policies, by result.",
    ),
    (
        "weir_certificate_reloads_total",
        "Attempts to reload the TLS certificates, by result.",
    ),
    (
        "weir_save_failures_total",
        "Failed attempts to write the data folder.",
    ),
    (
        "weir_requests_refused_total",
        "Calls and connections refused for passing a stated limit or being malformed.",
    ),
    (
        "weir_usage_events_dropped_total",
        "Events dropped because a subscriber was too slow.",
    ),
    (
        "weir_refusal_records_dropped_total",
        "Refusals left out of the 24-hour counts.",
    ),
    (
        "weir_records_total",
        "Records that this replica has put on the ledger's stream.",
    ),
    (
        "weir_records_undelivered_total",
        "Records that --max-records dropped before their delivery.",
    ),
    (
        "weir_ledger_overflow_total",
        "Requests counted as (others), because the ledger has max_subjects.",
    ),
    (
        "weir_deliveries_total",
        "Attempts to post records to the webhook, by result.",
    ),
    (
        "weir_admin_changes_total",
        "Changes made through the administration API.",
    ),
];

const GAUGES: &[(&str, &str)] = &[
    ("weir_build_info", "Always 1, labelled with the version."),
    ("weir_live_keys", "Counters held in this process's memory."),
    (
        "weir_live_marks",
        "Used receipts, tokens and request ids held in this process's memory.",
    ),
    ("weir_max_marks", "The value of --max-marks."),
    (
        "weir_orphaned_settings",
        "Run-time overrides and switches that the policies no longer give any effect.",
    ),
    ("weir_max_keys", "The value of --max-keys."),
    (
        "weir_store_healthy",
        "0 while saving or Redis is failing, and just after any fallback.",
    ),
    (
        "weir_store_backlog",
        "Changes that have yet to reach Redis.",
    ),
    (
        "weir_policy_valid",
        "0 while the latest policy is refused and an older one is in force.",
    ),
    (
        "weir_ledger_healthy",
        "0 while the ledger cannot be written or kept.",
    ),
    (
        "weir_delivery_lag_seconds",
        "The age of the oldest record that awaits delivery.",
    ),
    ("weir_overrides", "Overrides and switches set at run time."),
    ("weir_connections", "Open connections."),
    ("weir_usage_subscribers", "Open usage streams."),
];

#[derive(Clone)]
pub struct Metrics(Arc<Registry>);

struct Registry {
    recorder: PrometheusRecorder,
    latency: Histogram,
}

const METADATA: Metadata<'static> = Metadata::new("weir", Level::INFO, None);

fn key(name: &'static str, labels: &[(&'static str, &str)]) -> Key {
    // The exporter takes a backslash for the start of an escape, so each must come doubled.
    let label =
        |(name, value): &(&'static str, &str)| Label::new(*name, value.replace('\\', r"\\"));
    Key::from_parts(name, labels.iter().map(label).collect::<Vec<_>>())
}

impl Default for Metrics {
    fn default() -> Self {
        let builder = PrometheusBuilder::new()
            .set_buckets(&SECONDS)
            .unwrap_or_default();
        let recorder = builder.build_recorder();
        COUNTERS.iter().for_each(|(name, help)| {
            recorder.describe_counter((*name).into(), None, (*help).into())
        });
        GAUGES
            .iter()
            .for_each(|(name, help)| recorder.describe_gauge((*name).into(), None, (*help).into()));
        let latency = "weir_decision_duration_seconds";
        recorder.describe_histogram(
            latency.into(),
            None,
            "Time from a call's message to its answer.".into(),
        );
        let metrics = Self(Arc::new(Registry {
            latency: recorder.register_histogram(&key(latency, &[]), &METADATA),
            recorder,
        }));
        metrics.set(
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
            metrics.counter(name, &[]).increment(0);
        }
        for result in ["success", "failure"] {
            metrics
                .counter("weir_policy_reloads_total", &[("result", result)])
                .increment(0);
            metrics
                .counter("weir_deliveries_total", &[("result", result)])
                .increment(0);
        }
        metrics.set("weir_ledger_healthy", &[], 1);
        metrics.set("weir_delivery_lag_seconds", &[], 0);
        metrics
    }
}

impl Metrics {
    /// A look-up; hot paths keep the handle or use [`super::DomainMetrics`].
    pub fn counter(&self, name: &'static str, labels: &[(&'static str, &str)]) -> Counter {
        self.0
            .recorder
            .register_counter(&key(name, labels), &METADATA)
    }

    pub fn count(&self, name: &'static str, labels: &[(&'static str, &str)]) {
        self.counter(name, labels).increment(1);
    }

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

    pub fn histogram(&self, name: &'static str, labels: &[(&'static str, &str)]) -> Histogram {
        self.0
            .recorder
            .register_histogram(&key(name, labels), &METADATA)
    }

    pub fn record_decision(&self, took: Duration) {
        self.0.latency.record(took);
    }

    /// Folds recorded times into their buckets. Without this they would pile up between scrapes.
    pub fn upkeep(&self) {
        self.0.recorder.handle().run_upkeep();
    }

    pub fn render(&self) -> String {
        self.0.recorder.handle().render()
    }
}
