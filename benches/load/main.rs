//! Measures servers over the network: `cargo bench --bench load -- --help`.

mod baseline;
mod chart;
mod common;
mod contenders;
mod gateway;
mod generator;
mod options;
mod processor_time;
mod sections;
mod servers;
mod subscribers;
mod wire;
mod workloads;

use std::time::Duration;

use clap::Parser;

use common::{Fallible, progress_bar};
use generator::{Pace, Workload};
use options::{Options, pair};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// With no command, runs the suite: servers on core 0, load and Redis on core 1. Needs Linux.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// Only these sections
    #[arg(long, value_delimiter = ',', value_parser = sections::NAMES)]
    only: Vec<String>,
    #[command(flatten)]
    options: Options,
    /// Passed by cargo
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Load any ShouldRateLimit address
    Run {
        address: String,
        domain: String,
        /// The descriptor. `{key}` in a value is replaced by one of --keys numbers
        #[arg(value_name = "NAME=VALUE", value_parser = pair, required = true)]
        entries: Vec<(String, String)>,
        #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..))]
        keys: u64,
        #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=600))]
        seconds: u64,
        #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..))]
        in_flight: u16,
        /// Calls a second, in place of as many as the server takes
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
        rate: Option<u64>,
    },
    /// Serve the empty tonic handler
    Baseline { address: std::net::SocketAddr },
}

fn main() -> Fallible<()> {
    let Cli {
        command,
        only,
        options,
        ..
    } = Cli::parse();
    match command {
        Some(Command::Baseline { address }) => baseline::serve(address),
        Some(Command::Run {
            address,
            domain,
            entries,
            keys,
            seconds,
            in_flight,
            rate,
        }) => {
            let pace = rate.map_or(Pace::InFlight(in_flight.into()), Pace::PerSecond);
            let progress = progress_bar(seconds);
            let tick = |elapsed: Duration| progress.set_position(elapsed.as_secs());
            let run = generator::call(
                &address,
                &Workload {
                    domain,
                    entries,
                    keys,
                    ..Workload::default()
                },
                pace,
                Duration::from_secs(seconds),
                tick,
            )?;
            progress.finish_and_clear();
            println!(
                "{:.0} calls a second; {} answered, of which {} refused; {} errors",
                run.rate(),
                run.answers,
                run.refused,
                run.errors
            );
            let [p50, p99, p999, longest] =
                [0.5, 0.99, 0.999, 1.0].map(|quantile| run.latency(quantile));
            rate.inspect(|_| {
                println!("microseconds: p50 {p50}, p99 {p99}, p99.9 {p999}, longest {longest}");
            });
            Ok(())
        }
        None => sections::run(&only, &options),
    }
}
