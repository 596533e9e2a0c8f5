//! The policies that are served, and the calls that go with them.

use crate::generator::{KEY, Workload};

/// How many keys the calls are spread over, unless a measurement says otherwise.
pub const KEYS: u64 = 100_000;
/// How many calls wait for their answers at once, when a server gets as many as it takes.
pub const IN_FLIGHT: usize = 64;

/// A fixed window with the usual headers. An override can move a key to the tier `tight`, which has
/// room for one request.
pub const POLICY: &str = "
domain: bench
attributes: { key: { secret: true }, tier: { table: tiers, default: roomy } }
tables: { tiers: { columns: [size], rows: { roomy: [1_000_000_000], tight: [1] } } }
limits: { rule: { kind: fixed_window, by: key, limit: tier.size, per: day } }
";
/// Added to [`POLICY`], this makes the cost depend on the response, so each decision has a receipt.
pub const METERED: &str =
    "measures: { rows: { estimate: 100 } }\ndefaults: { cost: 10 + 2 * rows }";

/// [`POLICY`] with an override for key 0, such as `tier: tight`.
pub fn overriding(assignment: &str) -> String {
    format!("{POLICY}overrides: {{ key: {{ '0000000000': {{ {assignment} }} }} }}")
}

/// A policy with one limit for each key, whose replies have no headers.
pub fn one_rule(kind: &str, limit: &str, per: &str) -> String {
    format!(
        "domain: bench\nattributes: {{ key: {{}} }}\nlimits: {{ rule: {{ kind: {kind}, by: key, limit: {limit}, per: {per} }} }}\nreply: {{ preset: none }}"
    )
}

/// One fixed window that no run can fill.
pub fn usual_rule() -> String {
    one_rule("fixed_window", "1_000_000_000", "hour")
}

/// Calls to the domain `bench` that go round this many keys.
pub fn keyed(keys: u64) -> Workload {
    Workload {
        domain: "bench".into(),
        entries: vec![("key".into(), KEY.into())],
        keys,
        ..Workload::default()
    }
}

/// Gives a market-data policy a bucket so large that every request is admitted.
pub fn roomy(policy: &str) -> String {
    policy.replace("750, 1_500", "750, 9_000_000_000")
}

/// The market-data example, changed to admit every request.
pub fn market_data_policy() -> String {
    roomy(include_str!("../../policies/market-data.yaml"))
}

/// The same market-data query from each of [`KEYS`] API keys.
pub fn market_data_queries() -> Workload {
    let entries = [
        ("tier", "advanced"),
        ("endpoint", "/v1/points"),
        ("data_type", "BLOCK_BOOK_SNAPSHOT_AGG"),
        ("range_seconds", "60000"),
        ("interval_seconds", "60"),
        ("exchange_count", "3"),
        ("depth", "3501"),
        ("api_key", KEY),
    ];
    Workload {
        domain: "market-data".into(),
        entries: entries
            .map(|(key, value)| (key.into(), value.into()))
            .into(),
        keys: KEYS,
        ..Workload::default()
    }
}
