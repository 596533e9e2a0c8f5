//! How much memory each key takes.

use std::time::Duration;

use crate::common::{Fallible, progress_bar};
use crate::generator;
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::{keyed, one_rule};

const KINDS: [&str; 3] = ["fixed_window", "token_bucket", "sliding_window"];
const LONGEST_FILL: Duration = Duration::from_secs(120);

pub fn run(_: &Options) -> Fallible<()> {
    println!("\n| limit | bytes a key at 1 million | at 10 million |\n|---|--:|--:|");
    let progress = progress_bar(2 * KINDS.len() as u64);
    for kind in KINDS {
        // At one request a month, no key is reclaimed during the run.
        let server = Server::weir(&one_rule(kind, "1", "31d"), "--max-keys 20000000")?;
        // What the first batch allocates is not counted against the keys.
        fill(&server, 1)?;
        let bytes_when_empty = server.resident_bytes()?;
        let bytes_per_key = |keys| -> Fallible<f64> {
            fill(&server, keys)?;
            progress.inc(1);
            Ok((server.resident_bytes()? - bytes_when_empty) / server.metric("weir_live_keys")?)
        };
        let small = bytes_per_key(1_000_000)?;
        let large = bytes_per_key(10_000_000)?;
        progress.suspend(|| println!("| {kind} | {small:.0} | {large:.0} |"));
    }
    progress.finish_and_clear();
    Ok(())
}

/// Asks for a decision on each of this many keys.
fn fill(server: &Server, keys: u64) -> Fallible<()> {
    generator::stream(&server.address, &keyed(keys), LONGEST_FILL, keys)?;
    Ok(())
}
