//! What asking Weir adds to a request through a real Envoy, and to each chunk of a response.

use crate::common::Fallible;
use crate::contenders::{compare_latencies, contender};
use crate::gateway::{self, Gateway};
use crate::options::Options;

pub fn run(options: &Options) -> Fallible<()> {
    let by_header = gateway::POLICY
        .replace("count body data", "header x-rows")
        .replace("count body orders", "query orders");
    let alone = Gateway::start(&by_header, false)?;
    let asking = Gateway::start(&by_header, true)?;
    let processing = Gateway::start(gateway::POLICY, true)?;
    compare_latencies(
        options,
        &[
            contender("Envoy alone", |_| alone.requests("")),
            contender("With ShouldRateLimit", |_| asking.requests("")),
            contender("With ext_proc", |_| processing.requests("")),
            contender("Envoy alone, with a body", |_| {
                alone.requests(gateway::ORDERS)
            }),
            contender("With ext_proc, priced by the body", |_| {
                processing.requests(gateway::ORDERS)
            }),
            contender("A streamed chunk, Envoy alone", |_| alone.chunks()),
            contender("A streamed chunk, read by ext_proc", |_| {
                processing.chunks()
            }),
        ],
    )?;
    let least = ((options.rounds + 1) * gateway::CALLS) as f64;
    if asking.weir.metric("weir_decisions_total")? < least
        || processing.weir.metric("weir_decisions_total")? < 2.0 * least
    {
        return Err("Envoy did not ask Weir each time".into());
    }
    println!(
        "\n| response, MB | Weir's highest resident memory, MB | MB a second |\n|--:|--:|--:|"
    );
    for megabytes in [10, 100] {
        let (highest, took) = processing.large_response(megabytes)?;
        println!(
            "| {megabytes} | {:.0} | {:.0} |",
            highest / 1e6,
            megabytes as f64 / took.as_secs_f64()
        );
    }
    Ok(())
}
