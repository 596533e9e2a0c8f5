//! `weir simulate`: replays a trace on a virtual clock, and checks what it expects.

mod expect;
mod input;
pub mod replay;
mod simulation;
mod summary;
pub mod trace;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::check;
use super::exit::{Exit, Failure};
use crate::clock::Clock;
use crate::limiter::{Limiter, LoadOptions, Options};
use crate::ratelimit::RatelimitOptions;
use input::Input;
use simulation::Simulation;

#[derive(clap::Args)]
pub struct Args {
    /// A policy file or folder; repeatable
    #[arg(long, required = true, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// JSON Lines, or `-` for standard input
    trace: PathBuf,
    /// Print who would be refused and by which limit, in place of a line for each request
    #[arg(long)]
    summary: bool,
    /// Also run this policy, and print only the requests whose status or cost differs
    #[arg(long, value_name = "PATH")]
    compare: Vec<PathBuf>,
    /// As for `weir serve`
    #[arg(long)]
    merge_domains: bool,
    /// As for `weir serve`
    #[arg(long)]
    all_or_nothing: bool,
    /// As for `weir serve`
    #[arg(long)]
    stop_increment: bool,
    /// As for `weir serve`
    #[arg(long)]
    calendar_months: bool,
}

pub async fn run(args: &Args) -> Exit {
    let policy = open_limiter(args, &args.policy)?;
    let compared = if args.compare.is_empty() {
        None
    } else {
        Some(open_limiter(args, &args.compare)?)
    };
    let named = |error| format!("{}: {error}", args.trace.display());
    // Lines scrolling by on the same terminal would tear the bar.
    let may_show_progress = args.summary || !io::stdout().is_terminal();
    let mut input = Input::open(&args.trace, may_show_progress).map_err(named)?;
    let progress = input.progress.clone();
    let mut simulation = Simulation::new(&args.trace, policy, compared, progress, !args.summary);

    let mut out = BufWriter::new(io::stdout());
    let is_live = input.is_standard_input;
    while let Some(line) = input.next_line().map_err(named)? {
        if let Some(printed) = simulation.take(line).await {
            writeln!(out, "{printed}")?;
            // Whoever feeds in the lines may be waiting for each answer.
            if is_live {
                out.flush()?;
            }
        }
    }
    input.progress.finish_and_clear();

    if simulation.is_empty() {
        return Err(format!("{}: the trace is empty", args.trace.display()).into());
    }
    if args.summary {
        writeln!(out, "{}", simulation.summary())?;
    }
    out.flush()?;
    if simulation.has_failed() {
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}

/// A limiter in memory for the policies at `paths`, whose clock only the trace moves.
fn open_limiter(args: &Args, paths: &[PathBuf]) -> Result<Limiter, Failure> {
    let load = LoadOptions {
        merge_domains: args.merge_domains,
        ..LoadOptions::default()
    };
    let policies = check::load(paths, load)?;
    let ratelimit = RatelimitOptions {
        all_or_nothing: args.all_or_nothing,
        stop_increment: args.stop_increment,
        calendar_months: args.calendar_months,
        ..RatelimitOptions::default()
    };
    let options = Options {
        ratelimit,
        ..Options::default()
    };
    Ok(Limiter::open(policies, Clock::manual(0), options)?)
}
