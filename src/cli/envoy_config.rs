//! `weir envoy-config`, which prints an Envoy configuration that fits a policy.

use std::path::PathBuf;

use super::check;
use super::exit::Exit;
use super::print::print;
use crate::envoy;
use crate::limiter::{LoadOptions, Rules};

#[derive(clap::Args)]
pub struct Args {
    /// A policy file
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    #[command(flatten)]
    options: envoy::Options,
}

pub fn run(args: &Args) -> Exit {
    let policies = check::load(std::slice::from_ref(&args.policy), LoadOptions::default())?;
    let domains: Vec<_> = policies.domains.values().collect();
    let [domain] = domains[..] else {
        return Err("give one policy file, not a folder of several".into());
    };
    let Rules::Policy(policy) = &domain.rules else {
        return Err("a descriptors file does not say where Envoy finds its keys; keep your Envoy configuration".into());
    };
    for warning in envoy::warnings(policy) {
        eprintln!("warning: {warning}");
    }
    print(envoy::generate(policy, &args.options)?)
}
