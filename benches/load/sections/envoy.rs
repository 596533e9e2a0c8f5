//! What asking Weir adds to a request through a real Envoy, and to each chunk of a response.

use crate::common::Fallible;
use crate::contenders::{Contender, compare_latencies};
use crate::gateway::{CALLS, Gateway, ORDERS, POLICY};
use crate::options::Options;

pub fn run(options: &Options) -> Fallible<()> {
    // For a policy that reads no bodies, `weir envoy-config` uses the rate-limit filter, not ext_proc.
    let without_bodies = POLICY
        .replace("count body data", "header x-rows")
        .replace("count body orders", "query orders");
    let alone = Gateway::start(&without_bodies, false)?;
    let asking = Gateway::start(&without_bodies, true)?;
    let processing = Gateway::start(POLICY, true)?;
    // A turn here is a fixed number of calls, whatever its length.
    let contenders = [
        Contender::new("Envoy alone", |_| alone.requests("")),
        Contender::new("With ShouldRateLimit", |_| asking.requests("")),
        Contender::new("With ext_proc", |_| processing.requests("")),
        Contender::new("Envoy alone, with a body", |_| alone.requests(ORDERS)),
        Contender::new("With ext_proc, priced by the body", |_| {
            processing.requests(ORDERS)
        }),
        Contender::new("A streamed chunk, Envoy alone", |_| alone.chunks()),
        Contender::new("A streamed chunk, read by ext_proc", |_| {
            processing.chunks()
        }),
    ];
    compare_latencies(options, &contenders)?;

    // One contender sent requests through `asking`, and two through `processing`.
    let calls_of_a_contender = ((options.rounds + 1) * CALLS) as f64;
    if asking.weir.metric("weir_decisions_total")? < calls_of_a_contender
        || processing.weir.metric("weir_decisions_total")? < 2.0 * calls_of_a_contender
    {
        return Err("Envoy did not ask Weir each time".into());
    }

    println!(
        "\n| response, MB | Weir's highest resident memory, MB | MB a second |\n|--:|--:|--:|"
    );
    for megabytes in [10, 100] {
        let transfer = processing.large_response(megabytes)?;
        println!(
            "| {megabytes} | {:.0} | {:.0} |",
            transfer.highest_resident_bytes / 1e6,
            megabytes as f64 / transfer.took.as_secs_f64()
        );
    }
    Ok(())
}
