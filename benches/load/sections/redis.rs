//! Redis's processor time for each kind of call.

use crate::common::Fallible;
use crate::generator::Workload;
use crate::options::Options;
use crate::processor_time::{Row, compare_times};
use crate::servers::{Server, WEIR};
use crate::workloads::{KEYS, POLICY, keyed, market_data_queries, overriding, roomy};

/// The market-data policy as it was released, so that an earlier build can read it.
const RELEASED_MARKET_DATA: &str =
    include_str!("../../../tests/fixtures/release-0.1/policies/market-data.yaml");

pub fn run(options: &Options) -> Fallible<()> {
    let tight = overriding("tier: tight");
    let market_data = roomy(RELEASED_MARKET_DATA);
    let mut rows = Vec::new();
    let mut add = |name: &str, policy: &str, workload: Workload, refused_share| -> Fallible<()> {
        if let Some(other_build) = &options.against {
            let name = format!("the other build: {name}");
            let row = row_on_redis(&name, other_build, policy, workload.clone())?;
            rows.push(row.refusing(refused_share));
        }
        rows.push(row_on_redis(name, WEIR, policy, workload)?.refusing(refused_share));
        Ok(())
    };
    add("spread keys", POLICY, keyed(KEYS), 0.0)?;
    add("one hot key, admitted", POLICY, keyed(1), 0.0)?;
    add("one hot key, refused", &tight, keyed(1), 1.0)?;
    add("market-data", &market_data, market_data_queries(), 0.0)?;

    // With another build the rows come in pairs, and each pair is compared by itself.
    let group_size = if options.against.is_some() {
        2
    } else {
        rows.len()
    };
    compare_times(options, &rows, group_size)?;
    for row in &rows {
        let failures = row.weir.metric("weir_store_failures_total")?;
        if failures >= 1.0 {
            println!("{}: {failures} decisions were made without Redis", row.name);
        }
    }
    Ok(())
}

/// Starts a build of Weir on a Redis of its own, whose time the row measures.
fn row_on_redis(name: &str, program: &str, policy: &str, workload: Workload) -> Fallible<Row> {
    let redis = Server::redis()?;
    let flags = format!("--redis redis://{}", redis.address);
    let weir = Server::build_of_weir(program, policy, &flags)?;
    let mut row = Row::new(name, weir, workload);
    row.redis = Some(redis);
    Ok(row)
}
