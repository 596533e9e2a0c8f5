//! The policies that are served, and the calls that go with them.

use crate::generator::{KEY, Workload};

pub const KEYS: u64 = 100_000;
pub const IN_FLIGHT: usize = 64;

/// A fixed window with the usual headers. Key 0 is on a tier with room for one request.
pub const POLICY: &str = "
domain: bench
attributes: { key: { secret: true }, tier: { table: tiers, default: roomy } }
tables: { tiers: { columns: [size], rows: { roomy: [1_000_000_000], tight: [1] } } }
limits: { rule: { kind: fixed_window, by: key, limit: tier.size, per: day } }
";
pub const METERED: &str =
    "measures: { rows: { estimate: 100 } }\ndefaults: { cost: 10 + 2 * rows }";

pub fn overriding(assignment: &str) -> String {
    format!("{POLICY}overrides: {{ key: {{ '0000000000': {{ {assignment} }} }} }}")
}

pub fn one_rule(kind: &str, limit: &str, per: &str) -> String {
    format!(
        "domain: bench\nattributes: {{ key: {{}} }}\nlimits: {{ rule: {{ kind: {kind}, by: key, limit: {limit}, per: {per} }} }}\nreply: {{ preset: none }}"
    )
}

pub fn usual_rule() -> String {
    one_rule("fixed_window", "1_000_000_000", "hour")
}

pub fn keyed(keys: u64) -> Workload {
    Workload {
        domain: "bench".into(),
        entries: vec![("key".into(), KEY.into())],
        keys,
        ..Workload::default()
    }
}

/// The market-data plan with a bucket so large that every request is admitted.
pub fn roomy(plan: &str) -> String {
    plan.replace("750, 1_500", "750, 9_000_000_000")
}

pub fn market_data() -> (String, Workload) {
    let query = "tier=advanced endpoint=/v1/points data_type=BLOCK_BOOK_SNAPSHOT_AGG range_seconds=60000 interval_seconds=60 exchange_count=3 depth=3501";
    let entries = query
        .split(' ')
        .filter_map(|entry| entry.split_once('='))
        .chain([("api_key", KEY)]);
    let workload = Workload {
        domain: "market-data".into(),
        entries: entries
            .map(|(key, value)| (key.into(), value.into()))
            .collect(),
        keys: KEYS,
        ..Workload::default()
    };
    (
        roomy(include_str!("../../policies/market-data.yaml")),
        workload,
    )
}
