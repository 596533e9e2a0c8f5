//! The measurements behind docs/performance.md, one in each file. Most print a Markdown table.

mod billing;
mod calls;
mod envoy;
mod latency;
mod ledger;
mod memory;
mod metering;
mod redis;
mod throughput;

use std::process::Command;

use crate::common::Fallible;
use crate::options::Options;
use crate::servers::CLIENT_CORE;

/// A measurement that `--only` can name.
struct Section {
    name: &'static str,
    run: fn(&Options) -> Fallible<()>,
}

/// Every section, in the order in which they run.
const SECTIONS: [Section; 9] = [
    Section {
        name: "calls",
        run: calls::run,
    },
    Section {
        name: "redis",
        run: redis::run,
    },
    Section {
        name: "ledger",
        run: ledger::run,
    },
    Section {
        name: "billing",
        run: billing::run,
    },
    Section {
        name: "throughput",
        run: throughput::run,
    },
    Section {
        name: "latency",
        run: latency::run,
    },
    Section {
        name: "envoy",
        run: envoy::run,
    },
    Section {
        name: "metering",
        run: metering::run,
    },
    Section {
        name: "memory",
        run: memory::run,
    },
];

pub fn names() -> [&'static str; SECTIONS.len()] {
    SECTIONS.map(|section| section.name)
}

/// Runs the sections that `only` names, or all of them if it is empty.
pub fn run(only: &[String], options: &Options) -> Fallible<()> {
    pin_to_client_core()?;
    for section in SECTIONS {
        if only.is_empty() || only.iter().any(|name| name == section.name) {
            println!("\n## {}", section.name);
            (section.run)(options)?;
        }
    }
    Ok(())
}

/// Keeps this process, which makes the load, off the core of the servers that it measures.
fn pin_to_client_core() -> Fallible<()> {
    let own_id = std::process::id().to_string();
    let pinned = Command::new("taskset")
        .args(["-a", "-p", "-c", CLIENT_CORE, &own_id])
        .output()?;
    if !pinned.status.success() {
        return Err("the suite needs two cores".into());
    }
    Ok(())
}
