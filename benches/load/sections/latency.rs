//! How long each server takes to answer, at a fixed rate of calls.

use crate::baseline;
use crate::common::Fallible;
use crate::contenders::{Contender, compare_latencies};
use crate::generator::Pace;
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::{KEYS, keyed, market_data_policy, market_data_queries, usual_rule};

const PACE: Pace = Pace::PerSecond(20_000);

pub fn run(options: &Options) -> Fallible<()> {
    let baseline = Server::baseline()?;
    let weir = Server::weir(&usual_rule(), "")?;
    let market_data = Server::weir(&market_data_policy(), "")?;
    let queries = market_data_queries();
    let mut contenders = vec![
        Contender::paced(baseline::NAME, &baseline.address, keyed(KEYS), PACE),
        Contender::paced("Weir, one rule", &weir.address, keyed(KEYS), PACE),
        Contender::paced("Weir, market-data", &market_data.address, queries, PACE),
    ];
    for (name, address) in &options.peer {
        contenders.push(Contender::paced(name, address, keyed(KEYS), PACE));
    }
    compare_latencies(options, &contenders)
}
