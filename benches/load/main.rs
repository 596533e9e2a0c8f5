//! Measures servers over the network: `cargo bench --bench load -- --help`.
//!
//! Each of the [`sections`] starts some [`servers`] and has the [`generator`] put [`workloads`] on
//! them. Most compare their figures through [`contenders`] or [`processor_time`].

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
    #[arg(long, value_delimiter = ',', value_parser = sections::names())]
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
            let workload = Workload {
                domain,
                entries,
                keys,
                ..Workload::default()
            };
            let pace = match rate {
                Some(rate) => Pace::PerSecond(rate),
                None => Pace::InFlight(in_flight.into()),
            };
            load_one_server(&address, &workload, pace, seconds)
        }
        None => sections::run(&only, &options),
    }
}

/// Puts load on a server that is already running, and prints how it did.
fn load_one_server(address: &str, workload: &Workload, pace: Pace, seconds: u64) -> Fallible<()> {
    let progress = progress_bar(seconds);
    let tick = |elapsed: Duration| progress.set_position(elapsed.as_secs());
    let length = Duration::from_secs(seconds);
    let run = generator::call_with_progress(address, workload, pace, length, tick)?;
    progress.finish_and_clear();
    println!(
        "{:.0} calls a second; {} answered, of which {} refused; {} errors",
        run.rate(),
        run.answers,
        run.refused,
        run.errors
    );
    // Latencies are taken only at a fixed rate.
    if matches!(pace, Pace::PerSecond(_)) {
        println!(
            "microseconds: p50 {}, p99 {}, p99.9 {}, longest {}",
            run.latency(0.5),
            run.latency(0.99),
            run.latency(0.999),
            run.latency(1.0)
        );
    }
    Ok(())
}
