//! The command line. The doc comments on clap's types, here and in each command, are the help text.

mod check;
pub mod client;
mod envoy_config;
mod exit;
mod init;
mod print;
mod serve;
mod settings;
pub mod simulate;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::policy::{PolicyError, SCHEMA};
use crate::ratelimit::invocation;
use client::{admin, ask, records, report, usage, watch};
use exit::{Exit, Failure};
use print::print;

/// Weighted rate limits, credits and caps for paid APIs.
#[derive(Parser)]
#[command(name = "weir", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a commented starter policy, with cases that test it
    Init(init::Args),
    /// Report every mistake in policy files
    Check(check::Args),
    /// Replay a trace on a virtual clock, and check what it expects
    Simulate(simulate::Args),
    /// Run the service
    Serve(Box<serve::Args>),
    /// Print an Envoy configuration that fits a policy
    EnvoyConfig(envoy_config::Args),
    /// Ask a running server about one request
    Ask(ask::Args),
    /// Show every limit of one subject, spending nothing
    Usage(usage::Args),
    /// Follow a running server's usage
    Watch(watch::Args),
    /// Sum the ledger: by default this UTC month, by subject
    Report(report::Args),
    /// Print the ledger's records as JSON Lines
    Records(records::Args),
    /// Change a running server
    Admin(admin::Args),
    /// Print the JSON Schema of policy files, for editors
    Schema,
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let as_ratelimit = invocation::serve_arguments();
    let is_ratelimit = as_ratelimit.is_some();
    let arguments = as_ratelimit.unwrap_or_else(|| std::env::args_os().collect());
    let matches = Cli::command().get_matches_from(arguments);
    match run(&matches, is_ratelimit) {
        Ok(code) => code,
        Err(failure) => {
            show_failure(&failure);
            ExitCode::FAILURE
        }
    }
}

fn run(matches: &ArgMatches, is_ratelimit: bool) -> Exit {
    let cli = Cli::from_arg_matches(matches).unwrap_or_else(|error| error.exit());
    match cli.command {
        Command::Init(args) => init::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Simulate(args) => block_on(simulate::run(&args)),
        Command::Serve(_) => {
            // The parsed flags do not tell a default from what was given, which layering needs.
            let flags = matches.subcommand().map_or(matches, |(_, flags)| flags);
            serve::run(flags, is_ratelimit)
        }
        Command::EnvoyConfig(args) => envoy_config::run(&args),
        Command::Ask(args) => block_on(ask::run(args)),
        Command::Usage(args) => block_on(usage::run(args)),
        Command::Watch(args) => block_on(watch::run(args)),
        Command::Report(args) => block_on(report::run(args)),
        Command::Records(args) => block_on(records::run(args)),
        Command::Admin(args) => block_on(admin::run(args)),
        Command::Schema => print(SCHEMA.trim_end()),
        Command::Completions { shell } => print_completions(shell),
    }
}

fn print_completions(shell: clap_complete::Shell) -> Exit {
    // Into memory first, since the library panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "weir", &mut script);
    print(String::from_utf8_lossy(&script))
}

fn show_failure(failure: &Failure) {
    if let Some(error) = failure.downcast_ref::<io::Error>()
        && error.kind() == ErrorKind::BrokenPipe
    {
        // The reader, such as `head`, has seen enough.
        return;
    }
    if let Some(status) = failure.downcast_ref::<tonic::Status>() {
        eprintln!("error: {}", status.message());
    } else if failure.is::<PolicyError>() {
        // Each of a policy's mistakes says by itself that it is an error.
        eprintln!("{failure:#}");
    } else {
        eprintln!("error: {failure}");
    }
}

fn block_on(work: impl Future<Output = Exit>) -> Exit {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}
