//! The measurements behind docs/performance.md, one in each file.

mod billing;
mod calls;
mod envoy;
mod latency;
mod ledger;
mod memory;
mod redis;
mod throughput;

use crate::common::Fallible;
use crate::options::Options;
use crate::servers::CLIENT_CORE;

pub const NAMES: [&str; 8] = [
    "calls",
    "redis",
    "ledger",
    "billing",
    "throughput",
    "latency",
    "envoy",
    "memory",
];

pub fn run(only: &[String], options: &Options) -> Fallible<()> {
    let pin = [
        "-a",
        "-p",
        "-c",
        CLIENT_CORE,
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
        calls::run,
        redis::run,
        ledger::run,
        billing::run,
        throughput::run,
        latency::run,
        envoy::run,
        memory::run,
    ];
    for (name, section) in NAMES
        .iter()
        .zip(sections)
        .filter(|(name, _)| only.is_empty() || only.contains(&name.to_string()))
    {
        println!("\n## {name}");
        section(options)?;
    }
    Ok(())
}
