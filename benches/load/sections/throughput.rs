//! How many calls a second each server answers on one core.

use crate::chart;
use crate::common::Fallible;
use crate::contenders::{BASELINE, closed_loop, compare_rates, contender};
use crate::generator;
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::{KEYS, keyed, market_data, usual_rule};

pub fn run(options: &Options) -> Fallible<()> {
    let baseline = Server::baseline()?;
    let weir = Server::weir(&usual_rule(), "")?;
    let redis = Server::redis()?;
    let (plan, queries) = market_data();
    let on_redis = Server::weir(&usual_rule(), &format!("--redis redis://{}", redis.address))?;
    let descriptors = "domain: bench\ndescriptors: [{ key: key, rate_limit: { unit: hour, requests_per_unit: 1000000000 } }]";
    let planned = Server::weir(&plan, "")?;
    let compat = Server::weir(descriptors, "")?;
    let mut contenders = vec![
        closed_loop(BASELINE, &baseline.address, keyed(KEYS)),
        closed_loop("Weir, one rule", &weir.address, keyed(KEYS)),
        closed_loop("Weir, one rule, one hot key", &weir.address, keyed(1)),
        closed_loop(
            "Weir, one rule in a descriptors file",
            &compat.address,
            keyed(KEYS),
        ),
        closed_loop(
            "Weir, market-data with its headers",
            &planned.address,
            queries.clone(),
        ),
        closed_loop("Weir, one rule, on Redis", &on_redis.address, keyed(KEYS)),
    ];
    contenders.extend(
        options
            .peer
            .iter()
            .map(|(name, address)| closed_loop(name, address, keyed(KEYS))),
    );
    let charted = contenders.len();
    let batched = |address, workload| {
        move |length| Ok(generator::stream(address, &workload, length, u64::MAX)?)
    };
    contenders.push(contender(
        "Weir, one rule, batched stream",
        batched(&weir.address, keyed(KEYS)),
    ));
    contenders.push(contender(
        "Weir, market-data, batched stream",
        batched(&planned.address, queries),
    ));
    let rates = compare_rates(options, &contenders)?;
    if on_redis.metric("weir_store_failures_total")? > 0.0 {
        return Err("some decisions were made without Redis".into());
    }
    let svg = chart::bars(
        "ShouldRateLimit calls a second on one core",
        &rates[..charted],
    );
    Ok(options
        .chart
        .as_ref()
        .map_or(Ok(()), |path| std::fs::write(path, svg))?)
}
