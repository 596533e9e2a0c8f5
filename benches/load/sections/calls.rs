//! Weir's processor time for each kind of call.

use std::time::Duration;

use crate::common::Fallible;
use crate::generator::Workload;
use crate::options::Options;
use crate::processor_time::{Row, compare_times};
use crate::servers::{ADMIN_TOKEN, Server};
use crate::subscribers;
use crate::workloads::{
    KEYS, METERED, POLICY, keyed, market_data_policy, market_data_queries, overriding,
};

/// The pause for a server that still has to save the calls, or to send their totals.
const LONG_PAUSE: Duration = Duration::from_secs(1);

pub fn run(options: &Options) -> Fallible<()> {
    let mut rows = in_memory_rows()?;

    let weir = Server::weir(POLICY, "--data-dir {folder}/data")?;
    let mut row = Row::new("with `--data-dir`", weir, keyed(KEYS));
    row.pause = LONG_PAUSE;
    rows.push(row);

    // Each subscriber reads until it is dropped.
    let mut readers = Vec::new();
    for (wanted, totals_interval_seconds) in [("events", 0), ("totals each second", 1)] {
        let weir = Server::weir(POLICY, &format!("--admin-token {ADMIN_TOKEN}"))?;
        readers.push(subscribers::start(&weir.address, totals_interval_seconds)?);
        let name = format!("with an admin token and a subscriber to {wanted}");
        let mut row = Row::new(&name, weir, keyed(KEYS));
        if totals_interval_seconds > 0 {
            row.pause = LONG_PAUSE;
        }
        rows.push(row);
    }

    if let Some(other_build) = &options.against {
        let weir = Server::build_of_weir(other_build, POLICY, "")?;
        // It goes first, because every row is compared with the first.
        rows.insert(0, Row::new("the other build, admitted", weir, keyed(KEYS)));
    }
    compare_times(options, &rows, rows.len())
}

/// The rows whose servers have no flags, and differ only in their policies and calls.
fn in_memory_rows() -> Fallible<Vec<Row>> {
    let metered = format!("{POLICY}{METERED}");
    let tight = overriding("tier: tight");
    let overridden_cell = overriding("tier.size: 2e9");
    let settling = Workload {
        settles: true,
        ..keyed(KEYS)
    };
    let skewed = Workload {
        is_skewed: true,
        ..keyed(KEYS)
    };
    Ok(vec![
        row("admitted", POLICY, keyed(KEYS))?,
        row("refused", &tight, keyed(1))?.refusing(1.0),
        row("admitted with a receipt", &metered, keyed(KEYS))?,
        row("a decision and its settlement", &metered, settling)?,
        row("skewed keys, a fifth refused", &tight, skewed)?.refusing(0.2),
        row("one hot key", POLICY, keyed(1))?,
        row(
            "one hot key with an overridden cell",
            &overridden_cell,
            keyed(1),
        )?,
        row("market-data", &market_data_policy(), market_data_queries())?,
    ])
}

fn row(name: &str, policy: &str, workload: Workload) -> Fallible<Row> {
    Ok(Row::new(name, Server::weir(policy, "")?, workload))
}
