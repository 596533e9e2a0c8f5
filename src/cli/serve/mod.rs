//! `weir serve`: gathers its settings, starts the log, and runs the server.

mod args;
mod ledger;
mod monitoring;
mod numbers;
mod security;
mod storage;

use std::io::IsTerminal;
use std::process::ExitCode;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::exit::Exit;
use super::settings;
use crate::server;
pub use args::Args;

/// `is_ratelimit` says that Weir was started as envoyproxy/ratelimit.
pub fn run(flags: &clap::ArgMatches, is_ratelimit: bool) -> Exit {
    let resolved = settings::resolve::<Args>(flags, std::env::vars_os(), is_ratelimit);
    let args = resolved.args?;
    let mut mistakes = resolved.mistakes;
    // After a mistake, the policy may well be in a setting that could not be read.
    if mistakes.is_empty() && !args.names_rules() {
        mistakes.push("give --policy with a file or folder; `weir init` writes a starter".into());
    }
    mistakes.extend(args.mistakes().into_iter().map(String::from));
    if !mistakes.is_empty() {
        // The first gets its `error: ` when the failure is shown.
        return Err(mistakes.join("\nerror: ").into());
    }

    start_logging(&args);
    for warning in &resolved.warnings {
        tracing::warn!("{warning}");
    }
    if let Err(error) = server::run(args.into_config()) {
        // Logged rather than returned, so that it has the format that the operator chose.
        for line in error.to_string().lines() {
            tracing::error!(target: "weir::start", "{line}");
        }
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}

fn start_logging(args: &Args) {
    // A greater level shows more. So Weir's errors and administrative changes are always logged,
    // and libraries log nothing finer than warnings.
    let filter = Targets::new()
        .with_target("weir", args.log_level.max(LevelFilter::ERROR))
        .with_target("weir::audit", LevelFilter::INFO)
        .with_default(args.log_level.min(LevelFilter::WARN));
    // A full disk under the log must not take the process down with it.
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    let layer = if args.log_format.eq_ignore_ascii_case("json") {
        layer.json().flatten_event(true).boxed()
    } else {
        let has_colors = std::io::stderr().is_terminal();
        layer.with_target(false).with_ansi(has_colors).boxed()
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(filter)
        .init();
}
