//! Redis's processor time for each kind of call.

use crate::common::Fallible;
use crate::options::Options;
use crate::processor_time::{Row, compare_times};
use crate::servers::{Server, WEIR};
use crate::workloads::{KEYS, POLICY, keyed, market_data, overriding, roomy};

pub fn run(options: &Options) -> Fallible<()> {
    let tight = overriding("tier: tight");
    let (_, queries) = market_data();
    // As it was released, so that an earlier build can read it.
    let plan = roomy(include_str!(
        "../../../tests/fixtures/release-0.1/policies/market-data.yaml"
    ));
    let builds: Vec<_> = options
        .against
        .iter()
        .map(|other| ("the other build: ", &**other))
        .chain([("", WEIR)])
        .collect();
    let mut rows = Vec::new();
    for (name, policy, workload, refused) in [
        ("spread keys", POLICY, keyed(KEYS), 0.0),
        ("one hot key, admitted", POLICY, keyed(1), 0.0),
        ("one hot key, refused", &tight, keyed(1), 1.0),
        ("market-data", &plan, queries, 0.0),
    ] {
        for (build, program) in &builds {
            let redis = Server::redis()?;
            let weir = Server::build_of_weir(
                program,
                policy,
                &format!("--redis redis://{}", redis.address),
            )?;
            rows.push(Row {
                redis: Some(redis),
                ..Row::new(&format!("{build}{name}"), weir, workload.clone(), refused)
            });
        }
    }
    compare_times(
        options,
        &rows,
        if options.against.is_some() {
            2
        } else {
            rows.len()
        },
    )?;
    for row in &rows {
        if let failures @ 1.0.. = row.weir.metric("weir_store_failures_total")? {
            println!("{}: {failures} decisions were made without Redis", row.name);
        }
    }
    Ok(())
}
