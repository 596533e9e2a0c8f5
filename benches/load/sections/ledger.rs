//! What a ledger adds to the processor time of a call.

use std::time::Duration;

use crate::common::{Fallible, progress_bar};
use crate::options::Options;
use crate::processor_time::Row;
use crate::servers::Server;
use crate::workloads::{KEYS, POLICY, keyed};

pub fn run(options: &Options) -> Fallible<()> {
    let mut rows = Vec::new();
    let mut servers = Vec::new();
    for (store, keys) in [
        ("memory", KEYS),
        ("memory", 1),
        ("disk", KEYS),
        ("Redis", KEYS),
    ] {
        for (name, more) in [("without", ""), ("with", "ledger: true")] {
            let flags = match store {
                "disk" => "--data-dir {folder}/data".into(),
                "Redis" => {
                    format!(
                        "--redis redis://{}",
                        servers.push_mut(Server::redis()?).address
                    )
                }
                _ => String::new(),
            };
            let weir = Server::weir(&format!("{POLICY}{more}"), &flags)?;
            let row = Row::new(
                &format!("{store}, {keys} keys, {name} a ledger"),
                weir,
                keyed(keys),
                0.0,
            );
            rows.push(Row {
                pause: Duration::from_millis(600),
                counts_idle_time: true,
                ..row
            });
        }
    }
    // Upkeep comes in bursts, which a median would leave out.
    let mut times = vec![0.0; rows.len()];
    let length = Duration::from_secs(4 * options.seconds);
    let progress = progress_bar((options.rounds + 1) * rows.len() as u64);
    for round in 0..=options.rounds {
        for (row, time) in rows.iter().zip(&mut times) {
            let [own, _] = row.measure(length, round > 0)?;
            *time += if round > 0 {
                own / options.rounds as f64
            } else {
                0.0
            };
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    println!("\n| call | mean processor time, µs | against none |\n|---|--:|--:|");
    for (index, (row, time)) in rows.iter().zip(&times).enumerate() {
        println!(
            "| {} | {time:.1} | {:.2} |",
            row.name,
            time / times[index / 2 * 2]
        );
    }
    Ok(())
}
