//! Compares the rates or latencies of servers that take turns.

use std::time::Duration;

use crate::chart::Bar;
use crate::common::{Fallible, median, progress_bar, to_nearest_hundred};
use crate::generator::{self, Pace, Run, Workload};
use crate::options::Options;
use crate::workloads::IN_FLIGHT;

/// Lets a server finish its background work before the next one's turn.
const PAUSE_BETWEEN_TURNS: Duration = Duration::from_millis(300);

/// One row of a comparison: a server, and a way to put load on it.
pub struct Contender<'a> {
    name: String,
    /// Takes one turn of the given length.
    measure: Box<dyn Fn(Duration) -> Fallible<Run> + 'a>,
}

impl<'a> Contender<'a> {
    pub fn new(name: &str, measure: impl Fn(Duration) -> Fallible<Run> + 'a) -> Self {
        Self {
            name: name.into(),
            measure: Box::new(measure),
        }
    }

    /// Makes `ShouldRateLimit` calls at the given pace.
    pub fn paced(name: &str, address: &'a str, workload: Workload, pace: Pace) -> Self {
        Self::new(name, move |length| {
            Ok(generator::call(address, &workload, pace, length)?)
        })
    }

    /// Makes as many `ShouldRateLimit` calls as the server takes.
    pub fn closed_loop(name: &str, address: &'a str, workload: Workload) -> Self {
        Self::paced(name, address, workload, Pace::InFlight(IN_FLIGHT))
    }

    /// Sends as many batches on Weir's own stream as the server takes.
    pub fn batched(name: &str, address: &'a str, workload: Workload) -> Self {
        Self::new(name, move |length| {
            Ok(generator::stream(address, &workload, length, u64::MAX)?)
        })
    }
}

/// Returns each contender's runs, one for each round. They take turns, so that swings in the
/// machine's speed fall on all alike.
fn take_turns(options: &Options, contenders: &[Contender<'_>]) -> Fallible<Vec<Vec<Run>>> {
    let progress = progress_bar((options.rounds + 1) * contenders.len() as u64);
    let mut all_runs: Vec<Vec<Run>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..=options.rounds {
        for (Contender { name, measure }, runs) in contenders.iter().zip(&mut all_runs) {
            progress.set_message(name.clone());
            let run = measure(Duration::from_secs(options.seconds))?;
            if run.errors + run.refused > 0 {
                return Err(
                    format!("{name}: {} errors and {} refusals", run.errors, run.refused).into(),
                );
            }
            // The first round only warms up.
            if round > 0 {
                runs.push(run);
            }
            std::thread::sleep(PAUSE_BETWEEN_TURNS);
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    Ok(all_runs)
}

/// Prints a table of calls a second, and returns each contender's median.
pub fn compare_rates(options: &Options, contenders: &[Contender<'_>]) -> Fallible<Vec<Bar>> {
    let all_runs = take_turns(options, contenders)?;
    println!(
        "\n| server | a second | slowest to fastest round | against the first |\n|---|--:|--:|--:|"
    );
    let mut bars = Vec::new();
    for (contender, runs) in contenders.iter().zip(&all_runs) {
        let rate = median(runs.iter().map(Run::rate));
        let slowest = runs.iter().map(Run::rate).fold(rate, f64::min);
        let fastest = runs.iter().map(Run::rate).fold(rate, f64::max);
        // Each ratio is taken within a round, over which the machine's speed changes least.
        let ratios = runs
            .iter()
            .zip(&all_runs[0])
            .map(|(run, first)| run.rate() / first.rate());
        println!(
            "| {} | {} | {} to {} | {:.2} |",
            contender.name,
            to_nearest_hundred(rate),
            to_nearest_hundred(slowest),
            to_nearest_hundred(fastest),
            median(ratios)
        );
        bars.push(Bar {
            name: contender.name.clone(),
            value: rate,
        });
    }
    Ok(bars)
}

/// Prints a table of percentiles, each the median over the rounds.
pub fn compare_latencies(options: &Options, contenders: &[Contender<'_>]) -> Fallible<()> {
    let all_runs = take_turns(options, contenders)?;
    println!("\n| server | p50, µs | p99, µs | p99.9, µs |\n|---|--:|--:|--:|");
    for (contender, runs) in contenders.iter().zip(all_runs) {
        let latency = |quantile| median(runs.iter().map(|run| run.latency(quantile)));
        println!(
            "| {} | {} | {} | {} |",
            contender.name,
            latency(0.5),
            latency(0.99),
            latency(0.999)
        );
    }
    Ok(())
}
