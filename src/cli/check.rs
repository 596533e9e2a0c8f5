//! `weir check`.

use std::path::PathBuf;

use super::{Outcome, print};
use crate::engine::{LoadOptions, Policies};
use crate::limit::{LARGEST_FRACTIONAL_ON_REDIS, LARGEST_LIMIT};
use crate::policy::PolicyError;

#[derive(clap::Args)]
pub struct Args {
    /// Policy files or folders
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also refuse limits with fractions that are too large for Redis to count exactly
    #[arg(long)]
    for_redis: bool,
    /// Let several descriptors files share a domain
    #[arg(long)]
    merge_domains: bool,
}

/// Loads policies for a command, and prints their warnings.
pub fn load(paths: &[PathBuf], options: LoadOptions) -> Result<Policies, PolicyError> {
    Policies::load(paths, options)
        .inspect(|policies| policies.warnings.iter().for_each(|warning| eprintln!("{warning:#}")))
}

pub fn run(args: &Args) -> Outcome {
    let largest = if args.for_redis { LARGEST_FRACTIONAL_ON_REDIS } else { LARGEST_LIMIT };
    let policies = load(
        &args.paths,
        LoadOptions { largest, merge_domains: args.merge_domains, ..LoadOptions::default() },
    )?;
    let lines = policies.domains.iter().map(|(name, domain)| {
        let (routes, _, limits) = domain.rules.labels();
        format!("ok: {} ({} routes, {} limits)", name.escape_debug(), routes.len(), limits.len())
    });
    print(lines.collect::<Vec<_>>().join("\n"))
}
