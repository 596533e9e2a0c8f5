//! Compares the rates or latencies of servers that take turns.

use std::time::Duration;

use indicatif::ProgressBar;

use crate::common::{Fallible, count, median, progress_bar};
use crate::generator::{self, Pace, Run, Workload};
use crate::options::Options;
use crate::workloads::IN_FLIGHT;

pub const BASELINE: &str = "empty tonic handler";

pub struct Contender<'a> {
    name: String,
    measure: Box<dyn Fn(Duration) -> Fallible<Run> + 'a>,
}

pub fn contender<'a>(
    name: &str,
    measure: impl Fn(Duration) -> Fallible<Run> + 'a,
) -> Contender<'a> {
    Contender {
        name: name.into(),
        measure: Box::new(measure),
    }
}

pub fn closed_loop<'a>(name: &str, address: &'a str, workload: Workload) -> Contender<'a> {
    contender(name, move |length| {
        Ok(generator::call(
            address,
            &workload,
            Pace::InFlight(IN_FLIGHT),
            length,
            drop,
        )?)
    })
}

/// Takes turns, so that the machine's moods fall on all alike. A first round warms up.
fn interleave(options: &Options, contenders: &[Contender<'_>]) -> Fallible<Vec<Vec<Run>>> {
    let progress: ProgressBar = progress_bar((options.rounds + 1) * contenders.len() as u64);
    let mut runs: Vec<Vec<Run>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..=options.rounds {
        for (Contender { name, measure }, runs) in contenders.iter().zip(&mut runs) {
            progress.set_message(name.clone());
            let run = measure(Duration::from_secs(options.seconds))?;
            if run.errors + run.refused > 0 {
                return Err(
                    format!("{name}: {} errors and {} refusals", run.errors, run.refused).into(),
                );
            }
            runs.extend((round > 0).then_some(run));
            // Lets a server finish its background work before the next one's turn.
            std::thread::sleep(Duration::from_millis(300));
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    Ok(runs)
}

/// Each against the first, as the median of the ratios within a round.
pub fn compare_rates(
    options: &Options,
    contenders: &[Contender<'_>],
) -> Fallible<Vec<(String, f64)>> {
    let runs = interleave(options, contenders)?;
    println!(
        "\n| server | a second | slowest to fastest round | against the first |\n|---|--:|--:|--:|"
    );
    let row = |(contender, own): (&Contender<'_>, &Vec<Run>)| {
        let rate = median(own.iter().map(Run::rate));
        let ratio = median(
            own.iter()
                .zip(&runs[0])
                .map(|(own, first)| own.rate() / first.rate()),
        );
        let [least, most] =
            [f64::min, f64::max].map(|pick| count(own.iter().map(Run::rate).fold(rate, pick)));
        println!(
            "| {} | {} | {least} to {most} | {ratio:.2} |",
            contender.name,
            count(rate)
        );
        (contender.name.clone(), rate)
    };
    Ok(contenders.iter().zip(&runs).map(row).collect())
}

pub fn compare_latencies(options: &Options, contenders: &[Contender<'_>]) -> Fallible<()> {
    let runs = interleave(options, contenders)?;
    println!("\n| server | p50, µs | p99, µs | p99.9, µs |\n|---|--:|--:|--:|");
    for (contender, runs) in contenders.iter().zip(runs) {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|quantile| median(runs.iter().map(|run| run.latency(quantile))));
        println!("| {} | {p50} | {p99} | {p999} |", contender.name);
    }
    Ok(())
}
