//! How many calls a second each server answers on one core.

use crate::common::Fallible;
use crate::contenders::{Contender, compare_rates};
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::{KEYS, keyed, market_data_policy, market_data_queries, usual_rule};
use crate::{baseline, chart};

/// [`usual_rule`] as a descriptors file.
const DESCRIPTORS: &str = "domain: bench\ndescriptors: [{ key: key, rate_limit: { unit: hour, requests_per_unit: 1000000000 } }]";

pub fn run(options: &Options) -> Fallible<()> {
    let baseline = Server::baseline()?;
    let weir = Server::weir(&usual_rule(), "")?;
    let redis = Server::redis()?;
    let on_redis = Server::weir(&usual_rule(), &format!("--redis redis://{}", redis.address))?;
    let market_data = Server::weir(&market_data_policy(), "")?;
    let ratelimit = Server::weir(DESCRIPTORS, "")?;

    let mut contenders = vec![
        Contender::closed_loop(baseline::NAME, &baseline.address, keyed(KEYS)),
        Contender::closed_loop("Weir, one rule", &weir.address, keyed(KEYS)),
        Contender::closed_loop("Weir, one rule, one hot key", &weir.address, keyed(1)),
        Contender::closed_loop(
            "Weir, one rule in a descriptors file",
            &ratelimit.address,
            keyed(KEYS),
        ),
        Contender::closed_loop(
            "Weir, market-data with its headers",
            &market_data.address,
            market_data_queries(),
        ),
        Contender::closed_loop("Weir, one rule, on Redis", &on_redis.address, keyed(KEYS)),
    ];
    for (name, address) in &options.peer {
        contenders.push(Contender::closed_loop(name, address, keyed(KEYS)));
    }
    // The chart is of `ShouldRateLimit` calls, so it leaves out the batched streams.
    let charted = contenders.len();
    contenders.extend([
        Contender::batched("Weir, one rule, batched stream", &weir.address, keyed(KEYS)),
        Contender::batched(
            "Weir, market-data, batched stream",
            &market_data.address,
            market_data_queries(),
        ),
    ]);

    let rates = compare_rates(options, &contenders)?;
    if on_redis.metric("weir_store_failures_total")? > 0.0 {
        return Err("some decisions were made without Redis".into());
    }
    if let Some(path) = &options.chart {
        let title = "ShouldRateLimit calls a second on one core";
        std::fs::write(path, chart::draw(title, &rates[..charted]))?;
    }
    Ok(())
}
