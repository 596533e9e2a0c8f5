//! What Prometheus is told about each metric.

/// The `# HELP` line of a metric.
pub struct Help {
    pub metric: &'static str,
    pub text: &'static str,
}

pub const COUNTERS: &[Help] = &[
    Help {
        metric: "weir_decisions_total",
        text: "Decisions by result: allowed, limited, rejected or shadow.",
    },
    Help {
        metric: "weir_cost_charged_total",
        text: "Cost charged, in whole units.",
    },
    Help {
        metric: "weir_cost_refunded_total",
        text: "Cost given back on settling, in whole units.",
    },
    Help {
        metric: "weir_limit_refusals_total",
        text: "Requests that a limit refused.",
    },
    Help {
        metric: "weir_near_limit_total",
        text: "Admitted requests that left a limit nearly used up.",
    },
    Help {
        metric: "weir_shadow_refusals_total",
        text: "Requests that a limit in shadow mode would have refused.",
    },
    Help {
        metric: "weir_bans_total",
        text: "Bans that have begun.",
    },
    Help {
        metric: "weir_overage_total",
        text: "What was drawn beyond a balance, in whole units.",
    },
    Help {
        metric: "weir_overage_refunded_total",
        text: "Overage given back on settling, in whole units.",
    },
    Help {
        metric: "weir_unmatched_requests_total",
        text: "Requests that no route or rule matched.",
    },
    Help {
        metric: "weir_undeclared_attributes_total",
        text: "Attributes and measures that the policy does not declare.",
    },
    Help {
        metric: "weir_unknown_domain_requests_total",
        text: "Requests for a domain that has no policy.",
    },
    Help {
        metric: "weir_receipts_total",
        text: "Receipts brought back, by result.",
    },
    Help {
        metric: "weir_estimates_total",
        text: "Charges that rest on an estimate, by cause: cut, unreadable, absent or unsettled.",
    },
    Help {
        metric: "weir_confirmations_total",
        text: "Confirmation tokens brought back, by result.",
    },
    Help {
        metric: "weir_retries_total",
        text: "Retries that were recognised by their request id and not charged.",
    },
    Help {
        metric: "weir_store_failures_total",
        text: "Calls that the store could not serve, by reason.",
    },
    Help {
        metric: "weir_store_backlog_dropped_total",
        text: "Calls that were answered without Redis, and will never reach it.",
    },
    Help {
        metric: "weir_policy_reloads_total",
        text: "Attempts to reload the policies, by result.",
    },
    Help {
        metric: "weir_certificate_reloads_total",
        text: "Attempts to reload the TLS certificates, by result.",
    },
    Help {
        metric: "weir_save_failures_total",
        text: "Failed attempts to write the data folder.",
    },
    Help {
        metric: "weir_requests_refused_total",
        text: "Calls and connections refused for passing a stated limit or being malformed.",
    },
    Help {
        metric: "weir_usage_events_dropped_total",
        text: "Events dropped because a subscriber was too slow.",
    },
    Help {
        metric: "weir_refusal_records_dropped_total",
        text: "Refusals left out of the 24-hour counts.",
    },
    Help {
        metric: "weir_records_total",
        text: "Records that this replica has put on the ledger's stream.",
    },
    Help {
        metric: "weir_records_undelivered_total",
        text: "Records that --max-records dropped before their delivery.",
    },
    Help {
        metric: "weir_ledger_overflow_total",
        text: "Requests counted as (others), because the ledger has max_subjects.",
    },
    Help {
        metric: "weir_deliveries_total",
        text: "Attempts to post records to the webhook, by result.",
    },
    Help {
        metric: "weir_admin_changes_total",
        text: "Changes made through the administration API.",
    },
];

pub const GAUGES: &[Help] = &[
    Help {
        metric: "weir_build_info",
        text: "Always 1, labelled with the version.",
    },
    Help {
        metric: "weir_live_keys",
        text: "Counters held in this process's memory.",
    },
    Help {
        metric: "weir_live_marks",
        text: "Used receipts, tokens and request ids held in this process's memory.",
    },
    Help {
        metric: "weir_max_marks",
        text: "The value of --max-marks.",
    },
    Help {
        metric: "weir_orphaned_settings",
        text: "Run-time overrides and switches that the policies no longer give any effect.",
    },
    Help {
        metric: "weir_max_keys",
        text: "The value of --max-keys.",
    },
    Help {
        metric: "weir_store_healthy",
        text: "0 while saving or Redis is failing, and just after any fallback.",
    },
    Help {
        metric: "weir_store_backlog",
        text: "Changes that have yet to reach Redis.",
    },
    Help {
        metric: "weir_policy_valid",
        text: "0 while the latest policy is refused and an older one is in force.",
    },
    Help {
        metric: "weir_ledger_healthy",
        text: "0 while the ledger cannot be written or kept.",
    },
    Help {
        metric: "weir_delivery_lag_seconds",
        text: "The age of the oldest record that awaits delivery.",
    },
    Help {
        metric: "weir_overrides",
        text: "Overrides and switches set at run time.",
    },
    Help {
        metric: "weir_connections",
        text: "Open connections.",
    },
    Help {
        metric: "weir_usage_subscribers",
        text: "Open usage streams.",
    },
];

pub const DECISION_DURATION: Help = Help {
    metric: "weir_decision_duration_seconds",
    text: "Time from a call's message to its answer.",
};
