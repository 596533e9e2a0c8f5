//! Measures servers over the network: `cargo bench --bench load -- --help`.

mod billing;
mod calls;
mod chart;
mod envoy;
mod generator;
mod servers;
mod subscribers;
mod suite;
mod wire;

use std::time::Duration;

use clap::Parser;
use generator::{KEY, Pace, Workload};
use indicatif::{ProgressBar, ProgressStyle};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

const SECTIONS: [&str; 8] = [
    "calls",
    "redis",
    "ledger",
    "billing",
    "throughput",
    "latency",
    "envoy",
    "memory",
];

/// With no command, runs the suite: servers on core 0, load and Redis on core 1. Needs Linux.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    suite: Suite,
    /// Passed by cargo
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(clap::Args)]
struct Suite {
    /// Only these sections
    #[arg(long, value_delimiter = ',', value_parser = SECTIONS)]
    only: Vec<String>,
    /// Another server, which you have pinned to core 0 and given a high limit on `key` in the domain `bench`
    #[arg(long, value_name = "NAME=ADDRESS", value_parser = pair)]
    peer: Vec<(String, String)>,
    /// Another build of `weir`, which `calls` and `redis` measure first and compare with
    #[arg(long, value_name = "PATH")]
    against: Option<String>,
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=99))]
    rounds: u64,
    /// The length of one turn
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Write the throughput chart to this SVG file
    #[arg(long)]
    chart: Option<std::path::PathBuf>,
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

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.replace("{key}", KEY)))
        .ok_or("expected NAME=VALUE")
}

fn progress_bar(length: u64) -> ProgressBar {
    ProgressBar::new(length)
        .with_style(ProgressStyle::with_template("{bar:30} {eta} left  {msg}").unwrap())
}

fn main() -> Fallible<()> {
    let Cli { command, suite, .. } = Cli::parse();
    match command {
        Some(Command::Baseline { address }) => servers::serve_baseline(address),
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
        None => {
            let pin = [
                "-a",
                "-p",
                "-c",
                servers::CLIENT_CORE,
                &std::process::id().to_string(),
            ]
            .map(String::from);
            if !std::process::Command::new("taskset")
                .args(pin)
                .output()?
                .status
                .success()
            {
                return Err("the suite needs two cores".into());
            }
            let sections = [
                Suite::calls,
                Suite::redis,
                Suite::ledger_cost,
                Suite::billing,
                Suite::throughput,
                Suite::latency,
                Suite::envoy,
                Suite::memory,
            ];
            for (name, section) in SECTIONS
                .iter()
                .zip(sections)
                .filter(|(name, _)| suite.only.is_empty() || suite.only.contains(&name.to_string()))
            {
                println!("\n## {name}");
                section(&suite)?;
            }
            Ok(())
        }
    }
}
