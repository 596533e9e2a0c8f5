//! The log of administrative changes.

use crate::limiter::Limiter;

/// It has a target of its own, which is logged at every `--log-level`.
pub fn log_change(limiter: &Limiter, action: &str, domain: &str, subject: &str, change: &str) {
    limiter
        .metrics
        .count("weir_admin_changes_total", &[("action", action)]);
    tracing::info!(target: "weir::audit", action, domain, subject, change, "administrative change");
}
