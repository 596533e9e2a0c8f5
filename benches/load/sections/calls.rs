//! Weir's processor time for each kind of call.

use std::time::Duration;

use crate::common::Fallible;
use crate::generator::Workload;
use crate::options::Options;
use crate::processor_time::{Row, compare_times};
use crate::servers::{Server, TOKEN};
use crate::subscribers;
use crate::workloads::{KEYS, METERED, POLICY, keyed, market_data, overriding};

pub fn run(options: &Options) -> Fallible<()> {
    let weir = Server::weir;
    let metered = format!("{POLICY}{METERED}");
    let tight = overriding("tier: tight");
    let (plan, queries) = market_data();
    let slowly = |row| Row {
        pause: Duration::from_secs(1),
        ..row
    };
    let mut rows = vec![
        Row::new("admitted", weir(POLICY, "")?, keyed(KEYS), 0.0),
        Row::new("refused", weir(&tight, "")?, keyed(1), 1.0),
        Row::new(
            "admitted with a receipt",
            weir(&metered, "")?,
            keyed(KEYS),
            0.0,
        ),
        Row::new(
            "a decision and its settlement",
            weir(&metered, "")?,
            Workload {
                settles: true,
                ..keyed(KEYS)
            },
            0.0,
        ),
        Row::new(
            "skewed keys, a fifth refused",
            weir(&tight, "")?,
            Workload {
                is_skewed: true,
                ..keyed(KEYS)
            },
            0.2,
        ),
        Row::new("one hot key", weir(POLICY, "")?, keyed(1), 0.0),
        Row::new(
            "one hot key with an overridden cell",
            weir(&overriding("tier.size: 2e9"), "")?,
            keyed(1),
            0.0,
        ),
        Row::new("market-data", weir(&plan, "")?, queries, 0.0),
        slowly(Row::new(
            "with `--data-dir`",
            weir(POLICY, "--data-dir {folder}/data")?,
            keyed(KEYS),
            0.0,
        )),
    ];
    let mut readers = Vec::new();
    for (name, interval) in [("events", 0), ("totals each second", 1)] {
        let server = weir(POLICY, TOKEN)?;
        readers.push(subscribers::start(&server.address, interval)?);
        let row = Row::new(
            &format!("with an admin token and a subscriber to {name}"),
            server,
            keyed(KEYS),
            0.0,
        );
        rows.push(if interval == 0 { row } else { slowly(row) });
    }
    if let Some(other) = &options.against {
        rows.insert(
            0,
            Row::new(
                "the other build, admitted",
                Server::build_of_weir(other, POLICY, "")?,
                keyed(KEYS),
                0.0,
            ),
        );
    }
    compare_times(options, &rows, rows.len())
}
