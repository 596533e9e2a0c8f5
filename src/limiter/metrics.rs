//! Answers a scrape.

use super::Limiter;
use crate::counters::CounterStore;

/// The metrics as Prometheus reads them. Decisions count in cells of their own, and the stores keep
/// their own figures, so those are copied to the registry first.
pub fn render(limiter: &Limiter) -> String {
    let Limiter {
        metrics, stores, ..
    } = limiter;
    limiter.catalog.publish_metrics();
    metrics
        .counter("weir_unknown_domain_requests_total", &[])
        .absolute(limiter.unknown_domains.requests());
    let counters = stores.counters.status();
    metrics.set("weir_live_keys", &[], counters.live_keys);
    metrics.set("weir_live_marks", &[], counters.live_marks);
    metrics.set("weir_store_backlog", &[], counters.backlog);
    metrics
        .counter("weir_store_backlog_dropped_total", &[])
        .absolute(counters.backlog_dropped);
    metrics.set("weir_overrides", &[], stores.overrides.table.len());
    metrics.set(
        "weir_store_healthy",
        &[],
        stores.backend.trouble().is_none().into(),
    );
    metrics.set(
        "weir_usage_subscribers",
        &[],
        limiter.engine.observers.hub.subscribers(),
    );
    metrics.render()
}
