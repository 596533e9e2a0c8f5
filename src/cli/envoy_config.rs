//! `weir envoy-config`.

use std::path::PathBuf;

use super::{Exit, check, print};
use crate::engine::{LoadOptions, Rules};
use crate::envoy;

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
    let policy = match &policies.domains.values().map(|domain| &domain.rules).collect::<Vec<_>>()[..] {
        [Rules::Native(policy)] => policy,
        [_] => return Err("a descriptors file does not say where Envoy finds its keys; keep your Envoy configuration".into()),
        _ => return Err("give one policy file, not a folder of several".into()),
    };
    envoy::warnings(policy)
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    print(envoy::generate(policy, &args.options)?)
}
