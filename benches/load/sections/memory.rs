//! How much memory each key takes.

use std::time::Duration;

use crate::common::{Fallible, progress_bar};
use crate::generator;
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::{keyed, one_rule};

pub fn run(_: &Options) -> Fallible<()> {
    println!("\n| limit | bytes a key at 1 million | at 10 million |\n|---|--:|--:|");
    let progress = progress_bar(6);
    for kind in ["fixed_window", "token_bucket", "sliding_window"] {
        let server = Server::weir(&one_rule(kind, "1", "31d"), "--max-keys 20000000")?;
        let fill = |keys| {
            generator::stream(
                &server.address,
                &keyed(keys),
                Duration::from_secs(120),
                keys,
            )
        };
        fill(1)?;
        let empty = server.resident_bytes()?;
        let per_key = |keys| -> Fallible<f64> {
            fill(keys)?;
            progress.inc(1);
            Ok((server.resident_bytes()? - empty) / server.metric("weir_live_keys")?)
        };
        let small = per_key(1_000_000)?;
        let large = per_key(10_000_000)?;
        progress.suspend(|| println!("| {kind} | {small:.0} | {large:.0} |"));
    }
    progress.finish_and_clear();
    Ok(())
}
