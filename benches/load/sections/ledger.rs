//! What a ledger adds to the processor time of a call.

use std::time::Duration;

use crate::common::{Fallible, progress_bar};
use crate::options::Options;
use crate::processor_time::Row;
use crate::servers::Server;
use crate::workloads::{KEYS, POLICY, keyed};

pub fn run(options: &Options) -> Fallible<()> {
    let mut rows = Vec::new();
    // These are kept out of the rows, because it is Weir's time that is measured.
    let mut redis_servers = Vec::new();
    for (store, keys) in [
        ("memory", KEYS),
        ("memory", 1),
        ("disk", KEYS),
        ("Redis", KEYS),
    ] {
        for (with_or_without, ledger_line) in [("without", ""), ("with", "ledger: true")] {
            let flags = match store {
                "disk" => "--data-dir {folder}/data".into(),
                "Redis" => {
                    let redis = redis_servers.push_mut(Server::redis()?);
                    format!("--redis redis://{}", redis.address)
                }
                _ => String::new(),
            };
            let weir = Server::weir(&format!("{POLICY}{ledger_line}"), &flags)?;
            let name = format!("{store}, {keys} keys, {with_or_without} a ledger");
            let mut row = Row::new(&name, weir, keyed(keys));
            row.pause = Duration::from_millis(600);
            row.counts_idle_time = true;
            rows.push(row);
        }
    }

    let times = mean_times(options, &rows)?;
    println!("\n| call | mean processor time, µs | against none |\n|---|--:|--:|");
    for (index, (row, time)) in rows.iter().zip(&times).enumerate() {
        // The rows come in pairs, and the first of each has no ledger.
        let without_ledger = times[index - index % 2];
        println!(
            "| {} | {time:.1} | {:.2} |",
            row.name,
            time / without_ledger
        );
    }
    Ok(())
}

/// Each row's mean processor time for a call, in microseconds. The ledger's upkeep comes in bursts,
/// which a median would leave out.
fn mean_times(options: &Options, rows: &[Row]) -> Fallible<Vec<f64>> {
    let mut times = vec![0.0; rows.len()];
    let length = Duration::from_secs(4 * options.seconds);
    let progress = progress_bar((options.rounds + 1) * rows.len() as u64);
    for round in 0..=options.rounds {
        // The first round only warms up.
        let is_warm = round > 0;
        for (row, time) in rows.iter().zip(&mut times) {
            let turn = row.measure(length, is_warm)?;
            if is_warm {
                *time += turn.microseconds_per_call / options.rounds as f64;
            }
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    Ok(times)
}
