//! How long each server takes to answer, at a fixed rate of calls.

use crate::common::Fallible;
use crate::contenders::{BASELINE, compare_latencies, contender};
use crate::generator::{self, Pace};
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::{KEYS, keyed, market_data, usual_rule};

pub fn run(options: &Options) -> Fallible<()> {
    let (plan, queries) = market_data();
    let (baseline, weir, planned) = (
        Server::baseline()?,
        Server::weir(&usual_rule(), "")?,
        Server::weir(&plan, "")?,
    );
    let mut all = vec![
        (BASELINE, &baseline.address, keyed(KEYS)),
        ("Weir, one rule", &weir.address, keyed(KEYS)),
        ("Weir, market-data", &planned.address, queries),
    ];
    all.extend(
        options
            .peer
            .iter()
            .map(|(name, address)| (&**name, address, keyed(KEYS))),
    );
    let paced = |(name, address, workload): (_, &String, _)| {
        let address = address.clone();
        contender(name, move |length| {
            Ok(generator::call(
                &address,
                &workload,
                Pace::PerSecond(20_000),
                length,
                drop,
            )?)
        })
    };
    compare_latencies(options, &all.into_iter().map(paced).collect::<Vec<_>>())
}
